//! What each format level allows. The fold and whoever drafts a segment both ask here, and nowhere else.
//!
//! A level that has been released is frozen: whatever is new takes the next.

use tfr::{Codec, MAX_LONG_RECORD_LEN, MAX_RECORD_LEN, Manifest, RecordKind};

/// The newest rules of the log that this version knows.
pub const FORMAT_LEVEL: u16 = 3;

/// The rules of one format level.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rules {
    level: u16,
}

/// A rule of the fold that came after level 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Feature {
    /// An attestation lapses with its [`Occasion`](crate::Occasion).
    LapsingAttestations,
    /// Every member tells its operator to upgrade when the group outgrows it.
    UpgradeWarnings,
    Expulsion,
    /// A member that a recovery has left out needs a ticket.
    FinalRecovery,
    /// Spares fill vacant seats, and move to cover absent members.
    MovingSpares,
    /// Tickets can be reserved to the authority.
    Invites,
    /// In an open group, tickets and returns obey the limits on strangers.
    OpenLimitsForAll,
    /// A member's statements and deeds are rationed.
    Allowances,
    /// There is room for all the outputs that a valid block can spend.
    LongRecords,
    /// The group can archive, from Bitcoin peers, the blocks that none of its nodes has.
    FillingThePast,
    /// An open group admits members whose address it cannot see, and counts them all as one subnet.
    OnionMembers,
    /// Blocks are packed tighter, and spent outputs against their blocks.
    CompactCodecs,
}

impl Feature {
    /// The first level that has it.
    pub fn level(self) -> u16 {
        match self {
            Self::LapsingAttestations
            | Self::UpgradeWarnings
            | Self::Expulsion
            | Self::FinalRecovery
            | Self::MovingSpares
            | Self::Invites
            | Self::OpenLimitsForAll
            | Self::Allowances
            | Self::LongRecords => 2,
            Self::FillingThePast | Self::OnionMembers | Self::CompactCodecs => 3,
        }
    }
}

impl Rules {
    pub fn of(level: u16) -> Self {
        Self { level }
    }

    pub fn has(self, feature: Feature) -> bool {
        self.level >= feature.level()
    }

    /// What new segments of this kind are packed with, unless a record needs [another](Self::codec_for).
    pub fn codec(self, kind: RecordKind) -> Codec {
        match kind {
            RecordKind::Block if self.has(Feature::CompactCodecs) => Codec::COMPACT,
            RecordKind::Spent if self.has(Feature::CompactCodecs) => Codec::AGAINST_BLOCK,
            RecordKind::Block => Codec::FIELDS,
            RecordKind::Spent => Codec::ZSTD,
            RecordKind::File => Codec::NONE,
        }
    }

    /// The most bytes in a record of this kind.
    pub fn max_record_len(self, kind: RecordKind) -> usize {
        if kind == RecordKind::Spent && self.has(Feature::LongRecords) { MAX_LONG_RECORD_LEN } else { MAX_RECORD_LEN }
    }

    /// What a record of `len` bytes is packed with, in a segment that was begun with `usual`. `None` if it is too long.
    pub fn codec_for(self, kind: RecordKind, len: usize, usual: Codec) -> Option<Codec> {
        (len <= self.max_record_len(kind)).then_some(if len > usual.max_record_len() { Codec::FRAMES } else { usual })
    }

    /// Whether every member at this level can read such a segment. Its codec sets the limits on its size.
    pub fn allows(self, manifest: &Manifest) -> bool {
        match manifest.codec {
            Codec::NONE | Codec::ZSTD | Codec::FIELDS => true,
            Codec::FRAMES => self.max_record_len(manifest.extent.kind) > MAX_RECORD_LEN,
            Codec::COMPACT => self.has(Feature::CompactCodecs) && manifest.extent.kind == RecordKind::Block,
            Codec::AGAINST_BLOCK => self.has(Feature::CompactCodecs) && manifest.extent.kind == RecordKind::Spent,
            _ => false,
        }
    }

