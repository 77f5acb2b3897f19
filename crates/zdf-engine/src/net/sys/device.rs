//! What an interface's driver knows.

use std::io;
use std::net::Ipv4Addr;
use std::os::fd::AsRawFd;

use nix::libc;
use socket2::Socket;

use super::{Plain, checked, udp_socket};

/// Asks the kernel about one interface. `/sys/class/net` would be plainer, but it describes the
/// namespace in which it was mounted, which need not be ours.
pub(in crate::net) struct Device {
    socket: Socket,
    request: libc::ifreq,
}

impl Device {
    pub(in crate::net) fn named(name: &str) -> io::Result<Self> {
        let mut request = libc::ifreq::zeroed();
        for (to, from) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(name.bytes()) {
            *to = from as _;
        }
        Ok(Self { socket: udp_socket(Ipv4Addr::UNSPECIFIED.into())?, request })
    }

    pub(in crate::net) fn mtu(&self) -> io::Result<usize> {
        let mut request = self.request;
        // SAFETY: SIOCGIFMTU reads the name and writes `ifru_mtu`, all within `request`.
        unsafe {
            checked(libc::ioctl(self.socket.as_raw_fd(), libc::SIOCGIFMTU as _, &mut request))?;
            Ok(request.ifr_ifru.ifru_mtu as usize)
        }
    }

    /// The link's speed in Mbit/s, if its driver knows.
    pub(in crate::net) fn megabits(&self) -> Option<u32> {
        const ETHTOOL_GSET: u32 = 1;
        // `struct ethtool_cmd` keeps the two halves of the speed at these offsets.
        let answer = self.ethtool(ETHTOOL_GSET)?;
        let half = |at: usize| u32::from(u16::from_ne_bytes([answer[at], answer[at + 1]]));
        Some(half(28) << 16 | half(12)).filter(|speed| !matches!(*speed, 0 | 0xffff | u32::MAX))
    }

    pub(in crate::net) fn is_veth(&self) -> bool {
        const ETHTOOL_GDRVINFO: u32 = 3;
        self.ethtool(ETHTOOL_GDRVINFO).is_some_and(|answer| answer[4..].starts_with(b"veth\0"))
    }

    fn ethtool(&self, command: u32) -> Option<[u8; 256]> {
        let mut answer = [0; 256];
        answer[..4].copy_from_slice(&command.to_ne_bytes());
        let mut request = self.request;
        request.ifr_ifru.ifru_data = answer.as_mut_ptr().cast();
        let fd = self.socket.as_raw_fd();
        // SAFETY: the two commands above write 44 and 196 bytes, which `answer` has room for.
        checked(unsafe { libc::ioctl(fd, libc::SIOCETHTOOL as _, &mut request) }).ok()?;
        Some(answer)
    }
}
