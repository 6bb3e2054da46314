//! Finds a wallet's history on a pruned node, by lending the node a few old blocks at a time.

use std::io;
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::time::Duration;

use bytesize::ByteSize;
use overlay::{Archive, Chain, ChainError};
use parking_lot::Mutex;
use serde::Serialize;
use tfr::{Height, Heights, RecordKind};

use super::put_back::{Hold, PutBack, PutBackError, lend};
use super::rpc::Wallet;
use crate::Node;
use crate::node::rpc::{RpcError, code};

#[derive(Clone, Debug)]
pub struct RescanOptions {
    pub wallet: String,
    /// By default, the start of the chain.
    pub from: Option<Height>,
    /// How many blocks are put back at a time.
    pub window: NonZeroU32,
    /// No further window goes back while the node's block files have grown by more than this.
    pub max_disk_bytes: u64,
    /// How long to wait for them to shrink.
    pub disk_patience: Duration,
    /// Where the progress is kept.
    pub state_dir: PathBuf,
}

/// How the blocks that matter were found.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Method {
    /// The node's filter index, or the sidecar's, named them.
    Filters,
    /// Every block was read.
    Windows,
    /// The wallet was too old to load, and Core read the blocks since its last sync while loading it.
    Load,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    /// The wallet is too old to load, and the blocks from here up are back in the node.
    FillingGap {
        from: Height,
    },
    /// All below `next` is done.
    Scanning {
        method: Method,
        next: Height,
        tip: Height,
    },
    WaitingForDisk,
}

#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct Rescanned {
    pub method: Method,
    /// Where this run began, if it went on from an earlier one.
    pub resumed_at: Option<Height>,
    pub put_back: PutBack,
    /// How many the wallet knows now.
    pub transactions: u64,
}

/// Why a rescan stopped. Running it again goes on where it was.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum RescanError {
    #[error("the node has no wallet named {0:?}: `bitcoin-cli listwalletdir` lists those that it has")]
    NoSuchWallet(String),
    #[error("this Bitcoin Core has no wallets: remove disablewallet from bitcoin.conf, or use a build with them")]
    NoWallets,
    #[error("the wallet is locked: unlock it with `bitcoin-cli walletpassphrase` for long enough, and run this again")]
    Locked,
    #[error(
        "nothing below height {0} is in the node or the archive, and no Bitcoin peer is at hand: if the wallet is younger, give --from {0}"
    )]
    HistoryStartsAt(Height),
    #[error("the wallet last synced below height {0}, and the archive has no earlier blocks")]
    OlderThanArchive(Height),
    #[error(
        "to load the wallet, Core needs every block since its last sync at once, and those from height {0} up \
         already exceed --max-disk: raise it, or import the wallet's descriptors into a new wallet and rescan that"
    )]
    GapTooLarge(Height),
    #[error(
        "the node's block files have grown by more than --max-disk and are not being pruned (`gcblock status` says \
         why; a file that also holds a new block stays for two days, and without a group until `run --prune-to` takes \
         it): raise it, or run this again later to go on"
    )]
    DiskLimit,
    #[error("cannot keep the rescan's progress: {0}")]
    Checkpoint(#[from] io::Error),
    #[error(transparent)]
    PutBack(#[from] PutBackError),
    #[error(transparent)]
    Node(#[from] ChainError),
    #[error("the node no longer has the wallet loaded")]
    NotLoaded,
    #[error(
        "to load the wallet, Core needs every block since its last sync at once, and it drops them to keep to its \
         prune= of {}: set prune=1 or a larger size, restart bitcoind, and try again", ByteSize(*.0).display().iec()
    )]
    BeyondPruneTarget(u64),
    #[error("the node keeps pruning block {0} before the wallet has read it: set prune=1 or a larger size")]
    PrunedAtOnce(Height),
}

impl From<RpcError> for RescanError {
    fn from(error: RpcError) -> Self {
        match error {
            _ if error.is(code::WALLET_LOCKED, "") => Self::Locked,
            _ if error.is(code::NO_SUCH_WALLET, "") => Self::NotLoaded,
            _ => Self::Node(error.into()),
        }
    }
}

