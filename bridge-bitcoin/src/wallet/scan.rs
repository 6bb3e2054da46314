//! Having a loaded wallet read the blocks that may concern it: those whose filters match, or else all.

use std::time::{Duration, Instant};

use overlay::{Chain as _, PruneMode};
use tfr::index::IndexKind;
use tfr::{Height, Heights};

use super::checkpoint::Checkpoint;
use super::put_back::{PutBackError, pruned_part};
use super::rescan::{Method, Progress, RescanError, Run};
use super::rpc::Scripts;
use crate::node::rpc::{RpcError, code};
use crate::{descriptors, filters};

/// Blocks are released once they are read. This matters only if the work is killed.
pub(super) const KEEP_WINDOW: Duration = Duration::from_secs(30 * 60);
/// Filters that the node searches in one go, and so the most work that an interruption loses.
const FILTERS_AT_ONCE: u32 = 10_000;
/// Some 25 MB of mainnet, in files of 128 MiB.
const BESIDE_AUTOMATIC_PRUNING: u32 = 16;
/// What is put back a second time goes into the open file, and so stays.
const SCANS_OF_A_WINDOW: usize = 3;
const DISK_POLL: Duration = Duration::from_millis(250);

pub(super) struct Scanned {
    /// Filters, if they served for every block.
    pub method: Method,
    pub resumed_at: Option<Height>,
    pub last: Option<Height>,
}

/// Whose filters are searched.
enum Filters {
    Node,
    /// With the wallet's scripts so far, in the order in which they came into its view.
    Sidecar {
        derived: Scripts,
        scripts: Vec<Vec<u8>>,
    },
    None,
}

