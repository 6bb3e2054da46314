//! Forms groups of hosts that are near each other.
//!
//! The default method embeds the matrix, runs fuzzy ISODATA on the points from centres that k-means gives, brings the
//! groups within their size bounds, and refines them on the measured distances. It lowers a host's mean distance to its
//! group mates, averaged over hosts.

mod anneal;
mod bounds;
mod embed;
mod isodata;
mod k_means;
mod map;
mod max_distance;
mod measurements;
mod points;
mod refine;
mod report;
mod seeds;
mod space;
#[cfg(test)]
mod tests;

use rand::SeedableRng;
use rand::seq::SliceRandom;

use crate::matrix::Matrix;
use bounds::Bounds;
pub use report::{Clustering, Placement};
use space::Space;

/// The largest group that can be asked for.
pub const MAX_GROUP_SIZE: usize = 1_000;

/// Named, so that a seed gives the same numbers on every platform.
type Random = rand::rngs::Xoshiro256PlusPlus;
type Group = Vec<usize>;

/// How groups are formed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub enum Method {
    /// Fuzzy ISODATA on an embedding, within the size bounds, then refined.
    #[default]
    Refined,
    /// The same without refinement, so groups keep the sizes that ISODATA found for them.
    Fuzzy,
    /// The paper's Algorithm 1 on the rows of the matrix. It knows no largest size and no maximum distance.
    Paper,
    /// Groups drawn by lot, which a regional outage does not hit all at once.
    Random,
    /// Plain k-means on the embedding, within the size bounds: a baseline for `Fuzzy`.
    KMeans,
}

/// What to ask of the groups. ISODATA's parameters carry the paper's symbols; those left unset are fitted to the data.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Options {
    pub method: Method,
    /// *n*: the smallest group.
    pub min_size: usize,
    pub max_size: usize,
    /// A host whose mean distance to its mates would be greater stays ungrouped.
    pub max_distance: Option<f64>,
    pub seed: u64,
    /// *s*: the number of centres to start from.
    pub centres: Option<usize>,
    /// *D_min*: groups whose centres are closer are merged.
    pub merge_distance: Option<f64>,
    /// *σ_max*: a group with more variance along some axis is split.
    pub split_variance: Option<f64>,
    /// *v*: the most iterations.
    pub iterations: usize,
    /// The exponent of fuzzy c-means. 1 gives hard memberships.
    pub fuzziness: f64,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            method: Method::default(),
            min_size: 10,
            max_size: 40,
            max_distance: None,
            seed: 0,
            centres: None,
            merge_distance: None,
            split_variance: None,
            iterations: 100,
            fuzziness: 1.5,
        }
    }
}

/// Why the options make no sense.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum OptionsError {
    #[error("groups of {min} to {max} are impossible; give sizes from 2 to {MAX_GROUP_SIZE}, the smaller first")]
    Sizes { min: usize, max: usize },
    #[error("the {name} is {value}; give a number from {least} to {most}")]
    OutOfRange { name: &'static str, value: f64, least: f64, most: f64 },
    #[error("a maximum distance works only with the methods refined, fuzzy and k-means; drop it, or use one of them")]
    MaxDistanceUnsupported,
}

impl Options {
    /// Checks the options without any matrix.
    pub fn check(&self) -> Result<(), OptionsError> {
        let (min, max) = (self.min_size, self.max_size);
        if min < 2 || min > max || max > MAX_GROUP_SIZE {
            return Err(OptionsError::Sizes { min, max });
        }
        for (name, value, least, most) in [
            ("maximum distance", self.max_distance, 0.0, 1e12),
            ("number of centres", self.centres.map(|centres| centres as f64), 1.0, 1e5),
            ("merge distance", self.merge_distance, 0.0, 1e12),
            ("split variance", self.split_variance, 0.0, 1e12),
            ("number of iterations", Some(self.iterations as f64), 1.0, 1e4),
            ("fuzziness", Some(self.fuzziness), 1.0, 5.0),
        ] {
            if let Some(value) = value.filter(|value| !(least..=most).contains(value)) {
                return Err(OptionsError::OutOfRange { name, value, least, most });
            }
        }
        if self.max_distance.is_some() && matches!(self.method, Method::Paper | Method::Random) {
            return Err(OptionsError::MaxDistanceUnsupported);
        }
        Ok(())
    }

