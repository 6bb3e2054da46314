//! Learns whether members can dial this sidecar, and keeps places at relays if some cannot.
//!
//! Each member is asked to dial back at the address it sees us at. If one fails, we reserve a place at the members that
//! we could dial ourselves. A member that lies can only cause a reservation that was not needed.

use std::collections::{BTreeMap, HashMap};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use libp2p::core::transport::ListenerId;
use libp2p::multiaddr::Protocol;
use libp2p::{Multiaddr, PeerId, Swarm, identify, relay};
use rand::seq::IteratorRandom;
use tokio::time::Instant;

use super::address::MAX_ADDRESSES;
use super::driver::Behaviour;
use super::peers::{Shared, Whereabouts};
use super::socket::CONNECT_TIME;
use super::wire::Kind;
use super::{address, call};
use crate::ports::Scope;

const RECHECK: Duration = Duration::from_secs(3600);

/// The pause after a member could not be asked, or refused a reservation. It doubles up to `RECHECK`.
const FIRST_RETRY: Duration = Duration::from_secs(2);

const MAX_RELAYS: usize = 16;

/// How many relays are advertised, and how many of our own are tried for reaching another member.
const RELAYS_IN_USE: usize = 2;

/// What one connected peer has told us.
struct Witness {
    sees_us_at: IpAddr,
    offers_relay: bool,
    /// The port it was asked to dial, and whether it got through.
    verdict: Option<(u16, bool)>,
    next_check: Retry,
    next_reservation: Retry,
}

struct Retry {
    at: Instant,
    pause: Duration,
}

impl Retry {
    fn now() -> Self {
        Self { at: Instant::now(), pause: FIRST_RETRY }
    }

    /// Whether it is time, in which case the next try is put off.
    fn take(&mut self) -> bool {
        let is_due = self.at <= Instant::now();
        if is_due {
            *self = Self { at: Instant::now() + self.pause, pause: RECHECK.min(self.pause * 2) };
        }
        is_due
    }
}

struct Relay {
    listener: ListenerId,
    circuit: Multiaddr,
    is_granted: bool,
}

/// A member, the port it was asked to dial, and whether it got through if it said.
pub(super) type Verdict = (PeerId, u16, Option<bool>);

pub(super) struct Reachability {
    shared: Arc<Shared>,
    configured: Vec<Multiaddr>,
    mapped: Vec<Multiaddr>,
    listening: Vec<Multiaddr>,
    witnesses: HashMap<PeerId, Witness>,
    relays: BTreeMap<PeerId, Relay>,
    pub(super) checks: FuturesUnordered<BoxFuture<'static, Verdict>>,
}

impl Reachability {
    pub(super) fn new(shared: Arc<Shared>, configured: Vec<Multiaddr>) -> Self {
        let (mapped, listening, witnesses, relays, checks) = Default::default();
        Self { shared, configured, mapped, listening, witnesses, relays, checks }
    }

    pub(super) fn listener_has(&mut self, listener: ListenerId, address: Multiaddr) {
        match self.relays.values_mut().find(|relay| relay.listener == listener) {
            Some(relay) => relay.is_granted = true,
            None if is_dialable(&address) => self.listening.push(address),
            None => {}
        }
    }

    pub(super) fn listener_lost(&mut self, address: &Multiaddr) {
        self.listening.retain(|other| other != address);
    }

    pub(super) fn listener_closed(&mut self, listener: ListenerId) {
        self.relays.retain(|_, relay| relay.listener != listener);
    }

    pub(super) fn set_mapped(&mut self, address: Multiaddr, is_mapped: bool) {
        self.mapped.retain(|other| *other != address);
        self.mapped.extend(is_mapped.then_some(address));
        self.witnesses.values_mut().for_each(|witness| witness.next_check = Retry::now());
    }

    pub(super) fn identified(&mut self, peer: PeerId, info: &identify::Info) {
        let seen = &info.observed_addr;
        let Some(sees_us_at) = address::ip(seen).filter(|_| !address::is_relayed(seen)) else { return };
        let offers_relay = info.protocols.contains(&relay::HOP_PROTOCOL_NAME);
        match self.witnesses.get_mut(&peer) {
            Some(witness) if witness.sees_us_at == sees_us_at => witness.offers_relay = offers_relay,
            _ => {
                let (next_check, next_reservation) = (Retry::now(), Retry::now());
                self.witnesses
                    .insert(peer, Witness { sees_us_at, offers_relay, verdict: None, next_check, next_reservation });
            }
        }
    }

    pub(super) fn disconnected(&mut self, peer: PeerId) {
        self.witnesses.remove(&peer);
    }

    pub(super) fn checked(&mut self, (peer, port, got_through): Verdict) {
        if let (Some(witness), Some(got_through)) = (self.witnesses.get_mut(&peer), got_through) {
            witness.verdict = Some((port, got_through));
            witness.next_check = Retry { at: Instant::now() + RECHECK, pause: FIRST_RETRY };
        }
    }

    /// Routes through our own relays. Members behind NAT reserve at the same ones, so these work before they are told.
    pub(super) fn circuits(&self) -> Vec<Multiaddr> {
        self.granted().map(|relay| relay.circuit.clone()).sample(&mut rand::rng(), RELAYS_IN_USE)
    }

