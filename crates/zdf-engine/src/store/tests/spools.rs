//! Spools, and the room that a transfer may take.

use std::fs::File;
use std::time::{Duration, SystemTime};

use super::*;

#[test]
fn a_spool_has_one_user_and_keeps_only_blocks_that_still_verify() {
    let (site, Transfer { publication, stream }) = (Site::new(), file(1, "text"));
    let output = site.output(once);
    let spool = output.open(&publication).unwrap();
    assert!(matches!(site.output(once).open(&publication), Err(Fault::Busy)));
    spool.keep(BlockNo(0), &stream, &[], 3).unwrap();
    assert_eq!(spool.survey().unwrap(), [(BlockNo(0), Held::Verified { packets_used: 3 })]);
    spool.keep(BlockNo(0), b"torn", &[], 3).unwrap();
    assert_eq!(spool.survey().unwrap(), []);
}

#[test]
fn abandoned_spools_go_with_age_or_with_a_newer_delivery() {
    let site = Site::new();
    let abandon = |transfer: Transfer| drop(site.output(once).open(&transfer.publication).unwrap());
    abandon(transfer("other", 1, Shape::File, "other".into()));
    abandon(file(1, "one"));
    site.receive(once, &file(2, "two"));
    assert_eq!(site.spools(), 1);

    let spool = fs::read_dir(site.path("out/.zdf/spool")).unwrap().next().unwrap().unwrap().path();
    File::open(spool)
        .unwrap()
        .set_modified(SystemTime::now() - Duration::from_secs(8 * 24 * 3600))
        .unwrap();
    site.output(once);
    assert_eq!(site.spools(), 0);
}

#[test]
fn a_spool_that_is_damaged_every_time_ends_in_an_error() {
    let site = Site::new();
    let Transfer { publication, mut stream } = tree("t", 1, &[(0, "t", "/"), (1, "a", "text")]);
    *stream.last_mut().unwrap() ^= 1;
    let output = site.output(once);
    let attempt = || {
        let spool = output.open(&publication).unwrap();
        spool.keep(BlockNo(0), &stream, &[], 1).unwrap();
        output.deliver(&spool, &publication).unwrap_err()
    };
    assert!(matches!(
        [attempt(), attempt(), attempt()],
        [Fault::Busy, Fault::Busy, Fault::Failed(StoreError::Damaged(_))]
    ));
    assert!(!site.path("out/t").exists());
}

#[test]
fn a_file_that_meets_a_conflict_at_delivery_stays_in_the_spool() {
    let (site, Transfer { publication, stream }) = (Site::new(), file(1, "text"));
    let output = site.output(once);
    let spool = output.open(&publication).unwrap();
    spool.keep(BlockNo(0), &stream, &[], 1).unwrap();
    fs::write(site.path("out/file"), "mine").unwrap();
    let fault = output.deliver(&spool, &publication).unwrap_err();
    assert!(matches!(fault, Fault::Failed(StoreError::Conflict(_))));
    drop(spool);
    let held = output.open(&publication).unwrap().survey().unwrap();
    assert_eq!(held, [(BlockNo(0), Held::Verified { packets_used: 1 })]);
}

#[test]
fn without_keys_max_size_refuses_a_tree_that_takes_far_more_than_its_stream() {
    let deliver = |policy: fn(&mut Policy), folders: usize| {
        let names: Vec<_> = (0..folders).map(|n| format!("{n:05}")).collect();
        let below = names.iter().map(|name| (1, name.as_str(), "/"));
        let entries: Vec<_> = [(0, "t", "/")].into_iter().chain(below).collect();
        let (site, Transfer { publication, stream }) = (Site::new(), tree("t", 1, &entries));
        let output = site.limited_output(policy, Some(stream.len() as u64));
        let spool = output.open(&publication).unwrap();
        spool.keep(BlockNo(0), &stream, &[], 1).unwrap();
        output.deliver(&spool, &publication)
    };
    assert!(matches!(deliver(once, 4500), Err(Fault::Refused(Refusal::TooLarge { .. }))));
    assert!(deliver(once, 2000).is_ok() && deliver(trusting, 4500).is_ok());
}
