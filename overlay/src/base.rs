//! What a sidecar has whether or not it is in a group.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use grouping::{MemberId, Now, SecretKey};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::node::{NodeState, Stall};
use crate::signal::Signal;
use crate::status::{Board, Counter, Topic};
use crate::store::{Name, Store, damaged};
use crate::wire::{self, Refusal, Reply, Request};
use crate::work_error::WorkError;
use crate::{Chain, Host, Lane, Parts, Settings, Transport, TransportError};

/// Why a peer did not give what was asked.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum PeerError {
    #[error(transparent)]
    Transport(#[from] TransportError),
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error("its reply made no sense")]
    BadReply,
}

pub(crate) struct Base {
    pub(crate) me: MemberId,
    pub(crate) identity: SecretKey,
    pub(crate) settings: Settings,
    pub(crate) store: Arc<Store>,
    pub(crate) chain: Arc<dyn Chain>,
    pub(crate) transport: Arc<dyn Transport>,
    pub(crate) host: Arc<dyn Host>,
    pub(crate) node: Mutex<NodeState>,
    pub(crate) stall: Stall,
    pub(crate) board: Board,
    /// Raised when the log, the store, the node or a peer's news has changed.
    pub(crate) changed: Signal,
    started: Instant,
}

impl Base {
    pub(crate) fn open(parts: Parts) -> io::Result<Self> {
        let Parts { identity, settings, disk, chain, transport, host } = parts;
        let store = Store::open(disk, settings.max_disk)?;
        Ok(Self {
            me: identity.id(),
            identity,
            settings,
            store: Arc::new(store),
            chain,
            transport,
            board: Board::new(host.clone()),
            host,
            node: Mutex::default(),
            stall: Stall::default(),
            changed: Signal::default(),
            started: Instant::now(),
        })
    }

    /// Founding or joining makes it.
    pub(crate) fn vote_key(&self) -> io::Result<SecretKey> {
        let seed = self.store.table.get(Name::VoteKey)?;
        seed.map(SecretKey::from_seed).ok_or_else(|| damaged("it has no voting key"))
    }

    /// Loads what was found out before the last stop, and cannot be found out again.
    pub(crate) fn recall(&self) -> io::Result<()> {
        let (lowest_seen, snapshot_seen) =
            (self.store.table.get(Name::LowestBlock)?, self.store.table.get(Name::Snapshot)?);
        let mut node = self.node.lock();
        (node.lowest_seen, node.snapshot_seen) = (lowest_seen, snapshot_seen);
        Ok(())
    }

    pub(crate) fn now(&self) -> Now {
        Now { wall: self.host.wall_clock(), uptime: self.uptime() }
    }

    pub(crate) fn uptime(&self) -> Duration {
        self.started.elapsed()
    }

    pub(crate) fn instant_at(&self, uptime: Duration) -> Instant {
        self.started + uptime
    }

    /// A number below `bound`, or 0.
    pub(crate) fn random_below(&self, bound: usize) -> usize {
        let random = u64::from_le_bytes(*self.host.random_bytes().first_chunk().expect("32 bytes hold 8"));
        (random % (bound as u64).max(1)) as usize
    }

    pub(crate) fn pick<T>(&self, items: impl IntoIterator<Item = T>) -> Option<T> {
        let items: Vec<_> = items.into_iter().collect();
        let index = self.random_below(items.len());
        items.into_iter().nth(index)
    }

    /// Runs work that blocks or computes for long, away from the threads that answer peers.
    pub(crate) async fn offload<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> T {
        if self.host.threads() == 0 {
            return work();
        }
        match tokio::task::spawn_blocking(work).await.map_err(|error| error.try_into_panic()) {
            Ok(value) => value,
            Err(Ok(panic)) => std::panic::resume_unwind(panic),
            // The runtime is shutting down, and is about to drop this task.
            Err(Err(_)) => std::future::pending().await,
        }
    }

    pub(crate) async fn with_store<T: Send + 'static>(&self, work: impl FnOnce(&Store) -> T + Send + 'static) -> T {
        let store = self.store.clone();
        self.offload(move || work(&store)).await
    }

    /// Tells the operator of a failure, since the caller may only be answering a peer.
    pub(crate) async fn read_log<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Store) -> io::Result<T> + Send + 'static,
    ) -> Result<T, WorkError> {
        self.with_store(read).await.map_err(|error| {
            self.board.set_warning(Topic::LogRead, Some(format!("The stored log cannot be read: {error}.")));
            WorkError::LogRead(error.to_string())
        })
    }

    pub(crate) async fn save(&self, name: Name, value: impl serde::Serialize + Send + 'static) -> io::Result<()> {
        self.with_store(move |store| store.table.put(name, &value)).await
    }

    /// Never returns [`Reply::Refused`].
    pub(crate) async fn ask(&self, to: MemberId, request: &Request, timeout: Duration) -> Result<Reply, PeerError> {
        let lane = match request {
            Request::InGroup { request, .. } => request.lane(),
            _ => Lane::Control,
        };
        let request = wire::encode(request);
        self.board.count(Counter::Sent, request.len());
        let reply = self.transport.request(to, lane, request, timeout).await?;
        self.board.count(Counter::Received, reply.len());
        match wire::decode(&reply).ok_or(PeerError::BadReply)? {
            Reply::Refused(refusal) => Err(refusal.into()),
            reply => Ok(reply),
        }
    }
}