    /// Starts the checks and reservations that are due.
    pub(super) fn tend(&mut self, swarm: &mut Swarm<Behaviour>) {
        let members: BTreeMap<_, _> =
            swarm.behaviour().streams.members().map(|(id, peer)| (id, peer.clone())).collect();
        let needs_relays = self.verdicts(false) > 0;
        for (id, peer) in members {
            let Some(seen_at) = self.witnesses.get(&id).map(|witness| witness.sees_us_at) else { continue };
            let port = self.port_for(seen_at);
            let Some(witness) = self.witnesses.get_mut(&id) else { continue };
            let dialled = peer.links.borrow().iter().rev().find_map(|link| link.dialled.clone());
            // Within one machine there is nothing to find out.
            if let Some(port) = port.filter(|_| !seen_at.is_loopback() && self.checks.len() < 2)
                && witness.next_check.take()
            {
                witness.next_check.at += CONNECT_TIME;
                self.checks.push(ask_to_dial(self.shared.clone(), id, peer.id, port));
            }
            if let Some(dialled) = dialled.filter(|_| needs_relays && witness.offers_relay)
                && !self.relays.contains_key(&id)
                && self.relays.len() < MAX_RELAYS
                && witness.next_reservation.take()
            {
                let circuit = dialled.with(Protocol::P2p(id)).with(Protocol::P2pCircuit);
                if let Ok(listener) = swarm.listen_on(circuit.clone()) {
                    self.relays.insert(id, Relay { listener, circuit, is_granted: false });
                }
            }
        }
    }

    /// Makes the present addresses known to the sidecar and to libp2p.
    pub(super) fn publish(&self, swarm: &mut Swarm<Behaviour>) {
        let addresses = self.addresses();
        let announced: Vec<Multiaddr> =
            swarm.external_addresses().filter(|a| !address::is_relayed(a)).cloned().collect();
        announced.iter().filter(|old| !addresses.contains(old)).for_each(|old| swarm.remove_external_address(old));
        for new in addresses.iter().filter(|new| !address::is_relayed(new) && !announced.contains(new)) {
            swarm.add_external_address(new.clone());
        }
        *self.shared.whereabouts.lock() = Whereabouts {
            is_behind_nat: self.verdicts(true) == 0 && self.verdicts(false) > 0,
            addresses,
            summary: self.summary(),
        };
    }

    fn addresses(&self) -> Vec<Multiaddr> {
        let mut confirmed: Vec<Multiaddr> = self.confirmed().collect();
        let mut listening = self.listening.clone();
        for list in [&mut confirmed, &mut listening] {
            list.sort_by_key(|address| (std::cmp::Reverse(Scope::of(address)), address.clone()));
        }
        confirmed.dedup();
        let circuits =
            self.granted().filter(|_| self.verdicts(false) > 0).map(|relay| &relay.circuit).take(RELAYS_IN_USE);
        let mut addresses = Vec::new();
        for address in
            self.configured.iter().chain(&self.mapped).chain(confirmed.iter().take(2)).chain(circuits).chain(&listening)
        {
            if addresses.len() < MAX_ADDRESSES && !addresses.contains(address) {
                addresses.push(address.clone());
            }
        }
        addresses
    }

    fn summary(&self) -> String {
        let (reached, missed, relays) = (self.verdicts(true), self.verdicts(false), self.granted().count());
        let plural = if relays == 1 { "" } else { "s" };
        match (reached, missed, relays) {
            (0, 0, _) if self.addresses().iter().all(|address| Scope::of(address) == Scope::Machine) => {
                "directly, from this machine only".into()
            }
            (0, 0, _) => "in a way that is not known until a member on another machine has dialled back".into(),
            (_, 0, _) if self.confirmed().any(|address| self.mapped.contains(&address)) => {
                "directly, through a port that the router mapped".into()
            }
            (_, 0, _) => "directly".into(),
            (0, _, 0) => {
                "only over connections that it opens: it is behind NAT or a firewall, and no member relays for it"
                    .into()
            }
            (0, _, _) => format!("through {relays} relaying member{plural}: it is behind NAT or a firewall"),
            _ => format!(
                "directly by {reached} of {} members, else through {relays} relaying member{plural}",
                reached + missed
            ),
        }
    }

    /// The port at which a member that sees us at `ip` should get through.
    fn port_for(&self, ip: IpAddr) -> Option<u16> {
        let own = self.listening.iter().filter(|address| address::ip(address) == Some(ip));
        let same_family = self
            .listening
            .iter()
            .filter(|address| address::ip(address).is_some_and(|own| own.is_ipv4() == ip.is_ipv4()));
        own.chain(&self.configured)
            .chain(&self.mapped)
            .chain(same_family)
            .chain(&self.listening)
            .find_map(address::port)
    }

    fn confirmed(&self) -> impl Iterator<Item = Multiaddr> {
        self.witnesses.values().filter_map(|witness| match witness.verdict {
            Some((port, true)) => Some(address::tcp(SocketAddr::new(witness.sees_us_at, port))),
            _ => None,
        })
    }

    fn verdicts(&self, got_through: bool) -> usize {
        self.witnesses
            .values()
            .filter(|witness| witness.verdict.is_some_and(|verdict| verdict.1 == got_through))
            .count()
    }

    fn granted(&self) -> impl Iterator<Item = &Relay> {
        self.relays.values().filter(|relay| relay.is_granted)
    }
}

/// A link-local IPv6 address means nothing without its interface.
fn is_dialable(address: &Multiaddr) -> bool {
    !address::is_relayed(address) && !matches!(address::ip(address), Some(IpAddr::V6(ip)) if ip.is_unicast_link_local())
}

fn ask_to_dial(
    shared: Arc<Shared>,
    peer: PeerId,
    member: grouping::MemberId,
    port: u16,
) -> BoxFuture<'static, Verdict> {
    async move {
        let reply =
            call::within(2 * CONNECT_TIME, call::request(&shared, member, Kind::DialBack, &port.to_be_bytes())).await;
        (peer, port, reply.ok().map(|reply| reply[..] == [1]))
    }
    .boxed()
}
