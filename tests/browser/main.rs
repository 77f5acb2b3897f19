//! The status page in a real browser, against running commands on loopback.

#[path = "../cli/harness/mod.rs"]
#[allow(dead_code, unused_imports, reason = "these tests need only a part of the harness")]
mod harness;

mod chromium;

use chromium::Browser;
use harness::{Extras, MIB, Process, SERVE, Served, Stage, eventually};

const HOST: &str = "<script>window.ran = 1</script>";
/// A name cannot hold a slash, so this one relies on its second tag.
const FILE: &str = "<script>window.ran=1<img src=x onerror=window.ran=1>";

fn open(process: &mut Process) -> Browser {
    Browser::open(&format!("http://{}/", Served::by(process).0))
}

#[track_caller]
fn assert_names_stayed_text(browser: &mut Browser) {
    let injected = "[window.ran, document.querySelector('main script, main img')].some(Boolean)";
    assert_eq!(browser.evaluate(injected), false);
    assert!(browser.errors.is_empty(), "{:?}", browser.errors);
}

#[test]
fn a_host_goes_from_receiving_to_current_and_names_from_the_wire_stay_text() {
    let stage = Stage::new();
    stage.file(&format!("outbox/{FILE}"), 8 * MIB);
    // At this rate the file takes minutes, so the page cannot miss the state.
    let mut sender = stage.send(&format!("--watch outbox --rate 300k {SERVE}"));
    let _daemon = stage.recv("out", "--daemon --insecure");
    let mut browser = open(&mut sender);
    browser.shows("#hosts .state", "receiving");
    browser.shows("#rate-note", "limited by --rate");
    Extras::join(&stage).report(1, HOST);
    browser.shows("#hosts .name", HOST);
    assert_eq!(browser.texts("#hosts .name")[0], HOST, "problems come first");
    assert_eq!(browser.texts("#hosts .names"), [FILE, FILE]);
    assert_eq!(browser.texts("#on-air .name"), [FILE]);
    browser.fits("sender");

    let _faster = stage.send("--watch outbox");
    browser.shows("#hosts .state", "current");
    browser.shows("#hosts .state", "gone quiet");
    browser.shows("#summary", "1 of 2 hosts behind");
    assert_eq!(browser.texts("button[data-state=behind] b"), ["1"]);
    assert_names_stayed_text(&mut browser);
    sender.stop();
    browser.shows("#summary", "does not answer");
}

#[test]
fn ten_thousand_hosts_can_be_searched_and_filtered() {
    let stage = Stage::new();
    stage.write("outbox/a", "a");
    let mut sender = stage.send(&format!("--watch outbox {SERVE}"));
    let (mut browser, _daemon) = (open(&mut sender), stage.recv("out", "--daemon --insecure"));
    browser.shows("#hosts .state", "current");
    Extras::join(&stage).crowd(Served::by(&mut sender), 1, 10_000);
    browser.shows("#hosts .note", "the first 200 of 10,001");
    browser.fits("crowd");

    let click = "document.querySelector('button[data-state=current]').click()";
    browser.evaluate(click);
    assert_eq!(browser.texts("#hosts .state"), ["current"]);
    browser.evaluate(click);
    browser.evaluate(
        "{ const find = document.querySelector('#find');
           find.value = 'NODE09876'; find.dispatchEvent(new Event('input')); }",
    );
    assert_eq!(browser.texts("#hosts .name"), ["node09876"]);
}

#[test]
fn a_receivers_page_names_what_it_missed_and_a_silent_sender() {
    let stage = Stage::new();
    stage.file(&format!("outbox/{FILE}"), 5000);
    let mut sender = stage.send("--watch outbox --sent sent --journal j");
    eventually("the queue to empty", || stage.delivered("outbox").is_empty());
    let mut daemon = stage.recv("out", &format!("--daemon --insecure --silent {SERVE}"));
    let mut browser = open(&mut daemon);
    browser.shows("#incomplete .state", "missed");
    assert_eq!(browser.texts("#incomplete .name"), [FILE]);
    sender.kill();
    browser.shows("#senders .state", "silent");
    browser.fits("receiver");
    assert_names_stayed_text(&mut browser);
}
