//! The checkers of safety, which run at every write of the log, every pruning and every deletion.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use grouping::{Certified, Coding, Genesis, Group, LogHeight, MemberId, Motion, Segment, Standing};
use tfr::{Digest, FragmentSet, Heights, Manifest, Record, RecordKind, SegmentId};

use super::Promise;
use super::disk::pack_name;
use super::machine::Machine;
use super::world::World;

/// A member counts as online for a pruning if it has answered this recently.
const JUST_NOW: Duration = Duration::from_secs(11);

/// What the checkers have seen from outside.
#[derive(Default)]
pub(super) struct Ledger {
    /// The group after each entry, as the first disk to store that entry had it.
    groups: Vec<Arc<Group>>,
    pub(super) manifests: BTreeMap<Digest, Manifest>,
    /// True manifests, by the digests of their forgeries.
    pub(super) forgeries: BTreeMap<Digest, Arc<Manifest>>,
    /// Cheats, each with an honest member that has been handed proof.
    pub(super) witnesses: BTreeSet<(MemberId, MemberId)>,
    /// All that each member has ever stored. No true receipt claims more.
    ever_held: BTreeMap<(MemberId, Digest), FragmentSet>,
    /// When the first member last answered the second.
    answered: BTreeMap<(MemberId, MemberId), Duration>,
    /// The segments that some node has been allowed to drop.
    pruned: BTreeSet<SegmentId>,
}

impl Ledger {
    pub(super) fn group_before(&self, height: LogHeight) -> Option<Arc<Group>> {
        self.groups.get(usize::try_from(height.0.checked_sub(1)?).ok()?).cloned()
    }

    pub(super) fn see_answer(&mut self, from: MemberId, to: MemberId, at: Duration) {
        self.answered.insert((from, to), at);
    }

    /// Evidence is kept in memory, so a crash loses it.
    pub(super) fn forget_witness(&mut self, member: MemberId) {
        self.witnesses.retain(|(_, witness)| *witness != member);
    }

    /// Entries that only machines now gone had stored are not part of the survivors' log.
    pub(super) fn forget_entries_above(&mut self, height: u64) {
        self.groups.truncate(height as usize + 1);
    }
}

pub(super) fn margin(group: &Group, coding: &Coding, holders: impl IntoIterator<Item = FragmentSet>) -> Option<u16> {
    let holders: Vec<_> = holders.into_iter().filter(|held| !held.is_empty()).collect();
    group.shape(coding.layout)?.layout().margin(coding.variant, &holders)
}

impl World {
    /// The group at the newest entry on any disk.
    pub(super) fn agreed(&self) -> Arc<Group> {
        self.ledger.lock().groups.last().expect("the group is founded first").clone()
    }

    pub(super) fn see_file(&self, machine: &Machine, name: &str) {
        if let Some((manifest, fragments)) = pack_name(name) {
            let mut ledger = self.ledger.lock();
            let held = ledger.ever_held.entry((machine.id, manifest)).or_default();
            *held = held.union(fragments);
        }
    }

    /// One log everywhere, and no honest member banned.
    pub(super) fn see_record(&self, machine: &Machine, key: &[u8], value: &[u8]) {
        let mut ledger = self.ledger.lock();
        if key == b"rgenesis" && ledger.groups.is_empty() {
            let genesis: Genesis = postcard::from_bytes(&value[1..]).expect("a stored genesis decodes");
            ledger.groups.push(Arc::new(Group::new(&genesis).expect("a stored genesis is sound")));
        }
        if key[0] != b'e' || ledger.groups.is_empty() {
            return;
        }
        let Certified { entry, .. } = postcard::from_bytes(&value[1..]).expect("a stored entry decodes");
        let differs = || format!("{:?} stored another entry {}", machine.id, entry.height);
        if let Some(known) = ledger.groups.get(entry.height.0 as usize) {
            return self.demand(known.head() == entry.digest(), Promise::OneLog, differs);
        }
        let mut group = Group::clone(ledger.groups.last().expect("the genesis is stored first"));
        if group.apply(&entry).is_err() {
            return self.demand(false, Promise::OneLog, differs);
        }
        self.count("log entries");
        for motion in &entry.motions {
            match motion {
                Motion::Seal(seal) => {
                    ledger.manifests.insert(seal.manifest.digest(), seal.manifest.clone());
                    let is_forged = ledger.forgeries.contains_key(&seal.manifest.digest());
                    self.demand(!is_forged, Promise::RightBytes, || "a bad encoding was sealed".to_owned());
                    self.count("seals");
                }
                Motion::Elect { .. } => self.note("elections", None),
                Motion::Convict(evidence) => self.note("bans on evidence", self.machine(evidence.culprit()).as_deref()),
                Motion::Recover(_) => self.note("recoveries", None),
                Motion::Resolve { resolution, .. } => match **resolution {
                    grouping::Resolution::Evict { member, .. } => {
                        self.note("evictions", self.machine(member).as_deref())
                    }
                    grouping::Resolution::Ban { member, .. } => {
                        self.note("bans of free-riders", self.machine(member).as_deref())
                    }
                    grouping::Resolution::Retract(_) => self.note("retractions", None),
                    grouping::Resolution::Reshape { .. } => self.note("reshapes", None),
                    _ => {}
                },
                _ => {}
            }
        }
        for (id, member) in group.members().filter(|(_, member)| matches!(member.standing, Standing::Banned { .. })) {
            let is_cheat = self.machine(id).is_some_and(|machine| machine.cheat().is_some());
            self.demand(is_cheat, Promise::NoHonestBan, || format!("{id:?} is {:?}", member.standing));
        }
        ledger.groups.push(Arc::new(group));
    }

