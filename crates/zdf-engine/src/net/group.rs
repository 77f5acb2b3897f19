//! Where datagrams go, as an operator writes it.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::str::FromStr;

/// In the range that RFC 2365 keeps for local use.
const DEFAULT_ADDRESS: Ipv4Addr = Ipv4Addr::new(239, 255, 90, 70);
const DEFAULT_PORT: u16 = 9070;
/// The kernel's limit for an alternative name, `ALTIFNAMSIZ`, less the terminating zero.
const MAX_NAME_BYTES: usize = 127;

/// A multicast, unicast or broadcast address with its port.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Group {
    address: IpAddr,
    port: u16,
    /// The interface after `%`, kept as text: it may not exist yet, and its index may change.
    scope: Option<String>,
}

/// Why a text is not a [`Group`].
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "each message says what its variant and fields are")]
#[non_exhaustive]
pub enum GroupError {
    #[error(
        "{0:?} is not an IP address; write a group as 239.255.90.70:9070 or [ff15::9070]:9070 \
         (host names are not looked up)"
    )]
    Address(String),
    #[error("{0:?} is not a port; ports run from 1 to 65535")]
    Port(String),
    #[error("an IPv6 group in brackets is written like [ff15::9070]:9070")]
    Brackets,
    #[error("{0} names no host or group; try a multicast group such as 239.255.90.70")]
    Unspecified(IpAddr),
    #[error("only IPv6 addresses take a %scope; name the interface on its own")]
    ScopeOnIpv4,
    #[error("{0:?} after % is not an interface; write it like [ff02::9070%eth0]:9070")]
    Scope(String),
    #[error("{0} is ambiguous; write [ADDRESS]:PORT to give a port, or [ADDRESS] to give none")]
    Ambiguous(String),
}

impl Group {
    /// A group with no scope. Parsing one from text also checks it.
    pub fn new(address: IpAddr, port: u16) -> Self {
        Self { address, port, scope: None }
    }

    /// Where datagrams are sent.
    pub fn address(&self) -> IpAddr {
        self.address
    }

    /// The UDP port.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// The name or index of the interface that was written after `%`.
    pub fn scope(&self) -> Option<&str> {
        self.scope.as_deref()
    }

    /// Whether the address is IPv6.
    pub fn is_ipv6(&self) -> bool {
        self.address.is_ipv6()
    }

    /// Whether the address is a multicast group.
    pub fn is_multicast(&self) -> bool {
        self.address.is_multicast()
    }
}

impl Default for Group {
    fn default() -> Self {
        Self::new(DEFAULT_ADDRESS.into(), DEFAULT_PORT)
    }
}

impl FromStr for Group {
    type Err = GroupError;

    fn from_str(text: &str) -> Result<Self, GroupError> {
        let (host, port) = split_port(text.trim())?;
        let (address, scope) = host.split_once('%').map_or((host, None), |(a, s)| (a, Some(s)));
        let address: IpAddr = address.parse().map_err(|_| GroupError::Address(address.into()))?;
        let address = address.to_canonical();
        if address.is_unspecified() {
            return Err(GroupError::Unspecified(address));
        }
        match scope {
            Some(_) if address.is_ipv4() => return Err(GroupError::ScopeOnIpv4),
            Some(scope) if !is_interface_name(scope) => {
                return Err(GroupError::Scope(scope.into()));
            }
            _ => {}
        }
        let port = port.map_or(Ok(DEFAULT_PORT), |port| {
            port.parse().ok().filter(|&port| port != 0).ok_or(GroupError::Port(port.into()))
        })?;
        Ok(Self { address, port, scope: scope.map(String::from) })
    }
}

fn split_port(text: &str) -> Result<(&str, Option<&str>), GroupError> {
    if let Some(inner) = text.strip_prefix('[') {
        return match inner.split_once(']').ok_or(GroupError::Brackets)? {
            (host, "") => Ok((host, None)),
            (host, rest) => Ok((host, Some(rest.strip_prefix(':').ok_or(GroupError::Brackets)?))),
        };
    }
    let Some((host, port)) = text.rsplit_once(':') else { return Ok((text, None)) };
    if !host.contains(':') || host.contains('%') {
        return Ok((host, Some(port)));
    }
    // `ff15::1:9070` is a whole address, but whoever ends one with our port most likely means the
    // port. Guessing wrong would leave two hosts on different groups with nothing to show for it.
    let whole = text.parse::<Ipv6Addr>().is_ok();
    if host.parse::<Ipv6Addr>().is_ok() && (!whole || port.parse() == Ok(DEFAULT_PORT)) {
        return Err(GroupError::Ambiguous(text.into()));
    }
    Ok((text, None))
}

