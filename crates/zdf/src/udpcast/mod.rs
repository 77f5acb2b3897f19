//! `udp-sender` and `udp-receiver`: udpcast's command lines on zdf's streams.
//!
//! udpcast tells only its sender where the data goes, so the two ends first meet at a rendezvous.
//! From there on they are `zdf-send --stream` and `zdf-recv`.

mod filter;
mod keyboard;
pub(crate) mod receiver;
pub(crate) mod sender;

use std::cell::Cell;
use std::future::pending;
use std::time::Duration;

use tokio::time::sleep;
use tracing::error;
use zdf_engine::{Error, OpenError, Warning};

use crate::advice;
use crate::exit::{Exit, Failure};

const RETRY_INTERVAL: Duration = Duration::from_millis(250);

/// Keeps trying while the network is not up, as in a machine that has just booted.
async fn once_online<T>(open: impl Fn() -> Result<T, OpenError>) -> Result<T, Error> {
    let mut has_warned = false;
    loop {
        match open() {
            Err(error) if error.is_transient() => {
                if !std::mem::replace(&mut has_warned, true) {
                    advice::warn(&Warning::WaitingForNetwork(error));
                }
                sleep(RETRY_INTERVAL).await;
            }
            result => return Ok(result?),
        }
    }
}

/// Runs `work`, unless the data has yet to begin when `timeout` has passed.
async fn with_start_timeout(
    timeout: Option<Duration>,
    has_begun: &Cell<bool>,
    work: impl Future<Output = Result<Exit, Failure>>,
) -> Result<Exit, Failure> {
    let Some(timeout) = timeout else { return work.await };
    let time_up = async {
        sleep(timeout).await;
        if has_begun.get() {
            pending::<()>().await;
        }
        error!("the transfer did not begin within {} s", timeout.as_secs());
        Ok(Exit::TimedOut)
    };
    tokio::select! {
        biased;
        result = work => result,
        result = time_up => result,
    }
}
