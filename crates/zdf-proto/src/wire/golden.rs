//! The vectors in `golden.txt`. Every release must write these bytes and read them back.

use zdf_codec::Edge;
use zdf_codec::repair::Header;

use super::control::{
    Acknowledgement, Announcement, Control, Heartbeat, Lack, Lasting, OnAir, Reception, Repairable,
    Report, Status, Unwanted,
};
use super::data::{self, Data};
use super::envelope::{Opener, Sealer};
use super::journal::{Page, SignedPage};
use super::notes::{Description, Note, Offer, Reused, Zeros};
use super::options::Options;
use super::parcel::{self, Label};
use super::repair::{self, Repair};
use super::{Message, encoding};
use crate::content::publication::{self, UncheckedPublication};
use crate::delta::map::Map;
use crate::delta::ranges::Ranges;
use crate::ids::{PublicationId, RunId, Sequence};
use crate::sim::hash_tree;
use crate::*;

const RUN: RunId = RunId(*b"RUNRUNRU");
const SESSION: [u8; 8] = *b"SESSION!";
const EPOCH: u32 = 0xa1a2_a3a4;
const SEQUENCE: u32 = 0x0102_0304;

fn vector(name: &str) -> Vec<u8> {
    let after = include_str!("golden.txt").split(&format!("\n{name}:")).nth(1).unwrap_or_default();
    let digits: String = after.split("\n\n").next().unwrap().split_whitespace().collect();
    let byte = |at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap();
    (0..digits.len()).step_by(2).map(byte).collect()
}

#[track_caller]
pub(super) fn check(name: &str, bytes: &[u8]) {
    let hex = |bytes: &[u8]| bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
    assert_eq!(hex(bytes), hex(&vector(name)), "{name}");
}

/// Checks a message in both envelopes, in both directions.
#[track_caller]
fn check_datagrams(name: &str, message: &[u8], expected: &Message<'_>) {
    for (envelope, key) in [("plain", None), ("sealed", Some(SharedKey::from_bytes([0x11; 32])))] {
        let name = format!("{name}.{envelope}");
        let sealer = Sealer::with_session(key.as_ref(), SESSION, EPOCH);
        let mut datagram = sealer.seal_bytes(Sequence(SEQUENCE.into()), message);
        check(&name, &datagram);
        let (sequence, opened) = Opener::new(key).open(&mut datagram).unwrap();
        assert_eq!((sequence, &opened), (SEQUENCE, expected));
    }
}

#[track_caller]
fn check_control<C: Control>(name: &str, control: C, as_message: fn(C) -> Message<'static>) {
    let message = encoding::encode(&(C::KIND, &control));
    check_datagrams(name, &message, &as_message(control));
    let extended = [&message[..], b"a later field"].concat();
    assert_eq!(Message::parse(&extended), Message::parse(&message));
}

fn stream() -> Vec<u8> {
    (0..10_000).map(|at| (at % 251) as u8).collect()
}

fn tree(profile: Profile) -> HashTree {
    let packet_len = if profile == Profile::Fast { 64 } else { 125 };
    hash_tree(Geometry::new(profile, 10_000, packet_len, 3072).unwrap(), &stream())
}

fn block(number: u32) -> Vec<u8> {
    stream().chunks(3072).nth(number as usize).unwrap().into()
}

fn attributes(mode: u32) -> Attributes {
    Attributes::new(mode, 1_700_000_000, 500)
}

fn name(text: &str) -> Name {
    Name::new(text.as_bytes()).unwrap()
}

fn publish(manifest: Manifest, text: &str, attributes: Attributes) -> Publication {
    Publication::new(manifest, name(text), Version(1_700_000_000_000_000_500), attributes)
}

fn file() -> Publication {
    publish(Manifest::new(Shape::File, &tree(Profile::Fast)), "a.bin", attributes(0o644))
}

fn announcement(key: Option<&SigningKey>) -> Announcement {
    let publication = encoding::encode(&file().unchecked());
    let signature = key.map_or_else(Vec::new, |key| publication::sign(key, &publication));
    Announcement {
        run: RUN,
        report_interval_ms: 300,
        publication,
        signature,
        options: Options::default(),
    }
}

fn id(announcement: &Announcement) -> PublicationId {
    PublicationId::of(&announcement.publication, &announcement.signature)
}

#[track_caller]
fn check_publication(name: &str, publication: Publication) {
    check(name, &encoding::encode(&publication.unchecked()));
    assert_eq!(
        encoding::decode::<UncheckedPublication>(&vector(name)).unwrap().check(),
        Ok(publication)
    );
}

