//! Core's `blk` framing, as `-loadblock` reads it: a magic, a length and a block, again and again.

use std::fs::File;
use std::io::{self, BufReader, Read};
use std::os::unix::fs::FileExt as _;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use overlay::HEADER_LEN;

use crate::block::MAX_BLOCK_LEN;
use crate::network::Network;
pub use crate::network::magic;

/// What Core XORs its block files with, over and over from each file's first byte. It is the content of `xor.dat`.
type XorKey = [u8; 8];

/// What goes before a block of `block_len` bytes.
pub fn frame_header(magic: [u8; 4], block_len: usize) -> [u8; 8] {
    let mut header = [0; 8];
    header[..4].copy_from_slice(&magic);
    header[4..].copy_from_slice(&(block_len as u32).to_le_bytes());
    header
}

/// Why a `blk` file cannot be read further.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum BlkError {
    #[error("the file is truncated: it ends inside the block that starts at byte {offset}; copy it again")]
    Truncated { offset: u64 },
    #[error(
        "there is no block at byte {offset}: the file is damaged, or is not in blk framing \
         (a file from Core's blocks folder needs that folder's xor.dat beside it)"
    )]
    NotABlock { offset: u64 },
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("cannot take the key of Core's block files from {path}: {reason}")]
    BadKey { path: PathBuf, reason: String },
}

/// A block, as found in a file.
#[derive(Debug)]
#[non_exhaustive]
pub struct Frame {
    pub magic: [u8; 4],
    /// Where the block's own bytes start.
    pub offset: u64,
    pub block: Vec<u8>,
}

/// Yields the blocks of a `blk` file, one at a time. It ends after an error.
pub struct Reader<R> {
    source: Option<R>,
    offset: u64,
    magic: Option<[u8; 4]>,
    key: XorKey,
}

impl<R: Read> Reader<R> {
    pub fn new(source: R) -> Self {
        Self { source: Some(source), offset: 0, magic: None, key: XorKey::default() }
    }

    fn read_frame(&mut self, source: &mut R) -> Result<Option<Frame>, BlkError> {
        let offset = self.offset;
        let mut header = Vec::with_capacity(8);
        source.take(8).read_to_end(&mut header)?;
        // Core grows its files ahead of need, so they end in zeros, which are not XORed.
        if header.iter().all(|byte| *byte == 0) {
            return if only_zeros(source)? { Ok(None) } else { Err(BlkError::NotABlock { offset }) };
        }
        unmask(self.key, offset, &mut header);
        let (&[magic, len], []) = header.as_chunks::<4>() else { return Err(BlkError::Truncated { offset }) };
        let len = u32::from_le_bytes(len) as usize;
        if magic != *self.magic.get_or_insert(magic) || !(HEADER_LEN..=MAX_BLOCK_LEN).contains(&len) {
            return Err(BlkError::NotABlock { offset });
        }
        let mut block = Vec::with_capacity(len);
        if source.take(len as u64).read_to_end(&mut block)? < len {
            return Err(BlkError::Truncated { offset });
        }
        unmask(self.key, offset + 8, &mut block);
        self.offset += 8 + len as u64;
        Ok(Some(Frame { magic, offset: offset + 8, block }))
    }
}

/// A `blk` file on disk, plain or as Core keeps it.
pub(crate) struct BlkFile {
    file: Arc<File>,
    key: XorKey,
}

impl BlkFile {
    pub(crate) fn open(path: &Path) -> Result<Self, BlkError> {
        let (file, mut start) = (File::open(path)?, [0; 4]);
        // A plain file may have been put beside Core's own.
        let is_plain = file.read_exact_at(&mut start, 0).is_ok() && Network::with_magic(start).is_some();
        let key = if is_plain { XorKey::default() } else { read_key(&path.canonicalize()?.with_file_name("xor.dat"))? };
        Ok(Self { file: Arc::new(file), key })
    }

