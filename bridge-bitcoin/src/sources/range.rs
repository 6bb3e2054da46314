//! A range of blocks: from the group as far as it gives them, and else from the node or its peers.

use std::collections::VecDeque;

use bytes::Bytes;
use futures::stream::BoxStream;
use futures::{Stream, StreamExt as _, TryStreamExt as _, stream};
use overlay::{Chain as _, ChainError, Header, ReadError, Sidecar};
use tfr::{BlockHash, Height, Heights, RecordKind};

use crate::peers::MAX_FETCHES;
use crate::{Node, wire};

/// After this many blocks from elsewhere, the group is tried again.
const BLOCKS_AROUND_THE_GROUP: u32 = 1000;

/// A block that has passed every check.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SourcedBlock {
    pub bytes: Bytes,
    /// If not, reading it has shown nothing about the archive.
    pub is_from_group: bool,
}

type Blocks = BoxStream<'static, Result<SourcedBlock, ReadError>>;

/// The blocks at `heights`, upward. Without Bitcoin peers it is [`Sidecar::restore`], and so needs no node.
pub async fn restore_blocks(
    sidecar: &Sidecar,
    node: &Node,
    heights: Heights,
) -> Result<impl Stream<Item = Result<SourcedBlock, ReadError>> + Send + use<>, ReadError> {
    let mut range = Range { sidecar: sidecar.clone(), node: node.clone(), parts: VecDeque::new(), last_hash: None };
    match range.of_group(heights).await {
        Ok(blocks) => range.parts.push_back(Part { left: heights, source: Source::Group(blocks) }),
        Err(_) if node.has_peers().await => {
            demand_reached(node, heights.last()).await?;
            range.parts = cut_at_the_archive(sidecar, heights);
        }
        Err(error) => return Err(with_cause(error, node)),
    }
    Ok(stream::try_unfold(range, async |mut range| Ok(range.next().await?.map(|block| (block, range)))))
}

/// The height of a block that [`restore_blocks`] can give.
pub async fn height_of(sidecar: &Sidecar, node: &Node, hash: BlockHash) -> Result<Height, ReadError> {
    match sidecar.height_of(hash).await {
        Err(_) if node.has_peers().await => {
            let unknown = || ReadError::NotArchived(format!("the block {hash} is not in the node's best chain"));
            node.height_on_best_chain(hash).await.map_err(unavailable)?.ok_or_else(unknown)
        }
        outcome => outcome,
    }
}

fn with_cause(error: ReadError, node: &Node) -> ReadError {
    match (error, node.peer_status().obstacle) {
        (ReadError::NotArchived(why), Some(obstacle)) => ReadError::NotArchived(format!("{why}; and {obstacle}")),
        (error, _) => error,
    }
}

fn unavailable(error: ChainError) -> ReadError {
    ReadError::Unavailable(error.to_string())
}

async fn demand_reached(node: &Node, height: Height) -> Result<(), ReadError> {
    let tip = node.info().await.map_err(unavailable)?.height;
    if tip < height {
        return Err(ReadError::NotArchived(format!("the node's chain ends at height {tip}, below {height}")));
    }
    Ok(())
}

enum Source {
    /// The group is to be tried first, if it has archived these.
    Unopened {
        is_archived: bool,
    },
    Group(Blocks),
    Elsewhere(Blocks),
}

struct Part {
    left: Heights,
    source: Source,
}

fn cut_at_the_archive(sidecar: &Sidecar, heights: Heights) -> VecDeque<Part> {
    let runs = sidecar.group().map(|group| group.catalog().runs(RecordKind::Block)).unwrap_or_default();
    let part = |left, is_archived| Part { left, source: Source::Unopened { is_archived } };
    let (mut parts, mut next) = (VecDeque::new(), heights.first());
    for run in runs.into_iter().filter_map(|run| run.overlap(heights)) {
        parts.extend(run.first().previous().and_then(|last| Heights::new(next, last)).map(|gap| part(gap, false)));
        parts.push_back(part(run, true));
        next = run.last().next();
    }
    parts.extend(Heights::new(next, heights.last()).map(|rest| part(rest, false)));
    parts
}

struct Range {
    sidecar: Sidecar,
    node: Node,
    parts: VecDeque<Part>,
    last_hash: Option<BlockHash>,
}

