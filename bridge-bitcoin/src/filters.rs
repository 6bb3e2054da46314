//! Basic block filters (BIP 158): making one, chaining their headers, and searching the sidecar's.

use std::sync::Arc;

use bitcoin::bip158::{BlockFilter, GcsFilterWriter};
use bitcoin::hashes::Hash as _;
use overlay::{Archive, ChainError, FilterPart, ReadError};
use tfr::{BlockHash, Digest, Height, Heights};

use crate::Node;
use crate::block::{Block, Outputs};
use crate::spent;
use crate::wire::{reversed, sha256d};

/// BIP 158's M and P.
const INVERSE_FALSE_RATE: u64 = 784_931;
const REMAINDER_BITS: u8 = 19;
const OP_RETURN: u8 = 0x6a;
/// Bounds the hashes that are asked of the node at once.
const FILTERS_AT_ONCE: u32 = 2000;

pub(crate) fn of_block(block: &Block, spent: &[u8]) -> Result<Vec<u8>, String> {
    let lists = spent::parse(spent).map_err(|error| format!("a record of spent outputs is bad: {error}"))?;
    let inputs = block.txs.iter().skip(1).map(|tx| tx.inputs().count());
    if !inputs.eq(lists.iter().skip(1).map(|list| list.iter().count())) {
        return Err("the spent outputs do not fit their block".to_owned());
    }
    let (hash, mut filter) = (sha256d(&[block.header]), Vec::new());
    let [k0, k1] = [0, 1].map(|at| u64::from_le_bytes(hash.as_chunks().0[at]));
    let mut writer = GcsFilterWriter::new(&mut filter, k0, k1, INVERSE_FALSE_RATE, REMAINDER_BITS);
    let made = block.txs.iter().flat_map(|tx| tx.outputs().iter()).filter(|it| it.script.first() != Some(&OP_RETURN));
    // The writer leaves empty scripts out, and takes each other one once.
    made.chain(lists.into_iter().flat_map(Outputs::iter)).for_each(|output| writer.add_element(output.script));
    writer.finish().map_err(|error| error.to_string())?;
    Ok(filter)
}

/// These two are in the byte order of the wire.
pub(crate) fn hash(filter: &[u8]) -> Digest {
    Digest(sha256d(&[filter]))
}

pub(crate) fn header(filter_hash: Digest, previous: Digest) -> Digest {
    Digest(sha256d(&[&filter_hash.0, &previous.0]))
}

/// What one step of a search has found.
pub(crate) struct Searched {
    /// It has gone as far as this.
    pub last: Height,
    pub matches: Vec<(Height, BlockHash)>,
}

/// Searches the sidecar's filters for `scripts`, from the first of `heights` for one step. `None` if it lacks the first.
pub(crate) async fn search(
    node: &Node,
    archive: &dyn Archive,
    scripts: Arc<[Vec<u8>]>,
    heights: Heights,
) -> Result<Option<Searched>, ChainError> {
    let moved = || ChainError::Unavailable("the node's chain changed during a search of its filters".to_owned());
    let (first, last) =
        (heights.first(), heights.last().min(Height(heights.first().0.saturating_add(FILTERS_AT_ONCE - 1))));
    let (step, last_hash) = (Heights::new(first, last).ok_or_else(moved)?, node.hashes(vec![last]).await?);
    let unavailable = |error: ReadError| ChainError::Unavailable(error.to_string());
    let filters = archive.block_filters(step, FilterPart::Filter).await.map_err(unavailable)?;
    let covered: Vec<_> = step.iter().take(filters.len()).collect();
    let Some(&reached) = covered.last() else { return Ok(None) };
    let hashes = node.hashes(covered.clone()).await?.ok_or_else(moved)?;
    // A filter is keyed by its block's hash, so with another branch's it would match nothing.
    if node.hashes(vec![last]).await? != last_hash {
        return Err(moved());
    }
    let matching = move || {
        let blocks = covered.into_iter().zip(hashes).zip(filters);
        blocks.filter(|((_, hash), filter)| matches(filter, *hash, &scripts)).map(|(block, _)| block).collect()
    };
    let matches = tokio::task::spawn_blocking(matching).await.map_err(|error| ChainError::Failed(error.to_string()))?;
    Ok(Some(Searched { last: reached, matches }))
}

/// A filter that cannot be read rules nothing out.
fn matches(filter: &[u8], block: BlockHash, scripts: &[Vec<u8>]) -> bool {
    let block = bitcoin::BlockHash::from_byte_array(reversed(block.0.0));
    !scripts.is_empty() && BlockFilter::new(filter).match_any(&block, scripts.iter().map(Vec::as_slice)).unwrap_or(true)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::{hash_to_hex, link};

    /// The first of BIP 158's test vectors.
    #[test]
    fn testnets_first_block_has_the_published_filter() {
        let genesis = bitcoin::constants::genesis_block(bitcoin::Network::Testnet);
        let raw = bitcoin::consensus::serialize(&genesis);
        let block = Block::parse(&raw).unwrap();
        let filter = of_block(&block, &[1, 0]).unwrap();
        assert_eq!(const_hex::encode(&filter), "019dfca8");
        let first_header = hash_to_hex(header(hash(&filter), Digest::default()).0);
        assert_eq!(first_header, "21584579b7eb08997773e5aeff3a7f932700042d0ed2a6129012b7d7ae81b750");
        let (paid, hash) = (genesis.txdata[0].output[0].script_pubkey.to_bytes(), link(block.header).hash);
        assert!(
            matches(&filter, hash, &[vec![0x51], paid])
                && !matches(&filter, hash, &[vec![0x51]])
                && !matches(&filter, hash, &[])
        );
        assert!(of_block(&block, &[2, 0, 0]).is_err());
    }
}
