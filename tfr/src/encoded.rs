//! Cuts a segment into slices and computes its manifest.
//!
//! Parity is hashed and dropped, and computed again when someone asks for it. That is cheap beside the hashing, and
//! keeps memory at the packed data plus 32 bytes a slice under any code.

use std::borrow::Cow;
use std::ops::Range;
use std::{fmt, thread};

use crate::kernel::Matrix;
use crate::manifest::{MAX_DATA_SLICES, SLICE_SIZES, rows_for};
use crate::{Body, Code, Digest, FragmentNo, LayoutId, Manifest, merkle};

/// A read with members missing fetches whole rows, so rows must be short beside a block.
const ROW_TARGET: u32 = 320 << 10;
/// Below this, the stored leaves alone would cost over 1.6% of the disk.
const SMALLEST_FULL_SLICE: u32 = 2 << 10;
/// Above this, leaves cost next to nothing, and small blocks would be dear to read.
const LARGEST_FULL_SLICE: u32 = 8 << 10;
/// The widest vector register.
const SLICE_STEP: u32 = 64;

/// The slice size that stores the fewest bytes, padding and leaves counted, among those that keep rows short.
fn best_slice_size(data_len: u64, k: u16) -> u32 {
    let largest = (ROW_TARGET / u32::from(k)).clamp(SMALLEST_FULL_SLICE, LARGEST_FULL_SLICE);
    let stored = |&size: &u32| rows_for(data_len, k, size) * (u64::from(size) + size_of::<Digest>() as u64);
    (1..=largest / SLICE_STEP).map(|steps| steps * SLICE_STEP).min_by_key(stored).unwrap_or(largest)
}

/// A segment under one code: its manifest, and any slice on demand.
#[derive(Clone, PartialEq, Eq)]
pub struct Encoded {
    body: Body,
    manifest: Manifest,
    k: usize,
    parity_rows: Vec<Vec<u8>>,
    /// By fragment, then by row.
    leaves: Vec<Vec<Digest>>,
}

impl Encoded {
    /// Encodes on `threads` threads; 0 and 1 mean the caller's own. The result does not depend on their number.
    pub fn new(body: Body, layout: LayoutId, code: &Code, threads: usize) -> Self {
        let slice_size = best_slice_size(body.data.len() as u64, code.data_fragments());
        Self::with_slice_size(body, layout, code, slice_size, threads)
    }

    /// Encodes as another member did, whose checked manifest gives `slice_size`.
    pub fn with_slice_size(body: Body, layout: LayoutId, code: &Code, slice_size: u32, threads: usize) -> Self {
        let (data_len, k) = (body.data.len() as u64, code.data_fragments());
        // The other member's data may be far shorter than ours, and its slices too small for us to afford.
        let affordable = data_len.div_ceil(MAX_DATA_SLICES) as u32;
        let slice_size = slice_size.max(affordable).clamp(*SLICE_SIZES.start(), *SLICE_SIZES.end());
        let rows = rows_for(data_len, k, slice_size) as u32;
        let (k, parity_rows) = (usize::from(k), code.parity_rows());

        let grid = Grid { data: &body.data, k, slice_size: slice_size as usize };
        let leaves = grid.leaves(&parity_rows, rows, threads);
        let manifest = Manifest {
            id: body.id(),
            extent: body.extent(),
            raw_bytes: body.raw_bytes(),
            record_lens: body.record_lens.clone(),
            codec: body.codec(),
            slice_size,
            rows,
            layout,
            roots: leaves.iter().map(|leaves| merkle::root(leaves)).collect(),
        };
        Self { body, manifest, k, parity_rows, leaves }
    }

    pub fn manifest(&self) -> &Manifest {
        &self.manifest
    }

    pub fn body(&self) -> &Body {
        &self.body
    }

    /// A fragment's leaves, by row. Empty if the code has no such fragment.
    pub fn leaves(&self, fragment: FragmentNo) -> &[Digest] {
        self.leaves.get(usize::from(fragment.0)).map_or(&[], Vec::as_slice)
    }

