//! Matters of opinion: whose endorsements settle them, and what they then change.

use std::collections::BTreeSet;
use std::time::Duration;

use tfr::RecordKind;

use super::fold::ensure;
use super::{Group, Objection, Scrutiny, expulsion, raising};
use crate::{Authority, Backing, Feature, LogHeight, MemberId, Offence, Resolution, Segment, SegmentNo, Standing};

const LONGEST_LIMIT: Duration = Duration::from_secs(90 * 24 * 3600);

impl Group {
    /// The founder, while its word alone is the group's authority.
    pub fn sole_authority(&self) -> Option<MemberId> {
        (self.policy.authority == Authority::Founder && self.is_present(self.founder)).then_some(self.founder)
    }

    /// Whether these members' endorsements would carry `resolution`.
    pub fn check_support(&self, resolution: &Resolution, backers: &BTreeSet<MemberId>) -> Result<(), Objection> {
        let reshapes = matches!(resolution, Resolution::Reshape { .. });
        if let Some(founder) = self.sole_authority().filter(|_| resolution.is_for_operators()) {
            if backers.contains(&founder) {
                return Ok(());
            }
            ensure(reshapes && self.policy.auto_reshape, Objection::TooFewSigners { has: 0, needs: 1 })?;
        }
        self.check_agreement(backers.iter().copied())
    }

    pub(super) fn check_agreement(&self, signers: impl Iterator<Item = MemberId>) -> Result<(), Objection> {
        let has = signers.filter(|&id| self.is_voter(id)).collect::<BTreeSet<_>>().len();
        let needs = self.quorum().agreement();
        ensure(has >= needs, Objection::TooFewSigners { has, needs })
    }

    pub(super) fn resolve(
        &mut self,
        resolution: &Resolution,
        backers: &[Backing],
        scrutiny: Scrutiny,
    ) -> Result<(), Objection> {
        ensure(backers.len() <= self.members.len(), Objection::TooLarge)?;
        self.check_support(resolution, &backers.iter().map(|backing| backing.member).collect())?;
        let digest = resolution.digest();
        scrutiny.demand(|| backers.iter().all(|backing| backing.backs(self, digest)), Objection::Forged)?;
        self.carry_out(resolution)
    }

    pub(super) fn carry_out(&mut self, resolution: &Resolution) -> Result<(), Objection> {
        match resolution {
            &Resolution::Evict { member, admitted } => self.evict(member, admitted),
            &Resolution::Ban { member, admitted } => {
                ensure(self.has_access(member) && self.members[&member].admitted == admitted, Objection::Stale)?;
                let until = Some(self.time.plus(self.policy.ban_term));
                self.remove(member, Standing::Banned { offence: Offence::FreeRiding, until })
            }
            &Resolution::Retract(segment) => self.retract(segment),
            Resolution::Reshape { replaces, layout, seated } => {
                ensure(*replaces == self.current_shape().id(), Objection::Stale)?;
                self.reshape(layout, seated)
            }
            Resolution::SetPolicy { revision, policy } => {
                ensure(*revision == self.policy_revision, Objection::Stale)?;
                policy.check()?;
                self.policy = policy.clone();
                self.policy_revision += 1;
                Ok(())
            }
            &Resolution::Expel(member) => expulsion::expel(self, member),
            &Resolution::CutOff(member) => expulsion::cut_off(self, member),
            &Resolution::SetInvites { revision, invites } => self.set_invites(revision, invites),
            &Resolution::Invite { inviter, key, expires } => self.approve_ticket(inviter, key, expires),
            &Resolution::Raise(level) => raising::raise(self, level),
            &Resolution::SetFillPast { revision, fills } => {
                self.demand(Feature::FillingThePast)?;
                ensure(revision == self.fill_past_revision, Objection::Stale)?;
                (self.fills_past, self.fill_past_revision) = (fills, revision + 1);
                Ok(())
            }
            Resolution::Elect { .. } | Resolution::Recover { .. } | Resolution::EndGrace { .. } => {
                Err(Objection::Stale)
            }
        }
    }

    fn evict(&mut self, id: MemberId, admitted: LogHeight) -> Result<(), Objection> {
        ensure(self.is_present(id) && self.members[&id].admitted == admitted, Objection::Stale)?;
        self.remove(id, Standing::Evicted)?;
        let (now, grace) = (self.time, self.policy.grace);
        let member = self.member_mut(id)?;
        member.limited_until = now.plus(grace.saturating_mul(1 << member.evictions.min(30)).min(LONGEST_LIMIT));
        member.evictions += 1;
        Ok(())
    }

    fn retract(&mut self, no: SegmentNo) -> Result<(), Objection> {
        let lowest = self.catalog.get(no).filter(|it| it.extent.kind == RecordKind::Block && !it.retracted);
        let from = lowest.ok_or(Objection::Stale)?.extent.heights.first();
        let stale: Vec<_> = [RecordKind::Block, RecordKind::Spent]
            .into_iter()
            .flat_map(|kind| self.catalog.from(kind, from))
            .map(|segment| Segment { retracted: true, ..Segment::clone(segment) })
            .collect();
        stale.into_iter().for_each(|segment| self.catalog.put(segment));
        self.retractions += 1;
        Ok(())
    }
}
