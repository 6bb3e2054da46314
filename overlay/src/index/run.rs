//! A run on disk. Each read blocks, and checks what it reads.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;
use tfr::Digest;
use tfr::index::{BadRun, Footer, Key, PIECE_LEN, Posting, RunHead, TRAILER_LEN};

use super::error::IndexError;
use crate::ports::Disk;

/// On whose word a run is right.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Provenance {
    /// Made here, or copied on the word of so many voters that one of them is honest.
    Proven,
    /// Copied on the word of fewer, as the operator chose. It is never offered: a liar would gain a second witness.
    Trusted,
}

pub(crate) struct Run {
    disk: Arc<dyn Disk>,
    name: String,
    pub(crate) footer: Footer,
    pub(crate) provenance: Provenance,
    /// For filters: the header before its first, and what its last comes to after that one.
    pub(crate) headers: Mutex<Option<(Digest, Digest)>>,
}

impl Run {
    pub(super) fn open(
        disk: Arc<dyn Disk>,
        name: String,
        len: u64,
        provenance: Provenance,
    ) -> Result<Self, IndexError> {
        let last_bytes = |count: usize| {
            let start = len.checked_sub(count as u64).ok_or(BadRun::Footer)?;
            disk.read_file(&name, start, count).map_err(IndexError::of_read)
        };
        let footer = Footer::parse(last_bytes(Footer::len_by_trailer(&last_bytes(TRAILER_LEN)?)?)?)?;
        if footer.file_len() != len {
            return Err(BadRun::Footer.into());
        }
        Ok(Self { disk, name, footer, provenance, headers: Mutex::default() })
    }

    pub(super) fn name(&self) -> &str {
        &self.name
    }

    pub(crate) fn head(&self) -> &RunHead {
        self.footer.head()
    }

    fn read(&self, span: Range<u64>) -> Result<Vec<u8>, IndexError> {
        self.disk.read_file(&self.name, span.start, (span.end - span.start) as usize).map_err(IndexError::of_read)
    }

    pub(crate) fn bucket(&self, bucket: u32) -> Result<Vec<u8>, IndexError> {
        let bytes = self.read(self.footer.bucket_span(bucket))?;
        self.footer.check_bucket(bucket, &bytes)?;
        Ok(bytes)
    }

    /// The postings that may be of `keys`, each with its key's number.
    pub(crate) fn find(&self, keys: &[Key]) -> Result<Vec<(usize, Posting)>, IndexError> {
        self.footer.find_all(keys, |spans| self.disk.read_spans(&self.name, spans).map_err(IndexError::of_read))
    }

    /// Shows `visit` every posting of a long run.
    pub(crate) fn visit(&self, visit: &mut dyn FnMut(Posting)) -> Result<(), IndexError> {
        let (mut held, mut bytes) = (0..0, Vec::new());
        for bucket in 0..self.footer.buckets() {
            let span = self.footer.bucket_span(bucket);
            if span.end > held.end {
                held = span.start..span.end.max(self.footer.body_len().min(span.start + PIECE_LEN as u64));
                bytes = self.read(held.clone())?;
            }
            let within = (span.start - held.start) as usize..(span.end - held.start) as usize;
            self.footer.visit(bucket, &bytes[within], visit)?;
        }
        Ok(())
    }

    /// `None` past the last.
    pub(crate) fn piece(&self, piece: u32) -> Result<Option<Vec<u8>>, IndexError> {
        let Some(span) = self.footer.piece_span(piece) else { return Ok(None) };
        let bytes = self.read(span)?;
        self.footer.check_piece(piece, &bytes)?;
        Ok(Some(bytes))
    }

    /// Reads the whole file back.
    pub(crate) fn check(&self) -> Result<(), IndexError> {
        (0..self.footer.pieces()).try_for_each(|piece| self.piece(piece).map(drop))?;
        let stored = self.read(self.footer.body_len()..self.footer.file_len())?;
        if stored == self.footer.bytes() { Ok(()) } else { Err(BadRun::Footer.into()) }
    }
}
