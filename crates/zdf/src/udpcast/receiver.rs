//! `udp-receiver`: finds a sender at the rendezvous, and takes its stream.

use std::cell::Cell;
use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::PathBuf;
use std::time::Duration;

use nix::libc::{O_EXCL, O_SYNC};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tracing::{info, warn};
use zdf_engine::internal::rendezvous::{Found, Offer, Seeker};
use zdf_engine::{Event, ReceiverBuilder, StreamFailure, Warning};

use super::filter::Filter;
use super::{once_online, with_start_timeout};
use crate::advice::Advice;
use crate::exit::{Exit, Failure};
use crate::service::signals::Signals;
use crate::settings::UdpReceiverArgs;
use crate::{log, recv, runtime};

const EXPLAIN_AFTER: Duration = Duration::from_secs(5);
/// Time to hear the stream of a sender that has answered, before another sender is considered.
const JOINING_TIME: Duration = Duration::from_secs(1);

/// Where the stream goes.
enum Output {
    /// The engine checks that the image fits before it writes.
    Device(PathBuf),
    /// With what errors call it.
    Open(File, String),
}

pub(crate) async fn main(arguments: Vec<OsString>) -> Result<Exit, Failure> {
    let args = UdpReceiverArgs::read(arguments).unwrap_or_else(|error| error.exit());
    log::init(args.shared.no_progress.into(), 0);
    let (file, label) = open(&args)?;
    let Some(line) = &args.pipe else {
        let is_device = file.metadata().is_ok_and(|it| it.file_type().is_block_device());
        let output = match args.file.clone().filter(|_| is_device && !args.sync) {
            Some(device) => {
                // The engine takes the device for itself.
                drop(file);
                Output::Device(device)
            }
            None => Output::Open(file, label),
        };
        return run(&args, &output).await;
    };

    let copy = file.try_clone().map_err(Failure::system("start --pipe"))?;
    let (mut filter, input) = Filter::writing(line, copy)?;
    let exit = run(&args, &Output::Open(input, line.to_string_lossy().into())).await?;
    if exit != Exit::Done {
        return Ok(exit);
    }
    let mut signals = Signals::new(false).map_err(Failure::system("listen for signals"))?;
    let finish = move || {
        filter.wait().map_err(Failure::system("finish --pipe"))?;
        flush(&file).map_err(|cause| Failure::Path {
            action: "write to",
            path: label.into(),
            cause,
        })
    };
    tokio::select! {
        finished = runtime::blocking(finish) => finished.map(|()| Exit::Done),
        _ = signals.next() => Ok(Exit::Failed),
    }
}

/// It comes first, so that nobody waits for a sender only to learn that the output is unusable.
fn open(args: &UdpReceiverArgs) -> Result<(File, String), Failure> {
    let Some(path) = &args.file else {
        let stdout = io::stdout().as_fd().try_clone_to_owned();
        let stdout = stdout.map_err(Failure::system("write to standard output"))?;
        return Ok((stdout.into(), "standard output".into()));
    };
    let (mut options, sync) = (File::options(), if args.sync { O_SYNC } else { 0 });
    if path.metadata().is_ok_and(|it| it.file_type().is_block_device()) {
        // The kernel then refuses a device that is mounted or in use.
        options.custom_flags(sync | O_EXCL)
    } else {
        options.custom_flags(sync).create(true).truncate(true)
    };
    match options.write(true).open(path) {
        Ok(file) => Ok((file, path.to_string_lossy().into_owned())),
        Err(cause) => Err(Failure::Path { action: "write to", path: path.clone(), cause }),
    }
}

/// A pipe or a terminal has nothing to flush.
fn flush(file: &File) -> io::Result<()> {
    let kind = file.metadata()?.file_type();
    if kind.is_file() || kind.is_block_device() { file.sync_all() } else { Ok(()) }
}

async fn run(args: &UdpReceiverArgs, output: &Output) -> Result<Exit, Failure> {
    let has_begun = Cell::new(false);
    with_start_timeout(args.start_timeout(), &has_begun, receive(args, output, &has_begun)).await
}

/// Follows one sender after another, until one's stream is taken or fails.
async fn receive(
    args: &UdpReceiverArgs,
    output: &Output,
    has_begun: &Cell<bool>,
) -> Result<Exit, Failure> {
    let (shared, is_joined) = (&args.shared, watch::Sender::new(false));
    let open = || Seeker::open(shared.rendezvous(), shared.interface.clone(), shared.ttl);
    let mut seeker = once_online(open).await?;
    let mut found = first_sender(&mut seeker, args).await;
    let complete = |builder: ReceiverBuilder| {
        let builder = builder.receive_buffer(args.rcvbuf.unwrap_or(0) as usize);
        Ok(match output {
            Output::Device(path) => builder.onto(path),
            Output::Open(file, label) => {
                builder.into_pipe(file.try_clone().map_err(Failure::system("start"))?, label)
            }
        })
    };
    let observe = |event: &Event| {
        match event {
            Event::StreamStarted(_) => drop(is_joined.send_replace(true)),
            Event::StreamWithdrawn(_) => drop(is_joined.send_replace(false)),
            Event::StreamFailed { failure, .. } if matches!(**failure, StreamFailure::Late) => {
                is_joined.send_replace(false);
            }
            Event::ReceiverStatus(it) if it.stream.as_ref().is_some_and(|it| it.bytes > 0) => {
                has_begun.set(true);
            }
            Event::Complete { .. } => has_begun.set(true),
            _ => {}
        }
        // udpcast has no keys, so there is nothing to be done about that here.
        !matches!(event, Event::Warning(Warning::Unauthenticated))
    };
    loop {
        info!("found a sender at {}", found.sender);
        found = tokio::select! {
            biased;
            exit = recv::once(args.translate(&found)?, complete, observe) => return exit,
            other = other_sender(&mut seeker, found.offer, is_joined.subscribe()) => other,
        };
    }
}

async fn first_sender(seeker: &mut Seeker, args: &UdpReceiverArgs) -> Found {
    let place = args.shared.rendezvous();
    info!("asking for a sender at {place}");
    if let Ok(found) = timeout(EXPLAIN_AFTER, seeker.find(None)).await {
        return found;
    }
    let cause = seeker.trouble().map_or_else(
        || {
            "a sender answers until its transfer begins; it must be zdf, with this --portbase"
                .into()
        },
        Advice::advised,
    );
    warn!("no sender has answered at {place} yet\n{cause}");
    seeker.find(None).await
}

/// A sender may go away, or begin without this host. Nothing has been written then.
async fn other_sender(
    seeker: &mut Seeker,
    known: Offer,
    mut is_joined: watch::Receiver<bool>,
) -> Found {
    sleep(JOINING_TIME).await;
    loop {
        let _ = is_joined.wait_for(|&it| !it).await;
        tokio::select! {
            biased;
            _ = is_joined.wait_for(|&it| it) => {}
            found = seeker.find(Some(known)) => return found,
        }
    }
}
