//! The round that a member makes for its group: its own record, what it endorses, and what has enough endorsements.

use std::sync::Arc;
use std::time::Duration;

use grouping::{Backing, Group, Motion};
use tfr::Heights;

use super::own_record;
use super::own_record::OwnRecord;
use super::pending::Operations;
use super::voting::{Voter, VotingState};
use crate::consensus::Consensus;
use crate::context::Context;
use crate::foundation::Foundation;
use crate::node::Node;
use crate::peers::{AuditFailure, FailureTracker, Opinions, Peers};
use crate::runtime::{BackgroundJob, Topic};
use crate::segments::Segments;
use crate::store::Name;
use crate::view::View;
use crate::wire::MAX_SUSPECTS;

/// Makes this member's round for its group.
pub(crate) struct Governor {
    context: Arc<Context>,
    pub(super) view: Arc<View>,
    node: Arc<Node>,
    pub(super) peers: Arc<Peers>,
    pub(super) consensus: Arc<Consensus>,
    segments: Arc<Segments>,
    operations: Arc<Operations>,
    voter: Arc<Voter>,
    own_record: Arc<OwnRecord>,
}

impl Governor {
    pub(crate) fn new(
        foundation: &Foundation,
        operations: &Arc<Operations>,
        voter: &Arc<Voter>,
        own_record: &Arc<OwnRecord>,
    ) -> Arc<Self> {
        let Foundation { context, view, node, peers, consensus, segments, .. } = foundation;
        Arc::new(Self {
            context: context.clone(),
            view: view.clone(),
            node: node.clone(),
            peers: peers.clone(),
            consensus: consensus.clone(),
            segments: segments.clone(),
            operations: operations.clone(),
            voter: voter.clone(),
            own_record: own_record.clone(),
        })
    }

    /// The worker. It never returns.
    pub(crate) async fn run(&self) {
        let mut changes = self.context.changed.listen();
        let (mut state, mut notes) = (VotingState::default(), own_record::Notes::default());
        let (mut saved, mut slow_round_due) = (self.peers.failure_tracker().clone(), Duration::ZERO);
        loop {
            if self.context.uptime() >= slow_round_due {
                slow_round_due = self.context.uptime() + self.view.timing().heartbeat;
                // Bans end with time alone.
                self.view.update_access();
                self.save_failures(&mut saved).await;
            }
            // A write that fails here is tried again in the next round, and a full disk has its own warning.
            self.peers.save_cards().await.ok();
            self.operations.drop_finished().await.ok();
            self.segments.save_damage().await;
            let group = self.view.group();
            self.show_progress(&group);
            if self.peers.is_initial_probe_done(&group) {
                self.form_opinions(&group, &mut state).await;
                self.own_record.mind_own_record(&group, &mut notes).await;
                self.submit_evidence(&group).await;
                self.tally(&group).await;
            }
            drop(group);
            self.view.rest(&mut changes).await;
        }
    }

    async fn save_failures(&self, saved: &mut FailureTracker) {
        let failures = self.peers.failure_tracker().clone();
        if failures != *saved && self.context.save(Name::FailureTracker, failures.clone()).await.is_ok() {
            *saved = failures;
        }
    }

    fn show_progress(&self, group: &Group) {
        let late = self.node.late_blocks(group).filter(|_| group.is_archiving());
        self.context.telemetry.set_left(BackgroundJob::Sealing, late.map_or(0, Heights::count));
        self.context.telemetry.set_left(BackgroundJob::Reshaping, group.unmoved().count() as u64);
    }

    async fn form_opinions(&self, group: &Arc<Group>, state: &mut VotingState) {
        let resolutions =
            if group.is_present(self.view.me()) { self.voter.resolutions(group, state).await } else { Vec::new() };
        if !group.is_present(self.view.me()) || !self.peers.has_quorum(group) {
            self.context.telemetry.set_warning(Topic::Reshaping, None);
        }
        let (old, _) = self.peers.opinions();
        let endorse = |resolution: grouping::Resolution| {
            let backing = Backing::new(group, resolution.digest(), &self.context.identity);
            (resolution, backing)
        };
        let audit_failures = self.peers.failure_tracker().audit_failures.clone();
        let failing = audit_failures.into_iter().filter(|(_, failure)| !failure.failing_for.is_zero());
        // A report stays as it was first made, so that news are not sent anew after every audit.
        let report = |(id, failure): (_, AuditFailure)| {
            old.suspects.iter().copied().find(|(suspect, _)| *suspect == id).unwrap_or((id, failure.challenge))
        };
        let opinions = Opinions {
            recovering: self.operations.pending().recovering.map(|operation| operation.epoch),
            endorsements: resolutions.into_iter().map(endorse).collect(),
            suspects: failing.map(report).take(MAX_SUSPECTS).collect(),
        };
        self.peers.set_opinions(opinions);
    }

    async fn submit_evidence(&self, group: &Group) {
        let evidence = self.peers.cases.evidence(group);
        if !self.peers.has_quorum(group) {
            return;
        }
        for evidence in evidence {
            self.consensus.submit(Motion::Convict(Box::new(evidence))).await.ok();
        }
    }
}
