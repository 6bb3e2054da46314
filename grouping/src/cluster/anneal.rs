//! Regroups one patch of hosts by simulated annealing: hosts move and swap, at first even when it costs a little.

use ndarray::{Array2, ArrayView1};
use rand::{Rng, RngExt};

use super::bounds::Bounds;
use super::space::Space;
use super::{Group, Random, cheapest, lowest, median, named};

const STAGES: usize = 12;
const TRIALS_PER_HOST_AND_STAGE: usize = 16;

/// A few groups and the spare hosts, with all their distances at hand. Hosts are numbered from 0 within it.
pub(super) struct Patch {
    hosts: Vec<usize>,
    distances: Array2<f32>,
    bounds: Bounds,
    /// The present groups, and after them the spare hosts.
    start: Vec<Group>,
}

impl Patch {
    pub(super) fn new<'a>(
        space: &Space,
        bounds: Bounds,
        groups: impl Iterator<Item = &'a Group>,
        spare: &'a Group,
    ) -> Self {
        let (mut hosts, mut start) = (Vec::new(), Vec::new());
        for group in groups.chain([spare]) {
            start.push((hosts.len()..hosts.len() + group.len()).collect());
            hosts.extend(group);
        }
        let mut distances = Array2::zeros((hosts.len(), hosts.len()));
        for (a, &host) in hosts.iter().enumerate() {
            for (b, &other) in hosts.iter().enumerate().take(a) {
                let distance = space.between(host, other);
                distances[[a, b]] = distance;
                distances[[b, a]] = distance;
            }
        }
        Self { hosts, distances, bounds, start }
    }

    /// Better groups for the same hosts and the hosts then spare, if this attempt finds any.
    pub(super) fn improve(&self, random: &mut Random) -> Option<(Vec<Group>, Vec<usize>)> {
        let mut state = State::new(self, &self.start);
        let before = state.cost();
        let warmth = state.typical_cost() * [0.05, 0.15, 0.4][random.random_range(0..3_u32) as usize];
        if random.random_bool(0.5) {
            let counts = self.bounds.counts(self.hosts.len());
            let count = (counts.end() - usize::from(random.random_bool(0.3))).max(*counts.start());
            state = State::new(self, &self.rebuild(count, random));
        }
        let mut temperature = warmth;
        for stage in 1..=STAGES {
            state.wander(if stage < STAGES { temperature } else { 0.0 }, random);
            temperature *= 0.7;
        }
        (state.cost() < before - 0.5).then(|| {
            let mut groups = named(state.groups(), &self.hosts);
            let spare = groups.pop().unwrap_or_default();
            (groups, spare)
        })
    }

    fn row(&self, host: usize) -> ArrayView1<'_, f32> {
        self.distances.row(host)
    }

    /// `count` new groups, each a host and its nearest; then the rest join whichever is nearest, or stay spare.
    fn rebuild(&self, count: usize, random: &mut Random) -> Vec<Group> {
        let mut free: Vec<usize> = (0..self.hosts.len()).collect();
        let mut groups = Vec::new();
        for _ in 0..count {
            let row = self.row(free[random.random_range(0..free.len() as u32) as usize]);
            let nearest = lowest(free.iter().map(|&host| (row[host], host)), self.bounds.min);
            let group: Group = nearest.into_iter().map(|(_, host)| host).collect();
            free.retain(|host| !group.contains(host));
            groups.push(group);
        }
        free.retain(|&host| {
            let with_room = groups.iter_mut().filter(|group| group.len() < self.bounds.max);
            let mean = |group: &Group| {
                group.iter().map(|&mate| self.distances[[host, mate]]).sum::<f32>() / group.len() as f32
            };
            cheapest(with_room, |group| mean(group)).map(|group| group.push(host)).is_none()
        });
        groups.push(free);
        groups
    }
}

/// One way to group a patch, with the sums that price a move at once. The last group is the spare hosts.
struct State<'a> {
    patch: &'a Patch,
    group_of: Vec<usize>,
    sizes: Vec<usize>,
    /// For each group, each host's summed distance to its members.
    pulls: Array2<f32>,
    /// For each group, the summed distance of its pairs.
    sums: Vec<f32>,
    /// By size: what a unit of a group's sum adds to its members' mean distances.
    weights: Vec<f32>,
}

