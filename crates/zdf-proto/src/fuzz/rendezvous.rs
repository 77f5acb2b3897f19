//! Damaged questions and offers.

use arbitrary::{Result, Unstructured};

use super::damage;
use crate::rendezvous::{Message, Offer};

/// Whatever decodes is no shorter than an answer to it, and an offer names a usable address.
pub fn rendezvous(script: &mut Unstructured) -> Result<()> {
    let offer = Offer { address: script.arbitrary::<u32>()?.into(), run: script.arbitrary()? };
    let mut datagram = script.choose(&[Message::Question, Message::Offer(offer)])?.encode();
    damage(script, &mut datagram)?;
    let Some(message) = Message::decode(&datagram) else { return Ok(()) };
    assert!(datagram.len() >= Message::LEN);
    if let Message::Offer(offer) = message {
        assert!(!offer.address.is_unspecified());
        assert_eq!(message.encode(), datagram[..Message::LEN]);
    }
    Ok(())
}
