//! Puts archived blocks back into the node.

use std::io;
use std::time::Duration;

use futures::{StreamExt, TryFutureExt as _, stream};
use overlay::{Archive, Chain, ChainError, ReadError};
use serde_json::json;
use tfr::{BlockHash, Height, Heights, RecordKind};

use crate::Method;
use crate::{Node, Survey};

/// Core stops when its disk fills up.
const MIN_FREE_BYTES: u64 = 512 << 20;
const READS_AT_ONCE: usize = 8;
const HASHES_AT_ONCE: usize = 1000;
/// While blocks are on their way, they are kept at least this far ahead. It runs out if the command is killed.
const LEASE: Duration = Duration::from_secs(600);

/// Why blocks did not go back into the node.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum PutBackError {
    #[error(
        "Bitcoin Core {} cannot take pruned blocks back: upgrade it to version 29 or later",
        version / 10_000
    )]
    CoreTooOld { version: u32 },
    #[error("the node's chain ends at height {tip}, below {asked}: wait for it to sync, or ask for less")]
    BeyondTip { asked: Height, tip: Height },
    #[error("the node has pruned block {0}, and neither the archive nor a Bitcoin peer has it; see `gcblock status`")]
    NotArchived(Height),
    #[error("cannot get block {0}: {1}")]
    Read(Height, ReadError),
    #[error("the node did not take block {0} back: {1}")]
    Rejected(Height, String),
    #[error("the node's disk has under 512 MiB free: make room, or ask for fewer blocks")]
    DiskFull,
    #[error("the blocks cannot be kept in the node: {0}")]
    Keep(io::Error),
    #[error(transparent)]
    Node(#[from] ChainError),
    #[error("the node prunes by itself, and has no room for all of these blocks: set prune=1, or ask for fewer")]
    BeyondPruneTarget,
}

/// What went back into the node.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct PutBack {
    /// Blocks that the node lacked.
    pub blocks: u64,
    pub bytes: u64,
}

/// Makes the node hold every block of `heights`, for `keep_for` from the moment that the last is in place. Calls
/// `done` with each height that is.
///
/// A node that prunes by itself holds them as this returns, and may drop them at any time.
pub async fn put_back(
    node: &Node,
    archive: &dyn Archive,
    heights: Heights,
    keep_for: Duration,
    done: impl FnMut(Height),
) -> Result<PutBack, PutBackError> {
    let Some(target) = node.prune_target().await? else {
        return lend(node, archive, Hold::Kept(keep_for), heights, done).await;
    };
    if let Some(pruned) = pruned_part(node, archive, heights).await?
        && node.estimated_bytes(&node.info().await?.chain, pruned).await? / 2 > target
    {
        return Err(PutBackError::BeyondPruneTarget);
    }
    let total = lend(node, archive, Hold::Kept(keep_for), heights, done).await?;
    let pruned: Vec<Height> = pruned_part(node, archive, heights).await?.into_iter().flat_map(Heights::iter).collect();
    for chunk in pruned.chunks(HASHES_AT_ONCE) {
        for hash in hashes_at(node, chunk).await? {
            node.record(RecordKind::Block, hash).await?.ok_or(PutBackError::BeyondPruneTarget)?;
        }
    }
    Ok(total)
}

/// For how long blocks stay in the node after the work, and on whose word.
#[derive(Clone, Copy)]
pub(super) enum Hold {
    /// The operator's.
    Kept(Duration),
    /// A wallet's.
    Lent(Duration),
}

/// As [`put_back`], for a caller that copes with a node that drops some meanwhile.
pub(super) async fn lend(
    node: &Node,
    archive: &dyn Archive,
    hold: Hold,
    heights: Heights,
    done: impl FnMut(Height),
) -> Result<PutBack, PutBackError> {
    // A request that cannot be met must not hold up pruning.
    pruned_part(node, archive, heights).await?;
    keeping(archive, heights, hold, submit_pruned(node, archive, heights, done)).await
}

async fn hashes_at(node: &Node, heights: &[Height]) -> Result<Vec<BlockHash>, ChainError> {
    let changed = || ChainError::Unavailable("the node's chain got shorter; try again".to_owned());
    node.hashes(heights.to_vec()).await?.ok_or_else(changed)
}

/// Keeps `heights` in the node for as long as `work` takes, and for the time of `hold` after it.
pub(super) async fn keeping<T>(
    archive: &dyn Archive,
    heights: Heights,
    hold: Hold,
    work: impl Future<Output = Result<T, PutBackError>>,
) -> Result<T, PutBackError> {
    let (Hold::Kept(keep_for) | Hold::Lent(keep_for)) = hold;
    let keep = |time| match hold {
        Hold::Kept(_) => archive.keep_in_node(heights, time),
        Hold::Lent(_) => archive.lend_to_node(heights, time),
    };
    let keep = |time| keep(time).map_err(PutBackError::Keep);
    keep(keep_for.max(LEASE)).await?;
    let renew = async {
        loop {
            tokio::time::sleep(LEASE / 3).await;
            keep(keep_for.max(LEASE)).await?;
        }
    };
    let outcome = tokio::select! {
        outcome = work => outcome,
        failure = renew => failure,
    };
    let kept = keep(keep_for).await;
    outcome.and_then(|value| kept.map(|()| value))
}

