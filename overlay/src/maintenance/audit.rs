//! Asking members for a random slice of what they claim. It costs one slice and its proof each interval.

use std::collections::BTreeMap;
use std::sync::Arc;

use grouping::{Group, MemberId, Receipt};
use tfr::FragmentSet;

use super::loops::{Audit, recheck_interval};
use crate::context::Context;
use crate::foundation::Foundation;
use crate::peers::Peers;
use crate::read::Fetcher;
use crate::runtime::Counter;
use crate::segments::Segments;
use crate::view::View;
use crate::wire::Challenge;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Finding {
    Passed,
    /// Right, but past the deadline. That voids a receipt, and is never held against a member.
    Late,
    Failed,
    /// It does not answer heartbeats either, or the fault is ours.
    Unknown,
}

/// Audits the other members' fragments of the chain.
pub(crate) struct Auditor {
    context: Arc<Context>,
    view: Arc<View>,
    peers: Arc<Peers>,
    segments: Arc<Segments>,
    fetcher: Arc<Fetcher>,
}

impl Auditor {
    pub(crate) fn new(foundation: &Foundation, fetcher: &Arc<Fetcher>) -> Arc<Self> {
        let Foundation { context, view, peers, segments, .. } = foundation;
        Arc::new(Self {
            context: context.clone(),
            view: view.clone(),
            peers: peers.clone(),
            segments: segments.clone(),
            fetcher: fetcher.clone(),
        })
    }

    /// To be cleared, a member must serve `first` if it still claims it, and a slice of our own choosing.
    async fn audit_member(&self, group: &Group, member: MemberId, first: Option<Challenge>) {
        let Some(receipt) = self.peers.get(member).news().map(|news| news.receipt.clone()) else { return };
        let is_claimed = |challenge: &Challenge| {
            let coding = group.catalog().by_manifest(challenge.manifest);
            coding.is_some_and(|(segment, coding)| receipt.claims(segment.no, &coding).contains(challenge.fragment))
        };
        for challenge in first.filter(is_claimed).into_iter().chain(self.random_challenge(group, &receipt)) {
            let finding = self.challenge(group, member, challenge).await;
            match finding {
                Finding::Passed => self.context.telemetry.count(Counter::AuditsPassed, 1),
                Finding::Unknown => return,
                Finding::Late | Finding::Failed => return self.note_failure(member, challenge, finding),
            }
        }
        self.peers.note_answer(member, true);
        if self.peers.failure_tracker().audit_failures.remove(&member).is_some() {
            self.context.changed.raise();
        }
    }

    fn random_challenge(&self, group: &Group, receipt: &Receipt) -> Option<Challenge> {
        let codings = group.catalog().iter().flat_map(|segment| segment.codings().map(|coding| (segment.no, coding)));
        let claimed = codings.map(|(no, coding)| {
            let all = group.shape(coding.layout).map_or(FragmentSet::new(), |shape| shape.layout().code().all());
            (coding.manifest, receipt.claims(no, coding).intersection(all))
        });
        let (manifest, fragments) = self.context.pick(claimed.filter(|(_, fragments)| !fragments.is_empty()))?;
        Some(Challenge {
            manifest,
            fragment: self.context.pick(fragments.iter())?,
            row: self.context.random_below(1 << 30) as u32,
        })
    }

    async fn challenge(&self, group: &Group, member: MemberId, challenge: Challenge) -> Finding {
        let Some((_, coding)) = group.catalog().by_manifest(challenge.manifest) else { return Finding::Unknown };
        let Some(manifest) = self.segments.manifest(&coding).await else { return Finding::Unknown };
        let (row, timing, asked) = (challenge.row % manifest.rows, self.view.timing(), self.context.uptime());
        if self.fetcher.serves_slice(member, manifest, challenge.fragment, row, timing.work()).await {
            return if self.context.uptime() <= asked + timing.reply() { Finding::Passed } else { Finding::Late };
        }
        // This also fetches the receipt in which an honest member withdraws what it has just found damaged.
        if self.peers.exchange_beats(member, timing.reply()).await { Finding::Failed } else { Finding::Unknown }
    }

    fn note_failure(&self, member: MemberId, challenge: Challenge, finding: Finding) {
        self.context.telemetry.count(Counter::AuditsFailed, 1);
        self.peers.note_answer(member, false);
        let (now, longest_step) =
            (self.context.now().wall, 2 * recheck_interval(&self.view.group()) + self.view.timing().work());
        self.peers.failure_tracker().note_audit(member, challenge, finding == Finding::Late, now, longest_step);
        self.context.changed.raise();
    }
}

impl Audit for Auditor {
    async fn audit(&self, group: &Arc<Group>, is_sampling: bool) {
        let mut online = self.peers.online(group);
        online.retain(|(_, peer)| !peer.is_apart_from(group));
        // By member, with the slice that it is asked for first.
        let mut audits = BTreeMap::new();
        if is_sampling && let Some((member, _)) = self.context.pick(&online) {
            audits.insert(*member, None);
        }
        // One report is followed up each time, so that false ones cost little.
        let reports = online.iter().flat_map(|(_, peer)| peer.news()).flat_map(|news| &news.suspects);
        if let Some(&(suspect, challenge)) = self.context.pick(reports) {
            audits.insert(suspect, Some(challenge));
        }
        for (&member, failure) in &self.peers.failure_tracker().audit_failures {
            audits.insert(member, Some(failure.challenge));
        }
        audits.retain(|member, _| online.iter().any(|(id, _)| id == member));
        futures::future::join_all(audits.into_iter().map(|(id, first)| self.audit_member(group, id, first))).await;
    }
}
