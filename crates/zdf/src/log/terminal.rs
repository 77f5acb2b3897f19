//! Drawing live lines on standard error, so that none is ever left behind.

use std::io::{self, IsTerminal, Write};
use std::sync::{Mutex, MutexGuard, PoisonError};

use indicatif::{ProgressDrawTarget, TermLike};

/// Rows and columns, for a serial line that does not know its size.
const USUAL_SIZE: (u16, u16) = (24, 80);
const FRAMES_PER_SECOND: u8 = 20;

fn size() -> (u16, u16) {
    let size = rustix::termios::tcgetwinsize(io::stderr()).ok();
    let known = size.filter(|size| size.ws_row > 0 && size.ws_col > 0);
    known.map_or(USUAL_SIZE, |size| (size.ws_row, size.ws_col))
}

/// The columns that a live line may take. Terminals disagree on what filling the last one does.
pub(crate) fn usable_columns() -> usize {
    usize::from(size().1) - 1
}

/// Cuts each line of plain `text` to the terminal's present width.
pub(crate) fn fit(text: &str) -> String {
    let columns = usable_columns();
    text.lines().map(|line| cut(line, columns)).collect::<Vec<_>>().join("\n")
}

/// At most `columns` of `line`, ending in `~` if some is left out.
pub(super) fn cut(line: &str, columns: usize) -> String {
    if width(line) <= columns {
        return line.into();
    }
    let mut used = 0;
    let fits = |&c: &char| {
        used += char_width(c);
        used < columns
    };
    line.chars().take_while(fits).chain((columns > 0).then_some('~')).collect()
}

/// The most columns that `text` takes.
pub(super) fn width(text: &str) -> usize {
    text.chars().map(char_width).sum()
}

/// No character below U+1100 is wide. To take all others for wide only cuts a line a little early.
fn char_width(c: char) -> usize {
    if c < '\u{1100}' { 1 } else { 2 }
}

/// Standard error, if it is a terminal that can move its cursor.
pub(super) fn draw_target() -> ProgressDrawTarget {
    let capable = std::env::var_os("TERM").is_some_and(|term| term != "dumb");
    if capable && io::stderr().is_terminal() {
        ProgressDrawTarget::term_like_with_hz(Box::<Terminal>::default(), FRAMES_PER_SECOND)
    } else {
        ProgressDrawTarget::hidden()
    }
}

/// indicatif pads the last line and leaves the cursor at the right edge. There the echo of Ctrl-C,
/// or a narrower window, pushes it down a row, and the line above is never erased. This terminal
/// leaves out that padding, and parks the cursor at the start of the line.
#[derive(Debug, Default)]
struct Terminal(Mutex<Frame>);

#[derive(Debug, Default)]
struct Frame {
    text: String,
    /// How many bytes at the end of `text` are padding.
    padding: usize,
}

impl Terminal {
    fn frame(&self) -> MutexGuard<'_, Frame> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn move_cursor(&self, steps: usize, direction: char) -> io::Result<()> {
        // To a terminal, zero steps means one.
        if steps == 0 { Ok(()) } else { self.write_str(&format!("\x1b[{steps}{direction}")) }
    }
}

impl TermLike for Terminal {
    fn width(&self) -> u16 {
        size().1
    }

    fn height(&self) -> u16 {
        size().0
    }

    fn move_cursor_up(&self, n: usize) -> io::Result<()> {
        self.move_cursor(n, 'A')
    }

    fn move_cursor_down(&self, n: usize) -> io::Result<()> {
        self.move_cursor(n, 'B')
    }

    fn move_cursor_right(&self, n: usize) -> io::Result<()> {
        self.move_cursor(n, 'C')
    }

    fn move_cursor_left(&self, n: usize) -> io::Result<()> {
        self.move_cursor(n, 'D')
    }

    fn write_line(&self, line: &str) -> io::Result<()> {
        self.write_str(&format!("{line}\n"))
    }

    fn write_str(&self, text: &str) -> io::Result<()> {
        let mut frame = self.frame();
        frame.text += text;
        // One space stays, since it is what takes the cursor to an empty last line.
        let blank = text.bytes().all(|byte| byte == b' ');
        frame.padding = if blank { text.len().saturating_sub(1) } else { 0 };
        Ok(())
    }

    /// Also clears the rows below, onto which a line wraps when the window shrinks.
    fn clear_line(&self) -> io::Result<()> {
        // tmux takes an erasure from the top left corner for a clear screen, and scrolls.
        self.write_str("\r \x1b[J\r")
    }

    fn flush(&self) -> io::Result<()> {
        let Frame { mut text, padding } = std::mem::take(&mut *self.frame());
        if text.is_empty() {
            return Ok(());
        }
        text.truncate(text.len() - padding);
        text.push('\r');
        io::stderr().write_all(text.as_bytes())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_is_cut_by_columns_and_shows_that_it_was() {
        assert_eq!([0, 1, 3, 4].map(|columns| cut("abcd", columns)), ["", "~", "ab~", "abcd"]);
        assert_eq!(cut("日本語", 5), "日本~");
    }
}
