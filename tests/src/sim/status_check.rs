//! The checker that no status claims more than the disks hold, once the manual's time to notice has passed.

use std::time::Duration;

use grouping::{Group, Segment};
use overlay::status::{Health, Status};
use tfr::{Height, RecordKind};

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
            let most = self.margin_in_good_faith(reader, group, segment);
            self.demand(claimed <= most, Promise::TrueStatus, || {
                format!("{:?} claims a margin of {claimed:?} for {:?}, which has {most:?}", reader.id, segment.extent)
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

    /// The best margin that `reader` could believe in.
    fn margin_in_good_faith(&self, reader: &Machine, group: &Group, segment: &Segment) -> Option<u16> {
        let now = self.now();
        let may_seem_online = |other: &Machine| {
            let (sightings, pair) = (self.sightings.lock(), (other.id, reader.id));
            sightings.spoke.get(&pair).is_some_and(|&at| now <= at + SILENCE)
                && sightings.hung_up.get(&pair).is_none_or(|&at| now <= at + AFTER_HANG_UP)
        };
        let mut holders = self.machines();
        holders.retain(|it| it.id == reader.id || may_seem_online(it));
        let since = |it: &Machine| if it.id == reader.id { now } else { now.saturating_sub(SILENCE + IN_TRANSIT) };
        let margins = segment.codings().map(|coding| {
            margin(group, coding, holders.iter().map(|it| self.held_since(it, coding.manifest, since(it))))
        });
        margins.max().flatten()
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
