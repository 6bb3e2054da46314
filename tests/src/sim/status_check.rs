//! The checker that no status claims more than the disks hold, once the manual's time to notice has passed.

use std::time::Duration;

use grouping::{Coding, Group, Segment};
use overlay::status::{Health, Status};
use tfr::{Code, FragmentSet, Height, RecordKind};

use super::Promise;
use super::checks::margin;
use super::machine::Machine;
use super::sightings::IN_TRANSIT;
use super::world::{HEARTBEAT, World};

/// The manual's times for a member to show as offline: once it is silent, and once its connection has closed.
const SILENCE: Duration = HEARTBEAT.saturating_mul(3).saturating_add(Duration::from_secs(3));
const AFTER_HANG_UP: Duration = Duration::from_secs(15);
/// And for a new segment to be shown.
const LONGEST_FILLING: Duration = Duration::from_secs(120);

/// Whether `have`, with the fragments of some `more` of `holders`, fails to decode.
fn can_fall_short(code: &Code, have: FragmentSet, holders: &[FragmentSet], more: usize) -> bool {
    let with = |next: usize| can_fall_short(code, have.union(holders[next]), &holders[next + 1..], more - 1);
    !code.decodable(have) && (more == 0 || (0..(holders.len() + 1).saturating_sub(more)).any(with))
}

impl World {
    pub(super) fn check_statuses(&self) {
        for machine in self.machines().iter().filter(|machine| machine.cheat().is_none()) {
            let Some(sidecar) = machine.sidecar() else { continue };
            let (status, Some(group)) = (sidecar.status(), sidecar.group()) else { continue };
            self.count("statuses checked");
            self.check_margins(machine, &group, &status);
            self.check_nothing_hidden(machine, &group, &status);
            self.check_no_hole(machine, &group, &status);
        }
    }

    fn check_margins(&self, reader: &Machine, group: &Group, status: &Status) {
        let check = |segment: &Segment, claimed: Option<u16>| {
            let is_true = claimed.is_none_or(|claimed| self.is_in_good_faith(reader, group, segment, claimed));
            self.demand(is_true, Promise::TrueStatus, || {
                format!("{:?} claims a margin of {claimed:?} for {:?}, which has less", reader.id, segment.extent)
            });
        };
        for stretch in &status.archive.stretches {
            let from_first = group.catalog().from(RecordKind::Block, Height(stretch.first_height));
            let within = from_first.take_while(|segment| segment.extent.heights.last().0 <= stretch.last_height);
            within.for_each(|segment| check(segment, stretch.margin));
        }
        // The one figure covers spent outputs too, but not a segment that is too new to be shown.
        let in_chain: Vec<_> = group.catalog().iter().filter(|segment| !segment.retracted).collect();
        if status.archive.segments == in_chain.len() as u64 {
            in_chain.into_iter().for_each(|segment| check(segment, status.archive.margin));
        }
    }

    /// A margin could be made to look good by leaving a weak segment out.
    fn check_nothing_hidden(&self, reader: &Machine, group: &Group, status: &Status) {
        for segment in group.catalog().from(RecordKind::Block, Height(0)) {
            let first = segment.extent.heights.first().0;
            let is_shown =
                status.archive.stretches.iter().any(|it| (it.first_height..=it.last_height).contains(&first));
            let known_since = *self.sightings.lock().knew_of.entry((reader.id, segment.id)).or_insert(self.now());
            self.demand(is_shown || self.now() <= known_since + LONGEST_FILLING, Promise::TrueStatus, || {
                format!("{:?} leaves out {:?}", reader.id, segment.extent)
            });
        }
    }

    /// Whether `reader` could believe in the margin that it has `claimed`.
    fn is_in_good_faith(&self, reader: &Machine, group: &Group, segment: &Segment, claimed: u16) -> bool {
        let now = self.now();
        let may_seem_online = |other: &Machine| {
            let (sightings, pair) = (self.sightings.lock(), (other.id, reader.id));
            sightings.spoke.get(&pair).is_some_and(|&at| now <= at + SILENCE)
                && sightings.hung_up.get(&pair).is_none_or(|&at| now <= at + AFTER_HANG_UP)
        };
        let mut holders = self.machines();
        holders.retain(|it| it.id == reader.id || may_seem_online(it));
        let since = |it: &Machine| if it.id == reader.id { now } else { now.saturating_sub(SILENCE + IN_TRANSIT) };
        let held = |coding: &Coding| -> Vec<_> {
            let held = holders.iter().map(|it| self.held_since(it, coding.manifest, since(it)));
            held.filter(|held| !held.is_empty()).collect()
        };
        // Among many holders `margin` is only a lower bound, and may be lower for more of them. So a search decides.
        let survives = |coding: &Coding| {
            let held = held(coding);
            let (code, left) =
                (group.shape(coding.layout).map(|it| it.layout().code()), held.len().checked_sub(claimed.into()));
            code.zip(left).is_some_and(|(code, left)| !can_fall_short(code, FragmentSet::new(), &held, left))
        };
        segment.codings().any(|it| margin(group, it, held(it)) >= Some(claimed)) || segment.codings().any(survives)
    }

    /// "Safe" means that every block from the archive's first is archived or in the node, as it last answered.
    fn check_no_hole(&self, reader: &Machine, group: &Group, status: &Status) {
        let (Health::Safe | Health::Reduced, Some(first), Some(pruned_below)) =
            (status.health, status.archive.first_height, status.node.prune_height)
        else {
            return;
        };
        let node = *reader.node.lock();
        let is_archived = |height| {
            let holds_it = |it: &Segment| it.extent.kind == RecordKind::Block && it.extent.heights.contains(height);
            group.catalog().iter().any(|segment| holds_it(segment))
        };
        let is_lost =
            |&height: &u32| !node.holds(height) && Some(height) > node.snapshot && !is_archived(Height(height));
        let hole = (first..pruned_below).find(is_lost);
        self.demand(hole.is_none(), Promise::TrueStatus, || format!("{:?} hides a hole at {hole:?}", reader.id));
    }
}
