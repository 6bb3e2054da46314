//! The one table of what each kind of record is: where it comes from, how it is checked, and how it is packed.
//!
//! Which codec packs it depends on the format level, so that is for [`grouping::Rules`] to say.

use bytes::Bytes;
use tfr::{Codec, Height, Record, RecordKind};

use super::chain::{Chain, Header};

/// Who first has the records of a kind.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Origin {
    Node,
    /// The member that puts a file.
    Owner,
}

/// The block that a record belongs to.
#[derive(Clone, Copy)]
pub(crate) struct Position<'a> {
    pub(crate) chain: &'a dyn Chain,
    pub(crate) chain_name: &'a str,
    pub(crate) height: Height,
    pub(crate) header: &'a Header,
}

pub(crate) struct KindRules {
    pub(crate) origin: Origin,
    /// Whether members keep a file of headers beside each segment.
    pub(crate) keeps_headers: bool,
    pub(crate) check: fn(Position<'_>, &[u8]) -> Result<(), String>,
    pub(crate) pack: Pack,
}

/// Checks a record, and packs it. Spent outputs come with their checked block, if the codec has a use for that.
type Pack = fn(Position<'_>, Bytes, Codec, Option<Bytes>) -> Result<Record, String>;

const NOT_OF_THE_CHAIN: &str = "a piece of a file belongs to no block";

impl KindRules {
    pub(crate) fn of(kind: RecordKind) -> Self {
        match kind {
            RecordKind::Block => Self {
                origin: Origin::Node,
                keeps_headers: true,
                check: |at, raw| at.chain.check_block(at.chain_name, at.height, at.header, raw),
                pack: |at, raw, codec, _| at.chain.pack_block(at.chain_name, at.height, at.header, &raw, codec),
            },
            RecordKind::Spent => Self {
                origin: Origin::Node,
                keeps_headers: false,
                check: |at, raw| at.chain.check_spent(raw),
                pack: |at, raw, codec, block| {
                    at.chain.check_spent(&raw)?;
                    Ok(match block {
                        Some(block) => Record::pack_spent(&raw, codec, &block),
                        None => Record::pack_owned(raw.into(), codec),
                    })
                },
            },
            // Its cipher is its check.
            RecordKind::File => Self {
                origin: Origin::Owner,
                keeps_headers: false,
                check: |_, _| Err(NOT_OF_THE_CHAIN.to_owned()),
                pack: |_, _, _, _| Err(NOT_OF_THE_CHAIN.to_owned()),
            },
        }
    }

    /// Unpacks a record and checks it. A long one is never whole in memory, whatever it claims to unpack to.
    pub(crate) fn check_packed(kind: RecordKind, at: Position<'_>, packed: &[u8], codec: Codec) -> Result<(), String> {
        if kind != RecordKind::Spent || !codec.has_frames() {
            return (Self::of(kind).check)(at, &Record::unpack(packed, codec).map_err(|error| error.to_string())?);
        }
        let mut damage = Ok(());
        let mut pieces = Record::unpack_pieces(packed, codec)
            .map_while(|piece| piece.map_err(|error| damage = Err(error.to_string())).ok());
        let checked = at.chain.check_spent_pieces(&mut pieces);
        drop(pieces);
        damage.and(checked)
    }

    pub(crate) fn is_of_chain(kind: RecordKind) -> bool {
        Self::of(kind).origin == Origin::Node
    }
}
