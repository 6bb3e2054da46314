//! Whether this member's disk is enough for a seat, and for vacant seats' fragments too.

use grouping::{Group, Segment};

use super::Segments;

/// A share and a half is the least that an adopter has, and it stops offering with less than half a share to spare.
const SPARE_TO_ADOPT: f64 = 0.5;

/// It takes more to offer again, so that the offer does not come and go with every new segment.
const SPARE_TO_OFFER_AGAIN: f64 = 0.75;

const LEAST_TO_OFFER_AGAIN: f64 = 2.5;

const SPARE_FOR_A_SEAT: f64 = 0.05;

/// In shares of the archive under the current layout.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Room {
    free: f64,
    stored: f64,
    /// What it must hold, adopted fragments included.
    pub(crate) assigned: f64,
    /// Whether some of what is stored has the layout from before a reshape.
    has_old_fragments: bool,
}

impl Room {
    /// What is stored counts, or adopting fragments would itself end the offer to adopt them.
    fn capacity(self) -> f64 {
        self.free + self.stored
    }

    pub(crate) fn can_adopt(self) -> bool {
        self.capacity() >= self.assigned.max(1.0) + SPARE_TO_ADOPT
    }

    /// `declined` is the assignment that was too much, and that it would be given again.
    pub(crate) fn can_offer_again(self, declined: f64) -> bool {
        self.capacity() >= (self.assigned.max(declined) + SPARE_TO_OFFER_AGAIN).max(LEAST_TO_OFFER_AGAIN)
    }

    /// A disk that old fragments fill has no room for a seat: they can go only once others hold that seat's new ones.
    pub(crate) fn can_take_a_seat(self) -> bool {
        self.capacity() >= 1.0 + SPARE_FOR_A_SEAT && (self.free >= SPARE_FOR_A_SEAT || !self.has_old_fragments)
    }
}

/// What an archive of `packed` bytes may grow to, if this member's part of it takes `used` of its `capacity`.
fn grown(packed: u64, used: u64, capacity: u64) -> u64 {
    (u128::from(packed) * u128::from(capacity) / u128::from(used.max(1))).try_into().unwrap_or(u64::MAX)
}

impl Segments {
    /// The packed bytes of the largest archive that this member has room for. It leaves `--low-disk` free, and a tenth
    /// of `--max-disk`, for the chain to grow into.
    pub(crate) async fn largest_archive(&self, group: &Group) -> u64 {
        let ((packed, assigned), settings) = (self.packed_and_assigned(group), &self.context.settings);
        let (free, stored) =
            self.context.with_store(|it| (it.packs.free_bytes().unwrap_or(0), it.packs.stored_bytes())).await;
        let by_disk = stored.saturating_add(free).saturating_sub(settings.low_disk);
        let capacity = settings.max_disk.map_or(by_disk, |max| by_disk.min(max - max / 10));
        let share = (packed as f64 * group.current_shape().layout().share()) as u64;
        grown(packed, stored.max(assigned).max(share), capacity)
    }

    /// The bytes of the archive, and those of them that this member must hold.
    fn packed_and_assigned(&self, group: &Group) -> (u64, u64) {
        let assigned_bytes = |segment: &Segment| {
            let k = group.shape(segment.coding.layout).map_or(1, |it| it.layout().code().data_fragments());
            segment.coding.data_len * group.assigned(self.view.me(), segment).len() as u64 / u64::from(k)
        };
        group.catalog().iter().fold((0, 0), |(packed, assigned), segment| {
            (packed + segment.coding.data_len, assigned + assigned_bytes(segment))
        })
    }

    pub(crate) async fn room(&self, group: &Group) -> Room {
        let (shape, packs) = (group.current_shape(), &self.context.store.packs);
        let (packed, assigned) = self.packed_and_assigned(group);
        let mut codings = group.catalog().iter().flat_map(|segment| segment.codings());
        let has_old_fragments = codings.any(|coding| coding.layout != shape.id() && packs.has_file(coding.manifest));
        drop(codings);
        let (free, stored) =
            self.context.with_store(|it| (it.packs.room().unwrap_or(0), it.packs.stored_bytes())).await;
        let share = (packed as f64 * shape.layout().share()).max(1.0);
        let [free, stored, assigned] = [free, stored, assigned].map(|bytes| bytes as f64 / share);
        Room { free, stored, assigned, has_old_fragments }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn room(capacity: f64, assigned: f64) -> Room {
        Room { free: capacity - 1.0, stored: 1.0, assigned, has_old_fragments: false }
    }

    #[test]
    fn a_member_that_declines_an_adoption_does_not_offer_again_once_it_is_relieved_of_it() {
        for (capacity, assigned) in [(1.8, 2.0), (2.6, 3.0), (3.4, 3.0)] {
            assert!(room(capacity, 1.0).can_adopt() && !room(capacity, assigned).can_adopt());
            assert!(!room(capacity, 1.0).can_offer_again(assigned));
        }
        assert!(room(3.8, 1.0).can_offer_again(3.0) && room(3.8, 3.0).can_adopt());
    }
}
