//! The lab's own faults are what they claim to be.

use std::net::UdpSocket;
use std::thread;
use std::time::{Duration, Instant};

use nix::sys::socket::{setsockopt, sockopt};
use zdf_lab::{Host, Result};

use crate::rig::{PATIENCE, Rig, require};

pub fn a_delay_keeps_every_datagram_in_order_at_200_megabits(rig: &Rig) -> Result {
    const COUNT: u32 = 34_000;
    const SPACING: Duration = Duration::from_micros(58);
    let host = rig.switch.host()?;
    host.delay(Duration::from_millis(300))?;
    let (near, far) = connected(&rig.origin, &host)?;

    let start = Instant::now();
    near.send(&[0; 4])?;
    next_number(&far)?;
    far.send(&[0; 4])?;
    next_number(&near)?;
    require("seconds of the first round trip", start.elapsed().as_secs_f64(), 0.3..0.6);

    thread::scope(|scope| {
        scope.spawn(|| {
            let (start, mut datagram) = (Instant::now(), [0; 1472]);
            for number in 0..COUNT {
                thread::sleep((SPACING * number).saturating_sub(start.elapsed()));
                datagram[..4].copy_from_slice(&number.to_be_bytes());
                near.send(&datagram).expect("the link is up");
            }
        });
        for number in 0..COUNT {
            assert_eq!(next_number(&far)?, number);
        }
        Ok(())
    })
}

pub fn a_run_of_losses_is_exact(rig: &Rig) -> Result {
    let host = rig.switch.host()?;
    let (near, far) = connected(&rig.origin, &host)?;
    host.lose_run(5..135)?;
    for number in 0..140_u32 {
        near.send(&number.to_be_bytes())?;
        if !(5..135).contains(&number) {
            assert_eq!(next_number(&far)?, number);
        }
    }
    Ok(())
}

fn connected(a: &Host, b: &Host) -> Result<(UdpSocket, UdpSocket)> {
    let open = |host: &Host, peer: &Host| {
        host.inside(|| {
            let socket = UdpSocket::bind((host.ipv4(), 9000))?;
            socket.connect((peer.ipv4(), 9000))?;
            socket.set_read_timeout(Some(PATIENCE))?;
            setsockopt(&socket, sockopt::RcvBufForce, &(128 << 20))?;
            Ok(socket)
        })
    };
    Ok((open(a, b)?, open(b, a)?))
}

fn next_number(socket: &UdpSocket) -> Result<u32> {
    let mut number = [0; 4];
    socket.recv(&mut number)?;
    Ok(u32::from_be_bytes(number))
}
