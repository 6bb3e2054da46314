//! ISODATA: k-means that discards small groups, splits wide ones and merges close ones, with hard or soft memberships.

use super::points::Points;
use super::space::Space;
use super::{Group, Options, Random, k_means, median, seeds};

/// A point belongs in part to this many centres. Among hundreds, the rest would only drag every centre to the middle.
const SOFT_CENTRES: usize = 4;

/// ISODATA moves the centres on, so k-means need not settle.
const SEEDING_ITERATIONS: usize = 3;

/// The paper's parameters, in the units of [`Space`].
pub(super) struct Rules {
    centres: usize,
    /// Whether the first centres come from k-means, or are drawn evenly.
    seeded_by_k_means: bool,
    min_size: usize,
    merge_distance: Option<f32>,
    split_variance: Option<f32>,
    iterations: usize,
    fuzziness: f32,
}

impl Rules {
    pub(super) fn fuzzy(options: &Options, space: &Space, hosts: usize) -> Self {
        Self {
            centres: options.centres_for(hosts),
            seeded_by_k_means: true,
            min_size: options.min_size,
            merge_distance: options.merge_distance.map(|distance| space.measurements.in_units(distance)),
            split_variance: options.split_variance.map(|variance| space.measurements.in_units(variance.sqrt()).powi(2)),
            iterations: options.iterations,
            fuzziness: options.fuzziness as f32,
        }
    }

    pub(super) fn paper(options: &Options, space: &Space, hosts: usize) -> Self {
        Self { seeded_by_k_means: false, fuzziness: 1.0, ..Self::fuzzy(options, space, hosts) }
    }
}

/// The groups of at least the smallest size. Points of smaller ones are left out.
pub(super) fn run(points: &Points, rules: &Rules, random: &mut Random) -> Vec<Group> {
    if points.len() < rules.min_size {
        return Vec::new();
    }
    let mut centres = if rules.seeded_by_k_means {
        k_means::centres(points, rules.centres, SEEDING_ITERATIONS, random)
    } else {
        seeds::even(points, rules.centres, random)
    };
    let mut thresholds = None;
    let mut earlier: Vec<Vec<Group>> = Vec::new();
    let mut groups = Vec::new();
    for _ in 0..rules.iterations {
        (groups, centres) = assign(points, &centres, rules);
        // Splitting and merging can undo each other for ever, so a short cycle counts as the end too.
        if groups.is_empty() || earlier.iter().any(|before| barely_differ(before, &groups, points.len())) {
            break;
        }
        earlier.truncate(3);
        earlier.insert(0, groups.clone());
        let thresholds = thresholds.get_or_insert_with(|| Thresholds::fit(points, &groups, &centres, rules));
        centres = split_and_merge(points, &groups, &centres, thresholds, rules);
    }
    groups
}

/// Steps 2 to 4 of the paper: each point joins its nearest centre, small groups go, and the centres move.
fn assign(points: &Points, centres: &Points, rules: &Rules) -> (Vec<Group>, Points) {
    let mut groups = vec![Group::new(); centres.len()];
    let mut weights = vec![Vec::new(); centres.len()];
    for (index, point) in points.iter().enumerate() {
        let nearest = centres.nearest::<SOFT_CENTRES>(point);
        groups[nearest[0].1].push(index);
        let shares = memberships(&nearest.map(|(squared, _)| squared.sqrt()), rules.fuzziness);
        for ((_, centre), share) in nearest.into_iter().zip(shares).filter(|&(_, share)| share > 0.0) {
            weights[centre].push((index, share.powf(rules.fuzziness)));
        }
    }
    let mut moved = points.empty_like();
    let mut kept = Vec::new();
    for (group, weights) in groups.into_iter().zip(weights).filter(|(group, _)| group.len() >= rules.min_size) {
        moved.push(points.centre(weights).view());
        kept.push(group);
    }
    (kept, moved)
}

/// Fuzzy c-means memberships for these distances. They sum to 1.
pub(super) fn memberships(distances: &[f32], fuzziness: f32) -> Vec<f32> {
    let nearest = super::cheapest(0..distances.len(), |&at| distances[at]).unwrap_or(0);
    let pull = |at: usize| match at == nearest {
        true => 1.0,
        false if fuzziness <= 1.0 => 0.0,
        false => (distances[nearest].max(1.0) / distances[at].max(1.0)).powf(2.0 / (fuzziness - 1.0)),
    };
    let pulls: Vec<f32> = (0..distances.len()).map(pull).collect();
    let total: f32 = pulls.iter().sum();
    pulls.into_iter().map(|pull| pull / total).collect()
}

/// Whether the groups are the same but for one point in 200.
fn barely_differ(before: &[Group], now: &[Group], points: usize) -> bool {
    let mut home = vec![usize::MAX; points];
    for (number, group) in before.iter().enumerate() {
        group.iter().for_each(|&point| home[point] = number);
    }
    let newcomers = |group: &Group| {
        let mut homes: Vec<usize> = group.iter().map(|&point| home[point]).collect();
        homes.sort_unstable();
        group.len() - homes.chunk_by(|a, b| a == b).map(<[usize]>::len).max().unwrap_or(0)
    };
    before.len().abs_diff(now.len()) <= now.len() / 200 && now.iter().map(newcomers).sum::<usize>() <= points / 200
}

struct Thresholds {
    merge_distance: f32,
    split_variance: f32,
}

impl Thresholds {
    /// What was not given is taken from the first groups: one wider than most is split, and centres much closer than
    /// most neighbours are merged.
    fn fit(points: &Points, groups: &[Group], centres: &Points, rules: &Rules) -> Self {
        let variances = groups.iter().zip(centres.iter()).map(|(group, centre)| points.widest_axis(group, centre).1);
        let gaps = centres.iter().map(|centre| centres.nearest::<2>(centre)[1].0.sqrt()).filter(|gap| gap.is_finite());
        Self {
            merge_distance: rules.merge_distance.or_else(|| median(gaps.collect()).map(|gap| gap / 8.0)).unwrap_or(0.0),
            split_variance: rules
                .split_variance
                .or_else(|| median(variances.collect()).map(|v| v / 2.0))
                .unwrap_or(0.0),
        }
    }
}

/// Steps 4 and 5. A centre takes part in one split or one merge at a time.
fn split_and_merge(points: &Points, groups: &[Group], centres: &Points, limits: &Thresholds, rules: &Rules) -> Points {
    let mut next = centres.empty_like();
    let mut used = vec![false; groups.len()];
    for (number, (group, centre)) in groups.iter().zip(centres.iter()).enumerate() {
        let (axis, variance) = points.widest_axis(group, centre);
        if variance > limits.split_variance && group.len() > 2 * rules.min_size {
            used[number] = true;
            // Under soft memberships, halves that start close share every point, and so fall together again.
            let spread = if rules.fuzziness > 1.0 { variance } else { limits.split_variance };
            for side in [-1.0, 1.0] {
                let mut half = centre.to_owned();
                half[axis] += side * spread.sqrt().max(1.0);
                next.push(half.view());
            }
        }
    }
    for (number, centre) in centres.iter().enumerate() {
        if std::mem::replace(&mut used[number], true) {
            continue;
        }
        let is_close = |&(squared, other): &(f32, usize)| !used[other] && squared.sqrt() < limits.merge_distance;
        match centres.nearest::<SOFT_CENTRES>(centre).into_iter().find(is_close) {
            Some((_, other)) => {
                used[other] = true;
                next.push(centres.centre([number, other].map(|at| (at, groups[at].len() as f32))).view());
            }
            None => next.push(centre),
        }
    }
    next
}
