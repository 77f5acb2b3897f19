//! Bad input gets an error that names it, and changes nothing.

use rand::SeedableRng;
use rand::rngs::SmallRng;
use zdf_codec::repair::{Header, SourceBlock, Workspace};
use zdf_codec::{Code, Error};

use crate::{Host, block};

#[test]
fn a_header_must_name_a_group_that_its_round_and_its_block_have() {
    let refusal = |group, groups, most| Error::Group { group, groups, most };
    assert_eq!(Header::new(0, 0, 0), Err(refusal(0, 0, 4095)));
    assert_eq!(Header::new(0, 5, 5), Err(refusal(5, 5, 4095)));
    assert_eq!(Header::new(0, 4096, 0), Err(refusal(0, 4096, 4095)));

    let sender = block(10, 1, &mut SmallRng::seed_from_u64(1));
    let mut host = Host::new(&sender, |_| false);
    assert_eq!(host.hear_repair(Header::new(0, 11, 0).unwrap()), Err(refusal(0, 11, 10)));
    assert_eq!(host.planner.packets(), 0);
    assert_eq!(host.hear_repair(Header::new(0, 10, 9).unwrap()), Ok(()));
}

#[test]
fn a_source_must_fit_its_block() {
    let refused = SourceBlock::new(&Code::new(2, 32).unwrap(), &[0; 65]).unwrap_err();
    assert_eq!(refused, Error::SourceTooLong { len: 65, capacity: 64 });
}

#[test]
fn a_replay_checks_its_block_and_its_payloads() {
    let sender = block(10, 1, &mut SmallRng::seed_from_u64(1));
    let mut host = Host::new(&sender, |index| index != 3);
    host.hear_repair(Header::new(0, 1, 0).unwrap()).unwrap();
    let schedule = host.planner.plan().unwrap();
    let mut block = host.damaged_block();
    let mut replay = |len: usize, payloads: &[&[u8]]| {
        schedule.replay(&mut block[..len], payloads, &mut Workspace::default()).unwrap_err()
    };
    assert_eq!(replay(319, &[&[0; 48]]), Error::BlockLen { len: 319, expected: 320 });
    assert_eq!(replay(320, &[]), Error::PayloadCount { count: 0, expected: 1 });
    assert_eq!(replay(320, &[&[0; 47]]), Error::PayloadLen { len: 47, expected: 48 });
    assert_eq!(block, host.damaged_block());
}
