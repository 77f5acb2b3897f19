//! The likely causes of silence.

use std::net::IpAddr;

use super::Group;

/// One thing to check when nothing arrives.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "each message says what its variant and fields are")]
#[non_exhaustive]
pub enum Check {
    #[error("the sender may have ended, or a link on the way may be down")]
    SenderEnded,
    #[error(
        "if this happens minutes after each start, a switch does IGMP/MLD snooping with no \
         querier: enable one"
    )]
    MembershipExpired,
    #[error("is a sender sending to {0}?")]
    SenderRunning(Group),
    #[error("only {0} is heard; is that the sender?")]
    OnlySource(IpAddr),
    #[error("{0} hears only senders on this host that use it too")]
    Loopback(String),
    #[error("if the sender is behind {}, listen there", .0.join(" or "))]
    OtherInterfaces(Vec<String>),
    #[error(
        "this looks like a container's own network, which the LAN's multicast and broadcast do \
         not enter; use the host's"
    )]
    Container,
    #[error(
        "rp_filter drops senders that {0} has no route back to; add one, or: sysctl -w \
         net.ipv4.conf.all.rp_filter=0 net/ipv4/conf/{0}/rp_filter=0"
    )]
    ReversePathFilter(String),
    #[error("there is no route beyond the local subnets, so reports cannot reach a sender there")]
    NoRouteBack,
    #[error("{advice} (to see what arrives: tcpdump -ni {interface} udp port {port})")]
    Firewall { advice: String, interface: String, port: u16 },
    #[error("across routers the sender needs a TTL above 1, and multicast routing")]
    Ttl,
    #[error("a switch with IGMP/MLD snooping and no querier may hold the group back")]
    Querier,
    #[error("broadcast does not cross routers")]
    Broadcast,
}
