//! Fetching a stretch of a segment's data, or whole fragments, a few megabytes at a time.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use grouping::Segment;
use tfr::{Body, Code, FragmentNo, FragmentSet};

use super::gather::{Band, Pace};
use super::holders::Source;
use super::slices::Fetcher;
use crate::runtime::WorkError;
use crate::store::{Fragment, Stage};
use crate::wire::MAX_SLICE_BYTES;

/// The bands that hold these data slices: the end of a row, whole rows, and the start of a row.
fn bands(slices: Range<u64>, k: u64) -> Vec<Band> {
    let (mut bands, mut next) = (Vec::new(), slices.start);
    while next < slices.end {
        let (row, column, left) = (next / k, next % k, slices.end - next);
        let (rows, columns) = if column == 0 && left >= k { (left / k, k) } else { (1, left.min(k - column)) };
        let wanted = (column..column + columns).map(|column| FragmentNo(column as u16)).collect();
        bands.push(Band { rows: row as u32..(row + rows) as u32, wanted });
        next += rows * columns;
    }
    bands
}

impl Source {
    /// So many rows fit one reply, even if a single holder is asked for all their data.
    fn window_rows(&self) -> u64 {
        let slice_size = u64::from(self.manifest.slice_size).max(256);
        (MAX_SLICE_BYTES / (slice_size * u64::from(self.code.data_fragments()))).max(1)
    }
}

impl Fetcher {
    /// These bytes of the segment's packed data.
    pub(crate) async fn fetch_span(&self, source: &mut Source, span: Range<u64>, pace: Pace) -> Option<Vec<u8>> {
        let (k, slice_size) = (u64::from(source.code.data_fragments()), u64::from(source.manifest.slice_size));
        let (mut next, end) = (span.start / slice_size, span.end.div_ceil(slice_size));
        let mut data = Vec::with_capacity((span.end - span.start) as usize);
        while next < end {
            let window_end = ((next / k + source.window_rows()) * k).min(end);
            let bands = bands(next..window_end, k);
            let fetched = self.paced(source, bands.clone(), pace).await?;
            for (band, columns) in bands.iter().zip(fetched) {
                for (row, column) in (0..band.rows.len()).flat_map(|row| columns.iter().map(move |it| (row, it))) {
                    let (slice, at) = (&column[row * slice_size as usize..], next * slice_size);
                    let (from, to) = (span.start.saturating_sub(at), (span.end - at).min(slice_size));
                    data.extend_from_slice(&slice[from as usize..to as usize]);
                    next += 1;
                }
            }
        }
        Some(data)
    }

    /// All the records, known to hash to the segment's ID.
    pub(crate) async fn fetch_body(&self, source: &mut Source) -> Option<Body> {
        let manifest = source.manifest.clone();
        let padded_len = manifest.fragment_len() * u64::from(source.code.data_fragments());
        let data = self.fetch_span(source, 0..padded_len, Pace::Patient).await?;
        self.context.offload(move || Body::from_data(&manifest, data).ok()).await
    }

    /// The records of a sealed segment, from whichever of its codings can give them.
    pub(crate) async fn fetch_sealed_body(&self, segment: &Segment) -> Option<Body> {
        for coding in segment.codings() {
            if let Some(mut source) = self.source(segment, coding).await
                && let Some(body) = self.fetch_body(&mut source).await
            {
                return Some(body);
            }
        }
        None
    }

    /// Whole fragments, lowest first: copied where somebody has them, and else decoded.
    pub(crate) async fn fetch_fragments(&self, source: &mut Source, wanted: FragmentSet) -> Option<Vec<Fragment>> {
        let (manifest, window) = (source.manifest.clone(), source.window_rows() as u32);
        let mut fragments: Vec<_> =
            wanted.iter().map(|_| Vec::with_capacity(manifest.fragment_len() as usize)).collect();
        // More fragments than make a row would not fit one reply.
        let numbers: Vec<_> = wanted.iter().collect();
        let k = usize::from(source.code.data_fragments());
        for (numbers, fragments) in numbers.chunks(k).zip(fragments.chunks_mut(k)) {
            for first in (0..manifest.rows).step_by(window as usize) {
                let band = Band {
                    rows: first..(first + window).min(manifest.rows),
                    wanted: numbers.iter().copied().collect(),
                };
                let fetched = self.paced(source, vec![band], Pace::Patient).await?.pop()?;
                fragments.iter_mut().zip(fetched).for_each(|(fragment, slices)| fragment.extend_from_slice(&slices));
            }
        }
        let prove = move || wanted.iter().zip(fragments).map(|(no, it)| Fragment::proven(&manifest, no, it)).collect();
        self.context.offload(prove).await
    }

    /// Background transfers give way to reads, and keep to the operator's rate.
    async fn paced(&self, source: &mut Source, bands: Vec<Band>, pace: Pace) -> Option<Vec<Vec<bytes::Bytes>>> {
        if pace == Pace::Urgent {
            return self.gather(source, bands, pace).await;
        }
        self.priority.yield_to_reads().await;
        let (began, fetched_before) = (self.context.uptime(), self.context.telemetry.repair_fetched());
        let fetched = self.gather(source, bands, pace).await;
        if let Some(rate) = self.context.settings.repair_rate {
            let bytes = self.context.telemetry.repair_fetched() - fetched_before;
            let earned = Duration::from_secs_f64(bytes as f64 / rate.max(1) as f64);
            tokio::time::sleep_until(self.context.instant_at(began + earned)).await;
        }
        fetched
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
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bands_cover_exactly_the_slices_asked_for_in_order() {
        for (k, start, len) in
            (1..5).flat_map(|k| (0..9).flat_map(move |start| (0..14).map(move |len| (k, start, len))))
        {
            let bands = bands(start..start + len, k);
            let slices = bands.iter().flat_map(|band| {
                band.rows.clone().flat_map(|row| band.wanted.iter().map(move |no| u64::from(row) * k + u64::from(no.0)))
            });
            assert!(slices.eq(start..start + len));
            assert!(bands.len() <= 3);
        }
    }
}
