//! Points in Euclidean space, on which ISODATA works.

use super::embed::AXES;
use super::space::Space;
use super::{Group, cheapest};

/// Points of one dimension, stored end to end.
#[derive(Debug, Clone)]
pub(super) struct Points {
    axes: usize,
    coordinates: Vec<f32>,
}

impl Points {
    /// Each host's place. Its height is left out: it adds the same to the distance from every group.
    pub(super) fn from_embedding(space: &Space, hosts: &[usize]) -> Self {
        let point = |&host: &usize| {
            let mut point = space.place(host).point;
            point[0] += space.island_offset(host);
            point
        };
        Self { axes: AXES, coordinates: hosts.iter().flat_map(point).collect() }
    }

    /// Each host's row of the matrix, as the paper has it.
    pub(super) fn from_rows(space: &Space, hosts: &[usize]) -> Self {
        let landmarks = space.matrix.landmarks();
        let row = |&host: &usize| landmarks.iter().map(move |&other| space.between(host, other));
        Self { axes: landmarks.len().max(1), coordinates: hosts.iter().flat_map(row).collect() }
    }

    /// No points, in the same space.
    pub(super) fn empty_like(&self) -> Self {
        Self { axes: self.axes, coordinates: Vec::new() }
    }

    pub(super) fn len(&self) -> usize {
        self.coordinates.len() / self.axes
    }

    pub(super) fn get(&self, index: usize) -> &[f32] {
        &self.coordinates[index * self.axes..][..self.axes]
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &[f32]> {
        self.coordinates.chunks_exact(self.axes)
    }

    pub(super) fn push(&mut self, point: &[f32]) {
        self.coordinates.extend_from_slice(point);
    }

    /// The weighted mean of some points.
    pub(super) fn centre(&self, members: impl IntoIterator<Item = (usize, f32)>) -> Vec<f32> {
        let (mut sum, mut total) = (vec![0.0; self.axes], 0.0);
        for (index, weight) in members {
            sum.iter_mut().zip(self.get(index)).for_each(|(sum, value)| *sum += weight * value);
            total += weight;
        }
        sum.iter().map(|sum| sum / f32::max(total, f32::MIN_POSITIVE)).collect()
    }

    pub(super) fn mean(&self, group: &[usize]) -> Vec<f32> {
        self.centre(group.iter().map(|&index| (index, 1.0)))
    }

    pub(super) fn means(&self, groups: &[Group]) -> Self {
        Self { axes: self.axes, coordinates: groups.iter().flat_map(|group| self.mean(group)).collect() }
    }

    /// The axis along which a group spreads most around `centre`, and its variance there.
    pub(super) fn widest_axis(&self, group: &[usize], centre: &[f32]) -> (usize, f32) {
        let mut squares = vec![0.0; self.axes];
        for &index in group {
            for ((sum, value), middle) in squares.iter_mut().zip(self.get(index)).zip(centre) {
                *sum += (value - middle) * (value - middle);
            }
        }
        let axis = cheapest(0..self.axes, |&axis| -squares[axis]).unwrap_or(0);
        (axis, squares[axis] / group.len().max(1) as f32)
    }

    /// The `N` points nearest to `point`, nearest first, as (squared distance, index). Spare places are infinitely far.
    pub(super) fn nearest<const N: usize>(&self, point: &[f32]) -> [(f32, usize); N] {
        let mut nearest = [(f32::INFINITY, 0); N];
        for (index, other) in self.iter().enumerate() {
            let distance = squared_distance(point, other);
            if distance < nearest[N - 1].0 {
                let at = nearest.partition_point(|&(known, _)| known <= distance);
                nearest[at..].rotate_right(1);
                nearest[at] = (distance, index);
            }
        }
        nearest
    }
}

/// Summed in lanes, which the compiler turns into vector instructions.
#[inline]
pub(super) fn squared_distance(a: &[f32], b: &[f32]) -> f32 {
    let ((a_lanes, a_rest), (b_lanes, b_rest)) = (a.as_chunks::<4>(), b.as_chunks::<4>());
    let mut sums = [0.0; 4];
    for (a, b) in a_lanes.iter().zip(b_lanes) {
        let apart = [a[0] - b[0], a[1] - b[1], a[2] - b[2], a[3] - b[3]];
        sums = [0, 1, 2, 3].map(|lane| sums[lane] + apart[lane] * apart[lane]);
    }
    let rest: f32 = a_rest.iter().zip(b_rest).map(|(a, b)| (a - b) * (a - b)).sum();
    (sums[0] + sums[2]) + (sums[1] + sums[3]) + rest
}
