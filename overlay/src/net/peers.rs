//! What the driver, the connections and the callers share: each peer's connections and limits, and who is a member.

use std::collections::{BTreeSet, HashMap};
use std::net::IpAddr;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock, Weak};

use grouping::MemberId;
use libp2p::swarm::ConnectionId;
use libp2p::{Multiaddr, Stream};
use parking_lot::{Mutex, RwLock};
use tokio::sync::{Notify, Semaphore, mpsc, oneshot, watch};
use tokio::time::Instant;

use super::cap::Cap;
use super::driver::Command;
use super::routes::{NoRoute, Route};
use super::tor::TorState;
use super::wire::Kind;
use super::{NetConfig, Routes, Shaping, address};
use crate::ports::{Access, Incoming, MAX_MESSAGE_LEN, MAX_OUTSIDER_REQUEST_LEN, TransportError};

/// Requests in flight with one member, in each direction.
pub(super) const CONTROL_REQUESTS: usize = 16;

pub(super) const BULK_REQUESTS: usize = 6;

/// Requests in flight from one outsider, and from all of them.
pub(super) const OUTSIDER_REQUESTS: usize = 4;

pub(super) const ALL_OUTSIDER_REQUESTS: usize = 32;

/// What an outsider may send beyond the messages that we read. Yamux would buffer 256 KiB for each stream.
pub(super) const OUTSIDER_UNCLAIMED_BYTES: usize = 512 << 10;

/// Past this many peers' addresses, the outsiders' are forgotten.
const REMEMBERED_PEERS: usize = 8192;

pub(super) struct Shared {
    pub(super) local: MemberId,
    pub(super) access: RwLock<Access>,
    pub(super) whereabouts: Mutex<Whereabouts>,
    pub(super) routes: watch::Sender<Routes>,
    pub(super) tor: Mutex<TorState>,
    pub(super) requests: mpsc::Sender<Incoming>,
    /// Where requests about finding a group go, once something serves them.
    pub(super) finding: OnceLock<mpsc::Sender<Incoming>>,
    pub(super) outsiders: Budget,
    pub(super) traffic: Traffic,
    pub(super) cap: Option<Cap>,
    pub(super) shaping: Shaping,
    /// When a capped uplink has sent all that it was given.
    pub(super) uplink_free: Mutex<Instant>,
    /// The members whose last connection has closed, until the sidecar asks.
    hung_up: Mutex<BTreeSet<MemberId>>,
    hang_ups: Notify,
    commands: mpsc::Sender<Command>,
    peers: Mutex<HashMap<MemberId, Weak<Peer>>>,
    addresses: Mutex<HashMap<MemberId, Vec<Multiaddr>>>,
}

/// Where this sidecar is reached, and how.
#[derive(Default)]
pub(super) struct Whereabouts {
    pub(super) addresses: Vec<Multiaddr>,
    pub(super) summary: String,
    pub(super) is_behind_nat: bool,
    /// A sentence for each reason that some members can be neither dialled nor relayed to.
    pub(super) out_of_reach: Vec<String>,
}

impl Shared {
    pub(super) fn new(
        local: MemberId,
        config: &NetConfig,
        requests: mpsc::Sender<Incoming>,
        commands: mpsc::Sender<Command>,
    ) -> Self {
        Self {
            local,
            access: RwLock::default(),
            whereabouts: Mutex::default(),
            routes: watch::Sender::new(config.routes.clone()),
            tor: Mutex::default(),
            requests,
            finding: OnceLock::new(),
            outsiders: Budget::new(ALL_OUTSIDER_REQUESTS, 0, 3 * MAX_MESSAGE_LEN),
            traffic: Traffic::default(),
            cap: config.max_upload.map(Cap::new),
            shaping: config.shaping.clone(),
            uplink_free: Mutex::new(Instant::now()),
            hung_up: Mutex::default(),
            hang_ups: Notify::new(),
            commands,
            peers: Mutex::default(),
            addresses: Mutex::default(),
        }
    }

    pub(super) fn is_member(&self, id: MemberId) -> bool {
        self.access.read().members.contains(&id)
    }

