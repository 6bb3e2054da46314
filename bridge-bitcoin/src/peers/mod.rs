//! Old blocks from archival Bitcoin nodes, over connections of the sidecar's own. Nothing goes into the node.

mod address;
mod candidates;
mod inflow;
mod link;
mod roster;
mod route;

use std::num::NonZeroU64;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

pub use address::{NotAPeerAddress, PeerAddress};
use bytes::Bytes;
use futures::StreamExt as _;
use futures::stream::FuturesUnordered;
use overlay::ChainError;
use overlay::net::Routes;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tfr::{BlockHash, Height};
use tokio::sync::Semaphore;
use tokio::time::{Instant, timeout};

pub(crate) use self::candidates::NodePeer;
use self::candidates::{Candidate, NoCandidate};
use self::inflow::Meter;
use self::link::Wanted;
use self::roster::{Asked, Roster};
use crate::Node;
use crate::wire::reversed;

/// Blocks under way at once, for all readers together.
pub(crate) const MAX_FETCHES: usize = 16;
/// The most links that one block is asked of.
const MAX_ASKED: usize = 12;
/// The least wait before a second peer is asked for the same block. It doubles for each further one.
const FIRST_WAIT: Duration = Duration::from_secs(2);
/// Until then, a block is asked again only of a link with nothing else to do, which costs no other reader anything.
const QUEUE_AGAIN_AFTER: Duration = Duration::from_secs(30);
/// A read from the group may be waiting for this answer, and must not wait for the node.
const NODE_PATIENCE: Duration = Duration::from_secs(4);
/// How old the node's word on its peers and its proxy may be: to dial by it, and to report it.
const FRESH_TO_DIAL: Duration = Duration::from_secs(1);
const FRESH_TO_REPORT: Duration = Duration::from_secs(5);
/// Nothing but a block shows that a named peer is there. It is asked for one this often, and believed for a while more.
const PROBE_AFTER: Duration = Duration::from_secs(600);
const BELIEVED_FOR: Duration = Duration::from_secs(720);
const PROBE_WAIT: Duration = Duration::from_secs(1);
/// Node and sidecar often start together, and the node then takes a while to find its peers.
const STARTING: Duration = Duration::from_secs(600);

/// By default, the node's own archival peers are asked, at any rate.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct PeerOptions {
    pub is_off: bool,
    /// If there are any, no others are asked.
    pub named: Vec<PeerAddress>,
    /// Bytes a second, from all peers together.
    pub rate: Option<NonZeroU64>,
}

/// How fetching from Bitcoin peers stands.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct PeerStatus {
    pub enabled: bool,
    /// Those that can be expected to give old blocks, and those that the sidecar is connected to now.
    pub usable: u64,
    pub connected: u64,
    /// Some are reached through the node's proxy.
    pub proxied: bool,
    /// Since the sidecar started.
    pub blocks: u64,
    pub received_bytes: u64,
    /// Why none is usable. `None` also before any was needed.
    pub obstacle: Option<String>,
}

/// Why no peer gave a block.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum PeerMiss {
    #[error("--no-bitcoin-peers is set")]
    Off,
    #[error("Bitcoin peers keep only the best chain")]
    OffTheChain,
    /// There has never been one to dial.
    #[error("{0}")]
    NoPeers(String),
    /// Asking again later may work.
    #[error("{0}")]
    Failed(String),
}

type Candidates = Result<Arc<[Candidate]>, NoCandidate>;

pub(crate) struct BitcoinPeers {
    options: PeerOptions,
    /// The sidecar's own.
    routes: Mutex<Routes>,
    meter: Arc<Meter>,
    roster: Mutex<Roster>,
    /// With the time at which the node was asked.
    candidates: Mutex<Option<(Instant, Candidates)>>,
    asking_node: tokio::sync::Mutex<()>,
    has_had_candidates: AtomicBool,
    probing: Arc<Semaphore>,
    fetches: Semaphore,
    /// A moving average of what a block takes.
    usual_time: Mutex<Duration>,
    blocks: AtomicU64,
    began: Instant,
}