impl Range {
    async fn next(&mut self) -> Result<Option<SourcedBlock>, ReadError> {
        while let Some(Part { left, mut source }) = self.parts.pop_front() {
            let block = match &mut source {
                Source::Unopened { is_archived: true } => match self.of_group(left).await {
                    Ok(blocks) => {
                        self.parts.push_front(Part { left, source: Source::Group(blocks) });
                        continue;
                    }
                    Err(error) => Err(error),
                },
                Source::Unopened { is_archived: false } => {
                    self.go_around(left, false).await?;
                    continue;
                }
                Source::Group(blocks) => blocks.try_next().await,
                Source::Elsewhere(blocks) => Ok(blocks.try_next().await?),
            };
            match block {
                Ok(Some(block)) => {
                    if let Some(left) = Heights::new(left.first().next(), left.last()) {
                        self.parts.push_front(Part { left, source });
                    }
                    return self.linked(left.first(), block).map(Some);
                }
                Ok(None) => return Err(ReadError::Unavailable(format!("block {} did not come", left.first()))),
                Err(_) if self.node.has_peers().await => self.go_around(left, true).await?,
                Err(error) => return Err(error),
            }
        }
        Ok(None)
    }

    /// Each source keeps to one branch, and a reorganisation may come between two of them.
    fn linked(&mut self, height: Height, block: SourcedBlock) -> Result<SourcedBlock, ReadError> {
        let link = block.bytes.first_chunk().map(wire::link);
        let parent = std::mem::replace(&mut self.last_hash, link.map(|link| link.hash));
        if parent.is_some() && parent != link.map(|link| link.parent) {
            return Err(ReadError::Unavailable(format!("the chain was reorganised near height {height}; try again")));
        }
        Ok(block)
    }

    fn of_group(&self, heights: Heights) -> impl Future<Output = Result<Blocks, ReadError>> + use<> {
        let sidecar = self.sidecar.clone();
        async move {
            let records = sidecar.restore(RecordKind::Block, heights).await?;
            Ok(records.map_ok(|record| SourcedBlock { bytes: record.bytes, is_from_group: true }).boxed())
        }
    }

    /// Puts the first of `heights` next, from the node or its peers, and then the rest.
    async fn go_around(&mut self, heights: Heights, is_archived: bool) -> Result<(), ReadError> {
        let last = heights.last().min(Height(heights.first().0.saturating_add(BLOCKS_AROUND_THE_GROUP - 1)));
        let first_ones = Heights::new(heights.first(), last).unwrap_or(heights);
        let shorter = || ReadError::Unavailable(format!("the node's chain does not reach height {last}"));
        let headers = self.node.headers(first_ones).await.map_err(unavailable)?.ok_or_else(shorter)?;
        let (node, info) = (self.node.clone(), self.node.info().await.map_err(unavailable)?);
        let fetch = move |(height, header)| {
            let (node, chain, may_be_held) = (node.clone(), info.chain.clone(), height >= info.first_block);
            async move { from_node_or_peers(&node, &chain, (height, header), may_be_held).await }
        };
        let wanted: Vec<_> = first_ones.iter().zip(headers).collect();
        // Each has a task of its own, which gives its turn back although the reader has paused.
        let blocks = stream::iter(wanted).map(move |it| in_a_task(fetch(it))).buffered(MAX_FETCHES);
        if let Some(left) = Heights::new(last.next(), heights.last()) {
            self.parts.push_front(Part { left, source: Source::Unopened { is_archived } });
        }
        self.parts.push_front(Part { left: first_ones, source: Source::Elsewhere(blocks.boxed()) });
        Ok(())
    }
}

/// Dropping the future ends the task.
fn in_a_task<T: Send + 'static>(work: impl Future<Output = T> + Send + 'static) -> impl Future<Output = T> {
    let mut task = tokio::task::JoinSet::new();
    task.spawn(work);
    async move { task.join_all().await.remove(0) }
}

async fn from_node_or_peers(
    node: &Node,
    chain: &str,
    (height, header): (Height, Header),
    may_be_held: bool,
) -> Result<SourcedBlock, ReadError> {
    let hash = wire::link(&header).hash;
    let held = if may_be_held { node.record(RecordKind::Block, hash).await.ok().flatten() } else { None };
    let bytes = match held.filter(|block| node.check_block(chain, height, &header, block).is_ok()) {
        Some(block) => block,
        None => node.block_from_peers(hash).await.map_err(unavailable)?,
    };
    Ok(SourcedBlock { bytes, is_from_group: false })
}
