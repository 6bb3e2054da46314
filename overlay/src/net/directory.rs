//! The Kademlia network in which open groups are listed. A sidecar is in it only while it asks to be.

use std::collections::HashMap;
use std::convert::Infallible;
use std::net::IpAddr;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use grouping::MemberId;
use libp2p::core::Endpoint;
use libp2p::core::transport::PortUse;
use libp2p::kad::store::{MemoryStore, RecordStore};
use libp2p::kad::{GetProvidersOk, InboundRequest, QueryId, QueryResult};
use libp2p::swarm::dial_opts::DialOpts;
use libp2p::swarm::{
    ConnectionDenied, ConnectionId, FromSwarm, NetworkBehaviour, THandler, THandlerInEvent, THandlerOutEvent, ToSwarm,
};
use libp2p::{Multiaddr, PeerId, StreamProtocol, identify, kad};
use rand::seq::IteratorRandom;
use tokio::sync::oneshot;

use super::address;
use crate::ports::{Errand, Found, MAX_FOUND, SHELVES, Scope};

const PROTOCOL: StreamProtocol = StreamProtocol::new("/gcblock/kad/1");

/// A listing is renewed well within this time.
const LISTING_LIFE: Duration = Duration::from_secs(3 * 3600);

const QUERY_TIME: Duration = Duration::from_secs(15);

type Kademlia = kad::Behaviour<MemoryStore>;

pub(super) struct Directory {
    kad: Kademlia,
    own_shelf: kad::RecordKey,
    is_in_use: bool,
    /// The most private addresses that are dialled on hearsay.
    fence: Scope,
    /// The connected peers that answer queries, kept for when we start to take part.
    servers: HashMap<PeerId, Vec<Multiaddr>>,
    queries: HashMap<QueryId, (Found, oneshot::Sender<Found>)>,
}

fn shelf_key(shelf: u8) -> kad::RecordKey {
    kad::RecordKey::new(&format!("gcblock open groups {shelf}"))
}

impl Directory {
    pub(super) fn new(local: PeerId, member: MemberId) -> Self {
        let mut config = kad::Config::new(PROTOCOL);
        config
            .set_query_timeout(QUERY_TIME)
            .set_kbucket_inserts(kad::BucketInserts::Manual)
            .set_record_filtering(kad::StoreInserts::FilterBoth)
            .set_provider_record_ttl(Some(LISTING_LIFE))
            .set_provider_publication_interval(None)
            .set_periodic_bootstrap_interval(Some(LISTING_LIFE));
        let mut kad = Kademlia::with_config(local, MemoryStore::new(local), config);
        kad.set_mode(Some(kad::Mode::Client));
        let (own_shelf, (servers, queries)) = (shelf_key(member.0.0[0] % SHELVES), Default::default());
        Self { kad, own_shelf, is_in_use: false, fence: Scope::Global, servers, queries }
    }

    /// `known` gives the addresses that we have for a peer.
    pub(super) fn run(
        &mut self,
        errand: Errand,
        known: impl Fn(MemberId) -> Vec<Multiaddr>,
        done: oneshot::Sender<Found>,
    ) {
        if !self.is_in_use && matches!(errand, Errand::Serve | Errand::Enter(..)) {
            self.is_in_use = true;
            self.servers.clone().into_iter().for_each(|(peer, addresses)| self.add(peer, addresses));
        }
        let mut found = Found::new();
        match errand {
            Errand::Serve => self.kad.set_mode(Some(kad::Mode::Server)),
            Errand::Withdraw => {
                self.kad.set_mode(Some(kad::Mode::Client));
                (self.is_in_use, self.fence) = (false, Scope::Global);
                self.table().iter().for_each(|(peer, _)| drop(self.kad.remove_peer(peer)));
            }
            Errand::Enter(member, scope) => {
                self.fence = self.fence.min(scope);
                if let Some(peer) = address::peer_id(member) {
                    self.add(peer, known(member));
                }
            }
            // This fails only when the store has too many keys, and it takes none but the shelves.
            Errand::List => drop(self.kad.start_providing(self.own_shelf.clone())),
            Errand::Unlist => self.kad.stop_providing(&self.own_shelf),
            Errand::Listed(shelf) => {
                self.queries.insert(self.kad.get_providers(shelf_key(shelf)), (found, done));
                return;
            }
            Errand::Neighbours => {
                for (peer, addresses) in self.table().into_iter().sample(&mut rand::rng(), MAX_FOUND) {
                    note(&mut found, peer, address::plausible(addresses, Scope::Machine));
                }
            }
        }
        done.send(found).ok();
    }

