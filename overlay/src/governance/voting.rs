//! What this member endorses, from what it has seen for itself.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use grouping::{Census, Feature, Group, LogHeight, MemberId, Resolution};
use tfr::LayoutId;

use super::expelling::need_for;
use super::handing_over::is_safe_without_leavers;
use super::orders::{Ordered, implied_raise};
use super::pending::{Operations, Recovering};
use super::removals::{Clock, Conduct, ordered_evictions, removals};
use super::reshaping::Reshaper;
use crate::consensus::Consensus;
use crate::context::Context;
use crate::files::{ClearedFiles, FileHolders};
use crate::foundation::Foundation;
use crate::node::Node;
use crate::peers::{Absence, Peer, Peers};
use crate::runtime::Watched;
use crate::seal::{Sealer, Supplier};
use crate::segments::Segments;
use crate::view::View;

/// What is remembered from one round to the next. Times are uptimes.
#[derive(Default)]
pub(super) struct VotingState {
    quorum_since: Option<Duration>,
    /// What members' duties followed from in the last round.
    duties: Option<(LogHeight, LayoutId)>,
    last_round: Option<Duration>,
    progress: Watched<Option<Progress>>,
    /// Since when the duty node has had work to do and not done it.
    neglect_since: Option<Duration>,
    reshaping: super::reshaping::Notes,
    cleared_files: ClearedFiles,
}

/// What changes when a duty node does its work, or is replaced.
#[derive(PartialEq)]
struct Progress {
    term: u64,
    sealed: usize,
    unmoved: usize,
}

/// Gathers the facts for what this member endorses.
pub(crate) struct Voter {
    context: Arc<Context>,
    view: Arc<View>,
    node: Arc<Node>,
    peers: Arc<Peers>,
    consensus: Arc<Consensus>,
    segments: Arc<Segments>,
    supplier: Arc<Supplier>,
    sealer: Arc<Sealer>,
    operations: Arc<Operations>,
    reshaper: Arc<Reshaper>,
    file_holders: Arc<FileHolders>,
}

impl Voter {
    pub(crate) fn new(
        foundation: &Foundation,
        supplier: &Arc<Supplier>,
        sealer: &Arc<Sealer>,
        operations: &Arc<Operations>,
        reshaper: &Arc<Reshaper>,
        file_holders: &Arc<FileHolders>,
    ) -> Arc<Self> {
        let Foundation { context, view, node, peers, consensus, segments, .. } = foundation;
        Arc::new(Self {
            context: context.clone(),
            view: view.clone(),
            node: node.clone(),
            peers: peers.clone(),
            consensus: consensus.clone(),
            segments: segments.clone(),
            supplier: supplier.clone(),
            sealer: sealer.clone(),
            operations: operations.clone(),
            reshaper: reshaper.clone(),
            file_holders: file_holders.clone(),
        })
    }

    pub(super) async fn resolutions(&self, group: &Arc<Group>, state: &mut VotingState) -> Vec<Resolution> {
        let (uptime, pending) = (self.context.uptime(), self.operations.pending());
        state.quorum_since = self.peers.has_quorum(group).then(|| state.quorum_since.unwrap_or(uptime));
        self.note_absences(group, state);
        let recovering = pending.recovering.filter(|_| self.consensus.is_stalled(group));
        let recovery = recovering.and_then(|operation| self.recovery(group, &operation));
        let Some(quorum_since) = state.quorum_since else {
            state.neglect_since = None;
            return recovery.into_iter().collect();
        };
        let (now, grace, heartbeat) = (self.context.now().wall, group.policy().grace, self.view.timing().heartbeat);
        let clock = Clock { now, grace, heartbeat, quorum_for: uptime - quorum_since };
        let admitted = |member| group.member(member).map(|member| member.admitted);
        let mut resolutions = removals(&self.peers.failure_tracker(), clock, admitted);
        resolutions.extend(recovery);
        resolutions.extend(self.follow_orders(group));
        resolutions.extend(self.cut_offs(group, &mut state.cleared_files).await);
        resolutions.extend(self.node.fork().map(|fork| Resolution::Retract(fork.segment)));
        resolutions.extend(self.ballot(group, state).await);
        resolutions.extend(pending.policy.map(|(revision, policy)| Resolution::SetPolicy { revision, policy }));
        resolutions.extend(self.reshaper.reshaping(group, pending.reshape, &mut state.reshaping).await);
        resolutions
    }

