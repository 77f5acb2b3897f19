//! One look at an entry and all that is in it, without reading any content.

use std::fs::{self, Metadata};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, SystemTime};

use super::scope::Scope;
use super::writers;

/// What one look found.
#[derive(Clone, Copy, Debug)]
pub(super) struct Survey {
    /// Differs if anything in the entry has changed.
    pub(super) digest: u64,
    /// Differs if a file has another inode number, which some file systems hand out at will.
    pub(super) inodes: u64,
    /// How long ago the last change was, by the file system's clock.
    pub(super) age: Duration,
    /// Whether it holds a file whose writer [`writers`] could not find.
    pub(super) foreign: bool,
    /// Whether it holds a folder that sends no events.
    pub(super) unwatched: bool,
}

impl Survey {
    /// `None` if there is nothing at `path` that could be sent. `watch` gets each folder before
    /// it is listed, so that no change falls between the two, and says whether it is watched.
    pub(super) fn of(
        path: &Path,
        scope: &Scope,
        mut watch: impl FnMut(&Path) -> bool,
    ) -> Option<Self> {
        let counts = |path: &Path, found: &Metadata| scope.includes(path, found.is_dir());
        let top = path.symlink_metadata().ok().filter(|top| counts(path, top))?;
        if !(top.is_file() || top.is_dir() || top.is_symlink()) {
            return None;
        }
        let mut survey =
            Self { digest: 0, inodes: 0, age: Duration::MAX, foreign: false, unwatched: false };
        let (now, user) = (SystemTime::now(), rustix::process::geteuid());
        let mut pending = vec![(path.to_owned(), top)];
        while let Some((path, found)) = pending.pop() {
            let within = path.strip_prefix(&scope.root).ok();
            // An excluded entry that comes or goes changes the size and times of its folder.
            let dated = !(found.is_dir() && scope.filter.has_patterns());
            let state = dated.then(|| (found.len(), found.modified().ok(), changed(&found)));
            let target = found.is_symlink().then(|| path.read_link().ok());
            // Sums, since the order of a listing may vary.
            survey.digest = survey.digest.wrapping_add(hash((within, found.mode(), state, target)));
            survey.age = survey.age.min(now.duration_since(changed(&found)).unwrap_or_default());
            if found.is_file() {
                survey.inodes = survey.inodes.wrapping_add(hash((within, found.ino())));
                survey.foreign |= !writers::can_find(user, &found);
            } else if found.is_dir() {
                survey.unwatched |= !watch(&path);
                // What cannot be listed cannot be sent either, and the sender says so.
                let children = fs::read_dir(&path).into_iter().flatten().flatten();
                let children = children.filter_map(|it| Some((it.path(), it.metadata().ok()?)));
                pending.extend(children.filter(|(path, found)| counts(path, found)));
            }
        }
        Some(survey)
    }
}

/// The inode's change time, which unlike the modification time cannot be set back.
fn changed(found: &Metadata) -> SystemTime {
    let seconds = found.ctime().try_into().unwrap_or_default();
    SystemTime::UNIX_EPOCH + Duration::new(seconds, found.ctime_nsec() as u32)
}

fn hash(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}
