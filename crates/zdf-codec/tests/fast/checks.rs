//! The precode as `docs/codec.md` specifies it, written a second time.

use std::collections::HashSet;
use std::ops::Range;

struct Generator {
    state: u64,
    used: HashSet<[usize; 2]>,
}

impl Generator {
    fn word(&mut self) -> u64 {
        self.state = self.state.wrapping_add(0x9E3779B97F4A7C15);
        let steps = [(30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)];
        steps.iter().fold(self.state, |z, &(bits, factor)| (z ^ z >> bits).wrapping_mul(factor))
    }

    fn column(&mut self, a: usize, range: Range<usize>) -> Vec<usize> {
        let pairs = |[x, y, z]: [usize; 3]| [[x, y], [x, z], [y, z]];
        let mut candidates = Vec::new();
        while candidates.len() < 16 && candidates.iter().all(|&(clashes, _)| clashes > 0) {
            let word = self.word();
            let pick =
                |half: u32| range.start + ((u64::from(half) * range.len() as u64) >> 32) as usize;
            let mut triple = [a, pick(word as u32), pick((word >> 32) as u32)];
            triple.sort_unstable();
            if triple[0] != triple[1] && triple[1] != triple[2] {
                let clashes = pairs(triple).iter().filter(|&pair| self.used.contains(pair)).count();
                candidates.push((clashes, triple));
            }
        }
        let (_, best) = candidates.into_iter().min_by_key(|&(clashes, _)| clashes).unwrap();
        self.used.extend(pairs(best));
        best.into()
    }
}

/// The precoded packets of each check, in rising order.
pub fn checks(k: usize) -> Vec<Vec<u16>> {
    if k < 8 {
        return Vec::new();
    }
    let m = (3 * k.isqrt()).max(2 * k.isqrt() + k / 25);
    let mut generator = Generator { state: k as u64, used: HashSet::new() };
    let mut columns = vec![Vec::new(); k + m];
    columns[k + m - 1] = vec![m - 1];
    columns[k + m - 2] = vec![m - 2, m - 1];
    for c in (0..m - 2).rev() {
        columns[k + c] = generator.column(c, c + 1..m);
    }
    for (i, column) in columns[..k].iter_mut().enumerate() {
        *column = generator.column(i % m, 0..m);
    }
    let mut checks = vec![Vec::new(); m];
    for (packet, column) in (0..).zip(columns) {
        column.into_iter().for_each(|check| checks[check].push(packet));
    }
    checks
}
