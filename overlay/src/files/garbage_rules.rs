//! Which fragments of files may be deleted, as pure functions.

use grouping::MemberId;
use tfr::{Code, FragmentSet};

use super::holders::{Spread, in_place};

/// What is known of a stripe of which this member holds fragments that belong elsewhere.
#[derive(Clone, Copy, Debug)]
pub(super) struct SpareFacts<'a> {
    /// The member that each fragment belongs on.
    pub(super) places: &'a [MemberId],
    /// Every fragment that anybody has is on the member that it belongs on.
    pub(super) is_placed: bool,
    /// This member is denied the file, and the others are too few to spread it.
    pub(super) is_denied_but_needed: bool,
    pub(super) is_leaving: bool,
}

/// What becomes of such fragments.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum SpareFate {
    /// They have yet to be handed over.
    Wait,
    /// Denying or avoiding members has left too few holders, so they still add to the margin.
    Keep,
    Drop,
}

impl SpareFacts<'_> {
    pub(super) fn fate(self) -> SpareFate {
        if self.places.is_empty() || !self.is_placed {
            return SpareFate::Wait;
        }
        let is_doubled = (1..self.places.len()).any(|index| self.places[..index].contains(&self.places[index]));
        if (is_doubled || self.is_denied_but_needed) && !self.is_leaving { SpareFate::Keep } else { SpareFate::Drop }
    }
}

/// Whether others can rebuild a stripe. A fragment that is not in its place does not count: it may be about to go.
pub(super) fn can_be_rebuilt(code: &Code, places: &[MemberId], held_by_others: &Spread) -> bool {
    code.decodable(in_place(places, held_by_others).fold(FragmentSet::new(), FragmentSet::union))
}

/// What is known of a pack that no file in the log lists.
#[derive(Clone, Copy, Debug)]
pub(super) struct OrphanFacts {
    pub(super) is_log_current: bool,
    /// This member has taken it for an upload, or its own head names an upload, that is still open.
    pub(super) is_of_open_upload: bool,
}

impl OrphanFacts {
    pub(super) fn is_garbage(self) -> bool {
        self.is_log_current && !self.is_of_open_upload
    }
}

#[cfg(test)]
mod tests {
    use grouping::PublicKey;

    use super::*;
    use crate::files::holders::spread_of;

    fn members(numbers: &[u8]) -> Vec<MemberId> {
        numbers.iter().map(|&no| MemberId(PublicKey([no; 32]))).collect()
    }

    #[test]
    fn a_spare_fragment_goes_only_once_its_stripe_is_placed_and_spread() {
        let (spread, doubled) = (members(&[1, 2, 3]), members(&[1, 2, 1]));
        let spare = SpareFacts { places: &spread, is_placed: true, is_denied_but_needed: false, is_leaving: false };
        assert_eq!(spare.fate(), SpareFate::Drop);
        assert_eq!(SpareFacts { is_placed: false, is_leaving: true, ..spare }.fate(), SpareFate::Wait);
        assert_eq!(SpareFacts { places: &[], ..spare }.fate(), SpareFate::Wait);
        for thin in [SpareFacts { places: &doubled, ..spare }, SpareFacts { is_denied_but_needed: true, ..spare }] {
            assert_eq!(thin.fate(), SpareFate::Keep);
            assert_eq!(SpareFacts { is_leaving: true, ..thin }.fate(), SpareFate::Drop);
        }
    }

    #[test]
    fn room_is_made_only_where_fragments_in_their_places_can_rebuild_the_stripe() {
        let (code, places) = (Code::reed_solomon(2, 1).unwrap(), members(&[1, 2, 3]));
        let held_by = |holders: &[u8]| can_be_rebuilt(&code, &places, &spread_of(&members(holders)));
        assert_eq!([&[1, 2][..], &[1], &[1, 9]].map(held_by), [true, false, false]);
    }

    #[test]
    fn a_pack_of_no_file_stays_while_its_upload_is_open_or_the_log_may_be_behind() {
        let is_garbage =
            |(is_log_current, is_of_open_upload)| OrphanFacts { is_log_current, is_of_open_upload }.is_garbage();
        assert_eq!([(true, false), (true, true), (false, false)].map(is_garbage), [true, false, false]);
    }
}
