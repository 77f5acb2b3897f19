//! The output folder, given transfers as a receiver would give them.

use std::convert::Infallible;
use std::fs;
use std::num::NonZeroUsize;
use std::os::unix::fs::symlink;
use std::path::PathBuf;

use tempfile::TempDir;
use zdf_proto::*;

use super::*;
use crate::StoreError;

mod spools;

struct Transfer {
    publication: Publication,
    stream: Vec<u8>,
}

fn name(text: &str) -> Name {
    Name::new(text.as_bytes()).unwrap()
}

fn transfer(label: &str, version: u64, shape: Shape, stream: Vec<u8>) -> Transfer {
    let geometry =
        Geometry::choose(stream.len() as u64, Profile::Fast, Link::new(1500, false), false);
    let read = |offset: u64, buffer: &mut [u8]| {
        buffer.copy_from_slice(&stream[offset as usize..][..buffer.len()]);
        Ok::<_, Infallible>(())
    };
    let Ok(tree) = HashTree::build(geometry.unwrap(), NonZeroUsize::MIN, read);
    let (manifest, attributes) = (Manifest::new(shape, &tree), Attributes::new(0o644, 0, 0));
    Transfer {
        publication: Publication::new(manifest, name(label), Version(version), attributes),
        stream,
    }
}

fn file(version: u64, text: &str) -> Transfer {
    transfer("file", version, Shape::File, text.into())
}

/// Entries by depth and name. A text of `/` makes a folder, and one that begins with `>` a link.
fn tree(label: &str, version: u64, entries: &[(usize, &str, &str)]) -> Transfer {
    let (mut index, mut files) = (Index::default(), Vec::new());
    for &(depth, own, text) in entries {
        let kind = match (text, text.strip_prefix('>')) {
            ("/", _) => EntryKind::Folder,
            (_, Some(target)) => EntryKind::Link { target: target.into() },
            _ => {
                files.extend(text.bytes());
                EntryKind::File { size: text.len() as u64 }
            }
        };
        index
            .push(&Entry { depth, name: name(own), attributes: Attributes::new(0o755, 0, 0), kind })
            .unwrap();
    }
    let shape = Shape::Tree { index_len: index.as_bytes().len() as u64 };
    transfer(label, version, shape, [index.as_bytes(), &files].concat())
}

#[derive(Debug, PartialEq)]
enum Verdict {
    Delivered,
    Present,
    Conflict,
    Refused(Refusal),
}

struct Site(TempDir);

impl Site {
    fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    fn path(&self, relative: &str) -> PathBuf {
        self.0.path().join(relative)
    }

    fn text(&self, relative: &str) -> String {
        fs::read_to_string(self.path(relative)).unwrap()
    }

    fn output(&self, adjust: fn(&mut Policy)) -> Output {
        self.limited_output(adjust, None)
    }

    fn limited_output(&self, adjust: fn(&mut Policy), max_size: Option<u64>) -> Output {
        let wants = Box::new(|_: &Name| true);
        let mut policy = Policy {
            reuse: Vec::new(),
            overwrite: false,
            daemon: false,
            has_hook: false,
            authenticated: false,
            signed: false,
            wants,
        };
        adjust(&mut policy);
        Output::folder(&self.path("out"), policy, max_size).unwrap()
    }

    /// Each call is a new run of a receiver.
    fn receive(
        &self,
        adjust: fn(&mut Policy),
        Transfer { publication, stream }: &Transfer,
    ) -> Verdict {
        let output = self.output(adjust);
        let attempt = || {
            if output.examine(publication)? == Presence::Present {
                return Ok(Verdict::Present);
            }
            let spool = output.open(publication)?;
            spool.keep(BlockNo(0), stream, &[], 1)?;
            output.deliver(&spool, publication).map(|()| Verdict::Delivered)
        };
        attempt().unwrap_or_else(|fault| match fault {
            Fault::Refused(reason) => Verdict::Refused(reason),
            Fault::Failed(StoreError::Conflict(_) | StoreError::FolderInTheWay(_)) => {
                Verdict::Conflict
            }
            other => panic!("{other:?}"),
        })
    }

    fn spools(&self) -> usize {
        fs::read_dir(self.path("out/.zdf/spool")).unwrap().count()
    }
}

fn once(_: &mut Policy) {}

