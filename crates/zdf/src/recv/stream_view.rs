//! What the receiver shows of a stream.

use std::time::Instant;

use indicatif::{HumanBytes, ProgressBar, ProgressFinish, ProgressStyle};
use serde_json::{Value, json};
use tracing::{error, info, warn};
use zdf_engine::{Name, StoreError, StreamDescription, StreamFailure, StreamProgress};

use super::view::PROGRESS_EVENT_INTERVAL;
use crate::advice::Advice;
use crate::log;
use crate::settings::RecvSettings;

pub(super) struct StreamView<'a> {
    settings: &'a RecvSettings,
    has_started: bool,
    line: Option<ProgressBar>,
    next_progress_event: Instant,
}

impl<'a> StreamView<'a> {
    pub(super) fn new(settings: &'a RecvSettings) -> Self {
        Self { settings, has_started: false, line: None, next_progress_event: Instant::now() }
    }

    pub(super) fn has_started(&self) -> bool {
        self.has_started
    }

    fn emit(&self, event: Value) {
        if self.settings.shared.json {
            log::json_line(&event);
        }
    }

    pub(super) fn started(&mut self, StreamDescription { name, size, .. }: &StreamDescription) {
        (self.has_started, self.line) = (true, None);
        let length = size.map(|size| format!(" ({})", HumanBytes(size)));
        info!("receiving {name}{} as a stream", length.unwrap_or_default());
        let name = name.to_string();
        self.emit(json!({ "event": "started", "name": name, "bytes": size, "share": 0.0, "stream": true }));
    }

    pub(super) fn withdrawn(&mut self, name: &Name) {
        self.has_started = false;
        info!("the sender of {name} went away before its start; waiting for another");
        self.emit(json!({ "event": "withdrawn", "name": name.to_string() }));
    }

    pub(super) fn passed_over(&self, name: &Name) {
        info!("passing over {name}, which an earlier run took from this sender");
        self.emit(json!({ "event": "passed", "name": name.to_string(), "stream": true }));
    }

    pub(super) fn gap(&self, name: &Name, offset: u64, bytes: u64) {
        warn!("{} of {name} are lost, from byte {offset} on", HumanBytes(bytes));
        self.emit(
            json!({ "event": "gap", "name": name.to_string(), "offset": offset, "bytes": bytes }),
        );
    }

    pub(super) fn failed(&self, name: &Name, failure: &StreamFailure<StoreError>) {
        let (RecvSettings { daemon, next, .. }, reason) = (self.settings, failure.advised());
        match failure {
            StreamFailure::Late if *daemon || *next => {
                warn!("too late for {name}: {failure}\nwaiting for the next stream");
            }
            StreamFailure::Late => error!("too late for {name}: {reason}"),
            _ if *daemon => warn!("cannot complete {name}: {reason}"),
            _ => error!("cannot complete {name}: {reason}"),
        }
        self.emit(json!({ "event": "failed", "name": name.to_string(), "reason": reason }));
    }

    /// Returns a line for systemd, while there is a stream.
    pub(super) fn refresh(
        &mut self,
        now: Instant,
        progress: Option<&StreamProgress>,
    ) -> Option<String> {
        let line = self.line.take();
        let StreamProgress { stream, bytes, .. } = progress?;
        let (name, share) = (stream.name.to_string(), stream.share(*bytes));
        let doing = format!("receiving {name} ({} so far)", HumanBytes(*bytes));
        let line = self.line.insert(line.unwrap_or_else(|| new_line(stream)));
        line.set_position(*bytes);
        if stream.size.is_none() {
            line.set_message(log::fit(&format!(
                "{doing}, at {}/s",
                HumanBytes(line.per_sec() as u64)
            )));
        }
        if now >= self.next_progress_event {
            self.next_progress_event = now + PROGRESS_EVENT_INTERVAL;
            self.emit(json!({ "event": "progress", "name": name, "share": share, "bytes": bytes }));
        }
        Some(doing)
    }
}

/// Only a stream of known length has a gauge.
fn new_line(stream: &StreamDescription) -> ProgressBar {
    if let Some(size) = stream.size {
        return log::byte_bar(stream.name.to_string(), size);
    }
    let style = ProgressStyle::with_template("{msg}").expect("a valid template");
    log::bars()
        .add(ProgressBar::no_length().with_style(style).with_finish(ProgressFinish::AndClear))
}
