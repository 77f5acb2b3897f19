//! The vectors of streams in `golden.txt`.

use std::convert::Infallible;
use std::time::Duration;

use super::control::{Control, Reception};
use super::data::Data;
use super::encoding;
use super::golden::check;
use super::stream::*;
use crate::stream::description::{self, Layout, UncheckedDescription};
use crate::stream::header::Header;
use crate::stream::{Cutter, Description, Filled};
use crate::{Attributes, BlockNo, Name, SigningKey, TransferId, Version};

const LAYOUT: Layout = Layout { packet_len: 64, block_len: 1024 };

fn key() -> SigningKey {
    SigningKey::from_bytes([0x22; 32])
}

fn announcement() -> Announcement {
    let (name, attributes) =
        (Name::new(b"log").unwrap(), Attributes::new(0o644, 1_700_000_000, 500));
    let stream = Description::new(name, Version(1_700_000_000_000_000_500), attributes);
    let unchecked = UncheckedDescription::new(
        &stream,
        LAYOUT,
        Duration::from_millis(300),
        *b"NONCENONCENONCE!",
    );
    let description = encoding::encode(&unchecked);
    Announcement {
        report_interval_ms: 10,
        signature: description::sign(&key(), &description),
        description,
        phase: Phase::Sending,
        oldest: Mark { block: 1, offset: 4 },
        begun: 2,
    }
}

#[track_caller]
fn check_control<C: Control>(name: &str, control: C, as_message: fn(C) -> Message<'static>) {
    let bytes = encoding::encode(&(C::KIND, &control));
    check(name, &bytes);
    let extended = [&bytes[..], b"a later field"].concat();
    assert_eq!(super::Message::parse(&extended), Ok(super::Message::Stream(as_message(control))));
}

#[test]
fn golden_control_messages_of_a_stream() {
    let (stream, instance) = (announcement().stream(), Instance(*b"INST"));
    check("stream.id", &stream.0);
    check_control("stream.announcement", announcement(), Message::Announcement);
    let report = Report {
        stream,
        host: encoding::decode(b"HOSTHOST").unwrap(),
        instance,
        name: b"pc-1".into(),
        reception: Reception { newest: 300, heard: 290, gaps: 8 },
        repair: None,
        status: Status::Receiving,
        passed: 1,
        written: 4,
        taken: 5,
        lacks: vec![Lack { ahead: 0, packets: 1, known: 2 }],
    };
    check_control("stream.report", report, Message::Report);
    let reply = Reply { stream, instance, verdict: Verdict::LeftBehind };
    check_control("stream.reply", reply, Message::Reply);
}

#[test]
fn golden_block_of_a_stream_and_its_first_packet() {
    let stream = announcement().stream();
    let mut cutter = Cutter::new(stream, LAYOUT, Some(key()));
    let [_, Ok(block)] = [(b"one\n", false), (b"two\n", true)].map(|(line, is_last)| {
        cutter.cut(&mut Vec::new(), |room| {
            room[..4].copy_from_slice(line);
            Ok::<_, Infallible>(Filled { len: 4, is_last })
        })
    });
    let bytes =
        (0..3).flat_map(|index| block.encoder.source_packet(index)).copied().collect::<Vec<_>>();
    check("stream.block", &bytes[..block.len]);
    let header = Header::from_bytes(bytes.first_chunk().unwrap(), stream, Some(key().public_key()));
    assert_eq!(header, Some(block.header));
    assert_eq!(blake3::hash(b"one\ntwo\n"), block.header.running_hash.0);

    let (address, mut message) = (Address::new(stream, 1, block.len), [0; 15 + 64]);
    let (transfer, number) = (TransferId([0; 8]), BlockNo(0));
    let edge = zdf_codec::Edge { index: 0, shift: 0 };
    Data::write_header(transfer, number, &[edge], &mut message).copy_from_slice(&bytes[..64]);
    address.stamp(&mut message);
    check("stream.data", &message);
    assert!(
        matches!(Message::parse(message[0], &message[1..]), Some(Message::Packet(at, _)) if at == address)
    );
}
