//! Finding out what some paths hold.

use std::ffi::{OsStr, OsString};
use std::fs::Metadata;
use std::io::{self, Read, Seek};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, FileTypeExt};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use zdf_proto::{Attributes, Name, Shape, Version};

use super::change_time::{self, ChangeTime};
use super::device::Device;
use super::file::{self, Member};
use super::history::{Dating, Origin};
use super::interface::Source;
use super::spooled::SpoolFile;
use super::walk::{ScanOptions, Walk, attributes};
use crate::error::source::SourceError;
use crate::event::{Warning, warn};

/// A source that has yet to be hashed.
pub(crate) struct Scanned {
    pub(super) source: Box<dyn Source>,
    pub(super) name: Name,
    pub(super) dating: Dating,
    pub(super) attributes: Attributes,
    /// Entries that are left out because they cannot be read.
    pub(super) skipped: Vec<PathBuf>,
}

type Result<T> = std::result::Result<T, SourceError>;

impl Scanned {
    /// What the caller names. A single path is followed if it is a link, and takes `name`.
    /// Several land side by side under their own names, links as links, and `name` is only what the
    /// transfer goes by.
    ///
    /// For patterns, paths start inside a single folder, and otherwise with each path's own name.
    pub(crate) fn paths(
        paths: &[PathBuf],
        name: Option<&OsStr>,
        options: &ScanOptions,
    ) -> Result<Self> {
        let mut walk = Walk::new(options);
        let scanned = if let [path] = paths {
            let found = path.metadata().map_err(SourceError::unreadable(path))?;
            if !found.is_dir() && options.filter.excludes(own_name(path)?.as_ref(), false) {
                return Err(SourceError::AllExcluded);
            }
            Self::single(path, "".as_ref(), top_name(path, name)?, found, &mut walk)?
        } else {
            Self::several(paths, name, &mut walk)?
        };
        for pattern in walk.unmatched {
            warn(Warning::PatternUnused(pattern.as_str().into()));
        }
        Ok(scanned)
    }

    /// An entry of a watched folder, where the paths for patterns start. A link is sent as a link.
    pub(crate) fn entry(folder: &Path, name: &OsStr, options: &ScanOptions) -> Result<Self> {
        let path = &folder.join(name);
        let found = path.symlink_metadata().map_err(SourceError::unreadable(path))?;
        Self::single(path, name.as_ref(), top_name(path, None)?, found, &mut Walk::new(options))
    }

    /// Copies all of `input` to a file that has no name.
    pub(crate) fn spool(name: &OsStr, input: impl Read) -> Result<Self> {
        let name = top_name("-".as_ref(), Some(name))?;
        Ok(Self::undated(Box::new(SpoolFile::copy(input)?), name, 0o644))
    }

    pub(crate) fn name(&self) -> &Name {
        &self.name
    }

    pub(crate) fn len(&self) -> u64 {
        self.source.len()
    }

    /// Walks this [entry](Self::entry) again at `path`, and fails unless it lists the same.
    pub(super) fn check_listing(&self, path: &Path, options: &ScanOptions) -> Result<()> {
        let found = path.symlink_metadata().map_err(SourceError::unreadable(path))?;
        let (within, mut walk) = (self.name.as_os_str().as_ref(), Walk::new(options));
        walk.is_repeat = true;
        let again = Self::single(path, within, self.name.clone(), found, &mut walk)?;
        let listing = |it: &Self| it.index().map(|index| (index, it.len(), it.attributes));
        // A device is dated by each scan, and what is in it stays where it is.
        let is_same = self.dating.origins.is_empty() && again.dating.origins.is_empty()
            || listing(self)? == listing(&again)?;
        is_same.then_some(()).ok_or_else(|| SourceError::Changed(path.into()))
    }

    /// A tree's index. A file has none.
    fn index(&self) -> Result<Vec<u8>> {
        let Shape::Tree { index_len } = self.source.shape() else { return Ok(Vec::new()) };
        let mut index = vec![0; index_len as usize];
        self.source.read(0, &mut index).map(|_| index)
    }

    fn single(
        path: &Path,
        within: &Path,
        name: Name,
        found: Metadata,
        walk: &mut Walk,
    ) -> Result<Self> {
        let origin = locate(path, &name, !found.is_symlink(), &mut walk.changed);
        if !(found.is_file() || found.file_type().is_block_device()) {
            walk.add(path, within, name.clone(), found, 0)?;
            return Self::tree(name, vec![origin], walk);
        }
        let mut file = file::open(path).map_err(SourceError::unreadable(path))?;
        if !found.is_file() {
            let len = file.seek(io::SeekFrom::End(0)).map_err(SourceError::unreadable(path))?;
            return Ok(Self::undated(
                Box::new(Device { file, path: path.into(), len }),
                name,
                0o600,
            ));
        }
        // At the open, the holder of a lease has written what it had cached.
        let found = file.metadata().map_err(SourceError::unreadable(path))?;
        if found.len() == 0 && file.read_at(&mut [0], 0).is_ok_and(|len| len > 0) {
            return Err(SourceError::Sizeless(path.into()));
        }
        walk.changed.add(path, &found);
        Ok(Self {
            source: Box::new(Member::new(path, &found, 0)),
            name,
            dating: dating(vec![origin], &walk.changed, false),
            attributes: attributes(&found),
            skipped: Vec::new(),
        })
    }

