//! Genuine transfers that are small enough to finish within a script, and a host to take them.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use arbitrary::{Result, Unstructured};
use rand::SeedableRng;
use rand::rngs::SmallRng;
use zdf_codec::Edge;
use zdf_codec::repair::Header;

use super::magnitude;
use crate::content::publication;
use crate::ids::{RunId, Sequence};
use crate::sim::store::MemoryStore;
use crate::sim::{hash_tree, random_bytes};
use crate::wire::control::{Announcement, Control, OnAir};
use crate::wire::data::{self, Data};
use crate::wire::envelope::{Opener, Sealer};
use crate::wire::options::Options;
use crate::wire::repair::{self, Repair};
use crate::wire::{Message, encoding};
use crate::*;

/// The last has the name of the first, and a later version.
pub(super) static SAMPLES: LazyLock<[Sample; 4]> = LazyLock::new(|| {
    [("a", 2500, 96, 1024), ("b", 0, 32, 1024), ("c", 70, 32, 2048), ("a", 7000, 512, 3072)].map(
        |(name, size, packet_len, block_len)| {
            Sample::new(name, Geometry::new(Profile::Fast, size, packet_len, block_len).unwrap())
        },
    )
});

pub(super) static PUBLISHER: LazyLock<SigningKey> =
    LazyLock::new(|| SigningKey::from_bytes([2; 32]));

pub(super) fn shared_key(script: &mut Unstructured) -> Result<Option<SharedKey>> {
    Ok(script.arbitrary::<bool>()?.then(|| SharedKey::from_bytes([1; 32])))
}

pub(super) fn address(port: u16) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, port).into()
}

/// A control message, ready for an envelope.
pub(super) fn control<C: Control>(message: &C) -> Vec<u8> {
    encoding::encode(&(C::KIND, message))
}

/// A data message with a payload of zeros.
pub(super) fn data(transfer: TransferId, block: BlockNo, edges: &[Edge], len: usize) -> Vec<u8> {
    let mut message = vec![0; data::HEADER + data::EDGE * edges.len() + len];
    Data::write_header(transfer, block, edges, &mut message);
    message
}

pub(super) struct Sample {
    pub(super) bytes: Vec<u8>,
    pub(super) publication: Publication,
    pub(super) announcement: Announcement,
    pub(super) encoders: Vec<BlockEncoder>,
    pub(super) transfer: TransferId,
}

impl Sample {
    pub(super) fn new(name: &str, geometry: Geometry) -> Self {
        let bytes = random_bytes(geometry.size() as usize, geometry.size());
        let tree = hash_tree(geometry, &bytes);
        let encoders =
            (0..geometry.block_count()).map(|n| BlockEncoder::of(&tree, BlockNo(n), &bytes));
        let encoders = encoders.collect();
        let (manifest, name) = (Manifest::new(Shape::File, &tree), Name::new(name.as_bytes()));
        let version = Version(geometry.size());
        let publication = Publication::new(manifest, name.unwrap(), version, Attributes::default());
        let encoded = encoding::encode(&publication.unchecked());
        let announcement = Announcement {
            run: RunId([0; 8]),
            report_interval_ms: 10,
            signature: publication::sign(&PUBLISHER, &encoded),
            publication: encoded,
            options: Options::default().with(&OnAir(1)),
        };
        Self { bytes, publication, announcement, encoders, transfer: manifest.transfer() }
    }

    pub(super) fn choose_block(&self, script: &mut Unstructured) -> Result<BlockNo> {
        Ok(BlockNo(script.choose_index(self.encoders.len())? as u32))
    }

    /// The data message with these edges, which must be within the block's code.
    pub(super) fn data(&self, block: BlockNo, edges: &[Edge]) -> Vec<u8> {
        let encoder = &self.encoders[block.index()];
        let mut message = data(self.transfer, block, edges, encoder.payload_len(edges));
        encoder.write(edges, &mut message[data::HEADER + data::EDGE * edges.len()..]);
        message
    }

    /// The message of a source packet. Any `index` will do.
    pub(super) fn source(&self, block: BlockNo, index: u16) -> Vec<u8> {
        let k = self.publication.manifest.geometry().source_packets(block) as u16;
        self.data(block, &[Edge { index: index % k, shift: 0 }])
    }

    /// The message of a repair packet, with a true payload if the header suits the block.
    pub(super) fn repair(&self, block: BlockNo, header: Header) -> Vec<u8> {
        let encoder = &self.encoders[block.index()];
        let mut message = vec![0; repair::HEADER + encoder.repair_len()];
        encoder
            .write_repair(header, Repair::write_header(self.transfer, block, header, &mut message));
        message
    }

    /// The messages of some source packets, or of some groups of a round of repair.
    pub(super) fn source_or_repair(
        &self,
        script: &mut Unstructured,
        block: BlockNo,
    ) -> Result<Vec<Vec<u8>>> {
        let (first, count): (u16, u16) =
            (script.int_in_range(0..=15)?, script.int_in_range(1..=12)?);
        if script.arbitrary()? {
            return Ok((first..first + count).map(|index| self.source(block, index)).collect());
        }
        let groups = 1 + (magnitude(script)? % u64::from(Header::MAX_GROUPS)) as u16;
        let header =
            |n| Header::new(first + n / groups, groups, n % groups).expect("it is in range");
        Ok((0..count).map(|n| self.repair(block, header(n))).collect())
    }

