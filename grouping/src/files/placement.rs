//! Which code a file gets, and which member each fragment belongs on.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use tfr::{Code, Digest};

use super::slots::{Owner, Slot, Slots};
use super::{File, FileObjection, FilePlan, Rules};
use crate::entry::stored_len;
use crate::{Group, MAX_MEMBERS, MemberId, Standing};

/// A read asks this many members at most. More would save little space.
const MOST_DATA_FRAGMENTS: u16 = 16;

/// The fragments that went elsewhere than to their slot's member when the file was put.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Links {
    holders: Vec<MemberId>,
    /// In order: a stripe, a fragment, and an index into `holders`.
    links: Vec<(u16, u8, u8)>,
}

impl Links {
    pub fn count(&self) -> usize {
        self.links.len()
    }

    /// What they take in the log.
    pub fn stored_len(&self) -> usize {
        stored_len(self)
    }

    pub(super) fn fit(&self, plan: &FilePlan) -> bool {
        let is_in_range = |&(stripe, fragment, holder): &(u16, u8, u8)| {
            u32::from(stripe) < plan.stripes()
                && u16::from(fragment) < plan.code.fragments()
                && usize::from(holder) < self.holders.len()
        };
        self.holders.len() <= MAX_MEMBERS.into()
            && self.links.iter().all(is_in_range)
            && self.links.is_sorted_by(|a, b| (a.0, a.1) < (b.0, b.1))
    }

    fn of(&self, stripe: u32) -> BTreeMap<usize, MemberId> {
        let rest = &self.links[self.links.partition_point(|link| u32::from(link.0) < stripe)..];
        let own = rest.iter().take_while(|link| u32::from(link.0) == stripe);
        own.map(|&(_, fragment, holder)| (fragment.into(), self.holders[usize::from(holder)])).collect()
    }
}

impl FilePlan {
    /// The group's margin.
    pub(super) fn parity(group: &Group) -> u16 {
        group.current_shape().layout().tolerance().max(group.policy().lose_domains).max(1)
    }

    /// The cheapest plan that has the group's margin on the members in `rooms`, which says what each can take.
    ///
    /// The code has at most twice as much data as parity: a longer one would need every member for every stripe, and
    /// leave the slots nothing to decide.
    pub fn choose(
        group: &Group,
        len: u64,
        excluded: BTreeSet<String>,
        rules: &Rules,
        rooms: &BTreeMap<MemberId, u64>,
        most_data_fragments: Option<u16>,
    ) -> Result<Self, FileObjection> {
        let (parity, domains) = (Self::parity(group), group.policy().lose_domains);
        let able = |k: u16| {
            let has_room = |id: MemberId| rooms.get(&id).is_some_and(|&room| room > len.div_ceil(k.into()));
            let able = group.members().filter(|&(id, _)| has_room(id) && may_hold(group, &excluded, rules, id));
            able.fold(BTreeMap::<_, u16>::new(), |mut sizes, (_, member)| {
                *sizes.entry(&member.profile.domain).or_default() += 1;
                sizes
            })
        };
        let most = most_data_fragments.unwrap_or(2 * parity).min(MOST_DATA_FRAGMENTS);
        let widest = |per_domain: u16| {
            let fits = |&k: &u16| able(k).values().map(|&size| size.min(per_domain)).sum::<u16>() >= k + parity;
            (1..=most).rev().find(fits).map(|k| (k, per_domain))
        };
        let (spread, unspread) = (widest(parity / domains.max(1)), widest(MAX_MEMBERS));
        // Where the group does not demand it, a domain's loss is still covered if that at most doubles the file.
        let is_cheap = |&(k, _): &(u16, u16)| k >= parity || unspread.is_some_and(|(widest, _)| k == widest);
        let chosen = if domains > 0 { spread } else { spread.filter(is_cheap).or(unspread) };
        let able = able(most.max(1)).values().sum::<u16>().into();
        let too_few = FileObjection::TooFewHolders { able, tolerance: parity, domains };
        let (k, per_domain) = chosen.ok_or(too_few.clone())?;
        let plan = Self { len, code: Code::reed_solomon(k, parity).map_err(|_| too_few)?, per_domain, excluded };
        plan.check_domains(group).map(|()| plan)
    }

    pub(super) fn check_domains(&self, group: &Group) -> Result<(), FileObjection> {
        let is_known = |name: &String| group.members().any(|(_, member)| member.profile.domain.as_ref() == Some(name));
        let unknown = self.excluded.iter().find(|name| !is_known(name));
        unknown.map_or(Ok(()), |name| Err(FileObjection::UnknownDomain(name.chars().take(64).collect())))
    }
}

fn may_hold(group: &Group, excluded: &BTreeSet<String>, rules: &Rules, id: MemberId) -> bool {
    group.member(id).is_some_and(|member| {
        let is_excluded = member.profile.domain.as_ref().is_some_and(|name| excluded.contains(name));
        member.standing == Standing::Present && !is_excluded && !rules.deny.contains(&id)
    })
}

