//! A Bitcoin peer's address, as operators and the node write it.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr};
use std::str::FromStr;

/// The limit of DNS.
const MAX_NAME_LEN: usize = 253;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Host {
    Ip(IpAddr),
    /// In lower case, and without a dot at its end.
    Name(String),
}

/// A host, and a port unless it is the chain's usual one.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PeerAddress {
    pub(super) host: Host,
    pub(super) port: Option<u16>,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("write it as HOST or HOST:PORT, such as 192.168.1.20:8333")]
#[non_exhaustive]
pub struct NotAPeerAddress;

impl FromStr for Host {
    type Err = NotAPeerAddress;

    fn from_str(text: &str) -> Result<Self, NotAPeerAddress> {
        let bare = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(text);
        if let Ok(ip) = bare.parse::<IpAddr>() {
            return Ok(Self::Ip(ip.to_canonical()));
        }
        let name = text.strip_suffix('.').unwrap_or(text).to_ascii_lowercase();
        let is_label = |it: &str| !it.is_empty() && it.bytes().all(|c| c.is_ascii_alphanumeric() || b"-_".contains(&c));
        // A resolver would take a bare port, or half an address, for an IP address.
        let is_numeric = name.bytes().all(|c| c.is_ascii_digit() || c == b'.');
        if name.len() > MAX_NAME_LEN || is_numeric || !name.split('.').all(is_label) {
            return Err(NotAPeerAddress);
        }
        Ok(if name == "localhost" { Self::Ip(Ipv4Addr::LOCALHOST.into()) } else { Self::Name(name) })
    }
}

impl FromStr for PeerAddress {
    type Err = NotAPeerAddress;

    fn from_str(text: &str) -> Result<Self, NotAPeerAddress> {
        let text = text.trim();
        if let Ok(host) = text.parse() {
            return Ok(Self { host, port: None });
        }
        let (host, port) = text.rsplit_once(':').ok_or(NotAPeerAddress)?;
        let port = port.parse().ok().filter(|port| *port != 0).ok_or(NotAPeerAddress)?;
        Ok(Self { host: host.parse()?, port: Some(port) })
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ip(ip) => ip.fmt(f),
            Self::Name(name) => name.fmt(f),
        }
    }
}

impl fmt::Display for PeerAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.host, self.port) {
            (Host::Ip(IpAddr::V6(ip)), Some(port)) => write!(f, "[{ip}]:{port}"),
            (host, Some(port)) => write!(f, "{host}:{port}"),
            (host, None) => host.fmt(f),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_that_core_takes_is_read_and_nothing_else() {
        for (text, read) in [
            (" 192.0.2.1:8333 ", "192.0.2.1:8333"),
            ("[2001:db8::1]:18333", "[2001:db8::1]:18333"),
            ("[2001:db8::1]", "2001:db8::1"),
            ("2001:db8::1", "2001:db8::1"),
            ("[::ffff:192.0.2.1]:1", "192.0.2.1:1"),
            ("Node.Example.ONION.:8333", "node.example.onion:8333"),
            ("localhost", "127.0.0.1"),
        ] {
            assert_eq!(text.parse::<PeerAddress>().map(|it| it.to_string()).as_deref(), Ok(read));
        }
        for text in ["", "8333", ":8333", "host:", "host:0", "host:65536", "http://host:1", "a b", "a..b", "10.1:8333"]
        {
            assert_eq!(text.parse::<PeerAddress>(), Err(NotAPeerAddress), "{text:?}");
        }
    }
}
