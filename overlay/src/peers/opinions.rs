//! What members think: the resolutions that they endorse, and whom this one finds wanting.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use grouping::{Backing, Epoch, Evidence, Group, MemberId, Resolution};
use parking_lot::MutexGuard;

use super::Peers;
use super::failures::FailureTracker;
use crate::wire::Challenge;

/// What this member tells the others that it thinks.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Opinions {
    pub(crate) recovering: Option<Epoch>,
    pub(crate) endorsements: Vec<(Resolution, Backing)>,
    pub(crate) suspects: Vec<(MemberId, Challenge)>,
}

impl Peers {
    pub(crate) fn opinions(&self) -> (Arc<Opinions>, u64) {
        self.opinions.lock().clone()
    }

    /// The members whose receipts a failed audit has voided.
    pub(crate) fn failing_audits(&self) -> BTreeSet<MemberId> {
        self.failures.lock().audit_failures.keys().copied().collect()
    }

    /// Whether it is offline, or was short of its share in the last round.
    pub(crate) fn is_absent(&self, group: &Group, member: MemberId) -> bool {
        !self.around(group).contains(&member) || self.failures.lock().absences.contains_key(&member)
    }

    pub(crate) fn failure_tracker(&self) -> MutexGuard<'_, FailureTracker> {
        self.failures.lock()
    }

    pub(crate) fn set_opinions(&self, opinions: Opinions) {
        let (current, version) = &mut *self.opinions.lock();
        if opinions != **current {
            (*current, *version) = (Arc::new(opinions), *version + 1);
            self.context.changed.raise();
        }
    }

    pub(crate) fn accuse(&self, evidence: Evidence) {
        self.cases.add(evidence);
    }

    /// The resolutions that `is_wanted` picks, each with its genuine backers among those online.
    pub(crate) fn endorsements(
        &self,
        group: &Group,
        is_wanted: impl Fn(&Resolution) -> bool,
    ) -> Vec<(Resolution, Vec<Backing>)> {
        let (own, online) = (self.opinions().0, self.online(group));
        let others = online.iter().filter_map(|(id, peer)| Some((*id, &peer.news()?.endorsements)));
        let mut by_digest = BTreeMap::<_, (Resolution, Vec<Backing>)>::new();
        for (member, endorsements) in others.chain([(self.view.me(), &own.endorsements)]) {
            for (resolution, backing) in endorsements.iter().filter(|(resolution, _)| is_wanted(resolution)) {
                let digest = resolution.digest();
                if backing.member == member && group.is_present(member) && backing.backs(group, digest) {
                    let (_, backers) = by_digest.entry(digest).or_insert_with(|| (resolution.clone(), Vec::new()));
                    if backers.last().is_none_or(|last| last.member != member) {
                        backers.push(*backing);
                    }
                }
            }
        }
        by_digest.into_values().collect()
    }
}
