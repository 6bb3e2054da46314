//! Points in Euclidean space, on which k-means and ISODATA work.

use ndarray::{Array1, Array2, ArrayView1, ArrayView2, Zip};

use super::{Group, cheapest};

/// Points of one dimension, a row for each.
#[derive(Debug, Clone)]
pub(super) struct Points(Array2<f32>);

impl Points {
    /// `coordinate` takes a point's index and an axis.
    pub(super) fn from_fn(len: usize, axes: usize, coordinate: impl Fn(usize, usize) -> f32) -> Self {
        Self(Array2::from_shape_fn((len, axes), |(index, axis)| coordinate(index, axis)))
    }

    pub(super) fn from_view(rows: ArrayView2<f32>) -> Self {
        Self(rows.as_standard_layout().into_owned())
    }

    pub(super) fn view(&self) -> ArrayView2<'_, f32> {
        self.0.view()
    }

    /// No points, in the same space.
    pub(super) fn empty_like(&self) -> Self {
        Self(Array2::zeros((0, self.axes())))
    }

    pub(super) fn len(&self) -> usize {
        self.0.nrows()
    }

    fn axes(&self) -> usize {
        self.0.ncols()
    }

    pub(super) fn get(&self, index: usize) -> ArrayView1<'_, f32> {
        self.0.row(index)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = ArrayView1<'_, f32>> {
        self.0.outer_iter()
    }

    pub(super) fn push(&mut self, point: ArrayView1<f32>) {
        self.0.push_row(point).expect("the point is from the same space");
    }

    /// The weighted mean of some points.
    pub(super) fn centre(&self, members: impl IntoIterator<Item = (usize, f32)>) -> Array1<f32> {
        let (mut sum, mut total) = (Array1::zeros(self.axes()), 0.0);
        for (index, weight) in members {
            sum.scaled_add(weight, &self.get(index));
            total += weight;
        }
        sum / f32::max(total, f32::MIN_POSITIVE)
    }

    pub(super) fn mean(&self, group: &[usize]) -> Array1<f32> {
        self.centre(group.iter().map(|&index| (index, 1.0)))
    }

    pub(super) fn means(&self, groups: &[Group]) -> Self {
        let mut means = self.empty_like();
        for group in groups {
            means.push(self.mean(group).view());
        }
        means
    }

    /// The axis along which a group spreads most around `centre`, and its variance there.
    pub(super) fn widest_axis(&self, group: &[usize], centre: ArrayView1<f32>) -> (usize, f32) {
        let mut squares = Array1::<f32>::zeros(self.axes());
        for &index in group {
            Zip::from(&mut squares).and(self.get(index)).and(centre).for_each(|sum, value, middle| {
                *sum += (value - middle) * (value - middle);
            });
        }
        let axis = cheapest(0..self.axes(), |&axis| -squares[axis]).unwrap_or(0);
        (axis, squares[axis] / group.len().max(1) as f32)
    }

    /// The squared distance from one of the points to `other`.
    pub(super) fn squared_distance(&self, index: usize, other: ArrayView1<f32>) -> f32 {
        squared_distance(coordinates(self.get(index)), coordinates(other))
    }

    /// From each of the points to `other`. This is the innermost loop, so it runs on slices and makes no views.
    pub(super) fn squared_distances<'a>(&'a self, other: ArrayView1<'a, f32>) -> impl Iterator<Item = f32> {
        let (all, other) = (self.0.as_slice().expect("points are stored row by row"), coordinates(other));
        all.chunks_exact(self.axes().max(1)).map(move |point| squared_distance(point, other))
    }

    /// The `N` points nearest to `point`, nearest first, as (squared distance, index). Spare places are infinitely far.
    pub(super) fn nearest<const N: usize>(&self, point: ArrayView1<f32>) -> [(f32, usize); N] {
        let mut nearest = [(f32::INFINITY, 0); N];
        for (index, distance) in self.squared_distances(point.view()).enumerate() {
            if distance < nearest[N - 1].0 {
                let at = nearest.partition_point(|&(known, _)| known <= distance);
                nearest[at..].rotate_right(1);
                nearest[at] = (distance, index);
            }
        }
        nearest
    }
}

fn coordinates(point: ArrayView1<'_, f32>) -> &[f32] {
    point.to_slice().expect("points are stored row by row")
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
