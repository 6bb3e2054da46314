//! Choosing the duty node, and whose turn it is to propose.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::fold::ensure;
use super::{Group, Objection, Scrutiny};
use crate::{Backing, MemberId, Resolution, Timestamp};

impl Group {
    pub fn duty(&self) -> MemberId {
        self.duty
    }

    /// How many duty nodes there were before this one.
    pub fn term(&self) -> u64 {
        self.term
    }

    pub fn term_ends(&self) -> Timestamp {
        self.term_began.plus(self.policy.term)
    }

    /// Who can be the next duty node, the longest tenure first.
    pub fn candidates(&self) -> Vec<MemberId> {
        let mut others: Vec<_> = self.voters().filter(|&id| id != self.duty).collect();
        others.sort_by_key(|id| (self.members[id].tenure_from, *id));
        others.truncate(self.quorum().candidates());
        others
    }

    /// The voters, in the order that they take turns to propose: the duty node first.
    pub(crate) fn proposers(&self) -> Vec<MemberId> {
        let mut voters: Vec<_> = self.voters().collect();
        let duty = voters.iter().position(|&id| id == self.duty).unwrap_or(0);
        voters.rotate_left(duty);
        voters
    }

    pub(super) fn elect(&mut self, ballots: &[(MemberId, Backing)], scrutiny: Scrutiny) -> Result<(), Objection> {
        let choices: BTreeMap<_, _> = ballots.iter().map(|(candidate, backing)| (backing.member, *candidate)).collect();
        let candidates = self.candidates();
        let in_order = choices.len() == ballots.len()
            && choices.iter().all(|(&voter, candidate)| self.is_voter(voter) && candidates.contains(candidate));
        ensure(in_order, Objection::Stale)?;
        self.check_agreement(choices.keys().copied())?;
        let genuine = |&(candidate, backing): &(MemberId, Backing)| {
            backing.backs(self, Resolution::Elect { term: self.term, candidate }.digest())
        };
        scrutiny.demand(|| ballots.iter().all(genuine), Objection::Forged)?;
        // The first of equals wins, which is the one with the longest tenure.
        let ballots_for = |candidate: &MemberId| choices.values().filter(|choice| *choice == candidate).count();
        let winner = candidates.into_iter().min_by_key(|candidate| Reverse(ballots_for(candidate)));
        self.appoint(winner.ok_or(Objection::Stale)?);
        Ok(())
    }

    /// A duty node that has lost its vote is followed by the first candidate, without an election.
    pub(super) fn fill_vacant_duty(&mut self) {
        if !self.is_voter(self.duty)
            && let Some(&next) = self.candidates().first()
        {
            self.appoint(next);
        }
    }

    fn appoint(&mut self, id: MemberId) {
        self.duty = id;
        self.term += 1;
        self.term_began = self.time;
        if let Some(member) = self.members.get_mut(&id) {
            member.tenure_from = self.height.next();
        }
    }
}
