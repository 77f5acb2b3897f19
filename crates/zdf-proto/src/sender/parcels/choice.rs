//! Repair or parcel: which of the ranges that hosts lack of a block are cheaper as a parcel.

use crate::delta::ranges::Ranges;

/// A parcel's packets are shorter and have a label. It must save this share beyond that.
const MARGIN: f64 = 1.02;

/// What serves hosts for whatever a parcel leaves out.
#[derive(Clone, Copy)]
pub(super) enum Fallback {
    /// One stream mends them all, and costs the packets that the worst of them lacks.
    Repair,
    /// Output packets, of which even a few missing bytes take a good part of the block.
    AllCoded,
}

/// Returns the ranges that are best sent as a parcel, and that parcel. `pack` makes one.
///
/// The block has `len` bytes, in packets of `packet_len`.
pub(super) fn choose(
    lacks: &[Ranges],
    (len, packet_len): (usize, usize),
    fallback: Fallback,
    pack: impl Fn(&Ranges) -> Vec<u8>,
) -> Option<(Ranges, Vec<u8>)> {
    let rest = |sent: &Ranges| {
        let packets =
            lacks.iter().map(|lack| lack.without(sent).in_units(packet_len).bytes()).max();
        match (fallback, packets.unwrap_or(0)) {
            (Fallback::AllCoded, 1..) => len as f64,
            (_, packets) => (packets * packet_len).min(len) as f64,
        }
    };
    let any = lacks.iter().cloned().reduce(|a, b| a.union(&b))?;
    let common = lacks.iter().cloned().reduce(|a, b| a.intersection(&b))?;
    let worst = lacks.iter().max_by_key(|lack| lack.bytes())?.clone();

    // One packing tells how well all the candidates compress.
    let of_any = pack(&any);
    let ratio = MARGIN * of_any.len() as f64 / any.bytes().max(1) as f64;
    let cost = |sent: &Ranges| ratio * sent.bytes() as f64 + rest(sent);
    let candidates = [Ranges::default(), any.clone(), worst, common];
    let best = candidates.into_iter().min_by(|a, b| cost(a).total_cmp(&cost(b)))?;
    match best {
        _ if best.is_empty() => None,
        _ if best == any => Some((best, of_any)),
        _ => Some((best.clone(), pack(&best))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What is chosen where a parcel takes `percent` of its ranges.
    fn chosen(lacks: &[Ranges], fallback: Fallback, percent: usize) -> Option<Ranges> {
        let pack = |ranges: &Ranges| vec![0; ranges.bytes() * percent / 100];
        choose(lacks, (1_000_000, 1000), fallback, pack).map(|(ranges, _)| ranges)
    }

    fn own(host: usize) -> Ranges {
        (host * 50_000..host * 50_000 + 20_000).into()
    }

    #[test]
    fn different_parts_go_by_repair_and_common_parts_as_a_parcel() {
        let different: Vec<_> = (0..8).map(own).collect();
        assert_eq!(chosen(&different, Fallback::Repair, 30), None);

        let common = Ranges::from(600_000..700_000);
        let both: Vec<_> = different.iter().map(|own| own.union(&common)).collect();
        assert_eq!(chosen(&both, Fallback::Repair, 30), Some(common));
    }

    #[test]
    fn different_parts_go_as_a_parcel_if_they_shrink_enough_or_repair_is_out() {
        let (lacks, any) = ([own(0), own(1)], Some(own(0).union(&own(1))));
        assert_eq!(chosen(&lacks, Fallback::Repair, 30), any);
        assert_eq!(chosen(&lacks, Fallback::Repair, 100), None);
        assert_eq!(chosen(&lacks, Fallback::AllCoded, 100), any);
    }

    #[test]
    fn a_whole_block_that_does_not_shrink_goes_as_it_is() {
        assert_eq!(chosen(&[(0..1_000_000).into()], Fallback::Repair, 99), None);
    }
}