    /// This operator's own orders, and the evictions that the authority's call for.
    fn follow_orders(&self, group: &Arc<Group>) -> Vec<Resolution> {
        let (ordered, mut resolutions) = (Ordered::among(&self.peers, group), self.operations.orders());
        // Things may have changed since the operator asked.
        resolutions
            .retain(|order| !matches!(*order, Resolution::Expel(id) if need_for(&self.peers, group, id).is_some()));
        resolutions.extend(implied_raise(&resolutions, group));
        let admitted =
            |id| group.member(id).filter(|_| group.is_present(id) && id != self.view.me()).map(|it| it.admitted);
        let log_can_expel = group.rules().has(Feature::Expulsion);
        resolutions.extend(ordered_evictions(&ordered, &self.peers.failure_tracker(), log_can_expel, admitted));
        resolutions
    }

    /// The expelled members whose time to read is over, once no block or file depends on them.
    async fn cut_offs(&self, group: &Arc<Group>, cleared: &mut ClearedFiles) -> Vec<Resolution> {
        let now = self.context.now().wall;
        let is_due =
            |id: &MemberId| group.has_access(*id) && group.expulsion(*id).is_some_and(|it| it.reads_until <= now);
        let due: Vec<_> = group.members().map(|(id, _)| id).filter(is_due).map(Resolution::CutOff).collect();
        if due.is_empty() || !is_safe_without_leavers(&self.peers, group) {
            *cleared = ClearedFiles::default();
            return Vec::new();
        }
        if self.file_holders.clear_files(group, cleared).await { due } else { Vec::new() }
    }

    fn note_absences(&self, group: &Arc<Group>, state: &mut VotingState) {
        let (mut census, now, around) = (self.peers.online_census(group), self.context.now(), self.peers.around(group));
        let is_anyone_away = group.seniority().iter().any(|member| !around.contains(member));
        let (mut absences, mut excused) = (BTreeMap::new(), Vec::new());
        for (id, peer) in self.peers.others(group) {
            let Some(member) = group.member(id).filter(|member| member.standing.is_present()) else { continue };
            let conduct = Conduct { is_anyone_away, ..self.conduct(group, &mut census, id, &peer) };
            if let Some(kind) = conduct.absence() {
                absences.insert(id, Absence { admitted: member.admitted, kind, since: now.wall });
                excused.extend(conduct.is_excused().then_some(id));
            }
        }
        let duties = Some((group.seated_at(), group.current_shape().id()));
        let mut failures = self.peers.failure_tracker();
        failures.replace_absences(absences, std::mem::replace(&mut state.duties, duties) != duties);
        let since_last_round = now.uptime - state.last_round.replace(now.uptime).unwrap_or(now.uptime);
        excused.into_iter().for_each(|id| failures.excuse(id, since_last_round, now.wall));
        failures.audit_failures.retain(|&id, _| group.has_access(id));
    }

    fn conduct(&self, group: &Group, census: &mut Census, id: MemberId, peer: &Peer) -> Conduct {
        let is_in_step = peer.is_online(self.context.now(), self.view.timing()) && !peer.is_apart_from(group);
        let Some(news) = peer.news().filter(|_| is_in_step) else { return Conduct::default() };
        let mut conduct = Conduct { is_online: true, ..Conduct::default() };
        for segment in group.catalog().iter() {
            if group.assigned(id, segment).is_subset(news.receipt.claims(segment.no, &segment.coding)) {
                continue;
            }
            if census.best_margin(segment).is_some() {
                conduct.lacks_in_reach += 1;
            } else if !segment.retracted {
                conduct.lacks_out_of_reach += 1;
            }
        }
        conduct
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
        let progress =
            Progress { term: group.term(), sealed: group.catalog().iter().count(), unmoved: group.unmoved().count() };
        let has_paused = state.progress.still_for(Some(progress), uptime) > 2 * timing.heartbeat;
        let has_work = has_paused && self.has_work_for_duty(group).await;
        state.neglect_since = has_work.then(|| state.neglect_since.unwrap_or(uptime));
        // A seal on slow links takes longer, and shows by the duty node's asking after its draft.
        let patience = timing.duty_patience();
        let patience = if self.segments.has_draft_on_offer() { patience + timing.longest_work() } else { patience };
        state.neglect_since.is_some_and(|since| uptime > since + patience)
    }

    async fn has_work_for_duty(&self, group: &Arc<Group>) -> bool {
        if !group.is_archiving() || self.node.fork().is_some() {
            return false;
        }
        let can_move = group.unmoved().next().is_some()
            && self.sealer.has_movable_segment(group)
            && self.sealer.doubled_segments(group) == 0;
        let can_seal = match self.node.waiting_blocks(group) {
            Some(waiting) => self.supplier.fills_segment(waiting).await == Ok(true),
            None => false,
        };
        can_move || can_seal
    }

    /// A new epoch for everyone who is online, once each of their operators has asked for one.
    fn recovery(&self, group: &Group, operation: &Recovering) -> Option<Resolution> {
        let mut survivors = BTreeMap::from([(self.view.me(), self.view.vote_key().public())]);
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
