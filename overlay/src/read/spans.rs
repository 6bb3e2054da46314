//! Fetching a stretch of a segment's data, a few megabytes at a time.

use std::ops::Range;

use tfr::FragmentNo;

use super::gather::{Band, Pace};
use super::holders::Source;
use super::slices::Fetcher;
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
    pub(super) fn window_rows(&self) -> u64 {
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
            let fetched = self.gather(source, bands.clone(), pace).await?;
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
