//! The interface that is chosen, and the size of datagram that its path carries.

use std::path::Path;

use zdf_lab::{Host, Result};

use crate::rig::{MIB, PATIENCE, Rig, all_deliver, require};

const IPV4: &str = "239.255.90.70";
const IPV6: &str = "[ff15::9070]";
/// The kernel looks for IPv6 multicast routes in the local table first, and always finds one there.
const DIODE_ROUTES: &str = "route add 239.0.0.0/8 dev d0\nroute add ff15::/16 dev d0 table local";
const ONE_WAY: &str = "--rate 50M --redundancy 1.5";

/// A second host on the LAN, with a cable of its own to the origin. Default routes lead to the LAN.
fn behind_a_diode(rig: &Rig) -> Result<Host> {
    let host = rig.switch.host()?;
    rig.origin.add_cable_to(&host)?;
    for end in [&rig.origin, &host] {
        end.ip("route add default dev eth0")?;
        end.sysctl("ipv4/conf/all/rp_filter", "0")?;
        end.sysctl("ipv4/conf/d0/rp_filter", "0")?;
    }
    Ok(host)
}

/// Sends one way with `flags` on both sides, and checks that the file went by `d0` alone.
fn crosses_the_diode(rig: &Rig, host: &Host, file: &Path, flags: &str) -> Result {
    let before = rig.origin.sent()?;
    let receiver = rig.receive(host, &format!("--silent {flags}"))?;
    assert_eq!(receiver.process.event("listening", PATIENCE)?.1["interface"], "d0");
    rig.send(file, &format!("{ONE_WAY} {flags}"))?.exits_with(0, PATIENCE)?;
    let leaked = (rig.origin.sent()? - before).bytes as f64;
    require(format_args!("bytes on the LAN with {flags}"), leaked, ..1400.0);
    receiver.delivers(file).map(drop)
}

pub fn the_stream_follows_a_route_to_a_card_with_no_address(rig: &Rig) -> Result {
    let (file, host) = (rig.file(MIB)?, behind_a_diode(rig)?);
    [&rig.origin, &host].iter().try_for_each(|end| end.ip(DIODE_ROUTES))?;
    crosses_the_diode(rig, &host, &file, &format!("--group {IPV4}"))?;
    crosses_the_diode(rig, &host, &file, &format!("--group {IPV6}"))
}

pub fn the_stream_follows_a_route_whose_source_is_on_loopback(rig: &Rig) -> Result {
    let (file, host) = (rig.file(MIB)?, rig.switch.host()?);
    for (end, n) in [(&rig.origin, 1), (&host, 2)] {
        end.ip(&format!(
            "address add 10.91.0.{n}/32 dev lo\n\
             address add fd91::{n}/128 dev lo nodad\n\
             route add default dev eth0\n\
             route add 239.0.0.0/8 dev eth0 src 10.91.0.{n}\n\
             route add ff15::/16 dev eth0 src fd91::{n} table local\n\
             route del multicast ff00::/8 dev eth0 table local"
        ))?;
    }
    for (group, source) in [(IPV4, "10.91.0.1"), (IPV6, "fd91::1")] {
        let receiver =
            rig.receive(&host, &format!("--silent --group {group} --source {source}"))?;
        assert_eq!(receiver.process.event("listening", PATIENCE)?.1["interface"], "eth0");
        rig.send(&file, &format!("{ONE_WAY} --group {group}"))?.exits_with(0, PATIENCE)?;
        receiver.delivers(&file)?;
    }
    Ok(())
}

pub fn a_card_with_no_address_can_be_named(rig: &Rig) -> Result {
    let (file, host) = (rig.file(MIB)?, behind_a_diode(rig)?);
    // A receiver needs no address anywhere.
    host.ip("address flush dev eth0")?;
    for group in [IPV4, IPV6, "[ff02::9070]", "255.255.255.255"] {
        crosses_the_diode(rig, &host, &file, &format!("--group {group} --interface d0"))?;
    }
    Ok(())
}

