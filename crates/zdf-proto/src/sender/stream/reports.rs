//! Turning the reports on a stream into progress, loss and requests.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::Sender;
use super::bursts::place;
use crate::Rejected;
use crate::sender::demand::Need;
use crate::sender::hosts::Heard;
use crate::wire;
use crate::wire::control::{self, LACKS_PER_REPORT};
use crate::wire::stream::{Message, Phase, Reply, Report, Status, Verdict};

impl Sender {
    /// Takes a datagram that came to the sender's own port. Returns the reply, if one is due.
    pub fn handle(
        &mut self,
        now: Instant,
        from: SocketAddr,
        datagram: &mut [u8],
    ) -> Result<Option<Vec<u8>>, Rejected> {
        let wire_bytes = datagram.len() + self.plan.config.link.frame_overhead();
        let report = match self.opener.open(datagram)? {
            (_, wire::Message::Stream(Message::Report(it))) if it.stream == self.id => it,
            _ => return Err(Rejected::Unexpected),
        };
        self.throttle.count_report(wire_bytes);
        let verdict = self.hear(now, from, &report)?;
        self.next_review = self.next_review.min(now + self.interval.current());
        let reply =
            verdict.map(|verdict| Reply { stream: self.id, instance: report.instance, verdict });
        let (sealer, next) = &mut self.replies;
        Ok(reply.map(|reply| sealer.seal_control(next.take(1), &reply)))
    }

    fn hear(
        &mut self,
        now: Instant,
        from: SocketAddr,
        report: &Report,
    ) -> Result<Option<Verdict>, Rejected> {
        let Report { reception: main, repair, status, .. } = *report;
        let position = self.history.locate(main, repair).ok_or(Rejected::Malformed)?;
        let (heard, serves) = (Heard { position, main, repair }, self.plan.serves_hosts());
        let has_start = self.window.oldest().block == 0 && self.announcement.phase < Phase::Ended;
        let is_open = !serves || has_start;
        let Some(member) = self.members.hear(now, from, (report, heard), is_open)? else {
            return Ok(Some(if status < Status::Done {
                Verdict::Late
            } else {
                Verdict::Acknowledged
            }));
        };
        let (is_active, verdict, host) =
            (member.is_active(), member.verdict(status), &mut member.host);
        host.round_trip = self.history.round_trip(now, position);
        let sample = host.observe(now, from, &report.name, heard, self.interval.timeout());
        host.status.progress =
            if host.status.done { 1.0 } else { self.plan.description.share(report.written) };
        if let Some(sample) =
            sample.filter(|_| is_active && self.announcer.is_busy(now, host.round_trip))
        {
            self.throttle.observe(now, &mut host.path, sample, self.history.next());
        }
        host.least_age =
            host.least_age.min(self.history.age(now, position).unwrap_or(Duration::MAX));
        if serves && is_active {
            self.throttle.open_window(now, position.main, host.least_age + self.interval.current());
        }
        for lack in report.lacks.iter().take(LACKS_PER_REPORT).filter(|_| serves && is_active) {
            let number = report.passed.saturating_add(lack.ahead.into());
            let Some(slot) = self.window.get_mut(number) else { continue };
            let (k, block) = (slot.source_packets() as u16, place(number));
            // A tiny block can need a few more packets than it has.
            let packets = lack.packets.min(k + k / 8 + 4);
            let wanted = host.packets_for(control::Lack { block, packets });
            let in_flight = self.history.in_flight(self.id, block, position);
            slot.request(wanted, in_flight, Need::of(k, packets, Some(lack.known)));
        }
        Ok(verdict)
    }
}
