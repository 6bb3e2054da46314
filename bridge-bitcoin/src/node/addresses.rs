//! Works out where the node listens, as Core does from its settings, and which of those addresses to dial.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use reqwest::Url;

use super::LocateError;
use super::conf::{Conf, ConfLine};
use crate::network::Network;

/// The host of an address, in any of Core's spellings.
#[derive(Clone, PartialEq, Eq)]
enum Host {
    Ip(IpAddr),
    /// A link-local IPv6 address with its interface, which a URL cannot hold.
    Scoped(String),
    Name(String),
}

impl Host {
    fn parse(text: &str) -> Option<Self> {
        let text = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(text);
        if let Ok(ip) = text.parse::<IpAddr>() {
            return Some(Self::Ip(ip.to_canonical()));
        }
        if text.split_once('%').is_some_and(|(ip, _)| ip.parse::<Ipv6Addr>().is_ok()) {
            return Some(Self::Scoped(text.to_owned()));
        }
        if !text.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c)) {
            return None;
        }
        // Like Core's resolver, a URL reads `0` and `127.1` as addresses.
        let url = Url::parse(&format!("http://{text}")).ok()?;
        let host = url.host_str()?;
        Some(host.parse().map_or_else(|_| Self::Name(host.to_owned()), Self::Ip))
    }

    fn of(url: &Url) -> Self {
        let host = url.host_str().unwrap_or_default();
        Self::parse(host).unwrap_or_else(|| Self::Name(host.to_owned()))
    }

    fn is_wildcard(&self) -> bool {
        matches!(self, Self::Ip(ip) if ip.is_unspecified())
    }

    fn is_loopback(&self) -> bool {
        matches!(self, Self::Ip(ip) if ip.is_loopback()) || matches!(self, Self::Name(name) if name == "localhost")
    }

    /// Whether a socket that is bound to this host may take a connection to `dialled`.
    fn serves(&self, dialled: &Self) -> bool {
        match (self, dialled) {
            (Self::Ip(own), Self::Ip(other)) => {
                own == other || own.is_unspecified() && own.is_ipv4() == other.is_ipv4()
            }
            _ => self.is_wildcard() || self.is_loopback() == dialled.is_loopback(),
        }
    }

    /// How the node's own machine dials it. A wildcard takes only its own family.
    fn dialled_locally(&self) -> String {
        match self {
            Self::Ip(IpAddr::V4(ip)) if ip.is_unspecified() => Ipv4Addr::LOCALHOST.to_string(),
            Self::Ip(IpAddr::V6(ip)) if ip.is_unspecified() => format!("[{}]", Ipv6Addr::LOCALHOST),
            Self::Ip(IpAddr::V4(ip)) => ip.to_string(),
            Self::Ip(IpAddr::V6(ip)) => format!("[{ip}]"),
            // The resolver takes an interface's name only without brackets.
            Self::Scoped(text) | Self::Name(text) => text.clone(),
        }
    }

    /// Lower is surer to work: Core always lets loopback in, and IPv6 may be switched off.
    fn local_rank(&self) -> (bool, bool) {
        (!self.is_wildcard() && !self.is_loopback(), !matches!(self, Self::Ip(IpAddr::V4(_))))
    }
}

/// Core's `SplitHostPort`: a bare IPv6 address has no port. No host at all is the wildcard.
fn split(address: &str) -> Option<(Host, Option<u16>)> {
    let (host, port) = match address.rsplit_once(':') {
        Some((host, port)) if !host.contains(':') || host.ends_with(']') => (host, Some(parse_port(port)?)),
        _ => (address, None),
    };
    Some((if host.is_empty() { Host::Ip(Ipv4Addr::UNSPECIFIED.into()) } else { Host::parse(host)? }, port))
}

pub(super) fn parse_port(text: &str) -> Option<u16> {
    text.parse().ok().filter(|port| *port != 0)
}

fn bad(key: &'static str, line: ConfLine, form: &'static str) -> LocateError {
    LocateError::BadValue { path: line.path, line: line.line, key, form }
}

fn port(conf: &Conf, network: &Network, key: &'static str) -> Result<Option<u16>, LocateError> {
    let Some(line) = conf.get(network, key).and(conf.line(network, key)) else { return Ok(None) };
    parse_port(&line.value).map(Some).ok_or_else(|| bad(key, line, "a number from 1 to 65535"))
}

/// The sockets of the node's RPC server.
pub(super) struct RpcBinds {
    binds: Vec<(Host, u16)>,
    rpcport: Option<u16>,
    default_port: u16,
}

