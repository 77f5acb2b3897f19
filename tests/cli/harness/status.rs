//! Asking a running command how it is, and making up hosts for a sender to show.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpStream, UdpSocket};
use std::time::Duration;

use serde_json::Value;
use socket2::{Domain, Socket, Type};

use super::{Process, Stage, binary, eventually, forge};

/// The flag that makes a command serve on a port of the kernel's choice.
pub const SERVE: &str = "--metrics 127.0.0.1:0";

/// Where a command serves its status.
#[derive(Clone, Copy)]
pub struct Served(pub SocketAddr);

impl Served {
    #[track_caller]
    pub fn by(process: &mut Process) -> Self {
        let log = process.says("/metrics\n").stderr();
        let address = log.split("http://").nth(1).and_then(|rest| rest.split('/').next());
        Self(address.unwrap().parse().unwrap())
    }

    /// The whole response to a request such as `GET /`.
    pub fn ask(self, request: &str) -> String {
        let (mut stream, mut response) = (TcpStream::connect(self.0).unwrap(), String::new());
        write!(stream, "{request} HTTP/1.1\r\nHost: zdf\r\n\r\n").unwrap();
        stream.read_to_string(&mut response).unwrap();
        response
    }

    /// Waits for a `/status.json` of which `holds` is true.
    #[track_caller]
    pub fn shows(self, what: &str, holds: impl Fn(&Value) -> bool) -> Value {
        let mut status = Value::Null;
        eventually(what, || {
            std::thread::sleep(Duration::from_millis(20));
            let response = self.ask("GET /status.json");
            let body = response.split_once("\r\n\r\n").map_or("", |(_, body)| body);
            status = serde_json::from_str(body).unwrap_or_default();
            !status.is_null() && holds(&status)
        });
        status
    }

    /// Runs `zdf status`.
    pub fn command(self, stage: &Stage, flags: &str) -> Process {
        Process::spawn(&mut stage.command(binary("zdf"), &format!("status {} {flags}", self.0)))
    }
}

/// Reports to the sender on a stage, which has no key, as hosts that have nothing.
pub struct Extras {
    socket: UdpSocket,
    sender: SocketAddr,
    announcement: Vec<u8>,
}

impl Extras {
    /// Waits for an announcement.
    pub fn join(stage: &Stage) -> Self {
        let tap = Socket::new(Domain::IPV4, Type::DGRAM, None).unwrap();
        tap.set_reuse_address(true).unwrap();
        tap.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        tap.bind(&stage.group.into()).unwrap();
        tap.join_multicast_v4(stage.group.ip(), &Ipv4Addr::LOCALHOST).unwrap();
        let (tap, mut buffer) = (UdpSocket::from(tap), [0; 1500]);
        loop {
            let (len, sender) = tap.recv_from(&mut buffer).unwrap();
            if forge::kind(&buffer) == forge::ANNOUNCEMENT {
                let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
                return Self { socket, sender, announcement: buffer[..len].into() };
            }
        }
    }

    pub fn report(&self, id: u64, name: &str) {
        let (newest, run) = (&self.announcement[3..7], &self.announcement[8..16]);
        let (kind, name_len, wide, heard_gaps_entries) =
            ([3], [name.len() as u8], [252], [1, 0, 0]);
        let fields = [
            &kind,
            run,
            &id.to_le_bytes(),
            &name_len,
            name.as_bytes(),
            &wide,
            newest,
            &heard_gaps_entries,
        ];
        self.socket.send_to(&forge::envelope(0, &fields.concat()), self.sender).unwrap();
    }

    /// Makes the sender know of `count` hosts more than the `known` ones.
    #[track_caller]
    pub fn crowd(&self, served: Served, known: usize, count: u64) {
        let counted = format!("\nzdf_send_hosts {}\n", known + count as usize);
        eventually("a crowd to be counted", || {
            // Some may be dropped, so all report until all are there.
            for id in 0..count {
                self.report(id, &format!("node{id:05}"));
                if id % 100 == 99 {
                    std::thread::sleep(Duration::from_millis(3));
                }
            }
            served.ask("GET /metrics").contains(&counted)
        });
    }
}
