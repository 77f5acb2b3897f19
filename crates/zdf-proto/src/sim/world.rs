//! Real senders and receivers, a network between them, and a clock that ticks in milliseconds.

use std::collections::{BTreeMap, HashMap};
use std::convert::Infallible;
use std::net::{Ipv4Addr, SocketAddr};
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use zdf_codec::{BLOCK_PACKETS, LANE};

use super::gateway::Gateway;
use super::random_bytes;
pub(super) use super::source::Content;
use super::source::pack_all;
use super::store::MemoryStore;
use crate::wire::data::{self, Data};
use crate::wire::parcel;
use crate::wire::repair::Repair;
use crate::*;

const TICK: Duration = Duration::from_millis(1);
/// A bottleneck holds this much before it drops.
const QUEUE: Duration = Duration::from_millis(10);
/// Short packets make blocks of the real number of packets cheap.
const PACKET_LEN: usize = 2 * LANE;
pub(super) const BLOCK_LEN: usize = (BLOCK_PACKETS * PACKET_LEN * 15 / 16) / 4096 * 4096;

pub(super) fn megabits(count: u64) -> Rate {
    Rate::from_bits_per_second(count * 1_000_000)
}

impl Content {
    pub(super) fn new(name: &str, len: usize, version: u64) -> Rc<Self> {
        Self::cut(
            name,
            Geometry::new(Profile::Fast, len as u64, PACKET_LEN, BLOCK_LEN).unwrap(),
            version,
        )
    }

    pub(super) fn cut(name: &str, geometry: Geometry, version: u64) -> Rc<Self> {
        let bytes = random_bytes(geometry.size() as usize, version + name.len() as u64 * 1000);
        Rc::new(Self::of(name, bytes, geometry, version))
    }

    pub(super) fn source_packets(&self) -> f64 {
        self.publication.manifest.geometry().sum_over_blocks(|k| k) as f64
    }
}

/// What the network does to one receiver's datagrams.
#[derive(Clone, Copy, Default)]
pub(super) struct Weather {
    pub(super) loss: f64,
    pub(super) return_loss: f64,
    /// The chance that a datagram starts a burst, in which this and the next 49 are lost.
    pub(super) bursts: f64,
    pub(super) duplicates: f64,
    /// Each datagram is late by up to this much, which reorders them.
    pub(super) jitter: Duration,
    /// A bottleneck on the way to this host alone.
    pub(super) bottleneck: Option<Rate>,
}

impl Weather {
    pub(super) fn lossy(loss: f64) -> Self {
        Self { loss, ..Self::default() }
    }
}

type Tamper = Box<dyn FnMut(&mut [u8])>;

pub(super) struct Station {
    pub(super) sender: Sender,
    pub(super) ending: Option<Ending>,
    pub(super) datagrams: u64,
    pub(super) wire_bytes: u64,
    /// How many of the datagrams were source packets, and how many repair packets.
    pub(super) source_datagrams: u64,
    pub(super) repair_datagrams: u64,
    /// Changes a datagram on its way out.
    pub(super) tamper: Tamper,
    /// Changes a block on its way into a map or a parcel.
    pub(super) misread: Tamper,
    /// How many were a map's or a parcel's, and how many of those were source packets.
    pub(super) parcel_datagrams: u64,
    pub(super) parcel_source_datagrams: u64,
    /// Goes out even after the ending.
    pub(super) last_words: Option<Burst>,
    contents: HashMap<TransferId, Rc<Content>>,
}

impl Station {
    pub(super) fn publish(&mut self, content: &Rc<Content>) {
        self.contents.insert(content.publication.manifest.transfer(), Rc::clone(content));
        content.publish(&mut self.sender);
    }

    /// Only for datagrams without a key.
    fn classify(&mut self, datagram: &[u8]) {
        match datagram[7..] {
            [Data::KIND, ..] if datagram[6 + data::HEADER] == 1 => self.source_datagrams += 1,
            [Repair::KIND, ..] => self.repair_datagrams += 1,
            [parcel::KIND, ..] => {
                let inner = &datagram[7 + parcel::HEADER..];
                self.parcel_datagrams += 1;
                self.parcel_source_datagrams +=
                    u64::from(inner[0] == Data::KIND && inner[data::HEADER - 1] == 1);
            }
            _ => {}
        }
    }

    fn next_burst(&mut self, now: Instant) -> Option<Burst> {
        if self.ending.is_some() || self.sender.free_at() > now {
            return self.last_words.take();
        }
        let Self { sender, contents, misread, .. } = self;
        pack_all(now, sender, |packing| contents[&packing.transfer()].pack(packing, &mut *misread));
        match self.sender.poll(now) {
            Next::Announce(burst) => return Some(burst),
            Next::Encode(order) => return Some(self.contents[&order.transfer()].encode(order)),
            Next::Wait(_) => {}
            Next::End(ending) => self.ending = Some(ending),
        }
        None
    }
}