impl RpcBinds {
    pub(super) fn of(conf: &Conf, network: &Network) -> Result<Self, LocateError> {
        let rpcport = port(conf, network, "rpcport")?;
        let default_port = rpcport.unwrap_or(network.rpc_port);
        let mut binds = Vec::new();
        for line in conf.lines(network, "rpcbind") {
            let (host, port) =
                split(&line.value).ok_or_else(|| bad("rpcbind", line, "HOST, HOST:PORT or [IPv6]:PORT"))?;
            binds.push((host, port.unwrap_or(default_port)));
        }
        // Core ignores `rpcbind`, port and all, unless `rpcallowip` is set too.
        if binds.is_empty() || conf.lines(network, "rpcallowip").is_empty() {
            let loopback = [Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()];
            binds = loopback.map(|ip| (Host::Ip(ip), default_port)).into();
        }
        Ok(Self { binds, rpcport, default_port })
    }

    /// The address to dial from the node's own machine, if a URL can name one.
    pub(super) fn local_url(&self) -> Option<Url> {
        let usable = self.binds.iter().filter(|(host, _)| !matches!(host, Host::Scoped(_)));
        let (host, port) = usable.min_by_key(|(host, _)| host.local_rank())?;
        Url::parse(&format!("http://{}:{port}", host.dialled_locally())).ok()
    }

    /// The port for the host of `url`. As in `bitcoin-cli`, `rpcport` wins over the one `in_rpcconnect`, but neither
    /// over a port that the node is known to have there.
    pub(super) fn port_at(&self, url: &Url, in_rpcconnect: Option<u16>) -> u16 {
        let dialled = Host::of(url);
        let served: Vec<u16> = self.binds.iter().filter(|(host, _)| host.serves(&dialled)).map(|it| it.1).collect();
        let asked = self.rpcport.into_iter().chain(in_rpcconnect);
        match (asked.clone().find(|port| served.contains(port)), in_rpcconnect) {
            (Some(port), _) => port,
            // It may be forwarded to the node.
            (None, Some(named)) => self.rpcport.unwrap_or(named),
            (None, None) if served.contains(&self.default_port) => self.default_port,
            (None, None) => served.first().copied().unwrap_or(self.default_port),
        }
    }
}

/// In order of choice. The gateway passes strangers on, who should not get the permissions of a `whitebind`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum BindKind {
    Plain,
    White,
    Onion,
}

/// Where to dial the node's P2P port.
pub(super) struct P2pAddress {
    host: String,
    port: Option<u16>,
    base_port: Option<u16>,
    kind: BindKind,
}

impl P2pAddress {
    /// `is_local` says that the node is on this machine even if `rpc` is not loopback.
    pub(super) fn of(conf: &Conf, network: &Network, rpc: &Url, is_local: bool) -> Result<Self, LocateError> {
        let (base_port, rpc_host) = (port(conf, network, "port")?, Host::of(rpc));
        let is_local = is_local || rpc_host.is_loopback();
        let beside_rpc = rpc.host_str().unwrap_or_default().to_owned();
        let best = p2p_binds(conf, network)?.into_iter().min_by_key(|(kind, host, _)| {
            let is_out_of_reach = !is_local && host.is_loopback();
            (is_out_of_reach, *kind, if is_local { host.local_rank() } else { (!host.serves(&rpc_host), false) })
        });
        let Some((kind, host, port)) = best else {
            return Ok(Self { host: beside_rpc, port: None, base_port, kind: BindKind::Plain });
        };
        let is_beside_rpc = !is_local && (host.is_wildcard() || host.is_loopback());
        Ok(Self { host: if is_beside_rpc { beside_rpc } else { host.dialled_locally() }, port, base_port, kind })
    }

    /// As `host:port`, for a node that turns out to be on `network`.
    pub(super) fn on(&self, network: &Network) -> String {
        let default = self.base_port.unwrap_or(network.p2p_port).wrapping_add((self.kind == BindKind::Onion).into());
        format!("{}:{}", self.host, self.port.unwrap_or(default))
    }
}

fn p2p_binds(conf: &Conf, network: &Network) -> Result<Vec<(BindKind, Host, Option<u16>)>, LocateError> {
    // Core looks up no names for these.
    let numeric = |address: &str| split(address).filter(|(host, _)| !matches!(host, Host::Name(_)));
    let mut binds = Vec::new();
    for line in conf.lines(network, "bind") {
        let onion = line.value.strip_suffix("=onion");
        let kind = if onion.is_some() { BindKind::Onion } else { BindKind::Plain };
        let address = numeric(onion.unwrap_or(&line.value));
        let (host, port) =
            address.ok_or_else(|| bad("bind", line, "IP, IP:PORT or [IPv6]:PORT, with or without =onion"))?;
        binds.push((kind, host, port));
    }
    for line in conf.lines(network, "whitebind") {
        let address = line.value.split_once('@').map_or(line.value.as_str(), |(_permissions, address)| address);
        let address = numeric(address).filter(|(_, port)| port.is_some());
        let (host, port) = address.ok_or_else(|| bad("whitebind", line, "IP:PORT, or PERMISSIONS@IP:PORT"))?;
        binds.push((BindKind::White, host, port));
    }
    Ok(binds)
}
