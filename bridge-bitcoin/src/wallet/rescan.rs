//! Finds a wallet's history on a pruned node, by lending the node a few old blocks at a time.

use std::io;
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use overlay::{Archive, Chain, ChainError};
use serde::Serialize;
use tfr::{Height, Heights, RecordKind};

use super::checkpoint::Checkpoint;
use super::put_back::{PutBack, PutBackError, pruned_part, put_back};
use super::rpc::{Scripts, Wallet};
use crate::Node;
use crate::node::rpc::{RpcError, code};

/// Blocks are released once they are read. These times matter only if the rescan is killed.
const KEEP_WINDOW: Duration = Duration::from_secs(30 * 60);
const KEEP_GAP: Duration = Duration::from_secs(24 * 3600);
/// Filters that are searched in one go, and so the most work that an interruption loses.
const FILTERS_AT_ONCE: u32 = 10_000;
const DISK_POLL: Duration = Duration::from_millis(250);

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
    /// The node's filter index named them.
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
    #[error("nothing below height {0} is in the node or the archive: if the wallet is younger, give --from {0}")]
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
         why; a file that also holds a new block stays for two days): raise it, or run this again later to go on"
    )]
    DiskLimit,
    #[error("cannot keep the rescan's progress: {0}")]
    Checkpoint(#[from] io::Error),
    #[error(transparent)]
    PutBack(#[from] PutBackError),
    #[error(transparent)]
    Node(#[from] ChainError),
}

impl From<RpcError> for RescanError {
    fn from(error: RpcError) -> Self {
        if error.is(code::WALLET_LOCKED, "") { Self::Locked } else { Self::Node(error.into()) }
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
    let wallet = Wallet { node, name: &options.wallet };
    let mut run = Run { node, archive, options, wallet, progress, disk_limit, put_back: PutBack::default() };
    let had_gap = run.load().await?;
    // A wallet that once synced knows all that came before its gap.
    let (method, resumed_at) =
        if had_gap && options.from.is_none() { (Method::Load, None) } else { run.scan().await? };
    Ok(Rescanned { method, resumed_at, put_back: run.put_back, transactions: run.transactions().await? })
}

struct Run<'a> {
    node: &'a Node,
    archive: &'a dyn Archive,
    options: &'a RescanOptions,
    wallet: Wallet<'a>,
    progress: &'a mut (dyn FnMut(Progress) + Send),
    /// The most that the node's block files may take.
    disk_limit: u64,
    put_back: PutBack,
}

impl Run<'_> {
    async fn transactions(&self) -> Result<u64, RescanError> {
        self.wallet.transactions().await?.ok_or_else(|| RescanError::NoSuchWallet(self.options.wallet.clone()))
    }

    /// Makes sure that the wallet is loaded, and tells whether that took old blocks.
    async fn load(&mut self) -> Result<bool, RescanError> {
        let loaded = match self.wallet.transactions().await {
            Ok(None) => self.wallet.load().await,
            known => known.map(|_| true),
        };
        match loaded {
            Ok(true) => return Ok(false),
            Ok(false) => {}
            Err(error) if error.is(code::NO_SUCH_METHOD, "") => return Err(RescanError::NoWallets),
            Err(error) if error.is(code::NO_SUCH_WALLET, "") => {
                return Err(RescanError::NoSuchWallet(self.options.wallet.clone()));
            }
            Err(error) => return Err(error.into()),
        }
        let mut lent = Vec::new();
        let filled = self.fill_gap(&mut lent).await;
        for window in lent {
            self.release(window).await?;
        }
        filled.map(|()| true)
    }

    /// Core does not say when the wallet last synced, so this goes down until it loads.
    async fn fill_gap(&mut self, lent: &mut Vec<Heights>) -> Result<(), RescanError> {
        let info = self.node.info().await?;
        let (mut low, floor) = (info.first_block, self.first_available(info.first_block));
        // The first window reaches into the blocks that the node holds, in case it prunes some just now.
        let mut last = info.height;
        loop {
            let first = Height(low.0.saturating_sub(self.options.window.get())).max(floor);
            let window = Heights::new(first, last).filter(|_| first < low).ok_or(RescanError::OlderThanArchive(low))?;
            if self.is_over_limit().await? {
                return Err(RescanError::GapTooLarge(low));
            }
            lent.push(window);
            self.lend(window, KEEP_GAP).await?;
            (self.progress)(Progress::FillingGap { from: first });
            if self.wallet.load().await? {
                return Ok(());
            }
            (low, last) = (first, Height(first.0.saturating_sub(1)));
        }
    }

    /// The lowest height from which archive and node have every block.
    fn first_available(&self, first_block: Height) -> Height {
        let archived = self.archive.heights(RecordKind::Block).filter(|archived| archived.last().next() >= first_block);
        archived.map_or(first_block, |archived| archived.first().min(first_block))
    }

    async fn scan(&mut self) -> Result<(Method, Option<Height>), RescanError> {
        let info = self.node.info().await?;
        // The first block's coinbase belongs to no wallet.
        let from = self.options.from.unwrap_or_default().max(Height(1).min(info.height));
        let floor = self.first_available(info.first_block);
        if from < floor {
            return Err(RescanError::HistoryStartsAt(floor));
        }
        let asked = Heights::new(from, info.height).ok_or(PutBackError::BeyondTip { asked: from, tip: info.height })?;
        pruned_part(self.node, self.archive, asked).await?;

        let scripts = self.wallet.scripts().await?;
        let checkpoint = Checkpoint::new(&self.options.state_dir, &self.options.wallet, from, &scripts);
        let resumed_at = checkpoint.load(self.transactions().await?).filter(|next| asked.contains(*next));
        // `scanblocks` silently skips the blocks that an index has not reached.
        let can_filter = !scripts.0.is_empty() && self.node.filter_index().await? == Some(true);
        let mut method = if can_filter { Method::Filters } else { Method::Windows };
        let mut next = resumed_at.unwrap_or(from);
        loop {
            let info = self.node.info().await?;
            (self.progress)(Progress::Scanning { method, next, tip: info.height });
            let step = if method == Method::Filters { FILTERS_AT_ONCE } else { self.options.window.get() };
            let last = Height(next.0.saturating_add(step - 1).min(info.height.0.saturating_sub(1)));
            let Some(heights) = Heights::new(next, last).filter(|_| next < info.height) else { break };
            if method == Method::Windows {
                self.scan_window(heights).await?;
            } else if !self.scan_matches(heights).await? {
                method = Method::Windows;
                continue;
            }
            next = last.next();
            checkpoint.save(next, self.transactions().await?)?;
        }
        // Only a scan without an end also looks at the mempool.
        self.wallet.scan(next, None).await?;
        checkpoint.clear()?;
        Ok((method, resumed_at))
    }

    /// Reads the blocks whose filters match. What they hold makes the wallet look further ahead, so this goes round
    /// again with the new scripts until there are none. `false` if the filters cannot be used.
    async fn scan_matches(&mut self, heights: Heights) -> Result<bool, RescanError> {
        let mut searched = Scripts::default();
        loop {
            let scripts = self.wallet.scripts().await?;
            let new = scripts.beyond(&searched);
            if new.is_empty() {
                return Ok(true);
            }
            let Some(matches) = self.wallet.matches(new, heights).await? else { return Ok(false) };
            let runs = matches.chunk_by(|a, b| a.next() == *b);
            let windows: Vec<_> = runs.flat_map(|run| run.chunks(self.options.window.get() as usize)).collect();
            for window in windows {
                if let Some(window) = Heights::new(window[0], window[window.len() - 1]) {
                    self.scan_window(window).await?;
                }
            }
            searched = scripts;
        }
    }

    async fn scan_window(&mut self, window: Heights) -> Result<(), RescanError> {
        let started = Instant::now();
        while window.first() < self.node.info().await?.first_block && self.is_over_limit().await? {
            if started.elapsed() >= self.options.disk_patience {
                return Err(RescanError::DiskLimit);
            }
            (self.progress)(Progress::WaitingForDisk);
            tokio::time::sleep(DISK_POLL).await;
        }
        let mut scanned = self.lend_and_scan(window).await;
        // A pruning that was already under way may have taken the blocks.
        if matches!(&scanned, Err(RescanError::Node(error)) if error.to_string().contains("pruned data")) {
            scanned = self.lend_and_scan(window).await;
        }
        scanned.and(self.release(window).await)
    }

    async fn lend_and_scan(&mut self, window: Heights) -> Result<(), RescanError> {
        self.lend(window, KEEP_WINDOW).await?;
        Ok(self.wallet.scan(window.first(), Some(window.last())).await?)
    }

    async fn lend(&mut self, window: Heights, keep_for: Duration) -> Result<(), RescanError> {
        let lent = put_back(self.node, self.archive, window, keep_for, |_| {}).await?;
        self.put_back.blocks += lent.blocks;
        self.put_back.bytes += lent.bytes;
        Ok(())
    }

    async fn release(&self, window: Heights) -> Result<(), RescanError> {
        Ok(self.archive.keep_in_node(window, Duration::ZERO).await.map_err(PutBackError::Keep)?)
    }

    async fn is_over_limit(&self) -> Result<bool, ChainError> {
        Ok(self.node.info().await?.disk_bytes > self.disk_limit)
    }
}