/// The hosts share their name, machine id and output path, and report from an address on `lo`.
pub fn cloned_hosts_with_no_address_count_apart(rig: &Rig) -> Result {
    let (file, folder) = (rig.file(MIB)?, rig.scratch.folder()?);
    let hosts = rig.switch.hosts(2)?;
    let sender = rig.send(&file, "--rate 50M --receivers 2 --duration 30s")?;
    for host in &hosts {
        let address = host.ipv4();
        host.ip(&format!(
            "address flush dev eth0\naddress add {address}/32 dev lo\nroute add default dev eth0"
        ))?;
        let receiver = crate::rig::Receiver::start(host, folder.clone(), [])?;
        receiver.process.exits_with(0, PATIENCE)?;
    }
    sender.exits_with(0, PATIENCE).map(drop)
}

pub fn an_ipv6_route_that_nobody_chose_does_not_lead_to_a_card_with_no_address(
    rig: &Rig,
) -> Result {
    let (file, host) = (rig.file(MIB)?, behind_a_diode(rig)?);
    // The kernel takes the route of the interface that came up first.
    rig.origin.ip("link set eth0 down\nlink set eth0 up")?;
    rig.origin.plug_in()?;
    assert!(rig.origin.run("ip route get ff15::9070", "")?.contains("dev d0"));
    let receivers = [rig.receive(&host, &format!("--group {IPV6} --interface eth0"))?];
    let _sender = rig.send(&file, &format!("--rate 50M --group {IPV6}"))?;
    all_deliver(&receivers, &file).map(drop)
}

pub fn a_sender_with_no_address_at_all_waits_for_one(rig: &Rig) -> Result {
    let (file, host) = (rig.file(MIB)?, rig.switch.host()?);
    rig.origin.ip("address flush dev eth0\nroute add 239.0.0.0/8 dev eth0")?;
    let receiver = rig.receive(&host, "")?;
    let sender = rig.send(&file, ONE_WAY)?;
    sender.line("eth0 has no IPv4 address", PATIENCE)?;
    rig.origin.ip(&format!("address add {}/16 dev eth0", rig.origin.ipv4()))?;
    receiver.delivers(&file).map(drop)
}

pub fn an_interface_answers_to_its_alternative_names(rig: &Rig) -> Result {
    const LONG: &str = "enp0s20f0u1u2u3c2i1";
    let (file, host) = (rig.file(MIB)?, rig.switch.host()?);
    for end in [&rig.origin, &host] {
        end.ip(&format!("link property add dev eth0 altname lan altname {LONG}"))?;
    }
    for flags in [
        format!("--interface {LONG}"),
        "--interface lan".into(),
        format!("--group [ff02::9070%{LONG}]"),
        format!("--group [ff02::9070%lan] --interface {LONG}"),
    ] {
        let receiver = rig.receive(&host, &flags)?;
        rig.send(&file, &format!("--rate 50M --receivers 1 {flags}"))?.exits_with(0, PATIENCE)?;
        receiver.delivers(&file)?;
    }
    Ok(())
}

pub fn datagrams_fit_the_mtu_of_the_route_and_of_ipv6(rig: &Rig) -> Result {
    let (file, host) = (rig.file(MIB)?, rig.switch.host()?);
    rig.origin.sysctl("ipv6/conf/eth0/mtu", "1400")?;
    rig.origin.ip(&format!(
        "route add 239.0.0.0/8 dev eth0 mtu 1400\n\
         route add {} dev eth0 mtu 1300\n\
         route add {} dev eth0 mtu 1300",
        host.ipv4(),
        host.ipv6()
    ))?;
    let unicast = [host.ipv4().to_string(), format!("[{}]", host.ipv6())];
    for group in [IPV4, IPV6, "[ff02::9070%eth0]", &unicast[0], &unicast[1]] {
        for choice in ["", "--interface eth0"] {
            let receiver = rig.receive(&host, &format!("--group {group}"))?;
            let flags = format!("--group {group} {choice} --rate 50M --receivers 1 --duration 20s");
            rig.send(&file, &flags)?.exits_with(0, PATIENCE)?;
            receiver.delivers(&file)?;
        }
    }
    Ok(())
}
