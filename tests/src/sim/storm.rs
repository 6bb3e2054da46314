//! The course of a run: founding a group, and the faults that befall it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use grouping::Policy;
use overlay::Archive as _;
use parking_lot::Mutex;
use tfr::{Height, Layout, PlanRequest, RecordKind, Scheme};
use tokio::time::sleep;

use super::chain::{KEPT, NodeState};
use super::cheats::Cheat;
use super::disk::{DiskState, pack_name};
use super::healing::{enrol, heal};
use super::machine::Machine;
use super::network::Weather;
use super::world::{HEARTBEAT, World};
use super::{Promise, Sabotage};

const STEPS: usize = 24;

/// The work of a run grows with the cube of its size, so large groups are rare.
pub(super) fn pick_size(world: &World) -> usize {
    match world.within(0..1000) {
        0..600 => world.within(4..6),
        600..970 => world.within(6..9),
        970..997 => world.within(9..17),
        _ => world.within(17..45),
    }
}

/// A layout that survives at least `losses`.
fn pick_layout(world: &World, seats: usize, losses: usize) -> Option<Layout> {
    static PLANNED: Mutex<BTreeMap<(usize, usize, usize), Option<Layout>>> = Mutex::new(BTreeMap::new());
    let scheme = world.within(0..2 * Scheme::ALL.len()).saturating_sub(Scheme::ALL.len());
    let tolerate = losses.max((seats - 1) / 3);
    let plan = || tfr::plan(&PlanRequest::new(Scheme::ALL[scheme], seats as u16, Some(tolerate as u16))).ok();
    PLANNED.lock().entry((scheme, seats, tolerate)).or_insert_with(plan).clone()
}

fn policy() -> Policy {
    let mut policy = Policy::default();
    (policy.depth, policy.segment_blocks) = (2, 12);
    (policy.heartbeat, policy.audit_every) = (HEARTBEAT, HEARTBEAT);
    (policy.grace, policy.term) = (12 * HEARTBEAT, 30 * HEARTBEAT);
    policy
}

/// Returns how many lasting faults the group is to survive.
pub(super) async fn found(world: &Arc<World>, members: usize) -> usize {
    mine(world, 30);
    let seats = (members - world.within(0..3)).max(4);
    // Now and then the data is to survive more than the log does, and a third of the voters will go at once.
    let at_least = if world.percent(8) { (members - 1) / 3 + 1 } else { 1 };
    let layout =
        std::iter::repeat_with(|| pick_layout(world, seats, at_least)).flatten().next().expect("tfr fits any size");
    let losses = usize::from(layout.tolerance()).min(at_least.max((members - 1) / 3));
    let founder = Machine::set_up(world, NodeState::default()).sidecar().expect("it has just started");
    founder.create_group(layout, policy()).await.expect("a calm world lets a group be founded");
    for _ in 1..members {
        enrol(world, &Machine::set_up(world, NodeState::default())).await;
    }
    while world.agreed().voters().count() < members && world.now() < 100 * HEARTBEAT {
        sleep(HEARTBEAT / 10).await;
    }
    losses
}

pub(super) async fn live_through(world: &Arc<World>, members: usize) {
    let losses = found(world, members).await;
    // Some storms meet a group that is still sealing its first segments, and the others one that has pruned.
    if world.percent(60) {
        heal(world).await;
    }
    let is_catastrophe = losses > (members - 1) / 3;
    let mut storm = Storm { world, losses, spent: if is_catastrophe { losses } else { 0 } };
    let steps = if world.percent(10) { 3 * STEPS } else { STEPS };
    for step in 0..steps {
        if is_catastrophe && step == steps / 2 {
            storm.take_a_third();
        }
        if world.is_broken() {
            return;
        }
        mine(world, world.within(0..3));
        storm.strike();
        sleep(world.seconds(0..16)).await;
        storm.tend();
        world.check_nothing_lost(None);
    }
    heal(world).await;
}

