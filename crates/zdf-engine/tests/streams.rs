//! Streams from a program's own reader, on loopback with a TTL of 0.

use std::io::{self, Read};
use std::net::UdpSocket;

use zdf_engine::{Ending, Error, Group, InterfaceChoice, Receiver, Sender, StreamFailure};

struct Broken;

impl Read for Broken {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        Err(io::Error::other("the tape has torn"))
    }
}

/// How the sender and the receiver end, and what the receiver delivers.
async fn stream(
    reader: impl Read + Send + 'static,
) -> (Result<Ending, Error>, Ending, Option<Vec<u8>>) {
    let inbox = tempfile::tempdir().unwrap();
    let free_port = UdpSocket::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let group: Group = format!("239.255.91.2:{free_port}").parse().unwrap();
    let loopback: InterfaceChoice = "127.0.0.1".parse().unwrap();
    let receiver = Receiver::builder().group(group.clone()).interface(loopback.clone());
    let receiver = receiver.into_folder(inbox.path()).start().await.unwrap();
    let sender = Sender::builder().group(group).interface(loopback).ttl(0).receivers(1);
    let sender = sender.stream_reader(reader).name(Some("tape".into())).start().await.unwrap();
    let (sent, received) = (sender.wait().await, receiver.wait().await.unwrap());
    (sent, received, std::fs::read(inbox.path().join("tape")).ok())
}

#[tokio::test]
async fn what_a_reader_gives_arrives() {
    let (sent, received, copy) = stream(io::repeat(7).take(3 << 20)).await;
    assert!(matches!((sent, received), (Ok(Ending::Delivered), Ending::Delivered)));
    assert!(copy == Some(vec![7; 3 << 20]));
}

#[tokio::test]
async fn a_reader_that_fails_does_not_pass_for_the_end() {
    // It is longer than the window, so it fails after the start.
    let (sent, received, copy) = stream(io::repeat(7).take(30 << 20).chain(Broken)).await;
    assert!(sent.unwrap_err().to_string().contains("the tape has torn") && copy.is_none());
    let Ending::StreamFailed { failure, .. } = received else { panic!("it ended as {received:?}") };
    assert!(matches!(*failure, StreamFailure::Aborted));
}