    pub(super) fn note_hang_up(&self, id: MemberId) {
        if self.is_member(id) {
            self.hung_up.lock().insert(id);
            self.hang_ups.notify_one();
        }
    }

    pub(super) async fn next_hang_up(&self) -> MemberId {
        loop {
            if let Some(id) = self.hung_up.lock().pop_first() {
                return id;
            }
            self.hang_ups.notified().await;
        }
    }

    /// A peer's state lasts while a connection or a request holds it, so reconnecting does not reset its limits.
    pub(super) fn peer(&self, id: MemberId) -> Arc<Peer> {
        let mut peers = self.peers.lock();
        peers.get(&id).and_then(Weak::upgrade).unwrap_or_else(|| {
            if peers.len() == peers.capacity() {
                peers.retain(|_, peer| peer.strong_count() > 0);
            }
            let peer = Arc::new(Peer::new(id));
            peers.insert(id, Arc::downgrade(&peer));
            peer
        })
    }

    pub(super) fn remember(&self, id: MemberId, addresses: Vec<Multiaddr>) {
        let mut known = self.addresses.lock();
        if known.len() >= REMEMBERED_PEERS {
            known.retain(|&id, _| self.is_member(id));
        }
        known.insert(id, addresses);
    }

    pub(super) fn addresses_of(&self, id: MemberId) -> Vec<Multiaddr> {
        self.addresses.lock().get(&id).cloned().unwrap_or_default()
    }

    pub(super) fn hides_address(&self) -> bool {
        self.routes.borrow().hides_address()
    }

    pub(super) fn route_to(&self, address: &Multiaddr) -> Result<Route, NoRoute> {
        self.routes.borrow().to(address, self.tor.lock().proxy.as_ref())
    }

    /// Why none of `addresses` can be dialled, if there are some and none can.
    pub(super) fn obstacle(&self, addresses: &[Multiaddr]) -> Option<NoRoute> {
        let refusals: Option<Vec<_>> = addresses.iter().map(|address| self.route_to(address).err()).collect();
        refusals?.first().copied()
    }

    /// Whether every way to the peer has a circuit of Tor's in it.
    pub(super) fn is_over_tor(&self, id: MemberId) -> bool {
        let addresses = self.addresses_of(id);
        self.hides_address() || !addresses.is_empty() && addresses.iter().all(address::is_onion)
    }

    /// Behind a proxy, names are left for it to look up.
    pub(super) async fn resolve(&self, addresses: Vec<Multiaddr>) -> Vec<Multiaddr> {
        let is_open = self.routes.borrow().is_open();
        if is_open { address::resolve(addresses).await } else { addresses }
    }

    /// Has the driver do something, and waits for its answer.
    pub(super) async fn ask<T>(
        &self,
        command: impl FnOnce(oneshot::Sender<T>) -> Command,
    ) -> Result<T, TransportError> {
        let stopped = || super::call::unreachable("this sidecar's network has stopped");
        let (done, answer) = oneshot::channel();
        self.commands.send(command(done)).await.map_err(|_| stopped())?;
        answer.await.map_err(|_| stopped())
    }
}

#[derive(Default)]
pub(super) struct Traffic {
    pub(super) sent: AtomicU64,
    pub(super) received: AtomicU64,
}

impl Traffic {
    pub(super) fn totals(&self) -> (u64, u64) {
        (self.sent.load(Relaxed), self.received.load(Relaxed))
    }
}

/// What one sender may have in flight with us.
pub(super) struct Budget {
    pub(super) requests: Semaphore,
    /// Places to wait for one of `requests`.
    pub(super) queue: Semaphore,
    pub(super) request_bytes: Semaphore,
    /// Replies that the peer has not taken yet.
    pub(super) reply_bytes: Semaphore,
}

impl Budget {
    fn new(requests: usize, request_bytes: usize, reply_bytes: usize) -> Self {
        Self {
            requests: Semaphore::new(requests),
            queue: Semaphore::new(requests),
            request_bytes: Semaphore::new(request_bytes),
            reply_bytes: Semaphore::new(reply_bytes),
        }
    }
}

pub(super) type Opener = oneshot::Sender<Result<Stream, TransportError>>;

