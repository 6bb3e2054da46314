//! The distance between any two hosts: as measured where there is a measurement, else estimated.

use super::embed::{self, Place};
use super::{Random, median};
use crate::matrix::Matrix;

/// The median distance, in the units that clustering works in. Distances are rounded to whole units, so that a matrix
/// in seconds gives the same groups as one in milliseconds.
pub(super) const MEDIAN_UNITS: f32 = 4096.0;
/// The distance between hosts that no chain of measurements connects, and the most that a measurement counts for.
const FAR_UNITS: f32 = 256.0 * MEDIAN_UNITS;

pub(super) struct Space<'a> {
    pub(super) matrix: &'a Matrix,
    units_per_value: f64,
    places: Vec<Place>,
    /// Hosts on one island are connected by measurements. A host without any has none.
    islands: Vec<Option<u32>>,
}

impl<'a> Space<'a> {
    pub(super) fn fit(matrix: &'a Matrix, random: &mut Random) -> Self {
        let step = matrix.hosts().div_ceil(500).max(1);
        let values = |step| (0..matrix.hosts()).step_by(step).flat_map(|host| matrix.row(host)).filter(|&&v| v > 0.0);
        let typical = median(values(step).copied().collect()).or_else(|| values(1).next().copied()).unwrap_or(1.0);
        let units_per_value = f64::from(MEDIAN_UNITS) / f64::from(typical);
        let mut space = Self { matrix, units_per_value, places: Vec::new(), islands: islands(matrix) };
        space.places = embed::embed(&space, random);
        space
    }

    pub(super) fn in_units(&self, value: f64) -> f32 {
        (value * self.units_per_value) as f32
    }

    /// Back in the unit of the matrix.
    pub(super) fn as_value(&self, units: f32) -> f64 {
        f64::from(units) / self.units_per_value
    }

    pub(super) fn measured(&self, a: usize, b: usize) -> Option<f32> {
        self.matrix.get(a, b).map(|value| (self.in_units(value.into()) + 0.5).clamp(1.0, FAR_UNITS) as u32 as f32)
    }

    pub(super) fn between(&self, a: usize, b: usize) -> f32 {
        match self.measured(a, b) {
            Some(units) => units,
            None if a == b => 0.0,
            None if self.connects(a, b) => self.places[a].distance(&self.places[b]) as u32 as f32,
            None => FAR_UNITS,
        }
    }

    /// Whether the distance is measured or can be estimated.
    pub(super) fn connects(&self, a: usize, b: usize) -> bool {
        self.islands[a].is_some() && self.islands[a] == self.islands[b]
    }

    /// The mean distance from `host` to the others in `group`.
    pub(super) fn mean_to(&self, host: usize, group: &[usize]) -> f32 {
        let others = group.len() - usize::from(group.contains(&host));
        group.iter().map(|&mate| self.between(host, mate)).sum::<f32>() / others.max(1) as f32
    }

    pub(super) fn place(&self, host: usize) -> &Place {
        &self.places[host]
    }

    /// A coordinate that sets the islands apart.
    pub(super) fn island_offset(&self, host: usize) -> f32 {
        self.islands[host].unwrap_or(0) as f32 * 8.0 * MEDIAN_UNITS
    }

    pub(super) fn measured_hosts(&self) -> Vec<usize> {
        (0..self.matrix.hosts()).filter(|&host| self.islands[host].is_some()).collect()
    }
}

fn islands(matrix: &Matrix) -> Vec<Option<u32>> {
    let everyone: Vec<usize> = (0..matrix.hosts()).collect();
    let mut islands = vec![None; matrix.hosts()];
    let mut count = 0;
    for &start in matrix.landmarks() {
        if islands[start].is_some() {
            continue;
        }
        let mut frontier = vec![start];
        while let Some(host) = frontier.pop() {
            let is_landmark = matrix.landmarks().binary_search(&host).is_ok();
            for &other in if is_landmark { &everyone } else { matrix.landmarks() } {
                if islands[other].is_none() && matrix.get(host, other).is_some() {
                    islands[other] = Some(count);
                    frontier.push(other);
                }
            }
        }
        count += u32::from(islands[start].is_some());
    }
    islands
}