fn overwriting(policy: &mut Policy) {
    policy.overwrite = true;
}

fn daemon(policy: &mut Policy) {
    policy.daemon = true;
}

fn trusting(policy: &mut Policy) {
    (policy.signed, policy.authenticated, policy.overwrite) = (true, true, true);
}

#[test]
fn an_edited_delivery_is_safe_from_a_single_run_and_mended_by_a_daemon() {
    let site = Site::new();
    assert_eq!(site.receive(once, &file(1, "one")), Verdict::Delivered);
    assert_eq!(site.receive(once, &file(2, "two")), Verdict::Delivered);
    fs::write(site.path("out/file"), "mine").unwrap();
    assert_eq!(site.receive(once, &file(3, "three")), Verdict::Conflict);
    assert_eq!(site.text("out/file"), "mine");
    assert_eq!(site.receive(daemon, &file(2, "two")), Verdict::Delivered);
    assert_eq!((site.text("out/file").as_str(), site.spools()), ("two", 0));
}

#[test]
fn an_older_version_is_taken_only_by_hand_and_never_when_signed() {
    let site = Site::new();
    site.receive(once, &file(2, "two"));
    assert_eq!(site.receive(daemon, &file(1, "one")), Verdict::Refused(Refusal::Older));
    assert_eq!(site.receive(overwriting, &file(1, "one")), Verdict::Delivered);

    site.receive(trusting, &file(3, "three"));
    fs::remove_file(site.path("out/file")).unwrap();
    assert_eq!(site.receive(trusting, &file(2, "two")), Verdict::Refused(Refusal::Older));
}

#[test]
fn content_that_is_put_back_keeps_its_newer_version_through_a_replay() {
    let site = Site::new();
    for (version, text) in [(1, "good"), (2, "bad"), (3, "good")] {
        assert_eq!(site.receive(trusting, &file(version, text)), Verdict::Delivered);
    }
    assert_eq!(site.receive(trusting, &file(1, "good")), Verdict::Present);
    assert_eq!(site.receive(trusting, &file(2, "bad")), Verdict::Refused(Refusal::Older));
}

#[test]
fn an_unsigned_version_from_the_future_does_not_block_a_signed_one() {
    let site = Site::new();
    site.receive(once, &file(u64::MAX, "forged"));
    assert_eq!(site.receive(trusting, &file(1, "real")), Verdict::Delivered);
}

#[test]
fn local_additions_to_a_folder_are_no_damage_and_stop_a_single_run_from_replacing_it() {
    let (site, old) =
        (Site::new(), tree("app", 1, &[(0, "app", "/"), (1, "a", "1"), (1, "b", "2")]));
    let new = tree("app", 2, &[(0, "app", "/"), (1, "a", "1")]);
    site.receive(once, &old);
    fs::write(site.path("out/app/cache"), "mine").unwrap();
    assert_eq!(site.receive(daemon, &old), Verdict::Present);
    assert_eq!(site.receive(once, &new), Verdict::Conflict);
    assert_eq!(site.receive(daemon, &new), Verdict::Delivered);
    assert_eq!(fs::read_dir(site.path("out/app")).unwrap().count(), 1);
}

#[test]
fn overwriting_a_folder_of_the_users_deletes_nothing_that_the_transfer_lacks() {
    let site = Site::new();
    fs::create_dir_all(site.path("out/file/sub")).unwrap();
    fs::write(site.path("out/file/sub/thesis"), "mine").unwrap();
    fs::write(site.path("out/file/sub/a"), "old").unwrap();
    assert_eq!(site.receive(overwriting, &file(1, "x")), Verdict::Conflict);
    assert_eq!(
        site.receive(overwriting, &tree("file", 1, &[(0, "file", "/"), (1, "sub", "x")])),
        Verdict::Conflict
    );

    let version =
        |number, text| tree("file", number, &[(0, "file", "/"), (1, "sub", "/"), (2, "a", text)]);
    assert_eq!(site.receive(overwriting, &version(2, "new")), Verdict::Delivered);
    assert_eq!(site.receive(daemon, &version(3, "newer")), Verdict::Conflict);
    assert_eq!([site.text("out/file/sub/a"), site.text("out/file/sub/thesis")], ["new", "mine"]);
}

