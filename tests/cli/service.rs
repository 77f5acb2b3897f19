//! Running under a service manager: configuration, signals, notifications and metrics.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::net::UnixDatagram;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal::{SIGHUP, SIGTERM};

use crate::harness::forge::Offer;
use crate::harness::{MIB, Player, Process, Stage, eventually};

/// systemd's end of `NOTIFY_SOCKET`.
struct Manager(UnixDatagram);

impl Manager {
    fn start(stage: &Stage, line: &str) -> (Self, Process) {
        let path = stage.path(format!("{}.socket", line.split(' ').next().unwrap()));
        let socket = UnixDatagram::bind(&path).unwrap();
        socket.set_nonblocking(true).unwrap();
        let mut command = stage.confined(line);
        command.env("NOTIFY_SOCKET", path).env("WATCHDOG_USEC", "600000");
        (Self(socket), Process::spawn(&mut command))
    }

    /// Waits for a message that holds `text`, passing over any others.
    #[track_caller]
    fn hears(&self, text: &str) {
        let mut buffer = [0; 4096];
        eventually(text, || {
            let len = self.0.recv(&mut buffer).unwrap_or(0);
            str::from_utf8(&buffer[..len]).unwrap().contains(text)
        });
    }

    #[track_caller]
    fn reload(&self, service: &mut Process) {
        service.signal(SIGHUP);
        self.hears("RELOADING=1");
        self.hears("READY=1");
    }
}

#[test]
fn both_daemons_report_their_whole_life_to_the_manager() {
    let stage = Stage::new();
    stage.write("outbox/a", "x");
    for line in ["zdf-send --watch outbox", "zdf-recv --daemon --insecure --output out"] {
        let (manager, mut service) = Manager::start(&stage, line);
        for message in ["READY=1", "WATCHDOG=1", "WATCHDOG=1"] {
            manager.hears(message);
        }
        manager.reload(&mut service);
        service.signal(SIGTERM);
        manager.hears("STOPPING=1");
        service.exits(0);
    }
}

#[test]
fn both_daemons_set_a_status_line_and_exec_cannot_reach_the_manager() {
    let stage = Stage::new();
    stage.write("outbox/a", "x");
    let lines = ["zdf-send --watch outbox", "zdf-recv --daemon --insecure -o out --exec env"];
    let [_sender, mut daemon] = lines.map(|line| {
        let (manager, service) = Manager::start(&stage, line);
        manager.hears("STATUS=");
        service
    });
    // The variables come in no particular order, but in one write.
    assert!(!daemon.says("ZDF_NAME=a").stderr().contains("NOTIFY_SOCKET="));
}

#[test]
fn messages_for_the_journal_carry_their_priority() {
    let as_journal = "export JOURNAL_STREAM=$(stat -Lc %d:%i /proc/self/fd/2)";
    let log = Stage::new().run_after(as_journal, "zdf-recv --timeout 100ms").exits(3).stderr();
    assert!(log.contains("<6>listening") && log.contains("<4>warning: "));
    assert!(log.contains("<3>error: ") && log.lines().all(|line| line.starts_with('<')));
}

#[test]
fn sighup_applies_a_good_configuration_and_keeps_the_old_one_over_a_bad() {
    let stage = Stage::new();
    let configure = |rest: &str| stage.write("recv.toml", format!("daemon = true\n{rest}\n"));
    configure("only = ['a*']");
    let (manager, mut daemon) =
        Manager::start(&stage, "zdf-recv --config recv.toml --insecure -o out");
    manager.hears("READY=1");
    stage.write("outbox/b", "b");
    let _sender = stage.send("--watch outbox");

    configure("onyl = ['b*']");
    manager.reload(&mut daemon);
    daemon.says("onyl");
    stage.write("outbox/a", "a");
    stage.comes_to_hold("out/a", "a");
    assert_eq!(stage.delivered("out"), ["a"]);

    configure("only = ['b*']");
    manager.reload(&mut daemon);
    stage.comes_to_hold("out/b", "b");
}

#[test]
fn sighup_gives_a_running_sender_a_new_key() {
    let stage = Stage::new();
    stage.write("outbox/a", "a");
    ["shared old", "shared new"].iter().for_each(|args| _ = stage.keygen(args).exits(0));
    stage.write("send.toml", "key = 'old'");
    let (manager, mut sender) =
        Manager::start(&stage, "zdf-send --watch outbox --config send.toml");
    stage.recv("before", "--key old").exits(0);
    stage.write("send.toml", "key = 'new'");
    manager.reload(&mut sender);
    stage.recv("after", "--key new").exits(0);
    assert!(stage.holds("after/a", "a"));
}

#[test]
fn check_prints_the_settings_in_effect_or_the_faulty_line() {
    let stage = Stage::new();
    stage.write("good.toml", "\u{feff}output = 'elsewhere'\r\nsilent = true\r\n");
    let line = "zdf-recv --config good.toml --check --output flagged --json";
    let settings = stage.run(line).exits(0).event("settings");
    assert!(
        settings["silent"] == true && settings["output"].as_str().unwrap().ends_with("flagged")
    );
    assert!(!stage.path("flagged").exists());
    stage.write("bad.toml", "\nsilnet = true\n");
    stage.run("zdf-recv --config bad.toml --check").exits(2).says("bad.toml:2").says("silent");
}

