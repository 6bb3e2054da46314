//! The task that owns the libp2p swarm: it listens, dials, and passes libp2p's events on.

use std::collections::{HashMap, HashSet};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::num::NonZeroU8;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::StreamExt;
use grouping::{MemberId, SecretKey};
use libp2p::core::transport::ListenerId;
use libp2p::core::upgrade::Version;
use libp2p::identity::Keypair;
use libp2p::swarm::behaviour::toggle::Toggle;
use libp2p::swarm::dial_opts::{DialOpts, PeerCondition};
use libp2p::swarm::{ConnectionId, DialError, NetworkBehaviour, SwarmEvent};
use libp2p::{Multiaddr, PeerId, Swarm, dcutr, identify, relay, swarm, upnp};
use tokio::sync::{mpsc, oneshot};

use super::directory::Directory;
use super::peers::Shared;
use super::reachability::Reachability;
use super::streams::Streams;
use super::tor::{Proxied, Tor};
use super::{NetConfig, NetError, address, call, socket, wire};
use crate::ports::{Errand, Found, TransportError};

const TICK: Duration = Duration::from_millis(500);

/// Longer than any sensible heartbeat, so members stay connected without pings.
const IDLE_TIME: Duration = Duration::from_secs(15 * 60);

/// Changes are pushed, so asking again is only a safety net.
const IDENTIFY_INTERVAL: Duration = Duration::from_secs(6 * 3600);

/// A listener on all interfaces reports their addresses one by one, this close together.
const INTERFACE_TIME: Duration = Duration::from_millis(30);

const LISTEN_TIME: Duration = Duration::from_secs(10);

#[derive(NetworkBehaviour)]
pub(super) struct Behaviour {
    /// First, so that no other behaviour hears of a connection that it turns away.
    pub(super) streams: Streams,
    identify: identify::Behaviour,
    relay: Toggle<relay::Behaviour>,
    circuits: relay::client::Behaviour,
    hole_punching: Toggle<dcutr::Behaviour>,
    port_mapping: Toggle<upnp::tokio::Behaviour>,
    directory: Directory,
}

type Dialled = oneshot::Sender<Result<MemberId, TransportError>>;

pub(super) enum Command {
    /// Connects to a peer by any route.
    Dial {
        peer: MemberId,
        addresses: Vec<Multiaddr>,
        done: Dialled,
    },
    /// Makes a new connection to just this address.
    DialAt {
        address: Multiaddr,
        expected: Option<PeerId>,
        done: Dialled,
    },
    Directory(Errand, oneshot::Sender<Found>),
}

/// A dial under way. Callers that want the same one share it.
struct Dial {
    target: (Option<PeerId>, Vec<Multiaddr>),
    callers: Vec<Dialled>,
}

/// Drives a [`Network`](super::Network).
pub struct NetworkDriver {
    swarm: Swarm<Behaviour>,
    shared: Arc<Shared>,
    commands: mpsc::Receiver<Command>,
    stopped: oneshot::Receiver<()>,
    dials: HashMap<ConnectionId, Dial>,
    reachability: Reachability,
    /// Taken when the driver runs.
    tor: Option<Tor>,
}

impl NetworkDriver {
    pub(super) async fn start(
        identity: &SecretKey,
        config: &NetConfig,
        shared: Arc<Shared>,
        commands: mpsc::Receiver<Command>,
        stopped: oneshot::Receiver<()>,
    ) -> Result<Self, NetError> {
        let external = |text: &String| {
            let address = address::parse(text).filter(|address| address::port(address) != Some(0));
            address.ok_or_else(|| NetError::BadAddress(text.clone()))
        };
        let mut external: Vec<_> = config.external.iter().map(external).collect::<Result<_, _>>()?;
        let hides = config.routes.hides_address();
        if hides && (config.port_mapping || !external.iter().all(address::is_onion)) {
            tracing::warn!(
                "This sidecar hides its address, so it ignores --port-mapping, and any --external-address that is not \
                 an onion address."
            );
            external.retain(address::is_onion);
        }
        let (has_external, (mut tor, proxied)) = (!external.is_empty(), Tor::new(identity, shared.clone()));
        let reachability = Reachability::new(shared.clone(), external);
        let swarm = new_swarm(identity, config, proxied, &shared);
        let mut driver = Self { swarm, shared, commands, stopped, dials: HashMap::new(), reachability, tor: None };
        if config.listen.is_empty() {
            return Err(NetError::NoListenAddress);
        }
        for text in &config.listen {
            let wanted = address::socket(text).ok_or_else(|| NetError::BadAddress(text.clone()))?;
            let listening = match (hides, has_external) {
                (false, _) => driver.listen(wanted).await,
                (true, true) => tor.listen(wanted).await.map_err(|error| error.to_string()),
                (true, false) => Ok(()),
            };
            listening.map_err(|reason| NetError::Listen { address: text.clone(), reason })?;
        }
        driver.tor = Some(tor);
        driver.reachability.publish(&mut driver.swarm);
        Ok(driver)
    }

