//! Builds a stand-in's chain from real blocks on disk.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt as _;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use overlay::HEADER_LEN;
use tfr::{BlockHash, Height};

use super::chain::{Body, Draft, StandInChain, merkle_root};
use crate::blk::{BlkError, BlkFile};
use crate::block::{Block, MAX_BLOCK_LEN};
use crate::check::{BadBlock, COMMITMENT_PREFIX, check_block};
use crate::network::{Network, REGTEST};
use crate::wire::{Hash, Malformed, link, write_count};

/// Working out what blocks spend takes memory in proportion, so longer files are served without spent outputs.
const MAX_LEN_WITH_SPENT: u64 = 64 << 20;
/// Bodies stay in memory. Further files add nothing that repeating these does not.
const MAX_BODIES_LEN: usize = 256 << 20;
/// Each stays open. As Core fills them, these hold 32 GiB.
const MAX_BLK_FILES: usize = 256;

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
    #[error("it lacks block {0}, so the later ones cannot be put in order; the chain must be whole from height 0")]
    Gap(Height),
    #[error("it lacks the block at height 0; give the first block file of a node that has not pruned")]
    NoStart,
    #[error("it holds no blk*.dat; give Core's blocks folder, or one file")]
    NoBlkFiles,
    #[error(
        "it holds over {MAX_BLK_FILES} block files; give its blk00000.dat, or a copy of the first files and xor.dat"
    )]
    TooManyFiles,
    #[error("its blocks are of another network than those of the files before it")]
    OtherNetwork,
    #[error("cannot keep its blocks in a temporary file: {0}; set TMPDIR")]
    Spool(io::Error),
    #[error("block {0} in it is bad: {1}")]
    BadBlock(Height, BadBlock),
    #[error("it is not one raw block: {0}")]
    NotABlock(BadBlock),
}

fn at<T>(path: &Path, result: Result<T, impl Into<Cause>>) -> Result<T, ImportError> {
    result.map_err(|cause| ImportError { path: path.to_owned(), cause: cause.into() })
}

