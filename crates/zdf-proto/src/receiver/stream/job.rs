//! The slow parts of receiving a stream, and where its bytes go.

use std::sync::Arc;

use super::assembly::Blocks;
use super::writer::{Stop, Writer};
use crate::ids::PublicationId;
use crate::stream::Description;
use crate::{Fault, Name, Publication};

/// Where a receiver's streams go.
pub trait Destination: Send + Sync + 'static {
    /// What takes one stream.
    type Sink: Sink;

    /// Whether streams of this name are of interest. It must not block.
    fn wants(&self, name: &Name) -> bool;

    /// Makes ready for a stream, or refuses it. It may block. With [`Fault::Busy`], it is asked again.
    fn open_stream(&self, stream: &Description) -> Result<Self::Sink, Fault<ErrorOf<Self>>>;
}

/// Takes the verified bytes of one stream. If the stream fails, it is dropped unfinished.
pub trait Sink: Send + 'static {
    /// Why it cannot.
    type Error: Send + 'static;

    /// Takes the next bytes. They follow those before, unless a gap has been skipped.
    fn write(&mut self, offset: u64, bytes: &[u8]) -> Result<(), Self::Error>;

    /// Puts a whole stream in its place, and flushes it. `publication` has its length and hash.
    fn finish(&mut self, publication: &Publication) -> Result<(), Self::Error>;
}

impl<S: Sink + ?Sized> Sink for Box<S> {
    type Error = S::Error;

    fn write(&mut self, offset: u64, bytes: &[u8]) -> Result<(), S::Error> {
        S::write(self, offset, bytes)
    }

    fn finish(&mut self, publication: &Publication) -> Result<(), S::Error> {
        S::finish(self, publication)
    }
}

pub(super) type ErrorOf<D> = <<D as Destination>::Sink as Sink>::Error;

/// Work that may block, and may run on any thread.
pub struct Job<D: Destination> {
    pub(super) stream: PublicationId,
    pub(super) task: Task<D>,
}

pub(super) enum Task<D: Destination> {
    Open(Arc<D>, Description),
    Write(Box<Writer<D::Sink>>, Blocks),
    Finish(D::Sink, Publication),
    /// To drop a sink may take as long as to remove a large file.
    Discard(D::Sink),
}

/// What came of a [`Job`].
pub struct Outcome<D: Destination> {
    pub(super) stream: PublicationId,
    pub(super) result: Finished<D>,
}

pub(super) enum Finished<D: Destination> {
    Opened(Result<D::Sink, Fault<ErrorOf<D>>>),
    Written(Box<Writer<D::Sink>>, Blocks, Option<Stop<ErrorOf<D>>>),
    Flushed(Result<Publication, ErrorOf<D>>),
    Discarded,
}

impl<D: Destination> Job<D> {
    /// Does the work.
    pub fn run(self) -> Outcome<D> {
        let result = match self.task {
            Task::Open(destination, stream) => Finished::Opened(destination.open_stream(&stream)),
            Task::Write(mut writer, mut blocks) => {
                let written =
                    blocks.iter_mut().try_for_each(|(at, block)| writer.write(*at, block));
                Finished::Written(writer, blocks, written.err())
            }
            Task::Finish(mut sink, publication) => {
                Finished::Flushed(sink.finish(&publication).map(|()| publication))
            }
            Task::Discard(sink) => {
                drop(sink);
                Finished::Discarded
            }
        };
        Outcome { stream: self.stream, result }
    }
}

impl<D: Destination> Finished<D> {
    pub(super) fn into_sink(self) -> Option<D::Sink> {
        match self {
            Self::Opened(opened) => opened.ok(),
            Self::Written(writer, ..) => Some(writer.sink),
            Self::Flushed(_) | Self::Discarded => None,
        }
    }
}
