//! Starting a group from its genesis, and moving it on by one entry.

use std::collections::BTreeMap;
use std::sync::Arc;

use tfr::{Digest, LayoutId};

use super::{Group, Objection, raising, statements};
use crate::{
    Catalog, Entry, Epoch, Evidence, FORMAT_LEVEL, Feature, Genesis, Invites, LogHeight, Member, MemberId, Motion,
    Profile, PublicKey, Resolution, Rules, Shape, Signable, Signed, Standing, Timestamp,
};

const FORMER_VOTE_KEYS: usize = 8;

/// Whether signatures and evidence inside a motion are checked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Scrutiny {
    Full,
    /// Honest voters checked them before they certified the entry, and catching up would take much longer.
    Certified,
}

impl Scrutiny {
    pub(super) fn demand(self, holds: impl FnOnce() -> bool, otherwise: Objection) -> Result<(), Objection> {
        ensure(self == Self::Certified || holds(), otherwise)
    }

    pub(super) fn genuine<T: Signable>(self, signed: &Signed<T>) -> Result<(), Objection> {
        self.demand(|| signed.is_genuine(), Objection::Forged)
    }
}

pub(super) fn ensure(holds: bool, otherwise: Objection) -> Result<(), Objection> {
    if holds { Ok(()) } else { Err(otherwise) }
}

pub(super) fn malformed(why: impl ToString) -> Objection {
    Objection::Malformed(why.to_string())
}

impl Group {
    pub fn new(genesis: &Genesis) -> Result<Self, Objection> {
        ensure(genesis.format_level <= FORMAT_LEVEL, Objection::FormatLevel(genesis.format_level))?;
        ensure(genesis.chain.len() <= 256 && !genesis.chain.chars().any(char::is_control), malformed("its chain"))?;
        genesis.policy.check()?;
        genesis.layout.check().map_err(malformed)?;
        let id = genesis.id();
        let mut group = Self {
            id,
            chain: genesis.chain.clone(),
            founder: genesis.founder,
            format_level: genesis.format_level,
            is_level_held: genesis.format_level < genesis.profile.format_level,
            epoch: Epoch { number: 0, origin: id.0 },
            height: LogHeight(0),
            head: id.0,
            time: genesis.time,
            policy: genesis.policy.clone(),
            policy_revision: 0,
            invites: Invites::Anyone,
            invites_revision: 0,
            // The members of an older group have not agreed to the disk that it takes.
            fills_past: Rules::of(genesis.format_level).has(Feature::FillingThePast),
            fill_past_revision: 0,
            approved_tickets: BTreeMap::new(),
            members: BTreeMap::new(),
            spent_tickets: BTreeMap::new(),
            last_open_admission: None,
            duty: genesis.founder,
            term: 0,
            term_began: genesis.time,
            shapes: vec![Arc::new(Shape::new(LayoutId(0), genesis.layout.clone()))],
            seated_at: LogHeight(0),
            declared_at: LogHeight(0),
            archiving: false,
            catalog: Catalog::default(),
            retractions: 0,
            shelf: Arc::default(),
        };
        group.check_seats(&genesis.layout)?;
        group.check_profile(&genesis.profile)?;
        group.enrol(genesis.founder, genesis.vote_key, &genesis.profile, None, LogHeight(0));
        group.member_mut(genesis.founder)?.votes = true;
        Ok(group)
    }

    /// Applies an entry that is known to be agreed. After an error the group is half changed: drop it.
    pub fn apply(&mut self, entry: &Entry) -> Result<(), Objection> {
        self.apply_entry(entry, entry.digest(), Scrutiny::Certified)
    }

    /// The group as it would be if `motion` were logged at `now`.
    pub fn preview(&self, motion: &Motion, now: Timestamp) -> Result<Self, Objection> {
        let mut trial = self.trial(now);
        trial.try_motion(motion)?;
        Ok(trial)
    }

    /// Why `resolution` could not be logged at `now`, however many endorsed it.
    pub fn check_resolution(&self, resolution: &Resolution, now: Timestamp) -> Result<(), Objection> {
        self.trial(now).carry_out(resolution)
    }

    /// A copy on which motions for the next entry can be tried in turn.
    pub(crate) fn trial(&self, now: Timestamp) -> Self {
        Self { time: self.time.max(now), ..self.clone() }
    }

    /// Changes nothing if it fails: every motion is checked whole before it has any effect.
    pub(crate) fn try_motion(&mut self, motion: &Motion) -> Result<(), Objection> {
        ensure(!matches!(motion, Motion::Recover(_)), Objection::Stale)?;
        self.apply_motion(motion, Scrutiny::Full)
    }