#[test]
fn a_file_and_its_ids_stay_as_released() {
    check("file.hash", &file().manifest.hash().0);
    check("file.transfer", &file().manifest.transfer().0);
    check("file.id", &id(&announcement(None)).0);
    check_publication("file.publication", file());
}

#[test]
fn proofs_stay_as_released() {
    for number in [1, 3] {
        let proof = tree(Profile::Fast).proof(BlockNo(number));
        check(&format!("proof.{number}"), &proof);
        assert!(file().manifest.verifies(BlockNo(number), &block(number), &proof));
    }
}

#[test]
fn a_tree_stays_as_released() {
    let entries = [
        (0, "d", 0o755, EntryKind::Folder),
        (1, "f", 0o644, EntryKind::File { size: 5 }),
        (1, "l", 0o777, EntryKind::Link { target: b"f".into() }),
        (0, "e", 0o600, EntryKind::File { size: 0 }),
    ];
    let entries = entries.map(|(depth, text, mode, kind)| Entry {
        depth,
        name: name(text),
        attributes: attributes(mode),
        kind,
    });
    let mut index = Index::default();
    entries.iter().for_each(|entry| index.push(entry).unwrap());
    check("tree.index", index.as_bytes());
    assert!(Index::parse(vector("tree.index"), index.stream_len()).unwrap().entries().eq(entries));

    let geometry = Geometry::new(Profile::Fast, index.stream_len(), 96, 1 << 20).unwrap();
    let tree = hash_tree(geometry, &[index.as_bytes(), b"hello"].concat());
    let manifest = Manifest::new(Shape::Tree { index_len: index.as_bytes().len() as u64 }, &tree);
    check_publication("tree.publication", publish(manifest, "d+e", Attributes::default()));
}

#[test]
fn data_stays_as_released() {
    for (name, profile, edges) in [
        ("data.fast", Profile::Fast, [(0, 0), (47, 3), (49, 1)]),
        ("data.paper", Profile::Paper, [(0, 0), (25, 1), (950, 1)]),
    ] {
        let (tree, edges) = (tree(profile), edges.map(|(index, shift)| Edge { index, shift }));
        let transfer = Manifest::new(Shape::File, &tree).transfer();
        let encoder = BlockEncoder::of(&tree, BlockNo(1), &stream());
        let mut message =
            vec![0; data::HEADER + data::EDGE * edges.len() + encoder.payload_len(&edges)];
        encoder.write(&edges, Data::write_header(transfer, BlockNo(1), &edges, &mut message));

        let parsed = Data::parse(&message[1..]).unwrap();
        assert_eq!((parsed.transfer, parsed.block), (transfer, BlockNo(1)));
        assert!(parsed.packet.edges().eq(edges));
        check_datagrams(name, &message, &Message::Data(parsed));
    }
}

#[test]
fn announcements_stay_as_released() {
    check_control("announcement", announcement(None), Message::Announcement);

    let key = SigningKey::from_bytes([0x22; 32]);
    let signed = announcement(Some(&key));
    check("signed.public_key", &key.public_key().to_bytes());
    check("signed.id", &id(&signed).0);
    let trusted = [key.public_key()];
    assert!(publication::check_signature(&trusted, &signed.publication, &signed.signature).is_ok());
    check_control("signed", signed, Message::Announcement);
}

#[test]
fn reports_and_acknowledgements_stay_as_released() {
    let [done, declined] = [PublicationId([0xd0; 8]), PublicationId([0xde; 8])];
    let lacks = [(1, 7), (3, 300)].map(|(block, packets)| Lack { block: BlockNo(block), packets });
    let collecting = Status::Collecting { share: 2500, taken: 90, lacks: lacks.into() };
    let report = Report {
        run: RUN,
        host: encoding::decode(b"HOSTHOST").unwrap(),
        name: b"node7".into(),
        reception: Reception { newest: 70_000, heard: 250, gaps: 9 },
        options: Options::default(),
        entries: vec![
            (done, Status::Done),
            (declined, Status::Declined),
            (id(&announcement(None)), collecting),
        ],
    };
    check_control("report", report, Message::Report);
    let acknowledgement = Acknowledgement { run: RUN, publications: vec![done, declined] };
    check_control("acknowledgement", acknowledgement, Message::Acknowledgement);
}

