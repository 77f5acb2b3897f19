//! Saying why a sender gets nowhere, or gets there slowly.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use tracing::{info, warn};
use zdf_proto::{RatePolicy, Sender, escaped};

use crate::net::Firewall;
use crate::settings::SendSettings;

/// A running host reports within a fraction of a second of the first announcement.
const REPORTS_DUE: Duration = Duration::from_secs(3);
/// A slow host is named at most this often.
const REMINDER: Duration = Duration::from_secs(300);

pub(super) struct Advice {
    report_port: u16,
    reports: Reports,
    slow_host: Option<(IpAddr, Instant)>,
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
    pub(super) fn new(settings: &SendSettings, report_port: u16) -> Self {
        let expected = settings.receivers.is_some()
            || settings.unasked == Some(0.0)
            || settings.rate == RatePolicy::Auto && settings.redundancy.is_none();
        let reports = if expected { Reports::Awaited(None) } else { Reports::Fine };
        Self { report_port, reports, slow_host: None }
    }

    pub(super) fn give(&mut self, now: Instant, sender: &Sender, on_the_air: usize) {
        self.check_reports(now, sender.hosts().len() > 0, on_the_air > 0);
        self.check_rate(now, sender);
    }

    fn check_reports(&mut self, now: Instant, reported: bool, sending: bool) {
        if reported {
            if let Reports::Missed = std::mem::replace(&mut self.reports, Reports::Fine) {
                info!("reports are arriving now");
            }
        } else if let Reports::Awaited(since) = &mut self.reports
            && sending
            && now - *since.get_or_insert(now) >= REPORTS_DUE
        {
            self.reports = Reports::Missed;
            let port = self.report_port;
            warn!(
                "no report has come from any host\n\
                 if zdf-recv is running, a firewall may be dropping its reports, which come by \
                 unicast to UDP port {port} of this host\n\
                 {}\n\
                 the port changes with each run, so a lasting rule must allow UDP from the hosts' \
                 subnet\n\
                 hosts with --silent never report, and need --unasked or --redundancy",
                Firewall::advice(port)
            );
        }
    }

    fn check_rate(&mut self, now: Instant, sender: &Sender) {
        let Some(host) = sender.slow_host(now) else { return };
        let address = host.address.ip();
        if self.slow_host.is_none_or(|(named, at)| named != address || now - at >= REMINDER) {
            self.slow_host = Some((address, now));
            warn!(
                "{address} ({}) holds the rate down to {}\n\
                 it loses datagrams at any higher rate; check its link\n\
                 to serve the others faster and let it finish later, raise --min-rate",
                escaped(&host.name),
                sender.rate()
            );
        }
    }
}
