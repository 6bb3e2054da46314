//! The voters' answers to one draft.

use std::collections::BTreeMap;

use grouping::{Attestation, Diligence, Group, MemberId};

use crate::wire::PeerError;

/// What the voters have said of a draft.
pub(super) struct Signatures {
    pub(super) attestations: Vec<Attestation>,
    pub(super) refusals: Vec<(MemberId, PeerError)>,
}

/// Every voter is first asked to hold its fragments. Checking is dear, so only as many are asked to as the log needs.
pub(super) struct Round {
    signed: BTreeMap<MemberId, Attestation>,
    refusals: BTreeMap<MemberId, PeerError>,
    /// Those not yet asked to check, in the order in which they will be.
    spare_checkers: Vec<MemberId>,
    checks_awaited: usize,
}

impl Round {
    pub(super) fn new(voters: Vec<MemberId>) -> Self {
        Self { signed: BTreeMap::new(), refusals: BTreeMap::new(), spare_checkers: voters, checks_awaited: 0 }
    }

    pub(super) fn attestations(&self, group: &Group) -> Vec<Attestation> {
        self.signed.values().copied().filter(|attestation| group.is_voter(attestation.member)).collect()
    }

    /// Voters that have only held so far, to make up `lacking` checks together with those under way.
    pub(super) fn pick_checkers(&mut self, lacking: usize) -> Vec<MemberId> {
        let signed = &self.signed;
        let has_only_held = |voter: &mut MemberId| signed.get(voter).is_some_and(|it| it.diligence == Diligence::Held);
        let wanted = lacking.saturating_sub(self.checks_awaited);
        let checkers: Vec<_> = self.spare_checkers.extract_if(.., has_only_held).take(wanted).collect();
        self.checks_awaited += checkers.len();
        checkers
    }

    /// They are slow or stalling, so others are to be asked as well.
    pub(super) fn give_up_on_checkers(&mut self) {
        self.checks_awaited = 0;
    }

    pub(super) fn take(&mut self, voter: MemberId, was_check: bool, outcome: Result<Attestation, PeerError>) {
        self.checks_awaited = self.checks_awaited.saturating_sub(was_check.into());
        match outcome {
            Ok(new) if self.signed.get(&voter).is_none_or(|old| old.diligence < new.diligence) => {
                self.signed.insert(voter, new);
            }
            Ok(_) => {}
            Err(error) => {
                tracing::debug!(?voter, %error, "a voter did not attest");
                self.refusals.insert(voter, error);
            }
        }
    }

    pub(super) fn finish(self, group: &Group) -> Signatures {
        Signatures { attestations: self.attestations(group), refusals: self.refusals.into_iter().collect() }
    }
}
