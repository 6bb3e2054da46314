//! After the storm: the operators do what the manual says, and the group must become whole by itself.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures::TryStreamExt as _;
use grouping::{Group, Standing};
use tfr::{Height, RecordKind};
use tokio::time::{sleep, timeout};

use super::Promise;
use super::chain::KEPT;
use super::cheats::Cheat;
use super::checks::margin;
use super::machine::Machine;
use super::network::Weather;
use super::sealing_checks::ProgressWatch;
use super::storm::newcomer;
use super::world::{HEARTBEAT, World};

const LONGEST_HEALING: Duration = Duration::from_secs(4000);
/// How long an operator waits for a sidecar to find its group by itself, or for a stalled group to move.
const OPERATOR_PATIENCE: Duration = Duration::from_secs(200);

type Shortfall = (Promise, String);

/// One try at joining, with a fresh ticket from an honest member.
pub(super) async fn enrol(world: &World, machine: &Machine) {
    let honest = world.machines().into_iter().filter(|it| it.cheat().is_none() && world.agreed().is_voter(it.id));
    let inviter = world.pick(honest.filter(|it| it.id != machine.id).filter_map(|it| it.sidecar()));
    if let (Some(Ok(ticket)), Some(sidecar)) = (inviter.map(|it| it.invite(LONGEST_HEALING)), machine.sidecar()) {
        timeout(OPERATOR_PATIENCE, sidecar.join(&ticket)).await.ok();
    }
}

pub(super) async fn heal(world: &Arc<World>) {
    world.note("healings", None);
    *world.weather.lock() = Weather::default();
    for machine in world.machines() {
        machine.clock_skew_ms.store(0, Ordering::Relaxed);
        let (mut node, mut disk) = (machine.node.lock(), machine.disk.lock());
        (node.is_down, node.synced_to, disk.is_full, disk.fuse) = (false, None, false, None);
        node.is_frozen = false;
    }
    let (began, mut lost_since) = (world.now(), BTreeMap::new());
    let mut progress = ProgressWatch::new(world);
    while !world.is_broken() {
        world.machines().iter().for_each(|machine| machine.start(world));
        world.machines().iter().for_each(|machine| machine.node.lock().backfill(2));
        world.check_statuses();
        progress.check(world);
        match shortfall(world) {
            Ok(()) => return restore_everything(world).await,
            Err((promise, why)) => world.demand(world.now() < began + LONGEST_HEALING, promise, || why),
        }
        tend_as_operators(world, began, &mut lost_since).await;
        sleep(HEARTBEAT / 2).await;
    }
}

/// The machines that should end up as members.
fn stayers(world: &World, group: &Group) -> Vec<Arc<Machine>> {
    let is_banned = |it: &Machine| group.member(it.id).is_some_and(|it| matches!(it.standing, Standing::Banned { .. }));
    let is_out = |it: &Machine| is_banned(it) || group.expulsion(it.id).is_some();
    let stays =
        |it: &Arc<Machine>| it.serves() && !it.is_leaving() && !is_out(it) && it.cheat() != Some(Cheat::Equivocates);
    world.machines().into_iter().filter(stays).collect()
}

async fn tend_as_operators(world: &Arc<World>, began: Duration, lost_since: &mut BTreeMap<usize, Duration>) {
    let group = world.agreed();
    if stayers(world, &group).len() < group.current_shape().layout().seats().into() {
        newcomer(world).node.lock().synced_to = None;
    }
    for machine in world.machines() {
        let Some(sidecar) = machine.sidecar() else { continue };
        let own = sidecar.group();
        if machine.is_leaving() {
            sidecar.leave(true).await.ok();
        }
        // A member is reminded of its group, and follows a recovery, without its operator.
        if own.is_some_and(|own| own.epoch() == group.epoch()) {
            lost_since.remove(&machine.index);
            if !machine.is_leaving() && group.member(machine.id).is_some_and(|it| it.is_left_out) {
                world.note("tickets for members that a recovery left out", Some(&machine));
                enrol(world, &machine).await;
            }
        } else if group.member(machine.id).is_none() {
            enrol(world, &machine).await;
        } else if world.now() > *lost_since.entry(machine.index).or_insert(world.now()) + OPERATOR_PATIENCE {
            world.note("tickets for former members", Some(&machine));
            lost_since.remove(&machine.index);
            enrol(world, &machine).await;
        }
    }

    // Recovery is only for a group that has really lost its quorum, so it cannot hide a fault in the log.
    let has_its_key = |it: &&Arc<Machine>| {
        let key = it.vote_key().map(|key| key.public());
        !it.is_gone() && group.member(it.id).is_some_and(|member| member.votes && Some(member.vote_key) == key)
    };
    let machines = world.machines();
    let is_stalled = machines.iter().filter(has_its_key).count() < group.quorum().agreement();
    let stored = || machines.iter().filter(|it| !it.is_gone()).map(|it| it.disk.lock().log_height()).max().unwrap_or(0);
    if world.now() > began + HEARTBEAT && stored() < group.height().0 && is_stalled {
        let height = stored();
        world.ledger.lock().forget_entries_above(height);
    } else if is_stalled && world.now() > began + OPERATOR_PATIENCE {
        for sidecar in machines.iter().filter_map(|machine| machine.sidecar()) {
            sidecar.recover(Vec::new()).await.ok();
        }
    }
}