impl BitcoinPeers {
    pub(crate) fn new(options: PeerOptions) -> Self {
        Self {
            meter: Arc::new(Meter::new(options.rate)),
            options,
            routes: Mutex::default(),
            roster: Mutex::default(),
            candidates: Mutex::default(),
            asking_node: tokio::sync::Mutex::default(),
            has_had_candidates: AtomicBool::new(false),
            probing: Arc::new(Semaphore::new(1)),
            fetches: Semaphore::new(MAX_FETCHES),
            usual_time: Mutex::default(),
            blocks: AtomicU64::new(0),
            began: Instant::now(),
        }
    }

    pub(crate) fn confine(&self, routes: Routes) {
        *self.routes.lock() = routes;
    }

    /// Whether the operator leaves the choice of peers to the node.
    pub(crate) fn are_the_nodes(&self) -> bool {
        !self.options.is_off && self.options.named.is_empty()
    }

    /// Whether a lack of peers is likely to pass.
    pub(crate) fn are_expected(&self) -> bool {
        self.has_had_candidates.load(Ordering::Relaxed)
            || matches!(*self.candidates.lock(), Some((_, Err(NoCandidate::NotYet))))
    }

    /// Whether our own connections have ever worked. A firewall may stop them, and let the node's through.
    pub(crate) fn have_delivered(&self) -> bool {
        self.blocks.load(Ordering::Relaxed) > 0
    }

    /// Whether a `version` with this nonce is our own. The node's peers may include our gateway.
    pub(crate) fn is_own_nonce(&self, nonce: u64) -> bool {
        self.roster.lock().has_nonce(nonce)
    }

    /// As of no longer than `age` before this call.
    async fn candidates(&self, node: &Node, age: Duration) -> Candidates {
        let called = Instant::now();
        let _turn = self.asking_node.lock().await;
        let known = self.candidates.lock().clone();
        if let Some((_, candidates)) = known.filter(|(at, _)| *at + age >= called) {
            return candidates;
        }
        let (routes, is_starting) = (self.routes.lock().clone(), self.began.elapsed() < STARTING);
        let found = timeout(NODE_PATIENCE, candidates::find(node, &self.options.named, &routes, is_starting)).await;
        let found: Candidates = found.unwrap_or_else(|_| Err(silent_node().into())).map(Arc::from);
        // A node that is busy has not changed its mind, and the blocks under way may still come.
        if !matches!(found, Err(NoCandidate::Node(_))) {
            self.roster.lock().keep_only(found.as_deref().unwrap_or_default());
        }
        self.has_had_candidates.fetch_or(found.is_ok(), Ordering::Relaxed);
        *self.candidates.lock() = Some((Instant::now(), found.clone()));
        found
    }

    /// The node's own connection shows that a peer is there.
    fn usable(&self, candidates: &[Candidate], age: Duration) -> usize {
        let mut roster = self.roster.lock();
        let is_usable = |peer: &&Candidate| {
            if self.are_the_nodes() {
                self.have_delivered() && !roster.has_failed(peer)
            } else {
                roster.has_delivered_within(peer, age)
            }
        };
        candidates.iter().filter(is_usable).count()
    }

    /// Whether some peer can be expected to give any block. When in doubt, they are asked for the first.
    pub(crate) async fn can_supply(&self, node: &Node) -> bool {
        if self.options.is_off {
            return false;
        }
        let Ok(candidates) = self.candidates(node, FRESH_TO_REPORT).await else { return false };
        if self.usable(&candidates, PROBE_AFTER) == 0
            && let Ok(turn) = self.probing.clone().try_acquire_owned()
        {
            let node = node.clone();
            let probe = tokio::spawn(async move {
                let first = timeout(NODE_PATIENCE, node.hashes(vec![Height(0)])).await;
                if let Ok(Ok(Some(hashes))) = first {
                    node.peers().fetch(&node, hashes[0]).await.ok();
                }
                drop(turn);
            });
            timeout(PROBE_WAIT, probe).await.ok();
        }
        self.usable(&candidates, BELIEVED_FOR) > 0
    }

