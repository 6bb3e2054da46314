//! The loop that all vector kernels share. It keeps a tile of the outputs in registers while the inputs stream past,
//! so each output byte is written once.

use std::ops::Range;

use super::Job;
use crate::field;

/// For each factor, its products with every low nibble and with every high nibble: tables for a byte shuffle.
pub(super) static NIBBLE_PRODUCTS: [[[u8; 16]; 2]; 256] = {
    let mut tables = [[[0; 16]; 2]; 256];
    let mut index = 0;
    while index < 256 * 16 {
        let (factor, nibble) = (index / 16, index % 16);
        tables[factor][0][nibble] = field::multiply(factor as u8, nibble as u8);
        tables[factor][1][nibble] = field::multiply(factor as u8, (nibble as u8) << 4);
        index += 1;
    }
    tables
};

/// A register of bytes. Every method needs the CPU to have the type's instructions.
pub(super) trait Vector: Copy {
    const BYTES: usize;
    /// How many vectors of sums fit in registers beside the temporaries.
    const SUMS: usize;
    /// Whether one instruction XORs three vectors, so that inputs are best taken in pairs.
    const XORS_THREE: bool = false;

    unsafe fn zero() -> Self;
    /// `from` must be readable for `BYTES` bytes. It need not be aligned.
    unsafe fn load(from: *const u8) -> Self;
    /// `to` must be writable for `BYTES` bytes. It need not be aligned.
    unsafe fn store(self, to: *mut u8);
    /// Asks for a cache line ahead of need. Any address will do: it is never read.
    unsafe fn prefetch(_line: *const u8) {}
    /// `self + factor * bytes`.
    unsafe fn add_product(self, factor: u8, bytes: Self) -> Self;
}

/// The most rows in a tile.
const TILE_ROWS: usize = 6;
/// When the rows take several passes, each pass covers this much of every input, so the next finds it in the cache.
const STRETCH: usize = 2048;
/// The hardware follows only a few streams by itself, and there is one for each input.
const PREFETCH_AHEAD: usize = 256;
const CACHE_LINE: usize = 64;

/// Needs `V`'s instructions, enabled in the caller so that all this inlines, and `job.len >= V::BYTES`.
#[inline(always)]
pub(super) unsafe fn run<V: Vector>(mut job: Job<'_, '_>) {
    let rows = job.outputs.len();
    let passes = rows.div_ceil(TILE_ROWS);
    let stretch = if passes == 1 { job.len } else { STRETCH };
    for start in (0..job.len).step_by(stretch) {
        let bytes = start..job.len.min(start + stretch);
        for pass in 0..passes {
            let (first, end) = (rows * pass / passes, rows * (pass + 1) / passes);
            // SAFETY: rows first..end exist, `bytes` ends within `job.len`, and the caller vouches for the rest.
            unsafe {
                match end - first {
                    1 => sweep::<V, 1>(&mut job, first, bytes.clone()),
                    2 => sweep::<V, 2>(&mut job, first, bytes.clone()),
                    3 => sweep::<V, 3>(&mut job, first, bytes.clone()),
                    4 => sweep::<V, 4>(&mut job, first, bytes.clone()),
                    5 => sweep::<V, 5>(&mut job, first, bytes.clone()),
                    _ => sweep::<V, TILE_ROWS>(&mut job, first, bytes.clone()),
                }
            }
        }
    }
}

/// Computes `bytes` of `ROWS` outputs, in the widest tiles that fit the registers.
#[inline(always)]
unsafe fn sweep<V: Vector, const ROWS: usize>(job: &mut Job<'_, '_>, first_row: usize, bytes: Range<usize>) {
    let mut at = bytes.start;
    // SAFETY: each tile ends at or before `job.len`, by its loop's condition or by the `min`.
    unsafe {
        while ROWS * 4 <= V::SUMS && at + 4 * V::BYTES <= bytes.end {
            tile::<V, ROWS, 4>(job, first_row, at);
            at += 4 * V::BYTES;
        }
        while ROWS * 2 <= V::SUMS && at + 2 * V::BYTES <= bytes.end {
            tile::<V, ROWS, 2>(job, first_row, at);
            at += 2 * V::BYTES;
        }
        while at < bytes.end {
            // A ragged end overlaps the tile before it, which writes the same bytes again.
            tile::<V, ROWS, 1>(job, first_row, at.min(job.len - V::BYTES));
            at += V::BYTES;
        }
    }
}

/// Needs `at + WIDTH * V::BYTES <= job.len` and `first_row + ROWS <= job.outputs.len()`.
#[inline(always)]
unsafe fn tile<V: Vector, const ROWS: usize, const WIDTH: usize>(job: &mut Job<'_, '_>, first_row: usize, at: usize) {
    // SAFETY: every column is `job.len` long and has a factor for each row, so the bounds above cover each access.
    unsafe {
        let mut sums = [[V::zero(); WIDTH]; ROWS];
        let paired = if V::XORS_THREE { job.inputs.len() / 2 } else { 0 };
        for pair in 0..paired {
            add_columns::<V, ROWS, WIDTH, 2>(&mut sums, job, first_row, 2 * pair, at);
        }
        for column in 2 * paired..job.inputs.len() {
            add_columns::<V, ROWS, WIDTH, 1>(&mut sums, job, first_row, column, at);
        }
        for (row, sums) in sums.iter().enumerate() {
            let output = job.outputs[first_row + row].as_mut_ptr();
            for (lane, sum) in sums.iter().enumerate() {
                sum.store(output.add(at + lane * V::BYTES));
            }
        }
    }
}

/// Needs the same as [`tile`], and `first_column + COLUMNS <= job.inputs.len()`.
#[inline(always)]
unsafe fn add_columns<V: Vector, const ROWS: usize, const WIDTH: usize, const COLUMNS: usize>(
    sums: &mut [[V; WIDTH]; ROWS],
    job: &Job<'_, '_>,
    first_row: usize,
    first_column: usize,
    at: usize,
) {
    // SAFETY: as in `tile`.
    unsafe {
        let mut columns = [[V::zero(); WIDTH]; COLUMNS];
        for (column, lanes) in columns.iter_mut().enumerate() {
            for (lane, bytes) in lanes.iter_mut().enumerate() {
                let from = job.inputs.get_unchecked(first_column + column).as_ptr().add(at + lane * V::BYTES);
                *bytes = V::load(from);
                if (lane * V::BYTES).is_multiple_of(CACHE_LINE) {
                    V::prefetch(from.wrapping_add(PREFETCH_AHEAD));
                }
            }
        }
        for (row, sums) in sums.iter_mut().enumerate() {
            for (lane, sum) in sums.iter_mut().enumerate() {
                for (column, lanes) in columns.iter().enumerate() {
                    let factor =
                        job.factors.get_unchecked((first_column + column) * job.outputs.len() + first_row + row);
                    *sum = sum.add_product(*factor, lanes[lane]);
                }
            }
        }
    }
}
