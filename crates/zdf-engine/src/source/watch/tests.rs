//! The watcher on a real folder, with its waits shortened.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::symlink;
use std::path::PathBuf;
use std::time::Duration;

use tempfile::TempDir;
use tokio::time::timeout;

use super::*;

/// Only events and open files can explain what happens under this timing.
const BY_EVENTS: Timing = Timing {
    settle: Duration::from_millis(100),
    blind: Duration::from_secs(600),
    retry: Duration::from_millis(20),
    rescan: Duration::from_secs(600),
    ..Timing::DEFAULT
};

/// Scans are frequent and silence is soon trusted, so only an open file holds an entry back.
const IMPATIENT: Timing =
    Timing { blind: Duration::from_millis(100), rescan: Duration::from_millis(20), ..BY_EVENTS };

struct Scene {
    outer: TempDir,
    watcher: Watcher,
}

impl Scene {
    /// Watches an empty folder, and returns once events from it are coming in.
    async fn new(timing: Timing) -> Self {
        let (mut scene, ()) = Self::prepared(timing, |_| ());
        scene.expect_nothing_else().await;
        scene
    }

    fn prepared<T>(timing: Timing, prepare: impl FnOnce(&Path) -> T) -> (Self, T) {
        let outer = tempfile::tempdir().unwrap();
        let folder = outer.path().join("watched");
        fs::create_dir(&folder).unwrap();
        let prepared = prepare(&folder);
        (
            Self {
                watcher: Watcher::with_timing(&folder, Filter::default(), timing).unwrap(),
                outer,
            },
            prepared,
        )
    }

    fn path(&self, name: &str) -> PathBuf {
        self.outer.path().join("watched").join(name)
    }

    fn write(&self, name: &str) {
        fs::write(self.path(name), name).unwrap();
    }

    async fn expect(&mut self, change: fn(OsString) -> Change, name: &str) {
        let next = timeout(Duration::from_secs(30), self.watcher.next()).await;
        assert_eq!(next, Ok(change(name.into())));
    }

    /// Lets a marker come and go, which takes longer than any earlier change takes to settle.
    async fn expect_nothing_else(&mut self) {
        self.write("marker");
        self.expect(Change::Ready, "marker").await;
        fs::remove_file(self.path("marker")).unwrap();
        self.expect(Change::Unsettled, "marker").await;
        self.expect(Change::Removed, "marker").await;
    }
}

#[tokio::test]
async fn a_file_is_followed_from_before_the_start_through_a_new_version() {
    let (mut scene, ()) = Scene::prepared(BY_EVENTS, |at| fs::write(at.join("a"), "1").unwrap());
    scene.expect(Change::Ready, "a").await;
    scene.write(".a.new");
    fs::rename(scene.path(".a.new"), scene.path("a")).unwrap();
    scene.expect(Change::Unsettled, "a").await;
    scene.expect(Change::Ready, "a").await;
    let _reader = File::open(scene.path("a")).unwrap();
    scene.expect_nothing_else().await;
}

#[tokio::test]
async fn a_file_is_not_ready_while_its_writer_pauses() {
    for written in ["", "half"] {
        let mut scene = Scene::new(IMPATIENT).await;
        let mut writer = File::create(scene.path("a")).unwrap();
        writer.write_all(written.as_bytes()).unwrap();
        scene.expect_nothing_else().await;
        drop(writer);
        scene.expect(Change::Ready, "a").await;
    }
}

#[tokio::test]
async fn a_writer_from_before_the_start_holds_back_the_folder_it_writes_in() {
    let (mut scene, writer) = Scene::prepared(IMPATIENT, |at| {
        fs::create_dir_all(at.join("tree/deep")).unwrap();
        File::create(at.join("tree/deep/a")).unwrap()
    });
    scene.expect_nothing_else().await;
    drop(writer);
    scene.expect(Change::Ready, "tree").await;
}

