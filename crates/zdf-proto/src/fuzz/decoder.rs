//! Any graph at all, into the decoder of either profile.

use std::sync::LazyLock;

use arbitrary::{Result, Unstructured};
use zdf_codec::{Code, Edge, LANE, MAX_SHIFT, Workspace, paper};

use super::damage;
use super::sample::Sample;
use crate::block::chunk::Entry;
use crate::block::decoder::{BlockDecoder, Decoded};
use crate::block::packet::AnyPacket;
use crate::wire::data::{self, Packet};
use crate::{BlockNo, Geometry, Profile};

const BLOCK: BlockNo = BlockNo(0);

static PAPER: LazyLock<Sample> = LazyLock::new(|| {
    Sample::new("paper", Geometry::new(Profile::Paper, 100_000, 125, 108 << 10).unwrap())
});

/// True packets give the true block or none, however odd their edges and however the attempts are
/// spaced. False ones give nothing else that verifies.
pub fn decoder(script: &mut Unstructured) -> Result<()> {
    let fast;
    // A block of the paper's takes a hundred times as long as a small fast one.
    let (sample, precoded_packets) = if script.int_in_range(0..=31)? == 31 {
        (&*PAPER, paper::Code::standard().precoded_packets())
    } else {
        let (k, packet_len) = (script.int_in_range(1..=300)?, LANE * script.int_in_range(1..=9)?);
        let geometry = Geometry::new(Profile::Fast, (k * packet_len) as u64, packet_len, 1 << 20);
        fast = Sample::new("fast", geometry.unwrap());
        (&fast, Code::new(k, packet_len).unwrap().precoded_packets())
    };
    let manifest = sample.publication.manifest;
    let k = manifest.geometry().source_packets(BLOCK) as usize;
    let (honest, mut draws) = (script.arbitrary()?, sample.draws(BLOCK, script.arbitrary()?));

    let (mut decoder, mut workspace) =
        (BlockDecoder::new(&manifest.geometry(), BLOCK), Workspace::default());
    let mut messages = Vec::new();
    while !script.is_empty() && messages.len() < 3 * k + 64 {
        match script.int_in_range(0..=3)? {
            0 => messages.extend(draws.by_ref().take(script.int_in_range(1..=k)?)),
            _ => messages.push(sample.data(BLOCK, &edges(script, precoded_packets)?)),
        }
        if let (false, Some(last)) = (honest, messages.last_mut()) {
            damage(script, last)?;
        }
        let packets = messages.iter().filter_map(|message| {
            let packet = AnyPacket::Output(Packet::parse(message.get(data::HEADER - 1..)?)?);
            Entry::Packet(packet.trimmed(&manifest.geometry())?).output()
        });
        if !script.is_empty() && script.int_in_range(0..=3)? != 0 {
            continue;
        }
        match decoder.attempt(packets, k, &mut workspace) {
            Decoded::Short { packets, offered } => {
                assert!(packets <= offered && (!honest || packets == messages.len()))
            }
            // Even true packets are given up on, once they hold more edges than the bound.
            Decoded::Unsound => break,
            Decoded::Block { bytes, packets_used } => {
                let block = &bytes[..sample.bytes.len()];
                assert!((k..=messages.len()).contains(&packets_used));
                assert!(!honest || block == sample.bytes, "true packets give a false block");
                assert_eq!(manifest.verifies(BLOCK, block, &[]), block == sample.bytes);
                break;
            }
        }
    }
    Ok(())
}

/// Distinct precoded packets under any shifts: mostly a few, at times as many as the wire allows.
fn edges(script: &mut Unstructured, precoded_packets: usize) -> Result<Vec<Edge>> {
    let most = if script.int_in_range(0..=15)? == 15 { u8::MAX } else { 4 };
    let mut edges: Vec<Edge> = Vec::new();
    for _ in 0..script.int_in_range(1..=most)? {
        let index = script.choose_index(precoded_packets)? as u16;
        if edges.iter().all(|edge| edge.index != index) {
            edges.push(Edge { index, shift: script.int_in_range(0..=MAX_SHIFT)? });
        }
    }
    Ok(edges)
}
