//! Saying why a sender gets nowhere, or gets there slowly.

use std::collections::HashSet;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use zdf_proto::{HostStatus, Mode, Rate, RatePolicy, SenderConfig};

use crate::event::{Event, Warning, emit, warn};
use crate::net::{Firewall, SendError};

/// A running host reports within a fraction of a second of the first announcement.
const REPORTS_DUE: Duration = Duration::from_secs(3);
/// A slow host is named at most this often.
const REMINDER: Duration = Duration::from_secs(300);
/// An error that stays away this long is told again if it comes back.
const RECOVERY: Duration = Duration::from_secs(10);

pub(super) struct Advice {
    report_port: u16,
    reports: Reports,
    slow_host: Option<(IpAddr, Instant)>,
    errors_told: HashSet<String>,
    last_error: Option<Instant>,
}

/// What is known of the way back.
enum Reports {
    /// Some have come, or none are expected.
    Fine,
    /// Since when something has been on the air.
    Awaited(Option<Instant>),
    Missed,
}

impl Advice {
    pub(super) fn new(config: &SenderConfig, report_port: u16) -> Self {
        let (redundancy, receivers) = match config.mode {
            Mode::Once { redundancy, receivers } => (redundancy, receivers),
            Mode::Continuous { .. } => (None, None),
        };
        let expected = receivers.is_some()
            || config.unasked == Some(0.0)
            || config.rate == RatePolicy::Auto && redundancy.is_none();
        let reports = if expected { Reports::Awaited(None) } else { Reports::Fine };
        Self {
            report_port,
            reports,
            slow_host: None,
            errors_told: HashSet::new(),
            last_error: None,
        }
    }

    pub(super) fn send_failed(&mut self, now: Instant, error: &Arc<SendError>) {
        self.last_error = Some(now);
        if self.errors_told.insert(error.to_string()) {
            warn(Warning::CannotSend(Arc::clone(error)));
        }
    }

    pub(super) fn sent(&mut self, now: Instant) {
        if self.last_error.take_if(|at| now - *at > RECOVERY).is_some() {
            self.errors_told.clear();
            emit(Event::SendingAgain);
        }
    }

    pub(super) fn check_reports(&mut self, now: Instant, reported: bool, sending: bool) {
        if reported {
            if let Reports::Missed = std::mem::replace(&mut self.reports, Reports::Fine) {
                emit(Event::ReportsArriving);
            }
        } else if let Reports::Awaited(since) = &mut self.reports
            && sending
            && now - *since.get_or_insert(now) >= REPORTS_DUE
        {
            self.reports = Reports::Missed;
            let port = self.report_port;
            warn(Warning::NoReports { port, firewall: Firewall::advice(port) });
        }
    }

    pub(super) fn check_rate(&mut self, now: Instant, slow_host: Option<&HostStatus>, rate: Rate) {
        let Some(host) = slow_host else { return };
        let address = host.address.ip();
        if self.slow_host.is_none_or(|(named, at)| named != address || now - at >= REMINDER) {
            self.slow_host = Some((address, now));
            warn(Warning::SlowHost { host: host.clone(), rate });
        }
    }
}
