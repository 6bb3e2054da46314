//! Sorts a run's postings into its buckets, in memory that does not grow with them.

use super::footer::BadRun;
use super::geometry::Geometry;
use super::rice::{self, Entry};
use super::{Framer, Posting, RunHead};

/// About this many postings are sorted at a time, in 64 MiB.
const POSTINGS_A_PASS: u32 = 4 << 20;

/// Gives a run's buckets in order.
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
}

impl<S, E> RunWriter<S>
where
    S: FnMut(&mut dyn FnMut(Posting)) -> Result<(), E>,
    E: From<BadRun>,
{
    /// The run's file, a piece at a time.
    pub fn file(head: RunHead, scan: S) -> Framer<Self> {
        Self::file_in_passes(head, head.postings.div_ceil(POSTINGS_A_PASS), scan)
    }

    /// The number of passes changes the time and the memory, and never the bytes.
    pub fn file_in_passes(head: RunHead, passes: u32, scan: S) -> Framer<Self> {
        let (geometry, passes) = (Geometry::of(&head), passes.max(1));
        let (buckets_a_pass, expected) = (geometry.buckets.div_ceil(passes), (head.postings / passes) as usize);
        let entries = Vec::with_capacity(expected + expected / 32);
        Framer::new(head, Self { head, geometry, scan, buckets_a_pass, entries, written: 0, next_bucket: 0 })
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

    fn next_bucket(&mut self) -> Result<Vec<u8>, E> {
        if self.next_bucket.is_multiple_of(self.buckets_a_pass) {
            self.begin_pass()?;
        }
        let rest = &self.entries[self.written..];
        let count = rest.partition_point(|&(position, _)| self.geometry.bucket_at(position) == self.next_bucket);
        let mut bytes = Vec::with_capacity(8 * count);
        rice::encode(&self.geometry, self.next_bucket, &rest[..count], &mut bytes);
        self.written += count;
        self.next_bucket += 1;
        Ok(bytes)
    }
}

impl<S, E> Iterator for RunWriter<S>
where
    S: FnMut(&mut dyn FnMut(Posting)) -> Result<(), E>,
    E: From<BadRun>,
{
    type Item = Result<Vec<u8>, E>;

    fn next(&mut self) -> Option<Self::Item> {
        (self.next_bucket < self.geometry.buckets).then(|| self.next_bucket())
    }
}