impl StandInChain {
    /// The longest chain from height 0 in a `blk` file, or in Core's blocks folder. Blocks stay on disk: in their
    /// file, or in a temporary one if that is XORed.
    pub fn from_blk(path: &Path) -> Result<Self, ImportError> {
        let mut found = Found::default();
        for file in at(path, blk_files(path))? {
            at(&file, found.add(&file))?;
        }
        // Core stores blocks as they come, so its last ones may follow blocks that are in a later file, or still due.
        at(path, found.into_chain(path.is_dir() || is_cores_file(path)))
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

fn is_cores_file(path: &Path) -> bool {
    let number = path.file_name().and_then(|name| name.to_str()?.strip_prefix("blk")?.strip_suffix(".dat"));
    number.is_some_and(|number| number.parse::<u32>().is_ok())
}

fn blk_files(path: &Path) -> Result<Vec<PathBuf>, Cause> {
    if !path.is_dir() {
        return Ok(vec![path.to_owned()]);
    }
    let folder = Some(path.join("blocks")).filter(|inner| inner.is_dir()).unwrap_or_else(|| path.to_owned());
    let mut files = fs::read_dir(folder)?.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()?;
    files.retain(|file| is_cores_file(file));
    files.sort();
    match files.len() {
        0 => Err(Cause::NoBlkFiles),
        1..=MAX_BLK_FILES => Ok(files),
        _ => Err(Cause::TooManyFiles),
    }
}

/// Where a block lies.
struct Place {
    file: Arc<BlkFile>,
    offset: u64,
    len: usize,
    parent: BlockHash,
}

/// The blocks of some files, in any order, with stale ones among them.
#[derive(Default)]
struct Found {
    network: Option<&'static Network>,
    places: HashMap<BlockHash, Place>,
    children: HashMap<BlockHash, Vec<BlockHash>>,
}

impl Found {
    fn add(&mut self, path: &Path) -> Result<(), Cause> {
        let file = Arc::new(BlkFile::open(path)?);
        for frame in file.frames() {
            let frame = frame?;
            let network = Network::with_magic(frame.magic).ok_or(Cause::UnknownMagic)?;
            if *self.network.get_or_insert(network) != network {
                return Err(Cause::OtherNetwork);
            }
            let link = link(frame.block.first_chunk().expect("a frame is at least a header long"));
            let place = Place { file: file.clone(), offset: frame.offset, len: frame.block.len(), parent: link.parent };
            if self.places.insert(link.hash, place).is_none() {
                self.children.entry(link.parent).or_default().push(link.hash);
            }
        }
        Ok(())
    }

    /// The longest branch from height 0 up, and the number of blocks on all branches. Of equals, the first found wins.
    fn longest_branch(&self) -> (Vec<&Place>, usize) {
        let (mut level, mut linked) = (vec![BlockHash::default()], 0);
        loop {
            let next: Vec<_> = level.iter().filter_map(|hash| self.children.get(hash)).flatten().copied().collect();
            if next.is_empty() {
                break;
            }
            linked += next.len();
            level = next;
        }
        let tip = self.places.get(&level[0]);
        let mut branch: Vec<_> = std::iter::successors(tip, |place| self.places.get(&place.parent)).collect();
        branch.reverse();
        (branch, linked)
    }

    fn into_chain(self, may_have_gaps: bool) -> Result<StandInChain, Cause> {
        let network = self.network.ok_or(Cause::Empty)?;
        let (branch, linked) = self.longest_branch();
        if branch.is_empty() {
            return Err(Cause::NoStart);
        }
        if linked < self.places.len() && !may_have_gaps {
            return Err(Cause::Gap(Height(branch.len() as u32)));
        }
        let total_len: u64 = branch.iter().map(|place| place.len as u64).sum();
        let mut coins = (total_len <= MAX_LEN_WITH_SPENT).then(Coins::default);
        let (mut draft, mut raw, mut spool) = (Draft::empty(network), Vec::new(), Spool::default());
        for Place { file, offset, len, .. } in branch {
            raw.resize(*len, 0);
            file.read_exact_at(&mut raw, *offset)?;
            let height = draft.next_height();
            let block = Block::parse(&raw).map_err(|error| Cause::BadBlock(height, error.into()))?;
            check_block(network, height, block.header, block.raw).map_err(|error| Cause::BadBlock(height, error))?;
            let spent = coins.as_mut().and_then(|coins| coins.spend(&block));
            if spent.is_none() {
                (coins, draft.has_spent) = (None, false);
            }
            let (file, offset) = match file.plain() {
                Some(file) => (file, *offset),
                None => spool.append(&raw).map_err(Cause::Spool)?,
            };
            draft.push(*block.header, Body::InFile { file, offset, spent }, block.raw.len());
        }
        Ok(draft.finish())
    }
}

/// A nameless temporary file, for blocks whose XOR has been undone.
#[derive(Default)]
struct Spool {
    file: Option<Arc<File>>,
    len: u64,
}

impl Spool {
    fn append(&mut self, block: &[u8]) -> io::Result<(Arc<File>, u64)> {
        let file = match &self.file {
            Some(file) => file.clone(),
            None => {
                let path = std::env::temp_dir().join(format!("gcblock-blocks-{:016x}", rand::random::<u64>()));
                let file = File::create_new(&path)?;
                fs::remove_file(&path)?;
                self.file.insert(Arc::new(file)).clone()
            }
        };
        let offset = self.len;
        file.write_all_at(block, offset)?;
        self.len += block.len() as u64;
        Ok((file, offset))
    }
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::blk::{frame_header, magic};

    const KEY: [u8; 8] = [0x5a, 1, 0xfe, 77, 0, 0x80, 3, 200];

    /// As Core writes it: XORed, and then grown with plain zeros.
    fn cores_file(blocks: impl IntoIterator<Item = Bytes>) -> Vec<u8> {
        let frame = |block: Bytes| [&frame_header(magic("regtest").unwrap(), block.len())[..], &block].concat();
        let masked = blocks.into_iter().flat_map(frame).zip(KEY.iter().cycle()).map(|(byte, mask)| byte ^ mask);
        masked.chain([0; 999]).collect()
    }

    fn blocks(chain: &StandInChain) -> Vec<Bytes> {
        (0..=chain.height().0).map(|height| chain.block(Height(height))).collect()
    }

    #[test]
    fn cores_files_are_read_xored_out_of_order_and_with_stale_blocks() {
        let (chain, dir) = (StandInChain::generate(8, 5), tempfile::tempdir().unwrap());
        let (all, stale) = (blocks(&chain), chain.forked(Height(2), 1, 9).block(Height(2)));
        let (folder, some) = (dir.path().join("blocks"), |heights: [usize; 4]| heights.map(|at| all[at].clone()));
        fs::create_dir(&folder).unwrap();
        fs::write(folder.join("xor.dat"), KEY).unwrap();
        fs::write(folder.join("rev00000.dat"), "not blocks").unwrap();
        let first = [stale].into_iter().chain(some([0, 2, 1, 5])).chain([all[3].clone()]);
        fs::write(folder.join("blk00000.dat"), cores_file(first)).unwrap();
        fs::write(folder.join("blk00001.dat"), cores_file(some([7, 4, 6, 4]))).unwrap();
        for path in [dir.path(), &folder] {
            assert_eq!(blocks(&StandInChain::from_blk(path).unwrap()), all);
        }
        assert_eq!(blocks(&StandInChain::from_blk(&folder.join("blk00000.dat")).unwrap()), all[..4]);
    }

    #[test]
    fn a_missing_or_wrong_key_and_a_pruned_start_are_named() {
        let (all, dir) = (blocks(&StandInChain::generate(3, 5)), tempfile::tempdir().unwrap());
        let write = |name: &str, bytes: &[u8]| fs::write(dir.path().join(name), bytes).unwrap();
        let assert_refused = |cause: &str| {
            let error = StandInChain::from_blk(dir.path()).unwrap_err().to_string();
            assert!(error.contains(cause), "{error}");
        };
        assert_refused("no blk*.dat");
        write("blk00007.dat", &cores_file(all[1..].to_vec()));
        assert_refused("xor.dat beside it");
        write("xor.dat", &KEY[..7]);
        assert_refused("8 bytes");
        write("xor.dat", &[0x33; 8]);
        assert_refused("xor.dat beside it");
        write("xor.dat", &KEY);
        assert_refused("height 0");
        (0..=MAX_BLK_FILES).for_each(|number| write(&format!("blk{number:05}.dat"), b""));
        assert_refused("over 256 block files");
    }
}
