//! Damaged and forged pages of a journal, and damaged files of one, at both ends.

use std::time::Duration;

use arbitrary::{Result, Unstructured};

use super::sample::{Host, PUBLISHER, SAMPLES, address, control};
use super::{damage, magnitude};
use crate::journal::{JournalId, encode};
use crate::sim::store::MemoryStore;
use crate::wire::journal::{Page, SignedPage};
use crate::{Journal, Link, Sender, SenderConfig};

/// A journal that parses can be written, read back and announced. A receiver believes no page that
/// it should not trust, outlives any state from its disk, and afterwards still takes a transfer.
pub fn journal(script: &mut Unstructured) -> Result<()> {
    let trusts = script.arbitrary::<bool>()?;
    let mut host = Host::new(MemoryStore::default(), |config| {
        config.trusted.extend(trusts.then(|| PUBLISHER.public_key()));
    });
    let mut may_know = !trusts;
    while !script.is_empty() {
        match script.int_in_range(0..=5)? {
            0 => read_a_senders_file(script, &host)?,
            1 => {
                let Some(state) = host.receiver.take_journal_state() else { continue };
                let mut state = state.into_bytes();
                damage(script, &mut state)?;
                host.restart();
                host.receiver.restore_journal_state(host.now, &String::from_utf8_lossy(&state));
            }
            2 => host.now += Duration::from_millis(1 << script.int_in_range(0..=19)?),
            _ => may_know |= hear_a_page(script, &mut host)?,
        }
        host.settle();
        assert!(may_know || !host.receiver.knows_a_journal());
        assert!(host.receiver.missed().all(|missed| (0.0..=1.0).contains(&missed.share)));
        assert!(host.receiver.knows_a_journal() || host.receiver.unheard_entries() == 0);
    }
    host.assert_receives(&SAMPLES[0]);
    Ok(())
}

/// Returns whether it was signed.
fn hear_a_page(script: &mut Unstructured, host: &mut Host) -> Result<bool> {
    let mut entries = Vec::new();
    for _ in 0..script.int_in_range(0..=4)? {
        let mut entry = encode(&script.choose(&*SAMPLES)?.publication);
        damage(script, &mut entry)?;
        entries.push(entry);
    }
    let (journal, first) = (JournalId([script.int_in_range(0..=20)?; 8]), magnitude(script)?);
    let key = script.arbitrary::<bool>()?.then_some(&*PUBLISHER);
    let mut message = control(&SignedPage::new(&Page { journal, first, entries }, key));
    damage(script, &mut message)?;
    let mut datagram = host.seal(0, &message);
    let _ = host.receiver.handle(host.now, address(1), &mut datagram);
    Ok(key.is_some())
}

fn read_a_senders_file(script: &mut Unstructured, host: &Host) -> Result<()> {
    let mut journal = Journal::new([1; 8]);
    let mut text = journal.to_text(0);
    for _ in 0..script.int_in_range(0..=12)? {
        journal.start(&script.choose(&*SAMPLES)?.publication, 0, &mut text);
    }
    let mut bytes = text.into_bytes();
    damage(script, &mut bytes)?;
    let Ok(read) = Journal::parse(&bytes) else { return Ok(()) };
    assert_eq!(Journal::parse(read.to_text(0).as_bytes()).as_ref(), Ok(&read));
    let mut sender = Sender::new(host.now, SenderConfig::new(Link::new(576, true)));
    sender.announce_journal(host.now, read);
    let pages = sender.closing_pages().expect("it has a journal");
    assert!(pages.batches().all(|batch| batch.datagram_len <= 576 - 48));
    Ok(())
}
