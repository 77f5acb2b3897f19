//! Each kernel, in each instruction set, against the same job done one byte at a time.

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use super::*;
use crate::repair::{SHIFTS, TAIL, WORD};

/// Runs `test` many times with each kernel that this processor has.
fn with_each_kernel(test: impl Fn(Kernel, &mut SmallRng)) {
    for kernel in [Kernel(InstructionSet::Portable), Kernel::best()] {
        (0..300).for_each(|seed| test(kernel, &mut SmallRng::seed_from_u64(seed)));
    }
}

fn noise(rng: &mut SmallRng, lanes: usize) -> Vec<Lane> {
    (0..lanes).map(|_| rng.random()).collect()
}

fn xor_bytes(target: &mut [Lane], source: &[Lane]) {
    for (at, byte) in source.as_flattened().iter().enumerate() {
        target.as_flattened_mut()[at] ^= byte;
    }
}

#[test]
fn set_and_add_sum_shifted_packets() {
    with_each_kernel(|kernel, rng| {
        let lanes = rng.random_range(1..10);
        let packets = noise(rng, 12 * lanes);
        let max_shift = rng.random_range(0..=3);
        let edges: Vec<_> = (0..rng.random_range(0..12))
            .map(|index| Edge { index, shift: rng.random_range(0..=max_shift) })
            .collect();
        let mut expected = vec![ZERO; lanes + 3];
        for edge in &edges {
            let packet = &packets[usize::from(edge.index) * lanes..][..lanes];
            xor_bytes(&mut expected[edge.shift.into()..], packet);
        }

        let before = noise(rng, lanes + 3);
        let mut sum = before.clone();
        kernel.set(&mut sum, &packets, lanes, &edges);
        assert_eq!(sum, expected);

        sum.clone_from(&before);
        kernel.add(&mut sum, &packets, lanes, &edges);
        xor_bytes(&mut expected, &before);
        assert_eq!(sum, expected);
    });
}

#[test]
fn spread_adds_a_packet_to_three_sums() {
    with_each_kernel(|kernel, rng| {
        let lanes = rng.random_range(1..50);
        let [packet, mut sums @ ..] = [(); 4].map(|()| noise(rng, lanes));
        let mut expected = sums.clone();
        expected.iter_mut().for_each(|sum| xor_bytes(sum, &packet));
        let [a, b, c] = &mut sums;
        kernel.spread(&packet, a, b, c);
        assert_eq!(sums, expected);
    });
}

#[test]
fn a_program_runs_in_order() {
    with_each_kernel(|kernel, rng| {
        let (targets, zero) = (10, 40);
        let mut window = noise(rng, zero);
        window.push(ZERO);
        let mut expected = window.clone();
        let mut program = Program::default();
        for target in 0..targets {
            let share = rng.random();
            let readable = (0..target).chain(targets..zero);
            let mut sources: Vec<_> = readable.filter(|_| rng.random_bool(share)).collect();
            for &source in &sources {
                let lane = expected[source];
                xor_bytes(&mut expected[target..], &[lane]);
            }
            program.push(target, &mut sources, |source| source >= targets, zero);
        }
        kernel.run(&program, &mut window);
        assert_eq!(window, expected);
    });
}

#[test]
#[should_panic(expected = "program.window <= window.len()")]
fn a_program_refuses_a_window_that_is_too_short() {
    let mut program = Program::default();
    program.push(0, &mut [4], |_| true, 1);
    Kernel::best().run(&program, &mut [ZERO; 4]);
}

#[test]
fn packets_go_into_a_grid_and_come_back() {
    with_each_kernel(|kernel, rng| {
        let (lanes, width) = (rng.random_range(1..10), TILE + 3);
        let packets = noise(rng, TILE * lanes);
        let tops: [u8; TILE] = std::array::from_fn(|_| rng.random_range(0..4));
        let mut grid = noise(rng, (lanes + 3) * width);
        let mut expected = grid.clone();
        expected.chunks_mut(width).for_each(|row| row[..TILE].fill(ZERO));
        for (at, lane) in packets.iter().enumerate() {
            let (column, row) = (at / lanes, at % lanes);
            expected[(usize::from(tops[column]) + row) * width + column] = *lane;
        }

        let columns = std::array::from_fn(|at| (&packets[at * lanes..][..lanes], tops[at].into()));
        kernel.to_rows(&columns, &mut grid, width);
        assert_eq!(grid, expected);

        let mut back = vec![ZERO; packets.len()];
        let columns: Vec<_> = (0..).zip(tops).collect();
        kernel.to_packets(&grid, width, &columns, &mut back, lanes);
        assert_eq!(back, packets);
    });
}

#[test]
fn add_words_sums_packets_that_are_shifted_by_words() {
    with_each_kernel(|kernel, rng| {
        let lanes = rng.random_range(1..10);
        let packets = noise(rng, 12 * lanes);
        let edges: Vec<_> = (0..rng.random_range(0..=12))
            .map(|index| Edge { index, shift: rng.random_range(0..SHIFTS as u8) })
            .collect();
        let mut sum = noise(rng, lanes + 1).as_flattened()[..lanes * LANE + TAIL].to_vec();
        let mut expected = sum.clone();
        for edge in &edges {
            let packet = packets[usize::from(edge.index) * lanes..][..lanes].as_flattened();
            for (at, byte) in packet.iter().enumerate() {
                expected[usize::from(edge.shift) * WORD + at] ^= byte;
            }
        }
        kernel.add_words(&mut sum, &packets, lanes, &edges);
        assert_eq!(sum, expected);
    });
}

#[test]
fn a_recurrence_runs_in_order_at_each_position() {
    with_each_kernel(|kernel, rng| {
        let (is_wide, is_forward) = rng.random();
        let (step, distance, slot) = (if is_wide { LANE } else { WORD }, 4 * LANE, 8 * LANE);
        let mut memory = noise(rng, 8 * 8).as_flattened().to_vec();
        let zero = memory.len();
        memory.resize(zero + distance, 0);
        let mut recurrence = Recurrence::new(is_wide);
        let mut ops = Vec::new();
        for target in 0..8 {
            let share = rng.random();
            let others: Vec<_> =
                (0..8).filter(|&n| n != target && rng.random_bool(share)).collect();
            let place = |other| other * slot + rng.random_range(0..4) * step;
            let sources: Vec<_> = others.into_iter().map(place).collect();
            recurrence.push(target * slot, &sources, zero);
            ops.extend(sources.into_iter().map(|source| (target * slot, source)));
        }

        let mut expected = memory.clone();
        for count in (0..distance).step_by(step) {
            let position = if is_forward { count } else { distance - step - count };
            for (target, source) in &ops {
                for at in position..position + step {
                    expected[target + at] ^= expected[source + at];
                }
            }
        }
        let direction = if is_forward { Direction::Forward } else { Direction::Backward };
        kernel.slide(&recurrence, &mut memory, distance, direction);
        assert_eq!(memory, expected);
    });
}

#[test]
#[should_panic(expected = "<= memory.len()")]
fn a_recurrence_refuses_memory_that_is_too_short() {
    let mut recurrence = Recurrence::new(false);
    recurrence.push(0, &[61], 8);
    Kernel::best().slide(&recurrence, &mut [0; 64], WORD, Direction::Forward);
}
