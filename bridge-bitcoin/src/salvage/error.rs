//! Why blocks cannot be restored from packs, and what would help.

use std::fmt;

use overlay::salvage::ScanError;
use tfr::{BlockHash, Height, Heights};

use super::BlockId;

const RUNS_SHOWN: usize = 20;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SalvageError {
    #[error(transparent)]
    Scan(#[from] ScanError),
    #[error(
        "there is no pack of blocks in those folders; name members' data directories, or their `fragments` folders{0}"
    )]
    NoPacks(Hints),
    #[error("this version does not know the chain {0:?}; it knows main, test, testnet4, signet and regtest")]
    UnknownChain(String),
    #[error("nothing that is left says which chain the packs are of; name it with --chain, such as --chain main")]
    NoChain,
    #[error("the folders are of several chains ({}); choose one with --chain", .0.join(", "))]
    SeveralChains(Vec<String>),
    #[error(
        "no pack or header that can be read has the block {0}; a --tip must be in the archive, as the range's last block is"
    )]
    UnknownBlock(BlockHash),
    #[error("the --tip is at height {0}, which is below the end of the range")]
    TipTooLow(Height),
    #[error("the --tip does not build on the block {0}")]
    NotBelowTip(BlockHash),
    #[error(
        "the --tip cannot be linked to the range, since block {0} below it is lacking; give the hash of the range's last \
         block, or add more members' folders"
    )]
    TipUnlinked(Height),
    #[error("two branches have the same work: one ends with {0}, and the other with {1}; choose one with --tip HASH")]
    Tie(BlockId, BlockId),
    #[error(
        "the packs put the block {0} at both height {1} and height {2}, so some are forged; add the folders that have \
         the blocks below it, or leave out the folder with the forged packs"
    )]
    TwoHeights(BlockHash, Height, Height),
    #[error("{0}")]
    Lacking(Lacking),
}

/// Why a block cannot be had.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Lack {
    NoPack,
    TooFew { found: usize, needed: usize },
    Damaged,
    OtherBranch,
}

/// The heights that cannot be restored.
#[derive(Debug)]
pub struct Lacking {
    pub(super) runs: Vec<(Heights, Lack)>,
    pub(super) has_rivals: bool,
    pub(super) hints: Hints,
}

/// What the scan had to leave out.
#[derive(Debug)]
pub struct Hints(pub(super) Vec<String>);

impl Lacking {
    /// Upward.
    pub fn heights(&self) -> impl Iterator<Item = Heights> {
        self.runs.iter().map(|(heights, _)| *heights)
    }

    /// `heights` must be above all that were added before.
    pub(super) fn add(&mut self, heights: Heights, lack: Lack) {
        match self.runs.last_mut() {
            Some((last, same)) if *same == lack && heights.first().previous() == Some(last.last()) => {
                *last = Heights::new(last.first(), heights.last()).unwrap_or(heights);
            }
            _ => self.runs.push((heights, lack)),
        }
    }
}

impl fmt::Display for Lacking {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "these blocks cannot be restored:")?;
        for (heights, lack) in self.runs.iter().take(RUNS_SHOWN) {
            write!(f, "  {heights}: ")?;
            match lack {
                Lack::NoPack => writeln!(f, "no pack has them"),
                Lack::TooFew { found, needed } => writeln!(f, "{found} of the {needed} fragments needed were found"),
                Lack::Damaged => writeln!(f, "too few of their slices are sound, or their packs are forged"),
                Lack::OtherBranch => writeln!(f, "the packs that can be read have them on another branch"),
            }?;
        }
        if let Some((last, _)) = self.runs.last().filter(|_| self.runs.len() > RUNS_SHOWN) {
            writeln!(f, "  and {} more stretches, up to {}", self.runs.len() - RUNS_SHOWN, last.last())?;
        }
        write!(f, "Add more members' folders to --from-packs, or restore the heights around these")?;
        if self.has_rivals {
            write!(f, "; --tip HASH chooses another branch than the one with the most work")?;
        }
        write!(f, "{}", self.hints)
    }
}

impl fmt::Display for Hints {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|hint| write!(f, "; {hint}"))
    }
}