async fn submit_pruned(
    node: &Node,
    archive: &dyn Archive,
    heights: Heights,
    mut done: impl FnMut(Height),
) -> Result<PutBack, PutBackError> {
    // The node may have pruned more since we last looked.
    let pruned: Vec<Height> = pruned_part(node, archive, heights).await?.into_iter().flat_map(Heights::iter).collect();
    let mut total = PutBack::default();
    for chunk in pruned.chunks(HASHES_AT_ONCE) {
        let hashes = hashes_at(node, chunk).await?;
        let reads: Vec<_> = chunk.iter().zip(hashes).map(|(height, hash)| read(node, archive, *height, hash)).collect();
        let mut reads = stream::iter(reads).buffered(READS_AT_ONCE);
        while let Some((height, block)) = reads.next().await.transpose()? {
            if let Some(block) = block
                && submit(node, height, &block).await?
            {
                total.blocks += 1;
                total.bytes += block.len() as u64;
            }
            done(height);
        }
    }
    done(heights.last());
    Ok(total)
}

/// The part of `heights` that the node has pruned, once it is clear that all of it can go back.
pub(super) async fn pruned_part(
    node: &Node,
    archive: &dyn Archive,
    heights: Heights,
) -> Result<Option<Heights>, PutBackError> {
    let info = node.info().await?;
    if heights.last() > info.height {
        return Err(PutBackError::BeyondTip { asked: heights.last(), tip: info.height });
    }
    let pruned = info.first_block.previous().and_then(|last| Heights::new(heights.first(), heights.last().min(last)));
    let Some(pruned) = pruned else { return Ok(None) };
    let version = node.version().await?;
    if version < Survey::VERSION_TAKING_BLOCKS_BACK {
        return Err(PutBackError::CoreTooOld { version });
    }
    // The top is not compared: during a long rescan the archive grows, and the node prunes, past what we know of it.
    match archive.heights(RecordKind::Block) {
        Some(archived) if archived.first() <= pruned.first() => Ok(Some(pruned)),
        _ if archive.has_peers().await => Ok(Some(pruned)),
        _ => Err(PutBackError::NotArchived(pruned.first())),
    }
}

/// `None` if the node still has it from an earlier time, which spares the group's uplinks.
async fn read(
    node: &Node,
    archive: &dyn Archive,
    height: Height,
    hash: BlockHash,
) -> Result<(Height, Option<bytes::Bytes>), PutBackError> {
    if node.record(RecordKind::Block, hash).await.is_ok_and(|held| held.is_some()) {
        return Ok((height, None));
    }
    let block = archive.read(RecordKind::Block, height, hash).await;
    Ok((height, Some(block.map_err(|error| PutBackError::Read(height, error))?)))
}

/// Whether the block was new to the node.
async fn submit(node: &Node, height: Height, block: &[u8]) -> Result<bool, PutBackError> {
    if node.free_disk_bytes().is_some_and(|free| free < MIN_FREE_BYTES) {
        return Err(PutBackError::DiskFull);
    }
    let verdict = node.rpc().call::<Option<String>>(Method::SubmitBlock, json!([const_hex::encode(block)])).await;
    match verdict.map_err(ChainError::from)?.as_deref() {
        // A block that is already part of the chain is stored without being connected again.
        None | Some("inconclusive") => Ok(true),
        Some("duplicate") => Ok(false),
        Some(reason) => Err(PutBackError::Rejected(height, reason.to_owned())),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixture::Pruned;

    fn heights(first: u32, last: u32) -> Heights {
        Heights::new(Height(first), Height(last)).unwrap()
    }

    #[tokio::test]
    async fn pruned_blocks_go_back_and_are_kept() {
        let Pruned { node, archive, chain, stand_in: _running, dir: _dir } = Pruned::start(0).await;
        let hour = Duration::from_secs(3600);
        let put = async |first, last| put_back(&node, &*archive, heights(first, last), hour, |_| {}).await;
        assert_eq!(put(95, 97).await.unwrap().blocks, 3);
        assert_eq!(put(90, 110).await.unwrap().blocks, 7, "three are back already, and from 100 on none was pruned");
        let held = node.record(RecordKind::Block, chain.hash(Height(90))).await;
        assert_eq!(held, Ok(Some(chain.block(Height(90)))));
        assert_eq!(*archive.kept.lock(), [[(heights(95, 97), hour); 2], [(heights(90, 110), hour); 2]].concat());
    }

    #[tokio::test]
    async fn the_time_that_blocks_are_kept_begins_when_the_work_ends() {
        let (pruned, second) = (Pruned::start(0).await, Duration::from_secs(1));
        tokio::time::pause();
        let slow_work = async {
            tokio::time::sleep(LEASE * 5 / 6).await;
            Ok(())
        };
        keeping(&*pruned.archive, heights(1, 2), Hold::Kept(second), slow_work).await.unwrap();
        assert_eq!(*pruned.archive.kept.lock(), [LEASE, LEASE, LEASE, second].map(|time| (heights(1, 2), time)));
    }

    #[tokio::test]
    async fn an_impossible_request_changes_nothing() {
        let pruned = Pruned::start(50).await;
        let put = async |first, last| {
            put_back(&pruned.node, &*pruned.archive, heights(first, last), Duration::MAX, |_| {}).await.unwrap_err()
        };
        assert!(matches!(put(49, 60).await, PutBackError::NotArchived(Height(49))));
        assert!(matches!(put(60, 9999).await, PutBackError::BeyondTip { .. }));
        pruned.stand_in.set_version(280_100);
        assert!(put(60, 60).await.to_string().starts_with("Bitcoin Core 28 cannot take pruned blocks back"));
        assert!(pruned.archive.kept.lock().is_empty());
    }
}
