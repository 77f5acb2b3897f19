//! udpcast's command lines as FOG and Clonezilla write them, run through links to `zdf`.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::PathBuf;
use std::process::Command;

use zdf_lab::{Host, Process, Result, verify_copy};

use crate::rig::{MIB, PATIENCE, Rig, binary, require};

const FOG_SENDER: &str = "udp-sender --interface eth0 --min-receivers 2 --max-wait 20 \
    --portbase 56904 --full-duplex --ttl 32 --nokbd --nopointopoint --file image.zst";
const FOG_RECEIVER: &str = "udp-receiver --nokbd --portbase 56904 --ttl 32 --mcast-rdv-address";
const CLONEZILLA_SENDER: &str = "udp-sender --full-duplex --min-clients 2 --max-wait 20 \
    --interface eth0 --nokbd --mcast-all-addr 224.0.0.1 --portbase 2232 --ttl 1";
const CLONEZILLA_RECEIVER: &str =
    "udp-receiver --nokbd --mcast-all-addr 224.0.0.1 --portbase 2232 --ttl 1";
const CLONE: &str = "partclone.ext4 -q -L clone.log -c -s original | zstd";
const DISK_BYTES: u64 = 64 * MIB;

/// Shells in the rig's folder, which find the links before any real udpcast.
struct Site<'a>(&'a Rig);

impl<'a> Site<'a> {
    fn new(rig: &'a Rig) -> Result<Self> {
        for name in ["udp-sender", "udp-receiver"] {
            symlink(binary("zdf"), rig.scratch.path().join(name))?;
        }
        Ok(Self(rig))
    }

    /// The script has process ids of its own, so that all of a pipeline ends with it.
    fn start(&self, host: &Host, script: &str) -> Result<Process> {
        let script = format!(r#"cd "$0"; export PATH=$PWD:$PATH TMPDIR=$PWD; {script}"#);
        let mut command = Command::new("unshare");
        command.args(["--pid", "--kill-child", "bash", "-e", "-o", "pipefail", "-c", &script]);
        host.spawn(command.arg(self.0.scratch.path()))
    }

    fn run(&self, script: &str) -> Result {
        self.start(&self.0.origin, script)?.exits_with(0, PATIENCE).map(drop)
    }

    /// Makes `original`, an ext4 file system. Returns the large one among its files.
    fn make_file_system(&self) -> Result<PathBuf> {
        let payload = self.0.file(24 * MIB)?;
        self.run(&format!(
            "mkdir -p files/small; cp payload files; head -c 1M payload | split -b 3K - files/small/
             mke2fs -q -t ext4 -d files original {}k",
            DISK_BYTES >> 10
        ))?;
        Ok(payload)
    }

    /// Restores `original` onto a loop device on each of two hosts, and checks both.
    fn restore(&self, sender: &str, receiver: &str, is_sender_first: bool) -> Result {
        let (rig, payload) = (self.0, self.make_file_system()?);
        let hosts = rig.lossy_hosts(2, 0.02)?;
        let disks = [Disk::new(rig, 1)?, Disk::new(rig, 2)?];
        let early = is_sender_first.then(|| self.start(&rig.origin, sender)).transpose()?;
        early.iter().try_for_each(|it| it.line("streaming", PATIENCE).map(drop))?;

        let mut receivers = Vec::new();
        for (host, Disk { device, .. }) in hosts.iter().zip(&disks) {
            let restore = format!("partclone.restore -q -L restore.log -s - -o {device}");
            let receiver = self.start(host, &format!("{receiver} | zstd -d | {restore}"))?;
            receiver.line("asking for a sender", PATIENCE)?;
            receivers.push(receiver);
        }
        early.map_or_else(|| self.start(&rig.origin, sender), Ok)?.exits_with(0, PATIENCE)?;
        for (receiver, Disk { device, .. }) in receivers.iter().zip(&disks) {
            receiver.exits_with(0, PATIENCE)?;
            let folder = rig.scratch.folder()?;
            let dump = format!("dump /payload {}/payload", folder.display());
            self.run(&format!("e2fsck -fn {device}; debugfs -R '{dump}' {device}"))?;
            verify_copy(&payload, &folder)?;
        }
        Ok(())
    }
}

/// A loop device that is full of noise.
struct Disk<'a> {
    rig: &'a Rig,
    device: String,
}

