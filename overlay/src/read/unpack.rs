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

    /// What to fetch for [`usual`](Self::usual).
    pub(super) fn usual_span(&self) -> Option<Range<u64>> {
        let (start, mut total) = (self.manifest.record_span(self.first)?.start, 0);
        let len: usize = self.packed_lens().take_while(|&len| fits(&mut total, len)).sum();
        Some(start..start + len as u64)
    }

    /// Stops before a long record, by the length that it states, so a compression bomb is never unpacked here.
    pub(super) fn usual(&self, mut data: &[u8]) -> Result<Run, ReadError> {
        let (mut records, mut total) = (Vec::new(), 0);
        for (index, packed_len) in self.packed_lens().enumerate() {
            let Some(packed) = data.split_off(..packed_len) else {
                return Ok(Run { records, stopped_at_len: Some(packed_len) });
            };
            let len = Record::unpacked_len(packed, self.manifest.codec).map_err(|error| self.failed(index, error))?;
            if !fits(&mut total, len) {
                return Ok(Run { records, stopped_at_len: Some(len) });
            }
            let raw = Record::unpack(packed, self.manifest.codec).map_err(|error| self.failed(index, error))?;
            let check = KindRules::of(self.manifest.extent.kind).check;
            check(self.position(index), &raw).map_err(|why| self.failed(index, why))?;
            records.push(self.restored(index, raw.into()));
        }
        Ok(Run { records, stopped_at_len: None })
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
