//! The packets of one block of a stream, until they suffice.

use zdf_codec::Code;
use zdf_codec::repair::{self, Planner, Schedule, Workspace};

use crate::block::packet::{AnyPacket, RepairableBlock};
use crate::block::source_set::SourceSet;

/// What a planner or a schedule takes for each source packet, about.
const PLANNING_BYTES: usize = 128;
/// Sound packets decode long before there are twice *k* and so many more of them.
const SPARE_PACKETS: usize = 256;

pub(super) struct Collector {
    code: Code,
    /// The block's length, header included.
    len: usize,
    /// The source packets in their places. It is empty until the first one comes.
    source: Vec<u8>,
    arrived: SourceSet,
    /// How many of those are in `source`. Once there is a planner, the rest go to that.
    placed: usize,
    payloads: Vec<Box<[u8]>>,
    state: State,
    /// The packets that gave the block another length.
    strangers: usize,
}

enum State {
    SourceOnly,
    Planning(Box<Planner>),
    Planned(Box<Schedule>),
}

impl Collector {
    pub(super) fn new(code: Code, len: usize) -> Self {
        Self {
            arrived: SourceSet::new(code.source_packets() as u16),
            code,
            len,
            source: Vec::new(),
            placed: 0,
            payloads: Vec::new(),
            state: State::SourceOnly,
            strangers: 0,
        }
    }

    pub(super) fn source_packets(&self) -> usize {
        self.code.source_packets()
    }

    pub(super) fn packet_len(&self) -> usize {
        self.code.packet_len()
    }

    pub(super) fn packets(&self) -> usize {
        self.placed + self.payloads.len()
    }

    /// The memory that it takes.
    pub(super) fn bytes(&self) -> usize {
        let payloads = self.payloads.len() * (self.code.packet_len() + 2 * zdf_codec::LANE);
        self.source.len() + payloads + self.source_packets() * PLANNING_BYTES
    }

    pub(super) fn is_ready(&self) -> bool {
        self.placed == self.source_packets() || matches!(self.state, State::Planned(_))
    }

    /// Whether its packets must be wrong ones, so that it is best begun again.
    pub(super) fn is_hopeless(&self) -> bool {
        self.strangers > self.packets()
            || self.packets() > 2 * self.source_packets() + SPARE_PACKETS
    }

    /// Takes a packet of a block of `len` bytes, if it is sound and new. `allocate` gives memory of
    /// the length that it is asked for.
    pub(super) fn add(
        &mut self,
        len: usize,
        packet: AnyPacket<'_>,
        allocate: impl FnOnce(usize) -> Vec<u8>,
    ) {
        if len != self.len {
            self.strangers += 1;
            return;
        }
        let (k, packet_len) = (self.source_packets(), self.code.packet_len());
        let index = packet.source_index(RepairableBlock { source_packets: k as u16, packet_len });
        match (index, &self.state) {
            (Some(index), _) if !self.arrived.insert(index) => {}
            (Some(index), State::SourceOnly) => {
                if self.source.is_empty() {
                    self.source = allocate(self.code.source_len());
                }
                let place = &mut self.source[usize::from(index) * packet_len..][..packet_len];
                place.copy_from_slice(packet.payload());
                self.placed += 1;
            }
            _ => _ = self.add_coded(packet),
        }
    }

    fn add_coded(&mut self, packet: AnyPacket<'_>) -> Option<()> {
        if let State::SourceOnly = self.state {
            let planner = Planner::new(&self.code, |index| self.arrived.contains(index as u16));
            self.state = State::Planning(planner.into());
        }
        let State::Planning(planner) = &mut self.state else { return None };
        let payload = match packet {
            AnyPacket::Repair(packet) => {
                let payload = packet.payload.get(..repair::payload_len(&self.code))?;
                planner.add_repair(packet.header).ok().map(|()| payload)
            }
            AnyPacket::Output(packet) => {
                let edges: Vec<_> = packet.edges().collect();
                let payload = packet.payload().get(..self.code.payload_len(&edges))?;
                planner.add_output(&edges).ok().map(|()| payload)
            }
        };
        self.payloads.push(payload?.into());
        if self.placed + self.payloads.len() >= self.code.source_packets() {
            self.state = State::Planned(planner.plan()?.into());
        }
        Some(())
    }

    /// How many more packets it needs, and how many source packets it knows.
    pub(super) fn lack(&mut self) -> (u16, u16) {
        let k = self.source_packets();
        let (packets, missing) = match &mut self.state {
            State::Planning(planner) => {
                planner.is_solvable();
                (planner.shortfall(), planner.missing())
            }
            _ => (repair::expected_packets(k - self.placed), k - self.placed),
        };
        (packets as u16, (k - missing) as u16)
    }

    /// The bytes of a block that [is ready](Self::is_ready), which nothing has verified yet. One
    /// that has no memory of its own is decoded in `scratch`.
    pub(super) fn decode<'a>(
        &'a mut self,
        scratch: &'a mut Vec<u8>,
        workspace: &mut Workspace,
    ) -> Option<&'a [u8]> {
        let block = if self.source.is_empty() { scratch } else { &mut self.source };
        block.resize(self.code.source_len(), 0);
        if let State::Planned(schedule) = &self.state {
            schedule.replay(block, &self.payloads, workspace).ok()?;
        }
        Some(&block[..self.len])
    }

    pub(super) fn into_buffer(self) -> Vec<u8> {
        self.source
    }
}