impl Run<'_> {
    /// Up to `last`, or to the tip and then the mempool. The progress is kept under the name `job`.
    pub(super) async fn scan(&mut self, last: Option<Height>, job: &str) -> Result<Scanned, RescanError> {
        // Core would say so only once blocks have been fetched.
        if self.wallet.is_locked().await? {
            return Err(RescanError::Locked);
        }
        let info = self.node.info().await?;
        let end = last.unwrap_or(info.height);
        // The first block's coinbase belongs to no wallet.
        let from = self.options.from.unwrap_or_default().max(Height(1).min(end));
        let floor = self.first_available(info.first_block).await;
        if from < floor {
            return Err(RescanError::HistoryStartsAt(floor));
        }
        let asked = Heights::new(from, end).ok_or(PutBackError::BeyondTip { asked: from, tip: info.height })?;
        pruned_part(self.node, self.archive, asked).await?;

        let scripts = self.wallet.scripts().await?;
        let checkpoint = Checkpoint::new(&self.options.state_dir, job, from, &scripts);
        let resumed_at = checkpoint.load(self.transactions().await?).filter(|next| asked.contains(*next));
        let mut filters = self.filters_for(&scripts).await?;
        let mut method = if matches!(filters, Filters::None) { Method::Windows } else { Method::Filters };
        let mut next = resumed_at.unwrap_or(from);
        loop {
            // Only a scan without an end also looks at the mempool, so the tip is left for that.
            let tip = self.node.info().await?.height;
            self.show(Progress::Scanning { method, next, tip: last.unwrap_or(tip) });
            let Some(rest) = last.or(tip.previous()).and_then(|last| Heights::new(next, last)) else { break };
            next = match self.scan_matches(&mut filters, rest).await? {
                Some(reached) => reached.next(),
                None => {
                    let window = first_of(rest, self.options.window.get());
                    method = Method::Windows;
                    self.scan_window(window).await?;
                    window.last().next()
                }
            };
            checkpoint.save(next, self.transactions().await?, &self.wallet.scripts().await?)?;
        }
        let last = if last.is_none() { self.wallet.scan(next, None).await? } else { last };
        checkpoint.clear()?;
        Ok(Scanned { method, resumed_at, last })
    }

    async fn filters_for(&self, scripts: &Scripts) -> Result<Filters, RescanError> {
        Ok(if scripts.0.is_empty() {
            Filters::None
        // `scanblocks` silently skips the blocks that an index has not reached.
        } else if self.node.filter_index().await? == Some(true) {
            Filters::Node
        } else if self.archive.keeps_index(IndexKind::Filters) {
            Filters::Sidecar { derived: Scripts::default(), scripts: Vec::new() }
        } else {
            Filters::None
        })
    }

    /// Reads those of the first of `heights` whose filters match, and says how far it got. What they hold makes the
    /// wallet look further ahead, so this goes round again with the new scripts until there are none. `None` if there
    /// are no filters for the first, or none that can be used.
    async fn scan_matches(&mut self, filters: &mut Filters, heights: Heights) -> Result<Option<Height>, RescanError> {
        let (mut heights, mut searched, mut searched_scripts) =
            (first_of(heights, FILTERS_AT_ONCE), Scripts::default(), 0);
        while !matches!(filters, Filters::None) {
            let watched = self.wallet.scripts().await?;
            let new = watched.beyond(&searched);
            if new.is_empty() {
                return Ok(Some(heights.last()).filter(|_| !watched.0.is_empty()));
            }
            let matches = match filters {
                Filters::Sidecar { derived, scripts } => {
                    match descriptors::scripts(self.node, &watched.beyond(derived)).await {
                        Ok(more) => {
                            scripts.extend(more);
                            derived.0.clone_from(&watched.0);
                            let unsearched = scripts[std::mem::replace(&mut searched_scripts, scripts.len())..].into();
                            let Some(step) = filters::search(self.node, self.archive, unsearched, heights).await?
                            else {
                                return Ok(None);
                            };
                            heights = Heights::new(heights.first(), step.last).unwrap_or(heights);
                            Some(step.matches.into_iter().map(|(height, _)| height).collect())
                        }
                        Err(RpcError::Refused { .. }) => None,
                        Err(error) => return Err(error.into()),
                    }
                }
                _ => self.wallet.matches(new, heights).await?,
            };
            // A descriptor with hardened steps cannot be derived without its private key.
            let Some(matches) = matches else {
                *filters = Filters::None;
                break;
            };
            let runs = matches.chunk_by(|a, b| a.next() == *b);
            let windows: Vec<_> = runs.flat_map(|run| run.chunks(self.options.window.get() as usize)).collect();
            for window in windows {
                if let Some(window) = Heights::new(window[0], window[window.len() - 1]) {
                    self.scan_window(window).await?;
                }
            }
            searched = watched;
        }
        Ok(None)
    }

    /// A node that prunes by itself drops each file of old blocks as it closes it. So it is lent few at a time, and
    /// fewer while it drops some before the wallet has read them.
    async fn scan_window(&mut self, window: Heights) -> Result<(), RescanError> {
        let is_automatic = self.node.info().await?.prune_mode == PruneMode::Automatic;
        let (mut rest, mut count) = (Some(window), if is_automatic { BESIDE_AUTOMATIC_PRUNING } else { u32::MAX });
        while let Some(part) = rest.map(|rest| first_of(rest, count)) {
            self.wait_for_disk(part).await?;
            let was_read = self.lend_and_scan(part).await;
            let released = self.release().await;
            match was_read.and_then(|was_read| released.map(|()| was_read))? {
                true => rest = Heights::new(part.last().next(), window.last()),
                false if part.count() == 1 => return Err(RescanError::PrunedAtOnce(part.first())),
                false => count = part.count() as u32 / 2,
            }
        }
        Ok(())
    }

    async fn wait_for_disk(&mut self, window: Heights) -> Result<(), RescanError> {
        let started = Instant::now();
        while window.first() < self.node.info().await?.first_block && self.is_over_limit().await? {
            if started.elapsed() >= self.options.disk_patience {
                return Err(RescanError::DiskLimit);
            }
            self.show(Progress::WaitingForDisk);
            tokio::time::sleep(DISK_POLL).await;
        }
        Ok(())
    }

    /// `false` if the node keeps dropping some of the blocks.
    async fn lend_and_scan(&mut self, window: Heights) -> Result<bool, RescanError> {
        self.lend(window, KEEP_WINDOW).await?;
        for _ in 0..SCANS_OF_A_WINDOW {
            let refusal = match self.wallet.scan(window.first(), Some(window.last())).await {
                Ok(_) => return Ok(true),
                Err(refusal) if refusal.is(code::MISC, "") => refusal,
                Err(error) => return Err(error.into()),
            };
            if self.lend(window, KEEP_WINDOW).await?.blocks == 0 {
                return Err(refusal.into());
            }
        }
        Ok(false)
    }
}

fn first_of(heights: Heights, count: u32) -> Heights {
    let last = Height(heights.first().0.saturating_add(count - 1)).min(heights.last());
    Heights::new(heights.first(), last).unwrap_or(heights)
}
