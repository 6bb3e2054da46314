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
use grouping::MemberId;
use libp2p::core::transport::ListenerId;
use libp2p::{Multiaddr, PeerId, Swarm, identify, relay};

use super::address::MAX_ADDRESSES;
use super::driver::Behaviour;
use super::peers::{Shared, Whereabouts};
use super::relays::{LONGEST_PAUSE, Needs, Relays, Retry};
use super::routes::NoRoute;
use super::socket::CONNECT_TIME;
use super::wire::Kind;
use super::{address, call};
use crate::ports::Scope;

const RECHECK: Duration = LONGEST_PAUSE;

/// What one connected peer has told us.
struct Witness {
    sees_us_at: IpAddr,
    /// The port it was asked to dial, and whether it got through.
    verdict: Option<(u16, bool)>,
    next_check: Retry,
}

/// A member, the port it was asked to dial, and whether it got through if it said.
pub(super) type Verdict = (PeerId, u16, Option<bool>);

pub(super) struct Reachability {
    shared: Arc<Shared>,
    configured: Vec<Multiaddr>,
    mapped: Vec<Multiaddr>,
    listening: Vec<Multiaddr>,
    witnesses: HashMap<PeerId, Witness>,
    pub(super) relays: Relays,
    /// The members none of whose addresses we dial.
    undialable: Vec<(MemberId, NoRoute)>,
    pub(super) checks: FuturesUnordered<BoxFuture<'static, Verdict>>,
}

impl Reachability {
    pub(super) fn new(shared: Arc<Shared>, configured: Vec<Multiaddr>) -> Self {
        let (mapped, listening, witnesses, relays, undialable, checks) = Default::default();
        Self { shared, configured, mapped, listening, witnesses, relays, undialable, checks }
    }

    pub(super) fn listener_has(&mut self, listener: ListenerId, address: Multiaddr) {
        if !self.relays.note_granted(listener) && is_dialable(&address) {
            self.listening.push(address);
        }
    }

    pub(super) fn listener_lost(&mut self, address: &Multiaddr) {
        self.listening.retain(|other| other != address);
    }

    pub(super) fn set_mapped(&mut self, address: Multiaddr, is_mapped: bool) {
        self.mapped.retain(|other| *other != address);
        self.mapped.extend(is_mapped.then_some(address));
        self.witnesses.values_mut().for_each(|witness| witness.next_check = Retry::after(Duration::ZERO));
    }

    pub(super) fn identified(&mut self, peer: PeerId, info: &identify::Info) {
        self.relays.note_offer(peer, info.protocols.contains(&relay::HOP_PROTOCOL_NAME));
        let seen = &info.observed_addr;
        // Behind a proxy, what others see is the proxy, and nothing listens.
        let is_ours = !address::is_relayed(seen) && !self.shared.hides_address();
        let Some(sees_us_at) = address::ip(seen).filter(|_| is_ours) else { return };
        if self.witnesses.get(&peer).is_none_or(|witness| witness.sees_us_at != sees_us_at) {
            self.witnesses
                .insert(peer, Witness { sees_us_at, verdict: None, next_check: Retry::after(Duration::ZERO) });
        }
    }

    pub(super) fn disconnected(&mut self, peer: PeerId) {
        self.witnesses.remove(&peer);
        self.relays.note_offer(peer, false);
    }

    pub(super) fn checked(&mut self, (peer, port, got_through): Verdict) {
        if let (Some(witness), Some(got_through)) = (self.witnesses.get_mut(&peer), got_through) {
            witness.verdict = Some((port, got_through));
            witness.next_check = Retry::after(RECHECK);
        }
    }

    /// Starts the checks and reservations that are due.
    pub(super) fn tend(&mut self, swarm: &mut Swarm<Behaviour>) {
        let members: BTreeMap<_, _> =
            swarm.behaviour().streams.members().map(|(id, peer)| (id, peer.clone())).collect();
        let group = self.shared.access.read().members.clone();
        let obstacle = |id| Some((id, self.shared.obstacle(&self.shared.addresses_of(id))?));
        self.undialable = group.into_iter().filter_map(obstacle).collect();
        let needs = Needs { to_be_dialled: self.needs_relays(), a_bridge: !self.undialable.is_empty() };
        for (id, peer) in members {
            self.relays.tend(swarm, &self.shared, id, &peer, needs);
            let Some(seen_at) = self.witnesses.get(&id).map(|witness| witness.sees_us_at) else { continue };
            // Within one machine there is nothing to find out.
            if let Some(port) = self.port_for(seen_at).filter(|_| !seen_at.is_loopback() && self.checks.len() < 2)
                && self.witnesses.get_mut(&id).is_some_and(|witness| witness.next_check.take(CONNECT_TIME))
            {
                self.checks.push(ask_to_dial(self.shared.clone(), id, peer.id, port));
            }
        }
    }

