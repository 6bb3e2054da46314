//! Makes a run's bytes from its postings, in memory that does not grow with them.

use super::footer::{BadRun, FooterBuilder, PIECE_LEN};
use super::geometry::Geometry;
use super::rice::{self, Entry};
use super::{Posting, RunHead};

/// About this many postings are sorted at a time, in 64 MiB.
const POSTINGS_A_PASS: u32 = 4 << 20;

/// Gives the run's file, a piece at a time.
///
/// `scan` shows every posting to its argument, in any order. A large run calls it several times, and keeps another
/// part of the postings each time.
pub struct RunWriter<S> {
    head: RunHead,
    geometry: Geometry,
    scan: S,
    buckets_a_pass: u32,
    /// Of the present pass, of which the first `written` are done with.
    entries: Vec<Entry>,
    written: usize,
    next_bucket: u32,
    /// The start of the next piece.
    body: Vec<u8>,
    /// `None` once the run has ended.
    footer: Option<FooterBuilder>,
}

impl<S, E> RunWriter<S>
where
    S: FnMut(&mut dyn FnMut(Posting)) -> Result<(), E>,
    E: From<BadRun>,
{
    pub fn new(head: RunHead, scan: S) -> Self {
        Self::in_passes(head, head.postings.div_ceil(POSTINGS_A_PASS), scan)
    }

    /// The number of passes changes the time and the memory, and never the bytes.
    pub fn in_passes(head: RunHead, passes: u32, scan: S) -> Self {
        let (geometry, passes) = (Geometry::of(&head), passes.max(1));
        let expected = (head.postings / passes) as usize;
        Self {
            head,
            buckets_a_pass: geometry.buckets.div_ceil(passes),
            geometry,
            scan,
            entries: Vec::with_capacity(expected + expected / 32),
            written: 0,
            next_bucket: 0,
            body: Vec::new(),
            footer: Some(FooterBuilder::default()),
        }
    }

    fn begin_pass(&mut self) -> Result<(), E> {
        let buckets = self.next_bucket..self.next_bucket + self.buckets_a_pass;
        let mut within_heights = 0_u64;
        self.entries.clear();
        self.written = 0;
        (self.scan)(&mut |posting| {
            if self.head.heights.contains(posting.height) {
                within_heights += 1;
                let position = self.geometry.position(posting.key);
                if buckets.contains(&self.geometry.bucket_at(position)) {
                    self.entries.push((position, self.geometry.value(posting)));
                }
            }
        })?;
        self.entries.sort_unstable_by_key(|&(position, value)| u128::from(position) << u64::BITS | u128::from(value));
        if within_heights == u64::from(self.head.postings) { Ok(()) } else { Err(BadRun::Postings.into()) }
    }

    /// Empty after the last.
    fn next_piece(&mut self, footer: &mut FooterBuilder) -> Result<Vec<u8>, E> {
        while self.body.len() < PIECE_LEN && self.next_bucket < self.geometry.buckets {
            if self.next_bucket.is_multiple_of(self.buckets_a_pass) {
                self.begin_pass()?;
            }
            let (rest, start) = (&self.entries[self.written..], self.body.len());
            let count = rest.partition_point(|&(position, _)| self.geometry.bucket_at(position) == self.next_bucket);
            rice::encode(&self.geometry, self.next_bucket, &rest[..count], &mut self.body);
            footer.add_bucket(&self.body[start..])?;
            self.written += count;
            self.next_bucket += 1;
        }
        Ok(self.body.drain(..self.body.len().min(PIECE_LEN)).collect())
    }
}

impl<S, E> Iterator for RunWriter<S>
where
    S: FnMut(&mut dyn FnMut(Posting)) -> Result<(), E>,
    E: From<BadRun>,
{
    type Item = Result<Vec<u8>, E>;

    fn next(&mut self) -> Option<Self::Item> {
        let mut footer = self.footer.take()?;
        Some(self.next_piece(&mut footer).map(|piece| {
            if piece.is_empty() {
                return footer.finish(&self.head);
            }
            footer.add_piece(&piece);
            self.footer = Some(footer);
            piece
        }))
    }
}
