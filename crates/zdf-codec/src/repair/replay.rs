//! Runs a schedule on the payloads, in the block's own buffer.

use std::fmt;

use super::WORD;
use super::schedule::{Schedule, Stage, Start, Step, Zigzag};
use crate::buffer::Buffer;
use crate::kernel::{Kernel, Lane, ZERO};
use crate::{LANE, MAX_SHIFT};

/// How many bytes of source fit in a core's own cache beside the sums that they go into.
const CACHED_SOURCE: usize = 256 << 10;

/// The rows of a round that go into a sum at once: as many as the kernel reads side by side.
const ROWS_AT_ONCE: usize = 4;

/// Working memory for [`Schedule::replay`]. It grows to a little over twice the missing packets,
/// and reusing it spares the page faults.
#[derive(Clone, Default)]
pub struct Workspace {
    parity: Buffer,
    repairs: Buffer,
    sums: Buffer,
}

impl Workspace {
    /// The caller has checked the block's length, and the payloads' number and lengths.
    pub(super) fn replay(&mut self, schedule: &Schedule, block: &mut [u8], payloads: &[&[u8]]) {
        let code = &schedule.code;
        let mut replay = Replay {
            kernel: Kernel::best(),
            schedule,
            payloads,
            source: block.as_chunks_mut().0,
            parity: self.parity.lanes((code.precoded_len() - code.source_len()) / LANE),
            repairs: self.repairs.lanes(schedule.repairs.len() * (code.lanes() + 1)),
        };
        replay.remove_known_source();
        for stage in &schedule.stages {
            match stage {
                Stage::Whole(step) => {
                    let sum = self.sums.lanes(code.lanes() + usize::from(MAX_SHIFT));
                    replay.reduce(step, sum);
                    replay.store(step, sum);
                }
                Stage::Zigzag(steps, zigzag) => replay.zigzag(steps, zigzag, &mut self.sums),
            }
        }
    }
}

impl fmt::Debug for Workspace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Workspace").finish_non_exhaustive()
    }
}

struct Replay<'a> {
    kernel: Kernel,
    schedule: &'a Schedule,
    payloads: &'a [&'a [u8]],
    source: &'a mut [Lane],
    parity: &'a mut [Lane],
    /// Each of the schedule's repair packets, in a packet and one more lane.
    repairs: &'a mut [Lane],
}

impl Replay<'_> {
    /// Rids the repair packets of the known source packets, which is most of the work.
    ///
    /// Each source packet is in one repair packet of every round. Going through the block a few
    /// rows at a time, for all of them together, fetches it into the cache once and not each time.
    fn remove_known_source(&mut self) {
        let Schedule { code, terms, repairs, .. } = self.schedule;
        let Some(groups) = repairs.iter().map(|repair| repair.groups).max() else { return };
        let lanes = code.lanes();
        for (repair, sum) in repairs.iter().zip(self.repairs.chunks_mut(lanes + 1)) {
            fill(sum, self.payloads[repair.payload]);
        }

        let unit = ROWS_AT_ONCE * groups;
        let stretch = unit * (CACHED_SOURCE / code.packet_len() / unit).max(1);
        let mut rests: Vec<_> = repairs.iter().map(|repair| &terms[repair.known.clone()]).collect();
        for first in (0..code.source_packets()).step_by(stretch) {
            for (rest, sum) in rests.iter_mut().zip(self.repairs.chunks_mut(lanes + 1)) {
                let due = rest.iter().take_while(|edge| usize::from(edge.index) < first + stretch);
                let edges;
                (edges, *rest) = rest.split_at(due.count());
                self.kernel.add_words(sum.as_flattened_mut(), self.source, lanes, edges);
            }
        }
    }

    /// Fills `sum` with the step's factor less its known packets, and zeros after that.
    fn reduce(&self, step: &Step, sum: &mut [Lane]) {
        let (lanes, terms) = (self.schedule.code.lanes(), &self.schedule.terms);
        let start = match step.start {
            Start::Check => &[],
            Start::Output(at) => self.payloads[at],
            Start::Repair(at) => self.repairs[at * (lanes + 1)..][..=lanes].as_flattened(),
        };
        fill(sum, start);

        let source_terms = &terms[step.source.clone()];
        if let Start::Repair(_) = step.start {
            self.kernel.add_words(sum.as_flattened_mut(), self.source, lanes, source_terms);
        } else {
            self.kernel.add(sum, self.source, lanes, source_terms);
            self.kernel.add(sum, self.parity, lanes, &terms[step.parity.clone()]);
        }
    }

    /// Puts the step's packet in its place, from a sum that holds nothing else.
    fn store(&mut self, step: &Step, sum: &[Lane]) {
        let (code, index) = (&self.schedule.code, usize::from(step.target.index));
        let place = match index.checked_sub(code.source_packets()) {
            None => &mut self.source[index * code.lanes()..],
            Some(number) => &mut self.parity[number * code.lanes()..],
        };
        let packet = &sum.as_flattened()[usize::from(step.target.shift) * WORD..];
        place[..code.lanes()].as_flattened_mut().copy_from_slice(&packet[..code.packet_len()]);
    }

    fn zigzag(&mut self, steps: &[Step], zigzag: &Zigzag, sums: &mut Buffer) {
        let (margin, stride) = (zigzag.margin / LANE, zigzag.stride / LANE);
        let slots = sums.lanes((steps.len() + 1) * stride);
        slots[steps.len() * stride..].fill(ZERO);
        for (step, slot) in steps.iter().zip(slots.chunks_mut(stride)) {
            slot[..margin].fill(ZERO);
            self.reduce(step, &mut slot[margin..]);
        }
        let Zigzag { recurrence, distance, direction, .. } = zigzag;
        self.kernel.slide(recurrence, slots.as_flattened_mut(), *distance, *direction);
        for (step, slot) in steps.iter().zip(slots.chunks(stride)) {
            self.store(step, &slot[margin..]);
        }
    }
}

/// Copies `start` to `sum`, with zeros after it.
fn fill(sum: &mut [Lane], start: &[u8]) {
    let (head, tail) = sum.as_flattened_mut().split_at_mut(start.len());
    head.copy_from_slice(start);
    tail.fill(0);
}
