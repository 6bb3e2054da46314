//! What each member can know of the others: when they last spoke to it, and what they have lost since.

use std::collections::BTreeMap;
use std::time::Duration;

use grouping::MemberId;
use tfr::{Digest, FragmentSet, SegmentId};

use super::disk::pack_name;
use super::machine::Machine;
use super::world::{HEARTBEAT, World};

/// The manual's time for a member to notice that a file of its own is gone or cut short.
pub(super) const TIME_TO_NOTICE: Duration = HEARTBEAT.saturating_mul(2);
/// How much older than its arrival a receipt can be: one message may overtake another in the worst weather.
pub(super) const IN_TRANSIT: Duration = Duration::from_secs(7);

/// A speaker, and its listener.
type Pair = (MemberId, MemberId);

#[derive(Default)]
pub(super) struct Sightings {
    /// Fragments that a member no longer has, each with the time by which it must know that.
    losses: BTreeMap<(MemberId, Digest), Vec<(FragmentSet, Duration)>>,
    /// The last message of any kind, and the last answer to a heartbeat, which always has the present receipt.
    pub(super) spoke: BTreeMap<Pair, Duration>,
    pub(super) gave_receipt: BTreeMap<Pair, Duration>,
    /// When each member was first seen to have a segment in its log.
    pub(super) knew_of: BTreeMap<(MemberId, SegmentId), Duration>,
    /// When the listener saw the speaker's connection close, if the speaker has been down since.
    pub(super) hung_up: BTreeMap<Pair, Duration>,
}

impl World {
    pub(super) fn see_loss(&self, machine: &Machine, name: &str, time_to_notice: Duration) {
        if let Some((manifest, fragments)) = pack_name(name) {
            let mut sightings = self.sightings.lock();
            sightings.losses.entry((machine.id, manifest)).or_default().push((fragments, self.now() + time_to_notice));
        }
    }

    /// A pack that lacks only a little is found out by reading its description, which a sidecar does once it runs.
    pub(super) fn see_start(&self, machine: &Machine) {
        let fragment_len = |manifest| Some(self.agreed().catalog().by_manifest(manifest)?.1.fragment_len);
        let barely_cut = machine.disk.lock().barely_cut(fragment_len);
        barely_cut.iter().for_each(|name| self.see_loss(machine, name, TIME_TO_NOTICE));
    }

    /// What is on the machine's disk now, and what it could still have claimed in good faith after `since`.
    pub(super) fn held_since(&self, machine: &Machine, manifest: Digest, since: Duration) -> FragmentSet {
        let on_disk = machine.disk.lock().apparent_fragments(manifest);
        let sightings = self.sightings.lock();
        let losses = sightings.losses.get(&(machine.id, manifest)).into_iter().flatten();
        losses.filter(|(_, known_by)| *known_by > since).fold(on_disk, |all, (lost, _)| all.union(*lost))
    }
}
