//! How hard to compress, given how fast the link and the packing are.

use std::time::Duration;

use crate::delta::compressibility::Compressibility;
use crate::delta::parcel::Level;
use crate::{BlockNo, Compress, Rate};

/// What one core is taken to read and compress until that has been measured.
const ASSUMED_SPEED: Rate = Rate::from_bits_per_second(1_600_000_000);
/// Less than this is packed too quickly to be timed.
const LEAST_TIMED: usize = 1 << 20;

/// From the least to the most. Each takes about twice as long as the one before.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Effort {
    None,
    Fast,
    Usual,
    Thorough,
}

impl Effort {
    /// Whether a parcel of the whole block promises to be shorter than the block.
    pub(super) fn shrinks(self, compressibility: &Compressibility, block: BlockNo) -> bool {
        compressibility.is_sparse(block) || self.level(compressibility, block).is_some()
    }

    pub(super) fn level(self, compressibility: &Compressibility, block: BlockNo) -> Option<Level> {
        self.zstd_level().filter(|_| compressibility.is_compressible(block))
    }

    pub(crate) fn zstd_level(self) -> Option<Level> {
        match self {
            Self::None => None,
            Self::Fast => Some(Level(1)),
            Self::Usual => Some(Level(3)),
            Self::Thorough => Some(Level(7)),
        }
    }
}

pub(crate) struct Packer {
    compress: Compress,
    threads: usize,
    /// Of one thread, in bits of a block a second.
    speed: f64,
}

impl Packer {
    pub(crate) fn new(compress: Compress, threads: usize) -> Self {
        Self { compress, threads, speed: ASSUMED_SPEED.bits_per_second() as f64 }
    }

    /// Notes how long a whole block took to compress.
    pub(crate) fn count(&mut self, bytes: usize, time: Duration) {
        if bytes >= LEAST_TIMED && !time.is_zero() {
            self.speed +=
                (Rate::of(bytes as u64, time).bits_per_second() as f64 - self.speed) / 4.0;
        }
    }

    /// For a `link` of that rate, or of any if `None`.
    ///
    /// An update is always compressed. Its hosts have just read their old copy at about the speed
    /// at which the changes are packed, so the link is not what it waits for.
    pub(crate) fn effort(&self, link: Option<Rate>, is_update: bool) -> Effort {
        let packing = self.speed * self.threads as f64;
        let lead = link.map_or(0.0, |link| packing / link.bits_per_second() as f64);
        // Software shrinks to about a third, so packing keeps the link full from a lead of 3 on.
        match (self.compress, is_update) {
            (Compress::Off, _) => Effort::None,
            (_, true) if lead >= 6.0 => Effort::Thorough,
            (_, true) => Effort::Usual,
            _ if lead >= 6.0 => Effort::Usual,
            (Compress::Auto, _) if lead < 1.25 => Effort::None,
            _ => Effort::Fast,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn auto_stops_compressing_where_the_link_outruns_it() {
        let megabits = |count: u64| Some(Rate::from_bits_per_second(count * 1_000_000));
        let mut packer = Packer::new(Compress::Auto, 2);
        let efforts = [megabits(100), megabits(1000), megabits(10_000), None];
        let expected = [Effort::Usual, Effort::Fast, Effort::None, Effort::None];
        assert_eq!(efforts.map(|link| packer.effort(link, false)), expected);

        (0..10).for_each(|_| packer.count(5 << 20, Duration::from_millis(200)));
        assert_eq!(packer.effort(megabits(1000), false), Effort::None);
        assert_eq!(Packer::new(Compress::On, 1).effort(None, false), Effort::Fast);
    }
}
