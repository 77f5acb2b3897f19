//! Keeping receivers at the rendezvous until the operator presses Enter.

use std::collections::HashMap;
use std::fs::File;
use std::io::Read;
use std::pin::pin;
use std::time::{Duration, Instant};

use tracing::info;
use zdf_engine::internal::rendezvous::Responder;

use crate::runtime;

/// A receiver that has not asked for this long has gone.
const ABSENCE: Duration = Duration::from_secs(2);
const MAX_WAITING: usize = 4096;

/// Returns how many receivers are waiting, which is at least one. `None` if there is no keyboard.
pub(super) async fn wait_for_enter(responder: &Responder) -> Option<usize> {
    // Standard input may be the data.
    let mut terminal = File::open("/dev/tty").ok()?;
    let mut enter = pin!(runtime::blocking(move || terminal.read(&mut [0; 1024])));
    info!("waiting for receivers; press Enter to start");
    let mut waiting = HashMap::new();
    loop {
        let asker = tokio::select! {
            read = &mut enter => read.ok().map(|_| None)?,
            asker = responder.question() => Some(asker),
        };
        let now = Instant::now();
        waiting.retain(|_, &mut asked| now - asked < ABSENCE);
        let Some(asker) = asker else { return Some(waiting.len().max(1)) };
        if waiting.len() < MAX_WAITING && waiting.insert(asker, now).is_none() {
            info!("{} is waiting ({} in all)", asker.ip(), waiting.len());
        }
    }
}
