//! What a stand-in holds, and how it prunes.

use std::collections::BTreeSet;

use bytes::Bytes;
use overlay::PruneMode;
use tfr::{BlockHash, Height};

use super::{StandInChain, StandInOptions};

/// The version of Core whose replies the stand-in follows.
const VERSION: u32 = 319_900;
/// Core never prunes this many blocks at its tip.
const BLOCKS_KEPT: u32 = 288;

pub(super) struct State {
    pub chain: StandInChain,
    pub tip: Height,
    /// It holds every block from here to the tip. With a snapshot, this is above its base.
    first_block: Height,
    pub snapshot: Option<Snapshot>,
    /// Blocks below `first_block` that `submitblock` brought back, without their spent outputs.
    pub put_back: BTreeSet<Height>,
    pub prune_mode: PruneMode,
    pub file_size: u64,
    pub version: u32,
    pub rest: bool,
    pub syncing: bool,
    pub network_active: bool,
    pub available: bool,
    /// The header that a caller must send.
    pub authorization: String,
    pub whitelist: Option<BTreeSet<String>>,
    pub corrupt_block: Option<Height>,
    pub corrupt_undo: Option<Height>,
    /// It is Bitcoin Knots, and its headers are longer from here on.
    pub knots_fork: Option<Height>,
}

/// The blocks up to a UTXO snapshot, which Core keeps in files of their own.
pub(super) struct Snapshot {
    pub base: Height,
    /// The background download has reached this block.
    pub validated: Height,
    /// The blocks below this one came, and were pruned.
    first_kept: Height,
}

impl Snapshot {
    pub(super) fn is_validated(&self) -> bool {
        self.validated == self.base
    }
}

/// Why a block is not on disk.
#[derive(Clone, Copy)]
pub(super) enum Absence {
    Pruned,
    NotDownloaded,
}

impl Absence {
    pub(super) fn words(self) -> &'static str {
        match self {
            Self::Pruned => "not available (pruned data)",
            Self::NotDownloaded => "not available (not fully downloaded)",
        }
    }
}

impl State {
    pub(super) fn new(chain: StandInChain, options: &StandInOptions) -> Self {
        let tip = options.tip.unwrap_or(chain.height()).min(chain.height());
        Self {
            chain,
            tip,
            first_block: options.first_block.min(tip),
            snapshot: None,
            put_back: BTreeSet::new(),
            prune_mode: options.prune_mode,
            file_size: 0,
            version: VERSION,
            rest: options.rest,
            syncing: false,
            network_active: true,
            available: true,
            authorization: String::new(),
            whitelist: None,
            corrupt_block: None,
            corrupt_undo: None,
            knots_fork: None,
        }
    }

    pub(super) fn set_tip(&mut self, tip: Height) {
        self.tip = tip.min(self.chain.height());
    }

    pub(super) fn height_of(&self, hash: BlockHash) -> Option<Height> {
        self.chain.height_of(hash).filter(|height| *height <= self.tip)
    }

    pub(super) fn load_snapshot(&mut self, base: Height) {
        let base = base.min(self.chain.height());
        self.tip = self.tip.max(base);
        self.first_block = base.next();
        self.snapshot = Some(Snapshot { base, validated: Height(0), first_kept: Height(0) });
    }

    pub(super) fn allows(&self, method: &str) -> bool {
        self.whitelist.as_ref().is_none_or(|methods| methods.contains(method))
    }

    /// Core walks down from the tip to the first gap, so this hides whatever it holds below one.
    pub(super) fn prune_height(&self) -> Height {
        match &self.snapshot {
            Some(snapshot) if snapshot.is_validated() && self.first_block == snapshot.base.next() => {
                snapshot.first_kept
            }
            _ => self.first_block,
        }
    }

    /// Why it lacks the block at `height` together with its undo data, if it does.
    fn gap(&self, height: Height) -> Option<Absence> {
        match self.snapshot.as_ref().filter(|snapshot| height <= snapshot.base) {
            Some(snapshot) if height > snapshot.validated => Some(Absence::NotDownloaded),
            Some(snapshot) => (height < snapshot.first_kept).then_some(Absence::Pruned),
            None => (height < self.first_block).then_some(Absence::Pruned),
        }
    }

    pub(super) fn absence(&self, height: Height) -> Option<Absence> {
        self.gap(height).filter(|_| !self.put_back.contains(&height))
    }

    pub(super) fn block(&self, height: Height) -> Result<Bytes, Absence> {
        if let Some(absence) = self.absence(height) {
            return Err(absence);
        }
        let block = self.chain.block(height);
        if self.corrupt_block != Some(height) {
            return Ok(block);
        }
        let mut rotten = Vec::from(block);
        *rotten.last_mut().expect("a block has a header") ^= 1;
        Ok(rotten.into())
    }

    /// The first block spends nothing, so Core knows its record even when it is pruned.
    pub(super) fn spent(&self, height: Height) -> Option<Bytes> {
        let is_held = self.gap(height).is_none() || height == Height(0);
        (is_held && !self.fails_to_read_undo(height)).then(|| self.chain.spent(height))?
    }

    pub(super) fn fails_to_read_undo(&self, height: Height) -> bool {
        self.corrupt_undo == Some(height) && self.gap(height).is_none()
    }

    pub(super) fn disk_bytes(&self) -> u64 {
        let len = |first, last| if first <= last { self.chain.len_between(first, last) } else { 0 };
        let below_snapshot = self.snapshot.as_ref().map_or(0, |snapshot| len(snapshot.first_kept, snapshot.validated));
        below_snapshot + len(self.first_block, self.tip)
    }

    /// Drops the files that hold nothing above `height`, nor any of the newest blocks.
    pub(super) fn prune(&mut self, height: Height) {
        let Some(limit) = self.tip.0.checked_sub(BLOCKS_KEPT).map(|deepest| height.min(Height(deepest))) else {
            return;
        };
        self.put_back.retain(|kept| *kept > limit);
        if let Some(snapshot) = self.snapshot.as_mut().filter(|snapshot| snapshot.is_validated()) {
            snapshot.first_kept = snapshot.first_kept.max(limit.min(snapshot.base).next());
        }
        for last in (self.first_block.0..=limit.0).map(Height) {
            let frames = 8 * u64::from(last.next().0 - self.first_block.0 + 1);
            if self.chain.len_between(self.first_block, last.next()) + frames >= self.file_size {
                self.first_block = last.next();
            }
        }
    }
}
