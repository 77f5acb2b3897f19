//! The line that shows work on a number of bytes.

use std::collections::VecDeque;
use std::fmt;
use std::time::{Duration, Instant};

use indicatif::style::ProgressTracker;
use indicatif::{HumanBytes, HumanDuration, ProgressState, ProgressStyle};

use super::terminal;

/// The speed is that of this much time, so it is gone soon after the work stops.
const SPEED_WINDOW: Duration = Duration::from_secs(2);
const SAMPLE_GAP: Duration = Duration::from_millis(100);
/// A narrow terminal loses the gauge, the time left and the speed before a label gets shorter.
const SHORT_LABEL: usize = 16;
const SHORT_GAUGE: usize = 10;

pub(super) fn style(label: String) -> ProgressStyle {
    let style = ProgressStyle::with_template("{line}").expect("a valid template");
    style.with_key("line", Line { label, samples: VecDeque::new() })
}

#[derive(Clone)]
struct Line {
    label: String,
    /// Positions, oldest first. They start at the first one set, so resumed bytes give no speed.
    samples: VecDeque<(Instant, u64)>,
}

impl Line {
    /// Bytes a second, once there is enough to tell from.
    fn speed(&self) -> Option<f64> {
        let (&(start, from), &(end, to)) = self.samples.front().zip(self.samples.back())?;
        let telling = to > from || end - start >= SPEED_WINDOW;
        telling.then(|| to.saturating_sub(from) as f64 / (end - start).as_secs_f64())
    }

    fn render(&self, done: u64, total: u64, columns: usize) -> String {
        let share = if done >= total { 1.0 } else { done as f64 / total as f64 };
        let (speed, left) = match self.speed().filter(|_| done < total) {
            None => (String::new(), String::new()),
            Some(0.0) => ("waiting".into(), String::new()),
            Some(speed) => {
                let left = Duration::from_secs(((total - done) as f64 / speed).ceil() as u64);
                (
                    format!("{}/s", HumanBytes(speed as u64)),
                    format!("{:#} left", HumanDuration(left)),
                )
            }
        };
        let label_width = terminal::width(&self.label);
        let mut figures = format!(" {:>3}%", (100.0 * share).floor());
        for figure in [format!(" {speed:>13}"), format!(" {left:>9}")] {
            if label_width.min(SHORT_LABEL) + figures.len() + figure.len() > columns {
                break;
            }
            figures += &figure;
        }
        let room = columns.saturating_sub(figures.len());
        let gauge = match room.checked_sub(label_width + " []".len()) {
            Some(len @ SHORT_GAUGE..) => {
                format!(" [{:len$}]", "=".repeat((share * len as f64) as usize))
            }
            _ => String::new(),
        };
        let line = terminal::cut(&self.label, room) + &gauge + &figures;
        terminal::cut(line.trim_end(), columns)
    }
}

impl ProgressTracker for Line {
    fn clone_box(&self) -> Box<dyn ProgressTracker> {
        Box::new(self.clone())
    }

    fn tick(&mut self, state: &ProgressState, now: Instant) {
        if self.samples.back().is_none_or(|&(at, _)| now >= at + SAMPLE_GAP) {
            self.samples.push_back((now, state.pos()));
        }
        while self.samples.get(1).is_some_and(|&(at, _)| now >= at + SPEED_WINDOW) {
            self.samples.pop_front();
        }
    }

    fn reset(&mut self, _: &ProgressState, _: Instant) {
        self.samples.clear();
    }

    fn write(&self, state: &ProgressState, out: &mut dyn fmt::Write) {
        let line = self.render(state.pos(), state.len().unwrap_or(0), terminal::usable_columns());
        // indicatif writes to a string.
        let _ = out.write_str(&line);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_line_fits_any_width_and_keeps_the_percentage() {
        let now = Instant::now();
        let samples = VecDeque::from([(now, 0), (now + SPEED_WINDOW, 2048)]);
        for label in ["a", "an-image-with-a-rather-long-name-2.iso", "日本語のファイル名"]
        {
            let line = Line { label: label.into(), samples: samples.clone() };
            for columns in 0..200 {
                let text = line.render(2048, 4096, columns);
                assert!(terminal::width(&text) <= columns, "{text}");
                assert!(columns < 5 || text.contains("50%"), "{text}");
                assert!(columns < 39 || text.contains("1.00 KiB/s"), "{text}");
            }
        }
    }
}
