//! The distance between any two hosts: as measured where there is a measurement, else estimated.

use super::Random;
use super::embed::{self, AXES, Place};
use super::measurements::{FAR_UNITS, MEDIAN_UNITS, Measurements};
use super::points::Points;
use crate::matrix::Matrix;

pub(super) struct Space<'a> {
    pub(super) matrix: &'a Matrix,
    pub(super) measurements: Measurements<'a>,
    places: Vec<Place>,
    /// Hosts on one island are connected by measurements. A host without any has none.
    islands: Vec<Option<u32>>,
}

impl<'a> Space<'a> {
    pub(super) fn fit(matrix: &'a Matrix, random: &mut Random) -> Self {
        let measurements = Measurements::new(matrix);
        let places = embed::embed(&measurements, random);
        Self { matrix, measurements, places, islands: islands(matrix) }
    }

    pub(super) fn between(&self, a: usize, b: usize) -> f32 {
        match self.measurements.get(a, b) {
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

    /// Each host's place, with the islands set apart. Heights are left out: one adds the same to the distance from
    /// every group.
    pub(super) fn embedded(&self, hosts: &[usize]) -> Points {
        Points::from_fn(hosts.len(), AXES, |index, axis| {
            let host = hosts[index];
            let island = if axis == 0 { self.islands[host].unwrap_or(0) } else { 0 };
            self.places[host].point[axis] + island as f32 * 8.0 * MEDIAN_UNITS
        })
    }

    /// Each host's row of the matrix, as the paper has it.
    pub(super) fn rows(&self, hosts: &[usize]) -> Points {
        let landmarks = self.matrix.landmarks();
        Points::from_fn(hosts.len(), landmarks.len(), |index, axis| self.between(hosts[index], landmarks[axis]))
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
