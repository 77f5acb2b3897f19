//! An update from a sender to a host, of which anything may be lost, forged or misread.

use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use arbitrary::{Result, Unstructured};

use super::sample::address;
use super::{damage, magnitude};
use crate::ids::Sequence;
use crate::sim::source::{Content, pack_all};
use crate::sim::store::MemoryStore;
use crate::sim::text;
use crate::wire::control::{Announcement, Control};
use crate::wire::envelope::Sealer;
use crate::*;

const TICK: Duration = Duration::from_millis(5);
/// Around a message in a plain envelope.
const HEAD: usize = 7;
const TRAILER: usize = 4;

static NEW: LazyLock<Content> = LazyLock::new(|| {
    let mut bytes = text(140_000, 1);
    bytes[60_000..90_000].fill(0);
    let geometry = Geometry::new(Profile::Fast, 140_000, 448, 32 << 10).unwrap();
    Content::of("a", bytes, geometry, 1)
});

/// Whatever happens to maps, parcels, notes and the old file, every datagram fits the smallest MTU
/// and nothing wrong is delivered. Once that stops, a sender that is started anew gets through.
pub fn update(script: &mut Unstructured) -> Result<()> {
    let mut old = NEW.bytes.clone();
    old.insert(script.choose_index(old.len())?, 1);
    let mut pair = Pair::new(old, script)?;
    for _ in 0..200 {
        if !script.is_empty() {
            pair.step(script)?;
        }
    }
    let calm = &mut Unstructured::new(&[]);
    pair.sender = Pair::sender(pair.now, 2, calm)?;
    for _ in 0..20_000 {
        if pair.store.files()[&NEW.publication.name] == NEW.bytes {
            return Ok(());
        }
        pair.step(calm)?;
    }
    panic!("the update does not arrive");
}

struct Pair {
    now: Instant,
    sender: Sender,
    receiver: Receiver<MemoryStore>,
    store: Arc<MemoryStore>,
    /// They run when the script says.
    jobs: Vec<Job<MemoryStore>>,
}

impl Pair {
    fn new(old: Vec<u8>, script: &mut Unstructured) -> Result<Self> {
        let (now, store) = (Instant::now(), Arc::<MemoryStore>::default());
        store.files().insert(NEW.publication.name.clone(), old);
        let mut config = ReceiverConfig::new(HostId::of(&[]));
        (config.host_name, config.seed) = (vec![b'h'; 100], 0);
        config.decoders = config.decoders.saturating_add(script.int_in_range(0..=2)?);
        let receiver = Receiver::new(now, config, store.clone());
        Ok(Self { now, sender: Self::sender(now, 1, script)?, receiver, store, jobs: Vec::new() })
    }

    fn sender(now: Instant, seed: u64, script: &mut Unstructured) -> Result<Sender> {
        let mut config = SenderConfig::new(Link::new(576, true));
        (config.seed, config.rate) =
            (seed, RatePolicy::Fixed(Rate::from_bits_per_second(10_000_000)));
        config.unasked = *script.choose(&[Some(0.0), Some(0.5), None])?;
        config.compress = *script.choose(&[Compress::Auto, Compress::On, Compress::Off])?;
        let mut sender = Sender::new(now, config);
        NEW.publish(&mut sender);
        Ok(sender)
    }

    fn step(&mut self, script: &mut Unstructured) -> Result<()> {
        self.now += TICK;
        match script.int_in_range(0..=31)? {
            30 => self.now += Duration::from_millis(1 << script.int_in_range(0..=16)?),
            31 => damage(
                script,
                self.store.files().get_mut(&NEW.publication.name).expect("it stays"),
            )?,
            _ => {}
        }
        let misread = script.int_in_range(0..=7)? == 7;
        let at = if misread { magnitude(script)? as usize } else { 0 };
        let alter = |data: &mut [u8]| data[at % data.len()] ^= u8::from(misread);
        pack_all(self.now, &mut self.sender, |packing| NEW.pack(packing, alter));
        self.transmit(script)?;

        while let Some(action) = self.receiver.poll(self.now) {
            match action {
                Action::Run(job) => self.jobs.push(job),
                Action::Report(_, datagram) => {
                    let _ =
                        self.sender.handle(self.now, address(2), &mut carry(script, &datagram)?);
                }
                Action::Tell(_) => {}
            }
        }
        while !self.jobs.is_empty() && script.int_in_range(0..=3)? < 3 {
            let job = self.jobs.remove(script.choose_index(self.jobs.len())?);
            let before = self.store.files().clone();
            self.receiver.finish(self.now, job.run());
            let files = self.store.files();
            assert!(
                *files == before || files[&NEW.publication.name] == NEW.bytes,
                "a wrong delivery"
            );
        }
        Ok(())
    }

    fn transmit(&mut self, script: &mut Unstructured) -> Result<()> {
        while self.sender.free_at() <= self.now {
            let burst = match self.sender.poll(self.now) {
                Next::Announce(burst) => burst,
                Next::Encode(order) => NEW.encode(order),
                Next::Wait(_) | Next::End(_) => break,
            };
            assert_ne!(burst.batches().count(), 0, "an order for no packets");
            for batch in burst.batches() {
                self.sender.count_sent(self.now, batch);
                for datagram in batch.datagrams() {
                    let _ =
                        self.receiver.handle(self.now, address(1), &mut carry(script, datagram)?);
                }
            }
        }
        Ok(())
    }
}

/// Loses a datagram, or may damage its message under a sound checksum. Announcements stay as they
/// are, since a forged one is another transfer.
fn carry(script: &mut Unstructured, datagram: &[u8]) -> Result<Vec<u8>> {
    assert!(datagram.len() <= Link::new(576, true).datagram_len());
    let sequence = u32::from_le_bytes(std::array::from_fn(|at| datagram[3 + at]));
    let mut message = datagram[HEAD..datagram.len() - TRAILER].to_vec();
    match script.int_in_range(0..=7)? {
        6 => message.clear(),
        7 if message[0] != Announcement::KIND => damage(script, &mut message)?,
        _ => {}
    }
    Ok(Sealer::new(None).seal_bytes(Sequence(sequence.into()), &message))
}
