//! The ways by which the node reaches its peers, for a sidecar that is to hide no less than it does.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use overlay::ChainError;
use overlay::net::{Internet, Proxy, ProxyAddress, Routes, TorControl};
use serde::Deserialize;
use serde_json::json;

use super::conf::Conf;
use super::{Method, Node};
use crate::network::Network;

const SOCKS_PORT: u16 = 9050;
const CONTROL_PORT: u16 = 9051;

/// The part of `getnetworkinfo` that says where the node connects. It reflects every way of setting that.
#[derive(Clone, Debug, Deserialize)]
pub(crate) struct Routing {
    pub(crate) networkactive: bool,
    #[serde(default)]
    pub(crate) networks: Vec<Net>,
    #[serde(default)]
    pub(crate) localaddresses: Vec<LocalAddress>,
}

#[derive(Clone, Debug, Deserialize)]
pub(crate) struct Net {
    pub(crate) name: String,
    pub(crate) reachable: bool,
    /// Empty without one.
    pub(crate) proxy: String,
    #[serde(default)]
    pub(crate) proxy_randomize_credentials: bool,
}

#[derive(Clone, Debug, Deserialize)]
pub(crate) struct LocalAddress {
    address: String,
}

/// How the node's peers are reached, and what of that the sidecar cannot use.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct NodeRoutes {
    pub routes: Routes,
    /// The node connects to no IP address, even through a proxy.
    pub is_onion_only: bool,
}

impl Node {
    /// As its files say. They miss what its command line sets.
    pub fn configured_routes(&self) -> NodeRoutes {
        let (conf, network) = (&self.0.location.conf, self.0.location.network);
        routes_of(&configured_nets(conf, network), conf, network, false, self.is_on_this_machine())
    }

    /// As the running node says, unless its files hide more: it may not have been restarted since they changed.
    pub async fn routes(&self) -> Result<NodeRoutes, ChainError> {
        let told: Routing = self.rpc().call(Method::GetNetworkInfo, json!([])).await?;
        let has_onion = told.localaddresses.iter().any(|local| local.address.ends_with(".onion"));
        let (conf, network) = (&self.0.location.conf, self.0.location.network);
        let running = routes_of(&told.networks, conf, network, has_onion, self.is_on_this_machine());
        let configured = self.configured_routes();
        let hides_more = configured.routes.hides_address() && !running.routes.hides_address();
        Ok(if hides_more || told.networks.is_empty() { configured } else { running })
    }

    /// For Tor's control port, from its files.
    pub fn tor_password(&self) -> Option<String> {
        self.0.location.conf.get(self.0.location.network, "torpassword").map(str::to_owned)
    }
}

/// What `getnetworkinfo` would say, by the rules of Core's `AppInitMain`.
fn configured_nets(conf: &Conf, network: &Network) -> Vec<Net> {
    let (only, proxies) = (conf.lines(network, "onlynet"), conf.lines(network, "proxy"));
    let net = |name: &str| {
        let is_it = |text: &str| text.eq_ignore_ascii_case(name) || name == "onion" && text.eq_ignore_ascii_case("tor");
        let for_all_or_it = proxies.iter().rev().find_map(|line| match line.value.rsplit_once('=') {
            Some((proxy, net)) => is_it(net).then_some(proxy),
            None => Some(line.value.as_str()),
        });
        let own = if conf.is_negated(network, "onion") { Some("0") } else { conf.get(network, "onion") };
        let proxy = own.filter(|_| name == "onion").or(for_all_or_it).filter(|proxy| *proxy != "0");
        Net {
            name: name.to_owned(),
            reachable: only.is_empty() || only.iter().any(|line| is_it(&line.value)),
            proxy: proxy.unwrap_or_default().to_owned(),
            proxy_randomize_credentials: conf.line(network, "proxyrandomize").is_none_or(|line| line.is_on()),
        }
    };
    ["ipv4", "ipv6", "onion"].map(net).into()
}

