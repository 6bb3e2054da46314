//! Reading filters, their hashes and their headers out of the filter index.

use std::sync::Arc;

use bytes::Bytes;
use tfr::index::{BadRun, IndexKind};
use tfr::{Digest, Height, Heights};

use super::upkeep::give_up_if_damaged;
use crate::context::Context;
use crate::index::{Coverage, IndexError, Run, Stretch};
use crate::node::NodeClient;
use crate::ports::{Chain, FilterPart};

/// An answer ends with the filter that takes it past this.
pub(super) const FILTER_BYTES_AT_ONCE: usize = 2 << 20;

/// As many of `heights`, from the first, as the index has.
pub(super) async fn read_filters(
    context: &Context,
    node_client: &NodeClient,
    coverage: &Coverage,
    (heights, part): (Heights, FilterPart),
) -> Result<Vec<Bytes>, IndexError> {
    let from = if matches!(part, FilterPart::HeaderOfEvery(_)) { Height(0) } else { heights.first() };
    let linked = coverage.linked(IndexKind::Filters, from);
    let stretches: Vec<_> = linked.take_while(|stretch| stretch.heights().first() <= heights.last()).collect();
    let Some(last) = stretches.last() else { return Ok(Vec::new()) };
    // They link up, so the last one vouches for all.
    if node_client.hash_at(last.heights().last()).await? != Some(last.link().hash) {
        return Err(IndexError::ChainMoved);
    }
    let chain = context.chain.clone();
    let read = move || match part {
        FilterPart::Filter => filters(&stretches, heights),
        FilterPart::Hash => hashes(&*chain, &stretches, heights),
        FilterPart::HeaderOfEvery(step) => headers(&*chain, &stretches, heights, step.get()),
    };
    match context.offload(read).await {
        Ok(items) => Ok(items),
        Err((run, error)) => {
            give_up_if_damaged(context, &run, &error).await;
            Err(error)
        }
    }
}

type Read<T> = Result<Vec<T>, (Arc<Run>, IndexError)>;

fn filters(stretches: &[Stretch], heights: Heights) -> Read<Bytes> {
    let (mut filters, mut len) = (Vec::new(), 0);
    for stretch in stretches {
        for height in stretch.heights().overlap(heights).into_iter().flat_map(Heights::iter) {
            let filter = match stretch {
                Stretch::Run(run) => {
                    let bucket = 1 + height.0 - run.head().heights.first().0;
                    run.bucket(bucket).map_err(|error| (run.clone(), error))?.into()
                }
                Stretch::Block(block) => block.filter.get().cloned().unwrap_or_default(),
            };
            len += filter.len();
            filters.push(filter);
            if len > FILTER_BYTES_AT_ONCE {
                return Ok(filters);
            }
        }
    }
    Ok(filters)
}

/// Of all its blocks.
fn hashes_of(chain: &dyn Chain, stretch: &Stretch) -> Read<(Height, Digest)> {
    let hashes: Vec<_> = match stretch {
        Stretch::Run(run) => {
            let is_all = |bytes: &Vec<u8>| bytes.len() as u64 == 32 * run.head().heights.count();
            let bytes = run.bucket(0).and_then(|bytes| Some(bytes).filter(is_all).ok_or(BadRun::Bucket.into()));
            bytes.map_err(|error| (run.clone(), error))?.as_chunks().0.iter().copied().map(Digest).collect()
        }
        Stretch::Block(block) => block.filter.get().map(|filter| chain.filter_hash(filter)).into_iter().collect(),
    };
    Ok(stretch.heights().iter().zip(hashes).collect())
}

fn hashes(chain: &dyn Chain, stretches: &[Stretch], heights: Heights) -> Read<Bytes> {
    let mut found = Vec::new();
    for stretch in stretches {
        let wanted = hashes_of(chain, stretch)?.into_iter().filter(|(height, _)| heights.contains(*height));
        found.extend(wanted.map(|(_, hash)| Bytes::copy_from_slice(&hash.0)));
    }
    Ok(found)
}

/// `stretches` start at genesis.
fn headers(chain: &dyn Chain, stretches: &[Stretch], heights: Heights, step: u32) -> Read<Bytes> {
    let (mut found, mut header) = (Vec::new(), Digest::default());
    for stretch in stretches {
        let (before, run) = (header, if let Stretch::Run(run) = stretch { Some(run) } else { None });
        let known = run.and_then(|run| *run.headers.lock()).filter(|(its_before, _)| *its_before == before);
        if let Some((_, last)) = known.filter(|_| stretch.heights().last() < heights.first()) {
            header = last;
            continue;
        }
        for (height, hash) in hashes_of(chain, stretch)? {
            header = chain.filter_header(hash, header);
            if heights.contains(height) && (height.0 - heights.first().0).is_multiple_of(step) {
                found.push(Bytes::copy_from_slice(&header.0));
            }
        }
        run.iter().for_each(|run| *run.headers.lock() = Some((before, header)));
    }
    Ok(found)
}
