//! The checkers of safety, which run at every write of the log, every pruning and every deletion.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use grouping::{Certified, Coding, Genesis, Group, LogHeight, MemberId, Motion, Segment, Standing};
use tfr::{Digest, Extent, FragmentSet, Height, Heights, Layout, Manifest, Record, RecordKind, SegmentId, Variant};

use super::Promise;
use super::machine::Machine;
use super::sealing_checks;
use super::sightings::IN_TRANSIT;
use super::world::World;

/// A member counts as online for a pruning if it has answered this recently: a roll call takes up to 10 s, and a slow
/// node may use up 20 s more.
const JUST_NOW: Duration = Duration::from_secs(31);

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
    /// The reply that has just been made is such proof. It counts only if it arrives while it is still awaited.
    pub(super) is_proof_in_reply: bool,
    /// Machines that share the address of another.
    pub(super) hosts: BTreeMap<usize, usize>,
    /// The segments that some node has been allowed to drop.
    pruned: BTreeSet<SegmentId>,
}

impl Ledger {
    pub(super) fn group_before(&self, height: LogHeight) -> Option<Arc<Group>> {
        self.groups.get(usize::try_from(height.0.checked_sub(1)?).ok()?).cloned()
    }

    /// A crash may come before the evidence is whole, or stored.
    pub(super) fn forget_witness(&mut self, member: MemberId) {
        self.witnesses.retain(|(_, witness)| *witness != member);
    }

    /// Entries that only machines now gone had stored are not part of the survivors' log.
    pub(super) fn forget_entries_above(&mut self, height: u64) {
        self.groups.truncate(height as usize + 1);
    }
}

/// The margins that have been worked out under one layout.
type Margins = BTreeMap<(Variant, Vec<FragmentSet>), Option<u16>>;

/// Every member's status is held against nearly the same holders, so the answers are kept.
pub(super) fn margin(group: &Group, coding: &Coding, holders: impl IntoIterator<Item = FragmentSet>) -> Option<u16> {
    const LAYOUTS_KEPT: usize = 4;
    thread_local!(static KNOWN: RefCell<Vec<(Layout, Margins)>> = RefCell::default());
    let layout = group.shape(coding.layout)?.layout();
    let mut holders: Vec<_> = holders.into_iter().filter(|held| !held.is_empty()).collect();
    holders.sort_unstable();
    KNOWN.with_borrow_mut(|known| {
        let index = known.iter().position(|(its, _)| its == layout).unwrap_or_else(|| {
            known.truncate(LAYOUTS_KEPT - 1);
            known.insert(0, (layout.clone(), Margins::new()));
            0
        });
        let entry = known[index].1.entry((coding.variant, holders));
        *entry.or_insert_with_key(|(variant, holders)| layout.margin(*variant, holders))
    })
}

impl World {
    /// The group at the newest entry on any disk.
    pub(super) fn agreed(&self) -> Arc<Group> {
        self.ledger.lock().groups.last().expect("the group is founded first").clone()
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
                    ledger.groups.last().iter().for_each(|before| sealing_checks::check_seal(self, before, seal));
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
                    grouping::Resolution::Expel(member) => self.note("expulsions", self.machine(member).as_deref()),
                    grouping::Resolution::Raise(_) => self.note("raises of the format level", None),
                    _ => {}
                },
                _ => {}
            }
        }
        for (id, member) in group.members().filter(|(_, member)| matches!(member.standing, Standing::Banned { .. })) {
            let is_cheat = self.machine(id).is_some_and(|machine| machine.cheat().is_some());
            self.demand(is_cheat, Promise::NoHonestBan, || format!("{id:?} is {:?}", member.standing));
        }
        let returned = group.members().find(|(_, member)| member.expulsion.is_some() && member.standing.is_present());
        self.demand(returned.is_none(), Promise::PlotsFail, || format!("{returned:?} is back after its expulsion"));
        ledger.groups.push(Arc::new(group));
    }

    /// Safety rule 1, by the log on the pruner's own disk and by what members hold at this moment.
    pub(super) fn check_pruning(&self, pruner: &Machine, heights: Heights) {
        self.count("prunings");
        if let Err(what) = self.judge_pruning(pruner, heights) {
            self.demand(false, Promise::PrunesByRuleOne, || format!("{:?} pruned {heights}, but {what}", pruner.id));
        }
    }

    fn judge_pruning(&self, pruner: &Machine, heights: Heights) -> Result<(), String> {
        // A sidecar sees an entry a moment after its disk does.
        let stored = pruner.disk.lock().log_height() as usize;
        let group = self.ledger.lock().groups.get(stored).cloned().ok_or("its log is not the group's")?;
        for kind in [RecordKind::Block, RecordKind::Spent] {
            let segments: Option<Vec<_>> = heights.iter().map(|height| group.catalog().at(kind, height)).collect();
            let mut segments = segments.ok_or_else(|| format!("not all its {kind} are sealed"))?;
            segments.dedup_by_key(|segment| segment.no);
            for segment in segments {
                self.ledger.lock().pruned.insert(segment.id);
                self.judge_segment(pruner, &group, segment).map_err(|what| format!("{what}: {:?}", segment.extent))?;
            }
        }
        Ok(())
    }

    fn judge_segment(&self, pruner: &Machine, group: &Group, segment: &Segment) -> Result<(), &'static str> {
        let (now, Extent { kind, heights, .. }) = (self.now(), segment.extent);
        let record =
            |height: Height| Some(Record::digest_of(&self.chain.lock().0.get(height.0 as usize)?.record(kind)));
        let records: Option<Vec<_>> = heights.iter().map(record).collect();
        if records.is_none_or(|records| segment.extent.segment_id(&records) != segment.id) {
            return Err("the archive has other records than its node");
        }
        let own = pruner.disk.lock().apparent_fragments(segment.coding.manifest);
        if !group.assigned(pruner.id, segment).is_subset(own) {
            return Err("it lacks its own fragments");
        }
        // Another member's loss is excused only if that member had not noticed it when it last gave its receipt.
        let (mut by_receipts, mut online) = (vec![own], vec![own]);
        for other in self.machines().iter().filter(|it| it.id != pruner.id && group.has_access(it.id)) {
            let asked = self.sightings.lock().gave_receipt.get(&(other.id, pruner.id)).copied();
            let since = asked.unwrap_or_default().saturating_sub(IN_TRANSIT);
            let held = self.held_since(other, segment.coding.manifest, since);
            by_receipts.push(held);
            online.extend(asked.filter(|&at| now <= at + JUST_NOW).map(|_| held));
        }
        let tolerance = group.shape(segment.coding.layout).map(|shape| shape.layout().tolerance());
        if margin(group, &segment.coding, by_receipts) < tolerance {
            return Err("the members do not hold enough for the group's margin");
        }
        if margin(group, &segment.coding, online) < Some(1) {
            return Err("the members online give no margin");
        }
        Ok(())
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
