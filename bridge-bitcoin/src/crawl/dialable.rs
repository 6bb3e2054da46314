//! Which addresses a crawl may dial.

use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;

/// Ports below this belong to other services, such as mail.
const LOWEST_PORT: u16 = 1024;

/// By default: every public address, and private ones only if the operator named them.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Reach {
    /// Follow gossip to private and loopback addresses too.
    pub allow_private: bool,
    /// If not empty, nothing outside these ranges is dialled. A range that is wholly private allows itself.
    pub only: Vec<IpNet>,
}

impl Reach {
    /// Whether `only` has room for the address.
    pub fn contains(&self, ip: IpAddr) -> bool {
        self.only.is_empty() || self.only.iter().any(|range| range.contains(&ip.to_canonical()))
    }

    /// Whether an address may be dialled on a peer's word.
    pub fn allows_gossip(&self, address: SocketAddr) -> bool {
        let ip = address.ip().to_canonical();
        let is_named =
            |range: &IpNet| range.contains(&ip) && is_private(range.network()) && is_private(range.broadcast());
        let is_welcome = is_public(ip) || is_private(ip) && (self.allow_private || self.only.iter().any(is_named));
        is_welcome && self.contains(ip) && address.port() >= LOWEST_PORT
    }
}

/// Loopback, or a range for local networks. Link-local and other special addresses are neither this nor public.
fn is_private(ip: IpAddr) -> bool {
    match ip {
        IpAddr::V4(ip) => ip.is_loopback() || ip.is_private() || matches!(ip.octets(), [100, 64..128, ..]),
        IpAddr::V6(ip) => ip.is_loopback() || ip.is_unique_local(),
    }
}

pub(super) fn is_public(ip: IpAddr) -> bool {
    match ip {
        _ if is_private(ip) => false,
        IpAddr::V4(ip) => {
            let is_reserved = matches!(ip.octets(), [0 | 224.., ..] | [192, 0, 0, _] | [198, 18 | 19, ..]);
            !(is_reserved || ip.is_link_local() || ip.is_documentation())
        }
        // Global unicast, without the documentation range and the tunnels that hide an IPv4 address.
        IpAddr::V6(ip) => match ip.segments() {
            [0x2001, 0..0x200 | 0xdb8, ..] | [0x2002, ..] => false,
            [first, ..] => (0x2000..0x3fff).contains(&first),
        },
    }
}