    /// A fragment's slices in these rows, end to end. Rows and fragments that do not exist give nothing.
    pub fn slices(&self, fragment: FragmentNo, rows: Range<u32>) -> Vec<u8> {
        let rows = rows.start..rows.end.min(self.leaves(fragment).len() as u32);
        let grid = Grid { data: &self.body.data, k: self.k, slice_size: self.manifest.slice_size as usize };
        grid.column(&self.parity_rows, fragment.0.into(), rows)
    }

    /// One whole fragment of `body`, without the work for any other. Empty if the code has no such fragment.
    pub fn fragment_of(body: &Body, code: &Code, slice_size: u32, fragment: FragmentNo) -> Vec<u8> {
        let (k, slice_size) = (code.data_fragments(), slice_size.clamp(*SLICE_SIZES.start(), *SLICE_SIZES.end()));
        let rows = if code.all().contains(fragment) { rows_for(body.data.len() as u64, k, slice_size) } else { 0 };
        let grid = Grid { data: &body.data, k: k.into(), slice_size: slice_size as usize };
        grid.column(&code.parity_rows(), fragment.0.into(), 0..rows as u32)
    }
}

impl fmt::Debug for Encoded {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Encoded({:?}, layout {})", self.body, self.manifest.layout)
    }
}

/// Packed data, seen as rows of k slices.
#[derive(Clone, Copy)]
struct Grid<'a> {
    data: &'a [u8],
    k: usize,
    slice_size: usize,
}

impl<'a> Grid<'a> {
    /// Only the last row is copied, to pad it.
    fn row(self, row: u32) -> Cow<'a, [u8]> {
        let len = self.k * self.slice_size;
        let rest = &self.data[row as usize * len..];
        rest.get(..len).map(Cow::Borrowed).unwrap_or_else(|| {
            let mut padded = vec![0; len];
            padded[..rest.len()].copy_from_slice(rest);
            Cow::Owned(padded)
        })
    }

    fn cut(self, row: &[u8]) -> Vec<&[u8]> {
        row.chunks(self.slice_size).collect()
    }

    fn column(self, parity_rows: &[Vec<u8>], column: usize, rows: Range<u32>) -> Vec<u8> {
        let parity = column.checked_sub(self.k).and_then(|parity| parity_rows.get(parity));
        let parity = parity.map(|factors| Matrix::new(std::slice::from_ref(factors)));
        let mut bytes = vec![0; rows.len() * self.slice_size];
        for (row, slice) in rows.zip(bytes.chunks_mut(self.slice_size)) {
            match &parity {
                Some(matrix) => matrix.multiply(&self.cut(&self.row(row)), &mut [slice]),
                None => slice.copy_from_slice(&self.row(row)[column * self.slice_size..][..self.slice_size]),
            }
        }
        bytes
    }

    /// Every fragment's leaves.
    fn leaves(self, parity_rows: &[Vec<u8>], rows: u32, threads: usize) -> Vec<Vec<Digest>> {
        let matrix = Matrix::new(parity_rows);
        let width = self.k + parity_rows.len();
        let mut by_row = vec![Digest::default(); rows as usize * width];
        let rows_each = (rows as usize).div_ceil(threads.max(1));
        thread::scope(|scope| {
            let matrix = &matrix;
            for (part, leaves) in by_row.chunks_mut(rows_each * width).enumerate().rev() {
                let mut work = move || self.hash_rows(matrix, (part * rows_each) as u32, width, leaves);
                if part == 0 {
                    work();
                } else {
                    scope.spawn(work);
                }
            }
        });
        (0..width).map(|column| by_row[column..].iter().step_by(width).copied().collect()).collect()
    }

    fn hash_rows(self, matrix: &Matrix, first_row: u32, width: usize, leaves: &mut [Digest]) {
        let mut parity = vec![0; (width - self.k) * self.slice_size];
        for (row, leaves) in (first_row..).zip(leaves.chunks_mut(width)) {
            let row = self.row(row);
            matrix.multiply(&self.cut(&row), &mut parity.chunks_mut(self.slice_size).collect::<Vec<_>>());
            let slices = row.chunks(self.slice_size).chain(parity.chunks(self.slice_size));
            leaves.iter_mut().zip(slices).for_each(|(leaf, slice)| *leaf = merkle::leaf(slice));
        }
    }
}