    fn needs_relays(&self) -> bool {
        let has_no_service = self.configured.is_empty() && self.shared.tor.lock().onion_address.is_none();
        self.verdicts(false) > 0 || self.shared.hides_address() && has_no_service
    }

    fn out_of_reach(&self) -> Vec<String> {
        let names = |why| {
            let is_cut_off = |id| !self.relays.has_bridge() && self.shared.peer(id).best_link().is_none();
            let members = self.undialable.iter().filter(|&&(id, other)| other == why && is_cut_off(id));
            Some(members.map(|(id, _)| format!("{id:.8}")).collect::<Vec<_>>().join(", ")).filter(|it| !it.is_empty())
        };
        let no_bridge = "and no member with both kinds of address is there to relay";
        let needs_tor = names(NoRoute::NeedsTor).map(|names| {
            format!(
                "This sidecar needs Tor to reach these members: {names}. They have only onion addresses, {no_bridge}. \
                 Run Tor, and give --tor-control."
            )
        });
        let onion_only = names(NoRoute::OnionOnly).map(|names| {
            format!(
                "This sidecar dials only onion addresses. These members have none, {no_bridge}: {names}. Ask one of \
                 their operators to run Tor, and to give --tor-control."
            )
        });
        needs_tor.into_iter().chain(onion_only).collect()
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
        let whereabouts = Whereabouts {
            is_behind_nat: self.verdicts(true) == 0 && self.verdicts(false) > 0,
            addresses,
            summary: self.summary(),
            out_of_reach: self.out_of_reach(),
        };
        *self.shared.whereabouts.lock() = whereabouts;
    }

    fn addresses(&self) -> Vec<Multiaddr> {
        let mut confirmed: Vec<Multiaddr> = self.confirmed().collect();
        let mut listening = self.listening.clone();
        for list in [&mut confirmed, &mut listening] {
            list.sort_by_key(|address| (std::cmp::Reverse(Scope::of(address)), address.clone()));
        }
        confirmed.dedup();
        let onion = self.shared.tor.lock().onion_address.clone();
        let own = self.configured.iter().chain(&self.mapped).chain(confirmed.iter().take(2)).chain(&onion);
        let circuits = self.relays.advertised().filter(|_| self.needs_relays());
        let mut addresses = Vec::new();
        for address in own.chain(circuits).chain(&listening) {
            if addresses.len() < MAX_ADDRESSES && !addresses.contains(address) {
                addresses.push(address.clone());
            }
        }
        addresses
    }

    fn summary(&self) -> String {
        let has_onion = self.configured.iter().any(address::is_onion) || self.shared.tor.lock().onion_address.is_some();
        match (self.shared.hides_address(), has_onion) {
            (true, true) => "through Tor only, at its onion address".into(),
            (true, false) if self.relays.dialable_count() > 0 && self.needs_relays() => {
                "through relaying members: it hides behind a proxy, and has no onion address".into()
            }
            (true, false) => {
                "only over connections that it opens: it hides behind a proxy, and has no onion address".into()
            }
            (false, true) => format!("{}; and through Tor", self.summary_without_tor()),
            (false, false) => self.summary_without_tor(),
        }
    }

    fn summary_without_tor(&self) -> String {
        let (reached, missed, relays) = (self.verdicts(true), self.verdicts(false), self.relays.dialable_count());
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
}

/// A link-local IPv6 address means nothing without its interface.
fn is_dialable(address: &Multiaddr) -> bool {
    !address::is_relayed(address) && !matches!(address::ip(address), Some(IpAddr::V6(ip)) if ip.is_unicast_link_local())
}

fn ask_to_dial(shared: Arc<Shared>, peer: PeerId, member: MemberId, port: u16) -> BoxFuture<'static, Verdict> {
    async move {
        let reply =
            call::within(2 * CONNECT_TIME, call::request(&shared, member, Kind::DialBack, &port.to_be_bytes())).await;
        (peer, port, reply.ok().map(|reply| reply[..] == [1]))
    }
    .boxed()
}