    /// Safety rule 1, by the log on the pruner's own disk and by what members have really stored and answered.
    pub(super) fn check_pruning(&self, pruner: &Machine, heights: Heights) {
        self.count("prunings");
        let (mut ledger, chain) = (self.ledger.lock(), self.chain.lock());
        // A sidecar sees an entry a moment after its disk does.
        let stored = pruner.disk.lock().log_height() as usize;
        let Some(group) = ledger.groups.get(stored).cloned() else { return };
        let breach = |what: &str| {
            self.demand(false, Promise::PrunesByRuleOne, || format!("{:?} pruned {heights}, but {what}", pruner.id));
        };
        for kind in [RecordKind::Block, RecordKind::Spent] {
            let segments: Option<Vec<_>> = heights.iter().map(|height| group.catalog().at(kind, height)).collect();
            let Some(mut segments) = segments else { return breach(&format!("not all its {kind} are sealed")) };
            segments.dedup_by_key(|segment| segment.no);
            for segment in segments {
                let record =
                    |height: tfr::Height| Some(Record::digest_of(&chain.0.get(height.0 as usize)?.record(kind)));
                let records: Option<Vec<_>> = segment.extent.heights.iter().map(record).collect();
                if records.is_none_or(|records| segment.extent.segment_id(&records) != segment.id) {
                    return breach("the archive has other records than its node");
                }
                let held = |id| ledger.ever_held.get(&(id, segment.coding.manifest)).copied().unwrap_or_default();
                let members = || group.members().map(|(id, _)| id).filter(|&id| group.has_access(id));
                let is_online = |id: &MemberId| {
                    *id == pruner.id
                        || ledger.answered.get(&(*id, pruner.id)).is_some_and(|at| self.now() <= *at + JUST_NOW)
                };
                let tolerance = group.shape(segment.coding.layout).map(|shape| shape.layout().tolerance());
                if !group.assigned(pruner.id, segment).is_subset(held(pruner.id)) {
                    breach("it lacks its own fragments");
                } else if margin(&group, &segment.coding, members().map(held)) < tolerance {
                    breach("the members have never held enough for the group's margin");
                } else if margin(&group, &segment.coding, members().filter(is_online).map(held)) < Some(1) {
                    breach("the members online give no margin");
                }
                ledger.pruned.insert(segment.id);
            }
        }
    }

    /// Whatever a node has dropped decodes from sound files of machines that will serve them. With `manifest`, only
    /// that segment is looked at.
    pub(super) fn check_nothing_lost(&self, manifest: Option<Digest>) {
        let (Some(group), machines) = (self.ledger.lock().groups.last().cloned(), self.machines()) else { return };
        let has_left = |id| group.member(id).is_some_and(|member| member.standing == Standing::Left);
        let serving: Vec<_> = machines.iter().filter(|it| it.serves() && !has_left(it.id)).collect();
        let decodes = |coding: &Coding| {
            let held = serving.iter().map(|it| it.disk.lock().sound_fragments(coding.manifest));
            let all = held.fold(FragmentSet::new(), FragmentSet::union);
            group.shape(coding.layout).is_some_and(|shape| shape.layout().code().decodable(all))
        };
        let is_meant =
            |segment: &&Arc<Segment>| manifest.is_none_or(|it| segment.codings().any(|coding| coding.manifest == it));
        for segment in group.catalog().iter().filter(is_meant) {
            let is_lost = self.ledger.lock().pruned.contains(&segment.id) && !segment.codings().any(decodes);
            self.demand(!is_lost, Promise::NothingLost, || format!("{:?} cannot be decoded", segment.extent));
        }
    }
}
