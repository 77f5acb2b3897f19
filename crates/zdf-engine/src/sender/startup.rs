//! From a sender's settings to its loop: scan, open the socket, hash.

use std::ops::ControlFlow;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use zdf_proto::Name;

use super::builder::{Input, SenderBuilder};
use super::driver::{Driver, Records, StatusSlot};
use super::journal::JournalFile;
use super::queue::Queue;
use super::stream_driver::StreamDriver;
use crate::error::Error;
use crate::error::source::SourceError;
use crate::event::{Ending, Event, Warning, emit, warn};
use crate::net::{OpenError, SendOptions, SendSocket};
use crate::pool;
use crate::source::{
    Coding, Content, Fixed, History, Preparation, Scanned, StreamSource, Watched, Watcher,
};
use crate::worker::Link;

const INTERFACE_POLL: Duration = Duration::from_millis(250);
const HASHING_INTERVAL: Duration = Duration::from_millis(50);

enum Found {
    Fixed(Arc<Scanned>),
    Watched(PathBuf, Watcher),
    Stream(StreamSource),
}

pub(super) async fn run(
    mut settings: SenderBuilder,
    status: StatusSlot,
    mut link: Link,
) -> Result<Ending, Error> {
    let Some(found) = link.unless_cancelled(find(&mut settings)).await.transpose()? else {
        return Ok(Ending::Cancelled);
    };
    let mut records = open_records(&settings).await?;
    let first_try = match SendSocket::open(settings.socket.clone()) {
        Err(error) if !error.is_transient() => return Err(error.into()),
        first_try => first_try,
    };
    link.ready();
    let waiting_since = Instant::now();
    let socket = match first_try {
        Ok(socket) => socket,
        Err(error) => {
            warn(Warning::WaitingForNetwork(error));
            let patience = settings.duration.unwrap_or(Duration::MAX);
            match link
                .unless_cancelled(tokio::time::timeout(patience, reopen(&settings.socket)))
                .await
            {
                Some(Ok(socket)) => socket?,
                Some(Err(_)) => return Ok(Ending::NoNetwork),
                None => return Ok(Ending::Cancelled),
            }
        }
    };
    let time_left = settings.duration.map(|time| time.saturating_sub(waiting_since.elapsed()));
    emit(Event::SocketOpened(socket.interface()));

    let config = settings.config(&socket);
    let SenderBuilder { profile, scan: options, history, .. } = settings;
    let coding = Coding { profile, link: config.link, sealed: config.key.is_some() };
    match found {
        Found::Stream(source) => {
            let driver = StreamDriver::new((config, settings.stream), socket, source, status)?;
            driver.run(time_left, &link).await
        }
        Found::Watched(folder, watcher) => {
            let publisher = Watched::new(watcher, Preparation { folder, options, coding, history });
            Driver::new(config, socket, publisher, records, status).run(time_left, &link).await
        }
        Found::Fixed(scanned) => {
            let Some(content) = link.unless_cancelled(hash(scanned, coding, history)).await else {
                return Ok(Ending::Cancelled);
            };
            let content = content?;
            if let Some(journal) = &mut records.journal {
                // Nothing may go out that a later run would not know of.
                journal.start(content.publication());
                journal.flush().await?;
            }
            Driver::new(config, socket, Fixed::new(content), records, status)
                .run(time_left, &link)
                .await
        }
    }
}

async fn find(settings: &mut SenderBuilder) -> Result<Found, Error> {
    let (name, options) = (settings.name.clone(), settings.scan.clone());
    Ok(match &mut settings.input {
        Input::Paths(paths) => {
            let paths = paths.clone();
            let scan = move || Scanned::paths(&paths, name.as_deref(), &options);
            Found::Fixed(pool::blocking(scan).await?.into())
        }
        Input::Stream(input) => {
            let input = input.take().expect("a sender starts once");
            Found::Stream(pool::blocking(move || StreamSource::open(input, name.as_deref())).await?)
        }
        Input::Spooled(spooled) => Found::Fixed(Arc::clone(&spooled.0)),
        Input::Watched(folder) => {
            let failed = |cause| Error::Path { action: "watch", path: folder.clone(), cause };
            Found::Watched(folder.clone(), Watcher::new(folder, options.filter).map_err(failed)?)
        }
    })
}

async fn open_records(settings: &SenderBuilder) -> Result<Records, Error> {
    let (journal, sent) = (settings.journal.clone(), settings.sent.clone());
    let options = settings.scan.clone();
    let watched = match &settings.input {
        Input::Watched(folder) => Some(folder.clone()),
        _ => None,
    };
    pool::blocking(move || {
        let is_there = |name: &Name| {
            watched.as_ref().is_some_and(|it| it.join(name.as_os_str()).symlink_metadata().is_ok())
        };
        let queue =
            watched.as_ref().zip(sent).map(|(watched, sent)| Queue::open(watched, &sent, options));
        let journal = journal.map(|path| JournalFile::open(&path, is_there));
        Ok(Records { journal: journal.transpose()?, queue: queue.transpose()? })
    })
    .await
}

async fn reopen(options: &SendOptions) -> Result<SendSocket, OpenError> {
    loop {
        tokio::time::sleep(INTERFACE_POLL).await;
        match SendSocket::open(options.clone()) {
            Err(error) if error.is_transient() => {}
            result => return result,
        }
    }
}

async fn hash(
    scanned: Arc<Scanned>,
    coding: Coding,
    history: Arc<History>,
) -> Result<Content, SourceError> {
    let (name, bytes, done) = (scanned.name().clone(), scanned.len(), Arc::new(AtomicU64::new(0)));
    // The work holds the counter weakly, so it stops when this future is dropped.
    let weak = Arc::downgrade(&done);
    let progress = move |bytes| {
        weak.upgrade().map_or(ControlFlow::Break(()), |done| {
            done.fetch_add(bytes as u64, Relaxed);
            ControlFlow::Continue(())
        })
    };
    let mut work =
        tokio::task::spawn_blocking(move || Content::hash(scanned, coding, &history, progress));
    loop {
        emit(Event::Hashing { name: name.clone(), bytes, done: done.load(Relaxed) });
        if let Ok(content) = tokio::time::timeout(HASHING_INTERVAL, &mut work).await {
            return pool::joined(content);
        }
    }
}
