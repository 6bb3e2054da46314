//! The libp2p behaviour that decides which connections stay, and hands their streams to callers and to `serve`.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::convert::Infallible;
use std::net::IpAddr;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use grouping::MemberId;
use libp2p::core::Endpoint;
use libp2p::core::transport::PortUse;
use libp2p::core::upgrade::ReadyUpgrade;
use libp2p::swarm::handler::ConnectionEvent;
use libp2p::swarm::{
    CloseConnection, ConnectionDenied, ConnectionHandler, ConnectionHandlerEvent, ConnectionId, FromSwarm,
    NetworkBehaviour, StreamUpgradeError, SubstreamProtocol, ToSwarm,
};
use libp2p::{Multiaddr, PeerId, StreamProtocol};
use tokio::sync::mpsc;

use super::peers::{Link, Opener, Peer, Shared};
use super::serve::Caller;
use super::{NetConfig, address, call, wire};
use crate::ports::{Scope, TransportError};

/// Two that crossed, one through a relay, and one that tested whether the peer is reachable.
const CONNECTIONS_PER_PEER: usize = 4;

/// Unfinished handshakes from one address, and from all addresses at which no member has been seen.
const HANDSHAKES_PER_IP: usize = 64;

const STRANGER_HANDSHAKES: usize = 192;

/// A live peer acknowledges a new stream at once. One that sends nothing at all for this long is gone, although TCP
/// would wait for a quarter of an hour.
const SILENCE: Duration = Duration::from_secs(20);

/// A circuit of Tor's may stand still for longer, and go on.
const SILENCE_OVER_TOR: Duration = Duration::from_secs(60);

/// A stream's first bytes may queue behind fragments on a slow uplink.
const NEGOTIATION_TIME: Duration = Duration::from_secs(60);

/// Where a connection comes from. Those with no address share limits, but callers through Tor not with relayed ones.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Origin {
    Ip(IpAddr),
    Relay,
    Onion,
}

impl Origin {
    /// `route` is the address that was dialled or listened on.
    fn of(route: &Multiaddr, far_end: &Multiaddr) -> Self {
        match address::ip(far_end) {
            _ if address::is_relayed(route) => Self::Relay,
            Some(ip) => Self::Ip(ip),
            None => Self::Onion,
        }
    }

    fn ip(self) -> Option<IpAddr> {
        match self {
            Self::Ip(ip) => Some(ip),
            Self::Relay | Self::Onion => None,
        }
    }
}

struct Connection {
    peer_id: PeerId,
    peer: Arc<Peer>,
    origin: Origin,
    is_inbound: bool,
}

pub(super) struct Streams {
    shared: Arc<Shared>,
    outsider_connections: usize,
    /// Tor's own configuration sends an onion service to our ordinary port.
    has_onion_on_port: bool,
    handshakes: HashMap<ConnectionId, Origin>,
    /// IDs rise with time, so the oldest comes first.
    connections: BTreeMap<ConnectionId, Connection>,
    member_ips: HashMap<PeerId, IpAddr>,
    closing: VecDeque<(PeerId, ConnectionId)>,
}

impl Streams {
    pub(super) fn new(shared: Arc<Shared>, config: &NetConfig) -> Self {
        let outsider_connections = config.outsider_connections;
        let has_onion_on_port =
            config.external.iter().filter_map(|text| address::parse(text)).any(|it| address::is_onion(&it));
        let (handshakes, connections, member_ips, closing) = Default::default();
        Self { shared, outsider_connections, has_onion_on_port, handshakes, connections, member_ips, closing }
    }

    /// The members that are connected, once for each connection.
    pub(super) fn members(&self) -> impl Iterator<Item = (PeerId, &Arc<Peer>)> {
        self.connections.values().filter(|c| self.shared.is_member(c.peer.id)).map(|c| (c.peer_id, &c.peer))
    }

