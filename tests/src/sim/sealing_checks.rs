//! The checkers of sealing: it moves, it spares the supplier, and what it logs is held and on the chain.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use grouping::{Group, MemberId, Seal};
use tfr::{Digest, RecordKind};

use super::Promise;
use super::disk::pack_name;
use super::machine::Machine;
use super::openings::Opening;
use super::world::World;

/// On slow uplinks, the drafts in hand share one and are done together.
const SLOWEST_SEAL: Duration = Duration::from_secs(400);

/// The drafts that sidecars have deleted, and not stored again.
pub(super) type DeletedDrafts = BTreeSet<(MemberId, Digest)>;

/// Watches a group in calm weather.
pub(super) struct ProgressWatch {
    seals: usize,
    /// Since when a seal has been due and possible.
    since: Duration,
    /// The most that were due since then. A ban does not give back the time that a cheat has cost.
    spare_terms: usize,
}

impl ProgressWatch {
    pub(super) fn new(world: &World) -> Self {
        Self { seals: world.counted("seals"), since: world.now(), spare_terms: 0 }
    }

    /// A backoff from the storm may have to end first, and each cheat may sit out a term as the duty node. Where every
    /// able voter is needed, one that the storm has left locked on an entry holds the log up until its turn to propose.
    pub(super) fn check(&mut self, world: &World) {
        let group = world.agreed();
        let cheats = world.machines().iter().filter(|it| it.cheat().is_some() && group.is_voter(it.id)).count();
        let needs_everyone = able_voters(world, &group).len() == group.quorum().agreement();
        self.spare_terms = self.spare_terms.max(cheats).max(needs_everyone.into());
        let links = if world.opening() == Some(Opening::SlowFirstArchive) { SLOWEST_SEAL } else { Duration::ZERO };
        let longest = (1 + self.spare_terms as u32) * group.policy().term + links;
        if world.counted("seals") != self.seals || !can_seal(world, &group) {
            *self = Self::new(world);
        }
        let waited = world.now() - self.since;
        world.demand(waited <= longest, Promise::MakesProgress, || format!("nothing was sealed in {waited:?}"));
    }
}

fn able_voters(world: &World, group: &Group) -> Vec<Arc<Machine>> {
    let is_able = |it: &Machine| {
        let has_its_key = || group.member(it.id).map(|it| it.vote_key) == it.vote_key().map(|key| key.public());
        it.cheat().is_none() && it.sidecar().is_some() && group.is_voter(it.id) && has_its_key()
    };
    world.machines().into_iter().filter(|machine| is_able(machine)).collect()
}

/// Whether enough honest voters are up, and one of their nodes has the next segment above the archive.
fn can_seal(world: &World, group: &Group) -> bool {
    let first = group.catalog().top(RecordKind::Block).map_or(0, |top| top.0 + 1);
    let is_due = first + group.policy().segment_blocks + group.policy().depth <= world.chain.lock().height() + 1;
    if !is_due || !group.is_archiving() {
        return false;
    }
    let voters = able_voters(world, group);
    voters.len() >= group.quorum().agreement() && voters.iter().any(|voter| voter.node.lock().first_block <= first)
}

/// For a first archive that nothing has disturbed. Padding counts as data, since the toy segments are mostly that.
pub(super) fn check_supplier(world: &World, supplier: &Machine) {
    let group = world.agreed();
    let k = u64::from(group.current_shape().layout().code().data_fragments());
    let packed: u64 = group.catalog().iter().map(|segment| segment.coding.fragment_len * k).sum();
    let sent = world.uplinks.lock().slice_bytes.get(&supplier.index).copied().unwrap_or(0) as u64;
    tracing::info!(sent, packed, "the supplier's bytes");
    world.count("suppliers' bytes checked");
    world.demand(2 * sent <= 3 * packed, Promise::SparesSupplier, || format!("it sent {sent} bytes for {packed}"));
}

pub(super) fn see_file_change(world: &World, machine: &Machine, name: &str, is_removed: bool) {
    let Some((digest, _)) = pack_name(name) else { return };
    if is_removed && name.ends_with(".draft") && machine.disk.lock().apparent_fragments(digest).is_empty() {
        world.deleted_drafts.lock().insert((machine.id, digest));
    } else if !is_removed {
        world.deleted_drafts.lock().remove(&(machine.id, digest));
    }
}

/// A loss of power can undo a removal.
pub(super) fn see_drafts_at_start(world: &World, machine: &Machine) {
    let is_back = |digest| !machine.disk.lock().apparent_fragments(digest).is_empty();
    world.deleted_drafts.lock().retain(|&(member, digest)| member != machine.id || !is_back(digest));
}

/// `before` is the group as it was before the entry. At level 1 a signature never lapses, so nothing is promised.
pub(super) fn check_seal(world: &World, before: &Group, seal: &Seal) {
    if before.occasion().is_none() {
        return;
    }
    let (digest, extent) = (seal.manifest.digest(), seal.manifest.extent);
    // A voter that is leaving has no seat, so it signs without storing anything.
    let is_seated = |signer: &MemberId| before.current_shape().position(*signer).is_some();
    for signer in seal.attestations.iter().map(|attestation| attestation.member).filter(is_seated) {
        let has_deleted = world.deleted_drafts.lock().contains(&(signer, digest));
        world.demand(!has_deleted, Promise::SealsAreHeld, || format!("{signer:?} has deleted {extent:?}"));
    }
    // No reorganisation here goes back to a branch that it has left.
    let is_on_chain = world.chain.lock().0.iter().any(|block| block.hash == extent.last_hash);
    let is_retracted = before.catalog().by_manifest(digest).is_some_and(|(segment, _)| segment.retracted);
    world.demand(is_on_chain || !is_retracted, Promise::SealsAreHeld, || format!("{extent:?} is back in the chain"));
}