#[test]
fn the_count_of_publications_and_the_heartbeat_stay_as_specified() {
    let counted =
        Announcement { options: Options::default().with(&OnAir(3)), ..announcement(None) };
    let message = encoding::encode(&(Announcement::KIND, &counted));
    let fixed = encoding::encode(&(Announcement::KIND, announcement(None)));
    check("option.on_air", message.strip_prefix(&fixed[..]).unwrap());
    assert_eq!(Message::parse(&message), Ok(Message::Announcement(counted)));

    check("heartbeat.message", &encoding::encode(&(Heartbeat::KIND, Heartbeat { run: RUN })));
    let heartbeat = Message::Heartbeat(Heartbeat { run: RUN });
    assert_eq!(Message::parse(&vector("heartbeat.message")), Ok(heartbeat));
}

#[test]
fn the_journal_and_the_options_for_a_fleet_stay_as_specified() {
    let key = SigningKey::from_bytes([0x22; 32]);
    let (journal, entries) = (journal::JournalId(*b"JOURNAL!"), vec![journal::encode(&file())]);
    let page = SignedPage::new(&Page { journal, first: 300, entries }, Some(&key));
    assert!(page.is_trusted(&[key.public_key()]));
    check("journal.message", &encoding::encode(&(SignedPage::KIND, &page)));
    assert_eq!(Message::parse(&vector("journal.message")), Ok(Message::Journal(page)));
    check("option.lasting", &encoding::encode(&Options::default().with(&Lasting)));
    check("option.unwanted", &encoding::encode(&Options::default().with(&Unwanted(5))));
}

#[test]
fn maps_parcels_and_their_options_stay_as_specified() {
    let (tree, manifest) = (tree(Profile::Fast), file().manifest);
    let key = SigningKey::from_bytes([0x22; 32]);
    let Ok(map) = delta::map::build((&manifest, &tree, 0), Some(&key), |number, data| {
        data.copy_from_slice(&block(number.0));
        Ok::<_, std::convert::Infallible>(())
    });
    check("map", &map);
    assert!(Map::parse(&map, &manifest, &[key.public_key()]).is_some());

    let ranges = Ranges::from_iter([10..20, 700..1000]);
    let bytes = delta::parcel::pack(&block(1), &[], &(10..20).into(), None);
    let mut message = vec![0; parcel::HEADER + data::HEADER + data::EDGE + 32];
    let (inner, edges) = (Label::of(&bytes).write(&mut message), [Edge { index: 0, shift: 0 }]);
    Data::write_header(manifest.transfer(), BlockNo(1), &edges, inner)[..bytes.len()]
        .copy_from_slice(&bytes);
    check("parcel.message", &message);
    let Ok(Message::Parcel(arrival)) = Message::parse(&message) else { panic!("it is a parcel's") };
    assert_eq!((arrival.block, arrival.parcel), (BlockNo(1), Some(Label::of(&bytes))));

    let (described, id) = (Note::Ranges(Description::of(&ranges, 100)), Label::of(&bytes).id);
    let notes =
        [Note::Packets, Note::Whole, Note::Part, described, Note::Parcel(id), Note::Scanning];
    let offer = Offer { map: true, whole_blocks: false, is_preparing: true };
    let options =
        Options::default().with(&offer).with_notes(&notes).with(&Reused(300)).with(&Zeros(4096));
    check("options.updates", &encoding::encode(&options));
    assert_eq!(Options::parse(&encoding::encode(&options)).notes(), notes);
}

#[test]
fn repair_and_its_option_stay_as_specified() {
    let (tree, header) = (tree(Profile::Fast), Header::new(0x1234, 5, 3).unwrap());
    let transfer = Manifest::new(Shape::File, &tree).transfer();
    let encoder = BlockEncoder::of(&tree, BlockNo(1), &stream());
    let mut message = vec![0; repair::HEADER + encoder.repair_len()];
    encoder.write_repair(header, Repair::write_header(transfer, BlockNo(1), header, &mut message));
    let parsed = Repair::parse(&message[1..]).unwrap();
    assert_eq!(
        (parsed.transfer, parsed.block, parsed.packet.header),
        (transfer, BlockNo(1), header)
    );
    check_datagrams("repair", &message, &Message::Repair(parsed));

    let reception = Some(Reception { newest: 300, heard: 290, gaps: 8 });
    let repairable = Repairable { several_senders: false, reception, known: vec![45, 0] };
    check("option.repairable", &encoding::encode(&Options::default().with(&repairable)));
    assert_eq!(Options::parse(&vector("option.repairable")).get(), Some(repairable));
}
