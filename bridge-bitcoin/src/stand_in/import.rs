//! Builds a stand-in's chain from real blocks on disk.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{self, BufReader};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use overlay::HEADER_LEN;
use tfr::Height;

use super::chain::{Body, Draft, StandInChain, merkle_root};
use crate::blk::{BlkError, Reader};
use crate::block::{Block, MAX_BLOCK_LEN};
use crate::check::{BadBlock, COMMITMENT_PREFIX, check_block};
use crate::network::{Network, REGTEST};
use crate::wire::{Hash, Malformed, link, write_count};

/// Working out what blocks spend takes memory in proportion, so longer files are served without spent outputs.
const MAX_LEN_WITH_SPENT: u64 = 64 << 20;
/// Bodies stay in memory. Further files add nothing that repeating these does not.
const MAX_BODIES_LEN: usize = 256 << 20;

/// Why files make no chain.
#[derive(Debug, thiserror::Error)]
#[error("cannot make a chain from {path}: {cause}")]
pub struct ImportError {
    path: PathBuf,
    cause: Cause,
}

#[derive(Debug, thiserror::Error)]
enum Cause {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    Blk(#[from] BlkError),
    #[error("it holds no blocks")]
    Empty,
    #[error("it does not start with the magic of a known network; give a file in blk framing")]
    UnknownMagic,
    #[error("block {0} in it does not follow the one before; the blocks must be in order, from height 0")]
    OutOfOrder(Height),
    #[error("block {0} in it is bad: {1}")]
    BadBlock(Height, BadBlock),
    #[error("it is not one raw block: {0}")]
    NotABlock(BadBlock),
}

fn at<T>(path: &Path, result: Result<T, impl Into<Cause>>) -> Result<T, ImportError> {
    result.map_err(|cause| ImportError { path: path.to_owned(), cause: cause.into() })
}

impl StandInChain {
    /// The chain in a `blk` file, which must be in order from height 0. Blocks stay in the file.
    pub fn from_blk(path: &Path) -> Result<Self, ImportError> {
        at(path, read_blk(path))
    }

    /// The transactions of the raw blocks in `dir`, one block a file, under fresh regtest headers, repeated until
    /// the chain has `size` bytes. It has no spent outputs.
    pub fn from_bodies(dir: &Path, size: u64) -> Result<Self, ImportError> {
        let entries = fs::read_dir(dir).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
        let mut paths: Vec<PathBuf> = at(dir, entries)?;
        let is_hidden = |path: &Path| path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."));
        paths.retain(|path| path.is_file() && !is_hidden(path));
        paths.sort();
        let (mut bodies, mut held) = (Vec::new(), 0);
        for path in paths {
            let (root, body) = at(&path, read_body(&path))?;
            held += body.len();
            bodies.push((root, body));
            if held >= MAX_BODIES_LEN {
                break;
            }
        }
        if bodies.is_empty() {
            return at(dir, Err(Cause::Empty));
        }
        let mut draft = Draft::regtest();
        draft.has_spent = false;
        for (root, body) in bodies.iter().cycle() {
            if draft.total_len() >= size {
                break;
            }
            draft.mine(*root, Body::Shared(body.clone()), HEADER_LEN + body.len());
        }
        Ok(draft.finish())
    }
}

fn read_blk(path: &Path) -> Result<StandInChain, Cause> {
    let file = Arc::new(File::open(path)?);
    let mut coins = (file.metadata()?.len() <= MAX_LEN_WITH_SPENT).then(Coins::default);
    let mut draft = None;
    for frame in Reader::new(BufReader::new(&*file)) {
        let frame = frame?;
        let network = Network::with_magic(frame.magic).ok_or(Cause::UnknownMagic)?;
        let draft = draft.get_or_insert_with(|| Draft::empty(network));
        let height = draft.next_height();
        let block = Block::parse(&frame.block).map_err(|error| Cause::BadBlock(height, error.into()))?;
        if link(block.header).parent != draft.tip_hash() {
            return Err(Cause::OutOfOrder(height));
        }
        check_block(network, height, block.header, block.raw).map_err(|error| Cause::BadBlock(height, error))?;
        let spent = coins.as_mut().and_then(|coins| coins.spend(&block));
        if spent.is_none() {
            (coins, draft.has_spent) = (None, false);
        }
        draft.push(*block.header, Body::InFile { file: file.clone(), offset: frame.offset, spent }, block.raw.len());
    }
    draft.map(Draft::finish).ok_or(Cause::Empty)
}

/// A block's merkle root and the bytes after its header.
fn read_body(path: &Path) -> Result<(Hash, Bytes), Cause> {
    if fs::metadata(path)?.len() > MAX_BLOCK_LEN as u64 {
        return Err(Cause::NotABlock(BadBlock::TooLong));
    }
    let mut raw = fs::read(path)?;
    let header = raw.first_chunk().ok_or(Cause::NotABlock(Malformed::Truncated.into()))?;
    match check_block(&REGTEST, Height(1), header, &raw) {
        Ok(()) => {}
        // A commitment from before segwit would be binding on regtest, so it is made into plain data.
        Err(BadBlock::StrippedWitnesses) => {
            let tag = raw.windows(COMMITMENT_PREFIX.len()).position(|bytes| bytes == COMMITMENT_PREFIX);
            raw[tag.expect("the check found a commitment") + 2] = 0;
        }
        Err(error) => return Err(Cause::NotABlock(error)),
    }
    let root = merkle_root(&Block::parse(&raw).map_err(|error| Cause::NotABlock(error.into()))?);
    Ok((root, Bytes::from(raw).slice(HEADER_LEN..)))
}

/// The serialized outputs that are not spent yet.
#[derive(Default)]
struct Coins(HashMap<Vec<u8>, Vec<u8>>);

impl Coins {
    /// The record of what `block` spends. `None` if it spends a coin that the chain never made.
    fn spend(&mut self, block: &Block) -> Option<Bytes> {
        let mut record = Vec::new();
        write_count(&mut record, block.txs.len());
        for (index, tx) in block.txs.iter().enumerate() {
            let inputs: Vec<_> = tx.inputs().filter(|_| index > 0).collect();
            write_count(&mut record, inputs.len());
            for input in inputs {
                record.extend(self.0.remove(&input.outpoint[..])?);
            }
            let txid = tx.txid();
            for (output, number) in tx.outputs().iter().zip(0_u32..) {
                let mut coin = Vec::new();
                output.write(&mut coin);
                self.0.insert([&txid[..], &number.to_le_bytes()].concat(), coin);
            }
        }
        Some(record.into())
    }
}
