//! The two layers of hash slots: each slot has a domain, drawn by bandwidth, and in it a member, drawn by capacity.
//!
//! The draw is weighted rendezvous hashing, so a member that comes or goes changes few slots besides its own. It uses
//! integers only, so every machine gets the same table.

use std::collections::BTreeMap;

use tfr::Digest;

use crate::{Group, MemberId, Standing};

const SLOTS: u64 = 16_384;

/// A slot in each layer.
#[derive(Clone, Copy, Debug)]
pub(super) struct Slot {
    outer: u64,
    inner: u64,
}

impl Slot {
    pub(super) fn of(stripe: Digest, fragment: usize) -> Self {
        let hash = number("gcblock slot 1", &(stripe, fragment as u64));
        Self { outer: hash % SLOTS, inner: hash / SLOTS % SLOTS }
    }
}

fn number(purpose: &str, value: &impl serde::Serialize) -> u64 {
    u64::from_le_bytes(*Digest::of(purpose, value).0.first_chunk().expect("a digest has 32 bytes"))
}

/// A domain or a member, as it competes for slots.
#[derive(Clone, Copy, Debug)]
struct Bidder {
    seed: u64,
    weight: u64,
}

impl Bidder {
    /// An exponential variate with the weight as its rate. The lowest wins, which each is in proportion to its weight.
    fn bid(self, slot: u64) -> u128 {
        // SplitMix64's output function.
        let mut mixed = self.seed.wrapping_add(slot.wrapping_mul(0x9e37_79b9_7f4a_7c15));
        mixed = (mixed ^ mixed >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        (u128::from(minus_log2(mixed ^ mixed >> 31)) << 64) / u128::from(self.weight.max(1))
    }
}

/// −log₂(`fraction` / 2⁶⁴), with 20 binary places. Each squaring gives one.
fn minus_log2(fraction: u64) -> u64 {
    let zeros = (fraction | 1).leading_zeros();
    let (mut mantissa, mut places) = ((fraction | 1) << zeros >> 32, 0);
    for _ in 0..20 {
        mantissa = (mantissa * mantissa) >> 31;
        let carry = mantissa >> 32;
        (mantissa, places) = (mantissa >> carry, places << 1 | carry);
    }
    (u64::from(zeros + 1) << 20) - places
}

/// A member that has slots.
#[derive(Clone, Debug)]
pub(super) struct Owner {
    pub(super) id: MemberId,
    /// An index into the domains. Members that declare none share one, since they might all fail together.
    pub(super) domain: usize,
    bidder: Bidder,
}

#[derive(Clone, Debug)]
pub(super) struct Slots {
    domains: Vec<Bidder>,
    pub(super) owners: Vec<Owner>,
}

impl Slots {
    pub(super) fn new(group: &Group) -> Self {
        let mut by_domain = BTreeMap::<_, Vec<_>>::new();
        for (id, member) in group.members().filter(|(_, member)| member.standing == Standing::Present) {
            by_domain.entry(&member.profile.domain).or_default().push((id, &member.profile));
        }
        let mut slots = Self { domains: Vec::new(), owners: Vec::new() };
        for (domain, (name, members)) in by_domain.into_iter().enumerate() {
            // As in DBNode, a domain is as fast as its fastest member.
            let weight = members.iter().map(|(_, profile)| profile.bandwidth).max().unwrap_or_default();
            slots.domains.push(Bidder { seed: number("gcblock domain slots 1", name), weight });
            slots.owners.extend(members.into_iter().map(|(id, profile)| {
                let bidder = Bidder { seed: number("gcblock member slots 1", &id), weight: profile.capacity };
                Owner { id, domain, bidder }
            }));
        }
        slots
    }

    /// Every owner, in the order of its claim to `slot`. The first has the slot.
    pub(super) fn ranking(&self, slot: Slot) -> Vec<&Owner> {
        let bids: Vec<_> = self.domains.iter().map(|domain| domain.bid(slot.outer)).collect();
        let mut ranking: Vec<_> = self.owners.iter().collect();
        ranking.sort_by_cached_key(|owner| (bids[owner.domain], owner.domain, owner.bidder.bid(slot.inner)));
        ranking
    }
}
