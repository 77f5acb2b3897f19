//! Sends a folder to a receiver that loses a tenth of the datagrams, and checks the copy.
//!
//! Both ends run in this process. With loopback and a TTL of 0, nothing leaves the host.

use std::net::UdpSocket;
use std::{error::Error, fs};

use zdf_engine::{Ending, Event, Group, InterfaceChoice, Receiver, Sender};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let scratch = tempfile::tempdir()?;
    let (original, inbox) = (scratch.path().join("photos"), scratch.path().join("inbox"));
    let files = [("cat.raw", vec![7; 3 << 20]), ("notes.txt", b"two files\n".to_vec())];
    fs::create_dir(&original)?;
    for (name, bytes) in &files {
        fs::write(original.join(name), bytes)?;
    }

    let free_port = UdpSocket::bind("127.0.0.1:0")?.local_addr()?.port();
    let group: Group = format!("239.255.91.1:{free_port}").parse()?;
    let loopback: InterfaceChoice = "127.0.0.1".parse()?;

    let receiver = Receiver::builder().group(group.clone()).interface(loopback.clone());
    let mut receiver = receiver.simulate_loss(0.1).into_folder(&inbox).start().await?;
    let sender = Sender::builder().group(group).interface(loopback).ttl(0);
    let sender = sender.path(&original).receivers(1).start().await?;

    while let Some(event) = receiver.next_event().await {
        match event {
            Event::Started { publication, .. } => println!("receiving {}", publication.name),
            Event::Complete { summary, .. } => {
                println!(
                    "done in {:.1?}; {} packets were lost",
                    summary.time, summary.packets_lost
                );
            }
            _ => {}
        }
    }
    assert!(matches!(receiver.wait().await?, Ending::Delivered));
    assert!(matches!(sender.wait().await?, Ending::Delivered));

    for (name, bytes) in &files {
        assert!(fs::read(inbox.join("photos").join(name))? == *bytes, "{name} differs");
    }
    println!("the copy is identical");
    Ok(())
}
