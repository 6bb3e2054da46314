//! Brings groups within their size bounds, and places every host that the bounds have room for.

use std::ops::RangeInclusive;

use super::points::Points;
use super::{Group, cheapest};

#[derive(Debug, Clone, Copy)]
pub(super) struct Bounds {
    pub(super) min: usize,
    pub(super) max: usize,
}

impl Bounds {
    /// The numbers of groups that place as many of `hosts` as can be placed.
    pub(super) fn counts(self, hosts: usize) -> RangeInclusive<usize> {
        let most = hosts / self.min;
        hosts.div_ceil(self.max).min(most)..=most
    }

    /// Takes groups of at least the smallest size, and returns groups within both bounds and the points left over.
    pub(super) fn impose(self, points: &Points, mut groups: Vec<Group>) -> (Vec<Group>, Vec<usize>) {
        if groups.is_empty() {
            groups.push((0..points.len()).collect());
        }
        let centres = points.means(&groups);
        let mut placed = vec![false; points.len()];
        groups.iter().flatten().for_each(|&point| placed[point] = true);
        for stray in (0..points.len()).filter(|&point| !placed[point]) {
            groups[centres.nearest::<1>(points.get(stray))[0].1].push(stray);
        }

        let (mut fitting, mut waiting) = (Vec::new(), Vec::new());
        for group in groups {
            self.cut(points, group, &mut fitting, &mut waiting);
        }
        // What was cut off founds groups of its own only if the others have no room for it.
        let room: usize = fitting.iter().map(|group| self.max - group.len()).sum();
        if waiting.len() > room && waiting.len() >= self.min {
            self.cut(points, std::mem::take(&mut waiting), &mut fitting, &mut waiting);
        }
        let mut spare = self.fill(points, &mut fitting, waiting);
        if !spare.is_empty() && fitting.len() < *self.counts(points.len()).end() {
            self.found_from_surplus(points, &mut fitting, std::mem::take(&mut spare));
        }
        (fitting, spare)
    }

    /// Halves a group along its widest axis until the parts fit. What no part can hold goes to `waiting`.
    fn cut(self, points: &Points, mut group: Group, fitting: &mut Vec<Group>, waiting: &mut Vec<usize>) {
        let centre = points.mean(&group);
        let parts = *self.counts(group.len()).start();
        if group.len() > parts * self.max {
            let from_centre = |point: &usize| points.squared_distance(*point, centre.view());
            group.sort_by(|a, b| from_centre(a).total_cmp(&from_centre(b)));
            waiting.extend(group.drain(parts * self.max..));
        }
        if parts <= 1 {
            fitting.extend((parts == 1).then_some(group));
            return;
        }
        let (axis, _) = points.widest_axis(&group, centre.view());
        group.sort_by(|&a, &b| points.get(a)[axis].total_cmp(&points.get(b)[axis]));
        let upper = group.split_off(group.len() * (parts / 2) / parts);
        self.cut(points, group, fitting, waiting);
        self.cut(points, upper, fitting, waiting);
    }

    /// Puts each point in the nearest group with room, and returns those that found none.
    fn fill(self, points: &Points, groups: &mut [Group], mut waiting: Vec<usize>) -> Vec<usize> {
        let centres = points.means(groups);
        waiting.retain(|&point| {
            let with_room = (0..groups.len()).filter(|&number| groups[number].len() < self.max);
            let home = cheapest(with_room, |&number| points.squared_distance(point, centres.get(number)));
            home.map(|number| groups[number].push(point)).is_none()
        });
        waiting
    }

    /// Makes a group of too few points, with the nearest points that other groups can spare.
    fn found_from_surplus(self, points: &Points, groups: &mut Vec<Group>, mut founders: Group) {
        let centre = points.mean(&founders);
        while founders.len() < self.min {
            let donors = groups.iter().enumerate().filter(|(_, group)| group.len() > self.min);
            let offers = donors.flat_map(|(number, group)| (0..group.len()).map(move |at| (number, at)));
            let (number, at) =
                cheapest(offers, |&(number, at)| points.squared_distance(groups[number][at], centre.view()))
                    .expect("there are points enough for one more group of the smallest size");
            founders.push(groups[number].swap_remove(at));
        }
        groups.push(founders);
    }
}
