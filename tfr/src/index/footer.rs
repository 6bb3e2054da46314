//! The end of a run's file, which says where each bucket lies and vouches for every byte before it.

use std::ops::Range;

use super::geometry::Geometry;
use super::rice::Decoder;
use super::{Form, IndexKind, Key, Posting, RunHead};
use crate::{BlockHash, Digest, Height, Heights};

const MAGIC_AND_VERSION: &[u8; 5] = b"gcbx\x01";
const FOOTER_PURPOSE: &str = "gcblock index run 1";
const PIECE_PURPOSE: &str = "gcblock index piece 1";
const DIGEST_LEN: usize = 32;
/// A bucket's end and its checksum.
const ROW_LEN: usize = 8;
/// So many are still in the CPU's cache when they are decoded.
const BUCKETS_A_READ: usize = 64;

/// A run is copied, and checked against its digest, in pieces of this length.
pub const PIECE_LEN: usize = 512 << 10;
/// The footer's last bytes, which give its length.
pub const TRAILER_LEN: usize = 5 + 2 + 4 * 4 + 3 * DIGEST_LEN;
/// Enough for 8,192 blocks of nothing but inputs.
pub const MAX_FOOTER_LEN: usize = 8 << 20;

/// Why bytes are not a run, or a part of this one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum BadRun {
    #[error("its footer is damaged, or of another version")]
    Footer,
    #[error("one of its buckets is damaged")]
    Bucket,
    #[error("one of its pieces is damaged")]
    Piece,
    #[error("its keys are not those that it was begun with")]
    Postings,
}

/// Collects a footer while its run's body is written.
#[derive(Default)]
pub(super) struct FooterBuilder {
    rows: Vec<u8>,
    piece_digests: Vec<u8>,
    body_len: u32,
}

impl FooterBuilder {
    pub(super) fn add_bucket(&mut self, bytes: &[u8]) -> Result<(), BadRun> {
        let end = u32::try_from(bytes.len()).ok().and_then(|len| self.body_len.checked_add(len));
        self.body_len = end.ok_or(BadRun::Postings)?;
        self.rows.extend(self.body_len.to_le_bytes().into_iter().chain(crc32fast::hash(bytes).to_le_bytes()));
        Ok(())
    }

    pub(super) fn add_piece(&mut self, bytes: &[u8]) {
        self.piece_digests.extend(Digest::tagged(PIECE_PURPOSE, bytes).0);
    }

    pub(super) fn finish(self, head: &RunHead) -> Vec<u8> {
        let mut bytes = self.rows;
        bytes.extend(self.piece_digests);
        bytes.extend(MAGIC_AND_VERSION);
        bytes.extend([head.kind as u8, head.form as u8]);
        let numbers = [head.heights.first().0, head.heights.last().0, head.postings, self.body_len];
        bytes.extend(numbers.into_iter().flat_map(u32::to_le_bytes));
        bytes.extend([head.parent_hash, head.last_hash].into_iter().flat_map(|hash| hash.0.0));
        bytes.extend(Digest::tagged(FOOTER_PURPOSE, &bytes).0);
        bytes
    }
}

/// A footer that has passed its checks.
#[derive(Clone, Debug)]
pub struct Footer {
    bytes: Vec<u8>,
    head: RunHead,
    body_len: u32,
    geometry: Geometry,
}

/// The head and the body's length, from bytes that end with a trailer.
fn read_trailer(end: &[u8]) -> Option<(RunHead, u32)> {
    let (&[kind, form], rest) =
        end.last_chunk::<TRAILER_LEN>()?.strip_prefix(MAGIC_AND_VERSION)?.split_first_chunk()?;
    let (numbers, hashes) = rest.split_first_chunk::<16>()?;
    let [first, last, postings, body_len] = std::array::from_fn(|at| u32::from_le_bytes(numbers.as_chunks().0[at]));
    let [parent_hash, last_hash] = std::array::from_fn(|at| BlockHash(Digest(hashes.as_chunks().0[at])));
    let (kind, form) =
        (*IndexKind::ALL.get(usize::from(kind))?, *[Form::Long, Form::Short, Form::Filters].get(usize::from(form))?);
    let heights = Heights::new(Height(first), Height(last))?;
    Some((RunHead { kind, form, heights, parent_hash, last_hash, postings }, body_len))
}

impl Footer {
    /// The length of the footer that ends with these [`TRAILER_LEN`] bytes.
    pub fn len_by_trailer(trailer: &[u8]) -> Result<usize, BadRun> {
        let (head, body_len) = read_trailer(trailer).ok_or(BadRun::Footer)?;
        let (buckets, pieces) = (Geometry::of(&head).buckets as usize, (body_len as usize).div_ceil(PIECE_LEN));
        Some(buckets * ROW_LEN + pieces * DIGEST_LEN + TRAILER_LEN)
            .filter(|len| *len <= MAX_FOOTER_LEN)
            .ok_or(BadRun::Footer)
    }

    pub fn parse(bytes: Vec<u8>) -> Result<Self, BadRun> {
        let (head, body_len) = read_trailer(&bytes).ok_or(BadRun::Footer)?;
        let footer = Self { geometry: Geometry::of(&head), bytes, head, body_len };
        let is_sound = Self::len_by_trailer(&footer.bytes)? == footer.bytes.len()
            && Digest::tagged(FOOTER_PURPOSE, &footer.bytes[..footer.bytes.len() - DIGEST_LEN]) == footer.digest()
            && (0..footer.buckets()).map(|bucket| footer.row(bucket).0).is_sorted()
            && footer.row(footer.buckets() - 1).0 == body_len;
        if is_sound { Ok(footer) } else { Err(BadRun::Footer) }
    }

