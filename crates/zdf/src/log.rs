//! What the commands say: messages and progress bars on standard error, events on standard output.
//!
//! A message's first line says what happened, and any further lines are hints:
//! `warn!("the link is down\ncheck the cable")`. The label and the indentation are added here.

mod bar;
mod terminal;

use std::fmt::{self, Write as _};
use std::io::{self, IsTerminal, Write as _};
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, AtomicI16, Ordering::Relaxed};
use std::sync::{LazyLock, Mutex, PoisonError};
use std::time::{Duration, Instant};
use std::{env, mem, thread};

use indicatif::{MultiProgress, ProgressBar, ProgressDrawTarget};
use serde::Serialize;
use tracing::field::{Field, Visit};
use tracing::level_filters::LevelFilter;
use tracing::{Event, Level, Metadata, Subscriber};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

pub(crate) use self::terminal::{fit, usable_columns};

/// Anyone on the network can provoke messages, so they are rationed. This many a second is more
/// than a person reads, and stays under the journal's own limit of 10,000 lines in 30 s.
const MESSAGES_PER_WINDOW: u32 = 50;
/// Kept back for errors, so that a flood of warnings cannot hide why a command failed.
const RESERVED_FOR_ERRORS: u32 = 10;
const WINDOW: Duration = Duration::from_secs(1);

/// The count of `-v` less the count of `-q`.
static VERBOSITY: AtomicI16 = AtomicI16::new(0);
static OUTPUT_ENDED: AtomicBool = AtomicBool::new(false);
static RATION: Mutex<Ration> = Mutex::new(Ration::new());
static STYLE: LazyLock<Style> = LazyLock::new(Style::of_stderr);
static BARS: LazyLock<MultiProgress> =
    LazyLock::new(|| MultiProgress::with_draw_target(ProgressDrawTarget::hidden()));

/// Starts logging, given the counts of `-q` and `-v`. A later call changes the level.
pub(crate) fn init(quiet: u8, verbose: u8) {
    VERBOSITY.store(i16::from(verbose) - i16::from(quiet), Relaxed);
    BARS.set_draw_target(match quiet {
        0 => terminal::draw_target(),
        _ => ProgressDrawTarget::hidden(),
    });
    if tracing::subscriber::set_global_default(tracing_subscriber::registry().with(Stderr)).is_err()
    {
        tracing::callsite::rebuild_interest_cache();
    }
}

/// Where progress bars belong, so that messages and events appear above them and never tear them.
/// Pass a bar's text through [`fit`].
pub(crate) fn bars() -> &'static MultiProgress {
    &BARS
}

/// A bar for work on so many bytes. It vanishes when it is dropped.
pub(crate) fn byte_bar(label: String, bytes: u64) -> ProgressBar {
    BARS.add(ProgressBar::new(bytes).with_style(bar::style(label)))
}

/// Writes one line of JSON to standard output.
pub(crate) fn json_line(event: &impl Serialize) {
    line(json(event));
}

/// Writes one line to standard output. A reader that has gone away is no reason to abandon a
/// transfer, so a failure only ends the output.
pub(crate) fn line(text: impl fmt::Display) {
    if output_has_ended() {
        return;
    }
    let line = format!("{text}\n");
    if let Err(error) = BARS.suspend(|| io::stdout().lock().write_all(line.as_bytes())) {
        OUTPUT_ENDED.store(true, Relaxed);
        if error.kind() != io::ErrorKind::BrokenPipe {
            tracing::warn!("cannot write to standard output: {error}");
        }
    }
}

pub(crate) fn output_has_ended() -> bool {
    OUTPUT_ENDED.load(Relaxed)
}

/// Says how many messages were dropped, if any were. For use just before exiting.
pub(crate) fn flush() {
    let dropped = mem::take(&mut RATION.lock().unwrap_or_else(PoisonError::into_inner).dropped);
    if dropped > 0 {
        write(Level::WARN, &format!("too many messages at once; {dropped} not shown"));
    }
}

fn json(event: &impl Serialize) -> String {
    serde_json::to_string(event).expect("events are plain data with text for keys")
}

fn write(level: Level, message: &str) {
    let text = STYLE.render(level, message);
    // There is nowhere left to complain about standard error.
    let _ = BARS.suspend(|| io::stderr().lock().write_all(text.as_bytes()));
}

fn level_filter(verbosity: i16) -> LevelFilter {
    match verbosity {
        ..=-2 => LevelFilter::ERROR,
        -1 => LevelFilter::WARN,
        0 => LevelFilter::INFO,
        1 => LevelFilter::DEBUG,
        2.. => LevelFilter::TRACE,
    }
}

struct Stderr;

impl<S: Subscriber> Layer<S> for Stderr {
    fn enabled(&self, metadata: &Metadata<'_>, _: Context<'_, S>) -> bool {
        *metadata.level() <= level_filter(VERBOSITY.load(Relaxed))
    }

    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let level = *event.metadata().level();
        let mut ration = RATION.lock().unwrap_or_else(PoisonError::into_inner);
        if ration.admit(Instant::now(), level) {
            drop(ration);
            let mut message = Message::default();
            event.record(&mut message);
            write(level, &message.0);
        } else if ration.dropped == 1 {
            // The count must appear even if no message ever follows. Should the thread not start,
            // it appears on exit.
            let _ = thread::Builder::new().name("log".into()).spawn(|| {
                thread::sleep(WINDOW);
                flush();
            });
        }
    }
}

