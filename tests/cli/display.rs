//! What a user at a terminal sees of the receiver.

use std::io::{self, PipeWriter, Write};

use crate::harness::{MIB, Process, Stage, eventually};

const NAME: &str = "an-image-with-a-rather-long-name-for-a-narrow-window.iso";

/// A receiver on a pseudo-terminal, which `script` of util-linux provides.
struct Terminal {
    script: Process,
    keyboard: PipeWriter,
    columns: usize,
}

impl Terminal {
    fn with_receiver(stage: &Stage, columns: usize) -> Self {
        let receiver = stage.confined("zdf-recv --output out --timeout 1min");
        let words = [receiver.get_program()].into_iter().chain(receiver.get_args());
        let line: String = words.map(|word| format!(" '{}'", word.display())).collect();
        let (keys, keyboard) = io::pipe().unwrap();
        let mut script = stage.command("script", "/dev/null --quiet --return --command");
        script.arg(format!("stty rows 50 cols {columns} && exec{line}")).stdin(keys);
        let script = Process::spawn(script.env("TERM", "xterm").env("SHELL", "/bin/sh"));
        Self { script, keyboard, columns }
    }

    /// The rows as a VT100 of endless height shows them.
    fn rows(&self) -> Vec<String> {
        let text = String::from_utf8_lossy(&self.script.stdout()).into_owned();
        let (mut rows, mut row, mut column) = (Vec::<Vec<char>>::new(), 0_usize, 0);
        let mut chars = text.chars();
        while let Some(c) = chars.next() {
            rows.resize(rows.len().max(row + 2), Vec::new());
            match c {
                '\r' => column = 0,
                '\n' => row += 1,
                '\x1b' => {
                    let mut count = 0;
                    let command = chars.find(|c| {
                        c.to_digit(10).inspect(|&digit| count = 10 * count + digit as usize);
                        c.is_ascii_alphabetic()
                    });
                    match command {
                        Some('A') => row = row.saturating_sub(count.max(1)),
                        Some('B') => row += count.max(1),
                        Some('K') => rows[row].clear(),
                        Some('J') => {
                            rows[row].truncate(column);
                            rows.truncate(row + 1);
                        }
                        _ => {}
                    }
                }
                c => {
                    if column == self.columns {
                        (row, column) = (row + 1, 0);
                    }
                    let cells = &mut rows[row];
                    cells.resize(cells.len().max(column + 1), ' ');
                    cells[column] = c;
                    column += 1;
                }
            }
        }
        rows.iter().map(|row| String::from_iter(row).trim_end().into()).collect()
    }

    /// Waits for a row with `text`, and returns it.
    #[track_caller]
    fn shows(&self, text: &str) -> String {
        let mut found = None;
        eventually(&format!("{text:?} on the screen"), || {
            found = self.rows().into_iter().find(|row| row.contains(text));
            found.is_some()
        });
        found.unwrap()
    }
}

#[test]
fn ctrl_c_leaves_no_progress_line_behind() {
    let stage = Stage::new();
    stage.file("a", 8 * MIB);
    let mut terminal = Terminal::with_receiver(&stage, 100);
    let _sender = stage.send("a --rate 1M");
    terminal.shows("iB/s");
    terminal.keyboard.write_all(b"\x03").unwrap();
    terminal.script.exits(1);
    let rows = terminal.rows();
    assert!(rows.iter().any(|row| row.starts_with("warning: interrupted")), "{rows:#?}");
    assert!(rows.iter().all(|row| !row.contains('%')), "{rows:#?}");
}

#[test]
fn progress_takes_one_row_of_a_narrow_terminal() {
    let stage = Stage::new();
    stage.file(NAME, 8 * MIB);
    let terminal = Terminal::with_receiver(&stage, 40);
    let _sender = stage.send(&format!("{NAME} --rate 1M"));
    let row = terminal.shows("iB/s");
    assert!(row.starts_with("an-image") && row.contains('%'), "{row}");
}

#[test]
fn no_speed_is_shown_once_nothing_arrives() {
    let stage = Stage::new();
    stage.file("a", 8 * MIB);
    let terminal = Terminal::with_receiver(&stage, 100);
    let mut sender = stage.send("a --rate 1M");
    terminal.shows("iB/s");
    sender.kill();
    terminal.shows("nothing arrives any more");
    let row = terminal.shows("waiting");
    assert!(row.contains('%') && !row.contains("B/s") && !row.contains("left"), "{row}");
}

#[test]
fn a_new_output_folder_is_named_with_a_hint_if_it_looks_like_a_file() {
    let stage = Stage::new();
    let said = |output| stage.recv(output, "").stderr();
    let (like_a_file, plain) = (said("out.iso"), said("inbox"));
    assert!(like_a_file.contains("created the folder out.iso"), "{like_a_file}");
    assert!(like_a_file.contains("--output - > out.iso"), "{like_a_file}");
    assert!(plain.contains("created the folder inbox") && !plain.contains("--output"), "{plain}");
    assert!(!said("inbox").contains("created"));
    stage.write("file", "");
    stage.run("zdf-recv --output file").exits(1).says("--output - > file");
}

#[test]
fn a_folder_without_its_flag_gets_a_hint() {
    Stage::new().run("zdf-recv inbox").exits(2).says("--output inbox");
}