#[tokio::test]
async fn a_change_deep_in_a_new_folder_unsettles_it() {
    let mut scene = Scene::new(BY_EVENTS).await;
    fs::create_dir_all(scene.path("../tree/deep")).unwrap();
    fs::rename(scene.path("../tree"), scene.path("tree")).unwrap();
    scene.expect(Change::Ready, "tree").await;
    scene.write("tree/deep/.hidden");
    scene.expect(Change::Unsettled, "tree").await;
    scene.expect(Change::Ready, "tree").await;
}

#[tokio::test]
async fn links_are_ready_though_nobody_closes_them_and_stay_so_when_read() {
    let mut scene = Scene::new(BY_EVENTS).await;
    scene.write("../target");
    fs::hard_link(scene.path("../target"), scene.path("hard")).unwrap();
    scene.expect(Change::Ready, "hard").await;
    fs::read(scene.path("hard")).unwrap();
    symlink("nowhere", scene.path("soft")).unwrap();
    scene.expect(Change::Ready, "soft").await;
}

#[tokio::test]
async fn temporary_and_special_files_are_ignored() {
    let mut scene = Scene::new(IMPATIENT).await;
    for name in [".a", "a~", "#a#", "a.swp", "a.tmp", "a.part", "~$a.docx"] {
        scene.write(name);
    }
    nix::unistd::mkfifo(&scene.path("pipe"), nix::sys::stat::Mode::S_IRWXU).unwrap();
    scene.expect_nothing_else().await;
}

#[tokio::test]
async fn a_scan_finds_a_change_that_sends_no_event() {
    let (mut scene, ()) = Scene::prepared(IMPATIENT, |at| {
        fs::write(at.join("a"), "1").unwrap();
        fs::hard_link(at.join("a"), at.join("../back-door")).unwrap();
    });
    scene.expect(Change::Ready, "a").await;
    scene.write("../back-door");
    scene.expect(Change::Unsettled, "a").await;
    scene.expect(Change::Ready, "a").await;
}

#[tokio::test]
async fn a_folder_that_is_made_anew_is_watched_anew() {
    let mut scene = Scene::new(IMPATIENT).await;
    scene.write("old");
    scene.expect(Change::Ready, "old").await;
    fs::remove_dir_all(scene.path("")).unwrap();
    scene.expect(Change::Unsettled, "old").await;
    scene.expect(Change::Removed, "old").await;
    fs::create_dir(scene.path("")).unwrap();
    scene.expect_nothing_else().await;
}

#[tokio::test]
async fn an_entry_that_is_handed_back_is_offered_again() {
    let mut scene = Scene::new(BY_EVENTS).await;
    scene.write("a");
    scene.expect(Change::Ready, "a").await;
    scene.watcher.retry("a".as_ref());
    scene.expect(Change::Ready, "a").await;
}

#[tokio::test]
async fn a_folder_is_followed_under_its_new_name_and_not_once_it_has_left() {
    let (mut scene, ()) =
        Scene::prepared(BY_EVENTS, |at| fs::create_dir_all(at.join("tree/old/deep")).unwrap());
    scene.expect(Change::Ready, "tree").await;
    let steps: [fn(&Scene); 3] = [
        |scene| fs::rename(scene.path("tree/old"), scene.path("tree/new")).unwrap(),
        |scene| scene.write("tree/new/deep/a"),
        |scene| fs::rename(scene.path("tree/new"), scene.path("../away")).unwrap(),
    ];
    for step in steps {
        step(&scene);
        scene.expect(Change::Unsettled, "tree").await;
        scene.expect(Change::Ready, "tree").await;
    }
    scene.write("../away/deep/b");
    scene.expect_nothing_else().await;
}

#[test]
fn a_missing_folder_is_refused_at_once() {
    let outer = tempfile::tempdir().unwrap();
    let error = Watcher::new(&outer.path().join("missing"), Filter::default()).err().unwrap();
    assert_eq!(error.kind(), io::ErrorKind::NotFound);
}
