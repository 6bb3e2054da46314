//! How other sidecars may be dialled: directly, through a proxy, or not at all.

use std::fmt;

use libp2p::Multiaddr;
use libp2p::multiaddr::Protocol;
use serde::{Deserialize, Serialize};

use super::socks::{Proxy, ProxyAddress};

/// By default, every IP address is dialled directly, and no onion address is dialled.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Routes {
    pub internet: Internet,
    /// The proxy for onion addresses. Without one, Tor's control port is asked for its own.
    pub onion: Option<Proxy>,
    /// Where the onion service is made.
    pub control: Option<TorControl>,
    /// It is not known yet whether this machine's address may be shown, so no connection is made or taken.
    #[serde(skip)]
    pub is_held: bool,
}

/// The way to IP addresses and host names.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Internet {
    #[default]
    Direct,
    Through(Proxy),
    Never,
}

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TorControl {
    pub address: ProxyAddress,
    #[serde(skip)]
    pub password: Option<String>,
}

impl TorControl {
    pub fn new(address: ProxyAddress, password: Option<String>) -> Self {
        Self { address, password }
    }
}

impl fmt::Debug for TorControl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TorControl").field("address", &self.address).finish_non_exhaustive()
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Route {
    Direct,
    Through(Proxy),
}

/// Why an address is not dialled.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum NoRoute {
    #[error("this sidecar dials nobody until its node has said whether it hides behind Tor")]
    Held,
    #[error("it has only an onion address, so this sidecar needs Tor: give --tor-control or --proxy")]
    NeedsTor,
    #[error("it has only an onion address, and this sidecar is waiting for Tor")]
    AwaitsTor,
    #[error("it has no onion address, and this sidecar dials no other kind")]
    OnionOnly,
}

impl Routes {
    /// The address is hidden, and nobody can be dialled.
    pub fn nowhere() -> Self {
        Self { internet: Internet::Never, ..Self::default() }
    }

    /// Whether no peer may learn this machine's IP address.
    pub fn hides_address(&self) -> bool {
        self.internet != Internet::Direct
    }

    /// The proxy that IP addresses and names go through.
    pub fn internet_proxy(&self) -> Option<&Proxy> {
        match &self.internet {
            Internet::Through(proxy) => Some(proxy),
            _ => None,
        }
    }

    /// Whether a resolver or the router may be asked anything.
    pub(super) fn is_open(&self) -> bool {
        !self.is_held && !self.hides_address()
    }

    /// The way to an address's first hop. `tors_own` is the proxy that the control port has named.
    pub(super) fn to(&self, address: &Multiaddr, tors_own: Option<&Proxy>) -> Result<Route, NoRoute> {
        match (address.iter().next(), &self.internet) {
            _ if self.is_held => Err(NoRoute::Held),
            (Some(Protocol::Onion3(_)), _) => match self.onion.as_ref().or(tors_own) {
                Some(proxy) => Ok(Route::Through(proxy.clone())),
                None if self.control.is_some() => Err(NoRoute::AwaitsTor),
                None => Err(NoRoute::NeedsTor),
            },
            (_, Internet::Through(proxy)) => Ok(Route::Through(proxy.clone())),
            (_, Internet::Never) => Err(NoRoute::OnionOnly),
            (_, Internet::Direct) => Ok(Route::Direct),
        }
    }
}
