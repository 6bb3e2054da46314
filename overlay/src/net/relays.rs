//! Places at other members' relays: for a sidecar that cannot be dialled, and between members on Tor and those without.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use libp2p::core::transport::ListenerId;
use libp2p::multiaddr::Protocol;
use libp2p::{Multiaddr, PeerId, Swarm};
use rand::seq::IteratorRandom;
use tokio::time::Instant;

use super::address;
use super::driver::Behaviour;
use super::peers::{Peer, Shared};

const FIRST_PAUSE: Duration = Duration::from_secs(2);

pub(super) const LONGEST_PAUSE: Duration = Duration::from_secs(3600);

/// Of each kind.
const MAX_RELAYS: usize = 16;

/// How many relays are advertised, and how many of our own are tried for reaching another member.
const RELAYS_IN_USE: usize = 2;

/// A pause that doubles with each try.
pub(super) struct Retry {
    at: Instant,
    pause: Duration,
}

impl Retry {
    pub(super) fn after(wait: Duration) -> Self {
        Self { at: Instant::now() + wait, pause: FIRST_PAUSE }
    }

    /// Whether it is time, in which case the next try is put off by `work` and the pause.
    pub(super) fn take(&mut self, work: Duration) -> bool {
        let is_due = self.at <= Instant::now();
        if is_due {
            *self = Self { at: Instant::now() + work + self.pause, pause: LONGEST_PAUSE.min(self.pause * 2) };
        }
        is_due
    }
}

struct Relay {
    listener: ListenerId,
    circuit: Multiaddr,
    is_granted: bool,
    /// We have dialled it at the circuit's address, so others can.
    is_dialable: bool,
    /// It has an onion address and another.
    is_bridge: bool,
}

/// What relays are wanted for.
#[derive(Clone, Copy)]
pub(super) struct Needs {
    pub(super) to_be_dialled: bool,
    /// Some member has addresses only of a kind that we do not dial. It has the same trouble with ours.
    pub(super) a_bridge: bool,
}

#[derive(Default)]
pub(super) struct Relays {
    /// The connected peers that offer to relay, and when each may next be asked.
    offers: HashMap<PeerId, Retry>,
    reserved: BTreeMap<PeerId, Relay>,
}

impl Relays {
    pub(super) fn note_offer(&mut self, peer: PeerId, offers: bool) {
        if offers {
            self.offers.entry(peer).or_insert_with(|| Retry::after(Duration::ZERO));
        } else {
            self.offers.remove(&peer);
        }
    }

    /// Whether the listener was a reservation.
    pub(super) fn note_granted(&mut self, listener: ListenerId) -> bool {
        self.reserved.values_mut().find(|relay| relay.listener == listener).map(|it| it.is_granted = true).is_some()
    }

    pub(super) fn note_closed(&mut self, listener: ListenerId) {
        self.reserved.retain(|_, relay| relay.listener != listener);
    }

    /// Asks a connected member for a place, if that would serve a need and is due.
    pub(super) fn tend(
        &mut self,
        swarm: &mut Swarm<Behaviour>,
        shared: &Shared,
        id: PeerId,
        peer: &Peer,
        needs: Needs,
    ) {
        if !needs.to_be_dialled && !needs.a_bridge || peer.best_link().is_none_or(|link| link.is_relayed) {
            return;
        }
        let mut own = shared.addresses_of(peer.id);
        own.retain(|address| !address::is_relayed(address));
        let is_bridge = own.iter().any(address::is_onion) && !own.iter().all(address::is_onion);
        if let Some(relay) = self.reserved.get_mut(&id) {
            relay.is_bridge = is_bridge;
            return;
        }
        // An onion address would be of no use to most of those who fail to dial a sidecar that is not on Tor itself.
        let is_of_use = |dialled: &Multiaddr| shared.hides_address() || !address::is_onion(dialled);
        let dialled = peer.links.borrow().iter().rev().find_map(|link| link.dialled.clone().filter(is_of_use));
        let has_room = |is_of_kind: fn(&&Relay) -> bool| self.reserved.values().filter(is_of_kind).count() < MAX_RELAYS;
        let is_dialable = dialled.is_some();
        let is_wanted = needs.to_be_dialled && is_dialable && has_room(|relay| relay.is_dialable)
            || needs.a_bridge && is_bridge && has_room(|relay| relay.is_bridge);
        // While we are connected, any of its addresses will do.
        if let Some(at) = dialled.or_else(|| own.into_iter().find(|address| shared.route_to(address).is_ok()))
            && is_wanted
            && self.offers.get_mut(&id).is_some_and(|retry| retry.take(Duration::ZERO))
        {
            let circuit = at.with(Protocol::P2p(id)).with(Protocol::P2pCircuit);
            if let Ok(listener) = swarm.listen_on(circuit.clone()) {
                self.reserved.insert(id, Relay { listener, circuit, is_granted: false, is_dialable, is_bridge });
            }
        }
    }

    /// Routes through our own relays. Members in need reserve at the same ones, so these work before they are told.
    pub(super) fn detours(&self, needs_a_bridge: bool) -> Vec<Multiaddr> {
        let fitting = self.granted().filter(|relay| if needs_a_bridge { relay.is_bridge } else { relay.is_dialable });
        fitting.map(|relay| relay.circuit.clone()).sample(&mut rand::rng(), RELAYS_IN_USE)
    }

    pub(super) fn advertised(&self) -> impl Iterator<Item = &Multiaddr> {
        self.granted().filter(|relay| relay.is_dialable).map(|relay| &relay.circuit).take(RELAYS_IN_USE)
    }

    pub(super) fn dialable_count(&self) -> usize {
        self.granted().filter(|relay| relay.is_dialable).count()
    }

    pub(super) fn has_bridge(&self) -> bool {
        self.granted().any(|relay| relay.is_bridge)
    }

    fn granted(&self) -> impl Iterator<Item = &Relay> {
        self.reserved.values().filter(|relay| relay.is_granted)
    }
}