    /// Runs until the `Network` is dropped.
    pub async fn run(mut self) {
        let mut tick = tokio::time::interval(TICK);
        tick.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        let mut tor = std::pin::pin!(self.tor.take().expect("a driver runs once").run());
        loop {
            tokio::select! {
                never = &mut tor => match never {},
                event = self.swarm.select_next_some() => self.on_event(event),
                Some(command) = self.commands.recv() => self.on_command(command),
                Some(verdict) = self.reachability.checks.next() => self.reachability.checked(verdict),
                _ = tick.tick() => {
                    self.swarm.behaviour_mut().streams.sweep();
                    self.reachability.tend(&mut self.swarm);
                    self.reachability.publish(&mut self.swarm);
                }
                _ = &mut self.stopped => return,
            }
        }
    }

    async fn listen(&mut self, wanted: SocketAddr) -> Result<(), String> {
        // libp2p sets SO_REUSEPORT, and would share a port with another sidecar in silence. A plain bind finds that out.
        // On all IPv6 interfaces it would also claim IPv4's port, which our own other listener may hold.
        let probe = if wanted.is_ipv6() && wanted.ip().is_unspecified() {
            (std::net::Ipv6Addr::LOCALHOST, wanted.port()).into()
        } else {
            wanted
        };
        let free =
            TcpListener::bind(probe).and_then(|listener| listener.local_addr()).map_err(|error| error.to_string())?;
        let listener = self.swarm.listen_on(address::tcp(SocketAddr::new(wanted.ip(), free.port())));
        let listener = listener.map_err(|error| root_cause(&error))?;
        let mut heard = HashSet::<ListenerId>::new();
        loop {
            let patience = if heard.contains(&listener) { INTERFACE_TIME } else { LISTEN_TIME };
            let Ok(event) = tokio::time::timeout(patience, self.swarm.select_next_some()).await else { break };
            let is_address = if let SwarmEvent::NewListenAddr { listener_id, .. } = event {
                heard.insert(listener_id)
            } else {
                false
            };
            self.on_event(event);
            if is_address && !wanted.ip().is_unspecified() {
                break;
            }
        }
        if heard.contains(&listener) { Ok(()) } else { Err("no interface has such an address".into()) }
    }

    fn on_command(&mut self, command: Command) {
        match command {
            Command::Dial { peer, mut addresses, done } => match address::peer_id(peer) {
                Some(id) => {
                    let obstacle = self.shared.obstacle(&addresses);
                    let mut detours = self.reachability.relays.detours(obstacle.is_some());
                    detours.retain(|_| self.shared.is_member(peer));
                    addresses.retain(|address| self.shared.route_to(address).is_ok());
                    match obstacle.filter(|_| detours.is_empty()) {
                        Some(why) => drop(done.send(Err(call::unreachable(why)))),
                        None => self.dial(Some(id), addresses, detours, done),
                    }
                }
                None => drop(done.send(Err(call::unreachable("its ID is not a valid key")))),
            },
            Command::DialAt { address, expected, done } => self.dial(expected, vec![address], Vec::new(), done),
            Command::Directory(errand, done) => {
                self.swarm.behaviour_mut().directory.run(errand, |peer| self.shared.addresses_of(peer), done);
            }
        }
    }

