//! Restoring blocks from copies of members' packs, with no sidecar, log, node or quorum.
//!
//! Anyone can make a pack, so no pack is believed. A block counts by its proof of work and by what its header commits
//! to, and a branch by its work or by the operator's word.

mod blocks;
mod error;
mod rules;
mod survey;
mod tree;

use std::fmt;
use std::path::PathBuf;

use overlay::salvage::Remains;
use tfr::{BlockHash, Height, Heights};

pub use self::blocks::Blocks;
pub use self::error::{Hints, Lacking, SalvageError};
use self::rules::Rules;
use self::survey::Survey;
use self::tree::Choice;
use crate::network::{Network, magic};

/// A block, and its place.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub struct BlockId {
    pub height: Height,
    pub hash: BlockHash,
}

impl fmt::Display for BlockId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} at height {}", self.hash, self.height)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Wanted {
    Heights(Heights),
    Hash(BlockHash),
}

/// Where to look, and what the operator knows.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct SalvageOptions {
    /// Data directories, folders of packs, or folders of those.
    pub paths: Vec<PathBuf>,
    /// As in [`overlay::NodeInfo::chain`]. By default, the one that the folders show.
    pub chain: Option<String>,
    /// The last block wanted, or one that builds on it. By default, the branch with the most work is taken.
    pub tip: Option<BlockHash>,
}

/// The blocks that have been chosen, and the packs to get them from.
pub struct Salvage {
    remains: Remains,
    chain: String,
    magic: [u8; 4],
    rules: Rules,
    heights: Heights,
    are_heights_proven: bool,
    choice: Choice,
}

impl Salvage {
    /// Finds the packs, and chooses the branch. It blocks, and calls `on_progress` for each block that it has to decode.
    pub fn plan(wanted: Wanted, options: &SalvageOptions, on_progress: &dyn Fn()) -> Result<Self, SalvageError> {
        let remains = Remains::scan(&options.paths)?;
        if remains.claims().is_empty() {
            return Err(SalvageError::NoPacks(hints(&remains)));
        }
        let chains = survey::chains_in(&remains);
        let chain = match (&options.chain, chains.first()) {
            (Some(named), _) => named.clone(),
            (None, Some(only)) if chains.len() == 1 => only.clone(),
            (None, Some(_)) => return Err(SalvageError::SeveralChains(chains.into_iter().collect())),
            (None, None) => return Err(SalvageError::NoChain),
        };
        let known = Network::of_chain(&chain).zip(magic(&chain));
        let (network, magic) = known.ok_or_else(|| SalvageError::UnknownChain(chain.clone()))?;
        let rules = Rules::of(network);
        let mut survey = Survey::new(&remains, &rules, &chains, on_progress);
        let (heights, choice) = survey.choose(wanted, options.tip)?;
        let are_heights_proven = !survey.is_in_doubt(heights, &choice);
        if let Wanted::Hash(hash) = wanted
            && choice.hash_at(heights.last()) != Some(hash)
        {
            return Err(SalvageError::NotBelowTip(hash));
        }
        Ok(Self { remains, chain, magic, rules, heights, are_heights_proven, choice })
    }

    pub fn chain(&self) -> &str {
        &self.chain
    }

    /// What each block starts with in a `blk` file.
    pub fn magic(&self) -> [u8; 4] {
        self.magic
    }

    pub fn heights(&self) -> Heights {
        self.heights
    }

    /// Whether headers from genesis up, or the last block's coinbase, prove the heights, once [`blocks`](Self::blocks)
    /// has given every block. If not, the blocks are real, and where they belong is only the packs' word.
    pub fn are_heights_proven(&self) -> bool {
        self.are_heights_proven
    }

    /// The hash that commits to all the blocks. It is known if [`blocks`](Self::blocks) gives them all.
    pub fn last_hash(&self) -> Option<BlockHash> {
        self.choice.hash_at(self.heights.last())
    }

    /// The last blocks of the branches that differ at these heights, and have less work.
    pub fn rivals(&self) -> &[BlockId] {
        &self.choice.rivals
    }

    /// The blocks, upward. In place of the first that is lacking comes an error that names all that are.
    pub fn blocks(&self) -> Blocks<'_> {
        Blocks::new(self)
    }
}

fn hints(remains: &Remains) -> Hints {
    let mut hints = Vec::new();
    if let [first, others @ ..] = remains.unreadable() {
        hints.push(if others.is_empty() { first.to_string() } else { format!("{first}, nor {} more", others.len()) });
    }
    if remains.from_newer_version() > 0 {
        hints.push(format!("{} packs need a newer gcblock", remains.from_newer_version()));
    }
    Hints(hints)
}