#[test]
fn what_was_only_found_or_has_changed_its_kind_is_not_a_receivers_to_replace() {
    let site = Site::new();
    fs::create_dir(site.path("out")).unwrap();
    fs::write(site.path("out/file"), "one").unwrap();
    assert_eq!(site.receive(daemon, &file(1, "one")), Verdict::Present);
    assert_eq!(site.receive(daemon, &file(2, "two")), Verdict::Conflict);

    assert_eq!(site.receive(overwriting, &file(2, "two")), Verdict::Delivered);
    fs::remove_file(site.path("out/file")).unwrap();
    fs::create_dir_all(site.path("out/file/thesis")).unwrap();
    assert_eq!(site.receive(daemon, &file(2, "two")), Verdict::Conflict);
}

#[test]
fn a_file_that_came_among_newer_ones_is_present_and_keeps_their_version() {
    let site = Site::new();
    site.receive(trusting, &tree("b+file", 5, &[(0, "b", "2"), (0, "file", "one")]));
    assert_eq!(site.receive(trusting, &file(1, "one")), Verdict::Present);
    assert_eq!(
        site.receive(trusting, &tree("c+file", 2, &[(0, "c", "3"), (0, "file", "one")])),
        Verdict::Delivered
    );
    assert_eq!(site.receive(trusting, &file(3, "two")), Verdict::Refused(Refusal::Older));
}

#[test]
fn several_paths_land_all_or_not_at_all() {
    let (site, both) = (Site::new(), tree("a+b", 1, &[(0, "a", "1"), (0, "b", "2")]));
    fs::create_dir(site.path("out")).unwrap();
    fs::write(site.path("out/b"), "mine").unwrap();
    assert_eq!(site.receive(once, &both), Verdict::Conflict);
    assert!(!site.path("out/a").exists());
    fs::write(site.path("out/b"), "2").unwrap();
    assert_eq!(site.receive(once, &both), Verdict::Delivered);
    assert_eq!(site.receive(once, &both), Verdict::Present);
    fs::remove_file(site.path("out/a")).unwrap();
    assert_eq!(site.receive(once, &both), Verdict::Delivered);
}

#[test]
fn links_sent_or_found_lead_nothing_outside() {
    let site = Site::new();
    fs::create_dir_all(site.path("out")).unwrap();
    fs::create_dir(site.path("outside")).unwrap();
    fs::write(site.path("outside/secret"), "secret").unwrap();
    symlink("../outside/secret", site.path("out/file")).unwrap();

    assert_eq!(site.receive(overwriting, &file(1, "one")), Verdict::Delivered);
    assert_eq!(site.receive(daemon, &tree("d", 1, &[(0, "d", ">../outside")])), Verdict::Delivered);
    assert_eq!(
        site.receive(daemon, &tree("d", 2, &[(0, "d", "/"), (1, "secret", "x")])),
        Verdict::Delivered
    );
    assert_eq!(
        (site.text("outside/secret").as_str(), site.text("out/d/secret").as_str()),
        ("secret", "x")
    );
}

#[test]
fn a_tree_cannot_smuggle_in_a_name_that_its_label_could_not_have() {
    let (site, refused) = (Site::new(), |error: NameError| Verdict::Refused(error.into()));
    assert_eq!(
        site.receive(once, &tree("x", 1, &[(0, ".profile", "1")])),
        refused(NameError::Hidden)
    );
    assert_eq!(
        site.receive(trusting, &tree("x", 1, &[(0, ".zdf", "/")])),
        refused(NameError::Reserved)
    );
}

#[test]
fn a_tree_that_a_killed_run_had_begun_to_remove_is_replaced_by_the_next() {
    let site = Site::new();
    let version = |number, text| tree("app", number, &[(0, "app", "/"), (1, "a", text)]);
    site.receive(once, &version(1, "one"));
    fs::remove_file(site.path("out/app/a")).unwrap();
    assert_eq!(site.receive(once, &version(2, "two")), Verdict::Conflict);

    let records = state::State::open(&site.path("out")).unwrap().records().unwrap();
    let mut record = records.read(&name("app")).unwrap().unwrap();
    let records::Contents::Entry(entry) = &mut record.contents else { panic!("{record:?}") };
    entry.removing = true;
    records.write(&name("app"), &record, records::Durability::Synced).unwrap();
    assert_eq!(site.receive(once, &version(2, "two")), Verdict::Delivered);
}