/// One connection.
#[derive(Clone)]
pub(super) struct Link {
    pub(super) id: ConnectionId,
    /// The other end, unless the connection goes through a relay or an onion service.
    pub(super) ip: Option<IpAddr>,
    pub(super) is_relayed: bool,
    /// Where we dialled it, if we did so directly and without punching a hole.
    pub(super) dialled: Option<Multiaddr>,
    pub(super) open: mpsc::Sender<Opener>,
}

pub(super) struct Peer {
    pub(super) id: MemberId,
    /// Oldest first.
    pub(super) links: watch::Sender<Vec<Link>>,
    /// Since when we have waited for a sign of life.
    pub(super) silent_since: Mutex<Option<Instant>>,
    /// Whether it is in our own test region.
    pub(super) is_near: AtomicBool,
    /// Streams whose request has not shown its kind yet.
    pub(super) unread_streams: Semaphore,
    /// It moves while bulk replies come from it.
    pub(super) bulk_progress: AtomicU64,
    /// And this while it takes our long requests.
    pub(super) upload_progress: AtomicU64,
    our_control: Semaphore,
    our_bulk: Semaphore,
    their_control: Budget,
    their_bulk: Budget,
    as_outsider: Budget,
    unclaimed_bytes: AtomicUsize,
}

impl Peer {
    fn new(id: MemberId) -> Self {
        Self {
            id,
            links: watch::Sender::default(),
            silent_since: Mutex::default(),
            is_near: AtomicBool::new(false),
            unread_streams: Semaphore::new(2 * (CONTROL_REQUESTS + BULK_REQUESTS)),
            bulk_progress: AtomicU64::new(0),
            upload_progress: AtomicU64::new(0),
            our_control: Semaphore::new(CONTROL_REQUESTS),
            our_bulk: Semaphore::new(BULK_REQUESTS),
            their_control: Budget::new(CONTROL_REQUESTS, MAX_MESSAGE_LEN + (1 << 20), 2 * MAX_MESSAGE_LEN),
            their_bulk: Budget::new(BULK_REQUESTS, 2 * MAX_MESSAGE_LEN, BULK_REQUESTS * MAX_MESSAGE_LEN),
            as_outsider: Budget::new(OUTSIDER_REQUESTS, OUTSIDER_REQUESTS * MAX_OUTSIDER_REQUEST_LEN, MAX_MESSAGE_LEN),
            unclaimed_bytes: AtomicUsize::new(0),
        }
    }

    /// The newest connection of the shortest kind: after a restart or a move, the older ones are dead.
    pub(super) fn best_link(&self) -> Option<Link> {
        let links = self.links.borrow();
        let open = links.iter().filter(|link| !link.open.is_closed());
        open.max_by_key(|link| (link.ip.is_some(), !link.is_relayed)).cloned()
    }

    pub(super) fn our_requests(&self, kind: Kind) -> &Semaphore {
        if kind == Kind::Bulk { &self.our_bulk } else { &self.our_control }
    }

    pub(super) fn their_budget(&self, kind: Kind, is_member: bool) -> &Budget {
        match (is_member, kind) {
            (false, _) => &self.as_outsider,
            (true, Kind::Bulk) => &self.their_bulk,
            (true, _) => &self.their_control,
        }
    }

    /// Counts bytes that an outsider sent, and says whether it is still within its allowance.
    pub(super) fn tolerates(&self, received: usize) -> bool {
        let awaited =
            CONTROL_REQUESTS + BULK_REQUESTS - self.our_control.available_permits() - self.our_bulk.available_permits();
        let unclaimed = self.unclaimed_bytes.fetch_add(received, Relaxed) + received;
        let within = unclaimed <= OUTSIDER_UNCLAIMED_BYTES + awaited * MAX_MESSAGE_LEN;
        if !within {
            // The connection is closed, and its buffers go with it.
            self.unclaimed_bytes.store(0, Relaxed);
        }
        within
    }

    /// Notes that received bytes have left the connection's buffers.
    pub(super) fn claim(&self, bytes: usize) {
        self.unclaimed_bytes.update(Relaxed, Relaxed, |unclaimed| unclaimed.saturating_sub(bytes));
    }
}
