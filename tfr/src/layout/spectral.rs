//! Bounds the fragments that a set of holders can take with it, from the second eigenvalue of their overlaps.
//!
//! Let a fragment with c copies add 1 / (c (c - 1)) to A[i][j] for each ordered pair of its holders, and a lone copy
//! add 1 to A[i][i]. Holders marked by a 0/1 vector x then lose at most x'Ax fragments. If aI + bJ - A is positive
//! semidefinite, where J is all ones, that is at most a f + b f² for any f holders. The bound is exact for complete
//! and for complete bipartite graphs, and is what proves large layouts.

/// One fragment, in fixed point.
const ONE: i64 = 1 << 36;

/// True only if no `losses` of `holders` hold all the copies of more than `slack` fragments.
pub(super) fn loses_at_most(copies: &[Vec<usize>], holders: usize, losses: usize, slack: usize) -> bool {
    if losses == 0 || losses >= holders {
        return false;
    }
    let mut overlaps = vec![vec![0; holders]; holders];
    for keepers in copies {
        let count = keepers.len() as i64;
        let weight = ONE / (count * (count - 1)).max(1) + 1;
        for &i in keepers {
            keepers.iter().filter(|&&j| j != i || count == 1).for_each(|&j| overlaps[i][j] += weight);
        }
    }

    // Choose a + b n just above the largest row sum, and a f + b f² just below slack + 1.
    let (n, f) = (holders as i64, losses as i64);
    let top = overlaps.iter().map(|row| row.iter().sum::<i64>()).max().unwrap_or(0) + ONE / 4096;
    let allowed = ((slack as i64 + 1) * ONE - 1) / f;
    let b = (top - allowed).div_euclid(n - f) + 1;
    let a = allowed - b * f;
    for (i, row) in overlaps.iter_mut().enumerate() {
        row.iter_mut().for_each(|entry| *entry = b - *entry);
        row[i] += a;
    }
    is_positive_semidefinite(&overlaps)
}

/// Finds a rounded Cholesky factor L of `matrix` less a little, and sees that the exact remainder `matrix` - LL' is
/// diagonally dominant. Both parts are then positive semidefinite, however L was rounded.
fn is_positive_semidefinite(matrix: &[Vec<i64>]) -> bool {
    const SHIFT: u32 = 12;
    const RESERVE: i128 = (ONE as i128) << SHIFT >> 13;
    /// No true factor comes near this, and it keeps every sum of products in range.
    const LARGEST: i128 = 1 << 40;

    let mut factor: Vec<Vec<i64>> = Vec::with_capacity(matrix.len());
    let mut spare = vec![0; matrix.len()];
    let dot = |a: &[i64], b: &[i64]| a.iter().zip(b).map(|(&a, &b)| i128::from(a) * i128::from(b)).sum::<i128>();
    for (i, entries) in matrix.iter().enumerate() {
        let mut row = Vec::with_capacity(i + 1);
        for (j, earlier) in factor.iter().enumerate() {
            let rest = (i128::from(entries[j]) << SHIFT) - dot(&row, earlier);
            let entry = rest / i128::from(earlier[j]);
            if entry.abs() > LARGEST {
                return false;
            }
            let error = (rest - entry * i128::from(earlier[j])).abs();
            spare[i] -= error;
            spare[j] -= error;
            row.push(entry as i64);
        }
        let rest = (i128::from(entries[i]) << SHIFT) - dot(&row, &row);
        if rest <= RESERVE {
            return false;
        }
        let diagonal = (rest - RESERVE).isqrt();
        spare[i] += rest - diagonal * diagonal;
        row.push(diagonal as i64);
        factor.push(row);
    }
    spare.iter().all(|&spare| spare >= 0)
}