    fn dial(&mut self, peer: Option<PeerId>, addresses: Vec<Multiaddr>, detours: Vec<Multiaddr>, done: Dialled) {
        let target = (peer, addresses);
        if let Some(dial) = self.dials.values_mut().find(|dial| dial.target == target) {
            dial.callers.retain(|caller| !caller.is_closed());
            return dial.callers.push(done);
        }
        // From the listening port, two members that dial each other at once would meet in one TCP connection, and both
        // would start the handshake.
        let options = match (peer, target.1.first()) {
            (None, Some(address)) => DialOpts::unknown_peer_id().address(address.clone()).allocate_new_port().build(),
            (None, None) => return,
            (Some(peer), _) => {
                let routes = target.1.iter().cloned().chain(detours).collect();
                DialOpts::peer_id(peer).condition(PeerCondition::Always).addresses(routes).allocate_new_port().build()
            }
        };
        let id = options.connection_id();
        self.dials.insert(id, Dial { target, callers: vec![done] });
        if let Err(error) = self.swarm.dial(options) {
            self.finish_dial(id, &Err(dial_error(&error)));
        }
    }

    fn finish_dial(&mut self, id: ConnectionId, outcome: &Result<MemberId, TransportError>) {
        for caller in self.dials.remove(&id).into_iter().flat_map(|dial| dial.callers) {
            // A caller that gave up no longer listens.
            let _ = caller.send(outcome.clone());
        }
    }

    fn on_event(&mut self, event: SwarmEvent<BehaviourEvent>) {
        match event {
            SwarmEvent::ConnectionEstablished { peer_id, connection_id, .. } => {
                let member = address::member_id(peer_id).ok_or_else(|| call::unreachable("its key is not Ed25519"));
                self.finish_dial(connection_id, &member);
            }
            SwarmEvent::OutgoingConnectionError { connection_id, error, .. } => {
                self.finish_dial(connection_id, &Err(dial_error(&error)));
            }
            SwarmEvent::ConnectionClosed { peer_id, num_established, cause, .. } => {
                tracing::debug!(%peer_id, ?cause, "connection closed");
                if num_established == 0 {
                    self.reachability.disconnected(peer_id);
                    if let Some(member) = address::member_id(peer_id) {
                        self.shared.note_hang_up(member);
                    }
                }
            }
            SwarmEvent::NewListenAddr { listener_id, address } => self.reachability.listener_has(listener_id, address),
            SwarmEvent::ExpiredListenAddr { address, .. } => self.reachability.listener_lost(&address),
            SwarmEvent::ListenerClosed { listener_id, .. } => self.reachability.relays.note_closed(listener_id),
            SwarmEvent::Behaviour(BehaviourEvent::Identify(identify::Event::Received { peer_id, info, .. })) => {
                self.on_identified(peer_id, &info);
            }
            SwarmEvent::Behaviour(BehaviourEvent::HolePunching(dcutr::Event { remote_peer_id, result })) => {
                tracing::debug!(peer_id = %remote_peer_id, ?result, "hole punching ended");
            }
            SwarmEvent::Behaviour(BehaviourEvent::PortMapping(event)) => self.on_port_mapping(event),
            _ => {}
        }
    }

    fn on_identified(&mut self, id: PeerId, info: &identify::Info) {
        let Some(peer) = address::member_id(id).map(|member| self.shared.peer(member)) else { return };
        peer.is_near.store(self.shared.shaping.region.is_some() && info.agent_version == agent(&self.shared), Relaxed);
        tracing::debug!(peer_id = %id, addresses = ?info.listen_addrs, sees_us_at = %info.observed_addr, "identified");
        self.reachability.identified(id, info);
        let from = peer.best_link().and_then(|link| link.ip);
        self.swarm.behaviour_mut().directory.identified(id, from, info);
        if self.shared.is_member(peer.id) && !info.protocols.contains(&wire::PROTOCOL) {
            tracing::warn!("member {:.8} is of no use: {}", peer.id, TransportError::NoSharedVersion);
        }
    }

    fn on_port_mapping(&mut self, event: upnp::Event) {
        match event {
            upnp::Event::NewExternalAddr { external_addr, .. } => self.reachability.set_mapped(external_addr, true),
            upnp::Event::ExpiredExternalAddr { external_addr, .. } => {
                self.reachability.set_mapped(external_addr, false)
            }
            upnp::Event::GatewayNotFound => {
                tracing::warn!(
                    "no router answered over UPnP; forward the port by hand, or members will relay for this one"
                );
            }
            upnp::Event::NonRoutableGateway => {
                tracing::warn!("the router is itself behind NAT, so its port mapping is of no use; members will relay");
            }
        }
    }
}

