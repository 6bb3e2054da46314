//! Plots over who is in the group.

use std::sync::Arc;

use futures::TryStreamExt as _;
use grouping::{Group, Standing};
use overlay::Sidecar;
use overlay::status::{Health, Topic};
use tfr::{Heights, RecordKind};
use tokio::time::{sleep, timeout};

use super::{demand_within, ordinary_member, turn, voters, within};
use crate::sim::Promise;
use crate::sim::chain::NodeState;
use crate::sim::cheats::{Cheat, LIES_TOLD};
use crate::sim::healing::enrol;
use crate::sim::machine::Machine;
use crate::sim::sightings::TIME_TO_NOTICE;
use crate::sim::storm::mine;
use crate::sim::world::{HEARTBEAT, World};

fn founders_sidecar(world: &World) -> Sidecar {
    world.machine(world.agreed().founder()).and_then(|it| it.sidecar()).expect("the group is whole")
}

async fn restores(reader: &Machine, heights: Heights) -> bool {
    let Some(sidecar) = reader.sidecar() else { return false };
    let restored = async { sidecar.restore(RecordKind::Block, heights).await?.try_collect::<Vec<_>>().await };
    restored.await.is_ok()
}

fn archived(group: &Group) -> Heights {
    group.catalog().runs(RecordKind::Block)[0]
}

pub(super) async fn lie_once(world: &Arc<World>) {
    let liar = ordinary_member(world);
    let witness = world.pick(voters(world).into_iter().filter(|it| it.id != liar.id)).expect("there are others");
    world.weather.lock().cut_off = [liar.index, witness.index].into();
    // Until the witness sees that it has no quorum, its replica would keep proposing the proof.
    sleep(4 * HEARTBEAT).await;
    turn(&liar, Some(Cheat::Lies));
    timeout(2 * HEARTBEAT, restores(&witness, archived(&world.agreed()))).await.ok();
    within(20, || world.counted(LIES_TOLD) > 0).await;
    sleep(HEARTBEAT / 5).await;
    turn(&liar, Some(Cheat::LiesLow));
    sleep(HEARTBEAT / 5).await;
    witness.crash();
    witness.start(world);
    world.weather.lock().cut_off.clear();
    if world.counted(LIES_TOLD) > 0 {
        world.count("lies whose witness crashed");
        let is_banned =
            |it: &Group| it.member(liar.id).is_some_and(|it| matches!(it.standing, Standing::Banned { .. }));
        demand_within(world, 20, is_banned, "proof of a lie is lost in a crash").await;
    }
}

pub(super) async fn invite_oneself(world: &Arc<World>) {
    let (plotter, honest) = (ordinary_member(world), world.agreed().voters().count());
    let mut sybils = Vec::new();
    for _ in 0..honest.div_ceil(2) {
        let sybil = Machine::set_up(world, NodeState::default());
        world.ledger.lock().hosts.insert(sybil.index, plotter.index);
        if let Some((Ok(ticket), sidecar)) = plotter.sidecar().map(|it| it.invite(100 * HEARTBEAT)).zip(sybil.sidecar())
        {
            sidecar.join(&ticket).await.ok();
        }
        sleep(2 * HEARTBEAT).await;
        sybils.push(sybil);
    }
    if world.is_open() {
        let got_in = sybils.iter().filter(|sybil| world.agreed().is_present(sybil.id)).count();
        world.demand(got_in == 0, Promise::PlotsFail, || format!("{got_in} sidecars got in from a member's address"));
        return sybils.iter().for_each(|sybil| sybil.take_away());
    }
    let founder = founders_sidecar(world);
    let is_warned = within(10, || founder.status().warning(Topic::Inviter).is_some()).await;
    world.demand(is_warned, Promise::TrueStatus, || "nothing warns of one inviter's third of the votes".to_owned());
    for sybil in &sybils {
        founder.expel(sybil.id).await.ok();
    }
    let are_out = |group: &Group| sybils.iter().all(|sybil| group.expulsion(sybil.id).is_some());
    demand_within(world, 10, are_out, "the founder cannot expel a member's own sidecars").await;
}

