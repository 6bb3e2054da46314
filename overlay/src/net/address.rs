//! Addresses and peer IDs: what is accepted, how far it reaches, and the names that libp2p knows members by.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use data_encoding::BASE32;
use grouping::{MemberId, PublicKey};
use libp2p::multiaddr::Protocol;
use libp2p::{Multiaddr, PeerId, identity};

use crate::ports::Scope;

pub(super) const MAX_ADDRESSES: usize = 8;

pub(super) const EXPECTED_FORM: &str = "is not an address like /ip4/203.0.113.5/tcp/8338 or 203.0.113.5:8338";

const MAX_TEXT_LEN: usize = 400;

/// Ports below this belong to other services, such as mail.
const LOWEST_PORT: u16 = 1024;

const LOOKUP_TIME: Duration = Duration::from_secs(5);

impl Scope {
    pub(super) fn of_ip(ip: IpAddr) -> Self {
        match ip.to_canonical() {
            ip if ip.is_loopback() || ip.is_unspecified() => Self::Machine,
            IpAddr::V4(ip) if ip.is_private() || ip.is_link_local() => Self::Private,
            // Carrier-grade NAT.
            IpAddr::V4(ip) if ip.octets()[0] == 100 && ip.octets()[1] & 0xC0 == 64 => Self::Private,
            IpAddr::V6(ip) if ip.is_unique_local() || ip.is_unicast_link_local() => Self::Private,
            _ => Self::Global,
        }
    }

    pub(super) fn of(address: &Multiaddr) -> Self {
        ip(address).map_or(Self::Global, Self::of_ip)
    }
}

/// A host and a TCP port, or an onion service, and perhaps a relay's ID and `/p2p-circuit` after them. Anything else is `None`.
pub(super) fn parse(text: &str) -> Option<Multiaddr> {
    parse_with_peer(text).map(|(address, _)| address)
}

/// The same, and the ID that the text ends in, if it does.
pub(super) fn parse_with_peer(text: &str) -> Option<(Multiaddr, Option<PeerId>)> {
    let text = Some(text.trim()).filter(|text| text.len() <= MAX_TEXT_LEN)?;
    let address: Multiaddr = match (text.parse::<SocketAddr>(), text.rsplit_once(':')) {
        (Ok(socket), _) => tcp(socket),
        (_, Some((name, port))) if !text.contains('/') => format!("/dns/{name}/tcp/{port}").parse().ok()?,
        _ => text.parse().ok()?,
    };
    let peer = match address.iter().last() {
        Some(Protocol::P2p(peer)) => Some(peer),
        _ => None,
    };
    Some((usable(address)?, peer))
}

/// The address without its owner's ID, if it has a form that we dial.
pub(super) fn usable(mut address: Multiaddr) -> Option<Multiaddr> {
    if matches!(address.iter().last(), Some(Protocol::P2p(_))) {
        address.pop();
    }
    // No resolver may be asked for such a name.
    if let Some((host, port)) = host_and_port(&address).filter(|_| !is_onion(&address))
        && let Some(name) = host.to_ascii_lowercase().trim_end_matches('.').strip_suffix(".onion")
    {
        let onion: Multiaddr = format!("/onion3/{name}:{port}").parse().ok()?;
        address = onion.iter().chain(address.iter().skip(2)).collect();
    }
    let is_name =
        |name: &str| !name.is_empty() && name.bytes().all(|c| c.is_ascii_alphanumeric() || b"-._".contains(&c));
    let parts: Vec<Protocol> = address.iter().collect();
    let rest = match &parts[..] {
        [Protocol::Onion3(onion), rest @ ..] if onion.port() != 0 => rest,
        [Protocol::Ip4(_) | Protocol::Ip6(_), Protocol::Tcp(_), rest @ ..] => rest,
        [Protocol::Dns(name) | Protocol::Dns4(name) | Protocol::Dns6(name), Protocol::Tcp(_), rest @ ..]
            if is_name(name) =>
        {
            rest
        }
        _ => return None,
    };
    matches!(rest, [] | [Protocol::P2p(_), Protocol::P2pCircuit]).then_some(address)
}