fn new_swarm(identity: &SecretKey, config: &NetConfig, proxied: Proxied, shared: &Arc<Shared>) -> Swarm<Behaviour> {
    let shows_address = !config.routes.hides_address();
    let key = Keypair::ed25519_from_bytes(identity.seed()).expect("any 32 bytes are an Ed25519 seed");
    let local = key.public().to_peer_id();
    let (circuit_transport, circuits) = relay::client::new(local);
    let identify = identify::Config::new(wire::PROTOCOL.to_string(), key.public())
        .with_agent_version(agent(shared))
        .with_interval(IDENTIFY_INTERVAL)
        .with_hide_listen_addrs(true)
        .with_cache_size(0);
    let behaviour = Behaviour {
        streams: Streams::new(shared.clone(), config),
        identify: identify::Behaviour::new(identify),
        relay: config.relay.then(|| relay::Behaviour::new(local, relay_limits(shared))).into(),
        circuits,
        hole_punching: (config.hole_punching && shows_address).then(|| dcutr::Behaviour::new(local)).into(),
        // Merely making this behaviour searches for the router.
        port_mapping: (config.port_mapping && config.routes.is_open()).then(upnp::tokio::Behaviour::default).into(),
        directory: Directory::new(local, shared.local),
    };
    let settings = swarm::Config::with_tokio_executor()
        .with_idle_connection_timeout(IDLE_TIME)
        .with_dial_concurrency_factor(NonZeroU8::new(12).expect("12 is not 0"))
        // A request follows its protocol's name without waiting, so it costs one round trip and not two.
        .with_substream_upgrade_protocol_override(Version::V1Lazy);
    Swarm::new(socket::transport(&key, circuit_transport, proxied, shared.clone()), behaviour, local, settings)
}

/// libp2p's defaults end a circuit after 128 KiB or two minutes. Ours carry fragments, but only to members, and what an
/// outsider sends through one counts against its small allowance.
fn relay_limits(shared: &Arc<Shared>) -> relay::Config {
    let is_member = |shared: &Shared, peer| address::member_id(peer).is_some_and(|member| shared.is_member(member));
    let (for_places, for_circuits) = (shared.clone(), shared.clone());
    let mut outsider_rate = relay::Config::default().circuit_src_rate_limiters;
    relay::Config {
        max_reservations: 256,
        reservation_rate_limiters: vec![Box::new(move |peer, _: &Multiaddr, _| is_member(&for_places, peer))],
        max_circuits: 1024,
        max_circuits_per_peer: 96,
        max_circuit_duration: Duration::from_secs(7 * 24 * 3600),
        max_circuit_bytes: 0,
        circuit_src_rate_limiters: vec![Box::new(move |peer, from: &Multiaddr, now| {
            // libp2p's limit by address passes those who have none, so all callers through Tor share this one.
            let from = if address::ip(from).is_some() { from } else { &Ipv4Addr::UNSPECIFIED.into() };
            is_member(&for_circuits, peer) || outsider_rate.iter_mut().all(|limit| limit.try_next(peer, from, now))
        })],
        ..relay::Config::default()
    }
}

fn agent(shared: &Shared) -> String {
    let region = shared.shaping.region.as_ref().map(|region| format!(" region {region}")).unwrap_or_default();
    format!("gcblock/{}{region}", env!("CARGO_PKG_VERSION"))
}

fn dial_error(error: &DialError) -> TransportError {
    call::unreachable(match error {
        DialError::NoAddresses => "no address is known for it".into(),
        DialError::WrongPeerId { address, .. } => format!("another sidecar answers at {}", bare(address)),
        DialError::LocalPeerId { .. } => "that is this sidecar's own address".into(),
        DialError::Transport(failures) if !failures.is_empty() => {
            format!("{}: {}", bare(&failures[0].0), root_cause(&failures[0].1))
        }
        other => root_cause(other),
    })
}

fn bare(address: &Multiaddr) -> Multiaddr {
    address::usable(address.clone()).unwrap_or_else(|| address.clone())
}

/// libp2p wraps an error in many layers that add nothing.
fn root_cause(error: &dyn std::error::Error) -> String {
    match error.source().map(root_cause) {
        Some(cause) if !cause.is_empty() => cause,
        _ => error.to_string(),
    }
}
