//! The real [`Transport`]: libp2p over TCP, Noise and Yamux, with relays and hole punching for members behind NAT,
//! and through Tor for those who hide their address.
//!
//! Each request has a stream of its own, which the caller's task reads and writes. So a caller that gives up resets the
//! stream and frees its place at once, and no fragment passes through the task that drives the swarm.

mod address;
mod call;
mod cap;
mod config;
mod directory;
mod discovery;
mod driver;
mod peers;
mod reachability;
mod relays;
mod routes;
mod serve;
mod shaping;
mod socket;
mod socks;
mod streams;
#[cfg(test)]
mod tests;
mod tor;
mod wire;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use grouping::{MemberId, SecretKey};
use tokio::sync::{mpsc, oneshot};

use crate::ports::{Access, Inbox, Lane, Transport, TransportError};
pub(crate) use address::first_hop;
pub use config::{NetConfig, NetError, Shaping};
use driver::Command;
pub use driver::NetworkDriver;
use peers::Shared;
pub use routes::{Internet, Routes, TorControl};
pub use socks::{Duplex, NotAProxy, Proxy, ProxyAddress};
use wire::Kind;

/// Requests that the sidecar has not picked up yet. Each peer's own limits keep it from filling this.
const INBOX_LEN: usize = 256;

/// This sidecar's end of the network. It works while its [`NetworkDriver`] runs.
pub struct Network {
    shared: Arc<Shared>,
    /// A port mapping was asked for, and left out because the routes were held.
    owes_port_mapping: bool,
    /// Dropping this stops the driver.
    _running: oneshot::Sender<()>,
}

impl Network {
    /// Returns once every address is being listened on.
    pub async fn start(identity: &SecretKey, config: NetConfig) -> Result<(Arc<Self>, Inbox, NetworkDriver), NetError> {
        let (requests, inbox) = mpsc::channel(INBOX_LEN);
        let (commands, command_queue) = mpsc::channel(INBOX_LEN);
        let (running, stopped) = oneshot::channel();
        let shared = Arc::new(Shared::new(identity.id(), &config, requests, commands));
        let driver = NetworkDriver::start(identity, &config, shared.clone(), command_queue, stopped).await?;
        let owes_port_mapping = config.port_mapping && config.routes.is_held;
        Ok((Arc::new(Self { shared, owes_port_mapping, _running: running }), inbox, driver))
    }

    pub fn id(&self) -> MemberId {
        self.shared.local
    }

    /// The bytes sent and received so far, before encryption and without TCP's own.
    pub fn traffic(&self) -> (u64, u64) {
        self.shared.traffic.totals()
    }

    /// Applies to the connections made from now on.
    pub fn set_routes(&self, routes: Routes) -> Result<(), NetError> {
        if routes.hides_address() != self.shared.hides_address() || self.owes_port_mapping && routes.is_open() {
            return Err(NetError::NeedsRestart);
        }
        self.shared.routes.send_replace(routes);
        Ok(())
    }

    /// What keeps this sidecar from Tor, or from members because of Tor, in sentences for the operator.
    pub fn tor_troubles(&self) -> Vec<String> {
        let mut troubles = self.shared.whereabouts.lock().out_of_reach.clone();
        let tor = self.shared.tor.lock();
        troubles.splice(..0, tor.proxy_trouble.iter().chain(&tor.control_trouble).cloned());
        troubles
    }

    /// Connects to whichever sidecar listens at `address`, and remembers it there.
    pub async fn introduce(&self, address: &str) -> Result<MemberId, TransportError> {
        let (address, expected) = address::parse_with_peer(address)
            .ok_or_else(|| TransportError::Unreachable(format!("{address:?} {}", address::EXPECTED_FORM)))?;
        let addresses = self.shared.resolve(vec![address.clone()]).await;
        let address = addresses.first().cloned().ok_or_else(|| call::unreachable("its name does not resolve"))?;
        let peer = self.shared.ask(|done| Command::DialAt { address: address.clone(), expected, done }).await??;
        self.shared.remember(peer, vec![address]);
        Ok(peer)
    }
}

#[async_trait]
impl Transport for Network {
    async fn request(
        &self,
        to: MemberId,
        lane: Lane,
        bytes: Bytes,
        timeout: Duration,
    ) -> Result<Bytes, TransportError> {
        let kind = match lane {
            Lane::Control => Kind::Control,
            Lane::Bulk => Kind::Bulk,
        };
        call::within(timeout, call::request(&self.shared, to, kind, &bytes)).await
    }

    async fn round_trip(&self, to: MemberId, timeout: Duration) -> Result<Duration, TransportError> {
        call::within(timeout, call::round_trip(&self.shared, to)).await
    }

    async fn hang_up(&self) -> MemberId {
        self.shared.next_hang_up().await
    }

    fn dial_allowance(&self, peer: MemberId) -> Duration {
        if self.shared.is_over_tor(peer) { socket::CIRCUIT_TIME } else { Duration::ZERO }
    }

    fn bulk_progress(&self, peer: MemberId) -> Option<u64> {
        Some(self.shared.peer(peer).bulk_progress.load(std::sync::atomic::Ordering::Relaxed))
    }

    fn upload_progress(&self, peer: MemberId) -> Option<u64> {
        Some(self.shared.peer(peer).upload_progress.load(std::sync::atomic::Ordering::Relaxed))
    }

    fn learn(&self, peer: MemberId, addresses: &[String]) {
        let usable = addresses.iter().take(4 * address::MAX_ADDRESSES).filter_map(|text| address::parse(text));
        self.shared.remember(peer, usable.take(address::MAX_ADDRESSES).collect());
    }

    fn set_access(&self, access: Access) {
        *self.shared.access.write() = access;
    }

    fn addresses(&self) -> Vec<String> {
        self.shared.whereabouts.lock().addresses.iter().map(ToString::to_string).collect()
    }

    fn is_behind_nat(&self) -> bool {
        self.shared.whereabouts.lock().is_behind_nat
    }

    fn reached(&self) -> String {
        self.shared.whereabouts.lock().summary.clone()
    }
}

/// Lets a fuzz target reach the private decoders of addresses and of streams.
#[cfg(fuzzing)]
pub fn fuzz(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes).into_owned();
    std::hint::black_box((address::parse_with_peer(&text), address::first_hop(&text)));
    futures::FutureExt::now_or_never(wire::read_head(&mut &bytes[..]));
}
