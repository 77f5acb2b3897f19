//! The command that `--pipe` names.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, PipeReader, Read};
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::{Child, Command};

use zdf_engine::internal::shown;

use crate::exit::Failure;

/// Dropping it kills it, so that it never takes a part of a stream for the whole.
pub(super) struct Filter {
    program: PathBuf,
    child: Child,
}

impl Filter {
    /// udpcast splits the line at spaces, and knows no quotes. So a boot image needs no shell.
    fn start(line: &OsStr, input: OwnedFd, output: OwnedFd) -> Result<Self, Failure> {
        let words = line.as_bytes().split(u8::is_ascii_whitespace);
        let mut words = words.filter(|word| !word.is_empty()).map(OsStr::from_bytes);
        let program = PathBuf::from(words.next().unwrap_or_default());
        match Command::new(&program).args(words).stdin(input).stdout(output).spawn() {
            Ok(child) => Ok(Self { program, child }),
            Err(cause) => Err(Failure::Path { action: "run", path: program, cause }),
        }
    }

    /// Starts it on `input`, and returns what it makes of that.
    pub(super) fn reading(line: &OsStr, input: File) -> Result<Filtered, Failure> {
        let (output, its_end) = io::pipe().map_err(Failure::system("make a pipe"))?;
        Ok(Filtered { filter: Self::start(line, input.into(), its_end.into())?, output })
    }

    /// Starts it on `output`, and returns it with its input.
    pub(super) fn writing(line: &OsStr, output: File) -> Result<(Self, File), Failure> {
        let (its_end, input) = io::pipe().map_err(Failure::system("make a pipe"))?;
        Ok((Self::start(line, its_end.into(), output.into())?, OwnedFd::from(input).into()))
    }

    /// Blocks until it has ended. Any status but 0 is an error.
    pub(super) fn wait(&mut self) -> io::Result<()> {
        match self.child.wait()? {
            status if status.success() => Ok(()),
            status => {
                Err(io::Error::other(format!("{} ended with {status}", shown(&self.program))))
            }
        }
    }
}

impl Drop for Filter {
    fn drop(&mut self) {
        let _ = self.child.kill();
    }
}

/// A filter's output. It has an end only if the filter succeeds, and otherwise an error.
pub(super) struct Filtered {
    filter: Filter,
    output: PipeReader,
}

impl Read for Filtered {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self.output.read(buffer)? {
            0 if !buffer.is_empty() => self.filter.wait().map(|()| 0),
            len => Ok(len),
        }
    }
}
