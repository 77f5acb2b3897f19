//! Spools that a crash, a bad disk or a forger has been at.

use arbitrary::{Result, Unstructured};

use super::sample::{Host, SAMPLES};
use super::{damage, magnitude, some_bytes};
use crate::block::chunk::{self, Chunk, Entry, Placed};
use crate::block::packet::Arrival;
use crate::sim::store::MemoryStore;
use crate::wire::Message;
use crate::{Spool, Store};

/// A chunk is read back exactly or not at all, and a receiver that resumes from any spool at all
/// delivers the right file.
pub fn spool(script: &mut Unstructured) -> Result<()> {
    let (sample, store) = (script.choose(&*SAMPLES)?, MemoryStore::default());
    let spool = store.open(&sample.publication).expect("memory does not fail");
    while !script.is_empty() {
        let (block, mut chunk) = (sample.choose_block(script)?, Chunk::new());
        let draws = sample.draws(block, script.arbitrary::<u8>()?.into());
        let mut messages: Vec<_> = draws.take(script.int_in_range(0..=12)?).collect();
        if script.arbitrary()? {
            messages.extend(sample.source_or_repair(script, block)?);
        }
        for mut message in messages {
            damage(script, &mut message)?;
            let arrival: Arrival = match Message::parse(&message) {
                Ok(Message::Data(data)) => data.into(),
                Ok(Message::Repair(repair)) => repair.into(),
                _ => continue,
            };
            assert!(chunk.push(Entry::Packet(arrival.packet)));
        }
        if script.ratio(1, 4)? {
            // It claims packets that are not in their place.
            let claimed = Placed::encode(script.int_in_range(0..=12)?..magnitude(script)? as u16);
            assert!(chunk.push(Entry::Placed(Placed(&[claimed]))));
        }
        let mut bytes = chunk.finish().to_vec();
        assert!(chunk::spooled_entries(&bytes).eq(chunk.entries()));

        damage(script, &mut bytes)?;
        if script.int_in_range(0..=7)? == 7 {
            bytes = some_bytes(script)?.into();
        }
        let len = |entry| match entry {
            Entry::Packet(packet) => packet.payload().len(),
            Entry::Placed(Placed(ranges)) => ranges.as_flattened().len(),
        };
        let read: usize = chunk::spooled_entries(&bytes).map(len).sum();
        assert!(read <= bytes.len());
        let Ok(()) = spool.append(block, &[&bytes]);
    }
    Host::new(store, |_| ()).assert_receives(sample);
    Ok(())
}