impl<'a> State<'a> {
    fn new(patch: &'a Patch, groups: &[Group]) -> Self {
        let hosts = patch.hosts.len();
        let mut state = Self {
            patch,
            group_of: vec![0; hosts],
            sizes: vec![0; groups.len()],
            pulls: Array2::zeros((groups.len(), hosts)),
            sums: vec![0.0; groups.len()],
            // Spare hosts are fewer than the smallest group, and cost nothing.
            weights: (0..=hosts)
                .map(|size| if size < patch.bounds.min { 0.0 } else { 2.0 / (size - 1) as f32 })
                .collect(),
        };
        for (number, group) in groups.iter().enumerate() {
            group.iter().for_each(|&host| state.enter(host, number));
        }
        state
    }

    fn groups(&self) -> Vec<Group> {
        let mut groups = vec![Group::new(); self.sizes.len()];
        self.group_of.iter().enumerate().for_each(|(host, &number)| groups[number].push(host));
        groups
    }

    /// Summed afresh, because the running sums drift.
    fn cost(&self) -> f64 {
        let pairs = |group: &Group| -> f64 {
            group.iter().flat_map(|&a| group.iter().map(move |&b| f64::from(self.patch.distances[[a, b]]))).sum()
        };
        self.groups().iter().map(|group| pairs(group) / 2.0 * f64::from(self.weights[group.len()])).sum()
    }

    /// The median host's mean distance to its mates.
    fn typical_cost(&self) -> f32 {
        let cost = |(host, &group): (usize, &usize)| self.pulls[[group, host]] * self.weights[self.sizes[group]] / 2.0;
        median(self.group_of.iter().enumerate().map(cost).collect()).unwrap_or(0.0)
    }

    fn wander(&mut self, temperature: f32, random: &mut Random) {
        let (hosts, Bounds { min, max }) = (self.group_of.len(), self.patch.bounds);
        for _ in 0..hosts * TRIALS_PER_HOST_AND_STAGE {
            // One draw gives two hosts and the cost that this trial will put up with.
            let bits = random.next_u64();
            let pick = |bits: u64| (((bits & 0xFF_FFFF) * hosts as u64) >> 24) as usize;
            let (a, b, chance) = (pick(bits), pick(bits >> 24), (bits >> 48) as f32 / 65_536.0);
            let (from, to) = (self.group_of[a], self.group_of[b]);
            if from == to {
                continue;
            }
            // Shaped like the exponential of Metropolis' rule, in arithmetic that every platform rounds alike.
            let tolerance = temperature * 3.0 * chance * chance;
            let (from_size, to_size) = (self.sizes[from], self.sizes[to]);
            let (leaves, joins) = (self.pulls[[from, a]], self.pulls[[to, a]]);
            let (from_weight, to_weight) = (self.weights[from_size], self.weights[to_size]);
            if from_size > min && (min..max).contains(&to_size) {
                let shrunk = (self.sums[from] - leaves) * self.weights[from_size - 1] - self.sums[from] * from_weight;
                let grown = (self.sums[to] + joins) * self.weights[to_size + 1] - self.sums[to] * to_weight;
                if shrunk + grown < tolerance {
                    self.shift(a, to);
                    continue;
                }
            }
            let apart = self.patch.distances[[a, b]];
            let swapped = (self.pulls[[from, b]] - apart - leaves) * from_weight
                + (joins - apart - self.pulls[[to, b]]) * to_weight;
            if swapped < tolerance {
                self.shift(a, to);
                self.shift(b, from);
            }
        }
    }

    fn shift(&mut self, host: usize, to: usize) {
        let from = self.group_of[host];
        self.sizes[from] -= 1;
        self.sums[from] -= self.pulls[[from, host]];
        let mut pulls = self.pulls.row_mut(from);
        pulls -= &self.patch.row(host);
        self.enter(host, to);
    }

    fn enter(&mut self, host: usize, group: usize) {
        self.group_of[host] = group;
        self.sizes[group] += 1;
        self.sums[group] += self.pulls[[group, host]];
        let mut pulls = self.pulls.row_mut(group);
        pulls += &self.patch.row(host);
    }
}