/// Places the stripes of one file among today's members. Members with the same log agree on every place.
#[derive(Clone, Debug)]
pub struct Placer {
    slots: Slots,
    fragments: usize,
    parity: usize,
    per_domain: usize,
    able: BTreeSet<MemberId>,
    avoided: BTreeSet<MemberId>,
}

impl Placer {
    pub fn new(group: &Group, plan: &FilePlan, rules: &Rules) -> Self {
        Self {
            slots: Slots::new(group),
            fragments: plan.code.fragments().into(),
            parity: (plan.code.fragments() - plan.code.data_fragments()).max(1).into(),
            per_domain: plan.per_domain.into(),
            able: group.members().map(|(id, _)| id).filter(|&id| may_hold(group, &plan.excluded, rules, id)).collect(),
            avoided: BTreeSet::new(),
        }
    }

    pub fn of(group: &Group, file: &File) -> Self {
        Self { avoided: file.avoided.clone(), ..Self::new(group, &file.plan, &file.rules) }
    }

    pub fn may_hold(&self, member: MemberId) -> bool {
        self.able.contains(&member)
    }

    /// Leaves out members that cannot take fragments now.
    pub fn retain(&mut self, is_able: impl Fn(MemberId) -> bool) {
        self.able.retain(|&id| is_able(id));
    }

    /// The member for each fragment of a stored file's stripe. Empty if nobody may hold any.
    pub fn holders(&self, file: &File, stripe: u32) -> Vec<MemberId> {
        let digest = file.contents.stripes.get(stripe as usize);
        digest.map(|&digest| self.place(digest, &file.contents.links.of(stripe))).unwrap_or_default()
    }

    /// The member for each fragment: where it is `pinned`, else its slot's, else the next in line for that slot.
    /// A member or a domain gets more than its part only when no other is left.
    pub fn place(&self, stripe: Digest, pinned: &BTreeMap<usize, MemberId>) -> Vec<MemberId> {
        let rankings: Vec<_> = (0..self.fragments).map(|no| self.slots.ranking(Slot::of(stripe, no))).collect();
        let mut placed: Vec<Option<&Owner>> = vec![None; self.fragments];
        let drawbacks = |placed: &[Option<&Owner>], owner: &Owner| {
            let holds = placed.iter().flatten().filter(|other| other.id == owner.id).count();
            let in_domain = placed.iter().flatten().filter(|other| other.domain == owner.domain).count();
            // A second fragment on one member is worth more than one that a full member never stores. But any reader can
            // have others avoided, so that alone never gives a member more than the stripe can lose.
            let is_avoided = self.avoided.contains(&owner.id);
            (holds >= self.parity, is_avoided, holds, (in_domain + 1).saturating_sub(self.per_domain))
        };
        let pins = pinned.iter().map(|(&no, &id)| (no, self.slots.owners.iter().find(|owner| owner.id == id)));
        let homes = rankings.iter().map(|ranking| ranking.first().copied()).enumerate();
        for (no, owner) in pins.chain(homes) {
            let fits = |owner: &&Owner| self.may_hold(owner.id) && drawbacks(&placed, owner) == (false, false, 0, 0);
            if placed.get(no).is_some_and(Option::is_none) {
                placed[no] = owner.filter(fits);
            }
        }
        for (no, ranking) in rankings.iter().enumerate() {
            if placed[no].is_none() {
                let able = ranking.iter().copied().filter(|owner| self.may_hold(owner.id));
                placed[no] = able.min_by_key(|owner| drawbacks(&placed, owner));
            }
        }
        placed.into_iter().flatten().map(|owner| owner.id).collect()
    }

    /// Whether no member and no domain has more than its part of a stripe with these holders.
    pub fn is_spread(&self, holders: &[MemberId]) -> bool {
        let owners: Vec<_> = self.slots.owners.iter().filter(|owner| holders.contains(&owner.id)).collect();
        let in_domain = |domain| owners.iter().filter(|owner| owner.domain == domain).count();
        owners.len() == self.fragments && owners.iter().all(|owner| in_domain(owner.domain) <= self.per_domain)
    }

    /// The links for stripes with these digests and holders.
    pub fn links(&self, stripes: &[(Digest, Vec<MemberId>)]) -> Links {
        let mut links = Links::default();
        for (stripe, (digest, holders)) in (0..=u16::MAX).zip(stripes) {
            for (no, holder) in (0..=u8::MAX).zip(holders) {
                if self.slots.ranking(Slot::of(*digest, no.into())).first().is_none_or(|home| home.id != *holder) {
                    if !links.holders.contains(holder) {
                        links.holders.push(*holder);
                    }
                    links.links.push((stripe, no, links.holders.iter().take_while(|&id| id != holder).count() as u8));
                }
            }
        }
        links
    }
}
