//! What goes into an index from a chain, and what comes out of it for a reader.

use std::num::NonZeroU32;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tfr::index::{IndexKind, Key};
use tfr::{BlockHash, Digest, Height};

/// What one block adds to the indexes.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct BlockKeys {
    pub coinbase: Option<Key>,
    /// The other transactions.
    pub transactions: Vec<Key>,
    /// The outputs that it spends.
    pub spent: Vec<Key>,
}

/// A question to an index.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Lookup {
    pub kind: IndexKind,
    pub keys: Vec<Key>,
    pub scope: LookupScope,
}

impl Lookup {
    pub fn new(kind: IndexKind, keys: Vec<Key>, scope: LookupScope) -> Self {
        Self { kind, keys, scope }
    }
}

/// The blocks that a look-up is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum LookupScope {
    /// All, up to the node's best block, which was this one just now. An index that is a little behind is waited for.
    ToTip(BlockHash),
    /// Those of the best chain up to this height.
    ToHeight(Height),
}

/// An index's answer. Only a block itself can say that it has what a key stands for.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Candidates {
    /// For each key: the best chain's blocks from the highest down, and then stale ones.
    pub of_keys: Vec<Vec<Candidate>>,
    /// Whether no other block in the scope can have them.
    pub is_whole: bool,
    /// The best block of the chain that the heights are of.
    pub tip: Option<BlockHash>,
    /// Every block from genesis to here is indexed.
    pub indexed_to: Option<Height>,
}

/// A block that may have what a key stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub struct Candidate {
    pub height: Height,
    /// Known for the newest blocks, and for stale ones.
    pub hash: Option<BlockHash>,
    pub is_coinbase: bool,
    /// A reorganisation has taken the block off the best chain.
    pub is_stale: bool,
}

/// What to give of each block's filter.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum FilterPart {
    /// The filter itself. An answer stops after a few megabytes.
    Filter,
    Hash,
    /// The header of every so many blocks, from the first. Headers need every filter below them.
    HeaderOfEvery(NonZeroU32),
}

impl FilterPart {
    pub const HEADER: Self = Self::HeaderOfEvery(NonZeroU32::MIN);
}

/// A filter from a node's own index.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct NodeFilter {
    pub filter: Bytes,
    pub header: Digest,
}

impl NodeFilter {
    pub fn new(filter: Bytes, header: Digest) -> Self {
        Self { filter, header }
    }
}
