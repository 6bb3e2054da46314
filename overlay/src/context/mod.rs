//! What a sidecar has whether or not it is in a group: its parts, its store, its clock and its telemetry.

mod command_error;
mod patience;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use grouping::{MemberId, Now, SecretKey};
use tokio::time::Instant;

use crate::index::Index;
use crate::ports::{Chain, Disk, Host, Lane, Transport};
use crate::runtime::{Counter, Roster, Settings, Signal, Telemetry, Topic, WorkError};
use crate::store::{Name, Store, damaged};
use crate::wire;
use crate::wire::{PeerError, Reply, Request};
pub use command_error::CommandError;
pub(crate) use patience::Direction;

pub(crate) struct Context {
    pub(crate) me: MemberId,
    pub(crate) identity: SecretKey,
    pub(crate) settings: Settings,
    pub(crate) store: Arc<Store>,
    pub(crate) index: Arc<Index>,
    pub(crate) chain: Arc<dyn Chain>,
    pub(crate) transport: Arc<dyn Transport>,
    pub(crate) host: Arc<dyn Host>,
    pub(crate) telemetry: Telemetry,
    pub(crate) roster: Arc<Roster>,
    /// Raised when the log, the store, the node or a peer's news has changed.
    pub(crate) changed: Signal,
    started: Instant,
}

impl Context {
    pub(crate) fn open(parts: Parts) -> io::Result<Self> {
        let Parts { identity, settings, disk, chain, transport, host } = parts;
        let index = Arc::new(Index::new(disk.clone(), &settings));
        let store = Store::open(disk, settings.max_disk)?;
        Ok(Self {
            me: identity.id(),
            identity,
            settings,
            store: Arc::new(store),
            index,
            chain,
            transport,
            telemetry: Telemetry::new(host.clone()),
            host,
            roster: Arc::default(),
            changed: Signal::default(),
            started: Instant::now(),
        })
    }

    /// Founding or joining makes it.
    pub(crate) fn stored_vote_key(&self) -> io::Result<SecretKey> {
        let seed = self.store.table.get(Name::VoteKey)?;
        seed.map(SecretKey::from_seed).ok_or_else(|| damaged("it has no voting key"))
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

    pub(crate) async fn with_index<T: Send + 'static>(&self, work: impl FnOnce(&Index) -> T + Send + 'static) -> T {
        let index = self.index.clone();
        self.offload(move || work(&index)).await
    }

    /// Tells the operator of a failure, since the caller may only be answering a peer.
    pub(crate) async fn read_log<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Store) -> io::Result<T> + Send + 'static,
    ) -> Result<T, WorkError> {
        self.with_store(read).await.map_err(|error| {
            self.telemetry.set_warning(Topic::LogRead, Some(format!("The stored log cannot be read: {error}.")));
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
        self.telemetry.count(Counter::Sent, request.len());
        let reply = self.transport.request(to, lane, request, timeout).await?;
        self.telemetry.count(Counter::Received, reply.len());
        match wire::decode(&reply).ok_or(PeerError::BadReply)? {
            Reply::Refused(refusal) => Err(refusal.into()),
            reply => Ok(reply),
        }
    }
}

/// What a sidecar is made of.
pub struct Parts {
    pub identity: SecretKey,
    pub settings: Settings,
    pub disk: Arc<dyn Disk>,
    pub chain: Arc<dyn Chain>,
    pub transport: Arc<dyn Transport>,
    pub host: Arc<dyn Host>,
}
