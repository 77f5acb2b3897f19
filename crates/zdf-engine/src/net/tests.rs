//! The sockets against each other, on loopback and with a TTL of 0.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};
use std::time::Duration;

use super::*;

const PATIENCE: Duration = Duration::from_secs(10);

/// A group on a port that nothing else here uses.
fn group(address: &str) -> Group {
    let port = UdpSocket::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    Group::new(address.parse().unwrap(), port)
}

fn ipv6_loopback() -> Option<&'static str> {
    UdpSocket::bind("[::1]:0").is_ok().then_some("::1")
}

fn loopback() -> Option<InterfaceChoice> {
    Some(InterfaceChoice::Name("lo".into()))
}

fn sender(group: &Group, offload: bool) -> SendSocket {
    let group = group.clone();
    SendSocket::open(SendOptions {
        group,
        interface: loopback(),
        ttl: 0,
        offload,
        ..SendOptions::default()
    })
    .unwrap()
}

fn options(group: &Group) -> RecvOptions {
    RecvOptions { group: group.clone(), interface: loopback(), ..RecvOptions::default() }
}

fn receiver(group: &Group) -> RecvSocket {
    RecvSocket::open(options(group)).unwrap()
}

async fn send(socket: &SendSocket, bytes: &[u8]) -> Result<(), SendError> {
    send_all(socket, &[Batch { bytes, segment_len: bytes.len() }]).await
}

