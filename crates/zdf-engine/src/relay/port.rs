//! A socket of a relay's own, whose datagrams all come to the loop by one channel.

use std::net::SocketAddr;
use std::sync::Arc;

use tokio::sync::mpsc;
use tokio::task::AbortHandle;

use crate::net::{ControlSocket, Ends};

/// As long as any report or acknowledgement that a sender or a receiver reads.
const MAX_DATAGRAM: usize = 1500;

/// What a port is for.
#[derive(Clone, Copy)]
pub(super) enum Purpose {
    Stream { source: SocketAddr },
    Flow { source: SocketAddr, host: Ends },
}

pub(super) struct Arrival {
    pub(super) at: Purpose,
    pub(super) ends: Ends,
    pub(super) datagram: Vec<u8>,
}

/// Dropping it closes the socket.
pub(super) struct Port<S> {
    pub(super) socket: Arc<S>,
    reader: AbortHandle,
}

impl<S: Send + Sync + 'static> Port<S> {
    pub(super) fn new(
        socket: S,
        control: fn(&S) -> &ControlSocket,
        at: Purpose,
        arrivals: mpsc::Sender<Arrival>,
    ) -> Self {
        let socket = Arc::new(socket);
        let own = Arc::clone(&socket);
        let receive = move |control: &ControlSocket| {
            let mut buffer = [0; MAX_DATAGRAM];
            let (ends, datagram) = control.try_recv(&mut buffer)?;
            Some(Arrival { at, ends, datagram: datagram.into() })
        };
        let reader = tokio::spawn(async move {
            loop {
                control(&own).readable().await;
                if let Some(arrival) = receive(control(&own))
                    && arrivals.send(arrival).await.is_err()
                {
                    break;
                }
            }
        });
        Self { socket, reader: reader.abort_handle() }
    }
}

impl<S> Drop for Port<S> {
    fn drop(&mut self) {
        self.reader.abort();
    }
}
