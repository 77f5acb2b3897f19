//! One stream's sender, its input, its receivers and their readers, a millisecond at a time.
#![cfg_attr(not(test), allow(dead_code, reason = "the fuzzer needs only a part"))]

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use crate::stream::description::Layout;
use crate::stream::{
    Action, Cutter, Departure, Description, Destination, Ending, Event, Failure, Filled, Job,
    Receiver, ReceiverOptions, Sender, SenderOptions, Sink, Step,
};
use crate::wire::stream::{DATA_KIND, REPAIR_KIND};
use crate::{
    Attributes, Burst, Fault, HostId, Link, Mode, Name, Publication, Rate, RatePolicy,
    ReceiverConfig, SenderConfig, Version,
};

const TICK: Duration = Duration::from_millis(1);
const LATENCY: Duration = Duration::from_millis(2);
/// How long the driver lets a short block fill.
const FLUSH_AFTER: Duration = Duration::from_millis(100);
/// Short packets make blocks of the real number of packets cheap.
pub(crate) const LAYOUT: Layout = Layout { packet_len: 64, block_len: 48 << 10 };

/// What a sink has been given.
#[derive(Default)]
pub(crate) struct Output {
    /// With zeros in any gaps.
    pub(crate) bytes: Vec<u8>,
    pub(crate) finished: Option<Publication>,
}

#[derive(Clone, Default)]
pub(crate) struct Memory(Arc<Mutex<Output>>);

impl Destination for Memory {
    type Sink = Self;

    fn wants(&self, _: &Name) -> bool {
        true
    }

    fn open_stream(&self, _: &Description) -> Result<Self, Fault<Infallible>> {
        *self.0.lock().unwrap() = Output::default();
        Ok(self.clone())
    }
}

impl Sink for Memory {
    type Error = Infallible;

    fn write(&mut self, offset: u64, bytes: &[u8]) -> Result<(), Infallible> {
        let output = &mut self.0.lock().unwrap().bytes;
        assert!(offset as usize >= output.len(), "a stream went back");
        output.resize(offset as usize, 0);
        output.extend(bytes);
        Ok(())
    }

    fn finish(&mut self, publication: &Publication) -> Result<(), Infallible> {
        self.0.lock().unwrap().finished = Some(publication.clone());
        Ok(())
    }
}

pub(crate) struct Host {
    pub(crate) receiver: Receiver<Memory>,
    memory: Memory,
    pub(crate) events: Vec<Event<Infallible>>,
    /// In each direction.
    pub(crate) loss: f64,
    /// Each datagram is late by up to so many ticks more, which reorders them.
    pub(crate) jitter: u32,
    /// As behind a link with a small MTU, it hears announcements and no packets.
    pub(crate) is_deaf_to_packets: bool,
    /// While its reader pauses, no job finishes.
    pub(crate) is_paused: bool,
    jobs: Vec<Job<Memory>>,
}

impl Host {
    pub(crate) fn output(&self) -> MutexGuard<'_, Output> {
        self.memory.0.lock().unwrap()
    }

    pub(crate) fn failure(&self) -> Option<&Failure<Infallible>> {
        self.events.iter().find_map(|event| match event {
            Event::Failed { failure, .. } => Some(failure),
            _ => None,
        })
    }

    pub(crate) fn is_complete(&self) -> bool {
        self.events.iter().any(|event| matches!(event, Event::Complete { .. }))
    }
}

pub(crate) type Tamper = Box<dyn FnMut(&mut Vec<u8>)>;

pub(crate) struct World {
    pub(crate) now: Instant,
    pub(crate) sender: Sender,
    pub(crate) ending: Option<Ending>,
    pub(crate) departures: Vec<Departure>,
    pub(crate) is_sender_dead: bool,
    pub(crate) datagrams: u64,
    /// Changes a datagram on its way, in either direction.
    pub(crate) tamper: Tamper,
    pub(crate) hosts: Vec<Host>,
    /// All that has been written to the sender's input, and how much of it the sender has read.
    pub(crate) input: Vec<u8>,
    pub(crate) read: usize,
    pub(crate) is_input_closed: bool,
    cutter: Cutter,
    last_cut: Instant,
    rng: SmallRng,
    /// A host, whether it is the source, and the bytes, by time of arrival.
    in_flight: BTreeMap<Instant, Vec<(usize, bool, Vec<u8>)>>,
}

