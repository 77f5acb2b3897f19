//! Verified blocks, of a whole spool or of a stream, to a pipe or any other open file.

use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;

use rustix::fs::FlockOperation;
use tokio::net::unix::pipe;
use zdf_proto::stream::{self, Description, Sink as _};
use zdf_proto::{Fault, Presence, Publication, Refusal, Shape};

use super::destination::StreamSink;
use super::filesystem;
use super::folder::Lock;
use super::policy::Policy;
use super::sink::Sink;
use super::spool::FileSpool;
use super::state::State;
use super::temporary;
use crate::error::store::{Outcome, Result, StoreError};

/// A file of up to this length leaves in one write.
const WRITE_LEN: u64 = 1 << 20;

pub(super) struct PipeSink {
    out: File,
    /// What errors call it.
    label: String,
    /// On the temporary folder that holds the spool.
    _lock: Lock,
}

impl PipeSink {
    /// Also returns the folder to spool in. That is the first of this user's temporary folders
    /// that no other receiver is using, so that the next run finds what this one leaves.
    pub(super) fn open(out: File, label: String) -> Result<(Self, PathBuf)> {
        let own = temporary::folder()?;
        for slot in (0_u32..).map(|number| number.to_string()) {
            let lock = own.make_child(&slot)?.lock(FlockOperation::NonBlockingLockExclusive)?;
            if let Some(_lock) = lock {
                return Ok((Self { out, label, _lock }, own.path_of(slot)));
            }
        }
        unreachable!("there are fewer processes than numbers")
    }

    fn writer(&self) -> Result<Writer> {
        let out = self.out.try_clone().map_err(failure(&self.label))?;
        Ok(Writer { out, label: self.label.clone() })
    }
}

impl Sink for PipeSink {
    fn can_repeat(&self) -> bool {
        false
    }

    fn examine(&self, _: &State, _: &Policy, publication: &Publication) -> Outcome<Presence> {
        match publication.manifest.shape() {
            Shape::File => Ok(Presence::Missing),
            Shape::Tree { .. } => Err(Fault::Refused(Refusal::NotAFile)),
        }
    }

    fn deliver(
        &self,
        _: &State,
        _: &Policy,
        spool: &FileSpool,
        publication: &Publication,
    ) -> Outcome<()> {
        let (stream, data) = spool.take_blocks()?.into_stream(spool.folder())?;
        let mut out = self.writer()?;
        let size = publication.manifest.geometry().size();
        let mut buffer = vec![0; size.min(WRITE_LEN) as usize];
        for offset in (0..size).step_by(WRITE_LEN as usize) {
            let piece = &mut buffer[..(size - offset).min(WRITE_LEN) as usize];
            stream.spool.blame("read", &stream.name, data.read_exact_at(piece, offset))?;
            out.write(offset, piece)?;
        }
        Ok(out.finish(publication)?)
    }

    fn open_stream(&self, _: &State, _: &Arc<Policy>, _: &Description) -> Outcome<StreamSink> {
        crate::pipe::widen(&self.out);
        Ok(Box::new(self.writer()?))
    }
}

struct Writer {
    out: File,
    label: String,
}

fn failure(label: &str) -> impl FnOnce(io::Error) -> StoreError {
    move |cause| StoreError::Io { action: "write to", path: label.into(), cause }
}

impl stream::Sink for Writer {
    type Error = StoreError;

    /// A pipe has no offsets, so a gap is simply left out.
    fn write(&mut self, _: u64, bytes: &[u8]) -> Result<()> {
        write_all(&mut self.out, bytes).map_err(failure(&self.label))
    }

    /// Some file systems report a failed write only when a handle is closed.
    fn finish(&mut self, _: &Publication) -> Result<()> {
        let flushed = filesystem::sync(&self.out).and_then(|()| filesystem::flush(&self.out));
        flushed.map_err(failure(&self.label))
    }
}

/// Waits if the descriptor is non-blocking. That flag is shared with whoever set it, so it stays.
fn write_all(out: &mut File, mut bytes: &[u8]) -> io::Result<()> {
    while !bytes.is_empty() {
        match out.write(bytes) {
            Ok(0) => return Err(ErrorKind::WriteZero.into()),
            Ok(written) => bytes = &bytes[written..],
            Err(cause) if cause.kind() == ErrorKind::Interrupted => {}
            Err(cause) if cause.kind() == ErrorKind::WouldBlock => wait_until_writable(out)?,
            Err(cause) => return Err(cause),
        }
    }
    Ok(())
}

/// Only readiness is asked of the descriptor, so it may be a socket or a terminal too.
fn wait_until_writable(out: &File) -> io::Result<()> {
    tokio::runtime::Builder::new_current_thread()
        .enable_io()
        .build()?
        .block_on(async { pipe::Sender::from_file_unchecked(out.try_clone()?)?.writable().await })
}
