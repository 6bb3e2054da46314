//! Opening a sidecar, and running it through its sessions.

use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use grouping::{Group, MemberId};
use parking_lot::Mutex;

use super::fatal::Fatal;
use crate::api::status::{Health, Status, status_without_group};
use crate::context::{CommandError, Context, Parts};
use crate::indexing::{Builder, Follower, IndexReader};
use crate::node::NodeClient;
use crate::ports::{Inbox, ReadError};
use crate::prune::{Holds, Trimmer};
use crate::read::Reader;
use crate::runtime::{Signal, Topic, Workers};
use crate::session::Session;
use crate::store::TableFault;

/// A sidecar's life: in no group, or in a session with one.
pub(crate) struct Membership {
    pub(crate) context: Arc<Context>,
    pub(crate) node_client: Arc<NodeClient>,
    pub(super) holds: Arc<Holds>,
    follower: Arc<Follower>,
    pub(super) index_reader: IndexReader,
    session: Mutex<Option<Arc<Session>>>,
    changed: Signal,
    /// Held while a session's workers run.
    working: tokio::sync::Mutex<()>,
    /// Held while founding or joining.
    pub(crate) entering: tokio::sync::Mutex<()>,
}

impl Membership {
    /// See [`Sidecar::open`](crate::Sidecar::open).
    pub(crate) fn open(parts: Parts) -> io::Result<Arc<Self>> {
        let (context, (session, changed, working, entering)) = (Arc::new(Context::open(parts)?), Default::default());
        let node_client = NodeClient::new(&context);
        let holds = Holds::new(&context, &node_client);
        let follower = Follower::new(&context, &node_client);
        let index_reader = IndexReader::new(&context, &node_client, &follower);
        let membership =
            Arc::new(Self { context, node_client, holds, follower, index_reader, session, changed, working, entering });
        if let Err(error) = membership.load() {
            let Some(damage) = TableFault::damage(&error) else { return Err(error) };
            membership.set_table_aside(damage)?;
        }
        Ok(membership)
    }

    fn load(&self) -> io::Result<()> {
        let table = &self.context.store.table;
        table.refuse_newer()?;
        self.context.store.recall_damage()?;
        self.holds.recall()?;
        let Some(group) = table.group()? else {
            self.warn_of_lost_log();
            return Ok(());
        };
        // The replica reads them later, when other workers may have written already.
        table.notes()?;
        self.begin_session(group)
    }

    pub(crate) fn id(&self) -> MemberId {
        self.context.me
    }

    /// What this sidecar's group has agreed, as far as it knows.
    pub(crate) fn group(&self) -> Option<Arc<Group>> {
        self.session().ok().map(|session| session.view.group())
    }

    /// See [`Sidecar::run`](crate::Sidecar::run).
    pub(crate) async fn run(self: &Arc<Self>, inbox: Inbox) -> Result<Infallible, Fatal> {
        Err(tokio::select! {
            biased;
            never = self.watch_node() => match never {},
            fatal = self.run_sessions() => fatal,
            fatal = self.answer_all(inbox) => fatal,
            fatal = self.watch_table() => fatal,
        })
    }

    pub(super) fn status(&self) -> Status {
        match self.session() {
            Ok(session) => session.reporter.status(),
            Err(_) if self.awaits_its_log() => Status {
                health: Health::Unavailable,
                summary: "History is out of reach: this sidecar has yet to get its group's log back.".to_owned(),
                ..status_without_group(&self.context, &self.node_client)
            },
            Err(_) => status_without_group(&self.context, &self.node_client),
        }
    }

    /// A sidecar that has lost its log will have its archive again, so that is no final answer.
    pub(super) fn reader(&self) -> Result<Arc<Reader>, ReadError> {
        self.session().map(|session| session.reader.clone()).map_err(|error| {
            if self.context.store.has_lost_its_table() {
                ReadError::Unavailable("this sidecar has lost its group's log, and is waiting to fetch it".to_owned())
            } else {
                ReadError::NotArchived(error.to_string())
            }
        })
    }

    pub(crate) fn session(&self) -> Result<Arc<Session>, CommandError> {
        self.session.lock().clone().ok_or(CommandError::NoGroup)
    }

    pub(crate) fn begin_session(&self, group: Group) -> io::Result<()> {
        *self.session.lock() = Some(Session::open(&self.context, &self.node_client, &self.holds, group)?);
        self.changed.raise();
        Ok(())
    }

    /// Returns once its workers have stopped.
    pub(crate) async fn end_session(&self) {
        let ended = self.session.lock().take();
        self.changed.raise();
        drop(self.working.lock().await);
        if let Some(session) = ended {
            session.consensus.close().await;
        }
    }

    async fn run_sessions(&self) -> Fatal {
        loop {
            let mut changes = self.changed.listen();
            let working = self.working.lock().await;
            let session = self.session().ok();
            // With no session it is let go: `end_session` may come to wait for it only after the workers have stopped.
            let _working = session.is_some().then_some(working);
            let mut workers = Workers::new(&self.context.roster);
            if let Some(session) = &session {
                session.start(&mut workers);
            }
            self.start_indexing(session.as_deref(), &mut workers);
            let group = session.as_ref().map(|it| (it.view.clone(), it.peers.clone()));
            let trimmer = Trimmer::new(&self.context, &self.node_client, &self.holds, group);
            workers.spawn("pruning without an archive", &trimmer, async |it| it.run().await);
            tokio::select! {
                biased;
                failure = workers.failure() => return Fatal::Worker(failure),
                () = changes.raised() => workers.stop().await,
            }
        }
    }

    fn start_indexing(&self, session: Option<&Session>, workers: &mut Workers) {
        if self.context.index.kinds.is_empty() {
            return;
        }
        let chain = session.map(|session| session.view.group().chain().to_owned());
        workers.spawn("index tip", &self.follower, async |it| it.run(chain).await);
        let group = session.map(|session| session.for_indexing.clone());
        let builder = Builder::new(&self.context, &self.node_client, &self.follower, group);
        workers.spawn("indexing", &self.follower, |_| builder.run());
    }

    async fn watch_node(&self) -> Infallible {
        loop {
            let mut membership = self.changed.listen();
            let (node, group) = (self.node_client.look().await.ok(), self.group());
            self.node_client.look_for_peers(node.as_ref()).await;
            let mismatch = node.zip(group.as_ref()).filter(|(node, group)| node.chain != group.chain());
            let mismatch = mismatch.map(|(node, group)| {
                format!(
                    "The node is on {}, and the group archives {}, so the node is ignored.",
                    node.chain,
                    group.chain()
                )
            });
            self.context.telemetry.set_warning(Topic::Chain, mismatch);
            let heartbeat = group.map_or(Duration::from_secs(1), |group| group.policy().heartbeat);
            membership.raised_or(heartbeat.clamp(Duration::from_millis(100), Duration::from_secs(10))).await;
        }
    }
}
