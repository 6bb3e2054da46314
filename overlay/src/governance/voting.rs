//! What this member endorses, from what it has seen for itself.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use grouping::{Group, MemberId, Resolution};
use tfr::{Height, Heights, RecordKind};

use super::pending::{Operations, Recovering};
use super::reshaping::Reshaper;
use crate::context::Context;
use crate::foundation::Foundation;
use crate::node::Node;
use crate::peers::{Absence, AbsenceKind, Peer, Peers};
use crate::runtime::Watched;
use crate::seal::{Sealer, Supplier};
use crate::view::View;

/// What is remembered from one round to the next. Times are uptimes.
#[derive(Default)]
pub(super) struct VotingState {
    quorum_since: Option<Duration>,
    /// The term, and the numbers of sealed and unmoved segments.
    progress: Watched<Option<(u64, usize, usize)>>,
    /// Since when the duty node has had work to do and not done it.
    neglect_since: Option<Duration>,
    reshaping: super::reshaping::Notes,
}

/// Gathers the facts for what this member endorses.
pub(crate) struct Voter {
    context: Arc<Context>,
    view: Arc<View>,
    node: Arc<Node>,
    peers: Arc<Peers>,
    supplier: Arc<Supplier>,
    sealer: Arc<Sealer>,
    operations: Arc<Operations>,
    reshaper: Arc<Reshaper>,
}

impl Voter {
    pub(crate) fn new(
        foundation: &Foundation,
        supplier: &Arc<Supplier>,
        sealer: &Arc<Sealer>,
        operations: &Arc<Operations>,
        reshaper: &Arc<Reshaper>,
    ) -> Arc<Self> {
        let Foundation { context, view, node, peers, .. } = foundation;
        Arc::new(Self {
            context: context.clone(),
            view: view.clone(),
            node: node.clone(),
            peers: peers.clone(),
            supplier: supplier.clone(),
            sealer: sealer.clone(),
            operations: operations.clone(),
            reshaper: reshaper.clone(),
        })
    }

    pub(super) async fn resolutions(&self, group: &Arc<Group>, state: &mut VotingState) -> Vec<Resolution> {
        let (uptime, pending) = (self.context.uptime(), self.operations.pending());
        state.quorum_since = self.peers.has_quorum(group).then(|| state.quorum_since.unwrap_or(uptime));
        self.note_absences(group);
        let Some(quorum_since) = state.quorum_since else {
            state.neglect_since = None;
            return pending.recovering.and_then(|operation| self.recovery(group, &operation)).into_iter().collect();
        };
        let mut resolutions = Vec::new();
        // After an outage of our own, or of the whole group, the others get a moment to come back too.
        if uptime >= quorum_since + group.policy().grace.min(10 * self.view.timing().heartbeat) {
            resolutions.extend(self.removals(group));
        }
        resolutions.extend(self.node.fork().map(|fork| Resolution::Retract(fork.segment)));
        resolutions.extend(self.ballot(group, state).await);
        resolutions.extend(pending.policy.map(|(revision, policy)| Resolution::SetPolicy { revision, policy }));
        resolutions.extend(self.reshaper.reshaping(group, pending.reshape, &mut state.reshaping).await);
        resolutions
    }

    fn note_absences(&self, group: &Arc<Group>) {
        let (now, timing) = (self.context.now(), self.view.timing());
        let mut census = self.peers.online_census(group);
        let mut absence_of = |id, peer: &Peer| {
            let Some(news) = peer.news().filter(|_| peer.is_online(now, timing) && !peer.is_apart_from(group)) else {
                return Some(AbsenceKind::Offline);
            };
            let (mut segments_held, mut is_short) = (0, false);
            for segment in group.catalog().iter() {
                let holds = group.assigned(id, segment).is_subset(news.receipt.claims(segment.no, &segment.coding));
                segments_held += u64::from(holds);
                is_short = is_short || (!holds && census.best_margin(segment).is_some());
            }
            // Only a node that is still below the archive's top is making progress towards its share.
            let top = group.catalog().from(RecordKind::Block, Height(0)).next_back().map(|it| it.extent.heights.last());
            let node_height = peer.node.map(|node| node.height).filter(|&height| Some(height) < top).map(|it| it.0);
            is_short.then_some(AbsenceKind::Short { segments_held, node_height })
        };
        let present = self.peers.others(group).into_iter().filter(|(id, _)| group.is_present(*id));
        let found: Vec<_> = present.filter_map(|(id, peer)| Some((id, absence_of(id, &peer)?))).collect();

        let mut failures = self.peers.failure_tracker();
        let before = std::mem::take(&mut failures.absences);
        for (id, kind) in found {
            let admitted = group.member(id).map(|member| member.admitted).unwrap_or_default();
            let lapse = Absence { admitted, kind, since: now.wall };
            failures.absences.insert(id, before.get(&id).map_or(lapse, |earlier| lapse.after(*earlier)));
        }
        failures.audit_failures.retain(|&id, _| group.has_access(id));
    }