impl fmt::Display for Group {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { address, port, scope } = self;
        match (address, scope) {
            (IpAddr::V4(_), _) => write!(f, "{address}:{port}"),
            (IpAddr::V6(_), None) => write!(f, "[{address}]:{port}"),
            (IpAddr::V6(_), Some(scope)) => write!(f, "[{address}%{scope}]:{port}"),
        }
    }
}

/// An interface, by its name or by one of its addresses.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum InterfaceChoice {
    /// Its name, an alternative name, or its index.
    Name(String),
    /// One of its addresses.
    Address(IpAddr),
}

/// Why a text is not an [`InterfaceChoice`].
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "{0:?} is neither an interface's name (like eth0) nor an address (like 192.168.1.20); \
     `ip -brief address` lists both"
)]
pub struct InterfaceChoiceError(String);

impl FromStr for InterfaceChoice {
    type Err = InterfaceChoiceError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim();
        let bare = text.strip_prefix('[').and_then(|t| t.strip_suffix(']')).unwrap_or(text);
        // A mistyped address would be a legal name, which we would then wait for without end.
        let mistyped = text.contains('.') && text.bytes().all(|b| b == b'.' || b.is_ascii_digit());
        match bare.parse::<IpAddr>() {
            Ok(ip) if !ip.is_unspecified() && !ip.is_multicast() => {
                Ok(Self::Address(ip.to_canonical()))
            }
            Err(_) if is_interface_name(text) && !mistyped => Ok(Self::Name(text.into())),
            _ => Err(InterfaceChoiceError(text.into())),
        }
    }
}

impl fmt::Display for InterfaceChoice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Name(name) => name.fmt(f),
            Self::Address(address) => address.fmt(f),
        }
    }
}

/// Whether Linux would let an interface have this name.
fn is_interface_name(text: &str) -> bool {
    let forbidden = |c: char| c == '/' || c == ':' || c.is_whitespace() || c.is_control();
    (1..=MAX_NAME_BYTES).contains(&text.len())
        && !matches!(text, "." | "..")
        && !text.contains(forbidden)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn groups_are_read_as_people_write_them_and_print_back() {
        for (text, shown) in [
            ("239.255.90.70", "239.255.90.70:9070"),
            (" 239.1.2.3:5000 ", "239.1.2.3:5000"),
            ("255.255.255.255", "255.255.255.255:9070"),
            ("[ff15::9070]:7", "[ff15::9070]:7"),
            ("[ff15::1:9070]", "[ff15::1:9070]:9070"),
            ("ff15::9070", "[ff15::9070]:9070"),
            ("ff15::1:2", "[ff15::1:2]:9070"),
            ("ff02::1%eth0", "[ff02::1%eth0]:9070"),
            ("ff02::1%eth0:7", "[ff02::1%eth0]:7"),
            ("[fe80::1%3]:7", "[fe80::1%3]:7"),
            ("[::ffff:10.0.0.1]:7", "10.0.0.1:7"),
        ] {
            let group: Group = text.parse().unwrap();
            assert_eq!(group.to_string(), shown);
            assert_eq!(shown.parse(), Ok(group));
        }
        assert_eq!("239.255.90.70".parse(), Ok(Group::default()));
    }

    #[test]
    fn each_mistake_in_a_group_has_its_own_error() {
        for (text, error) in [
            ("", GroupError::Address(String::new())),
            ("fileserver:9070", GroupError::Address("fileserver".into())),
            ("239.1.2.3:0", GroupError::Port("0".into())),
            ("239.1.2.3:70000", GroupError::Port("70000".into())),
            ("[ff15::1", GroupError::Brackets),
            ("[ff15::1]9070", GroupError::Brackets),
            ("0.0.0.0", GroupError::Unspecified(Ipv4Addr::UNSPECIFIED.into())),
            ("239.1.2.3%eth0", GroupError::ScopeOnIpv4),
            ("ff02::1%", GroupError::Scope(String::new())),
            ("ff15::1:9070", GroupError::Ambiguous("ff15::1:9070".into())),
            ("ff15::1:50000", GroupError::Ambiguous("ff15::1:50000".into())),
        ] {
            assert_eq!(text.parse::<Group>(), Err(error), "{text}");
        }
    }

    #[test]
    fn an_interface_is_a_name_or_an_address() {
        assert_eq!("eth0.12".parse(), Ok(InterfaceChoice::Name("eth0.12".into())));
        assert_eq!("[::1]".parse(), Ok(InterfaceChoice::Address(Ipv6Addr::LOCALHOST.into())));
        let too_long = "x".repeat(MAX_NAME_BYTES + 1);
        assert!(too_long[1..].parse::<InterfaceChoice>().is_ok());
        for text in ["", "10.0.0.256", "10.0.0.1/24", "239.1.2.3", "0.0.0.0", &too_long] {
            assert!(text.parse::<InterfaceChoice>().is_err(), "{text}");
        }
    }
}
