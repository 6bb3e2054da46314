//! Improves groups by solving a few neighbouring ones afresh, over and over, and keeping what is better.
//!
//! Each round looks at under a hundred hosts, so the work grows with the number of groups and not with its square.

use rand::RngExt;
use rand::seq::IndexedRandom;

use super::anneal::Patch;
use super::bounds::Bounds;
use super::space::Space;
use super::{Group, Random, lowest};

/// A patch takes groups until it has about this many hosts.
const PATCH_HOSTS: usize = 64;
const MIN_PATCH_GROUPS: usize = 3;

/// `spare` holds the hosts that the bounds have no room for. They may change places with grouped ones.
pub(super) fn refine(
    space: &Space,
    bounds: Bounds,
    groups: &mut Vec<Group>,
    mut spare: Vec<usize>,
    random: &mut Random,
) {
    let patches = groups.iter().map(Vec::len).sum::<usize>().div_ceil(PATCH_HOSTS.max(MIN_PATCH_GROUPS * bounds.min));
    // Small inputs get many passes, since they are cheap; the largest still get a few.
    let passes = (patches * 40).min(300).min(6_000 / patches.max(1)).max(20) * 10 / bounds.min.max(10);
    for _ in 0..patches * passes.max(2) {
        let mut chosen = neighbours(space, groups, random);
        let patch = Patch::new(space, bounds, chosen.iter().map(|&number| &groups[number]), &spare);
        if let Some((better, left_over)) = patch.improve(random) {
            chosen.sort_unstable();
            for &number in chosen.iter().rev() {
                groups.swap_remove(number);
            }
            groups.extend(better);
            spare = left_over;
        }
    }
}

/// The groups around one host, and sometimes one from anywhere: a remote host is about as far from one group as from
/// another, so it can make up the numbers wherever they are short.
fn neighbours(space: &Space, groups: &[Group], random: &mut Random) -> Vec<usize> {
    let mut member = |group: &Group| *group.choose(random).expect("no group is empty");
    let samples: Vec<usize> = groups.iter().map(&mut member).collect();
    let centre = member(&samples);
    let by_distance = samples.iter().enumerate().map(|(number, &host)| (space.between(centre, host), number));
    let stranger = random.random_bool(0.5).then(|| random.random_range(0..groups.len() as u32) as usize);
    let (mut chosen, mut hosts) = (Vec::new(), 0);
    for number in stranger.into_iter().chain(lowest(by_distance, PATCH_HOSTS).into_iter().map(|(_, number)| number)) {
        if (hosts < PATCH_HOSTS || chosen.len() < MIN_PATCH_GROUPS) && !chosen.contains(&number) {
            chosen.push(number);
            hosts += groups[number].len();
        }
    }
    chosen
}