/// Brings the wallet up to date with the whole chain, loading it first if need be.
pub async fn rescan(
    node: &Node,
    archive: &dyn Archive,
    options: &RescanOptions,
    progress: &mut (dyn FnMut(Progress) + Send),
) -> Result<Rescanned, RescanError> {
    let disk_limit = node.info().await?.disk_bytes.saturating_add(options.max_disk_bytes);
    let mut run = Run::new(node, archive, options, disk_limit, progress);
    let outcome = async {
        // A wallet that once synced knows all that came before its gap.
        if run.load().await? && options.from.is_none() {
            return Ok((Method::Load, None));
        }
        run.scan(None, &options.wallet).await.map(|scanned| (scanned.method, scanned.resumed_at))
    };
    let outcome: Result<_, RescanError> = outcome.await;
    let released = run.release().await;
    let (method, resumed_at) = outcome?;
    released?;
    Ok(Rescanned { method, resumed_at, put_back: run.put_back, transactions: run.transactions().await? })
}

/// The work on one wallet, and the blocks that the node has been lent for it.
pub(super) struct Run<'a> {
    pub node: &'a Node,
    pub archive: &'a dyn Archive,
    pub options: &'a RescanOptions,
    pub wallet: Wallet<'a>,
    /// The lock is never taken. It lets threads share the rest.
    progress: Mutex<&'a mut (dyn FnMut(Progress) + Send)>,
    /// The most that the node's block files may take.
    disk_limit: u64,
    put_back: PutBack,
    lent: Vec<Heights>,
}

impl<'a> Run<'a> {
    pub(super) fn new(
        node: &'a Node,
        archive: &'a dyn Archive,
        options: &'a RescanOptions,
        disk_limit: u64,
        progress: &'a mut (dyn FnMut(Progress) + Send),
    ) -> Self {
        let (wallet, put_back, lent) = (Wallet { node, name: &options.wallet }, PutBack::default(), Vec::new());
        Self { node, archive, options, wallet, progress: Mutex::new(progress), disk_limit, put_back, lent }
    }

    pub(super) fn show(&mut self, progress: Progress) {
        self.progress.get_mut()(progress);
    }

    pub(super) async fn transactions(&self) -> Result<u64, RescanError> {
        self.wallet.transactions().await?.ok_or(RescanError::NotLoaded)
    }

    /// The lowest height from which every block can be had.
    pub(super) async fn first_available(&self, first_block: Height) -> Height {
        let archived = self.archive.heights(RecordKind::Block).filter(|archived| archived.last().next() >= first_block);
        let first = archived.map_or(first_block, |archived| archived.first().min(first_block));
        if first > Height(0) && self.archive.has_peers().await { Height(0) } else { first }
    }

    /// Gives what the node lacked.
    pub(super) async fn lend(&mut self, window: Heights, keep_for: Duration) -> Result<PutBack, RescanError> {
        self.lent.push(window);
        let lent = lend(self.node, self.archive, Hold::Lent(keep_for), window, |_| {}).await?;
        self.put_back.blocks += lent.blocks;
        self.put_back.bytes += lent.bytes;
        Ok(lent)
    }

    /// Lets all that was lent be pruned again.
    pub(super) async fn release(&mut self) -> Result<(), RescanError> {
        while let Some(&window) = self.lent.last() {
            self.archive.lend_to_node(window, Duration::ZERO).await.map_err(PutBackError::Keep)?;
            self.lent.retain(|other| *other != window);
        }
        Ok(())
    }

    /// A node that prunes by itself frees nothing below its own size, so waiting for that would never end.
    pub(super) async fn is_over_limit(&self) -> Result<bool, ChainError> {
        let bytes = self.node.info().await?.disk_bytes;
        Ok(bytes > self.disk_limit && self.node.prune_target().await?.is_none_or(|target| bytes > target))
    }
}
