use std::time::{Duration, SystemTime};

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

fn dating(changed: u64, scanned: u64) -> Dating {
    Dating {
        origins: vec![Origin::new("/a".as_ref(), &Name::new(b"a").unwrap())],
        scanned: Version(scanned),
        changed: Version(changed),
        renamed: Version(0),
        changed_is_true: true,
        partial: false,
    }
}

fn send(history: &History, content: u8, dating: Dating) -> u64 {
    history.version(&dating, ContentHash([content; 32]), Attributes::default()).0
}

#[test]
fn a_version_rises_with_other_content_and_not_with_a_restart() {
    let folder = tempfile::tempdir().unwrap();
    let restarted = || History::new(Some(folder.path().join("versions")));
    assert_eq!(send(&restarted(), 1, dating(10, 100)), 10);
    assert_eq!(send(&restarted(), 2, dating(20, 200)), 20);
    assert_eq!(send(&restarted(), 1, dating(10, 300)), 300);
    assert_eq!(send(&restarted(), 1, dating(10, 400)), 300);
    assert_eq!(send(&restarted(), 1, dating(450, 500)), 450, "it was touched");
    assert_eq!(send(&restarted(), 2, dating(20, 30)), 451, "the clock was set back");
}

#[test]
fn a_sender_that_goes_on_with_its_content_stays_behind_a_later_one() {
    let folder = tempfile::tempdir().unwrap();
    let [first, second] = [(); 2].map(|()| History::new(Some(folder.path().into())));
    assert_eq!(send(&first, 1, dating(10, 100)), 10);
    assert_eq!(send(&second, 2, dating(10, 200)), 200);
    assert_eq!(send(&first, 1, dating(10, 300)), 10);
    assert_eq!(send(&first, 1, Dating { renamed: Version(350), ..dating(10, 400) }), 10);
}

#[test]
fn a_renamed_folder_dates_content_that_has_no_record() {
    assert_eq!(
        send(&History::new(None), 1, Dating { renamed: Version(50), ..dating(10, 100) }),
        50
    );
}

#[test]
fn without_a_folder_versions_still_rise_within_one_run() {
    let history = History::new(None);
    assert_eq!(send(&history, 1, Dating { changed_is_true: false, ..dating(10, 100) }), 100);
    assert_eq!(send(&history, 2, dating(5, 200)), 200);
    assert_eq!(send(&history, 2, dating(5, 300)), 200);
}

#[test]
fn the_records_written_longest_ago_make_room() {
    let folder = tempfile::tempdir().unwrap();
    for (name, seconds) in [("a", 3), ("b", 1), ("c", 2)] {
        let file = File::create(folder.path().join(name)).unwrap();
        file.set_modified(SystemTime::UNIX_EPOCH + Duration::from_secs(seconds)).unwrap();
    }
    keep_newest(folder.path(), 2).unwrap();
    assert_eq!(["a", "b", "c"].map(|name| folder.path().join(name).exists()), [true, false, true]);
}

const RECORD: &str = r#"{"format":1,"version":18446744073709551615,"content":"x"}"#;

#[test]
fn only_the_first_format_is_read() {
    assert_eq!(parse(RECORD.as_bytes()).unwrap().version, Version(u64::MAX));
    assert_eq!(parse(RECORD.replacen(":1,", ":2,", 1).as_bytes()), None);
    assert_eq!(parse(io::repeat(b' ')), None);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn a_damaged_record_never_takes_a_version_below_the_change_time(
        damage in prop::collection::vec((0..RECORD.len(), any::<u8>()), 0..4),
    ) {
        let mut bytes = RECORD.as_bytes().to_vec();
        damage.into_iter().for_each(|(at, byte)| bytes[at] = byte);
        prop_assert!(dating(10, 20).version_after(parse(&bytes[..]).as_ref(), "y") >= Version(10));
    }
}
