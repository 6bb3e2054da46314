//! The group as logged: reading it, waiting for it to move, and asking a member.

#[cfg(test)]
pub(crate) mod alone;
mod leads;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use grouping::{Group, Intent, LogHeight, MemberId, Motion, SecretKey, Signed, Standing, Statement};
use parking_lot::RwLock;

use crate::context::{Context, Direction};
use crate::ports::{Access, MAX_REQUEST_TIME};
use crate::runtime::{Listener, Signal, Timing, idle};
use crate::wire::{GroupRequest, PeerError, Refusal, Reply, Request};
use leads::Leads;

/// The group as it is logged, and the way to ask its members.
pub(crate) struct View {
    context: Arc<Context>,
    vote_key: SecretKey,
    /// The log as far as it is on disk.
    group: RwLock<Arc<Group>>,
    /// Raised when `group` has moved on.
    logged: Signal,
    leads: Leads,
    /// The uptime at which this member began its life in the group.
    began: Duration,
}

impl View {
    pub(crate) fn open(context: &Arc<Context>, group: Group) -> io::Result<Arc<Self>> {
        Ok(Arc::new(Self {
            context: context.clone(),
            vote_key: context.stored_vote_key()?,
            group: RwLock::new(Arc::new(group)),
            logged: Signal::default(),
            leads: Leads::default(),
            began: context.uptime(),
        }))
    }

    /// Whether the log came to satisfy `done` within `longest`.
    pub(crate) async fn wait_for_log(&self, done: impl Fn(&Group) -> bool, longest: Duration) -> bool {
        let mut logged = self.logged.listen();
        let wait = async {
            while !done(&self.group()) {
                logged.raised().await;
            }
        };
        tokio::time::timeout(longest, wait).await.is_ok()
    }

    /// Whether the log reached `height` without standing still for `silence`.
    pub(crate) async fn wait_to_catch_up(&self, height: LogHeight, silence: Duration) -> bool {
        loop {
            let reached = self.group().height();
            if reached >= height || !self.wait_for_log(|group| group.height() > reached, silence).await {
                return reached >= height;
            }
        }
    }

    pub(crate) fn statement(&self, group: &Group, intent: Intent) -> Motion {
        let said = group.member(self.me()).map_or(0, |me| me.said);
        Motion::Say(Box::new(Signed::new(Statement { group: group.id(), said, intent }, &self.context.identity)))
    }

    pub(crate) fn update_access(&self) {
        let group = self.group();
        let members = group.members().filter(|(_, member)| member.standing.has_access()).map(|(id, _)| id).collect();
        self.context.transport.set_access(Access { members, banned_ips: group.banned_ips(self.context.now().wall) });
    }

    pub(crate) fn group(&self) -> Arc<Group> {
        self.group.read().clone()
    }

    pub(crate) fn publish(&self, group: Arc<Group>) {
        *self.group.write() = group;
        self.update_access();
        self.logged.raise();
        self.context.changed.raise();
    }

    /// Does `act` if the group satisfies `holds`. No entry is published meanwhile.
    pub(crate) fn act_if(&self, holds: impl FnOnce(&Group) -> bool, act: impl FnOnce()) -> bool {
        let group = self.group.read();
        holds(&group).then(act).is_some()
    }

    pub(crate) fn vote_key(&self) -> &SecretKey {
        &self.vote_key
    }

    /// For how long this member has been running in its group.
    pub(crate) fn age(&self) -> Duration {
        self.context.uptime() - self.began
    }

    pub(crate) fn me(&self) -> MemberId {
        self.context.me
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
        idle(tokio::time::sleep(timing.pause())).await;
        idle(changes.raised_or(timing.heartbeat.saturating_sub(timing.pause()))).await;
    }

    /// For a long request or reply: only the time in which nothing moves counts towards `silence`.
    pub(crate) async fn ask_patiently(
        &self,
        to: MemberId,
        request: GroupRequest,
        direction: Direction,
        silence: Duration,
    ) -> Result<Reply, PeerError> {
        self.context.while_moving(to, direction, silence, || (), self.ask(to, request, MAX_REQUEST_TIME)).await
    }

    pub(crate) async fn ask(&self, to: MemberId, request: GroupRequest, timeout: Duration) -> Result<Reply, PeerError> {
        let group = self.group();
        let request = Request::InGroup { group: group.id(), height: group.height(), request };
        drop(group);
        let reply = self.context.ask(to, &request, timeout).await;
        if let Ok(Reply::Done(height)) | Err(PeerError::Refused(Refusal::NotAMember(height))) = reply {
            self.note_height(to, height);
        }
        reply
    }
}
