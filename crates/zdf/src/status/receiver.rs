//! A receiver's part of the document.

use zdf_engine::{Progress, ReceiverStatus};

use super::document::{Partial, ReceiverPart, Role, Source, Verdict, counted, rounded};

pub(super) fn describe(status: &ReceiverStatus, loss: f64) -> (Role, Verdict) {
    // A transfer is listed once, under the worst that can be said of it.
    let mut listed = std::collections::HashSet::new();
    let mut list = |transfers: &[Progress]| -> Vec<_> {
        let unlisted = transfers.iter().filter(|it| {
            listed.insert((it.publication.name.clone(), it.publication.manifest.transfer()))
        });
        unlisted
            .map(|it| Partial { content: (&it.publication).into(), share: rounded(it.share) })
            .collect()
    };
    let mut senders = status.senders.clone();
    senders.sort_by_key(|it| (!(it.silent && it.lasting), it.silent, it.address));
    let source = |sender: &zdf_engine::HeardSender| Source {
        address: sender.address.to_string(),
        last_heard: rounded((status.time - sender.last_heard).as_secs_f64()),
        silent: sender.silent,
        lasting: sender.lasting,
    };
    let part = ReceiverPart {
        loss: rounded(loss),
        silence: status.silence,
        senders: senders.iter().map(source).collect(),
        missed: list(&status.missed),
        stalled: list(&status.stalled),
        transfers: list(&status.transfers),
        waiting: list(&status.waiting),
        unheard: status.unheard_entries,
    };
    let verdict = match (verdict(&part), &status.stream) {
        (Verdict::Current(_), Some(it)) => {
            Verdict::UnderWay(format!("the stream {} is arriving", it.stream.name))
        }
        (verdict, _) => verdict,
    };
    (Role::Receiver(part), verdict)
}

fn verdict(part: &ReceiverPart) -> Verdict {
    let some = |count: usize, what: &str| {
        (count > 0).then(|| format!("{} {what}", counted(count, "transfer")))
    };
    let troubles = [
        part.silence.then(|| "a sender is not being heard".into()),
        some(part.missed.len(), "missed"),
        some(part.unheard as usize, "perhaps missed, and not named yet"),
        some(part.stalled.len(), "stalled"),
    ];
    let has_trouble = troubles.iter().any(Option::is_some);
    let under_way =
        [some(part.transfers.len(), "arriving"), some(part.waiting.len(), "not taken yet")];
    let summary = troubles.into_iter().chain(under_way).flatten().collect::<Vec<_>>().join("; ");
    match (has_trouble, summary.is_empty()) {
        (true, _) => Verdict::Trouble(summary),
        (false, false) => Verdict::UnderWay(summary),
        (false, true) if part.senders.is_empty() => Verdict::Current("no sender is heard".into()),
        (false, true) => Verdict::Current("nothing is known to be missing".into()),
    }
}
