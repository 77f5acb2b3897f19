//! Finding files that are open or mapped for writing, however long ago they were opened.

use std::collections::HashSet;
use std::ffi::{OsStr, OsString};
use std::fs::{self, DirEntry, Metadata};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::process::Uid;

use super::scope::Scope;

/// The entries in which a process that we may inspect can write to a file.
pub(super) fn busy_entries(scope: &Scope) -> HashSet<OsString> {
    let list = |folder: &Path| fs::read_dir(folder).into_iter().flatten().flatten();
    list(Path::new("/proc"))
        .filter(|process| process.file_name().as_bytes()[0].is_ascii_digit())
        .flat_map(|process| {
            let open = list(&process.path().join("fd")).filter_map(|it| written_by(&it, scope));
            // A writer maps a file before it closes it, so in this order one of the two finds it.
            let mut files: Vec<_> = open.collect();
            let maps = fs::read(process.path().join("maps")).unwrap_or_default();
            files.extend(maps.split(|&byte| byte == b'\n').filter_map(mapped_for_writing));
            files
        })
        // The path of a deleted file is shown as one that does not exist.
        .filter(|file| scope.includes_file(file) && file.is_file())
        .filter_map(|file| scope.entry_of(&file).map(OsString::from))
        .collect()
}

/// Whether the likely writer of a file, its owner, runs processes that `user` may inspect.
pub(super) fn can_find(user: Uid, file: &Metadata) -> bool {
    user.is_root() || user.as_raw() == file.uid()
}

fn written_by(descriptor: &DirEntry, scope: &Scope) -> Option<PathBuf> {
    let target = fs::read_link(descriptor.path()).ok().filter(|it| it.starts_with(&scope.root))?;
    // The link's own permissions mirror the mode in which the file was opened.
    (descriptor.metadata().ok()?.mode() & 0o200 != 0).then_some(target)
}

/// The file in a line of `/proc/PID/maps`, if the mapping is writable and shared.
fn mapped_for_writing(line: &[u8]) -> Option<PathBuf> {
    let mut fields = line.splitn(6, |&byte| byte == b' ');
    let [_, b'w', _, b's'] = fields.nth(1)? else { return None };
    let (mut rest, mut path) = (fields.nth(3)?.trim_ascii_start(), Vec::new());
    while let Some((&first, after_first)) = rest.split_first() {
        // A line break is the only byte that the kernel escapes here.
        let (byte, after) =
            rest.strip_prefix(br"\012").map_or((first, after_first), |it| (b'\n', it));
        path.push(byte);
        rest = after;
    }
    Some(OsStr::from_bytes(&path).into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_shared_and_writable_mapping_is_a_writer() {
        let line = |mode| format!(r"7f00-7f01 {mode} 00000000 fe:00 12     /a b/c\012d");
        assert_eq!(mapped_for_writing(line("rw-s").as_bytes()), Some("/a b/c\nd".into()));
        assert_eq!(mapped_for_writing(line("rw-p").as_bytes()), None);
        assert_eq!(mapped_for_writing(line("r--s").as_bytes()), None);
        for len in 0..line("rw-s").find("12").unwrap() {
            assert_eq!(mapped_for_writing(&line("rw-s").as_bytes()[..len]), None);
        }
    }
}