pub(super) struct Host {
    pub(super) receiver: Receiver<MemoryStore>,
    pub(super) store: Arc<MemoryStore>,
    pub(super) weather: Weather,
    pub(super) events: Vec<Event<Infallible>>,
    pub(super) reports: u64,
    pub(super) report_bytes: u64,
    /// A host whose disk hangs: it hears and reports, but its jobs never finish.
    pub(super) stuck: bool,
    /// A host that hears, and does nothing else for now.
    pub(super) paused: bool,
    /// So many datagrams from now on are lost.
    pub(super) burst_left: u32,
    queue: Queue,
}

impl Host {
    pub(super) fn has(&self, content: &Content) -> bool {
        self.store.files().get(&content.publication.name) == Some(&content.bytes)
    }

    pub(super) fn share(&self) -> f64 {
        self.receiver.progress().next().map_or(0.0, |progress| progress.share)
    }
}

/// The queue before a bottleneck, as the time when it will be empty.
struct Queue(Instant);

impl Queue {
    /// How long a datagram waits, or `None` if it is dropped.
    fn pass(&mut self, now: Instant, rate: Option<Rate>, datagram: &[u8]) -> Option<Duration> {
        let Some(rate) = rate else { return Some(Duration::ZERO) };
        let wait = Some(self.0.saturating_duration_since(now)).filter(|&wait| wait <= QUEUE)?;
        self.0 = now + wait + rate.time_for(datagram.len() + 42);
        Some(wait)
    }
}

pub(super) struct World {
    pub(super) now: Instant,
    pub(super) stations: Vec<Station>,
    pub(super) hosts: Vec<Host>,
    /// The time that a datagram takes one way.
    pub(super) latency: Duration,
    /// A rate that all datagrams from the senders share, and how many it has dropped.
    pub(super) bottleneck: Option<Rate>,
    pub(super) congestion_drops: u64,
    /// A relay between all senders and all hosts.
    pub(super) gateway: Option<Gateway>,
    queue: Queue,
    start: Instant,
    rng: SmallRng,
    /// Source, destination and bytes, by time of arrival.
    in_flight: BTreeMap<Instant, Vec<(SocketAddr, SocketAddr, Vec<u8>)>>,
}

const STATION_PORT: u16 = 1;
const HOST_PORT: u16 = 2;

fn address(number: usize, port: u16) -> SocketAddr {
    (Ipv4Addr::from(number as u32), port).into()
}

impl World {
    pub(super) fn new(seed: u64) -> Self {
        let now = Instant::now();
        Self {
            now,
            stations: Vec::new(),
            hosts: Vec::new(),
            latency: 2 * TICK,
            bottleneck: None,
            congestion_drops: 0,
            gateway: None,
            queue: Queue(now),
            start: now,
            rng: SmallRng::seed_from_u64(seed),
            in_flight: BTreeMap::new(),
        }
    }

    /// Adds a sender of `content`, at 20 Mbit/s unless `adjust` says otherwise.
    pub(super) fn send(&mut self, content: &Rc<Content>, adjust: impl FnOnce(&mut SenderConfig)) {
        let mut config = SenderConfig::new(Link::new(1500, false));
        (config.rate, config.seed) = (RatePolicy::Fixed(megabits(20)), self.rng.random());
        adjust(&mut config);
        let (sender, tamper, contents) =
            (Sender::new(self.now, config), Box::new(|_: &mut [u8]| ()), HashMap::new());
        let mut station = Station {
            sender,
            ending: None,
            datagrams: 0,
            wire_bytes: 0,
            source_datagrams: 0,
            repair_datagrams: 0,
            tamper,
            misread: Box::new(|_| ()),
            parcel_datagrams: 0,
            parcel_source_datagrams: 0,
            last_words: None,
            contents,
        };
        station.publish(content);
        self.stations.push(station);
    }

    pub(super) fn receive(&mut self, weather: Weather, adjust: impl FnOnce(&mut ReceiverConfig)) {
        let store = Arc::<MemoryStore>::default();
        let receiver = self.receiver(self.hosts.len(), &store, adjust);
        self.hosts.push(Host {
            receiver,
            store,
            weather,
            events: Vec::new(),
            reports: 0,
            report_bytes: 0,
            stuck: false,
            paused: false,
            burst_left: 0,
            queue: Queue(self.now),
        });
    }

    /// Kills a receiver, and starts another on its store.
    pub(super) fn restart(&mut self, host: usize, adjust: impl FnOnce(&mut ReceiverConfig)) {
        let store = Arc::clone(&self.hosts[host].store);
        self.hosts[host].receiver = self.receiver(host, &store, adjust);
    }

