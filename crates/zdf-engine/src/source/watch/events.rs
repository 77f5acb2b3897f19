//! The kernel's file events, cut down to what bears on readiness.

use std::collections::{BTreeMap, HashMap};
use std::ffi::OsStr;
use std::mem::{self, MaybeUninit};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};
use rustix::io::Errno;

use super::scope::Scope;
use crate::event::{Warning, warn};

/// The kernel's own default for its queue. A steady flood must not keep the tracker reading.
const MAX_PER_READ: usize = 16_384;

/// Opens and reads are left out: our own would overflow the queue in a large tree.
const WANTED: WatchFlags = WatchFlags::CREATE
    .union(WatchFlags::MODIFY)
    .union(WatchFlags::ATTRIB)
    .union(WatchFlags::CLOSE_WRITE)
    .union(WatchFlags::MOVE)
    .union(WatchFlags::DELETE)
    .union(WatchFlags::MOVE_SELF)
    .union(WatchFlags::DELETE_SELF)
    .union(WatchFlags::ONLYDIR)
    .union(WatchFlags::DONT_FOLLOW)
    .union(WatchFlags::EXCL_UNLINK);

/// What happened at a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Activity {
    /// A file was written to, or created and opened. A close should follow.
    Writing,
    /// A file was closed by its writer, removed, or replaced by a rename. A file that is mapped
    /// into memory closes when it is unmapped.
    Finished,
    /// A folder was made. What happens in it is missed until its own watch is in place.
    NewFolder,
    /// Any other change.
    Touched,
}

/// All that has happened since the last read.
#[derive(Default)]
pub(super) struct Events {
    pub(super) activity: Vec<(PathBuf, Activity)>,
    /// Folders that were made or moved in, and need watches.
    pub(super) new_folders: Vec<PathBuf>,
    pub(super) some_lost: bool,
    /// The watched folder itself was moved, removed or unmounted.
    pub(super) root_gone: bool,
}

/// One watch for each folder that it is given.
pub(super) struct Subscription {
    inotify: Result<OwnedFd, Errno>,
    paths: HashMap<i32, PathBuf>,
    watches: BTreeMap<PathBuf, i32>,
    warned: bool,
}

impl Subscription {
    pub(super) fn new() -> Self {
        let inotify = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK);
        Self { inotify, paths: HashMap::new(), watches: BTreeMap::new(), warned: false }
    }

    /// Starts again with no watches.
    pub(super) fn reset(&mut self) {
        *self = Self { warned: self.warned, ..Self::new() };
    }

    pub(super) fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        self.inotify.as_ref().ok().map(AsFd::as_fd)
    }

    /// Returns whether changes in `folder` are reported. It may be watched already.
    pub(super) fn watch(&mut self, folder: &Path) -> bool {
        let inotify = self.inotify.as_ref().map_err(|error| *error);
        match inotify.and_then(|inotify| inotify::add_watch(inotify, folder, WANTED)) {
            Ok(watch) if self.watches.get(folder) == Some(&watch) => {}
            Ok(watch) => {
                self.unwatch(folder);
                if let Some(moved) = self.paths.insert(watch, folder.into()) {
                    self.watches.remove(&moved);
                }
                self.watches.insert(folder.into(), watch);
            }
            // Nothing in it can be sent, and the folder above reports when that changes.
            Err(Errno::ACCESS | Errno::NOENT | Errno::NOTDIR) => {}
            Err(error) => {
                self.warn_once(folder, error);
                return false;
            }
        }
        true
    }

    fn warn_once(&mut self, folder: &Path, error: Errno) {
        let cause = match error {
            Errno::NOSPC => "the limit fs.inotify.max_user_watches is reached".into(),
            Errno::MFILE => "the limit fs.inotify.max_user_instances is reached".into(),
            _ => error.to_string(),
        };
        if !mem::replace(&mut self.warned, true) {
            warn(Warning::WatchIncomplete { folder: folder.into(), cause });
        }
    }

    /// Gives up the watches on `folder` and below it.
    fn unwatch(&mut self, folder: &Path) {
        let from_here = self.watches.range(folder.to_owned()..).map(|(path, _)| path);
        let below: Vec<_> = from_here.take_while(|it| it.starts_with(folder)).cloned().collect();
        for watch in below.iter().filter_map(|path| self.watches.remove(path)) {
            self.paths.remove(&watch);
            // The kernel has already dropped the watch of a folder that is gone.
            let _ = self.inotify.as_ref().map(|inotify| inotify::remove_watch(inotify, watch));
        }
    }

    /// Takes the events that are waiting.
    pub(super) fn read(&mut self, scope: &Scope) -> Events {
        let mut events = Events::default();
        for (watch, flags, name) in self.drain() {
            events.some_lost |= flags.contains(ReadFlags::QUEUE_OVERFLOW);
            let Some(folder) = self.paths.get(&watch).cloned() else { continue };
            let Some(name) = name else {
                // The folder above reports all else that happens to a folder.
                if flags.intersects(ReadFlags::IGNORED | ReadFlags::MOVE_SELF) {
                    events.root_gone |= folder == scope.root;
                }
                if flags.contains(ReadFlags::IGNORED) {
                    self.unwatch(&folder);
                }
                continue;
            };
            let (path, is_folder) = (folder.join(name), flags.contains(ReadFlags::ISDIR));
            if !scope.includes(&path, is_folder) {
                continue;
            }
            if is_folder && flags.contains(ReadFlags::MOVED_FROM) {
                self.unwatch(&path);
            } else if is_folder && flags.intersects(ReadFlags::CREATE | ReadFlags::MOVED_TO) {
                events.new_folders.push(path.clone());
            }
            let activity = classify(flags, &path);
            events.activity.push((path, activity));
        }
        events
    }

    fn drain(&self) -> Vec<(i32, ReadFlags, Option<PathBuf>)> {
        let (mut all, mut buffer) = (Vec::new(), [MaybeUninit::uninit(); 16 << 10]);
        let Ok(inotify) = &self.inotify else { return all };
        let mut reader = inotify::Reader::new(inotify, &mut buffer);
        while (all.len() < MAX_PER_READ || !reader.is_buffer_empty())
            && let Ok(event) = reader.next()
        {
            let name = event.file_name().map(|name| OsStr::from_bytes(name.to_bytes()).into());
            all.push((event.wd(), event.events(), name));
        }
        all
    }
}

fn classify(flags: ReadFlags, path: &Path) -> Activity {
    let finished =
        ReadFlags::CLOSE_WRITE | ReadFlags::MOVED_FROM | ReadFlags::MOVED_TO | ReadFlags::DELETE;
    // Links are created too, and nobody ever closes those. A writer that has got further than an
    // empty file causes an event of its own.
    let just_opened =
        || path.symlink_metadata().is_ok_and(|it| it.is_file() && it.len() == 0 && it.nlink() == 1);
    if flags.contains(ReadFlags::CREATE | ReadFlags::ISDIR) {
        Activity::NewFolder
    } else if flags.intersects(finished) {
        Activity::Finished
    } else if flags.contains(ReadFlags::MODIFY)
        || (flags.contains(ReadFlags::CREATE) && just_opened())
    {
        Activity::Writing
    } else {
        Activity::Touched
    }
}