pub(crate) const SENDER: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 1);

pub(crate) fn address(host: usize) -> SocketAddr {
    (Ipv4Addr::from(host as u32), 2).into()
}

impl World {
    /// A sender at 20 Mbit/s, unless `adjust` says otherwise.
    pub(crate) fn new(
        seed: u64,
        (receivers, redundancy): (Option<u32>, Option<f64>),
        adjust: impl FnOnce(&mut SenderConfig, &mut SenderOptions),
    ) -> Self {
        let now = Instant::now();
        let mut config = SenderConfig::new(Link::new(1500, false));
        config.rate = RatePolicy::Fixed(Rate::from_bits_per_second(20_000_000));
        (config.mode, config.seed) = (Mode::Once { redundancy, receivers }, seed);
        let mut options = SenderOptions::default();
        adjust(&mut config, &mut options);
        let name = Name::new(b"backup").unwrap();
        let description = Description::new(name, Version(1), Attributes::default());
        let sender = Sender::new(now, description, config, options).laid_out(now, LAYOUT);
        Self {
            now,
            cutter: sender.cutter(),
            sender,
            ending: None,
            departures: Vec::new(),
            is_sender_dead: false,
            datagrams: 0,
            tamper: Box::new(|_| ()),
            hosts: Vec::new(),
            input: Vec::new(),
            read: 0,
            is_input_closed: false,
            last_cut: now,
            rng: SmallRng::seed_from_u64(seed),
            in_flight: BTreeMap::new(),
        }
    }

    pub(crate) fn receive(
        &mut self,
        loss: f64,
        adjust: impl FnOnce(&mut ReceiverConfig, &mut ReceiverOptions),
    ) {
        let mut config = ReceiverConfig::new(HostId::of(&[&self.hosts.len().to_le_bytes()]));
        config.seed = self.rng.random();
        let (mut options, memory) = (ReceiverOptions::default(), Memory::default());
        adjust(&mut config, &mut options);
        let receiver = Receiver::new(config, options, memory.clone().into());
        let (events, jobs) = Default::default();
        self.hosts.push(Host {
            receiver,
            memory,
            events,
            loss,
            jitter: 0,
            is_deaf_to_packets: false,
            is_paused: false,
            jobs,
        });
    }

    /// Writes random bytes to the sender's input.
    pub(crate) fn write(&mut self, len: usize) {
        self.input.extend(super::random_bytes(len, self.rng.random()));
    }

    /// Panics if that takes over five minutes of simulated time.
    #[track_caller]
    pub(crate) fn run_until(&mut self, done: impl Fn(&Self) -> bool) {
        let deadline = self.now + Duration::from_secs(300);
        while !done(self) {
            assert!(self.now < deadline, "the condition never came true");
            self.tick();
        }
    }

    pub(crate) fn run_for(&mut self, time: Duration) {
        let end = self.now + time;
        self.run_until(|world| world.now >= end);
    }

    /// Closes the input, and runs until the sender and its hosts have ended.
    #[track_caller]
    pub(crate) fn finish(&mut self) -> Ending {
        self.is_input_closed = true;
        self.run_until(|world| world.ending.is_some());
        self.run_for(10 * LATENCY);
        self.run_until(|world| world.hosts.iter().all(|host| host.receiver.progress().is_none()));
        self.ending.unwrap()
    }

    /// Whether a host has finished with all of the input, under its true hash.
    pub(crate) fn has_all(&self, host: usize) -> bool {
        let (host, hash) = (&self.hosts[host], blake3::hash(&self.input));
        let Output { bytes, finished } = &*host.output();
        let is_true = |it: &Publication| {
            hash == it.manifest.hash().0 && it.manifest.geometry().size() == bytes.len() as u64
        };
        host.is_complete() && *bytes == self.input && finished.as_ref().is_some_and(is_true)
    }

