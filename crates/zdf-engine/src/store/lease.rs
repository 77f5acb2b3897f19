//! Keeping a spool to one receiver where locks do not reach from host to host.
//!
//! The user of a spool writes a file in it, and renews that each second. This only spares work:
//! a receiver that is wrongly taken for dead still delivers nothing that it has not verified.

use std::collections::HashMap;
use std::io::{ErrorKind, Read};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, LazyLock, Mutex, MutexGuard};
use std::time::{Duration, Instant, SystemTime};

use rustix::io::Errno;
use rustix::process::Pid;
use serde::{Deserialize, Serialize};

use super::filesystem;
use super::folder::{Access, Folder};
use crate::error::store::{Result, StoreError};

const FILE: &str = "lease";
const FORMAT: u32 = 1;
/// The file has a fixed length, so that a length in another host's cache is never wrong.
const FILE_LEN: usize = 256;
const RENEWAL_INTERVAL: Duration = Duration::from_secs(1);
/// A lease that is seen to stand still for this long has ended.
const TERM: Duration = Duration::from_secs(10);
/// Removal does not watch a lease. It goes by the time written in it, and allows for wrong clocks.
const REMOVAL_TERM: Duration = Duration::from_secs(3600);
const MAX_WATCHED: usize = 4096;

/// Equal for two processes only if their process ids mean the same.
static PID_SPACE: LazyLock<String> = LazyLock::new(|| {
    let boot = std::fs::read_to_string("/proc/sys/kernel/random/boot_id");
    match (boot, std::fs::metadata("/proc/self/ns/pid")) {
        (Ok(boot), Ok(namespace)) => format!("{}/{}", boot.trim(), namespace.ino()),
        _ => format!("{:032x}", rand::random::<u128>()),
    }
});

#[derive(Serialize, Deserialize)]
struct Holder {
    format: u32,
    token: u64,
    pid_space: String,
    pid: i32,
    /// Whether the holder has the spool on a local file system.
    local: bool,
    /// Milliseconds since 1970.
    renewed: u64,
}

impl Holder {
    fn parse(bytes: &[u8]) -> Option<Self> {
        serde_json::from_slice(bytes).ok().filter(|holder: &Self| holder.format == FORMAT)
    }

    fn encode(&self) -> Vec<u8> {
        let mut bytes = serde_json::to_vec(self).expect("plain data");
        bytes.resize(FILE_LEN, b' ');
        bytes
    }

    fn has_exited(&self) -> bool {
        let is_gone = |pid| rustix::process::test_kill_process(pid) == Err(Errno::SRCH);
        self.pid_space == *PID_SPACE && Pid::from_raw(self.pid.max(0)).is_some_and(is_gone)
    }
}

fn clock() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64
}

fn read(spool: &Folder) -> Result<Option<Vec<u8>>> {
    let mut bytes = Vec::new();
    match spool.open(FILE, Access::Read) {
        Err(error) if error.is(ErrorKind::NotFound) => return Ok(None),
        file => spool.blame("read", FILE, file?.take(FILE_LEN as u64).read_to_end(&mut bytes))?,
    };
    Ok(Some(bytes))
}

/// Whether a lease is known to have ended, given that we have the lock on its spool.
fn has_ended(spool: &Folder, holder: Option<&Holder>) -> bool {
    let lock_tells = !spool.file_system.is_remote() && holder.is_none_or(|holder| holder.local);
    lock_tells || holder.is_some_and(Holder::has_exited)
}

/// Whether another host may be using a spool whose lock we have.
pub(super) fn is_held(spool: &Folder) -> bool {
    let Ok(Some(bytes)) = read(spool) else { return false };
    let holder = Holder::parse(&bytes);
    let age = match &holder {
        Some(holder) => Duration::from_millis(clock().abs_diff(holder.renewed)),
        None => spool.age(FILE.as_ref()).unwrap_or_default(),
    };
    !has_ended(spool, holder.as_ref()) && age < REMOVAL_TERM
}