    /// Closes what has gone silent.
    pub(super) fn sweep(&mut self) {
        let is_silent = |peer: &Peer| {
            let silence = peer.silent_since.lock().map_or(Duration::ZERO, |since| since.elapsed());
            silence > SILENCE_OVER_TOR || silence > SILENCE && !self.shared.is_over_tor(peer.id)
        };
        let unwanted = self.connections.iter().filter(|(_, c)| is_silent(&c.peer));
        for id in unwanted.map(|(&id, _)| id).collect::<Vec<_>>() {
            self.close(id);
        }
        let members = self.connections.values().filter(|c| self.shared.is_member(c.peer.id));
        self.member_ips.extend(members.filter_map(|c| Some((c.peer_id, c.origin.ip()?))));
    }

    /// Where Tor calls the ordinary port, any caller from this machine or its own network may be Tor.
    fn caller(&self, local: &Multiaddr, remote: &Multiaddr) -> Origin {
        match Origin::of(local, remote) {
            Origin::Ip(ip) if self.has_onion_on_port && Scope::of_ip(ip) != Scope::Global => Origin::Onion,
            origin => origin,
        }
    }

    fn admit(
        &mut self,
        id: ConnectionId,
        peer_id: PeerId,
        origin: Origin,
        dialled: Option<Multiaddr>,
        is_inbound: bool,
    ) -> Result<Handler, ConnectionDenied> {
        let member = address::member_id(peer_id).ok_or_else(|| ConnectionDenied::new("its key is not Ed25519"))?;
        let (peer, ip, is_relayed) = (self.shared.peer(member), origin.ip(), origin == Origin::Relay);
        // The newest connection is the likeliest to be alive, so it is an old one that makes room.
        let oldest =
            Some(peer.links.borrow()).filter(|links| links.len() >= CONNECTIONS_PER_PEER).map(|links| links[0].id);
        if let Some(surplus) = oldest.or_else(|| self.surplus_outsider(member, is_inbound)) {
            self.close(surplus);
        }
        let (open, opens) = mpsc::channel(1);
        peer.links.send_modify(|links| links.push(Link { id, ip, is_relayed, dialled, open }));
        *peer.silent_since.lock() = None;
        self.connections.insert(id, Connection { peer_id, peer: peer.clone(), origin, is_inbound });
        Ok(Handler { caller: Caller { shared: self.shared.clone(), peer, ip }, opens })
    }

    /// When outsiders fill their share, the oldest connection of the address that has most. A flood then displaces itself.
    /// Each direction has a share, so callers cannot displace those whom we call.
    fn surplus_outsider(&self, newcomer: MemberId, is_inbound: bool) -> Option<ConnectionId> {
        if self.shared.is_member(newcomer) {
            return None;
        }
        let is_outsider = |c: &Connection| c.is_inbound == is_inbound && !self.shared.is_member(c.peer.id);
        let outsiders: Vec<_> = self.connections.iter().filter(|(_, c)| is_outsider(c)).collect();
        let mut counts = HashMap::new();
        outsiders.iter().for_each(|(_, c)| *counts.entry(c.origin).or_insert(0) += 1);
        let busiest = outsiders.iter().rev().max_by_key(|(_, c)| counts[&c.origin]);
        busiest.filter(|_| outsiders.len() >= self.outsider_connections).map(|&(&id, _)| id)
    }

    fn close(&mut self, id: ConnectionId) {
        if let Some(peer_id) = self.forget(id) {
            self.closing.push_back((peer_id, id));
        }
    }

    fn forget(&mut self, id: ConnectionId) -> Option<PeerId> {
        self.handshakes.remove(&id);
        let connection = self.connections.remove(&id)?;
        connection.peer.links.send_modify(|links| links.retain(|link| link.id != id));
        Some(connection.peer_id)
    }
}

impl NetworkBehaviour for Streams {
    type ConnectionHandler = Handler;
    type ToSwarm = Infallible;

    fn handle_pending_inbound_connection(
        &mut self,
        id: ConnectionId,
        local: &Multiaddr,
        remote: &Multiaddr,
    ) -> Result<(), ConnectionDenied> {
        if self.shared.routes.borrow().is_held {
            return Err(ConnectionDenied::new("the handshake would show who listens here"));
        }
        let origin = self.caller(local, remote);
        let is_known = origin.ip().is_some_and(|ip| self.member_ips.values().any(|&known| known == ip));
        let from_there = self.handshakes.values().filter(|&&other| other == origin).count();
        if from_there >= HANDSHAKES_PER_IP || !is_known && self.handshakes.len() >= STRANGER_HANDSHAKES {
            return Err(ConnectionDenied::new("too many handshakes are under way"));
        }
        self.handshakes.insert(id, origin);
        Ok(())
    }

