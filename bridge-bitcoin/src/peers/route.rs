//! How a peer may be reached: as the node would reach it, or not at all.

use std::net::IpAddr;

use overlay::net::{Proxy, ProxyAddress, Routes};

use super::address::Host;
use crate::node::routes::{Net, Routing};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Route {
    Direct,
    /// A name is looked up, and only its addresses of these families are dialled.
    Lookup {
        ipv4: bool,
        ipv6: bool,
    },
    Through(Proxy),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum NoRoute {
    #[error("the node's network is switched off")]
    SwitchedOff,
    #[error("the node does not connect to {0}")]
    NotUsed(&'static str),
    #[error("the node does not say how it connects to {0}")]
    Untold(&'static str),
    #[error("gcblock does not speak I2P")]
    I2p,
    #[error("the node's proxy is on the node's own machine")]
    ProxyElsewhere,
    #[error("this sidecar hides its address, and has no proxy for such a peer")]
    Hidden,
}

/// Narrows the node's way to a peer to the sidecar's `own`. One that the operator has named on their own network shows
/// the address to nobody.
pub(super) fn confined(
    nodes: Result<Route, NoRoute>,
    host: &Host,
    is_named: bool,
    own: &Routes,
) -> Result<Route, NoRoute> {
    let is_onion = matches!(host, Host::Name(name) if name.ends_with(".onion"));
    if !own.hides_address() || is_named && matches!(host, Host::Ip(ip) if is_on_own_network(*ip)) {
        return nodes;
    }
    match (nodes, if is_onion { own.onion.as_ref() } else { own.internet_proxy() }) {
        (Ok(_) | Err(NoRoute::ProxyElsewhere), Some(proxy)) => Ok(Route::Through(proxy.clone())),
        (Ok(_), None) if !is_onion => Err(NoRoute::Hidden),
        (nodes, _) => nodes,
    }
}

/// Core dials these directly, whatever its proxy and `onlynet`.
fn is_on_own_network(ip: IpAddr) -> bool {
    match ip {
        IpAddr::V4(ip) => ip.is_loopback() || ip.is_private() || matches!(ip.octets(), [100, 64..128, ..]),
        IpAddr::V6(ip) => ip.is_loopback() || ip.is_unique_local(),
    }
}

impl Routing {
    pub(super) fn connects_anywhere(&self) -> bool {
        self.networkactive && self.networks.iter().any(|net| net.reachable)
    }

    pub(super) fn to(&self, host: &Host, is_node_here: bool) -> Result<Route, NoRoute> {
        if !self.networkactive {
            return Err(NoRoute::SwitchedOff);
        }
        let over = |net| self.over(net, is_node_here);
        match host {
            Host::Ip(IpAddr::V6(ip)) if ip.octets()[0] == 0xfc => over("cjdns"),
            Host::Ip(ip) if is_on_own_network(*ip) => Ok(Route::Direct),
            Host::Ip(IpAddr::V4(_)) => over("ipv4"),
            Host::Ip(IpAddr::V6(_)) => over("ipv6"),
            Host::Name(name) if name.ends_with(".i2p") => Err(NoRoute::I2p),
            Host::Name(name) if name.ends_with(".onion") => {
                over("onion").and_then(|it| if it == Route::Direct { Err(NoRoute::Untold("onion")) } else { Ok(it) })
            }
            Host::Name(_) => self.to_name(over("ipv4"), over("ipv6")),
        }
    }

    fn over(&self, name: &'static str, is_node_here: bool) -> Result<Route, NoRoute> {
        let net = self.networks.iter().find(|net| net.name == name).ok_or(NoRoute::Untold(name))?;
        if !net.reachable {
            return Err(NoRoute::NotUsed(name));
        }
        if net.proxy.is_empty() {
            return Ok(Route::Direct);
        }
        let address: ProxyAddress = net.proxy.parse().map_err(|_| NoRoute::Untold(name))?;
        if address.is_local() && !is_node_here {
            return Err(NoRoute::ProxyElsewhere);
        }
        Ok(Route::Through(Proxy::new(address, net.proxy_randomize_credentials)))
    }

    /// With a proxy for either family, Core leaves every name to a proxy, and asks no DNS server.
    fn to_name(&self, ipv4: Result<Route, NoRoute>, ipv6: Result<Route, NoRoute>) -> Result<Route, NoRoute> {
        let is_proxied = |net: &Net| ["ipv4", "ipv6"].contains(&net.name.as_str()) && !net.proxy.is_empty();
        match (ipv4, ipv6) {
            (Ok(route @ Route::Through(_)), _) | (_, Ok(route @ Route::Through(_))) => Ok(route),
            (Err(why), Err(_)) => Err(why),
            _ if self.networks.iter().any(is_proxied) => Err(NoRoute::Untold("host names")),
            (ipv4, ipv6) => Ok(Route::Lookup { ipv4: ipv4.is_ok(), ipv6: ipv6.is_ok() }),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TOR: &str = "127.0.0.1:9050";

    /// For IPv4, IPv6 and onion: the proxy, which is empty for none, or `None` if the node does not connect there.
    fn routing(proxies: [Option<&str>; 3]) -> Routing {
        let net = |(name, proxy): (&str, Option<&str>)| Net {
            name: name.to_owned(),
            reachable: proxy.is_some(),
            proxy: proxy.unwrap_or_default().to_owned(),
            proxy_randomize_credentials: true,
        };
        let nets = ["ipv4", "ipv6", "onion"].into_iter().zip(proxies).chain([("cjdns", None)]);
        Routing { networkactive: true, networks: nets.map(net).collect(), localaddresses: Vec::new() }
    }

    fn route(routing: &Routing, host: &str) -> Result<Route, NoRoute> {
        routing.to(&host.parse().unwrap(), true)
    }

    fn through(proxy: &str) -> Result<Route, NoRoute> {
        Ok(Route::Through(Proxy::new(proxy.parse().unwrap(), true)))
    }

    #[test]
    fn a_node_without_a_proxy_dials_directly_and_never_looks_an_onion_up() {
        let plain = routing([Some(""), Some(""), None]);
        assert_eq!(route(&plain, "198.51.100.7"), Ok(Route::Direct));
        assert_eq!(route(&plain, "peer.example"), Ok(Route::Lookup { ipv4: true, ipv6: true }));
        assert_eq!(route(&plain, "peer.onion"), Err(NoRoute::NotUsed("onion")));
        assert_eq!(route(&routing([Some(""); 3]), "PEER.ONION."), Err(NoRoute::Untold("onion")));
        assert_eq!(route(&plain, "peer.b32.i2p"), Err(NoRoute::I2p));
        assert_eq!(route(&plain, "fc00::1"), Err(NoRoute::NotUsed("cjdns")));
    }

    #[test]
    fn a_proxy_takes_all_but_the_own_network() {
        for proxy in [TOR, "unix:/run/tor/socks"] {
            let proxied = routing([Some(proxy); 3]);
            for host in ["198.51.100.7", "2001:db8::7", "::ffff:198.51.100.7", "peer.example", "peer.onion"] {
                assert_eq!(route(&proxied, host), through(proxy), "{host}");
                assert_eq!(proxied.to(&host.parse().unwrap(), false), Err(NoRoute::ProxyElsewhere), "{host}");
            }
            assert_eq!(route(&proxied, "192.168.1.20"), Ok(Route::Direct));
        }
    }

    #[test]
    fn onlynet_holds_for_addresses_and_for_names() {
        let onion_only = routing([None, None, Some(TOR)]);
        assert_eq!(route(&onion_only, "peer.onion"), through(TOR));
        assert_eq!(route(&onion_only, "198.51.100.7"), Err(NoRoute::NotUsed("ipv4")));
        assert_eq!(route(&onion_only, "peer.example"), Err(NoRoute::NotUsed("ipv4")));
        assert_eq!(
            route(&routing([None, Some(""), None]), "peer.example"),
            Ok(Route::Lookup { ipv4: false, ipv6: true })
        );
    }

    #[test]
    fn a_sidecar_that_hides_more_than_its_node_dials_no_peer_directly() {
        let (open_node, mut own) = (routing([Some(""), Some(""), Some("127.0.0.1:9150")]), Routes::default());
        let way = |own: &Routes, host: &str, is_named| {
            confined(route(&open_node, host), &host.parse().unwrap(), is_named, own)
        };
        assert_eq!(way(&own, "198.51.100.7", false), Ok(Route::Direct));
        own.internet = overlay::net::Internet::Never;
        for host in ["198.51.100.7", "peer.example", "192.168.1.20"] {
            assert_eq!(way(&own, host, false), Err(NoRoute::Hidden), "{host}");
        }
        assert_eq!(way(&own, "192.168.1.20", true), Ok(Route::Direct));
        assert_eq!(way(&own, "peer.onion", false), through("127.0.0.1:9150"));
        own.internet = overlay::net::Internet::Through(Proxy::new(TOR.parse().unwrap(), true));
        assert_eq!(["198.51.100.7", "peer.example"].map(|host| way(&own, host, true)), [through(TOR), through(TOR)]);
    }

    #[test]
    fn a_proxy_for_one_family_keeps_names_from_dns() {
        let mut mixed = routing([Some(""), Some(TOR), None]);
        assert_eq!(route(&mixed, "198.51.100.7"), Ok(Route::Direct));
        assert_eq!(route(&mixed, "peer.example"), through(TOR));
        mixed.networks[1].reachable = false;
        assert_eq!(route(&mixed, "peer.example"), Err(NoRoute::Untold("host names")));
    }

    #[test]
    fn nothing_is_dialled_where_the_node_is_off_or_does_not_tell() {
        let off = Routing { networkactive: false, ..routing([Some(""); 3]) };
        assert_eq!(route(&off, "127.0.0.1"), Err(NoRoute::SwitchedOff));
        let silent = Routing { networks: Vec::new(), ..routing([None; 3]) };
        assert_eq!(route(&silent, "198.51.100.7"), Err(NoRoute::Untold("ipv4")));
        assert_eq!(route(&silent, "peer.example"), Err(NoRoute::Untold("ipv4")));
        assert_eq!(route(&routing([Some("tor:9050"); 3]), "198.51.100.7"), Err(NoRoute::Untold("ipv4")));
    }
}