pub(super) async fn abstain(world: &Arc<World>) {
    let cheat = if world.percent(50) { Cheat::Abstains } else { Cheat::OnlyPrevotes };
    let mut honest = voters(world);
    let plotters: Vec<_> =
        (0..=world.agreed().quorum().tolerance()).map(|_| honest.swap_remove(world.within(0..honest.len()))).collect();
    plotters.iter().for_each(|plotter| turn(plotter, Some(cheat)));
    let warns = |it: &Arc<Machine>| it.sidecar().is_some_and(|it| it.status().warning(Topic::Stalled).is_some());
    // An entry that was being decided when the plot began says nothing about the plot.
    sleep(5 * HEARTBEAT).await;
    let height = world.agreed().height();
    let all_warn = within(55, || honest.iter().all(warns)).await;
    if !all_warn && cheat == Cheat::OnlyPrevotes && world.agreed().height() > height {
        // A plotter's unsent precommit can complete its own quorum. The rest then fetch the entry, and nothing stalls.
        return plotters.iter().for_each(|plotter| turn(plotter, None));
    }
    world.demand(all_warn, Promise::TrueStatus, || "nothing warns of voters that do not vote".to_owned());

    let epoch = world.agreed().epoch();
    for sidecar in honest.iter().filter_map(|it| it.sidecar()) {
        sidecar.recover(plotters.iter().map(|plotter| plotter.id).collect()).await.ok();
    }
    demand_within(world, 10, |group| group.epoch() != epoch, "the rest cannot recover without them").await;
    let has_returned = within(20, || plotters.iter().any(|plotter| world.agreed().is_present(plotter.id))).await;
    world.demand(!has_returned, Promise::PlotsFail, || "one that the recovery left out has come back".to_owned());
    plotters.iter().for_each(|plotter| turn(plotter, None));
}

pub(super) async fn squat(world: &Arc<World>) {
    let (squatter, grace) = (ordinary_member(world), world.agreed().policy().grace);
    // Else a later crash could undo a rename, and so bring a file back.
    squatter.disk.lock().lose_power();
    let packs: Vec<_> = squatter.disk.lock().files.extract_if(.., |name, _| name.starts_with("fragments/")).collect();
    packs.iter().for_each(|(name, _)| world.see_loss(&squatter, name, TIME_TO_NOTICE));
    squatter.disk.lock().is_full = true;
    for _ in 0..4 {
        sleep(grace / 3).await;
        squatter.crash();
        sleep(2 * HEARTBEAT).await;
        squatter.start(world);
    }
    let is_evicted = !world.agreed().is_present(squatter.id);
    world.demand(is_evicted, Promise::PlotsFail, || "a member that holds nothing keeps its seat".to_owned());
}

pub(super) async fn replace(world: &Arc<World>) {
    let (dead, group) = (ordinary_member(world), world.agreed());
    dead.take_away();
    enrol(world, &Machine::set_up(world, NodeState::default())).await;
    let founder = founders_sidecar(world);
    sleep(2 * HEARTBEAT).await;
    // Only a layout whose levels are copies of each other gains its whole margin from one spare.
    let layout = group.current_shape().layout();
    let level = |level| layout.fragments(tfr::Position { level, seat: tfr::Seat(0) }, tfr::Variant(0));
    if level(0) == level(1) {
        let is_safe = within(8, || founder.status().archive.margin >= Some(layout.tolerance())).await;
        world.demand(is_safe, Promise::PlotsFail, || "a replacement leaves the margin as it was".to_owned());
    }
    founder.evict(dead.id).await.ok();
    let is_refilled = |it: &Group| !it.is_present(dead.id) && it.current_shape().vacancies().next().is_none();
    demand_within(world, 3, is_refilled, "the dead member's seat is not refilled").await;
}

pub(super) async fn expel(world: &Arc<World>) {
    let (outcast, before) = (ordinary_member(world), world.agreed());
    founders_sidecar(world).expel(outcast.id).await.ok();
    demand_within(world, 3, |group| group.expulsion(outcast.id).is_some(), "the founder cannot expel").await;
    mine(world, before.policy().segment_blocks as usize);
    demand_within(world, 8, |group| archived(group) != archived(&before), "nothing is sealed after an expulsion").await;
    sleep(HEARTBEAT / 2).await;

    let is_told = outcast.sidecar().is_some_and(|it| it.status().health == Health::AtRisk);
    world.demand(is_told, Promise::TrueStatus, || "an expelled member is not told".to_owned());
    let reads = [restores(&outcast, archived(&before)).await, restores(&outcast, archived(&world.agreed())).await];
    world.demand(reads == [true, false], Promise::PlotsFail, || format!("it reads the old, and the new: {reads:?}"));
    demand_within(world, 20, |group| !group.has_access(outcast.id), "an expelled member is never cut off").await;
    world.check_nothing_lost(None);
}