fn ensure(holds: bool, why: impl FnOnce() -> String) -> Result<(), Shortfall> {
    if holds { Ok(()) } else { Err((Promise::WholeAgain, why())) }
}

/// The first thing that keeps the group from being whole.
fn shortfall(world: &World) -> Result<(), Shortfall> {
    let group = world.agreed();
    for machine in world.machines() {
        let standing = group.member(machine.id).map(|member| member.standing);
        let is_witnessed = world.ledger.lock().witnesses.iter().any(|(cheat, _)| *cheat == machine.id);
        let is_provable =
            is_witnessed || matches!(machine.cheat(), Some(Cheat::Lies | Cheat::Withholds | Cheat::Equivocates));
        if is_provable && standing.is_some_and(Standing::has_access) {
            return Err((
                Promise::CheatsBanned,
                format!("{:?}, which {:?}, is {standing:?}", machine.id, machine.cheat()),
            ));
        }
        let is_kept = group.expulsion(machine.id).is_some() && group.has_access(machine.id);
        ensure(!is_kept, || format!("{:?} is expelled, and not cut off", machine.id))?;
        let has_gone = machine.is_gone() || machine.is_leaving();
        ensure(!has_gone || !group.is_present(machine.id), || {
            format!("{:?} has gone, and is {standing:?}", machine.id)
        })?;
    }
    let stayers = stayers(world, &group);
    for machine in &stayers {
        let is_seated = group.is_voter(machine.id) && group.current_shape().position(machine.id).is_some();
        ensure(is_seated, || format!("{:?} has no seat and vote: {:?}", machine.id, group.member(machine.id)))?;
        let disk = machine.disk.lock();
        ensure(disk.log_height() == group.height().0, || {
            format!("{:?} is at entry {}", machine.id, disk.log_height())
        })?;
    }
    let is_vacant = group.current_shape().vacancies().next().is_some();
    ensure(!is_vacant || group.format_level() == 1, || "a seat is vacant".to_owned())?;
    ensure(group.unmoved().next().is_none(), || "segments have yet to move".to_owned())?;

    let (policy, chain) = (group.policy(), world.chain.lock());
    let runs = group.catalog().runs(RecordKind::Block);
    let top = runs.first().filter(|run| runs.len() == 1 && run.first() == Height(0)).map(|run| run.last());
    let top = top.filter(|top| top.0 + policy.segment_blocks + policy.depth > chain.height());
    let top = top.and_then(|top| group.catalog().at(RecordKind::Block, top)).map(|segment| segment.extent);
    let top =
        top.filter(|top| chain.0[top.heights.last().0 as usize].hash == top.last_hash).map(|top| top.heights.last());
    let is_sealed = top.is_some() && group.catalog().runs(RecordKind::Spent) == runs;
    ensure(is_sealed, || format!("{runs:?} is not all of a chain of {}, or lacks spent outputs", chain.height()))?;
    for segment in group.catalog().iter() {
        // Nobody relies on a retracted segment that no node pruned, and it may never have had its full margin.
        let held: Vec<_> = stayers.iter().map(|it| it.disk.lock().sound_fragments(segment.coding.manifest)).collect();
        let margin = margin(&group, &segment.coding, held.iter().copied());
        if segment.retracted && margin.is_none() {
            continue;
        }
        ensure(segment.coding.layout == group.current_shape().id(), || format!("{segment:?} has not moved"))?;
        for (machine, held) in stayers.iter().zip(held) {
            ensure(held == group.assigned(machine.id, segment), || {
                format!("{:?} has {held:?} of {segment:?}", machine.id)
            })?;
            let has_former =
                segment.former.iter().any(|it| !machine.disk.lock().sound_fragments(it.manifest).is_empty());
            ensure(!has_former, || format!("{:?} keeps old fragments of {segment:?}", machine.id))?;
        }
        let tolerance = group.current_shape().layout().tolerance();
        ensure(margin >= Some(tolerance), || format!("the margin is {margin:?} for {segment:?}"))?;
    }
    let first_kept = top.map_or(0, |top| top.0 + 1).min(chain.height() + 1 - KEPT);
    stayers.iter().try_for_each(|machine| {
        let waits = || machine.sidecar().map(|sidecar| sidecar.status().pruning_waits);
        let node = *machine.node.lock();
        ensure(node.first_block >= first_kept && node.snapshot.is_none(), || {
            format!("{:?} does not prune: {:?}", machine.id, waits())
        })
    })
}

async fn restore_everything(world: &World) {
    let group = world.agreed();
    let Some(reader) = world.pick(stayers(world, &group)).and_then(|machine| machine.sidecar()) else { return };
    for kind in [RecordKind::Block, RecordKind::Spent] {
        for heights in group.catalog().runs(kind) {
            let restored =
                async { reader.restore(kind, heights).await?.map_ok(|it| it.bytes).try_collect::<Vec<_>>().await };
            let restored = restored.await;
            let chain: Vec<_> = heights.iter().map(|it| world.chain.lock().0[it.0 as usize].record(kind)).collect();
            world.demand(restored.is_ok(), Promise::NothingLost, || format!("restoring failed: {restored:?}"));
            world.demand(restored == Ok(chain), Promise::RightBytes, || format!("the {kind} came back changed"));
        }
    }
}