pub(super) fn mine(world: &World, blocks: usize) {
    (0..blocks).map(|_| world.random_bytes()).for_each(|noise| world.chain.lock().mine(noise));
}

/// A newcomer whose node is archival, pruned, or still syncing.
pub(super) fn newcomer(world: &Arc<World>) -> Arc<Machine> {
    let pruned = world.chain.lock().height() + 1 - KEPT;
    let nodes = [(0, None), (pruned, None), (0, Some(0))];
    let (first_block, synced_to) = nodes[world.within(0..nodes.len())];
    let machine = Machine::set_up(world, NodeState { first_block, synced_to, is_down: false });
    world.note("newcomers", Some(&machine));
    machine
}

struct Storm<'a> {
    world: &'a Arc<World>,
    losses: usize,
    spent: usize,
}

impl Storm<'_> {
    fn strike(&mut self) {
        let world = self.world;
        let sound = world.machines().into_iter().filter(|it| !it.is_gone() && !it.is_leaving() && it.cheat().is_none());
        let sound: Vec<_> = sound.collect();
        let duty = sound.iter().find(|machine| machine.id == world.agreed().duty()).filter(|_| world.percent(35));
        let Some(victim) = duty.or(world.pick(&sound)).cloned() else { return };
        // A broken rule shows only under the fault that the rule is there for.
        match world.sabotage.filter(|_| world.percent(50)) {
            Some(Sabotage::ThinMargin) => return victim.crash(),
            Some(Sabotage::OldBeforeNew) => return self.reshape(),
            Some(Sabotage::UnsyncedVotes) => {
                world.machines().iter().for_each(|machine| machine.disk.lock().fuse = Some(world.within(0..12)));
                return world.machines().iter().for_each(|machine| machine.start(world));
            }
            Some(Sabotage::UnprovenSlices) if self.spent < self.losses => {
                self.spent += 1;
                return self.rot(&victim);
            }
            _ => {}
        }
        match world.within(0..100) {
            0..12 => victim.crash(),
            12..24 => victim.disk.lock().fuse = Some(world.within(0..6)),
            24..30 => {
                world.note("partitions", None);
                let cut_off = sound.iter().filter(|_| world.percent(30)).chain([&victim]).map(|it| it.index).collect();
                world.weather.lock().cut_off = cut_off;
            }
            30..36 => {
                world.note("spells of loss and delay", None);
                let (loss, repeats, extra_delay_ms) = (world.within(0..25), world.within(0..25), world.within(0..3000));
                let mut weather = world.weather.lock();
                *weather = Weather { loss, repeats, extra_delay_ms, cut_off: weather.cut_off.clone() };
            }
            36..40 => {
                world.note("clock jumps", Some(&victim));
                victim.clock_skew_ms.store(world.within(0..600_000) as i64 - 300_000, Ordering::Relaxed);
            }
            40..43 => {
                world.note("full disks", Some(&victim));
                victim.disk.lock().is_full = true;
            }
            43..46 => {
                world.note("nodes down", Some(&victim));
                victim.node.lock().is_down = true;
            }
            46..48 => {
                let (world, machine) = (world.clone(), newcomer(world));
                tokio::spawn(async move { enrol(&world, &machine).await });
            }
            48..51 => self.reshape(),
            51..53 => self.reorganise(),
            53..65 if self.spent < self.losses => {
                self.spent += 1;
                self.harm_for_good(&victim);
            }
            65..68 => self.leave_in_good_order(&sound),
            _ => self.read(&victim),
        }
    }

    fn harm_for_good(&self, victim: &Arc<Machine>) {
        let world = self.world;
        match world.within(0..11) {
            0..2 => {
                world.note("lost disks", Some(victim));
                victim.crash();
                *victim.disk.lock() = DiskState::default();
            }
            2 => self.take_away(victim),
            3 => self.rot(victim),
            4 => self.leave(victim),
            cheat => {
                let (cheat, name) = Cheat::ALL[cheat - 5];
                world.note(name, Some(victim));
                *victim.cheat.lock() = Some(cheat);
            }
        }
    }

    fn leave(&self, machine: &Machine) {
        self.world.note("members leaving", Some(machine));
        machine.is_leaving.store(true, Ordering::Relaxed);
        machine.sidecar().map(|sidecar| tokio::spawn(async move { sidecar.leave(true).await }));
    }

    /// As many leave at once as the log can spare. That is no loss, so it does not count against the tolerance.
    fn leave_in_good_order(&self, sound: &[Arc<Machine>]) {
        let group = self.world.agreed();
        let mut voters: Vec<_> = sound.iter().filter(|machine| group.is_voter(machine.id)).collect();
        while voters.len() > 3 * self.losses + 1 {
            self.leave(voters.swap_remove(self.world.within(0..voters.len())));
        }
    }

    fn rot(&self, victim: &Machine) {
        self.world.note("rotten disks", Some(victim));
        let mut disk = victim.disk.lock();
        let names: Vec<_> = disk.files.keys().filter(|_| self.world.percent(40)).cloned().collect();
        names.iter().for_each(|name| disk.rot(name, self.world.within(0..1 << 20)));
    }

    fn take_away(&self, victim: &Machine) {
        self.world.note("members gone for good", Some(victim));
        victim.is_gone.store(true, Ordering::Relaxed);
        victim.crash();
    }

    fn take_a_third(&self) {
        for _ in 0..self.losses {
            let left = self.world.machines().into_iter().filter(|machine| !machine.is_gone());
            self.world.pick(left).iter().for_each(|victim| self.take_away(victim));
        }
    }

    fn reshape(&self) {
        let (world, group) = (self.world, self.world.agreed());
        let seats = world.within(4..group.seniority().len().max(4) + 1);
        let Some(layout) = pick_layout(world, seats, self.losses) else { return };
        for sidecar in world.machines().iter().filter_map(|machine| machine.sidecar()) {
            let layout = layout.clone();
            tokio::spawn(async move { sidecar.reshape(layout).await });
        }
    }

    fn reorganise(&self) {
        self.world.note("reorganisations", None);
        let depth = self.world.within(1..KEPT as usize);
        let len = self.world.chain.lock().0.len();
        self.world.chain.lock().0.truncate(len - depth);
        mine(self.world, depth + 1);
    }

    /// In a storm a read may fail, but it may never give wrong bytes.
    fn read(&self, reader: &Machine) {
        let (world, Some(sidecar)) = (self.world.clone(), reader.sidecar()) else { return };
        let height = world.within(0..world.chain.lock().0.len());
        let (block, kind) =
            (world.chain.lock().0[height].clone(), [RecordKind::Block, RecordKind::Spent][world.within(0..2)]);
        tokio::spawn(async move {
            if let Ok(bytes) = sidecar.read(kind, Height(height as u32), block.hash).await {
                world.count("reads in a storm");
                world.demand(bytes == block.record(kind), Promise::RightBytes, || {
                    format!("{kind} at {height} came back changed")
                });
            }
        });
    }

    /// Passing faults end by chance, so that some outlast the grace period.
    fn tend(&self) {
        let world = self.world;
        for machine in world.machines() {
            if world.percent(25) {
                machine.disk.lock().is_full = false;
                machine.node.lock().is_down = false;
                machine.start(world);
            }
            machine.node.lock().synced_to.iter_mut().for_each(|height| *height += 4);
        }
        if world.percent(15) {
            world.weather.lock().cut_off.clear();
        }
        if world.percent(20) {
            let cut_off = world.weather.lock().cut_off.clone();
            *world.weather.lock() = Weather { cut_off, ..Weather::default() };
        }
        if world.sabotage == Some(Sabotage::OldBeforeNew) {
            let group = world.agreed();
            let is_old = |name: &String| {
                pack_name(name).is_some_and(|(digest, _)| group.unmoved().any(|it| it.coding.manifest == digest))
            };
            world.machines().iter().for_each(|machine| machine.disk.lock().files.retain(|name, _| !is_old(name)));
        }
    }
}