impl<'a> Disk<'a> {
    fn new(rig: &'a Rig, seed: u64) -> Result<Self> {
        let file = rig.scratch.random_file(&format!("disk-{seed}"), DISK_BYTES, seed)?;
        let device = rig.origin.run(&format!("losetup --find --show {}", file.display()), "")?;
        Ok(Self { rig, device: device.trim().into() })
    }
}

impl Drop for Disk<'_> {
    fn drop(&mut self) {
        let _ = self.rig.origin.run(&format!("losetup --detach {}", self.device), "");
    }
}

pub fn fogs_commands_restore_a_file_system_on_two_hosts(rig: &Rig) -> Result {
    // The server lets in only the two ports, as one that is set up for udpcast may.
    let rules = "table ip server { chain input { type filter hook input priority 0; \
                 udp dport != { 56904, 56905 } drop; }; }";
    rig.origin.run("nft -f -", rules)?;
    let sender = format!("{CLONE} > image.zst; {FOG_SENDER}");
    Site::new(rig)?.restore(&sender, &format!("{FOG_RECEIVER} {}", rig.origin.ipv4()), true)
}

pub fn clonezillas_commands_restore_a_file_system_on_two_hosts(rig: &Rig) -> Result {
    Site::new(rig)?.restore(&format!("{CLONE} | {CLONEZILLA_SENDER}"), CLONEZILLA_RECEIVER, false)
}

pub fn the_data_goes_where_the_sender_alone_is_told(rig: &Rig) -> Result {
    let (site, host, payload) = (Site::new(rig)?, rig.switch.host()?, rig.file(MIB)?);
    let [.., high, low] = rig.origin.ipv4().octets();
    for (shared, own, address) in [
        ("", "", format!("234.90.{high}.{low}")),
        ("--mcast-rdv-address 239.9.9.9", "--mcast-data-address 239.1.2.3", "239.1.2.3".into()),
        ("--mcast-all-addr 224.0.0.1", "--broadcast", "10.90.255.255".into()),
        ("--ttl 32", &format!("--mcast-data-address {}", host.ipv4()), host.ipv4().to_string()),
    ] {
        let only = format!("udp dport 9000 udp length > 100 ip daddr != {address} drop");
        let chain = format!("chain input {{ type filter hook input priority 0; {only}; }}");
        host.run("nft -f -", &format!("flush ruleset\ntable ip host {{ {chain}; }}\n"))?;
        let receiver = site.start(&host, &format!("udp-receiver {shared} --file copy"))?;
        site.run(&format!("udp-sender {shared} {own} --min-receivers 1 < payload"))?;
        receiver.exits_with(0, PATIENCE)?;
        assert!(fs::read(rig.scratch.path().join("copy"))? == fs::read(&payload)?, "{own}");
    }
    Ok(())
}

pub fn the_rate_stays_below_the_greatest_bitrate(rig: &Rig) -> Result {
    let (site, host, _payload) = (Site::new(rig)?, rig.switch.host()?, rig.file(4 * MIB)?);
    let receiver = site.start(&host, "udp-receiver | cmp - payload")?;
    let began = std::time::Instant::now();
    site.run("udp-sender --max-bitrate 20m --min-receivers 1 --file payload")?;
    let megabits = rig.origin.sent()?.bytes as f64 * 8e-6 / began.elapsed().as_secs_f64();
    require("Mbit/s", megabits, ..20.0);
    receiver.exits_with(0, PATIENCE).map(drop)
}

pub fn a_device_is_written_unless_it_is_too_small_or_in_use(rig: &Rig) -> Result {
    let (site, host, disk) = (Site::new(rig)?, rig.switch.host()?, Disk::new(rig, 1)?);
    let (device, _payload) = (&disk.device, rig.file(MIB)?);
    let receive = format!("udp-receiver --file {device}");
    let receiver = site.start(&host, &receive)?;
    site.run("udp-sender --min-receivers 1 --file payload")?;
    receiver.exits_with(0, PATIENCE)?;

    let _sender = site.start(&rig.origin, "truncate -s 65M big; udp-sender -C 1 --file big")?;
    site.start(&host, &receive)?.exits_with(1, PATIENCE)?;
    site.run(&format!("cmp --bytes {MIB} payload {device}; mke2fs -qF {device}; mkdir mounted"))?;

    let mounted = format!("unshare --mount sh -c 'mount {device} mounted && {receive} --pipe cat'");
    let refused = site.start(&host, &mounted)?;
    refused.exits_with(1, PATIENCE)?;
    refused.line("busy", PATIENCE).map(drop)
}
