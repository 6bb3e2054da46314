//! Checking that an entry was agreed.

use std::collections::BTreeSet;

use tfr::Digest;

use super::fold::{ensure, malformed};
use super::{Group, Objection, Scrutiny};
use crate::{Certificate, Certified, MemberId, Motion, Resolution, SignedVote, Step, Vote};

/// Whose word is enough for a recovery by a third of the voters or fewer, all of whom might be cheats.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trust {
    /// This member's own: it must be one of the survivors.
    Own(MemberId),
    /// That of the member who supplies the log, whose ticket the operator chose to use.
    Inviter,
}

impl Group {
    /// Checks an entry from a peer, and applies it. After an error the group may be half changed: drop it.
    pub fn adopt(&mut self, certified: &Certified, trust: Trust) -> Result<(), Objection> {
        let digest = certified.entry.digest();
        self.check_certificate(certified, digest, trust)?;
        self.apply_entry(&certified.entry, digest, Scrutiny::Certified)
    }

    fn check_certificate(&self, certified: &Certified, digest: Digest, trust: Trust) -> Result<(), Objection> {
        let Certified { entry, certificate } = certified;
        ensure(self.is_next(entry), Objection::NotNext)?;
        match (certificate, &entry.motions[..]) {
            (Certificate::Recovery(backers), [Motion::Recover(survivors)]) => {
                let signers: BTreeSet<_> = backers.iter().map(|backing| backing.member).collect();
                let by_all = backers.len() == survivors.len() && signers.iter().eq(survivors.keys());
                ensure(by_all && entry.time == self.time, malformed("not every survivor agreed to it"))?;
                let resolution = Resolution::Recover { head: self.head, survivors: survivors.clone() }.digest();
                ensure(backers.iter().all(|backing| backing.backs(self, resolution)), Objection::Forged)?;
                let trusted = match trust {
                    Trust::Own(member) => signers.contains(&member),
                    Trust::Inviter => true,
                };
                let voters = signers.iter().filter(|&&id| self.is_voter(id)).count();
                ensure(trusted || voters >= self.quorum().one_honest(), Objection::WeakRecovery)
            }
            (Certificate::Commit { round, signatures }, motions)
                if !motions.iter().any(|motion| matches!(motion, Motion::Recover(_))) =>
            {
                ensure(signatures.len() <= self.members.len(), Objection::TooLarge)?;
                self.check_agreement(signatures.iter().map(|(voter, _)| *voter))?;
                let mut votes = signatures.iter().map(|&(voter, signature)| SignedVote {
                    vote: self.vote(voter, *round, Step::Precommit, Some(digest)),
                    signature,
                });
                ensure(votes.all(|vote| self.counts(&vote)), Objection::Forged)
            }
            _ => Err(malformed("its certificate is of the wrong kind")),
        }
    }

    /// A vote on the next entry.
    pub fn vote(&self, voter: MemberId, round: u32, step: Step, entry: Option<Digest>) -> Vote {
        Vote { epoch: self.epoch, height: self.height.next(), round, step, voter, entry }
    }

    /// Whether this is a voter's genuine vote on the next entry.
    pub(crate) fn counts(&self, signed: &SignedVote) -> bool {
        (signed.vote.epoch, signed.vote.height) == (self.epoch, self.height.next())
            && self.member(signed.vote.voter).is_some_and(|voter| voter.votes && signed.is_signed_by(voter.vote_key))
    }
}
