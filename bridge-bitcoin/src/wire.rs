//! Bitcoin's serialization and hashing, on borrowed bytes.

use bitcoin_slices::{Parse, bsl};
use overlay::{Header, Link};
use sha2::{Digest as _, Sha256};
use tfr::{BlockHash, Digest};

/// A hash in the byte order of the wire, which is the reverse of the one that people read.
pub(crate) type Hash = [u8; 32];

pub(crate) fn sha256d(parts: &[&[u8]]) -> Hash {
    let mut hasher = Sha256::new();
    for part in parts {
        hasher.update(part);
    }
    Sha256::digest(hasher.finalize()).into()
}

pub(crate) fn reversed(mut hash: Hash) -> Hash {
    hash.reverse();
    hash
}

pub(crate) fn block_hash(hash: Hash) -> BlockHash {
    BlockHash(Digest(reversed(hash)))
}

pub(crate) fn hash_to_hex(hash: Hash) -> String {
    const_hex::encode(reversed(hash))
}

pub(crate) fn hash_from_hex(text: &str) -> Option<Hash> {
    const_hex::decode_to_array(text).ok().filter(|_| text.len() == 64).map(reversed)
}

pub(crate) fn parse_block_hash(text: &str) -> Option<BlockHash> {
    hash_from_hex(text).map(block_hash)
}

pub(crate) fn link(header: &Header) -> Link {
    Link { hash: block_hash(sha256d(&[header])), parent: block_hash(field(header, 4)) }
}

/// The `N` bytes of `header` that start at `offset`.
pub(crate) fn field<const N: usize>(header: &Header, offset: usize) -> [u8; N] {
    *header[offset..].first_chunk().expect("the field lies within a header")
}

/// How many bytes `count` takes on the wire.
pub(crate) fn count_len(count: usize) -> usize {
    match count {
        0..0xfd => 1,
        0xfd..0x1_0000 => 3,
        _ => 5,
    }
}

pub(crate) fn write_count(out: &mut Vec<u8>, count: usize) {
    let [a, b, c, d] = (count as u32).to_le_bytes();
    match count_len(count) {
        1 => out.push(a),
        3 => out.extend_from_slice(&[0xfd, a, b]),
        _ => out.extend_from_slice(&[0xfe, a, b, c, d]),
    }
}

pub(crate) fn write_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    write_count(out, bytes.len());
    out.extend_from_slice(bytes);
}

/// Why bytes are not what they should be.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Malformed {
    #[error("it ends too early")]
    Truncated,
    #[error("it has bytes after its end")]
    TrailingBytes,
    #[error("it has a length that is not in its shortest form")]
    PaddedCount,
    #[error("it has a transaction with unknown flags or a needless witness marker")]
    BadFlags,
    #[error("it does not start with a coinbase")]
    NoCoinbase,
    #[error("it has more transactions than a block has room for")]
    TooManyTransactions,
}

impl From<bitcoin_slices::Error> for Malformed {
    fn from(error: bitcoin_slices::Error) -> Self {
        use bitcoin_slices::Error;
        match error {
            Error::NonMinimalVarInt => Self::PaddedCount,
            Error::UnknownSegwitFlag(_) | Error::SegwitFlagWithoutWitnesses => Self::BadFlags,
            // The others need a visitor, or a transaction of over 4 GiB.
            Error::MoreBytesNeeded | Error::TransactionTooLarge | Error::VisitBreak | Error::Other(_) => {
                Self::Truncated
            }
        }
    }
}

/// The bytes that are still to be read.
#[derive(Clone, Copy)]
pub(crate) struct Cursor<'a>(pub &'a [u8]);

impl<'a> Cursor<'a> {
    pub(crate) fn take(&mut self, len: usize) -> Result<&'a [u8], Malformed> {
        self.0.split_off(..len).ok_or(Malformed::Truncated)
    }

    pub(crate) fn array<const N: usize>(&mut self) -> Result<&'a [u8; N], Malformed> {
        let (array, rest) = self.0.split_first_chunk().ok_or(Malformed::Truncated)?;
        self.0 = rest;
        Ok(array)
    }

    /// One of `bitcoin_slices`' types, and its bytes. They outlive it, which those that it lends do not.
    pub(crate) fn parse<T: Parse<'a>>(&mut self) -> Result<(T, &'a [u8]), Malformed> {
        let result = T::parse(self.0)?;
        let raw = self.take(result.consumed())?;
        Ok((result.parsed_owned(), raw))
    }

    /// A number of things that follow. Each takes at least a byte, so the count is bounded by the input.
    pub(crate) fn count(&mut self) -> Result<usize, Malformed> {
        let mut consumed = 0;
        let count = bsl::scan_len(self.0, &mut consumed)?;
        self.take(consumed)?;
        usize::try_from(count).ok().filter(|&count| count <= self.0.len()).ok_or(Malformed::Truncated)
    }

    /// Bytes that follow their length.
    pub(crate) fn bytes(&mut self) -> Result<&'a [u8], Malformed> {
        let len = self.count()?;
        self.take(len)
    }

    pub(crate) fn finish(self) -> Result<(), Malformed> {
        if self.0.is_empty() { Ok(()) } else { Err(Malformed::TrailingBytes) }
    }
}