    fn handle_established_inbound_connection(
        &mut self,
        id: ConnectionId,
        peer: PeerId,
        local: &Multiaddr,
        remote: &Multiaddr,
    ) -> Result<Handler, ConnectionDenied> {
        self.handshakes.remove(&id);
        self.admit(id, peer, self.caller(local, remote), None, true)
    }

    fn handle_established_outbound_connection(
        &mut self,
        id: ConnectionId,
        peer: PeerId,
        remote: &Multiaddr,
        _: Endpoint,
        port: PortUse,
    ) -> Result<Handler, ConnectionDenied> {
        let origin = Origin::of(remote, remote);
        // Our own dials take a new port. Hole punching reuses the listening one.
        let dialled = address::usable(remote.clone()).filter(|_| origin != Origin::Relay && port == PortUse::New);
        self.admit(id, peer, origin, dialled, false)
    }

    fn on_swarm_event(&mut self, event: FromSwarm) {
        match event {
            FromSwarm::ConnectionClosed(closed) => self.forget(closed.connection_id),
            FromSwarm::ListenFailure(failure) => self.forget(failure.connection_id),
            FromSwarm::DialFailure(failure) => self.forget(failure.connection_id),
            _ => None,
        };
    }

    fn on_connection_handler_event(&mut self, _: PeerId, _: ConnectionId, event: Infallible) {
        match event {}
    }

    fn poll(&mut self, _: &mut Context<'_>) -> Poll<ToSwarm<Infallible, Infallible>> {
        match self.closing.pop_front() {
            Some((peer_id, id)) => {
                Poll::Ready(ToSwarm::CloseConnection { peer_id, connection: CloseConnection::One(id) })
            }
            None => Poll::Pending,
        }
    }
}

/// Opens and accepts the streams of one connection.
pub(super) struct Handler {
    caller: Caller,
    opens: mpsc::Receiver<Opener>,
}

type Upgrade = ReadyUpgrade<StreamProtocol>;

fn protocol<Info>(info: Info) -> SubstreamProtocol<Upgrade, Info> {
    SubstreamProtocol::new(ReadyUpgrade::new(wire::PROTOCOL), info).with_timeout(NEGOTIATION_TIME)
}

impl ConnectionHandler for Handler {
    type FromBehaviour = Infallible;
    type ToBehaviour = Infallible;
    type InboundProtocol = Upgrade;
    type OutboundProtocol = Upgrade;
    type InboundOpenInfo = ();
    type OutboundOpenInfo = Opener;

    fn listen_protocol(&self) -> SubstreamProtocol<Upgrade> {
        protocol(())
    }

    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<ConnectionHandlerEvent<Upgrade, Opener, Infallible>> {
        while let Poll::Ready(Some(opener)) = self.opens.poll_recv(cx) {
            if !opener.is_closed() {
                return Poll::Ready(ConnectionHandlerEvent::OutboundSubstreamRequest { protocol: protocol(opener) });
            }
        }
        Poll::Pending
    }

    fn on_behaviour_event(&mut self, event: Infallible) {
        match event {}
    }

    fn on_connection_event(&mut self, event: ConnectionEvent<Upgrade, Upgrade, (), Opener>) {
        // A caller that has given up no longer listens, and its stream is dropped.
        match event {
            ConnectionEvent::FullyNegotiatedInbound(inbound) => {
                drop(tokio::spawn(self.caller.clone().serve(inbound.protocol)))
            }
            ConnectionEvent::FullyNegotiatedOutbound(outbound) => drop(outbound.info.send(Ok(outbound.protocol))),
            ConnectionEvent::DialUpgradeError(failure) => drop(failure.info.send(Err(match failure.error {
                StreamUpgradeError::Timeout => TransportError::TimedOut,
                StreamUpgradeError::NegotiationFailed => TransportError::NoSharedVersion,
                error => call::unreachable(error),
            }))),
            _ => {}
        }
    }
}
