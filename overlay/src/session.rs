//! A sidecar's life in one group: the state that its workers share.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use grouping::{Group, MemberId, SecretKey, Standing};
use parking_lot::{Mutex, RwLock};
use tokio::task::JoinSet;

use crate::agreement::Agreement;
use crate::base::{Base, PeerError};
use crate::care::Care;
use crate::files::{self, Filing};
use crate::node::{Flaws, Fork};
use crate::peers::Peers;
use crate::prune::Pruning;
use crate::read::Reading;
use crate::seal::Workbench;
use crate::signal::{Listener, Signal};
use crate::status::Filling;
use crate::timing::Timing;
use crate::wire::{GroupRequest, Refusal, Reply, Request};
use crate::{agreement, care, node, peers, prune, seal, status};

pub(crate) struct Session {
    pub(crate) base: Arc<Base>,
    pub(crate) vote_key: SecretKey,
    /// The log as far as it is on disk.
    group: RwLock<Arc<Group>>,
    /// Raised when `group` has moved on.
    pub(crate) logged: Signal,
    pub(crate) agreement: Agreement,
    pub(crate) peers: Peers,
    pub(crate) reading: Reading,
    pub(crate) workbench: Workbench,
    pub(crate) care: Care,
    pub(crate) pruning: Pruning,
    pub(crate) filing: Filing,
    pub(crate) fork: Mutex<Option<Fork>>,
    pub(crate) flaws: Flaws,
    pub(crate) filling: Filling,
    /// The uptime at which it began.
    pub(crate) began: Duration,
}

impl Session {
    pub(crate) fn open(base: Arc<Base>, group: Group) -> io::Result<Arc<Self>> {
        let group = Arc::new(group);
        base.recall()?;
        let session = Self {
            vote_key: base.vote_key()?,
            agreement: Agreement::new(group.clone()),
            peers: Peers::open(&base, &group)?,
            reading: Reading::default(),
            workbench: Workbench::default(),
            care: Care::open(&base)?,
            pruning: Pruning::open(&base)?,
            filing: Filing::default(),
            filling: Filling::new(&group),
            group: RwLock::new(group),
            logged: Signal::default(),
            fork: Mutex::default(),
            flaws: Flaws::default(),
            began: base.uptime(),
            base,
        };
        session.update_access();
        session.withdraw_short_packs();
        Ok(Arc::new(session))
    }

    /// Starts the workers. None of them ever returns.
    pub(crate) fn start(self: &Arc<Self>) -> JoinSet<()> {
        let mut workers = JoinSet::new();
        workers.spawn(agreement::agree(self.clone()));
        workers.spawn(agreement::deliver(self.clone()));
        workers.spawn(agreement::catch_up(self.clone()));
        workers.spawn(peers::beat(self.clone()));
        workers.spawn(seal::seal(self.clone()));
        workers.spawn(care::repair(self.clone()));
        workers.spawn(care::tidy(self.clone()));
        workers.spawn(care::scrub(self.clone()));
        workers.spawn(care::audit(self.clone()));
        workers.spawn(care::upkeep(self.clone()));
        workers.spawn(prune::prune(self.clone()));
        workers.spawn(files::keep(self.clone()));
        workers.spawn(node::inspect(self.clone()));
        workers.spawn(care::take_stock(self.clone()));
        workers.spawn(status::watch_health(self.clone()));
        workers
    }

    pub(crate) fn group(&self) -> Arc<Group> {
        self.group.read().clone()
    }

    pub(crate) fn publish(&self, group: Arc<Group>) {
        *self.group.write() = group;
        self.update_access();
        self.logged.raise();
        self.base.changed.raise();
    }

    /// Does `act` if the group satisfies `holds`. No entry is published meanwhile.
    pub(crate) fn act_if(&self, holds: impl FnOnce(&Group) -> bool, act: impl FnOnce()) -> bool {
        let group = self.group.read();
        holds(&group).then(act).is_some()
    }

    pub(crate) fn me(&self) -> MemberId {
        self.base.me
    }

    pub(crate) fn standing(&self, group: &Group) -> Standing {
        group.member(self.me()).map_or(Standing::Left, |me| me.standing)
    }

    pub(crate) fn timing(&self) -> Timing {
        Timing { heartbeat: self.group().policy().heartbeat }
    }

    /// Between a worker's passes: a short pause, then until something changes or a heartbeat has passed.
    pub(crate) async fn rest(&self, changes: &mut Listener<'_>) {
        let timing = self.timing();
        tokio::time::sleep(timing.pause()).await;
        changes.raised_or(timing.heartbeat.saturating_sub(timing.pause())).await;
    }

    pub(crate) async fn ask(&self, to: MemberId, request: GroupRequest, timeout: Duration) -> Result<Reply, PeerError> {
        let group = self.group();
        let request = Request::InGroup { group: group.id(), height: group.height(), request };
        drop(group);
        let reply = self.base.ask(to, &request, timeout).await;
        if let Ok(Reply::Done(height)) | Err(PeerError::Refused(Refusal::NotAMember(height))) = reply {
            self.note_height(to, height);
        }
        reply
    }
}