    fn receiver(
        &mut self,
        number: usize,
        store: &Arc<MemoryStore>,
        adjust: impl FnOnce(&mut ReceiverConfig),
    ) -> Receiver<MemoryStore> {
        let mut config = ReceiverConfig::new(HostId::of(&[&number.to_le_bytes()]));
        config.seed = self.rng.random();
        adjust(&mut config);
        Receiver::new(self.now, config, Arc::clone(store))
    }

    pub(super) fn elapsed(&self) -> Duration {
        self.now - self.start
    }

    pub(super) fn all_have(&self, content: &Content) -> bool {
        self.hosts.iter().all(|host| host.has(content))
    }

    /// Panics if that takes over two minutes of simulated time.
    #[track_caller]
    pub(super) fn run_until(&mut self, done: impl Fn(&Self) -> bool) {
        let deadline = self.now + Duration::from_secs(120);
        while !done(self) {
            assert!(self.now < deadline, "the condition never came true");
            self.tick();
        }
    }

    pub(super) fn run_for(&mut self, time: Duration) {
        let end = self.now + time;
        self.run_until(|world| world.now >= end);
    }

    fn tick(&mut self) {
        self.now += TICK;
        let now = self.now;
        for (from, to, mut datagram) in self.in_flight.remove(&now).unwrap_or_default() {
            let SocketAddr::V4(v4) = to else { unreachable!() };
            let number = v4.ip().to_bits() as usize;
            if to.port() == HOST_PORT {
                // Duplicates are refused, and should be.
                let _ = self.hosts[number].receiver.handle(now, from, &mut datagram);
            } else if self.stations[number].ending.is_none() {
                let sender = &mut self.stations[number].sender;
                let mut handle =
                    |from, datagram: &mut [u8]| sender.handle(now, from, datagram).ok().flatten();
                let reply = match &mut self.gateway {
                    Some(gateway) => gateway.exchange(now, (from, to), &mut datagram, handle),
                    None => handle(from, &mut datagram),
                };
                let SocketAddr::V4(host) = from else { unreachable!() };
                if let Some(reply) = reply {
                    self.carry(to, host.ip().to_bits() as usize, &reply, Duration::ZERO);
                }
            }
        }
        (0..self.hosts.len()).for_each(|host| self.work(host));
        (0..self.stations.len()).for_each(|station| self.transmit(station));
    }

    fn work(&mut self, number: usize) {
        let (now, host) = (self.now, &mut self.hosts[number]);
        while !host.paused
            && let Some(action) = host.receiver.poll(now)
        {
            match action {
                Action::Run(_) if host.stuck => {}
                Action::Run(job) => host.receiver.finish(now, job.run()),
                Action::Tell(event) => host.events.push(event),
                Action::Report(to, datagram) => {
                    assert!(datagram.len() <= 1472);
                    host.reports += 1;
                    host.report_bytes += datagram.len() as u64 + 42;
                    if !self.rng.random_bool(host.weather.return_loss) {
                        self.in_flight.entry(now + self.latency).or_default().push((
                            address(number, HOST_PORT),
                            to,
                            datagram,
                        ));
                    }
                }
            }
        }
    }

    fn transmit(&mut self, number: usize) {
        while let Some(burst) = self.stations[number].next_burst(self.now) {
            for batch in burst.batches() {
                let station = &mut self.stations[number];
                station.wire_bytes += station.sender.count_sent(self.now, batch) as u64;
                station.datagrams += batch.datagrams().len() as u64;
                for mut datagram in batch.datagrams().map(Vec::from) {
                    assert!(datagram.len() <= 1472);
                    self.stations[number].classify(&datagram);
                    (self.stations[number].tamper)(&mut datagram);
                    let Some(queued) = self.queue.pass(self.now, self.bottleneck, &datagram) else {
                        self.congestion_drops += 1;
                        continue;
                    };
                    let source = address(number, STATION_PORT);
                    let from = (self.gateway.as_mut())
                        .map_or(Some(source), |it| it.forward(self.now, source, &datagram));
                    let Some(from) = from else { continue };
                    for host in 0..self.hosts.len() {
                        self.carry(from, host, &datagram, queued);
                    }
                }
            }
        }
    }

    fn carry(&mut self, from: SocketAddr, number: usize, datagram: &[u8], queued: Duration) {
        let Host { weather, burst_left, queue, .. } = &mut self.hosts[number];
        let Some(also_queued) = queue.pass(self.now, weather.bottleneck, datagram) else { return };
        *burst_left =
            if self.rng.random_bool(weather.bursts) { 50 } else { burst_left.saturating_sub(1) };
        if *burst_left > 0 || self.rng.random_bool(weather.loss) {
            return;
        }
        for _ in 0..1 + u32::from(self.rng.random_bool(weather.duplicates)) {
            let delay = queued + also_queued + weather.jitter.mul_f64(self.rng.random());
            let arrival = self.now + self.latency + TICK * delay.as_millis() as u32;
            self.in_flight.entry(arrival).or_default().push((
                from,
                address(number, HOST_PORT),
                datagram.into(),
            ));
        }
    }
}
