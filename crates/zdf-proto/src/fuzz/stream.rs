//! A stream whose datagrams are damaged in both directions.

use std::time::Duration;

use arbitrary::{Result, Unstructured};

use super::damage;
use crate::SigningKey;
use crate::sim::stream_world::{LAYOUT, Tamper, World};
use crate::wire::envelope::checksum;
use crate::wire::stream::{DATA_KIND, REPAIR_KIND};

/// The checksum is made afresh after the damage, which spares the bytes before the sequence number.
const SPARED: usize = 3;

/// Whatever arrives, a receiver writes only the stream's own bytes in their places, and completes
/// only with all of them. Neither end spins, and both come to an end.
pub fn stream(script: &mut Unstructured) -> Result<()> {
    let key = script.arbitrary::<bool>()?.then(|| SigningKey::from_bytes([1; 32]));
    let limits = *script.choose(&[(Some(1), None), (None, Some(1.3)), (Some(1), Some(1.1))])?;
    let outage = Duration::from_millis(*script.choose(&[0, 30])?);
    let mut world = World::new(0, limits, |config, options| {
        (config.signing_key, config.outage) = (key.clone(), outage);
        options.stall = Duration::from_secs(1);
    });
    let (skip_gaps, loss) = (script.arbitrary()?, *script.choose(&[0.0, 0.1, 0.3])?);
    world.receive(loss, |config, options| {
        config.trusted.extend(key.map(|key| key.public_key()));
        (options.skip_gaps, options.patience) = (skip_gaps, Some(Duration::from_secs(1)));
    });
    let mut writes = Vec::new();
    for _ in 0..script.int_in_range(0..=4)? {
        writes.push(script.int_in_range(0..=LAYOUT.block_len)? >> script.int_in_range(0..=8)?);
    }
    world.tamper = tamper(script.bytes(script.len())?.into());
    for len in writes {
        world.write(len);
        world.run_for(Duration::from_millis(120));
    }
    world.is_input_closed = true;
    let limit = world.now + Duration::from_secs(3);
    world.run_until(|world| world.ending.is_some() || world.now > limit);
    world.sender.abort();
    world.finish();

    assert!(world.has_all(0) || !world.hosts[0].is_complete());
    let written = &world.hosts[0].output().bytes;
    let is_true = |(&byte, &sent): (&u8, &u8)| byte == sent || skip_gaps && byte == 0;
    assert!(written.len() <= world.input.len() && written.iter().zip(&world.input).all(is_true));
    Ok(())
}

/// Damages some datagrams, until the script runs out.
fn tamper(mut rest: Vec<u8>) -> Tamper {
    let mut untouched = 0_u8;
    Box::new(move |datagram| {
        // Packets far outnumber all else, so most of them are passed over.
        if untouched > 0 && matches!(datagram[7], DATA_KIND | REPAIR_KIND) {
            untouched -= 1;
            return;
        }
        let script = &mut Unstructured::new(&rest);
        let mut body = datagram.drain(SPARED..).collect::<Vec<_>>();
        body.truncate(body.len() - 4);
        let _ = damage(script, &mut body);
        untouched = script.int_in_range(0..=31).unwrap_or(0);
        datagram.extend(body);
        datagram.extend(checksum(datagram));
        rest.drain(..rest.len() - script.len());
    })
}