fn routes_of(nets: &[Net], conf: &Conf, network: &Network, has_onion: bool, is_here: bool) -> NodeRoutes {
    let used = |name: &str| nets.iter().find(|net| net.name == name && net.reachable);
    // Loopback means the node's own machine, and a name would have to be looked up.
    let socket = |text: &str, port| socket(text, port).filter(|address| is_here || !address.is_local());
    let proxy = |net: &Net| Some(Proxy::new(socket(&net.proxy, SOCKS_PORT)?, net.proxy_randomize_credentials));
    let (ipv4, ipv6, mut routes) = (used("ipv4"), used("ipv6"), Routes::default());
    let is_onion_only = ipv4.or(ipv6).is_none();
    // A node that hides its address from one family of peers is taken to hide it.
    routes.internet = match ipv4.into_iter().chain(ipv6).find(|net| !net.proxy.is_empty()) {
        Some(proxied) => proxy(proxied).map_or(Internet::Never, Internet::Through),
        None if is_onion_only => Internet::Never,
        // Keeping to one family hides nothing, and Core too dials the other for a peer that it is told to.
        None => Internet::Direct,
    };
    routes.onion = used("onion").and_then(proxy);

    // Core tries the default port unasked. We do so only with a sign that Tor is there, or we would warn for ever.
    let made_a_service = has_onion && conf.lines(network, "externalip").is_empty();
    let must_make_one = conf.lines(network, "onlynet").iter().any(|line| line.value.eq_ignore_ascii_case("onion"))
        && conf.why_not_listening(network).is_none();
    let named = conf.get(network, "torcontrol").or((made_a_service || must_make_one).then_some("127.0.0.1"));
    let address = named.filter(|_| conf.line(network, "listenonion").is_none_or(|line| line.is_on()));
    let password = conf.get(network, "torpassword").map(str::to_owned);
    routes.control = address.and_then(|text| socket(text, CONTROL_PORT)).map(|it| TorControl::new(it, password));
    NodeRoutes { routes, is_onion_only }
}

/// As Core takes it, with or without a port.
fn socket(text: &str, default_port: u16) -> Option<ProxyAddress> {
    let text = text.strip_prefix("localhost").map_or(text.to_owned(), |port| format!("{}{port}", Ipv4Addr::LOCALHOST));
    let bare = text.trim_matches(['[', ']']).parse::<IpAddr>();
    bare.map(|ip| ProxyAddress::Tcp(SocketAddr::new(ip, default_port))).ok().or_else(|| text.parse().ok())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::NodeOptions;

    /// The proxy for IP addresses or else how they are dialled, the proxy for onions, and the control port.
    fn read(conf: &str) -> String {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("bitcoin.conf"), conf).unwrap();
        let options = NodeOptions { datadir: Some(folder.path().into()), ..NodeOptions::default() };
        let routes = Node::locate(&options).unwrap().configured_routes().routes;
        let show = |address: Option<&ProxyAddress>| address.map_or("-".to_owned(), ToString::to_string);
        let internet = routes.internet_proxy().map_or(format!("{:?}", routes.internet), |it| it.address.to_string());
        let (onion, control) = (routes.onion.as_ref(), routes.control.as_ref());
        format!("{internet} {} {}", show(onion.map(|it| &it.address)), show(control.map(|it| &it.address)))
    }

    #[test]
    fn a_configuration_gives_the_routes_that_core_takes_from_it() {
        for (conf, routes) in [
            ("", "Direct - -"),
            ("proxy=0", "Direct - -"),
            (
                "onion=localhost:9150
torcontrol=10.0.0.2",
                "Direct 127.0.0.1:9150 10.0.0.2:9051",
            ),
            ("proxy=127.0.0.1:9050=onion", "Direct 127.0.0.1:9050 -"),
            ("onlynet=ipv4", "Direct - -"),
            ("proxy=127.0.0.1", "127.0.0.1:9050 127.0.0.1:9050 -"),
            ("proxy=[::1]:1080=ipv6", "[::1]:1080 - -"),
            (
                "proxy=unix:/run/tor/socks
noonion=1",
                "unix:/run/tor/socks - -",
            ),
            (
                "proxy=127.0.0.1
onlynet=onion",
                "Never 127.0.0.1:9050 -",
            ),
            (
                "proxy=127.0.0.1
onlynet=onion
bind=127.0.0.1",
                "Never 127.0.0.1:9050 127.0.0.1:9051",
            ),
            ("onlynet=Onion", "Never - 127.0.0.1:9051"),
            (
                "onlynet=onion
onion=10.0.0.2
torcontrol=10.0.0.2
listenonion=0",
                "Never 10.0.0.2:9050 -",
            ),
            ("proxy=tor:9050", "Never - -"),
            ("onlynet=i2p", "Never - -"),
        ] {
            assert_eq!(read(conf), routes, "{conf}");
        }
    }
}
