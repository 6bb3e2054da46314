//! The sentence that a status leads with.

use bytesize::ByteSize;
use grouping::Standing;

use super::gaps::Gap;
use super::{ArchiveStatus, GroupStatus, Health, NodeStatus};

pub(super) fn without_group(node: &NodeStatus) -> String {
    const HOW: &str = "`gcblock group create` or `gcblock group join`";
    let Some(first) = node.prune_height.filter(|&first| first > 0) else {
        return format!("This sidecar is in no group, so nothing is archived: run {HOW}.");
    };
    let past = if node.has_archival_peers {
        "rest on archival Bitcoin peers alone, and have no fees or spent outputs"
    } else {
        "cannot be had now, for lack of an archival Bitcoin peer"
    };
    format!(
        "This sidecar is in no group. The blocks below {first} {past}. A group would keep blocks without those peers, \
         serve them faster, and keep spent outputs from then on: see {HOW}."
    )
}

/// `is_calling`: the sidecar has just started, and members that it has yet to hear from count as offline.
pub(super) fn verdict(
    (archive, has_peers): (&ArchiveStatus, bool),
    group: &GroupStatus,
    standing: Standing,
    is_calling: bool,
) -> (Health, String) {
    match standing {
        Standing::Left => {
            return (Health::Empty, "This sidecar has left its group, so it keeps no history.".to_owned());
        }
        Standing::Banned { .. } => {
            return (Health::Unavailable, "History is not safe: this member is banned.".to_owned());
        }
        Standing::Present | Standing::Retiring | Standing::Evicted => {}
    }
    if archive.segments == 0 {
        let why = match group.vacant_seats {
            1 if !group.archiving => format!("1 of {} seats is still empty", group.seats),
            vacant if vacant > 0 && !group.archiving => format!("{vacant} of {} seats are still empty", group.seats),
            _ if group.stalled => "too few members are online".to_owned(),
            _ => "the first segment is not sealed".to_owned(),
        };
        return (Health::Empty, format!("Nothing is archived yet: {why}."));
    }
    match by_margin(archive, group.tolerates) {
        (health, _) if is_calling && health != Health::Safe => {
            (health, "History's margin is not known yet: this sidecar is still calling the members.".to_owned())
        }
        (health, text) if has_peers && (archive.margin.is_none() || archive.gaps.iter().any(|gap| !gap.in_node)) => {
            (health, format!("{text} Bitcoin peers supply the blocks that the group cannot."))
        }
        verdict => verdict,
    }
}

fn by_margin(archive: &ArchiveStatus, usual: u16) -> (Health, String) {
    let saved = match archive.saved_bytes {
        0 => "no disk is saved yet".to_owned(),
        bytes => format!("{} of disk is saved", ByteSize(bytes).display().si()),
    };
    let (waiting, missing): (Vec<&Gap>, Vec<_>) = archive.gaps.iter().partition(|gap| gap.in_node);
    let scope = missing.last().map(|gap| format!(" only from height {}", gap.last_height + 1)).unwrap_or_default();
    let can_go = |margin| match margin {
        1 => format!("any 1 more member can go, and {saved}"),
        _ => format!("any {margin} more members can go, and {saved}"),
    };
    let (health, mut text) = match archive.margin {
        None => {
            let (short, all) = (archive.unavailable_segments, archive.segments);
            let text = format!("History is not safe: {short} of {all} segments are out of reach until members return.");
            (Health::Unavailable, text)
        }
        Some(0) => (Health::AtRisk, format!("History is at risk: no more members can go, and {saved}.")),
        Some(margin) if archive.has_hole() => {
            let is_filling = missing.iter().all(|gap| gap.on_offer || gap.first_height == 0);
            let lack = if is_filling { "is not all archived yet" } else { "has a hole" };
            (Health::Incomplete, format!("History {lack}. Of the rest, {}.", can_go(margin)))
        }
        Some(margin) if margin < usual => (
            Health::Reduced,
            format!("History is safe{scope}, with less margin than the usual {usual}: {}.", can_go(margin)),
        ),
        Some(margin) => (Health::Safe, format!("History is safe{scope}: {}.", can_go(margin))),
    };
    let (on_offer, missing): (Vec<&Gap>, Vec<_>) = missing.into_iter().partition(|gap| gap.on_offer);
    if !missing.is_empty() {
        text += &format!(" Blocks {} are neither archived nor in the node.", listed(&missing));
    }
    if !on_offer.is_empty() {
        text += &format!(
            " Blocks {} wait to be archived, and another member says that its node has them.",
            listed(&on_offer)
        );
    }
    if !waiting.is_empty() {
        text += &format!(" Blocks {} are not archived yet.", listed(&waiting));
    }
    (health, text)
}

fn listed(gaps: &[&Gap]) -> String {
    const NAMED: usize = 3;
    let named = gaps.iter().take(NAMED).map(ToString::to_string).collect::<Vec<_>>().join(", ");
    if gaps.len() > NAMED { format!("{named} and more") } else { named }
}