/// The leases of others that we wait for, and since when each has stood still. Watching them
/// needs no clocks that agree.
#[derive(Default)]
pub(super) struct Watched(Mutex<HashMap<PathBuf, (Vec<u8>, Instant)>>);

impl Watched {
    fn table(&self) -> MutexGuard<'_, HashMap<PathBuf, (Vec<u8>, Instant)>> {
        self.0.lock().expect("nothing panics under this lock")
    }

    fn has_lapsed(&self, spool: PathBuf, bytes: Vec<u8>, now: Instant) -> bool {
        let mut table = self.table();
        if let Some((_, since)) = table.get(&spool).filter(|(seen, _)| *seen == bytes) {
            return now - *since >= TERM;
        }
        if table.len() >= MAX_WATCHED {
            table.clear();
        }
        table.insert(spool, (bytes, now));
        false
    }

    /// Returns whether we were waiting for the spool.
    pub(super) fn forget(&self, spool: &PathBuf) -> bool {
        self.table().remove(spool).is_some()
    }
}

/// Renewed by a thread of its own until it is released or dropped.
pub(super) struct Lease {
    state: Arc<Mutex<LeaseState>>,
    _stop: mpsc::Sender<()>,
}

struct LeaseState {
    spool: Folder,
    holder: Holder,
    /// `None` once the lease is lost or released.
    renewed: Option<Instant>,
}

impl Lease {
    /// Takes the lease on a spool whose lock we have. `None` if another host is using the spool.
    pub(super) fn take(spool: &Folder, watched: &Watched, now: Instant) -> Result<Option<Self>> {
        if let Some(bytes) = read(spool)? {
            if !has_ended(spool, Holder::parse(&bytes).as_ref())
                && !watched.has_lapsed(spool.path_of(""), bytes, now)
            {
                return Ok(None);
            }
            spool.remove(FILE)?;
        }
        let holder = Holder {
            format: FORMAT,
            token: rand::random(),
            pid_space: PID_SPACE.clone(),
            pid: rustix::process::getpid().as_raw_nonzero().get(),
            local: !spool.file_system.is_remote(),
            renewed: clock(),
        };
        let file = match spool.open(FILE, Access::CreateNew) {
            Err(error) if error.is(ErrorKind::NotFound) || error.is(ErrorKind::AlreadyExists) => {
                return Ok(None);
            }
            // SFTP does not say why it cannot create a file.
            Err(_) if spool.look_at(FILE)?.is_some() => return Ok(None),
            file => file?,
        };
        let written = file.write_all_at(&holder.encode(), 0).and_then(|()| filesystem::close(file));
        spool.blame("write", FILE, written).inspect_err(|_| drop(spool.remove(FILE)))?;
        watched.forget(&spool.path_of(""));

        let state = LeaseState { spool: spool.child(".")?, holder, renewed: Some(Instant::now()) };
        let (_stop, stopped) = mpsc::channel();
        let lease = Self { state: Arc::new(Mutex::new(state)), _stop };
        let state = Arc::clone(&lease.state);
        let renewing = std::thread::Builder::new().name("lease".into()).spawn(move || {
            while stopped.recv_timeout(RENEWAL_INTERVAL) == Err(RecvTimeoutError::Timeout) {
                lock(&state).renew();
            }
        });
        spool.blame("renew", FILE, renewing).map(|_| Some(lease))
    }

    /// Fails if the spool is known to be no longer ours. It seldom touches the disk.
    pub(super) fn check(&self) -> Result<()> {
        self.renew_after(TERM / 2)
    }

    /// Fails if the spool is no longer ours at this moment.
    pub(super) fn renew(&self) -> Result<()> {
        self.renew_after(Duration::ZERO)
    }

    fn renew_after(&self, age: Duration) -> Result<()> {
        let mut state = lock(&self.state);
        if state.renewed.is_some_and(|renewed| renewed.elapsed() >= age) {
            state.renew();
        }
        state.renewed.map(drop).ok_or_else(|| StoreError::SpoolLost(state.spool.path_of("")))
    }

