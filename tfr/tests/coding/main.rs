//! The crate's tests, in one binary so that it links once.

#![cfg(test)]

mod codecs;
mod codes;
mod compact;
mod golden;
mod index;
mod long_records;
mod margins;
mod merkle_peer;
mod payments;
mod placement;
mod proofs;
mod schemes;
mod seating;
mod segments;
#[path = "../../benches/common/spending.rs"]
mod spending;

use gcblock_tfr::{FragmentNo, FragmentSet, Layout, PlanRequest, Position, Scheme, Seat, Variant};
use rand::rngs::StdRng;
use rand::seq::SliceRandom as _;
use rand::{RngExt as _, SeedableRng as _};

fn seeded(seed: u64) -> StdRng {
    StdRng::seed_from_u64(seed)
}

fn random_bytes(rng: &mut StdRng, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    rng.fill(bytes.as_mut_slice());
    bytes
}

/// `count` of the items, in random order.
fn some_of<T>(rng: &mut StdRng, count: usize, items: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut items: Vec<T> = items.into_iter().collect();
    items.shuffle(rng);
    items.truncate(count);
    items
}

fn set(numbers: impl IntoIterator<Item = u16>) -> FragmentSet {
    numbers.into_iter().map(FragmentNo).collect()
}

fn union(sets: impl IntoIterator<Item = FragmentSet>) -> FragmentSet {
    sets.into_iter().fold(FragmentSet::new(), FragmentSet::union)
}

fn planned(scheme: Scheme, seats: u16) -> Layout {
    gcblock_tfr::plan(&PlanRequest::new(scheme, seats, None)).unwrap()
}

fn level(layout: &Layout, level: u16, variant: u8) -> Vec<FragmentSet> {
    (0..layout.seats()).map(|seat| layout.fragments(Position { level, seat: Seat(seat) }, Variant(variant))).collect()
}

/// What is left after each loss of `losses` holders, by plain counting in binary.
fn after_each_loss(holders: &[FragmentSet], losses: u32) -> impl Iterator<Item = FragmentSet> {
    let left = |lost: u32| union((0..holders.len()).filter(|at| lost >> at & 1 == 0).map(|at| holders[at]));
    (0..1_u32 << holders.len()).filter(move |lost| lost.count_ones() == losses).map(left)
}

fn true_margin(layout: &Layout, holders: &[FragmentSet]) -> Option<u16> {
    let survives = |losses: &u16| after_each_loss(holders, (*losses).into()).all(|left| layout.code().decodable(left));
    (0..holders.len() as u16).take_while(survives).last()
}

/// Changes a byte or two, and now and then the length.
fn mutated(rng: &mut StdRng, bytes: &[u8]) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    for _ in 0..rng.random_range(1..3) {
        let at = rng.random_range(0..bytes.len());
        bytes[at] = if rng.random() { rng.random() } else { bytes[at].wrapping_add(1) };
    }
    if rng.random_ratio(1, 10) {
        bytes.resize(rng.random_range(0..bytes.len() + 4), 0xff);
    }
    bytes
}