/// The addresses that may be dialled on the word of a stranger at `source`, without repeats. It cannot point us at a
/// network more private than its own, nor at a name, which might resolve to one.
pub(super) fn plausible(addresses: impl IntoIterator<Item = Multiaddr>, source: Scope) -> Vec<Multiaddr> {
    let is_host = |ip: IpAddr| match ip.to_canonical() {
        IpAddr::V4(ip) => !ip.is_link_local() && (1..224).contains(&ip.octets()[0]),
        IpAddr::V6(ip) => !(ip.is_unicast_link_local() || ip.is_multicast() || ip.is_unspecified()),
    };
    let mut kept = Vec::new();
    for address in addresses.into_iter().filter_map(usable) {
        let fits =
            ip(&address).is_some_and(is_host) && Scope::of(&address) >= source && port(&address) >= Some(LOWEST_PORT);
        if (fits || is_onion(&address)) && kept.len() < MAX_ADDRESSES && !kept.contains(&address) {
            kept.push(address);
        }
    }
    kept
}

/// [`plausible`], for addresses as text.
pub(super) fn plausible_texts(addresses: &[String], source: Scope) -> Vec<String> {
    plausible(addresses.iter().filter_map(|text| parse(text)), source).iter().map(ToString::to_string).collect()
}

/// Replaces each host name with its addresses. A name that does not resolve in time is left out.
pub(super) async fn resolve(addresses: Vec<Multiaddr>) -> Vec<Multiaddr> {
    let one = async |address: Multiaddr| -> Vec<Multiaddr> {
        let (name, v4, v6) = match address.iter().next() {
            Some(Protocol::Dns(name)) => (name.into_owned(), true, true),
            Some(Protocol::Dns4(name)) => (name.into_owned(), true, false),
            Some(Protocol::Dns6(name)) => (name.into_owned(), false, true),
            _ => return vec![address],
        };
        let Ok(Ok(found)) = tokio::time::timeout(LOOKUP_TIME, tokio::net::lookup_host((name, 0))).await else {
            return Vec::new();
        };
        let wanted = found.map(|socket| socket.ip()).filter(|ip| if ip.is_ipv4() { v4 } else { v6 });
        wanted.take(2).filter_map(|ip| address.replace(0, |_| Some(ip.into()))).collect()
    };
    futures::future::join_all(addresses.into_iter().map(one)).await.concat()
}

pub(super) fn tcp(socket: SocketAddr) -> Multiaddr {
    Multiaddr::from(socket.ip()).with(Protocol::Tcp(socket.port()))
}

/// The address as a socket's, unless it has a name or a relay in it.
pub(super) fn socket(text: &str) -> Option<SocketAddr> {
    first_hop(text).filter(|_| parse(text).is_some_and(|address| !is_relayed(&address)))
}

/// What is dialled to reach the address: its owner, or its relay. `None` for a name.
pub(crate) fn first_hop(text: &str) -> Option<SocketAddr> {
    let address = parse(text)?;
    Some(SocketAddr::new(ip(&address)?, port(&address)?))
}

/// The first hop's IP address.
pub(super) fn ip(address: &Multiaddr) -> Option<IpAddr> {
    match address.iter().next()? {
        Protocol::Ip4(ip) => Some(ip.into()),
        Protocol::Ip6(ip) => Some(ip.to_canonical()),
        _ => None,
    }
}

/// The first hop's port.
pub(super) fn port(address: &Multiaddr) -> Option<u16> {
    match address.iter().nth(1)? {
        Protocol::Tcp(port) => Some(port),
        _ => None,
    }
}

/// The first hop, as a proxy takes it.
pub(super) fn host_and_port(address: &Multiaddr) -> Option<(String, u16)> {
    match address.iter().next()? {
        Protocol::Onion3(onion) => Some((BASE32.encode(onion.hash()).to_ascii_lowercase() + ".onion", onion.port())),
        Protocol::Dns(name) | Protocol::Dns4(name) | Protocol::Dns6(name) => Some((name.into_owned(), port(address)?)),
        _ => Some((ip(address)?.to_string(), port(address)?)),
    }
}

/// Whether the first hop is an onion service.
pub(super) fn is_onion(address: &Multiaddr) -> bool {
    matches!(address.iter().next(), Some(Protocol::Onion3(_)))
}

pub(super) fn is_relayed(address: &Multiaddr) -> bool {
    address.iter().any(|part| part == Protocol::P2pCircuit)
}

/// `None` if the ID is no point of the curve, so that nobody can hold its key.
pub(super) fn peer_id(member: MemberId) -> Option<PeerId> {
    let key = identity::ed25519::PublicKey::try_from_bytes(&member.0.0).ok()?;
    Some(identity::PublicKey::from(key).to_peer_id())
}

/// An Ed25519 peer ID holds its key as it is.
pub(super) fn member_id(peer: PeerId) -> Option<MemberId> {
    let key = identity::PublicKey::try_decode_protobuf(peer.as_ref().digest()).ok()?;
    (key.to_peer_id() == peer).then_some(MemberId(PublicKey(key.try_into_ed25519().ok()?.to_bytes())))
}