    /// Stops renewing. Returns whether the spool was still ours.
    pub(super) fn stop(&self) -> bool {
        let mut state = lock(&self.state);
        state.renew();
        state.renewed.take().is_some()
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if self.stop() {
            // One that stays behind ends by itself.
            let _ = lock(&self.state).spool.remove_file(FILE);
        }
    }
}

fn lock(state: &Mutex<LeaseState>) -> MutexGuard<'_, LeaseState> {
    state.lock().expect("nothing panics under this lock")
}

impl LeaseState {
    fn renew(&mut self) {
        if self.renewed.is_none() {
            return;
        }
        match self.rewrite() {
            Ok(true) => self.renewed = Some(Instant::now()),
            Ok(false) => self.renewed = None,
            Err(error)
                if error.is(ErrorKind::NotFound) || error.is(ErrorKind::StaleNetworkFileHandle) =>
            {
                self.renewed = None;
            }
            // It may pass. If it does not, the writes that matter report it.
            Err(error) => tracing::debug!("{error}"),
        }
    }

    /// Returns false if the file is another's.
    fn rewrite(&mut self) -> Result<bool> {
        let (file, mut bytes) = (self.spool.open(FILE, Access::Modify)?, Vec::new());
        self.spool.blame("read", FILE, (&file).take(FILE_LEN as u64).read_to_end(&mut bytes))?;
        if Holder::parse(&bytes).is_none_or(|found| found.token != self.holder.token) {
            return Ok(false);
        }
        self.holder.renewed = clock();
        let written = file.write_all_at(&self.holder.encode(), 0);
        self.spool.blame("write", FILE, written.and_then(|()| filesystem::close(file)))?;
        Ok(true)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::store::filesystem::FileSystem;

    fn shared(path: &std::path::Path) -> Folder {
        let mut folder = Folder::at(path).unwrap();
        folder.file_system = FileSystem::Remote;
        folder
    }

    fn of_another_host(renewed: u64) -> Vec<u8> {
        let pid_space = "elsewhere".into();
        Holder { format: FORMAT, token: 1, pid_space, pid: 1, local: false, renewed }.encode()
    }

    #[test]
    fn a_lease_is_taken_over_only_once_it_has_stood_still_whatever_its_clock_says() {
        let (folder, watched) = (tempfile::tempdir().unwrap(), Watched::default());
        let (spool, start) = (shared(folder.path()), Instant::now());
        let is_taken = |renewed, after| {
            std::fs::write(folder.path().join(FILE), of_another_host(renewed)).unwrap();
            Lease::take(&spool, &watched, start + after).unwrap().is_some()
        };
        assert!(!is_taken(1, Duration::ZERO) && !is_taken(2, TERM) && !is_taken(2, TERM * 3 / 2));
        assert!(is_taken(2, 2 * TERM));
    }

    #[test]
    fn a_holder_that_was_taken_for_dead_notices_and_leaves_the_new_lease_alone() {
        let folder = tempfile::tempdir().unwrap();
        let spool = shared(folder.path());
        let lease = Lease::take(&spool, &Watched::default(), Instant::now()).unwrap().unwrap();
        std::fs::write(folder.path().join(FILE), of_another_host(clock())).unwrap();
        assert!(matches!(lease.renew(), Err(StoreError::SpoolLost(_))));
        drop(lease);
        assert!(is_held(&spool));
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: proptest::test_runner::RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn a_damaged_lease_ends_like_any_other(at in 0..FILE_LEN, byte: u8, len in 0..2 * FILE_LEN) {
            let (folder, watched) = (tempfile::tempdir().unwrap(), Watched::default());
            let (spool, start, mut bytes) = (shared(folder.path()), Instant::now(), of_another_host(1));
            bytes[at] = byte;
            bytes.resize(len, byte);
            std::fs::write(folder.path().join(FILE), bytes).unwrap();
            prop_assert!(Lease::take(&spool, &watched, start).unwrap().is_none());
            prop_assert!(Lease::take(&spool, &watched, start + TERM).unwrap().is_some());
        }
    }
}
