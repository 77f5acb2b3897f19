//! File systems that a test mounts, and that go away with it.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use crate::harness::{Process, eventually};

const SFTP_SERVER: &str = "/usr/lib/openssh/sftp-server";

/// A mounted file system. Dropping it unmounts it, also when the test panics.
///
/// Declare it after its `Stage` and before the processes that use it, so that they end in the
/// right order. Each constructor creates the folders that it is given. Options are split at spaces.
pub struct Mount {
    at: PathBuf,
    // The fields are dropped in this order: each server before what it serves.
    servers: Vec<Process>,
    device: Option<LoopDevice>,
    backing: Option<TempDir>,
}

impl Mount {
    pub fn tmpfs(at: impl AsRef<Path>, bytes: usize) -> Self {
        let mount = Self::prepare(at);
        run(Command::new("mount")
            .args(["-t", "tmpfs", "-o", &format!("size={bytes}"), "tmpfs"])
            .arg(&mount.at));
        mount
    }

    pub fn read_only(device: &LoopDevice, at: impl AsRef<Path>) -> Self {
        let mount = Self::prepare(at);
        run(Command::new("mount").arg("-r").arg(device.path()).arg(&mount.at));
        mount
    }

    /// `source` as an SFTP server shows it. Pipes take the place of the network.
    pub fn sshfs(source: impl AsRef<Path>, at: impl AsRef<Path>, options: &str) -> Self {
        Self::sftp(source.as_ref(), at.as_ref(), options, &[])
    }

    /// The same, from a server that does not tell how much room it has.
    pub fn sshfs_of_unknown_size(source: impl AsRef<Path>, at: impl AsRef<Path>) -> Self {
        Self::sftp(source.as_ref(), at.as_ref(), "", &["-P", "statvfs"])
    }

    fn sftp(source: &Path, at: &Path, options: &str, server_args: &[&str]) -> Self {
        let mut mount = Self::prepare(at);
        let [(requests, to_server), (replies, to_client)] = [(); 2].map(|()| io::pipe().unwrap());
        let mut client = Command::new("sshfs");
        client.args(["-f", "-o", "passive"]).args(options.split_whitespace());
        client.arg(format!(":{}", made(source).display())).arg(&mount.at).stdin(replies);
        mount.servers.push(Process::spawn_with(&mut client, |it| _ = it.stdout(to_server)));
        let mut server = Command::new(SFTP_SERVER);
        server.args(server_args).stdin(requests);
        mount.servers.push(Process::spawn_with(&mut server, |it| _ = it.stdout(to_client)));
        mount.served()
    }

    /// A view of `source`, with locks and caches of its own, as another host would have.
    pub fn bindfs(source: impl AsRef<Path>, at: impl AsRef<Path>, options: &str) -> Self {
        let mut mount = Self::prepare(at);
        let mut server = Command::new("bindfs");
        server.arg("-f").args(options.split_whitespace()).arg(made(source)).arg(&mount.at);
        mount.servers.push(Process::spawn(&mut server));
        mount.served()
    }

    /// An empty layer over `lower`. As in a container, no folder of `lower` can be renamed.
    pub fn overlay(lower: impl AsRef<Path>, at: impl AsRef<Path>) -> Self {
        let mut mount = Self::prepare(at);
        // The temporary folder may be on overlayfs itself, which cannot hold an upper layer.
        let backing = mount.backing.insert(TempDir::new_in("/dev/shm").unwrap()).path();
        let layers = [made(lower), made(backing.join("upper")), made(backing.join("work"))];
        let [lower, upper, work] = layers.each_ref().map(|layer| layer.display());
        let options = format!("lowerdir={lower},upperdir={upper},workdir={work},redirect_dir=off");
        run(Command::new("mount")
            .args(["-t", "overlay", "-o", &options, "overlay"])
            .arg(&mount.at));
        mount
    }

    /// A new exFAT file system on a loop device of its own.
    pub fn exfat(at: impl AsRef<Path>, bytes: usize) -> Self {
        let mut mount = Self::prepare(at);
        let image = mount.backing.insert(TempDir::new().unwrap()).path().join("image");
        File::create(&image).unwrap().set_len(bytes as u64).unwrap();
        run(Command::new("mkfs.exfat").arg(&image));
        let LoopDevice(device) = mount.device.insert(LoopDevice::on(image));
        // It has no way to stay in the foreground but to log each call. It ends when unmounted.
        Process::spawn(Command::new("mount.exfat-fuse").arg(device).arg(&mount.at)).exits(0);
        mount
    }

    fn prepare(at: impl AsRef<Path>) -> Self {
        Self { at: made(at), servers: Vec::new(), device: None, backing: None }
    }

    fn served(mut self) -> Self {
        eventually("the mount", || {
            assert!(!self.servers.iter_mut().any(Process::has_ended), "its server has ended");
            self.is_mounted()
        });
        self
    }

    fn is_mounted(&self) -> bool {
        let mounts = fs::read_to_string("/proc/self/mountinfo").unwrap_or_default();
        mounts.lines().any(|line| line.split(' ').nth(4) == self.at.to_str())
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        // The second way works even while a process still has a file open.
        for flags in ["-c", "-cl"] {
            if self.is_mounted() {
                let _ = Command::new("umount").arg(flags).arg(&self.at).output();
            }
        }
    }
}

pub struct LoopDevice(PathBuf);

impl LoopDevice {
    pub fn on(file: impl AsRef<Path>) -> Self {
        Self(
            run(Command::new("losetup").args(["--find", "--show"]).arg(file.as_ref()))
                .trim()
                .into(),
        )
    }

    pub fn path(&self) -> &Path {
        &self.0
    }
}

impl Drop for LoopDevice {
    fn drop(&mut self) {
        let _ = Command::new("losetup").arg("--detach").arg(&self.0).output();
    }
}

fn made(folder: impl AsRef<Path>) -> PathBuf {
    fs::create_dir_all(&folder).unwrap();
    fs::canonicalize(folder).unwrap()
}

/// Returns what it printed.
#[track_caller]
fn run(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}