    pub fn head(&self) -> &RunHead {
        &self.head
    }

    /// Equal digests mean equal runs.
    pub fn digest(&self) -> Digest {
        Digest(*self.bytes.last_chunk().expect("a footer has a trailer"))
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// Where the footer starts in the file.
    pub fn body_len(&self) -> u64 {
        self.body_len.into()
    }

    pub fn file_len(&self) -> u64 {
        self.body_len() + self.bytes.len() as u64
    }

    pub fn buckets(&self) -> u32 {
        self.geometry.buckets
    }

    pub fn bucket_of(&self, key: Key) -> u32 {
        self.geometry.bucket_at(self.geometry.position(key))
    }

    fn row(&self, bucket: u32) -> (u32, u32) {
        let numbers = self.bytes[bucket as usize * ROW_LEN..].as_chunks().0;
        (u32::from_le_bytes(numbers[0]), u32::from_le_bytes(numbers[1]))
    }

    /// Where one of its [`buckets`](Self::buckets) lies in the file.
    pub fn bucket_span(&self, bucket: u32) -> Range<u64> {
        bucket.checked_sub(1).map_or(0, |before| self.row(before).0.into())..self.row(bucket).0.into()
    }

    pub fn check_bucket(&self, bucket: u32, bytes: &[u8]) -> Result<(), BadRun> {
        let span = self.bucket_span(bucket);
        let is_sound = bytes.len() as u64 == span.end - span.start && crc32fast::hash(bytes) == self.row(bucket).1;
        if is_sound { Ok(()) } else { Err(BadRun::Bucket) }
    }

    fn decoder<'a>(&'a self, bucket: u32, bytes: &'a [u8]) -> Result<Decoder<'a>, BadRun> {
        if self.head.form == Form::Filters {
            return Err(BadRun::Postings);
        }
        self.check_bucket(bucket, bytes).map(|()| Decoder::new(&self.geometry, bucket, bytes))
    }

    fn posting(&self, key: Key, value: u64) -> Result<Posting, BadRun> {
        Some(self.geometry.posting(key, value)).filter(|it| self.head.heights.contains(it.height)).ok_or(BadRun::Bucket)
    }

    /// Every posting that may be of `key`, upward. `bytes` are those of [its bucket](Self::bucket_of).
    pub fn find(&self, key: Key, bytes: &[u8]) -> Result<Vec<Posting>, BadRun> {
        let wanted = self.geometry.position(key);
        let (mut decoder, mut found) = (self.decoder(self.geometry.bucket_at(wanted), bytes)?, Vec::new());
        while let Some(value) = decoder.next_at(wanted)? {
            found.push(self.posting(key, value)?);
        }
        Ok(found)
    }

    /// What [`find`](Self::find) gives for each of `keys`, with the key's number. `read` gives the bytes of some spans
    /// of the file. It is asked for each bucket once at most, and upward.
    pub fn find_all<E: From<BadRun>>(
        &self,
        keys: &[Key],
        mut read: impl FnMut(&[Range<u64>]) -> Result<Vec<Vec<u8>>, E>,
    ) -> Result<Vec<(usize, Posting)>, E> {
        let mut wanted: Vec<_> = keys.iter().map(|&key| self.geometry.position(key)).zip(0..).collect();
        wanted.sort_unstable();
        let bucket_of = |&(position, _): &(u64, usize)| self.geometry.bucket_at(position);
        let by_bucket: Vec<_> = wanted.chunk_by(|a, b| bucket_of(a) == bucket_of(b)).collect();
        let mut found = Vec::new();
        for batch in by_bucket.chunks(BUCKETS_A_READ) {
            let spans: Vec<_> = batch.iter().map(|wanted| self.bucket_span(bucket_of(&wanted[0]))).collect();
            for (wanted, bytes) in batch.iter().zip(read(&spans)?) {
                let mut decoder = self.decoder(bucket_of(&wanted[0]), &bytes)?;
                for same_position in wanted.chunk_by(|a, b| a.0 == b.0) {
                    while let Some(value) = decoder.next_at(same_position[0].0)? {
                        for &(_, number) in same_position {
                            found.push((number, self.posting(keys[number], value)?));
                        }
                    }
                }
            }
        }
        Ok(found)
    }

    /// Shows `visit` the postings of one bucket. Only a [long](Form::Long) run still has their keys.
    pub fn visit(&self, bucket: u32, bytes: &[u8], visit: &mut dyn FnMut(Posting)) -> Result<(), BadRun> {
        if self.head.form != Form::Long {
            return Err(BadRun::Postings);
        }
        let mut decoder = self.decoder(bucket, bytes)?;
        while let Some((position, value)) = decoder.next()? {
            visit(self.posting(Key(position), value)?);
        }
        Ok(())
    }

    pub fn pieces(&self) -> u32 {
        self.body_len.div_ceil(PIECE_LEN as u32)
    }

    /// Where a piece of the body lies in the file. `None` past the last.
    pub fn piece_span(&self, piece: u32) -> Option<Range<u64>> {
        let start = u64::from(piece) * PIECE_LEN as u64;
        (piece < self.pieces()).then(|| start..self.body_len().min(start + PIECE_LEN as u64))
    }

    pub fn check_piece(&self, piece: u32, bytes: &[u8]) -> Result<(), BadRun> {
        let digests = self.bytes[self.buckets() as usize * ROW_LEN..].as_chunks().0;
        let is_sound = piece < self.pieces() && Digest::tagged(PIECE_PURPOSE, bytes).0 == digests[piece as usize];
        if is_sound { Ok(()) } else { Err(BadRun::Piece) }
    }
}