    /// The file itself, unless it is XORed.
    pub(crate) fn plain(&self) -> Option<Arc<File>> {
        (self.key == XorKey::default()).then(|| self.file.clone())
    }

    /// Its blocks. It can be gone through only once.
    pub(crate) fn frames(&self) -> Reader<BufReader<&File>> {
        Reader { key: self.key, ..Reader::new(BufReader::new(&*self.file)) }
    }

    pub(crate) fn read_exact_at(&self, bytes: &mut [u8], offset: u64) -> io::Result<()> {
        self.file.read_exact_at(bytes, offset)?;
        unmask(self.key, offset, bytes);
        Ok(())
    }
}

/// Core before version 28 has no such file, and XORs nothing.
fn read_key(path: &Path) -> Result<XorKey, BlkError> {
    let bad = |reason| BlkError::BadKey { path: path.to_owned(), reason };
    let mut bytes = Vec::new();
    match File::open(path).and_then(|file| file.take(size_of::<XorKey>() as u64 + 1).read_to_end(&mut bytes)) {
        Ok(_) => bytes.try_into().map_err(|_| bad("it must be 8 bytes long; copy it again".to_owned())),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(XorKey::default()),
        Err(error) => Err(bad(error.to_string())),
    }
}

/// `bytes` were read at `offset` in their file.
fn unmask(mut key: XorKey, offset: u64, bytes: &mut [u8]) {
    if key == XorKey::default() {
        return;
    }
    key.rotate_left((offset % 8) as usize);
    let (words, rest) = bytes.as_chunks_mut::<8>();
    for word in words {
        *word = (u64::from_ne_bytes(*word) ^ u64::from_ne_bytes(key)).to_ne_bytes();
    }
    rest.iter_mut().zip(key).for_each(|(byte, mask)| *byte ^= mask);
}

fn only_zeros(source: &mut impl Read) -> io::Result<bool> {
    let mut buffer = [0; 8192];
    loop {
        match source.read(&mut buffer)? {
            0 => return Ok(true),
            len if buffer[..len].iter().any(|byte| *byte != 0) => return Ok(false),
            _ => {}
        }
    }
}

impl<R: Read> Iterator for Reader<R> {
    type Item = Result<Frame, BlkError>;

    fn next(&mut self) -> Option<Self::Item> {
        let mut source = self.source.take()?;
        let frame = self.read_frame(&mut source).transpose()?;
        self.source = frame.is_ok().then_some(source);
        Some(frame)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn file() -> Vec<u8> {
        let magic = magic("regtest").unwrap();
        [&frame_header(magic, 90)[..], &[1; 90], &frame_header(magic, 300), &[2; 300]].concat()
    }

    fn read(bytes: &[u8]) -> Result<Vec<Frame>, BlkError> {
        Reader::new(bytes).collect()
    }

    #[test]
    fn frames_come_back_and_trailing_zeros_are_ignored() {
        assert_eq!(file()[98..106], [0xfa, 0xbf, 0xb5, 0xda, 0x2c, 1, 0, 0]);
        let frames = read(&[file(), vec![0; 20_000]].concat()).unwrap();
        assert_eq!(frames.iter().map(|f| (f.offset, f.block.len())).collect::<Vec<_>>(), [(8, 90), (106, 300)]);
    }

    #[test]
    fn a_cut_anywhere_in_a_frame_names_that_frame() {
        for len in 99..file().len() {
            assert!(matches!(read(&file()[..len]), Err(BlkError::Truncated { offset: 98 })), "{len}");
        }
    }

    #[test]
    fn other_bytes_are_not_taken_for_blocks() {
        assert!(matches!(read(b"this is a text file"), Err(BlkError::NotABlock { offset: 0 })));
        assert!(matches!(read(&[file(), vec![0; 9], file()].concat()), Err(BlkError::NotABlock { offset: 406 })));
    }
}
