//! The loops of scrub, audit and repair. The chain and members' files each say what there is to do, and these say when.

use std::sync::Arc;
use std::time::Duration;

use grouping::Group;
use tokio::time::sleep;

use super::agenda::Agenda;
use crate::context::Context;
use crate::foundation::Foundation;
use crate::peers::Peers;
use crate::read::ReadPriority;
use crate::runtime::{WorkError, idle};
use crate::view::View;

/// The whole store is read once in this many audit intervals: a week, by default.
const AUDITS_A_CYCLE: u32 = 1000;

/// Something that this member reads back from its disk, one part at a time.
pub(crate) trait Scrub {
    fn parts(&self) -> usize;

    /// What is damaged is no longer claimed, and repair takes it from there.
    async fn inspect_part(&self, index: usize);
}

/// Something whose other holders this member asks for proof.
pub(crate) trait Audit {
    /// Follows up what is under suspicion, and if it `is_sampling`, checks a random holder too.
    async fn audit(&self, group: &Arc<Group>, is_sampling: bool);
}

/// Something of which fragments may be missing.
pub(crate) trait Repair {
    type Task;
    /// Names a task from one pass to the next.
    type Key: Ord + Copy;
    /// What a task's outcome depends on. When it changes, the task is worth doing again at once.
    type Basis: PartialEq;

    /// What there is to do, in the order to do it in. `None` if this member has no part in repair now.
    async fn plan(&self, group: &Arc<Group>) -> Option<Vec<(Self::Key, Self::Basis, Self::Task)>>;

    async fn carry_out(&self, task: &Self::Task) -> Outcome;

    /// After a pass that was not cut short: what is `undone`, whether it failed or was not tried.
    fn review(&self, _group: &Group, _undone: &[Self::Task]) {}

    /// In every round: the tasks that keep failing, and why.
    fn explain(&self, _stuck: &[(Self::Key, WorkError)]) {}
}

pub(crate) enum Outcome {
    /// It is not looked at again for this long.
    Done {
        rest: Duration,
    },
    /// It is not worth trying yet, which is no failure.
    Postponed,
    Failed(WorkError),
}

pub(crate) struct Loops {
    context: Arc<Context>,
    view: Arc<View>,
    peers: Arc<Peers>,
    priority: Arc<ReadPriority>,
}

impl Loops {
    pub(crate) fn new(foundation: &Foundation, priority: &Arc<ReadPriority>) -> Arc<Self> {
        let Foundation { context, view, peers, .. } = foundation;
        Arc::new(Self {
            context: context.clone(),
            view: view.clone(),
            peers: peers.clone(),
            priority: priority.clone(),
        })
    }

    pub(crate) async fn scrub(&self, stored: &impl Scrub) {
        // What was known of damage went with the table, and the disk has just spoilt one file.
        if self.context.store.has_lost_its_table() {
            for index in 0..stored.parts() {
                self.priority.yield_to_reads().await;
                stored.inspect_part(index).await;
            }
        }
        // A machine that restarts often still gets round to every part.
        let mut next = self.context.random_below(u32::MAX as usize);
        loop {
            let (parts, interval) = (stored.parts().max(1), self.view.group().policy().audit_every);
            let wait = (interval * AUDITS_A_CYCLE / parts as u32).min(interval).max(self.view.timing().pause());
            idle(sleep(wait)).await;
            next = (next + 1) % stored.parts().max(1);
            self.priority.yield_to_reads().await;
            stored.inspect_part(next).await;
        }
    }

    pub(crate) async fn audit(&self, stored: &impl Audit) {
        let mut sample_due = Duration::ZERO;
        loop {
            idle(sleep(recheck_interval(&self.view.group()))).await;
            let (group, uptime) = (self.view.group(), self.context.uptime());
            // An expelled member is refused most slices, which is no fault of their holders.
            if !group.has_access(self.view.me()) || group.expulsion(self.view.me()).is_some() {
                continue;
            }
            let is_sampling = uptime >= sample_due;
            if is_sampling {
                sample_due = uptime + group.policy().audit_every;
            }
            stored.audit(&group, is_sampling).await;
        }
    }

    /// There is no queue to keep: what is missing follows from the log and the files, so it resumes after any crash.
    pub(crate) async fn repair<R: Repair>(&self, stored: &R) {
        let (mut changes, mut agenda) = (self.context.changed.listen(), Agenda::default());
        loop {
            let group = self.view.group();
            // Until every member has been tried, a fragment that looks lost may only be unheard of.
            let is_empty = group.catalog().is_empty() && group.shelf().files().next().is_none();
            if is_empty || self.peers.is_initial_probe_done(&group) {
                self.repair_pass(stored, &group, &mut agenda).await;
            }
            stored.explain(&agenda.stuck());
            drop(group);
            self.view.rest(&mut changes).await;
        }
    }

    async fn repair_pass<R: Repair>(&self, stored: &R, group: &Arc<Group>, agenda: &mut Agenda<R::Key, R::Basis>) {
        let (timing, began) = (self.view.timing(), self.context.uptime());
        let Some(tasks) = stored.plan(group).await else { return agenda.keep_only([]) };
        agenda.keep_only(tasks.iter().map(|(key, ..)| *key));
        let mut undone = Vec::new();
        for (key, basis, task) in tasks {
            // The plan, and its order, have gone stale.
            if self.view.group().seated_at() != group.seated_at() || self.context.uptime() > began + timing.work() {
                return;
            }
            let is_due = agenda.is_due(key, &basis, self.context.uptime());
            match if is_due { stored.carry_out(&task).await } else { Outcome::Postponed } {
                Outcome::Done { rest } => agenda.succeed(key, basis, self.context.uptime().saturating_add(rest)),
                Outcome::Postponed => undone.push(task),
                Outcome::Failed(error) => {
                    tracing::debug!(%error, "a repair failed");
                    agenda.fail(key, basis, error, self.context.uptime(), timing);
                    undone.push(task);
                }
            }
        }
        stored.review(group, &undone);
    }
}

/// How often a member under suspicion is audited again.
pub(super) fn recheck_interval(group: &Group) -> Duration {
    group.policy().audit_every.min(group.policy().heartbeat)
}
