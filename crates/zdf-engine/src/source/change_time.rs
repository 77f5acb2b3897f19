//! What a file system can tell of when the content under a path last changed.

use std::collections::HashMap;
use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};

use zdf_proto::Version;

/// As many as the kernel follows in one path.
const MAX_LINKS: u32 = 40;

/// From `linux/magic.h`: FAT and exFAT, which store no change time.
const FAT: [u32; 2] = [0x4d44, 0x2011_bab0];
/// FUSE, CIFS, SMB2 and 9P, whose servers may give the modification time as the change time.
const SERVED: [u32; 4] = [0x6573_5546, 0xff53_4d42, 0xfe53_4d42, 0x0102_1997];

/// The latest change time among some inodes.
#[derive(Default)]
pub(super) struct ChangeTime {
    latest: Version,
    renamed: Version,
    /// For each device, whether it keeps true change times as far as is known.
    devices: HashMap<u64, Keeping>,
}

#[derive(Clone, Copy, PartialEq)]
enum Keeping {
    True,
    /// Every change time so far has equalled the modification time.
    Unproven,
    False,
}

impl Keeping {
    fn of(path: &Path) -> Self {
        match rustix::fs::statfs(path).map(|found| found.f_type as u32) {
            Ok(kind) if FAT.contains(&kind) => Self::False,
            Ok(kind) if SERVED.contains(&kind) => Self::Unproven,
            _ => Self::True,
        }
    }
}

/// Whether the file system at `path` is of a kind that may make up its inode numbers.
pub(crate) fn may_renumber_inodes(path: &Path) -> bool {
    Keeping::of(path) != Keeping::True
}

impl ChangeTime {
    pub(super) fn latest(&self) -> Version {
        self.latest
    }

    /// When a folder on the way may last have been renamed. A new owner or mode looks the same.
    pub(super) fn renamed(&self) -> Version {
        self.renamed
    }

    /// Whether putting older content back would have raised [`Self::latest`].
    pub(super) fn is_true(&self) -> bool {
        self.devices.values().all(|keeping| *keeping == Keeping::True)
    }

    /// Counts an entry that is sent.
    pub(super) fn add(&mut self, path: &Path, found: &Metadata) {
        self.latest = self.latest.max(changed(found));
        let keeping = self.devices.entry(found.dev()).or_insert_with(|| {
            Keeping::of(&if found.is_symlink() { path.with_file_name(".") } else { path.into() })
        });
        if *keeping == Keeping::Unproven && changed_after_writing(found) {
            *keeping = Keeping::True;
        }
    }

    /// Counts the links and the renamed folders that an absolute path leads through.
    pub(super) fn add_way_to(&mut self, path: &Path) {
        self.follow(&mut PathBuf::new(), path, &mut 0);
    }

    fn follow(&mut self, at: &mut PathBuf, path: &Path, links: &mut u32) -> Option<()> {
        for component in path.components() {
            match component {
                Component::Normal(name) => {
                    let next = at.join(name);
                    let found = next.symlink_metadata().ok()?;
                    // The links in /proc, which /dev/stdin leads to, are as new as the process.
                    let is_mounted = found.dev() != at.metadata().ok()?.dev();
                    if is_mounted && next == Path::new("/proc") {
                        return None;
                    }
                    if found.is_symlink() {
                        self.latest = self.latest.max(changed(&found));
                        *links += 1;
                        let target = next.read_link().ok().filter(|_| *links <= MAX_LINKS)?;
                        self.follow(at, &target, links)?;
                    } else {
                        // A new entry in a folder sets both its times, and says nothing of our
                        // path. A rename sets the change time alone. A mount point has no rename.
                        if changed_after_writing(&found) && !is_mounted {
                            self.renamed = self.renamed.max(changed(&found));
                        }
                        *at = next;
                    }
                }
                Component::ParentDir => drop(at.pop()),
                Component::RootDir => *at = "/".into(),
                Component::CurDir | Component::Prefix(_) => {}
            }
        }
        Some(())
    }
}

/// `path` from the root, with its links left in. That includes those by which the shell came to
/// the working folder.
pub(super) fn absolute(path: &Path) -> PathBuf {
    let identity = |path: &Path| path.metadata().ok().map(|found| (found.dev(), found.ino()));
    let is_current = |named: &PathBuf| {
        named.is_absolute() && identity(named).is_some_and(|it| identity(".".as_ref()) == Some(it))
    };
    let named = std::env::var_os("PWD").map(PathBuf::from).filter(is_current);
    let start = named.or_else(|| std::env::current_dir().ok()).unwrap_or_default();
    start.join(path).components().collect()
}

fn changed(found: &Metadata) -> Version {
    let seconds = u64::try_from(found.ctime()).unwrap_or(0);
    Version(seconds.saturating_mul(1_000_000_000).saturating_add(found.ctime_nsec() as u64))
}

fn changed_after_writing(found: &Metadata) -> bool {
    (found.ctime(), found.ctime_nsec()) != (found.mtime(), found.mtime_nsec())
}