    /// Whether a host has written a part from the input's start, and has not finished.
    pub(crate) fn has_prefix(&self, host: usize) -> bool {
        let Output { bytes, finished } = &*self.hosts[host].output();
        self.input.starts_with(bytes) && finished.is_none()
    }

    fn tick(&mut self) {
        self.now += TICK;
        let is_running = self.ending.is_none() && !self.is_sender_dead;
        for (host, is_report, mut datagram) in self.in_flight.remove(&self.now).unwrap_or_default()
        {
            if !is_report {
                let _ = self.hosts[host].receiver.handle(self.now, SENDER, &mut datagram);
            } else if is_running
                && let Ok(Some(reply)) = self.sender.handle(self.now, address(host), &mut datagram)
            {
                self.carry(host, false, reply);
            }
        }
        (0..self.hosts.len()).for_each(|host| self.work(host));
        if is_running {
            self.read_input();
            self.transmit();
        }
    }

    fn work(&mut self, number: usize) {
        let host = &mut self.hosts[number];
        if !host.is_paused {
            host.jobs.drain(..).for_each(|job| host.receiver.finish(self.now, job.run()));
        }
        while let Some(action) = self.hosts[number].receiver.poll(self.now) {
            match action {
                Action::Run(job) => self.hosts[number].jobs.push(job),
                Action::Tell(event) => {
                    if let Event::Complete { .. } = event {
                        self.hosts[number].receiver.close();
                    }
                    self.hosts[number].events.push(event);
                }
                Action::Report(_, datagram) => self.carry(number, true, datagram),
            }
        }
        let wake = self.hosts[number].receiver.wake_at();
        assert!(wake.is_none_or(|wake| wake > self.now), "an idle receiver would spin");
    }

    fn read_input(&mut self) {
        while self.sender.has_room() {
            let len = (self.input.len() - self.read).min(LAYOUT.block_len);
            let is_last = self.is_input_closed && len < LAYOUT.block_len;
            let is_stale = self.now >= self.last_cut + FLUSH_AFTER && self.sender.is_hungry();
            if !(is_last || len == LAYOUT.block_len || len > 0 && is_stale) {
                return;
            }
            let mut memory = self.sender.take_spare().unwrap_or_default();
            let Ok(block) = self.cutter.cut(&mut memory, |room| {
                room[..len].copy_from_slice(&self.input[self.read..][..len]);
                Ok::<_, Infallible>(Filled { len, is_last })
            });
            self.sender.push(block);
            (self.read, self.last_cut) = (self.read + len, self.now);
        }
    }

    fn transmit(&mut self) {
        let mut burst = Burst::default();
        while self.sender.free_at() <= self.now && self.ending.is_none() {
            match self.sender.poll(self.now, &mut burst) {
                Step::Send => self.send(&burst),
                Step::End(ending) => self.ending = Some(ending),
                Step::Wait(until) => {
                    assert!(until > self.now, "an idle sender would spin");
                    break;
                }
            }
        }
        self.departures.extend(self.sender.take_departure().map(|(_, why)| why));
    }

    fn send(&mut self, burst: &Burst) {
        for batch in burst.batches() {
            self.sender.count_sent(self.now, batch);
            for datagram in batch.datagrams() {
                self.datagrams += 1;
                (0..self.hosts.len()).for_each(|host| self.carry(host, false, datagram.into()));
            }
        }
    }

    fn carry(&mut self, host: usize, is_report: bool, mut datagram: Vec<u8>) {
        (self.tamper)(&mut datagram);
        let Host { loss, jitter, is_deaf_to_packets, .. } = self.hosts[host];
        let is_unheard = is_deaf_to_packets && matches!(datagram[7], DATA_KIND | REPAIR_KIND);
        if !is_unheard && !self.rng.random_bool(loss) {
            let arrival = self.now + LATENCY + TICK * self.rng.random_range(0..=jitter);
            self.in_flight.entry(arrival).or_default().push((host, is_report, datagram));
        }
    }
}
