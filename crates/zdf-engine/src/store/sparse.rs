//! Writing to a file so that its zeros take no disk.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use rustix::fs::FallocateFlags;
use zdf_proto::reuse::{PAGE, runs};

/// Writes over whatever is there, and punches holes for pages of zeros where the file system can. A
/// hole at the end does not make the file longer.
pub(super) fn overwrite(file: &File, offset: u64, bytes: &[u8]) -> io::Result<()> {
    let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    write(file, offset, bytes, |start, len| rustix::fs::fallocate(file, punch, start, len).is_ok())
}

/// Writes where nothing has been written yet, and leaves out pages of zeros. The file has its full
/// length only after [`extend`].
pub(super) fn append(file: &File, offset: u64, bytes: &[u8]) -> io::Result<()> {
    write(file, offset, bytes, |_, _| true)
}

pub(super) fn extend(file: &File, len: u64) -> io::Result<()> {
    if file.metadata()?.len() < len { file.set_len(len) } else { Ok(()) }
}

fn write(
    file: &File,
    offset: u64,
    bytes: &[u8],
    make_hole: impl Fn(u64, u64) -> bool,
) -> io::Result<()> {
    if bytes.len() < PAGE {
        return file.write_all_at(bytes, offset);
    }
    runs(offset, bytes).try_for_each(|(run, is_hole)| {
        let start = offset + run.start as u64;
        if is_hole && make_hole(start, run.len() as u64) {
            Ok(())
        } else {
            file.write_all_at(&bytes[run], start)
        }
    })
}

#[cfg(test)]
mod tests {
    use std::io::Read;
    use std::os::unix::fs::MetadataExt;

    use super::*;

    #[test]
    fn zeros_replace_what_was_there_and_free_its_disk() {
        let (mut file, mut bytes) = (tempfile::tempfile().unwrap(), vec![0; 1 << 20]);
        overwrite(&file, 0, &vec![7; 100 + bytes.len()]).unwrap();
        bytes[500_000] = 1;
        overwrite(&file, 100, &bytes).unwrap();

        let mut read = Vec::new();
        file.read_to_end(&mut read).unwrap();
        assert!(read == [&[7; 100][..], &bytes].concat());
        assert!(file.metadata().unwrap().blocks() * 512 <= 64 << 10);
    }
}
