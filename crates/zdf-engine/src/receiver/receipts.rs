//! Remembering what an output took from which run of a sender, so that it can be passed over.
//!
//! Each line of the file is the format's version, a space, and a receipt in 32 hexadecimal digits.
//! Any other line is skipped. Lines are appended, so receivers that share an output need no lock.

use std::collections::HashSet;
use std::fs::{File, OpenOptions};
use std::io::ErrorKind::{NotADirectory, NotFound};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use nix::libc::{O_NOFOLLOW, O_NONBLOCK};
use zdf_proto::Name;

use crate::error::Error;

type Receipt = [u8; 16];

const LINE_START: &str = "1 ";
const LINE_LEN: u64 = 35;
/// Past twice this many, the file is cut down to the newest so many.
const KEPT: usize = 8192;
const MAX_LEN: u64 = 2 * KEPT as u64 * LINE_LEN;

#[derive(Clone)]
pub(super) struct Receipts {
    path: PathBuf,
}

impl Receipts {
    pub(super) fn of(output: &Path) -> Self {
        Self { path: output.join(Name::RESERVED).join("receipts") }
    }

    pub(super) fn read(&self) -> Result<HashSet<Receipt>, Error> {
        match self.open(OpenOptions::new().read(true)).and_then(|file| newest_first(&file)) {
            Ok(receipts) => Ok(receipts.into_iter().collect()),
            Err(cause) if matches!(cause.kind(), NotFound | NotADirectory) => Ok(HashSet::new()),
            Err(cause) => Err(Error::Path { action: "read", path: self.path.clone(), cause }),
        }
    }

    pub(super) fn add(&self, receipts: &[Receipt]) -> Result<(), Error> {
        let append = || {
            let mut file = self.open(OpenOptions::new().read(true).append(true).create(true))?;
            // The first newline ends any line that a full disk cut short.
            file.write_all(format!("\n{}", lines(receipts.iter())).as_bytes())?;
            // Network file systems report a failed write only now.
            file.sync_data()?;
            if file.metadata()?.len() > MAX_LEN { self.cut_down(&file) } else { Ok(()) }
        };
        append().map_err(|cause| Error::Path { action: "write", path: self.path.clone(), cause })
    }

    fn cut_down(&self, file: &File) -> io::Result<()> {
        let folder = self.path.parent().expect("the path ends in a name");
        let mut draft = tempfile::NamedTempFile::new_in(folder)?;
        draft.write_all(lines(newest_first(file)?.iter().take(KEPT).rev()).as_bytes())?;
        draft.as_file().sync_data()?;
        Ok(draft.persist(&self.path).map(drop)?)
    }

    fn open(&self, options: &mut OpenOptions) -> io::Result<File> {
        // Without NONBLOCK, a pipe in the file's place would block for ever.
        options.mode(0o600).custom_flags(O_NOFOLLOW | O_NONBLOCK).open(&self.path)
    }
}

fn lines<'a>(receipts: impl Iterator<Item = &'a Receipt>) -> String {
    receipts.map(|&it| format!("{LINE_START}{:032x}\n", u128::from_be_bytes(it))).collect()
}

fn newest_first(mut file: &File) -> io::Result<Vec<Receipt>> {
    let mut bytes = Vec::new();
    file.seek(SeekFrom::Start(file.metadata()?.len().saturating_sub(MAX_LEN)))?;
    file.take(MAX_LEN).read_to_end(&mut bytes)?;
    Ok(parse(&bytes))
}

fn parse(bytes: &[u8]) -> Vec<Receipt> {
    let receipt = |line: &[u8]| {
        let digits = str::from_utf8(line).ok()?.strip_prefix(LINE_START)?;
        u128::from_str_radix(digits, 16).ok().filter(|_| digits.len() == 32).map(u128::to_be_bytes)
    };
    let mut seen = HashSet::new();
    bytes.rsplit(|&byte| byte == b'\n').filter_map(receipt).filter(|&it| seen.insert(it)).collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn receipts() -> (tempfile::TempDir, Receipts) {
        let output = tempfile::tempdir().unwrap();
        std::fs::create_dir(output.path().join(Name::RESERVED)).unwrap();
        let receipts = Receipts::of(output.path());
        (output, receipts)
    }

    #[test]
    fn the_file_stays_bounded_and_keeps_the_newest_receipts() {
        let (_output, receipts) = receipts();
        let all: Vec<_> = (0..5 * KEPT as u128).map(u128::to_be_bytes).collect();
        for some in all.chunks(5000) {
            receipts.add(some).unwrap();
            assert!(receipts.path.metadata().unwrap().len() <= MAX_LEN);
        }
        let kept = receipts.read().unwrap();
        assert!(all[4 * KEPT..].iter().all(|receipt| kept.contains(receipt)));
    }

    #[test]
    fn a_torn_line_or_one_of_a_later_version_costs_no_other_receipt() {
        let (_output, receipts) = receipts();
        let text = format!("1 {0}\n2 {1}\n1 0303", "01".repeat(16), "02".repeat(16));
        std::fs::write(&receipts.path, text).unwrap();
        receipts.add(&[[4; 16]]).unwrap();
        assert_eq!(receipts.read().unwrap(), HashSet::from([[1; 16], [4; 16]]));
    }

    proptest! {
        #[test]
        fn a_receipt_is_read_back_after_any_bytes(before: Vec<u8>, receipt: Receipt) {
            let bytes = [before, format!("\n{}", lines([receipt].iter())).into_bytes()].concat();
            prop_assert_eq!(parse(&bytes)[0], receipt);
        }
    }
}