    pub(crate) fn apply_entry(&mut self, entry: &Entry, digest: Digest, scrutiny: Scrutiny) -> Result<(), Objection> {
        ensure(self.is_next(entry), Objection::NotNext)?;
        self.time = entry.time;
        for motion in &entry.motions {
            match scrutiny {
                Scrutiny::Full => self.try_motion(motion)?,
                Scrutiny::Certified => self.apply_motion(motion, scrutiny)?,
            }
        }
        if matches!(entry.motions[..], [Motion::Recover(_)]) {
            self.epoch = Epoch { number: self.epoch.number.saturating_add(1), origin: digest };
        }
        self.spent_tickets.retain(|_, expires| *expires >= entry.time);
        self.approved_tickets.retain(|_, expires| *expires >= entry.time);
        self.height = entry.height;
        self.head = digest;
        Ok(())
    }

    pub(super) fn is_next(&self, entry: &Entry) -> bool {
        entry.height == self.height.next() && entry.parent == self.head && entry.time >= self.time
    }

    fn apply_motion(&mut self, motion: &Motion, scrutiny: Scrutiny) -> Result<(), Objection> {
        match motion {
            Motion::Seal(seal) => return self.seal(seal, scrutiny),
            Motion::Admit(admission) => self.admit(admission, scrutiny),
            Motion::Say(statement) => statements::hear(self, statement, scrutiny),
            Motion::Resolve { resolution, backers } => self.resolve(resolution, backers, scrutiny),
            Motion::Elect { ballots } => self.elect(ballots, scrutiny),
            Motion::Convict(evidence) => self.convict(evidence, scrutiny),
            Motion::RaiseFormat(level) => raising::raise_unasked(self, *level),
            Motion::Recover(survivors) => self.recover(survivors),
            Motion::File(statement) => statements::hear_deed(self, statement, scrutiny),
        }?;
        self.fill_vacant_duty();
        let shape = self.current_shape();
        self.archiving |= shape.vacancies().next().is_none()
            && shape.seated().all(|(position, member)| position.level > 0 || self.is_voter(member));
        Ok(())
    }

    fn convict(&mut self, evidence: &Evidence, scrutiny: Scrutiny) -> Result<(), Objection> {
        let culprit = self.member(evidence.culprit()).ok_or(Objection::NotAMember)?;
        ensure(!matches!(culprit.standing, Standing::Banned { until: None, .. }), Objection::Stale)?;
        scrutiny.demand(|| evidence.convicts(self), Objection::Unproven)?;
        self.remove(evidence.culprit(), Standing::Banned { offence: evidence.offence(), until: None })
    }

    fn recover(&mut self, survivors: &BTreeMap<MemberId, PublicKey>) -> Result<(), Objection> {
        ensure(!survivors.is_empty() && survivors.keys().all(|&id| self.is_present(id)), Objection::NotAMember)?;
        for (&id, &key) in survivors {
            let member = self.member_mut(id)?;
            member.set_vote_key(key);
            member.votes = true;
        }
        let gone: Vec<_> = self.members.keys().copied().filter(|id| !survivors.contains_key(id)).collect();
        for id in gone {
            if self.is_present(id) {
                self.remove(id, Standing::Evicted)?;
            }
            // Else those who stalled the group by going away would come straight back, and could do it again.
            self.member_mut(id)?.is_left_out = self.rules().has(Feature::FinalRecovery);
        }
        Ok(())
    }

    /// Takes away a member's vote and seat.
    pub(super) fn remove(&mut self, id: MemberId, standing: Standing) -> Result<(), Objection> {
        self.check_not_last_voter(id)?;
        self.unseat(id);
        let member = self.member_mut(id)?;
        member.standing = standing;
        member.votes = false;
        Ok(())
    }

    pub(super) fn check_not_last_voter(&self, id: MemberId) -> Result<(), Objection> {
        ensure(self.voters().any(|voter| voter != id), Objection::LastVoter)
    }

    pub(super) fn demand(&self, feature: Feature) -> Result<(), Objection> {
        ensure(self.rules().has(feature), Objection::NeedsLevel(feature.level()))
    }

    pub(super) fn check_profile(&self, profile: &Profile) -> Result<(), Objection> {
        ensure(profile.is_well_formed(), malformed("a domain is 1 to 64 bytes of plain text"))?;
        ensure(profile.format_level >= self.format_level, Objection::FormatLevel(self.format_level))
    }

    pub(super) fn member_mut(&mut self, id: MemberId) -> Result<&mut Member, Objection> {
        self.members.get_mut(&id).ok_or(Objection::NotAMember)
    }
}

impl Member {
    pub(super) fn set_vote_key(&mut self, key: PublicKey) {
        if key != self.vote_key {
            self.former_vote_keys.insert(0, std::mem::replace(&mut self.vote_key, key));
            self.former_vote_keys.truncate(FORMER_VOTE_KEYS);
        }
    }
}
