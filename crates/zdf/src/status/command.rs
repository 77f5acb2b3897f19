//! `zdf status`: asks a running command how it is.

use std::io::{self, Write};
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, Empty, Limited};
use hyper::{Request, StatusCode, header};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;

use super::document::Document;
use super::table;
use crate::exit::{Exit, Failure};

/// Those of the sample configurations of the sender, the receiver and the relay.
const USUAL_PORTS: [u16; 3] = [9071, 9072, 9073];
const TIMEOUT: Duration = Duration::from_secs(10);
/// More than the most hosts that a sender keeps would take.
const MAX_BYTES: usize = 256 << 20;

/// Why there is no status to show.
#[derive(Debug, thiserror::Error)]
pub(crate) enum StatusError {
    #[error(
        "nothing answers at {0}: {1}\n\
         give the address that zdf-send, zdf-recv or zdf relay has as its --metrics"
    )]
    Unreachable(String, io::Error),
    #[error("{0} has not answered within {TIMEOUT:?}")]
    TimedOut(SocketAddr),
    #[error("{0} serves no status ({1})\nif it is zdf, it may be of the first release")]
    Refused(SocketAddr, StatusCode),
    #[error("{0} does not answer as zdf does: {1}")]
    Garbled(SocketAddr, Box<dyn std::error::Error + Send + Sync>),
}

pub(crate) async fn run(address: Option<SocketAddr>, json: bool) -> Result<Exit, Failure> {
    let (address, body) = match address {
        Some(address) => (address, fetch(address).await?),
        None => fetch_from_usual_ports().await?,
    };
    let document: Document = serde_json::from_slice(&body)
        .map_err(|error| StatusError::Garbled(address, error.into()))?;
    let text = if json { body } else { (table::lines(&document).join("\n") + "\n").into() };
    match io::stdout().write_all(&text) {
        Err(cause) if cause.kind() != io::ErrorKind::BrokenPipe => {
            Err(Failure::System { action: "write to standard output", cause })
        }
        _ => Ok(if document.current { Exit::Done } else { Exit::Failed }),
    }
}

async fn fetch_from_usual_ports() -> Result<(SocketAddr, Bytes), StatusError> {
    let mut cause = io::ErrorKind::ConnectionRefused.into();
    for address in USUAL_PORTS.map(|port| SocketAddr::from((Ipv4Addr::LOCALHOST, port))) {
        match fetch(address).await {
            Err(StatusError::Unreachable(_, error)) => cause = error,
            fetched => return Ok((address, fetched?)),
        }
    }
    let [first, .., last] = USUAL_PORTS;
    Err(StatusError::Unreachable(format!("127.0.0.1, ports {first} to {last}"), cause))
}

async fn fetch(address: SocketAddr) -> Result<Bytes, StatusError> {
    let garbled = |error: hyper::Error| StatusError::Garbled(address, error.into());
    let exchange = async {
        let stream = (TcpStream::connect(address).await)
            .map_err(|cause| StatusError::Unreachable(address.to_string(), cause))?;
        let (mut sender, connection) =
            hyper::client::conn::http1::handshake(TokioIo::new(stream)).await.map_err(garbled)?;
        tokio::spawn(connection);
        let request = Request::get("/status.json").header(header::HOST, address.to_string());
        let request = request.body(Empty::<Bytes>::new()).expect("an address is a valid header");
        let response = sender.send_request(request).await.map_err(garbled)?;
        if response.status() != StatusCode::OK {
            return Err(StatusError::Refused(address, response.status()));
        }
        let body = Limited::new(response.into_body(), MAX_BYTES).collect().await;
        Ok(body.map_err(|error| StatusError::Garbled(address, error))?.to_bytes())
    };
    tokio::time::timeout(TIMEOUT, exchange).await.unwrap_or(Err(StatusError::TimedOut(address)))
}
