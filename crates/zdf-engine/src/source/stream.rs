//! The input of a stream, and the thread that cuts it into blocks as it is read.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, ErrorKind, Read, Seek};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::FileTypeExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant, SystemTime};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, poll};
use tokio::sync::mpsc;
use zdf_proto::stream::{Block, Cutter, Description, Filled};
use zdf_proto::{Attributes, Version};

use super::scan::top_name;
use super::walk::attributes;
use crate::error::source::SourceError;
use crate::pipe;

/// A block that is not full goes out this long after its first byte was read, unless others are
/// still waiting to be sent.
const FLUSH_AFTER: Duration = Duration::from_millis(100);
/// How often the thread looks whether to flush, or whether its sender has gone.
const POLL_MILLISECONDS: u8 = 20;

/// What a stream is read from.
pub(crate) enum StreamInput {
    Path(PathBuf),
    Descriptor(OwnedFd),
    Reader(Box<dyn Read + Send>),
}

/// An input that is open.
pub(crate) struct StreamSource {
    pub(crate) description: Description,
    file: File,
    /// What errors call it.
    path: PathBuf,
    /// The length of a regular file when it was opened, and otherwise zero.
    first_len: u64,
    /// Only a descriptor can be waited for with a timeout, so a thread copies a reader to a pipe.
    copier: Option<JoinHandle<io::Result<u64>>>,
}

/// The loop's end of the thread. Dropping it stops the thread.
pub(crate) struct Feed {
    pub(crate) blocks: mpsc::Receiver<Result<Block, SourceError>>,
    spare: mpsc::Sender<Vec<u8>>,
    is_hungry: Arc<AtomicBool>,
}

impl Feed {
    /// Says whether a short block is better than none.
    pub(crate) fn set_hungry(&self, is_hungry: bool) {
        self.is_hungry.store(is_hungry, Relaxed);
    }

    /// Gives the thread memory to read into, if it has none waiting.
    pub(crate) fn offer(&self, memory: impl FnOnce() -> Option<Vec<u8>>) {
        if let Some((permit, memory)) =
            self.spare.try_reserve().ok().and_then(|it| Some((it, memory()?)))
        {
            permit.send(memory);
        }
    }
}

impl StreamSource {
    /// It blocks, and for a named pipe until that has a writer.
    pub(crate) fn open(input: StreamInput, name: Option<&OsStr>) -> Result<Self, SourceError> {
        let own_path = if let StreamInput::Path(path) = &input { Some(path.clone()) } else { None };
        let path = own_path.clone().unwrap_or_else(|| "-".into());
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let fresh = |mode| Attributes::new(mode, now.as_secs() as i64, now.subsec_nanos());
        let version = Version(now.as_nanos() as u64);
        let mut description = Description::new(top_name(&path, name)?, version, fresh(0o644));

        let open = || {
            let (mut file, copier) = open(input)?;
            let found = file.metadata()?;
            if found.is_dir() {
                return Err(ErrorKind::IsADirectory.into());
            } else if found.file_type().is_block_device() {
                description.attributes = fresh(0o600);
            } else if found.is_file() && own_path.is_some() {
                description.attributes = attributes(&found);
            }
            if found.is_file() || found.file_type().is_block_device() {
                // Files in /proc claim to be empty.
                description.size = bytes_left(&mut file).ok().filter(|&size| size > 0);
            }
            pipe::widen(&file);
            Ok((file, if found.is_file() { found.len() } else { 0 }, copier))
        };
        let (file, first_len, copier) = open().map_err(SourceError::unreadable(&path))?;
        Ok(Self { description, file, path, first_len, copier })
    }

    /// Starts the thread. It reads no further ahead than the loop takes blocks.
    pub(crate) fn feed(mut self, mut cutter: Cutter) -> io::Result<Feed> {
        let ((send, blocks), (spare, mut spares)) = (mpsc::channel(1), mpsc::channel(2));
        let feed = Feed { blocks, spare, is_hungry: Arc::default() };
        let is_hungry = Arc::clone(&feed.is_hungry);
        let read_all = move || {
            let mut memory = Vec::new();
            loop {
                if memory.is_empty() {
                    memory = spares.try_recv().unwrap_or_default();
                }
                let fill = |room: &mut [u8]| self.fill(room, &is_hungry, || send.is_closed());
                let block = cutter.cut(&mut memory, fill);
                let goes_on = block.as_ref().is_ok_and(|block| block.end().is_none());
                let block = block.map_err(SourceError::unreadable(&self.path));
                if send.blocking_send(block).is_err() || !goes_on {
                    return;
                }
            }
        };
        thread::Builder::new().name("input".into()).spawn(read_all).map(|_| feed)
    }

    fn fill(
        &mut self,
        room: &mut [u8],
        is_hungry: &AtomicBool,
        is_cancelled: impl Fn() -> bool,
    ) -> io::Result<Filled> {
        let (mut len, mut flush_at) = (0, None);
        while len < room.len() {
            if is_cancelled() {
                return Err(ErrorKind::Interrupted.into());
            }
            match self.read(&mut room[len..])? {
                Some(0) => return self.check_end().map(|()| Filled { len, is_last: true }),
                Some(read) => len += read,
                None => {}
            }
            let now = Instant::now();
            if len > 0
                && now >= *flush_at.get_or_insert(now + FLUSH_AFTER)
                && is_hungry.load(Relaxed)
            {
                break;
            }
        }
        Ok(Filled { len, is_last: false })
    }

    /// `None` if nothing has come for a moment.
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<Option<usize>> {
        match poll(&mut [PollFd::new(self.file.as_fd(), PollFlags::POLLIN)], POLL_MILLISECONDS) {
            Ok(0) | Err(Errno::EINTR) => return Ok(None),
            result => result?,
        };
        match self.file.read(buffer) {
            Err(it) if matches!(it.kind(), ErrorKind::Interrupted | ErrorKind::WouldBlock) => {
                Ok(None)
            }
            read => read.map(Some),
        }
    }

    /// A file that is cut short ends too, and a reader that fails closes its pipe. Neither must pass
    /// for the stream's end.
    fn check_end(&mut self) -> io::Result<()> {
        if self.first_len > 0 && self.file.metadata()?.len() < self.first_len {
            return Err(io::Error::other("it has shrunk while it was being sent"));
        }
        let Some(copier) = self.copier.take() else { return Ok(()) };
        copier.join().unwrap_or_else(|_| Err(io::Error::other("its reader panicked"))).map(drop)
    }
}

fn open(input: StreamInput) -> io::Result<(File, Option<JoinHandle<io::Result<u64>>>)> {
    Ok(match input {
        StreamInput::Path(path) => (File::open(path)?, None),
        StreamInput::Descriptor(descriptor) => (descriptor.into(), None),
        StreamInput::Reader(reader) => {
            let (read_end, mut write_end) = io::pipe()?;
            let mut reader = io::BufReader::with_capacity(pipe::WIDE, reader);
            let copy = move || io::copy(&mut reader, &mut write_end);
            let copier = thread::Builder::new().name("reader".into()).spawn(copy)?;
            (OwnedFd::from(read_end).into(), Some(copier))
        }
    })
}

/// From the present position, which stays as it is.
fn bytes_left(file: &mut File) -> io::Result<u64> {
    let (at, end) = (file.stream_position()?, file.seek(io::SeekFrom::End(0))?);
    file.seek(io::SeekFrom::Start(at)).map(|_| end.saturating_sub(at))
}
