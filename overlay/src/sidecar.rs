//! The sidecar: putting it together, and running it.

use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use grouping::{Group, MemberId, SecretKey};
use parking_lot::Mutex;
use tokio::task::{JoinError, JoinSet};

use crate::base::Base;
use crate::session::Session;
use crate::signal::Signal;
use crate::status::Topic;
use crate::store::TableFault;
use crate::{Chain, CommandError, Disk, Host, Inbox, PruneMode, Settings, Transport};

/// What a sidecar is made of.
pub struct Parts {
    pub identity: SecretKey,
    pub settings: Settings,
    pub disk: Arc<dyn Disk>,
    pub chain: Arc<dyn Chain>,
    pub transport: Arc<dyn Transport>,
    pub host: Arc<dyn Host>,
}

/// Why a sidecar cannot go on.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Fatal {
    #[error(
        "the node prunes by itself, so it would delete blocks before they are archived; set prune=1 in bitcoin.conf \
         and restart it"
    )]
    AutomaticPruning,
    #[error("a worker failed: {0}")]
    Worker(String),
    #[error("the network has stopped")]
    NetworkStopped,
    #[error(transparent)]
    Store(io::Error),
}

impl Fatal {
    pub(crate) fn of_worker(outcome: Result<(), JoinError>) -> Self {
        Self::Worker(outcome.err().map_or_else(|| "it stopped".to_owned(), |error| error.to_string()))
    }
}

/// A handle to a sidecar. It does nothing until [`run`](Self::run) is awaited.
#[derive(Clone)]
pub struct Sidecar {
    pub(crate) base: Arc<Base>,
    pub(crate) membership: Arc<Membership>,
}

#[derive(Default)]
pub(crate) struct Membership {
    session: Mutex<Option<Arc<Session>>>,
    changed: Signal,
    /// Held while a session's workers run.
    working: tokio::sync::Mutex<()>,
    /// Held while founding or joining.
    pub(crate) entering: tokio::sync::Mutex<()>,
}

impl Sidecar {
    /// Loads what is stored. It blocks, and needs neither the node, nor any peer, nor free room.
    ///
    /// A damaged table is set aside. One from a newer version is an error, and stays as it is.
    pub fn open(parts: Parts) -> io::Result<Self> {
        let sidecar = Self { base: Arc::new(Base::open(parts)?), membership: Arc::default() };
        if let Err(error) = sidecar.load() {
            let Some(damage) = TableFault::damage(&error) else { return Err(error) };
            sidecar.base.set_table_aside(damage)?;
        }
        Ok(sidecar)
    }

    fn load(&self) -> io::Result<()> {
        let table = &self.base.store.table;
        table.refuse_newer()?;
        self.base.store.recall_damage()?;
        let Some(group) = table.group()? else {
            self.warn_of_lost_log();
            return Ok(());
        };
        // The replica reads them later, when other workers may have written already.
        table.notes()?;
        self.begin_session(group)
    }

    pub fn id(&self) -> MemberId {
        self.base.me
    }

    /// What this sidecar's group has agreed, as far as it knows.
    pub fn group(&self) -> Option<Arc<Group>> {
        self.session().ok().map(|session| session.group())
    }

    /// Does the sidecar's work until something fails. Dropping the future at any moment is as safe as a crash.
    pub async fn run(&self, inbox: Inbox) -> Result<Infallible, Fatal> {
        Err(tokio::select! {
            biased;
            fatal = self.watch_node() => fatal,
            fatal = self.run_sessions() => fatal,
            fatal = self.answer_all(inbox) => fatal,
            fatal = self.watch_table() => fatal,
        })
    }

    pub(crate) fn session(&self) -> Result<Arc<Session>, CommandError> {
        self.membership.session.lock().clone().ok_or(CommandError::NoGroup)
    }

    pub(crate) fn begin_session(&self, group: Group) -> io::Result<()> {
        *self.membership.session.lock() = Some(Session::open(self.base.clone(), group)?);
        self.membership.changed.raise();
        Ok(())
    }

    /// Returns once its workers have stopped.
    pub(crate) async fn end_session(&self) {
        let ended = self.membership.session.lock().take();
        self.membership.changed.raise();
        drop(self.membership.working.lock().await);
        if let Some(session) = ended {
            session.agreement.close().await;
        }
    }

    async fn run_sessions(&self) -> Fatal {
        loop {
            let mut changes = self.membership.changed.listen();
            let working = self.membership.working.lock().await;
            let session = self.session().ok();
            // With no session it is let go: `end_session` may come to wait for it only after the workers have stopped.
            let _working = session.is_some().then_some(working);
            let mut workers = session.map_or_else(JoinSet::new, |session| session.start());
            tokio::select! {
                biased;
                Some(outcome) = workers.join_next() => return Fatal::of_worker(outcome),
                () = changes.raised() => workers.shutdown().await,
            }
        }
    }

    async fn watch_node(&self) -> Fatal {
        loop {
            let mut membership = self.membership.changed.listen();
            let (node, group) = (self.base.look_at_node().await.ok(), self.group());
            if node.as_ref().is_some_and(|node| node.prune_mode == PruneMode::Automatic) {
                return Fatal::AutomaticPruning;
            }
            let mismatch = node.zip(group.as_ref()).filter(|(node, group)| node.chain != group.chain());
            let mismatch = mismatch.map(|(node, group)| {
                format!(
                    "The node is on {}, and the group archives {}, so the node is ignored.",
                    node.chain,
                    group.chain()
                )
            });
            self.base.board.set_warning(Topic::Chain, mismatch);
            let heartbeat = group.map_or(Duration::from_secs(1), |group| group.policy().heartbeat);
            membership.raised_or(heartbeat.clamp(Duration::from_millis(100), Duration::from_secs(10))).await;
        }
    }
}