    fn several(paths: &[PathBuf], name: Option<&OsStr>, walk: &mut Walk) -> Result<Self> {
        let mut named = Vec::new();
        for path in paths {
            if let Some(found) = walk.admit(path, own_name(path)?.as_ref())? {
                named.push((top_name(path, None)?, path, found));
            }
        }
        named.sort_by(|a, b| a.0.cmp(&b.0));
        if let Some(pair) = named.windows(2).find(|pair| pair[0].0 == pair[1].0) {
            return Err(SourceError::SameName(pair[0].0.clone()));
        }
        let mut origins = Vec::new();
        for (name, path, found) in &named {
            if found.file_type().is_block_device() {
                return Err(SourceError::DeviceAmongOthers(path.into()));
            }
            if found.is_symlink() {
                warn(Warning::SentAsLink(path.into()));
            }
            origins.push(locate(path, name, !found.is_symlink(), &mut walk.changed));
            walk.add(path, name.as_os_str().as_ref(), name.clone(), found.clone(), 0)?;
        }
        let name = match name {
            None if !named.is_empty() => joined_name(named.iter().map(|(name, ..)| name)),
            _ => top_name(&paths[0], name)?,
        };
        Self::tree(name, origins, walk)
    }

    fn tree(name: Name, origins: Vec<Origin>, walk: &mut Walk) -> Result<Self> {
        let (tree, skipped) = walk.finish()?;
        let dating = dating(origins, &walk.changed, walk.has_excluded || !skipped.is_empty());
        Ok(Self {
            source: Box::new(tree),
            name,
            dating,
            attributes: Attributes::default(),
            skipped,
        })
    }

    /// For content whose inode does not say when it last changed: it counts as new.
    fn undated(source: Box<dyn Source>, name: Name, mode: u32) -> Self {
        let mut dating = dating(Vec::new(), &ChangeTime::default(), false);
        dating.changed = dating.scanned;
        let (seconds, nanoseconds) = (dating.scanned.0 / NANOS, dating.scanned.0 % NANOS);
        let attributes = Attributes::new(mode, seconds as i64, nanoseconds as u32);
        Self { source, name, dating, attributes, skipped: Vec::new() }
    }
}

const NANOS: u64 = 1_000_000_000;

fn dating(origins: Vec<Origin>, changed: &ChangeTime, partial: bool) -> Dating {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    Dating {
        origins,
        scanned: Version(now.as_nanos() as u64),
        changed: changed.latest(),
        renamed: changed.renamed(),
        changed_is_true: changed.is_true(),
        partial,
    }
}

/// Counts the changes on the way to `path`, and through it if it is `followed`.
fn locate(path: &Path, name: &Name, followed: bool, changed: &mut ChangeTime) -> Origin {
    let absolute = change_time::absolute(path);
    changed.add_way_to(absolute.parent().filter(|_| !followed).unwrap_or(&absolute));
    Origin::new(&absolute, name)
}

/// `.` and `..` go by the folder's own name.
fn own_name(path: &Path) -> Result<OsString> {
    if let Some(name) = path.file_name() {
        return Ok(name.into());
    }
    let real = path.canonicalize().map_err(SourceError::unreadable(path))?;
    Ok(real.file_name().unwrap_or_default().into())
}

/// The name that `path` gets in the output folder.
pub(super) fn top_name(path: &Path, given: Option<&OsStr>) -> Result<Name> {
    let name = match given {
        Some(name) => Name::new(name.as_bytes()),
        None => Name::new(own_name(path)?.as_bytes()),
    };
    let allowed = name.and_then(|name| name.check_top_level(true).map(|()| name));
    allowed.map_err(|cause| SourceError::Name { path: path.into(), cause })
}

/// `a+b+c`. If that is too long, its start and a hash of the whole.
fn joined_name<'a>(names: impl Iterator<Item = &'a Name>) -> Name {
    let joined = names.map(Name::as_bytes).collect::<Vec<_>>().join(&b'+');
    let shortened = || {
        Name::new(
            &[&joined[..200], b"+", &blake3::hash(&joined).to_hex().as_bytes()[..16]].concat(),
        )
    };
    Name::new(&joined).or_else(|_| shortened()).expect("names that are joined by + make a name")
}
