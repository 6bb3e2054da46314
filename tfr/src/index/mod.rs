//! The runs of an index. A run maps keys to candidate heights within a fixed range of blocks, and is a pure function
//! of those blocks. docs/formats.md gives the bytes.

mod footer;
mod framer;
mod geometry;
mod rice;
mod tiling;
mod writer;

use serde::{Deserialize, Serialize};

use crate::{BlockHash, Height, Heights};
pub use footer::{BadRun, Footer, MAX_FOOTER_LEN, PIECE_LEN, TRAILER_LEN};
pub use framer::Framer;
pub use tiling::Tiling;
pub use writer::RunWriter;

/// Stands for a transaction or an outpoint. Keys are spread evenly, and two things may share one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key(pub u64);

/// What an index finds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum IndexKind {
    /// The block that holds a transaction.
    Transactions,
    /// The block that spends an output.
    Spenders,
    /// Each block's filter. It has no keys.
    Filters,
}

impl IndexKind {
    pub const ALL: &[Self] = &[Self::Transactions, Self::Spenders, Self::Filters];
    /// Those that map keys to heights.
    pub const KEYED: [Self; 2] = [Self::Transactions, Self::Spenders];

    /// Bitcoin Core's name for it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Transactions => "txindex",
            Self::Spenders => "txospenderindex",
            Self::Filters => "basic block filter index",
        }
    }
}

/// Says that the block at `height` has `key`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Posting {
    pub key: Key,
    pub height: Height,
    /// Kept only among transactions.
    pub is_coinbase: bool,
}

/// How much of each key a run keeps.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Form {
    /// All of it, so that the run can be merged into a larger one.
    Long,
    /// A prefix of a salted hash.
    Short,
    /// None. The first bucket has the hash of each block's filter, and each further one a filter.
    Filters,
}

/// Which run this is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RunHead {
    pub kind: IndexKind,
    pub form: Form,
    pub heights: Heights,
    /// These two chain the runs together, as they do blocks.
    pub parent_hash: BlockHash,
    pub last_hash: BlockHash,
    pub postings: u32,
}