    /// The data messages that a sender might draw, without end.
    pub(super) fn draws(&self, block: BlockNo, seed: u64) -> impl Iterator<Item = Vec<u8>> {
        let mut rng = SmallRng::seed_from_u64(seed);
        std::iter::repeat_with(move || {
            let mut edges = Vec::new();
            self.encoders[block.index()].draw(&mut rng, &mut edges);
            self.data(block, &edges)
        })
    }
}

/// A receiver whose every action is checked.
pub(super) struct Host {
    pub(super) now: Instant,
    pub(super) receiver: Receiver<MemoryStore>,
    /// They run when the script says, in any order.
    pub(super) jobs: Vec<Job<MemoryStore>>,
    config: ReceiverConfig,
    store: Arc<MemoryStore>,
    sealer: Sealer,
    opener: Opener,
    sequence: Sequence,
}

impl Host {
    pub(super) fn new(store: MemoryStore, adjust: impl FnOnce(&mut ReceiverConfig)) -> Self {
        let mut config = ReceiverConfig::new(HostId::of(&[]));
        (config.host_name, config.seed) = (vec![b'h'; 100], 0);
        adjust(&mut config);
        let (now, store) = (Instant::now(), Arc::new(store));
        Self {
            now,
            receiver: Receiver::new(now, config.clone(), Arc::clone(&store)),
            jobs: Vec::new(),
            sealer: Sealer::new(config.key.as_ref()),
            opener: Opener::new(config.key.clone()),
            sequence: Sequence::default(),
            config,
            store,
        }
    }

    /// Kills the receiver, and starts another on its store.
    pub(super) fn restart(&mut self) {
        self.jobs.clear();
        self.receiver = Receiver::new(self.now, self.config.clone(), Arc::clone(&self.store));
    }

    /// Puts a message in an envelope that the receiver accepts, after skipping `gap` numbers.
    pub(super) fn seal(&mut self, gap: u32, message: &[u8]) -> Vec<u8> {
        self.sequence.take(gap);
        self.sealer.seal_bytes(self.sequence.take(1), message)
    }

    fn act(&mut self) {
        while let Some(action) = self.receiver.poll(self.now) {
            match action {
                Action::Run(job) => self.jobs.push(job),
                Action::Report(_, datagram) => self.check_report(datagram),
                Action::Tell(Event::Complete { publication, .. }) => {
                    self.check_delivery(&publication)
                }
                Action::Tell(_) => {}
            }
        }
    }

    /// Polls until there is nothing to do.
    pub(super) fn poll(&mut self) {
        self.act();
        // A download that has just been told to yield its place asks for another turn at once.
        if self.receiver.wake_at() <= self.now {
            self.act();
        }
        assert!(self.receiver.wake_at() > self.now, "an idle receiver would spin");
        assert_eq!(self.receiver.is_working(), !self.jobs.is_empty());
        assert!(self.receiver.progress().count() <= self.config.transfers.get());
        assert!(self.receiver.progress().all(|progress| (0.0..=1.0).contains(&progress.share)));
    }

    pub(super) fn finish(&mut self, job: usize) {
        self.receiver.finish(self.now, self.jobs.remove(job).run());
        self.poll();
    }

    /// Runs jobs until none is left.
    pub(super) fn settle(&mut self) {
        self.poll();
        while !self.jobs.is_empty() {
            self.finish(0);
        }
    }

    fn check_report(&mut self, mut datagram: Vec<u8>) {
        assert!(!self.config.silent, "a silent receiver reports");
        assert!(datagram.len() <= Link::new(576, true).datagram_len());
        assert!(matches!(self.opener.open(&mut datagram), Ok((_, Message::Report(_)))));
    }

    fn check_delivery(&self, publication: &Publication) {
        let file = &self.store.files()[&publication.name];
        assert_eq!(blake3::hash(file), publication.manifest.hash().0);
        assert!(self.config.max_size.is_none_or(|limit| file.len() as u64 <= limit));
        if !self.config.trusted.is_empty() {
            assert!(SAMPLES.iter().any(|signed| signed.publication == *publication));
        } else if self.config.key.is_none() {
            assert!(!publication.name.as_bytes().starts_with(b"."));
        }
    }

    /// Whatever came before, a genuine sender that has the air to itself gets through.
    pub(super) fn assert_receives(&mut self, sample: &Sample) {
        for second in 0..60 {
            self.settle();
            if self.store.files().get(&sample.publication.name) == Some(&sample.bytes) {
                return;
            }
            self.now += Duration::from_secs(1);
            let blocks = (0..sample.encoders.len() as u32).map(BlockNo);
            let packets = blocks.flat_map(|block| sample.draws(block, !second).take(20));
            for message in [control(&sample.announcement)].into_iter().chain(packets) {
                let mut datagram = self.seal(0, &message);
                // A flood just before may still have it refused; the next second's gets through.
                let _ = self.receiver.handle(self.now, address(u16::MAX), &mut datagram);
            }
        }
        panic!("a genuine transfer does not arrive");
    }
}
