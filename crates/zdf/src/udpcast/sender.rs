//! `udp-sender`: offers a stream at the rendezvous until it begins.

use std::cell::Cell;
use std::convert::Infallible;
use std::ffi::OsString;
use std::fs::File;
use std::future::pending;
use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, UdpSocket};
use std::os::fd::AsFd;

use tokio::time::sleep;
use tracing::warn;
use zdf_engine::internal::rendezvous::{Offer, Responder};
use zdf_engine::{Event, Group, SenderBuilder};

use super::filter::Filter;
use super::{RETRY_INTERVAL, keyboard, once_online, with_start_timeout};
use crate::exit::{Exit, Failure};
use crate::settings::UdpSenderArgs;
use crate::{log, send};

pub(crate) async fn main(arguments: Vec<OsString>) -> Result<Exit, Failure> {
    let args = UdpSenderArgs::read(arguments).unwrap_or_else(|error| error.exit());
    log::init(args.shared.no_progress.into(), 0);
    let has_begun = Cell::new(false);
    with_start_timeout(args.start_timeout(), &has_begun, run(args, &has_begun)).await
}

async fn run(mut args: UdpSenderArgs, has_begun: &Cell<bool>) -> Result<Exit, Failure> {
    let input = open(&args)?;
    wait_for_turn(&args).await;
    let (place, interface) = (args.shared.rendezvous(), args.shared.interface.as_ref());
    let data = args.mcast_data_address.map_or_else(Group::default, |it| args.shared.group(it));
    let responder = once_online(|| Responder::open(&place, &data, interface)).await?;
    let address = match args.mcast_data_address {
        _ if args.broadcast => responder.broadcast(),
        Some(address) => address,
        None => usual_group(responder.address()),
    };
    if args.wants_keyboard()
        && let Some(receivers) = keyboard::wait_for_enter(&responder).await
    {
        args.start_with(receivers);
    }

    let offer = Offer { address, run: rand::random() };
    let complete = |builder: SenderBuilder| {
        let builder = builder.max_rate(args.max_bitrate).min_wait(args.min_wait());
        let builder = builder.report_port(args.report_port());
        Ok(match &args.pipe {
            Some(line) => builder.stream_reader(Filter::reading(line, input)?),
            None => builder.stream_pipe(input),
        })
    };
    let observe = |event: &Event| {
        has_begun.set(has_begun.get() || matches!(event, Event::StreamBegun { .. }));
    };
    tokio::select! {
        biased;
        exit = send::once(args.translate(offer)?, complete, observe) => exit,
        never = answer(responder, offer, has_begun) => match never {},
    }
}

fn open(args: &UdpSenderArgs) -> Result<File, Failure> {
    let Some(path) = &args.file else {
        let stdin = io::stdin().as_fd().try_clone_to_owned();
        return stdin.map(File::from).map_err(Failure::system("read standard input"));
    };
    let file = File::open(path).and_then(|file| match file.metadata()?.is_dir() {
        true => Err(ErrorKind::IsADirectory.into()),
        false => Ok(file),
    });
    file.map_err(|cause| Failure::Path { action: "read", path: path.clone(), cause })
}

/// A sender holds its report port to its very end, so the next on this portbase starts after it.
async fn wait_for_turn(args: &UdpSenderArgs) {
    let port = args.report_port();
    let is_taken = || {
        let bound = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, port));
        bound.is_err_and(|error| error.kind() == ErrorKind::AddrInUse)
    };
    if is_taken() {
        warn!(
            "waiting for UDP port {port}, which an earlier sender may still hold\n\
             find it with `ss -uanp 'sport = {port}'`, or choose another --portbase"
        );
    }
    while is_taken() {
        sleep(RETRY_INTERVAL).await;
    }
}

/// The group that udpcast would use, so that switches and routers treat the data as they did its.
fn usual_group(own: Ipv4Addr) -> Ipv4Addr {
    Ipv4Addr::new(232, 0, 0, 0) | (own & Ipv4Addr::new(7, 255, 255, 255))
}

/// A receiver that asks after the beginning gets no answer, and so waits for the next sender.
async fn answer(responder: Responder, offer: Offer, has_begun: &Cell<bool>) -> Infallible {
    loop {
        let asker = responder.question().await;
        if has_begun.get() {
            break;
        }
        responder.answer(asker, offer);
    }
    drop(responder);
    pending().await
}
