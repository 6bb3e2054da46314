//! Fetching whole fragments, or a whole segment, in the background: in windows that suit the link, and resumably.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use grouping::{MemberId, Segment};
use tfr::{Body, Code, Digest, FragmentSet};

use super::gather::{Band, Pace};
use super::holders::Source;
use super::leftovers::Piece;
use super::slices::Fetcher;
use crate::runtime::{Timing, WorkError};
use crate::store::{Fragment, Stage};

/// The rows to ask for at once. A slow link gets few, so that no request takes long and little is lost with one.
struct Window {
    rows: u32,
    most: u32,
}

impl Window {
    fn new(source: &Source) -> Self {
        let most = source.window_rows() as u32;
        Self { rows: most.div_ceil(4), most }
    }

    fn adapt(&mut self, took: Duration, timing: Timing) {
        if took < timing.reply() {
            self.rows = self.most.min(2 * self.rows);
        } else if took > timing.transfer() / 2 {
            self.rows = self.rows.div_ceil(2);
        }
    }
}

impl Fetcher {
    /// The packed records and their padding. Each slice is proven, or decoded from proven ones.
    pub(crate) async fn fetch_data(&self, source: &mut Source) -> Option<Vec<u8>> {
        let (rows, slice_size, wanted) =
            (source.manifest.rows, source.manifest.slice_size as usize, source.code.data());
        let (row_len, mut window) = (slice_size * wanted.len(), Window::new(source));
        let mut unfinished = self.leftovers.resume(&self.context, source.digest, [Piece::Data]);
        let data = unfinished.rows.get_mut(&Piece::Data)?;
        data.reserve_exact(rows as usize * row_len - data.len());
        while data.len() < rows as usize * row_len {
            let first = (data.len() / row_len) as u32;
            let band = Band { rows: first..rows.min(first + window.rows), wanted };
            let columns = self.fetch_window(source, band.clone(), &mut window).await?;
            for row in 0..band.rows.len() {
                columns.iter().for_each(|column| data.extend_from_slice(&column[row * slice_size..][..slice_size]));
            }
        }
        unfinished.rows.remove(&Piece::Data)
    }

    /// `None` unless `data` hashes to the segment's ID. Records that need their block are taken at their word, so for
    /// a draft the caller must confirm them.
    pub(crate) async fn body_of(&self, source: &Source, data: Vec<u8>) -> Option<Body> {
        let manifest = source.manifest.clone();
        self.context.offload(move || Body::from_data_without_blocks(&manifest, data).ok()).await
    }

    /// The records of a sealed segment, from whichever of its codings can give them. `spared` is asked last.
    pub(crate) async fn fetch_sealed_body(&self, segment: &Segment, spared: Option<MemberId>) -> Option<Body> {
        for coding in segment.codings() {
            if let Some(mut source) = self.source(segment, coding).await.map(|source| source.sparing(spared))
                && let Some(data) = self.fetch_data(&mut source).await
                && let Some(body) = self.body_of(&source, data).await
            {
                return Some(body);
            }
        }
        None
    }

    /// Whole fragments, lowest first: copied where somebody has them, and else decoded.
    pub(crate) async fn fetch_fragments(&self, source: &mut Source, wanted: FragmentSet) -> Option<Vec<Fragment>> {
        let (manifest, mut window) = (source.manifest.clone(), Window::new(source));
        let mut unfinished = self.leftovers.resume(&self.context, source.digest, wanted.iter().map(Piece::Fragment));
        let fragments = &mut unfinished.rows;
        fragments.values_mut().for_each(|it| it.reserve_exact(manifest.fragment_len() as usize - it.len()));
        loop {
            let rows_of = |no| (fragments[&Piece::Fragment(no)].len() / manifest.slice_size as usize) as u32;
            let Some(first) = wanted.iter().map(rows_of).min().filter(|&first| first < manifest.rows) else { break };
            // More fragments than make a row would not fit one reply.
            let behind = wanted.iter().filter(|&no| rows_of(no) == first).take(source.code.data_fragments().into());
            let ahead = wanted.iter().map(rows_of).filter(|&rows| rows > first).min().unwrap_or(manifest.rows);
            let band = Band { rows: first..ahead.min(first + window.rows), wanted: behind.collect() };
            let fetched = self.fetch_window(source, band.clone(), &mut window).await?;
            for (no, slices) in band.wanted.iter().zip(fetched) {
                fragments.get_mut(&Piece::Fragment(no))?.extend_from_slice(&slices);
            }
        }
        let fragments = wanted.iter().zip(std::mem::take(fragments).into_values());
        self.context.offload(move || fragments.map(|(no, it)| Fragment::proven(&manifest, no, it)).collect()).await
    }

    /// Background transfers give way to reads, and keep to the operator's rate.
    async fn fetch_window(&self, source: &mut Source, band: Band, window: &mut Window) -> Option<Vec<Bytes>> {
        self.priority.yield_to_reads().await;
        let (began, fetched_before) = (self.context.uptime(), self.context.telemetry.repair_fetched());
        let fetched = self.gather(source, vec![band], Pace::Patient).await;
        window.adapt(self.context.uptime() - began, self.view.timing());
        if let Some(rate) = self.context.settings.repair_rate {
            let bytes = self.context.telemetry.repair_fetched() - fetched_before;
            let earned = Duration::from_secs_f64(bytes as f64 / rate.max(1) as f64);
            tokio::time::sleep_until(self.context.instant_at(began + earned)).await;
        }
        fetched?.pop()
    }

    /// Fetches and stores those of `fragments` that are not held yet.
    pub(crate) async fn store_fetched(
        &self,
        source: &mut Source,
        code: &Code,
        stage: Stage,
        fragments: FragmentSet,
    ) -> Result<(), WorkError> {
        let (manifest, code) = (source.manifest.clone(), code.clone());
        let lacking = fragments.difference(self.context.store.packs.held(manifest.digest()));
        self.segments.demand_room(lacking.len() as u64 * manifest.fragment_len()).await?;
        let fetched = self.fetch_fragments(source, lacking).await.ok_or(WorkError::OutOfReach)?;
        let mut fetched: BTreeMap<_, _> = lacking.iter().zip(fetched).collect();
        let write = move |store: &crate::store::Store| {
            store.packs.add(&manifest, &code, stage, lacking, |no| fetched.remove(&no))
        };
        self.segments.note_write(self.context.with_store(write).await)
    }

    /// Keeps what is left of the fetches that `is_needed` picks, by manifest and by when they were cut short.
    pub(crate) fn clear_up(&self, is_needed: impl Fn(Digest, Duration) -> bool) {
        self.leftovers.clear_up(is_needed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_window_grows_on_a_fast_link_and_shrinks_to_one_row_on_a_slow_one() {
        let timing = Timing { heartbeat: Duration::from_secs(120) };
        let mut window = Window { rows: 3, most: 10 };
        let after = |seconds| {
            window.adapt(Duration::from_secs(seconds), timing);
            window.rows
        };
        assert_eq!([1, 1, 60, 200, 200, 200, 200, 200].map(after), [6, 10, 10, 5, 3, 2, 1, 1]);
    }
}
