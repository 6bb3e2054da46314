//! Holds groups to a maximum distance: no member's mean distance to its mates may pass it.

use super::bounds::Bounds;
use super::space::Space;
use super::{Group, cheapest};

/// How often hosts that were turned out may try to form groups among themselves.
const ROUNDS: usize = 12;

/// Forms groups with `form`, keeps what is within `limit`, and tries again with the other hosts.
pub(super) fn form_within(
    space: &Space,
    bounds: Bounds,
    limit: f32,
    mut form: impl FnMut(&[usize]) -> Vec<Group>,
) -> Vec<Group> {
    // Distances are rounded to whole units, and one that is exactly at the limit is within it.
    let limit = limit + 0.5;
    let mut groups: Vec<Group> = Vec::new();
    let mut candidates = space.measured_hosts();
    let mut waiting = candidates.clone();
    for _ in 0..ROUNDS {
        drop_hopeless(space, bounds, limit, &mut candidates);
        if candidates.len() < bounds.min {
            break;
        }
        // The farthest host of a group that fails would spoil the next one too.
        let mut done = vec![false; space.matrix.hosts()];
        let mut placed = done.clone();
        for mut group in form(&candidates) {
            let mut first_out = None;
            while let Some(at) = farthest_past(space, &group, limit) {
                first_out = first_out.or(Some(group.swap_remove(at)));
            }
            if group.len() >= bounds.min {
                group.iter().for_each(|&host| placed[host] = true);
                groups.push(group);
            } else if let Some(host) = first_out {
                done[host] = true;
            }
        }
        candidates.retain(|&host| !placed[host] && !done[host]);
        waiting.retain(|&host| !placed[host]);
    }
    for host in waiting {
        admit(space, bounds, limit, &mut groups, host);
    }
    groups
}

/// Drops each host that would be too far even from its nearest.
fn drop_hopeless(space: &Space, bounds: Bounds, limit: f32, hosts: &mut Vec<usize>) {
    let all = hosts.clone();
    hosts.retain(|&host| {
        let distances = || all.iter().map(|&other| space.between(host, other));
        // The host itself counts as one of them, at distance 0.
        distances().filter(|&distance| distance <= limit).nth(bounds.min - 1).is_some()
            || super::lowest(distances().zip(0..), bounds.min).iter().map(|near| near.0).sum::<f32>()
                <= limit * (bounds.min - 1) as f32
    });
}

/// The place in `group` of its farthest member, if that one is past the limit.
fn farthest_past(space: &Space, group: &[usize], limit: f32) -> Option<usize> {
    cheapest(0..group.len(), |&at| -space.mean_to(group[at], group))
        .filter(|&at| space.mean_to(group[at], group) > limit)
}

/// Adds `host` to the nearest group with room, unless that puts anyone past the limit.
fn admit(space: &Space, bounds: Bounds, limit: f32, groups: &mut [Group], host: usize) {
    let with_room = groups.iter_mut().filter(|group| group.len() < bounds.max);
    if let Some(group) = cheapest(with_room, |group| space.mean_to(host, group)) {
        group.push(host);
        if farthest_past(space, group, limit).is_some() {
            group.pop();
        }
    }
}
