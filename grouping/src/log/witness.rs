//! Remembering the votes of one height, to catch a voter who signs twice.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use tfr::Digest;

use super::message::Slot;
use crate::{Evidence, SignedVote, Step, Vote};

/// What a genuine vote adds to those seen before.
pub(super) enum Sighting {
    New,
    /// A repeat, or a third version, which tells nothing more.
    Known,
    Contradiction(Box<Evidence>),
}

#[derive(Default)]
pub(super) struct Witness {
    /// The first vote in each slot, and whether it has been contradicted.
    seen: BTreeMap<Slot, (SignedVote, bool)>,
}

impl Witness {
    pub(super) fn has_slot_of(&self, signed: &SignedVote) -> bool {
        self.seen.contains_key(&signed.vote.slot())
    }

    pub(super) fn votes(&self) -> impl Iterator<Item = Vote> {
        self.seen.values().map(|(signed, _)| signed.vote)
    }

    pub(super) fn prevotes_for(&self, entry: Digest, round: u32) -> usize {
        self.votes().filter(|vote| (vote.step, vote.round, vote.entry) == (Step::Prevote, round, Some(entry))).count()
    }

    pub(super) fn see(&mut self, signed: SignedVote) -> Sighting {
        match self.seen.entry(signed.vote.slot()) {
            Entry::Vacant(slot) => {
                slot.insert((signed, false));
                Sighting::New
            }
            Entry::Occupied(slot) => match slot.into_mut() {
                (first, contradicted @ false) if first.vote != signed.vote => {
                    *contradicted = true;
                    Sighting::Contradiction(Box::new(Evidence::DoubleVote(*first, signed)))
                }
                _ => Sighting::Known,
            },
        }
    }
}