#[test]
fn sigterm_stops_busy_daemons_within_two_seconds_and_keeps_the_spool() {
    let stage = Stage::new();
    stage.file("outbox/a", 30 * MIB);
    let mut daemon = stage.recv("out", "--daemon --insecure");
    let mut sender = stage.send("--watch outbox --rate 30M");
    daemon.reaches(0.02);
    for service in [&mut daemon, &mut sender] {
        let asked = Instant::now();
        service.stop();
        assert!(asked.elapsed() < Duration::from_secs(2));
    }
    assert!(stage.delivered("out").is_empty() && !stage.spool("out").is_empty());
}

/// The sum of the series whose names begin with `prefix`.
fn metric(process: &mut Process, prefix: &str) -> f64 {
    let log = process.says("/metrics").stderr();
    let address = log.split_once("http://").unwrap().1.split_once('/').unwrap().0;
    let (mut stream, mut response) = (TcpStream::connect(address).unwrap(), String::new());
    stream.write_all(b"GET /metrics HTTP/1.1\r\n\r\n").unwrap();
    stream.read_to_string(&mut response).unwrap();
    assert!(!response.contains("private-name"));
    let series = response.lines().filter(|line| line.starts_with(prefix));
    series.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
}

#[test]
fn metrics_count_what_happened_and_hold_no_names() {
    let stage = Stage::new();
    stage.file("outbox/private-name", MIB);
    let mut daemon =
        stage.recv("out", "--daemon --insecure --simulate-loss 5% --metrics 127.0.0.1:0");
    let mut damaged = Offer::file("a", "x").announcement();
    damaged[10] ^= 1;
    Player::new(&stage).play([&damaged; 100]);
    let mut sender = stage.send("--watch outbox --metrics 127.0.0.1:0");
    daemon.event("complete");

    for (name, least) in [
        ("bytes_total", MIB),
        ("packets_total", 700),
        ("packets_lost_total", 10),
        ("rejects_total{reason=", 70),
        ("transfers_total{outcome=", 1),
        ("delivered_bytes_total", MIB),
        ("overhead_ratio_count", 1),
        ("decode_seconds_count", 1),
    ] {
        eventually(name, || metric(&mut daemon, &format!("zdf_recv_{name}")) >= least as f64);
    }
    for (name, least) in
        [("bytes_total", MIB), ("packets_total", 700), ("transfers_active", 1), ("hosts ", 1)]
    {
        eventually(name, || metric(&mut sender, &format!("zdf_send_{name}")) >= least as f64);
    }
}

fn answers_at(address: &str) -> bool {
    let mut response = String::new();
    TcpStream::connect(address).is_ok_and(|mut stream| {
        stream.write_all(b"GET /metrics HTTP/1.1\r\n\r\n").is_ok()
            && stream.read_to_string(&mut response).is_ok()
            && response.contains("zdf_")
    })
}

#[test]
fn a_reload_keeps_the_metrics_port_even_if_it_fails() {
    for (line, works, fails) in [
        ("zdf-send --watch", "paths = 'outbox'", "paths = 'absent'"),
        ("zdf-recv --daemon --insecure", "output = 'out'", "output = 'outbox/a/b'"),
    ] {
        let stage = Stage::new();
        stage.write("outbox/a", "x");
        let configure = |address: &str, rest: &str| {
            stage.write("zdf.toml", format!("metrics = '{address}'\n{rest}"));
        };
        configure("127.0.0.1:0", works);
        let line = format!("{line} --config zdf.toml");
        let (manager, mut service) = Manager::start(&stage, &line);
        manager.hears("READY=1");
        let log = service.says("/metrics").stderr();
        let port = log.split_once("http://127.0.0.1:").unwrap().1.split_once('/').unwrap().0;
        let occupant = TcpListener::bind("127.0.0.1:0").unwrap();
        let taken = occupant.local_addr().unwrap().to_string();

        let mut failures = 0;
        for (address, rest, serves_at, fails) in [
            ("127.0.0.2:0", fails, "127.0.0.1", true),
            ("127.0.0.2:0", works, "127.0.0.2", false),
            (&format!("127.0.0.2:{port}"), works, "127.0.0.2", false),
            // This overlaps with the address before it, as 0.0.0.0 would, and stays on loopback.
            (&format!("[::ffff:127.0.0.2]:{port}"), works, "127.0.0.2", false),
            (&taken, works, "127.0.0.2", true),
            (&format!("127.0.0.2:{port}"), fails, "127.0.0.2", true),
        ] {
            configure(address, rest);
            manager.reload(&mut service);
            assert!(answers_at(&format!("{serves_at}:{port}")), "{address}");
            failures += usize::from(fails);
            let count = || service.stderr().matches("stay in effect").count();
            eventually("each failure to be logged, and no other", || count() == failures);
        }
    }
}