    /// `from` is the address that the peer's connection has, unless it is relayed.
    pub(super) fn identified(&mut self, peer: PeerId, from: Option<IpAddr>, info: &identify::Info) {
        if !info.protocols.contains(&PROTOCOL) {
            self.servers.remove(&peer);
            self.kad.remove_peer(&peer);
            return;
        }
        let addresses = address::plausible(info.listen_addrs.iter().cloned(), from.map_or(Scope::Global, Scope::of_ip));
        if self.is_in_use && self.servers.get(&peer) != Some(&addresses) && !addresses.is_empty() {
            // Replacing the entry keeps a peer from piling up addresses in it.
            self.kad.remove_peer(&peer);
            self.add(peer, addresses.clone());
        }
        self.servers.insert(peer, addresses);
    }

    fn add(&mut self, peer: PeerId, addresses: Vec<Multiaddr>) {
        for address in addresses {
            self.kad.add_address(&peer, address);
        }
    }

    fn table(&mut self) -> Vec<(PeerId, Vec<Multiaddr>)> {
        let mut table = Vec::new();
        for bucket in self.kad.kbuckets() {
            table.extend(bucket.iter().map(|entry| (*entry.node.key.preimage(), entry.node.value.clone().into_vec())));
        }
        table
    }

    /// Where Kademlia has heard that `peer` is, within the fence. It gives addresses out only for a dial.
    fn addresses_of(&mut self, peer: PeerId, listed: Vec<Multiaddr>) -> Vec<Multiaddr> {
        let any_dial = ConnectionId::new_unchecked(0);
        let heard = self.kad.handle_pending_outbound_connection(any_dial, Some(peer), &[], Endpoint::Dialer);
        address::plausible(listed.into_iter().chain(heard.unwrap_or_default()), self.fence)
    }

    fn on_event(&mut self, event: kad::Event) {
        match event {
            kad::Event::InboundRequest { request: InboundRequest::AddProvider { record: Some(mut listing) } } => {
                listing.addresses = address::plausible(listing.addresses, Scope::Machine);
                if (0..SHELVES).any(|shelf| listing.key == shelf_key(shelf)) {
                    // A full shelf keeps its older listings.
                    self.kad.store_mut().add_provider(listing).ok();
                }
            }
            kad::Event::OutboundQueryProgressed { id, result, step, .. } => {
                let Some((mut found, done)) = self.queries.remove(&id) else { return };
                if let QueryResult::GetProviders(Ok(GetProvidersOk::FoundProviders { key, providers })) = result {
                    let stored = self.kad.store_mut().providers(&key);
                    for peer in providers {
                        let listing = stored.iter().find(|listing| listing.provider == peer);
                        let listed = listing.map(|listing| listing.addresses.clone()).unwrap_or_default();
                        note(&mut found, peer, self.addresses_of(peer, listed));
                    }
                }
                if step.last {
                    done.send(found).ok();
                } else {
                    self.queries.insert(id, (found, done));
                }
            }
            _ => {}
        }
    }
}

fn note(found: &mut Found, peer: PeerId, addresses: Vec<Multiaddr>) {
    if let Some(member) = address::member_id(peer).filter(|_| found.len() < MAX_FOUND && !addresses.is_empty()) {
        found.insert(member, addresses.iter().map(ToString::to_string).collect());
    }
}

/// Kademlia as it is, except that its dials stay within the fence and take a new port, as all of ours do.
impl NetworkBehaviour for Directory {
    type ConnectionHandler = THandler<Kademlia>;
    type ToSwarm = Infallible;

    fn handle_established_inbound_connection(
        &mut self,
        id: ConnectionId,
        peer: PeerId,
        local: &Multiaddr,
        remote: &Multiaddr,
    ) -> Result<THandler<Self>, ConnectionDenied> {
        self.kad.handle_established_inbound_connection(id, peer, local, remote)
    }

    fn handle_established_outbound_connection(
        &mut self,
        id: ConnectionId,
        peer: PeerId,
        remote: &Multiaddr,
        role: Endpoint,
        port: PortUse,
    ) -> Result<THandler<Self>, ConnectionDenied> {
        self.kad.handle_established_outbound_connection(id, peer, remote, role, port)
    }

    fn on_swarm_event(&mut self, event: FromSwarm) {
        if let FromSwarm::ConnectionClosed(closed) = &event
            && closed.remaining_established == 0
        {
            self.servers.remove(&closed.peer_id);
        }
        self.kad.on_swarm_event(event);
    }

    fn on_connection_handler_event(&mut self, peer: PeerId, id: ConnectionId, event: THandlerOutEvent<Self>) {
        self.kad.on_connection_handler_event(peer, id, event);
    }

    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<ToSwarm<Infallible, THandlerInEvent<Self>>> {
        loop {
            match ready!(self.kad.poll(cx)) {
                ToSwarm::GenerateEvent(event) => self.on_event(event),
                ToSwarm::Dial { opts } => {
                    let Some(peer) = opts.get_peer_id() else { continue };
                    let addresses = self.addresses_of(peer, Vec::new());
                    let opts = DialOpts::peer_id(peer).addresses(addresses).allocate_new_port().build();
                    return Poll::Ready(ToSwarm::Dial { opts });
                }
                other => return Poll::Ready(other.map_out(|_| unreachable!("events are handled above"))),
            }
        }
    }
}
