//! The HTTP server: one request a connection, and bounds on what clients can cost.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{self, JoinHandle};
use tokio::time::{sleep, timeout};
use tracing::debug;

use super::routes::Routes;

/// One more evicts the oldest. A scrape takes a millisecond, so idlers cannot crowd it out.
const MAX_CLIENTS: usize = 16;
const MAX_REQUEST_BYTES: usize = 8192;
/// Prometheus's own default limit on a scrape.
const CLIENT_TIMEOUT: Duration = Duration::from_secs(10);
/// Accepting fails again at once for as long as descriptors are short.
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

/// Serves on the current runtime until it is dropped.
pub(crate) struct Server {
    address: SocketAddr,
    acceptor: Task,
}

/// The address for `--metrics` cannot be used.
#[derive(Debug, thiserror::Error)]
#[error("cannot serve metrics at {address}: {cause}")]
pub(crate) struct BindError {
    address: SocketAddr,
    cause: io::Error,
}

impl Server {
    pub(crate) async fn bind(address: SocketAddr, routes: Routes) -> Result<Self, BindError> {
        let failed = |cause| BindError { address, cause };
        let listener = TcpListener::bind(address).await.map_err(failed)?;
        let address = listener.local_addr().map_err(failed)?;
        Ok(Self { address, acceptor: Task(tokio::spawn(accept(listener, routes))) })
    }

    /// Where it listens, with the port that the kernel chose if it was asked to.
    pub(crate) fn address(&self) -> SocketAddr {
        self.address
    }

    /// Returns once the port is free. Dropping a server frees it only some time later.
    pub(super) async fn close(mut self) {
        self.acceptor.0.abort();
        let _ = (&mut self.acceptor.0).await;
    }
}

/// A task that ends with its handle.
struct Task(JoinHandle<()>);

impl Drop for Task {
    fn drop(&mut self) {
        self.0.abort();
    }
}

async fn accept(listener: TcpListener, routes: Routes) {
    let mut clients = VecDeque::<Task>::new();
    loop {
        let Ok((stream, peer)) = listener.accept().await else {
            sleep(ACCEPT_RETRY).await;
            continue;
        };
        clients.retain(|client| !client.0.is_finished());
        if clients.len() == MAX_CLIENTS {
            clients.pop_front();
        }
        let routes = routes.clone();
        clients.push_back(Task(tokio::spawn(async move {
            if let Ok(Err(error)) = timeout(CLIENT_TIMEOUT, answer(stream, &routes)).await {
                debug!("metrics client {peer}: {error}");
            }
        })));
        // The runtime also moves the data, which a burst of connections must not hold up.
        task::yield_now().await;
    }
}

async fn answer(stream: TcpStream, routes: &Routes) -> hyper::Result<()> {
    let service = service_fn(|request| {
        std::future::ready(Ok::<_, Infallible>(
            routes.answer(request.method(), request.uri().path()),
        ))
    });
    http1::Builder::new()
        .keep_alive(false)
        // As `nc` does, a client may close its side once it has asked.
        .half_close(true)
        .title_case_headers(true)
        .max_buf_size(MAX_REQUEST_BYTES)
        .serve_connection(TokioIo::new(stream), service)
        .await
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::super::SenderMetrics;
    use super::*;

    const SCRAPE: &str = "GET /metrics HTTP/1.1\r\nHost: x\r\n\r\n";

    async fn server() -> Server {
        let metrics = SenderMetrics::new();
        metrics.packets.inc_by(7);
        Server::bind(
            ([127, 0, 0, 1], 0).into(),
            Routes { registry: metrics.registry, ..Routes::default() },
        )
        .await
        .unwrap()
    }

    async fn ask(server: &Server, request: &str) -> io::Result<String> {
        let mut stream = TcpStream::connect(server.address()).await?;
        stream.write_all(request.as_bytes()).await?;
        let mut response = String::new();
        stream.read_to_string(&mut response).await?;
        Ok(response)
    }

    #[tokio::test]
    async fn only_a_get_of_metrics_is_answered_with_them() {
        let server = server().await;
        let response = ask(&server, SCRAPE).await.unwrap();
        let (head, body) = response.split_once("\r\n\r\n").unwrap();
        assert!(head.starts_with("HTTP/1.1 200 "));
        assert!(head.contains(&format!("Content-Length: {}\r\n", body.len())));
        assert!(body.contains("zdf_send_packets_total 7\n") && body.ends_with("# EOF\n"));
        for (request, status) in [("GET /other", "404"), ("POST /metrics", "405")] {
            let response = ask(&server, &format!("{request} HTTP/1.1\r\n\r\n")).await.unwrap();
            assert!(response.starts_with(&format!("HTTP/1.1 {status} ")), "{response}");
        }
    }

    #[tokio::test]
    async fn idle_clients_are_evicted_and_do_not_delay_a_scrape() {
        let server = server().await;
        let mut idlers = Vec::new();
        for _ in 0..3 * MAX_CLIENTS {
            idlers.push(TcpStream::connect(server.address()).await.unwrap());
        }
        let checks = async {
            assert!(ask(&server, SCRAPE).await.unwrap().starts_with("HTTP/1.1 200 "));
            assert_eq!(idlers[0].read(&mut [0]).await.unwrap(), 0);
        };
        timeout(CLIENT_TIMEOUT / 2, checks).await.unwrap();
    }

    #[tokio::test]
    async fn an_endless_request_is_cut_off() {
        let request = format!("GET /metrics HTTP/1.1\r\nX: {}\r\n\r\n", "a".repeat(20_000));
        let response = ask(&server().await, &request).await.unwrap_or_default();
        assert!(response.is_empty() || response.starts_with("HTTP/1.1 431 "), "{response}");
    }

    #[tokio::test]
    async fn a_port_in_use_is_named() {
        let first = server().await;
        let error = Server::bind(first.address(), Routes::default()).await.err().unwrap();
        assert!(error.to_string().contains(&first.address().to_string()));
    }
}
