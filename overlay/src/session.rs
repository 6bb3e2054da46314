//! A sidecar's life in one group: the state that its workers share.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use grouping::{Group, LogHeight, MemberId, SecretKey, Standing};
use parking_lot::{Mutex, RwLock};
use tokio::task::JoinSet;

use crate::agreement::Agreement;
use crate::base::{Base, PeerError};
use crate::care::Care;
use crate::files::{self, Filing};
use crate::node_watch::Fork;
use crate::peers::Peers;
use crate::prune::Pruning;
use crate::read::Reading;
use crate::seal::Workbench;
use crate::signal::{Listener, Signal};
use crate::timing::Timing;
use crate::wire::{GroupRequest, Refusal, Reply, Request};
use crate::{agreement, care, peers, prune, seal};

pub(crate) struct Session {
    pub(crate) base: Arc<Base>,
    pub(crate) vote_key: SecretKey,
    /// The log as far as it is on disk.
    group: RwLock<Arc<Group>>,
    /// Raised when `group` has moved on.
    pub(crate) logged: Signal,
    /// Heights that the log has lately had, each with the uptime until which it had it.
    recent_heights: Mutex<Vec<(Duration, LogHeight)>>,
    pub(crate) agreement: Agreement,
    pub(crate) peers: Peers,
    pub(crate) reading: Reading,
    pub(crate) workbench: Workbench,
    pub(crate) care: Care,
    pub(crate) pruning: Pruning,
    pub(crate) filing: Filing,
    pub(crate) fork: Mutex<Option<Fork>>,
    /// The uptime at which it began.
    pub(crate) began: Duration,
}

impl Session {
    pub(crate) fn open(base: Arc<Base>, group: Group) -> io::Result<Arc<Self>> {
        let group = Arc::new(group);
        let session = Self {
            vote_key: base.vote_key()?,
            agreement: Agreement::new(group.clone()),
            peers: Peers::open(&base, &group)?,
            reading: Reading::default(),
            workbench: Workbench::default(),
            care: Care::open(&base)?,
            pruning: Pruning::open(&base)?,
            filing: Filing::default(),
            group: RwLock::new(group),
            logged: Signal::default(),
            recent_heights: Mutex::default(),
            fork: Mutex::default(),
            began: base.uptime(),
            base,
        };
        session.update_access();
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
        workers
    }

    pub(crate) fn group(&self) -> Arc<Group> {
        self.group.read().clone()
    }

    pub(crate) fn publish(&self, group: Arc<Group>) {
        let (before, uptime, kept_for) = (self.group().height(), self.base.uptime(), self.timing().reply());
        {
            let mut recent = self.recent_heights.lock();
            recent.retain(|(until, _)| *until + kept_for > uptime);
            recent.push((uptime, before));
        }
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

    /// How far the log went `ago`, which is at most [`Timing::reply`].
    pub(crate) fn height_before(&self, ago: Duration) -> LogHeight {
        let (now, then) = (self.group().height(), self.base.uptime().saturating_sub(ago));
        self.recent_heights.lock().iter().find(|(until, _)| *until > then).map_or(now, |(_, height)| *height)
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
