//! Core's `blk` framing, as `-loadblock` reads it: a magic, a length and a block, again and again.

use std::io::{self, Read};

use overlay::HEADER_LEN;

use crate::block::MAX_BLOCK_LEN;
pub use crate::network::magic;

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
         (files in Core's blocks folder are obfuscated unless it runs with blocksxor=0)"
    )]
    NotABlock { offset: u64 },
    #[error(transparent)]
    Io(#[from] io::Error),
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
}

impl<R: Read> Reader<R> {
    pub fn new(source: R) -> Self {
        Self { source: Some(source), offset: 0, magic: None }
    }

    fn read_frame(&mut self, source: &mut R) -> Result<Option<Frame>, BlkError> {
        let offset = self.offset;
        let mut header = Vec::with_capacity(8);
        source.take(8).read_to_end(&mut header)?;
        // Core grows its files ahead of need, so they end in zeros.
        if header.iter().all(|byte| *byte == 0) {
            return if only_zeros(source)? { Ok(None) } else { Err(BlkError::NotABlock { offset }) };
        }
        let (&[magic, len], []) = header.as_chunks::<4>() else { return Err(BlkError::Truncated { offset }) };
        let len = u32::from_le_bytes(len) as usize;
        if magic != *self.magic.get_or_insert(magic) || !(HEADER_LEN..=MAX_BLOCK_LEN).contains(&len) {
            return Err(BlkError::NotABlock { offset });
        }
        let mut block = Vec::with_capacity(len);
        if source.take(len as u64).read_to_end(&mut block)? < len {
            return Err(BlkError::Truncated { offset });
        }
        self.offset += 8 + len as u64;
        Ok(Some(Frame { magic, offset: offset + 8, block }))
    }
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