/// An event's text, followed by its other fields as `name=value`.
#[derive(Default)]
struct Message(String);

impl Visit for Message {
    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        let _ = match field.name() {
            "message" => write!(self.0, "{value:?}"),
            name => write!(self.0, " {name}={value:?}"),
        };
    }
}

struct Ration {
    window_ends: Option<Instant>,
    admitted: u32,
    dropped: u64,
}

impl Ration {
    const fn new() -> Self {
        Self { window_ends: None, admitted: 0, dropped: 0 }
    }

    fn admit(&mut self, now: Instant, level: Level) -> bool {
        if self.window_ends.is_none_or(|end| now >= end) {
            self.window_ends = Some(now + WINDOW);
            self.admitted = 0;
        }
        let reserve = if level == Level::ERROR { RESERVED_FOR_ERRORS } else { 0 };
        let admit = self.admitted < MESSAGES_PER_WINDOW + reserve;
        self.admitted += u32::from(admit);
        self.dropped += u64::from(!admit);
        admit
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Style {
    Plain,
    Colour,
    /// Each line begins with its syslog priority, which the journal takes off and records.
    Journal,
}

impl Style {
    fn of_stderr() -> Self {
        let colour_unwanted = env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty())
            || env::var_os("TERM").is_some_and(|term| term == "dumb");
        if env::var("JOURNAL_STREAM").is_ok_and(|stream| is_stream(io::stderr(), &stream)) {
            Self::Journal
        } else if io::stderr().is_terminal() && !colour_unwanted {
            Self::Colour
        } else {
            Self::Plain
        }
    }

    fn render(self, level: Level, message: &str) -> String {
        let (label, colour, priority) = match level {
            Level::ERROR => ("error:", "1;31", 3),
            Level::WARN => ("warning:", "1;33", 4),
            Level::INFO => ("", "", 6),
            Level::DEBUG => ("debug:", "2", 7),
            Level::TRACE => ("trace:", "2", 7),
        };
        let mut text = String::new();
        for (number, line) in message.lines().enumerate() {
            if self == Self::Journal {
                text += &format!("<{priority}>");
            }
            match number {
                0 if label.is_empty() => {}
                0 if self == Self::Colour => text += &format!("\x1b[{colour}m{label}\x1b[0m "),
                0 => text += &format!("{label} "),
                _ if line.starts_with("  ") => {}
                _ => text += "  ",
            }
            // Callers escape what came from the wire. This catches what one of them forgets.
            for c in line.chars() {
                if c.is_control() { text.extend(c.escape_debug()) } else { text.push(c) }
            }
            text.push('\n');
        }
        text
    }
}

/// `JOURNAL_STREAM` is inherited through redirections, so it names the stream as `device:inode`.
fn is_stream(file: impl AsFd, stream: &str) -> bool {
    rustix::fs::fstat(file).is_ok_and(|stat| stream == format!("{}:{}", stat.st_dev, stat.st_ino))
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::MetadataExt;

    use super::*;

    #[test]
    fn hints_are_indented_once_under_a_labelled_line() {
        let text = Style::Plain.render(Level::WARN, "no link\ncheck the cable\n  and the switch");
        assert_eq!(text, "warning: no link\n  check the cable\n  and the switch\n");
        assert_eq!(Style::Plain.render(Level::INFO, "sending"), "sending\n");
        assert_eq!(Style::Colour.render(Level::ERROR, "no"), "\x1b[1;31merror:\x1b[0m no\n");
    }

    #[test]
    fn every_line_for_the_journal_has_its_priority() {
        let text = Style::Journal.render(Level::ERROR, "disk full\n<0>free some space");
        assert_eq!(text, "<3>error: disk full\n<3>  <0>free some space\n");
    }

    #[test]
    fn terminal_controls_never_get_through() {
        assert_eq!(Style::Colour.render(Level::INFO, "a\x1b[2J\rb"), "a\\u{1b}[2J\\rb\n");
    }

    #[test]
    fn a_redirected_stream_is_not_taken_for_the_journal() {
        let (journal, other) = (tempfile::tempfile().unwrap(), tempfile::tempfile().unwrap());
        let metadata = journal.metadata().unwrap();
        let stream = format!("{}:{}", metadata.dev(), metadata.ino());
        assert!(is_stream(&journal, &stream));
        assert!(!is_stream(&other, &stream));
    }

    #[test]
    fn a_flood_is_cut_off_and_counted_but_leaves_room_for_an_error() {
        let (mut ration, now) = (Ration::new(), Instant::now());
        let shown = (0..1000).filter(|_| ration.admit(now, Level::WARN)).count();
        assert_eq!((shown, ration.dropped), (50, 950));
        assert!(ration.admit(now, Level::ERROR));
        assert!(ration.admit(now + WINDOW, Level::WARN));
    }

    #[test]
    fn an_event_is_one_line_whatever_it_holds() {
        assert_eq!(json(&serde_json::json!({"name": "a\nb"})), "{\"name\":\"a\\nb\"}");
    }
}
