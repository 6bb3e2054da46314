//! The groups that were formed, and how good they are.

use std::fmt;

use super::space::Space;
use super::{Group, cheapest, isodata};
use crate::matrix::csv_text;

/// Distances between groups are worked out for this many neighbours of each, found by their centres.
const NEIGHBOURS: usize = 16;

/// Groups of hosts, by row number. Distances are in the matrix's unit. A mean is taken over the pairs that were measured
/// if they are most of its pairs, and else over estimates too.
pub struct Clustering<'a> {
    pub(super) space: Space<'a>,
    groups: Vec<Group>,
    ungrouped: Vec<usize>,
    /// For each group, the others that are nearest to it.
    neighbours: Vec<Vec<usize>>,
    fuzziness: f32,
}

/// Where one host belongs.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Placement {
    pub host: usize,
    pub group: usize,
    /// The mean distance to its group mates.
    pub distance: f64,
    /// Its soft membership of that group, from 0 to 1.
    pub membership: f64,
    /// The nearest of the other groups.
    pub next_group: Option<usize>,
}

impl<'a> Clustering<'a> {
    pub(super) fn new(space: Space<'a>, mut groups: Vec<Group>, fuzziness: f64) -> Self {
        groups.iter_mut().for_each(|group| group.sort_unstable());
        groups.sort_unstable();
        let everyone: Vec<usize> = (0..space.matrix.hosts()).collect();
        let mut placed = vec![false; everyone.len()];
        groups.iter().flatten().for_each(|&host| placed[host] = true);
        let centres = space.embedded(&everyone).means(&groups);
        let around = |number: usize| {
            let nearest = centres.nearest::<{ NEIGHBOURS + 1 }>(centres.get(number)).into_iter();
            nearest.filter(|&(distance, other)| distance.is_finite() && other != number).map(|near| near.1).collect()
        };
        let neighbours = (0..groups.len()).map(around).collect();
        let ungrouped = everyone.into_iter().filter(|&host| !placed[host]).collect();
        Self { space, groups, ungrouped, neighbours, fuzziness: fuzziness as f32 }
    }

    /// Each group's hosts in rising order; the groups by their first host.
    pub fn groups(&self) -> &[Vec<usize>] {
        &self.groups
    }

    pub fn ungrouped(&self) -> &[usize] {
        &self.ungrouped
    }

    /// A host's mean distance to its group mates, averaged over the grouped hosts.
    pub fn within(&self) -> Option<f64> {
        mean(self.groups.iter().flat_map(|group| group.iter().filter_map(|&host| self.distance(&[host], group))))
    }

    /// The mean distance between two members of a group.
    pub fn within_group(&self, group: usize) -> Option<f64> {
        self.groups.get(group).and_then(|group| self.distance(group, group))
    }

    /// The nearest other group, and the mean distance from a member of one to a member of the other.
    pub fn adjacent(&self, group: usize) -> Option<(usize, f64)> {
        let to = |&other: &usize| Some((other, self.distance(&self.groups[group], &self.groups[other])?));
        cheapest(self.neighbours.get(group)?.iter().filter_map(to), |&(_, distance)| distance as f32)
    }

    /// The distance to the adjacent group, averaged over groups.
    pub fn between(&self) -> Option<f64> {
        mean((0..self.groups.len()).filter_map(|group| Some(self.adjacent(group)?.1)))
    }

    /// The part of the pairs of group mates whose distance was measured.
    pub fn measured_share(&self) -> Option<f64> {
        let all = self.groups.iter().flat_map(|group| pairs(group, group));
        mean(all.map(|(a, b)| f64::from(self.space.matrix.get(a, b).is_some())))
    }

    /// Every grouped host, in row order.
    pub fn placements(&self) -> Vec<Placement> {
        let mut placements = Vec::new();
        for (group, (hosts, neighbours)) in self.groups.iter().zip(&self.neighbours).enumerate() {
            for &host in hosts {
                let to = |&number: &usize| self.space.mean_to(host, &self.groups[number]);
                let distances: Vec<f32> = [group].iter().chain(neighbours).map(to).collect();
                placements.push(Placement {
                    host,
                    group,
                    distance: self.distance(&[host], hosts).unwrap_or(self.space.measurements.as_value(distances[0])),
                    membership: isodata::memberships(&distances, self.fuzziness)[0].into(),
                    next_group: cheapest(0..neighbours.len(), |&at| distances[at + 1]).map(|at| neighbours[at]),
                });
            }
        }
        placements.sort_by_key(|placement| placement.host);
        placements
    }

    /// One line for each host. The last four cells are empty for a host without a group.
    pub fn csv(&self) -> impl fmt::Display {
        fmt::from_fn(|out| {
            writeln!(out, "row,host,group,distance,membership,next_group")?;
            let mut placements = self.placements().into_iter().peekable();
            for row in 0..self.space.matrix.hosts() {
                write!(out, "{row},{},", csv_text(&self.space.matrix.label(row)))?;
                match placements.next_if(|placement| placement.host == row) {
                    Some(Placement { group, distance, membership, next_group, .. }) => {
                        let next_group = next_group.map(|next| next.to_string()).unwrap_or_default();
                        writeln!(out, "{group},{},{membership:.3},{next_group}", distance as f32)?;
                    }
                    None => writeln!(out, ",,,")?,
                }
            }
            Ok(())
        })
    }

    fn distance(&self, these: &[usize], those: &[usize]) -> Option<f64> {
        let measured = |(a, b)| self.space.matrix.get(a, b).map(f64::from);
        if pairs(these, those).filter_map(measured).count() * 2 > pairs(these, those).count() {
            return mean(pairs(these, those).filter_map(measured));
        }
        let known = pairs(these, those).filter(|&(a, b)| self.space.connects(a, b));
        let estimated = |(a, b)| self.space.measurements.as_value(self.space.between(a, b));
        mean(known.map(|pair| measured(pair).unwrap_or_else(|| estimated(pair))))
    }
}

fn pairs<'a>(these: &'a [usize], those: &'a [usize]) -> impl Iterator<Item = (usize, usize)> + 'a {
    these.iter().flat_map(move |&a| those.iter().map(move |&b| (a, b))).filter(|(a, b)| a != b)
}

fn mean(values: impl Iterator<Item = f64>) -> Option<f64> {
    let (sum, count) = values.fold((0.0, 0_u64), |(sum, count), value| (sum + value, count + 1));
    (count > 0).then(|| sum / count as f64)
}
