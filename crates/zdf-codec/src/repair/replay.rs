//! Runs a schedule on the payloads, in the block's own buffer.

use std::fmt;

use super::WORD;
use super::schedule::{Schedule, Stage, Step, Zigzag};
use crate::buffer::Buffer;
use crate::kernel::{Kernel, Lane, ZERO};
use crate::{LANE, MAX_SHIFT};

/// Working memory for [`Schedule::replay`]. It grows to a little more than the missing packets,
/// and reusing it spares the page faults.
#[derive(Clone, Default)]
pub struct Workspace {
    parity: Buffer,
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
        };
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
}

impl Replay<'_> {
    /// Fills `sum` with the step's factor less its known packets, and zeros after that.
    fn reduce(&self, step: &Step, sum: &mut [Lane]) {
        let payload = step.payload.map_or(&[][..], |at| self.payloads[at]);
        let (head, tail) = sum.as_flattened_mut().split_at_mut(payload.len());
        head.copy_from_slice(payload);
        tail.fill(0);

        let (lanes, terms) = (self.schedule.code.lanes(), &self.schedule.terms);
        let source_terms = &terms[step.source.clone()];
        if step.is_repair {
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