    /// A block of the node's best chain, checked against its header.
    pub(crate) async fn fetch(&self, node: &Node, hash: BlockHash) -> Result<Bytes, PeerMiss> {
        if self.options.is_off {
            return Err(PeerMiss::Off);
        }
        let _turn = self.fetches.acquire().await;
        // The node may have got its first peer a moment ago.
        let had_some = matches!(*self.candidates.lock(), Some((_, Ok(_))));
        let age = if had_some { FRESH_TO_DIAL } else { Duration::ZERO };
        self.candidates(node, age).await.map_err(|why| self.miss(&why))?;
        let height = match timeout(NODE_PATIENCE, node.height_on_best_chain(hash)).await {
            Ok(Ok(height)) => height.ok_or(PeerMiss::OffTheChain)?,
            Ok(Err(error)) => return Err(self.miss(&error.into())),
            Err(_) => return Err(self.miss(&silent_node().into())),
        };
        self.ask_in_turn(node, Wanted { hash: reversed(hash.0.0), height }).await
    }

    fn miss(&self, why: &NoCandidate) -> PeerMiss {
        let may_pass = self.are_expected() || matches!(why, NoCandidate::Node(_));
        if may_pass { PeerMiss::Failed(why.to_string()) } else { PeerMiss::NoPeers(why.to_string()) }
    }

    /// Asks one more peer whenever one fails or is late, and takes the first block that passes.
    async fn ask_in_turn(&self, node: &Node, wanted: Wanted) -> Result<Bytes, PeerMiss> {
        let (began, mut wait) = (Instant::now(), FIRST_WAIT.max(2 * *self.usual_time.lock()));
        let (mut asked, mut replies) = (Vec::new(), FuturesUnordered::new());
        loop {
            let candidates = self.candidates(node, FRESH_TO_DIAL).await;
            let may_queue = replies.is_empty() || began.elapsed() > QUEUE_AGAIN_AFTER;
            if let Some(candidates) = candidates.as_ref().ok().filter(|_| asked.len() < MAX_ASKED)
                && let Some(Asked { nonce, block }) =
                    self.roster.lock().ask(wanted, (candidates, &self.meter), &asked, may_queue)
            {
                let (turn, asked_at) = (asked.len(), Instant::now());
                asked.push(nonce);
                replies.push(async move { block.await.map(|block| (turn, asked_at, block)) });
                wait *= if replies.len() > 1 { 2 } else { 1 };
            }
            match timeout(wait, replies.next()).await {
                Ok(Some(Ok((turn, asked_at, block)))) => {
                    self.roster.lock().note_delivery(asked[turn], &asked[..turn]);
                    self.note_block(asked_at.elapsed());
                    return Ok(block);
                }
                Ok(None) => return Err(candidates.map_or_else(|why| self.miss(&why), |_| self.failure(wanted))),
                Ok(Some(Err(_))) | Err(_) => {}
            }
        }
    }

    fn note_block(&self, took: Duration) {
        let mut usual = self.usual_time.lock();
        *usual = (*usual * 3 + took) / 4;
        self.blocks.fetch_add(1, Ordering::Relaxed);
    }

    fn failure(&self, wanted: Wanted) -> PeerMiss {
        let cause = self.roster.lock().last_fault().map(|fault| format!(": {fault}")).unwrap_or_default();
        PeerMiss::Failed(format!("no Bitcoin peer gave block {}{cause}", wanted.height))
    }

    /// By what is known already.
    pub(crate) fn status(&self) -> PeerStatus {
        let known = self.candidates.lock().clone().map(|(_, candidates)| candidates);
        let candidates = known.clone().and_then(Result::ok).unwrap_or_default();
        let usable = self.usable(&candidates, BELIEVED_FOR) as u64;
        let obstacle = match known {
            _ if self.options.is_off => Some(PeerMiss::Off.to_string()),
            Some(Err(why)) => Some(why.to_string()),
            Some(Ok(_)) if usable == 0 => {
                Some(self.roster.lock().last_fault().unwrap_or_else(|| "no Bitcoin peer has answered yet".to_owned()))
            }
            _ => None,
        };
        PeerStatus {
            enabled: !self.options.is_off,
            usable,
            connected: self.roster.lock().links() as u64,
            proxied: candidates.iter().any(Candidate::is_proxied),
            blocks: self.blocks.load(Ordering::Relaxed),
            received_bytes: self.meter.received(),
            obstacle,
        }
    }
}

fn silent_node() -> ChainError {
    ChainError::Unavailable(format!("it did not answer within {} s", NODE_PATIENCE.as_secs()))
}
