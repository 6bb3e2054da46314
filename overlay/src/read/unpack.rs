//! Turning fetched bytes into checked records, in no more memory than the reader has a right to.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use tfr::{Height, Manifest, Record};

use super::long::LongTurn;
use super::records::Restored;
use crate::ports::{Chain, Header, KindRules, Position, ReadError, USUAL_RECORD_LEN};

/// Batches are cut by their segment's average record. One that comes to far more than was meant is cut short.
const MAX_RUN_LEN: usize = 4 * USUAL_RECORD_LEN;

/// The first of the records that were asked for.
pub(super) struct Run {
    pub(super) records: Vec<Restored>,
    /// The length of the next, if it is too long to go with them.
    pub(super) stopped_at_len: Option<usize>,
}

/// The records from `first` up, one for each header.
pub(super) struct Unpacker {
    pub(super) chain: Arc<dyn Chain>,
    pub(super) chain_name: String,
    pub(super) manifest: Arc<Manifest>,
    pub(super) first: Height,
    pub(super) headers: Vec<Header>,
}

/// Whether a record of `len` bytes may join a run that has `total`, which then includes it.
fn fits(total: &mut usize, len: usize) -> bool {
    *total += len;
    len <= USUAL_RECORD_LEN && *total <= MAX_RUN_LEN
}

impl Unpacker {
    fn packed_lens(&self) -> impl Iterator<Item = usize> {
        let skipped = (self.first.0 - self.manifest.extent.heights.first().0) as usize;
        self.manifest.record_lens.iter().skip(skipped).take(self.headers.len()).map(|&len| len as usize)
    }

    /// What to fetch for [`cut`](Self::cut).
    pub(super) fn usual_span(&self) -> Option<Range<u64>> {
        let (start, mut total) = (self.manifest.record_span(self.first)?.start, 0);
        let len: usize = self.packed_lens().take_while(|&len| fits(&mut total, len)).sum();
        Some(start..start + len as u64)
    }

    /// The packed records in `data`, and the length of the next if that is too long to go with them.
    ///
    /// It goes by the length that each states, so a compression bomb is never unpacked.
    pub(super) fn cut(&self, mut data: Bytes) -> Result<(Vec<Bytes>, Option<usize>), ReadError> {
        let (mut records, mut total) = (Vec::new(), 0);
        for (index, packed_len) in self.packed_lens().enumerate() {
            if packed_len > data.len() {
                return Ok((records, Some(packed_len)));
            }
            let packed = data.split_to(packed_len);
            let len = Record::unpacked_len(&packed, self.manifest.codec).map_err(|error| self.failed(index, error))?;
            if !fits(&mut total, len) {
                return Ok((records, Some(len)));
            }
            records.push(packed);
        }
        Ok((records, None))
    }

    /// One of the records that [`cut`](Self::cut) gave. `block` may be empty unless the record needs it.
    pub(super) fn one(&self, index: usize, packed: &[u8], block: &[u8]) -> Result<Restored, ReadError> {
        let raw = Record::unpack_with_block(packed, self.manifest.codec, block);
        let (raw, check) =
            (raw.map_err(|error| self.failed(index, error))?, KindRules::of(self.manifest.extent.kind).check);
        check(self.position(index), &raw).map_err(|why| self.failed(index, why))?;
        Ok(self.restored(index, raw.into()))
    }

    /// The first record alone. It is checked before it is given the memory that it asks for.
    pub(super) fn long(&self, packed: Vec<u8>, turn: LongTurn) -> Result<Run, ReadError> {
        let (kind, codec) = (self.manifest.extent.kind, self.manifest.codec);
        KindRules::check_packed(kind, self.position(0), &packed, codec).map_err(|why| self.failed(0, why))?;
        let raw = Record::unpack_owned(packed, codec).map_err(|error| self.failed(0, error))?;
        Ok(Run { records: vec![self.restored(0, turn.attach(raw))], stopped_at_len: None })
    }

    fn position(&self, index: usize) -> Position<'_> {
        let (height, header) = (Height(self.first.0 + index as u32), &self.headers[index]);
        Position { chain: &*self.chain, chain_name: &self.chain_name, height, header }
    }

    fn restored(&self, index: usize, bytes: Bytes) -> Restored {
        let Position { height, header, .. } = self.position(index);
        Restored { height, hash: self.chain.link(header).hash, bytes }
    }

    fn failed(&self, index: usize, why: impl std::fmt::Display) -> ReadError {
        let (kind, height) = (self.manifest.extent.kind, self.first.0 + index as u32);
        ReadError::Unavailable(format!("the archived {kind} at {height} fail a check: {why}"))
    }
}
