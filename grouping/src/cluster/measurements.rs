//! The matrix, in the units that clustering works in.

use super::median;
use crate::matrix::Matrix;

/// The median distance, in those units. Distances are rounded to whole units, so that a matrix in seconds gives the
/// same groups as one in milliseconds.
pub(super) const MEDIAN_UNITS: f32 = 4096.0;
/// The distance between hosts that no chain of measurements connects, and the most that a measurement counts for.
pub(super) const FAR_UNITS: f32 = 256.0 * MEDIAN_UNITS;

pub(super) struct Measurements<'a> {
    pub(super) matrix: &'a Matrix,
    units_per_value: f64,
}

impl<'a> Measurements<'a> {
    pub(super) fn new(matrix: &'a Matrix) -> Self {
        let step = matrix.hosts().div_ceil(500).max(1);
        let values = |step| (0..matrix.hosts()).step_by(step).flat_map(|host| matrix.row(host)).filter(|&&v| v > 0.0);
        let typical = median(values(step).copied().collect()).or_else(|| values(1).next().copied()).unwrap_or(1.0);
        Self { matrix, units_per_value: f64::from(MEDIAN_UNITS) / f64::from(typical) }
    }

    pub(super) fn get(&self, a: usize, b: usize) -> Option<f32> {
        self.matrix.get(a, b).map(|value| (self.in_units(value.into()) + 0.5).clamp(1.0, FAR_UNITS) as u32 as f32)
    }

    pub(super) fn in_units(&self, value: f64) -> f32 {
        (value * self.units_per_value) as f32
    }

    /// Back in the unit of the matrix.
    pub(super) fn as_value(&self, units: f32) -> f64 {
        f64::from(units) / self.units_per_value
    }
}