async fn send_all(socket: &SendSocket, batches: &[Batch<'_>]) -> Result<(), SendError> {
    let mut gone = 0;
    socket.try_send(batches, &mut gone)?;
    while socket.is_blocked() {
        socket.unblocked().await?;
        socket.try_send(batches, &mut gone)?;
    }
    Ok(())
}

async fn receive(socket: &mut RecvSocket, count: usize) -> Vec<(SocketAddr, Vec<u8>)> {
    let mut heard = Vec::new();
    while heard.len() < count {
        tokio::time::timeout(PATIENCE, socket.readable()).await.expect("a datagram arrives");
        heard.extend(socket.try_recv().map(|(from, bytes)| (from, bytes.to_vec())));
    }
    heard
}

async fn next(socket: &mut RecvSocket) -> Vec<u8> {
    receive(socket, 1).await.remove(0).1
}

async fn collect(control: &ControlSocket) -> (SocketAddr, Vec<u8>) {
    loop {
        tokio::time::timeout(PATIENCE, control.readable()).await.expect("a datagram arrives");
        if let Some((ends, bytes)) = control.try_recv(&mut [0; 64]) {
            return (ends.remote, bytes.to_vec());
        }
    }
}

/// Batches of several shapes, with more datagrams than one system call takes.
async fn assert_batches_arrive(sender: &SendSocket, receiver: &mut RecvSocket) {
    let bytes: Vec<u8> = (0..Batch::MAX_BYTES).map(|i| (i % 251) as u8).collect();
    let batches = [(Batch::MAX_BYTES, 1472), (0, 9), (64 * 100, 100), (30, 1400), (20_000, 8972)]
        .map(|(len, segment_len)| Batch { bytes: &bytes[..len], segment_len });
    send_all(sender, &batches).await.unwrap();
    let sent: Vec<_> = batches.iter().flat_map(|b| b.bytes.chunks(b.segment_len)).collect();
    let heard = receive(receiver, sent.len()).await;
    assert!(heard.iter().map(|(_, bytes)| bytes).eq(sent));
}

#[tokio::test]
async fn batches_arrive_as_their_datagrams_with_or_without_offload_on_either_side() {
    for (segments, coalesces) in [(true, true), (true, false), (false, true), (false, false)] {
        let group = group("239.255.90.71");
        let options = RecvOptions { offload: coalesces, ..options(&group) };
        let sender = sender(&group, segments);
        assert_batches_arrive(&sender, &mut RecvSocket::open(options).unwrap()).await;
        assert_eq!(sender.uses_offload(), segments);
    }
}

#[tokio::test]
async fn unicast_and_broadcast_arrive() {
    let ipv6 = UdpSocket::bind("[::1]:0").is_ok().then_some("::1");
    for address in ["127.0.0.1", "127.255.255.255"].into_iter().chain(ipv6) {
        let group = group(address);
        assert_batches_arrive(&sender(&group, true), &mut receiver(&group)).await;
    }
}

#[tokio::test]
async fn a_refused_batch_goes_again_unbatched_and_offload_stays_off() {
    let group = group("239.255.90.71");
    let sender = sender(&group, true);
    sys::omit_checksums(sender.control().socket());
    assert_batches_arrive(&sender, &mut receiver(&group)).await;
    assert!(!sender.uses_offload());
}

#[tokio::test]
async fn receivers_share_a_port_and_each_hears_only_its_group() {
    let first = group("239.255.90.71");
    let second = Group::new("239.255.90.72".parse().unwrap(), first.port());
    let mut receivers = [&first, &first, &second].map(receiver);
    send(&sender(&first, true), b"first").await.unwrap();
    send(&sender(&second, true), b"second").await.unwrap();
    for (receiver, expected) in receivers.iter_mut().zip(["first", "first", "second"]) {
        assert_eq!(next(receiver).await, expected.as_bytes());
        assert_eq!(receiver.try_recv().count(), 0);
    }
}

#[tokio::test]
async fn a_second_receiver_on_a_unicast_address_is_refused() {
    let group = group("127.0.0.1");
    let _first = receiver(&group);
    assert!(matches!(RecvSocket::open(options(&group)), Err(OpenError::PortTaken(_))));
}

#[tokio::test]
async fn a_source_shuts_out_other_senders() {
    for address in ["232.1.90.71", "127.255.255.255"] {
        let group = group(address);
        let [mut right, mut wrong] = [1, 2].map(|host| {
            let source = Some(Ipv4Addr::new(127, 0, 0, host).into());
            RecvSocket::open(RecvOptions { source, ..options(&group) }).unwrap()
        });
        right.rejoin().unwrap();
        send(&sender(&group, true), b"data").await.unwrap();
        assert_eq!(next(&mut right).await, b"data");
        assert_eq!(wrong.try_recv().count(), 0);
    }
}

#[tokio::test]
async fn a_source_of_the_other_family_is_wrong_usage() {
    let source = Some("::1".parse::<IpAddr>().unwrap());
    let opened = RecvSocket::open(RecvOptions { source, ..options(&group("232.1.90.71")) });
    assert!(opened.is_err_and(|error| error.is_usage()));
}

#[tokio::test]
async fn a_receiver_opens_before_its_interface_exists_and_says_what_it_waits_for() {
    let interface = Some(InterfaceChoice::Name("absent0".into()));
    let options = RecvOptions { interface, ..options(&group("239.255.90.71")) };
    let mut receiver = RecvSocket::open(options).unwrap();
    assert_eq!(receiver.interface(), None);
    assert_eq!(receiver.try_recv().count(), 0);
    assert!(receiver.rejoin().unwrap_err().is_transient());
    assert!(receiver.diagnose(Silence::NeverHeard).to_string().contains("no interface absent0"));
}

#[tokio::test]
async fn port_unreachable_is_told_once_and_costs_no_datagram() {
    for address in ["127.0.0.1"].into_iter().chain(ipv6_loopback()) {
        let group = group(address);
        let sender = sender(&group, true);
        let mut errors = Vec::new();
        for _ in 0..100 {
            errors.extend(send(&sender, b"unheard").await.err());
        }
        assert!(matches!(errors[..], [SendError::PortUnreachable(_)]), "{address}: {errors:?}");
        // The last refusal is still pending, and fails the next system call.
        assert_batches_arrive(&sender, &mut receiver(&group)).await;
    }
}

#[tokio::test]
async fn reports_and_acknowledgements_pass_even_after_a_receiver_has_left() {
    let group = group("239.255.90.71");
    let (sender, mut receiver) = (sender(&group, true), receiver(&group));
    let gone = SocketAddr::from((Ipv4Addr::LOCALHOST, group.port()));
    assert!(sender.control().try_send(gone, b"too late"));
    send(&sender, b"data").await.unwrap();
    let (origin, _) = receive(&mut receiver, 1).await.remove(0);

    let control = ControlSocket::open(&group).unwrap();
    assert!(control.try_send(origin, b"report"));
    assert!(sender.control().try_send(gone, b"too late"));
    let (reporter, report) = collect(sender.control()).await;
    assert_eq!(report, b"report");
    assert!(sender.control().try_send(reporter, b"noted"));
    assert_eq!(collect(&control).await, (origin, b"noted".to_vec()));
}

#[tokio::test]
async fn an_overflow_is_counted_in_datagrams_though_whole_batches_drop() {
    let group = group("239.255.90.71");
    let (sender, mut receiver) = (sender(&group, true), receiver(&group));
    let batch = Batch { bytes: &[0; 40 * 1400], segment_len: 1400 };
    let batches = 3 * receiver.buffer().bytes / batch.bytes.len();
    for _ in 0..batches {
        send_all(&sender, &[batch]).await.unwrap();
    }
    let mut heard = receive(&mut receiver, 1).await.len();
    while heard + (receiver.kernel_drops() as usize) < batches * 40 {
        heard += receive(&mut receiver, 1).await.len();
    }
    assert!(receiver.kernel_drops() > 0);
    assert_eq!(heard + receiver.kernel_drops() as usize, batches * 40);
}

#[test]
fn a_clamped_buffer_names_the_sysctl() {
    assert_eq!(
        ReceiveBuffer { bytes: 212_992 }.to_string(),
        "the receive buffer is 208 KiB; raise it with: sysctl -w net.core.rmem_max=33554432"
    );
}

#[tokio::test]
async fn a_reply_comes_from_the_address_that_was_asked() {
    for address in ["127.0.0.7"].into_iter().chain(ipv6_loopback()) {
        let group = group(address);
        let [asker, asked] = [(); 2].map(|()| ControlSocket::open(&group).unwrap());
        let to = SocketAddr::new(group.address(), asked.port());
        asker.try_send(to, b"report");
        tokio::time::timeout(PATIENCE, asked.readable()).await.unwrap();
        let (ends, _) = asked.try_recv(&mut [0; 64]).unwrap();
        assert_eq!(ends.local, to.ip());
        asked.reply(ends, b"acknowledgement");
        assert_eq!(collect(&asker).await, (to, b"acknowledgement".to_vec()));
    }
}