    fn removals(&self, group: &Group) -> Vec<Resolution> {
        let (failures, now, grace) = (self.peers.failure_tracker(), self.context.now().wall, group.policy().grace);
        let overdue = failures.absences.iter().filter(|(_, lapse)| now.since(lapse.since) >= grace);
        let evictions = overdue.map(|(&member, lapse)| Resolution::Evict { member, admitted: lapse.admitted });
        let free_riders = failures.audit_failures.iter().filter(|(_, failure)| failure.failing_for >= grace);
        let bans = free_riders
            .filter_map(|(&member, _)| Some(Resolution::Ban { member, admitted: group.member(member)?.admitted }));
        bans.chain(evictions).collect()
    }

    async fn ballot(&self, group: &Arc<Group>, state: &mut VotingState) -> Option<Resolution> {
        let (able, term) = (self.peers.able_voters(group), group.term());
        let candidate = group.candidates().into_iter().find(|candidate| able.contains(candidate))?;
        let ballots =
            self.peers.endorsements(group, |it| matches!(it, Resolution::Elect { term: its, .. } if *its == term));
        let cast = ballots.iter().flat_map(|(_, backers)| backers).map(|backing| backing.member);
        let cast: BTreeSet<MemberId> = cast.filter(|&voter| voter != self.view.me() && group.is_voter(voter)).collect();
        let is_due = self.context.now().wall >= group.term_ends()
            || !able.contains(&group.duty())
            || cast.len() >= group.quorum().one_honest()
            || self.duty_is_idle(group, state).await;
        (is_due && group.is_voter(self.view.me())).then_some(Resolution::Elect { term, candidate })
    }

    /// Whether sealable blocks, or movable segments, have waited too long.
    async fn duty_is_idle(&self, group: &Arc<Group>, state: &mut VotingState) -> bool {
        let (uptime, timing) = (self.context.uptime(), self.view.timing());
        let progress = (group.term(), group.catalog().iter().count(), group.unmoved().count());
        let still_for = state.progress.still_for(Some(progress), uptime);
        let mut has_work = false;
        if group.is_archiving() && still_for > 2 * timing.heartbeat && self.node.fork().is_none() {
            let top = group.catalog().from(RecordKind::Block, Height(0)).next_back().map(|it| it.extent.heights.last());
            let waiting = self.node.info().zip(self.node.sealable_height()).and_then(|(node, last)| {
                Heights::new(top.map_or(node.first_block, Height::next).max(node.first_block), last)
            });
            has_work =
                progress.2 > 0 && self.sealer.has_movable_segment(group) && self.sealer.doubled_segments(group) == 0;
            if let Some(waiting) = waiting {
                has_work |= self.supplier.fills_segment(waiting).await == Ok(true);
            }
        }
        state.neglect_since = has_work.then(|| state.neglect_since.unwrap_or(uptime));
        state.neglect_since.is_some_and(|since| uptime > since + timing.duty_patience())
    }

    /// A new epoch for everyone who is online, once each of their operators has asked for one.
    fn recovery(&self, group: &Group, operation: &Recovering) -> Option<Resolution> {
        let mut survivors = std::collections::BTreeMap::from([(self.view.me(), self.view.vote_key().public())]);
        for (id, peer) in self.peers.online(group) {
            if group.is_present(id) && !operation.without.contains(&id) {
                let news = peer.news().filter(|news| news.recovering == Some(group.epoch()))?;
                survivors.insert(id, news.vote_key);
            }
        }
        let is_complete = operation.with.iter().all(|id| survivors.contains_key(id) || !group.is_present(*id));
        is_complete.then(|| Resolution::Recover { head: group.head(), survivors })
    }
}
