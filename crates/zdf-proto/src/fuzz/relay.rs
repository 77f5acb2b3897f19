//! Any datagrams from any addresses, into a relay.

use std::rc::Rc;
use std::time::{Duration, Instant};

use arbitrary::{Result, Unstructured};

use super::sample::address;
use super::some_bytes;
use crate::Relay;

const MAX_FLOWS: usize = 5;

/// A relay holds no more ports than it counts, counts no more than it may hold, sends a report only
/// to the source that it is for, and gives an echo no stream.
pub fn relay(script: &mut Unstructured) -> Result<()> {
    let (mut now, ports) = (Instant::now(), Rc::new(()));
    let mut relay = Relay::new(now, MAX_FLOWS);
    while !script.is_empty() {
        let (source, host) = (script.int_in_range(1..=80)?, script.int_in_range(1..=9)?);
        let (flow, open) = ((address(source), address(host)), || Some((source, Rc::clone(&ports))));
        let start: &[u8] = if script.int_in_range(0..=7)? == 7 { b"" } else { b"zd" };
        let bytes = some_bytes(script)?;
        let datagram = [start, &bytes[..bytes.len().min(40)]].concat();
        let passed = match script.int_in_range(0..=7)? {
            0..=2 => relay.forward(now, flow.0, &datagram, open).map(|port| port.0).inspect(|_| {
                assert!(relay.forward(now, address(0), &datagram, open).is_err());
            }),
            3..=5 => relay.report(now, flow, &datagram, open).map(|port| port.0),
            6 => relay.reply(flow.0, flow, &datagram).map(|port| port.0),
            _ => {
                now += Duration::from_millis(1 << script.int_in_range(0..=19)?);
                relay.expire(now);
                continue;
            }
        };
        assert!(passed.is_err() || passed == Ok(source));
        assert_eq!(Rc::strong_count(&ports) - 1, relay.streams() + relay.flows());
        assert!(relay.streams() <= 64 && relay.flows() <= MAX_FLOWS);
    }
    Ok(())
}
