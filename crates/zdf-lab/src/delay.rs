//! A delay on a link, made in user space because many kernels lack netem.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::thread;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::libc;

use crate::Result;
use crate::namespace::Namespace;

/// How often frames are moved. At 200 Mbit/s that is eight frames at a time.
const TICK: Duration = Duration::from_micros(500);
/// Frames that a tap device keeps while our thread waits for a core: two seconds of them at
/// 200 Mbit/s. Recent kernels refuse a longer queue.
const TAP_QUEUE: u32 = 32_767;
/// Frames read in one go, so that a flood in one direction does not hold up what is due.
const READS_PER_TURN: usize = 256;

/// A thread that carries frames between two tap devices, late but in order. It ends with this.
pub(crate) struct DelayLine {
    round_trip: Arc<Mutex<Duration>>,
}

impl DelayLine {
    /// Puts one between `port` and the bridge of `switch`.
    pub(crate) fn insert(switch: &Namespace, port: &str) -> Result<Self> {
        let (near, far, stub) = (format!("{port}a"), format!("{port}b"), format!("{port}c"));
        let taps = switch.inside(|| Ok([open_tap(&near)?, open_tap(&far)?]))?;
        let round_trip = Arc::default();
        let setting = Arc::downgrade(&round_trip);
        thread::spawn(move || carry(&taps, &setting));
        let commands = format!(
            "link add {stub} up type bridge mcast_snooping 0\n\
             link set {near} txqueuelen {TAP_QUEUE} master {stub} up\n\
             link set {far} txqueuelen {TAP_QUEUE} master switch up\n\
             link set {port} master {stub}\n"
        );
        switch.run("ip -batch -", &commands)?;
        Ok(Self { round_trip })
    }

    pub(crate) fn set(&self, round_trip: Duration) {
        *self.round_trip.lock().unwrap_or_else(PoisonError::into_inner) = round_trip;
    }
}

fn carry([near, far]: &[File; 2], round_trip: &Weak<Mutex<Duration>>) {
    let mut directions = [(near, far, VecDeque::new()), (far, near, VecDeque::new())];
    let mut buffer = vec![0; 1 << 16];
    while let Some(round_trip) = round_trip.upgrade() {
        let delay = *round_trip.lock().unwrap_or_else(PoisonError::into_inner) / 2;
        let mut behind = false;
        for (from, to, queue) in &mut directions {
            let now = Instant::now();
            for count in 1..=READS_PER_TURN {
                let Ok(len) = from.read(&mut buffer) else { break };
                behind |= count == READS_PER_TURN;
                match &buffer[..len] {
                    frame if finds_neighbours(frame) => drop(to.write(frame)),
                    frame => queue.push_back((now + delay, frame.to_vec())),
                }
            }
            let due = queue.iter().take_while(|(due, _)| *due <= now).count();
            // A write fails only while the device is down, and then a frame is rightly lost.
            queue.drain(..due).for_each(|(_, frame)| drop(to.write(&frame)));
        }
        if !behind {
            thread::sleep(TICK);
        }
    }
}

/// ARP and ICMPv6. On a long path the nearest router answers these, so they cost no round trip.
fn finds_neighbours(frame: &[u8]) -> bool {
    matches!(frame.get(12..), Some([0x08, 0x06, ..] | [0x86, 0xdd, _, _, _, _, _, _, 58, ..]))
}

/// Makes a tap device in the calling thread's namespace. It lasts as long as the file.
#[allow(unsafe_code)]
fn open_tap(name: &str) -> Result<File> {
    let mut options = File::options();
    let tap = options.read(true).write(true).custom_flags(libc::O_NONBLOCK).open("/dev/net/tun")?;
    // SAFETY: `ifreq` holds only integers and raw pointers, for which zero is a value.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    for (to, from) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(name.bytes()) {
        *to = from as _;
    }
    request.ifr_ifru.ifru_flags = (libc::IFF_TAP | libc::IFF_NO_PI) as _;
    // SAFETY: TUNSETIFF reads and writes one `ifreq`.
    Errno::result(unsafe { libc::ioctl(tap.as_raw_fd(), libc::TUNSETIFF, &mut request) })?;
    Ok(tap)
}