    /// Whether a segment of this kind under `codec` would be packed tighter if it were sealed now.
    pub fn has_better_than(self, codec: Codec, kind: RecordKind) -> bool {
        self.has(Feature::CompactCodecs) && codec != self.codec(kind)
    }
}

#[cfg(test)]
mod tests {
    use tfr::{BodyBuilder, Code, Encoded, Extent, Height, Heights, LayoutId, Record};

    use super::*;

    fn manifest(kind: RecordKind, codec: Codec) -> Manifest {
        let mut body = BodyBuilder::new(codec);
        body.push(Record::pack(b"a record", codec)).unwrap();
        let (parent_hash, last_hash) = Default::default();
        let body = body.finish(Extent { kind, heights: Heights::single(Height(1)), parent_hash, last_hash }).unwrap();
        Encoded::new(body, LayoutId(0), &Code::reed_solomon(2, 1).unwrap(), 0).manifest().clone()
    }

    #[test]
    fn only_spent_outputs_at_level_2_may_be_long() {
        for (level, kind, may_be_long) in
            [(1, RecordKind::Spent, false), (2, RecordKind::Block, false), (2, RecordKind::Spent, true)]
        {
            let rules = Rules::of(level);
            let (usual, long) = (rules.codec(kind), may_be_long.then_some(Codec::FRAMES));
            assert_eq!(usual, Rules::of(1).codec(kind));
            assert_eq!(rules.codec_for(kind, 64 << 20, usual), Some(usual));
            assert_eq!(rules.codec_for(kind, (64 << 20) + 1, usual), long);
            assert_eq!(rules.codec_for(kind, 24_390 * 10_011, usual), long);
            assert_eq!(rules.codec_for(kind, MAX_LONG_RECORD_LEN + 1, usual), None);
            assert!(rules.allows(&manifest(kind, usual)));
            assert_eq!(rules.allows(&manifest(kind, Codec::FRAMES)), may_be_long);
        }
    }

    #[test]
    fn codecs_4_and_5_wait_for_level_3_and_keep_to_their_kinds() {
        let (block, spent) = (RecordKind::Block, RecordKind::Spent);
        for (kind, other, old, new) in
            [(block, spent, Codec::FIELDS, Codec::COMPACT), (spent, block, Codec::ZSTD, Codec::AGAINST_BLOCK)]
        {
            let at_each_level = |question: &dyn Fn(Rules) -> bool| [1, 2, 3].map(Rules::of).map(question);
            assert_eq!([1, 2, 3].map(|level| Rules::of(level).codec(kind)), [old, old, new]);
            assert_eq!(at_each_level(&|rules| rules.allows(&manifest(kind, new))), [false, false, true]);
            assert_eq!(at_each_level(&|rules| rules.allows(&manifest(kind, old))), [true; 3]);
            assert_eq!(at_each_level(&|rules| rules.allows(&manifest(other, new))), [false; 3]);
            assert_eq!(at_each_level(&|rules| rules.has_better_than(old, kind)), [false, false, true]);
            assert!(!Rules::of(3).has_better_than(new, kind));
        }
    }

    #[test]
    fn a_draft_that_was_begun_before_the_raise_to_level_3_keeps_its_codec() {
        let codec_for = |len, usual| Rules::of(3).codec_for(RecordKind::Spent, len, usual);
        assert_eq!(codec_for(1000, Codec::ZSTD), Some(Codec::ZSTD));
        assert_eq!(codec_for(MAX_LONG_RECORD_LEN, Codec::ZSTD), Some(Codec::FRAMES));
        assert_eq!(codec_for(MAX_LONG_RECORD_LEN, Codec::AGAINST_BLOCK), Some(Codec::AGAINST_BLOCK));
        assert_eq!(Rules::of(3).codec_for(RecordKind::Block, 1000, Codec::FIELDS), Some(Codec::FIELDS));
    }
}