    fn centres_for(&self, hosts: usize) -> usize {
        self.centres.unwrap_or(hosts / (2 * self.min_size)).clamp(1, hosts.max(1))
    }
}

/// Groups the hosts of `matrix`. The same matrix and options give the same groups.
pub fn cluster<'a>(matrix: &'a Matrix, options: &Options) -> Result<Clustering<'a>, OptionsError> {
    options.check()?;
    let mut random = Random::seed_from_u64(options.seed);
    let space = Space::fit(matrix, &mut random);
    let bounds = Bounds { min: options.min_size, max: options.max_size };
    let groups = match options.method {
        Method::Random => by_lot(matrix.hosts(), bounds, &mut random),
        Method::Paper => {
            let hosts = space.measured_hosts();
            let rules = isodata::Rules::paper(options, &space, hosts.len());
            named(isodata::run(&space.rows(&hosts), &rules, &mut random), &hosts)
        }
        Method::Fuzzy | Method::Refined | Method::KMeans => {
            let mut form = |hosts: &[usize]| by_distance(&space, hosts, bounds, options, &mut random);
            match options.max_distance {
                Some(limit) => max_distance::form_within(&space, bounds, space.measurements.in_units(limit), form),
                None => form(&space.measured_hosts()),
            }
        }
    };
    Ok(Clustering::new(space, groups, options.fuzziness))
}

fn by_distance(space: &Space, hosts: &[usize], bounds: Bounds, options: &Options, random: &mut Random) -> Vec<Group> {
    if hosts.len() < bounds.min {
        return Vec::new();
    }
    let points = space.embedded(hosts);
    let found = if options.method == Method::KMeans {
        let centres = k_means::centres(&points, options.centres_for(hosts.len()), options.iterations, random);
        k_means::groups(&points, &centres, bounds.min)
    } else {
        isodata::run(&points, &isodata::Rules::fuzzy(options, space, hosts.len()), random)
    };
    let (groups, spare) = bounds.impose(&points, found);
    let mut groups = named(groups, hosts);
    if options.method == Method::Refined {
        refine::refine(space, bounds, &mut groups, spare.iter().map(|&point| hosts[point]).collect(), random);
    }
    groups
}

fn by_lot(hosts: usize, bounds: Bounds, random: &mut Random) -> Vec<Group> {
    let mut order: Vec<usize> = (0..hosts).collect();
    order.shuffle(random);
    let count = *bounds.counts(hosts).end();
    order.truncate(count * bounds.max);
    (0..count).map(|group| order.iter().copied().skip(group).step_by(count).collect()).collect()
}

/// Turns places in `hosts` back into hosts.
fn named(groups: Vec<Group>, hosts: &[usize]) -> Vec<Group> {
    groups.into_iter().map(|group| group.into_iter().map(|place| hosts[place]).collect()).collect()
}

/// The item with the lowest cost; the first of equals.
fn cheapest<T>(items: impl IntoIterator<Item = T>, mut cost: impl FnMut(&T) -> f32) -> Option<T> {
    items.into_iter().map(|item| (cost(&item), item)).min_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, item)| item)
}

/// The `count` lowest costs with their items, in rising order.
fn lowest(costs: impl IntoIterator<Item = (f32, usize)>, count: usize) -> Vec<(f32, usize)> {
    let order = |a: &(f32, usize), b: &(f32, usize)| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1));
    let mut costs: Vec<_> = costs.into_iter().collect();
    if count < costs.len() {
        costs.select_nth_unstable_by(count, order);
        costs.truncate(count);
        costs.shrink_to_fit();
    }
    costs.sort_unstable_by(order);
    costs
}

fn median(mut values: Vec<f32>) -> Option<f32> {
    let middle = values.len() / 2;
    (!values.is_empty()).then(|| *values.select_nth_unstable_by(middle, f32::total_cmp).1)
}
