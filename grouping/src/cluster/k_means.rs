//! Plain k-means, from `linfa`: the first centres for fuzzy ISODATA, and a method to compare it with.
//!
//! `linfa` shares the points among threads, but each point's result is its own and sums are taken in order. So the
//! centres do not depend on the threads.

use linfa::DatasetBase;
use linfa::traits::Fit;
use linfa_clustering::{KMeans, KMeansAlgorithm, KMeansInit};

use super::points::Points;
use super::{Group, Random, seeds};

/// The centres have settled once they move by less than this in all. Distances are rounded to whole units anyway.
const SETTLED_UNITS: f32 = 1.0;

/// Up to `count` centres, after at most so many iterations.
pub(super) fn centres(points: &Points, count: usize, iterations: usize, random: &mut Random) -> Points {
    let seeds = seeds::spread(points, count, random);
    let fitted = KMeans::params(seeds.len())
        .init_method(KMeansInit::Precomputed(seeds.view().to_owned()))
        .algorithm(KMeansAlgorithm::Hamerly)
        .n_runs(1)
        .max_n_iterations(iterations as u64)
        .tolerance(SETTLED_UNITS)
        .fit(&DatasetBase::from(points.view()));
    match fitted {
        Ok(model) => Points::from_view(model.centroids().view()),
        // Only sums that overflow fail. The measurements may be a stranger's, and the seeds are centres too.
        Err(_) => seeds,
    }
}

/// The points that are nearest to each centre. Groups of under `min_size` are left out.
pub(super) fn groups(points: &Points, centres: &Points, min_size: usize) -> Vec<Group> {
    let mut groups = vec![Group::new(); centres.len()];
    for (index, point) in points.iter().enumerate() {
        let [(_, nearest)] = centres.nearest(point);
        groups[nearest].push(index);
    }
    groups.retain(|group| group.len() >= min_size);
    groups
}
