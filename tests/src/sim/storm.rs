//! The course of a run: founding a group, and the faults that befall it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use grouping::{FORMAT_LEVEL, OpenPolicy, Policy};
use parking_lot::Mutex;
use tfr::{Layout, PlanRequest, Scheme};
use tokio::time::sleep;

use super::chain::{KEPT, NodeState};
use super::cheats::Cheat;
use super::disk::pack_name;
use super::healing::{enrol, heal};
use super::machine::Machine;
use super::network::Weather;
use super::world::{HEARTBEAT, World};
use super::{Sabotage, discovery, files, harms, indexes, nights, openings, readers};

const STEPS: usize = 24;
const ORDERS_TO_EXPEL: &str = "orders to expel";
const FULL_DISKS: &str = "full disks";
/// Below any reorganisation, and not at the end of a segment.
const SNAPSHOT: u32 = 14;

/// The work of a run grows with the cube of its size, so large groups are rare.
pub(super) fn pick_size(world: &World) -> usize {
    let draw = if world.plot().is_some() { world.within(0..950) } else { world.within(0..1000) };
    match draw {
        0..600 => world.within(4..6),
        600..950 => world.within(6..9),
        950..974 => world.within(9..17),
        974..999 => world.within(17..21),
        _ => world.within(21..45),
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

fn policy(world: &World) -> Policy {
    let mut policy = Policy::default();
    (policy.depth, policy.segment_blocks) = (2, 12);
    (policy.heartbeat, policy.audit_every) = (HEARTBEAT, HEARTBEAT);
    (policy.grace, policy.term) = (12 * HEARTBEAT, 30 * HEARTBEAT);
    if openings::has_long_terms(world) {
        policy.term *= 2;
    }
    policy.open = world.is_open().then(|| {
        let mut open = OpenPolicy::default();
        (open.max_round_trip, open.admit_every) = (Duration::from_secs(1), HEARTBEAT);
        open
    });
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
    let node = if world.percent(10) { NodeState::from_snapshot(SNAPSHOT) } else { NodeState::default() };
    if node.snapshot.is_some() && world.opening().is_none() {
        world.note("groups that start from a snapshot", None);
    }
    let founder =
        Machine::set_up(world, openings::cast(world, 0, members, node)).sidecar().expect("it has just started");
    founder
        .create_group_at(world.first_format_level(), layout, policy(world))
        .await
        .expect("a calm world lets a group be founded");
    for index in 1..members {
        let (newcomer, ticket) = (
            Machine::set_up(world, openings::cast(world, index, members, node)),
            founder.invite(100 * HEARTBEAT).expect("it is a member"),
        );
        let sidecar = newcomer.sidecar().expect("it has just started");
        // Once the seats are full, an open group takes one newcomer at a time.
        while sidecar.join(&ticket).await.is_err() && world.now() < 100 * HEARTBEAT {
            sleep(HEARTBEAT / 2).await;
        }
    }
    while world.agreed().voters().count() < members && world.now() < 100 * HEARTBEAT {
        sleep(HEARTBEAT / 10).await;
    }
    losses
}

pub(super) async fn live_through(world: &Arc<World>, members: usize) {
    let losses = found(world, members).await;
    if let Some(plot) = world.plot() {
        heal(world).await;
        if !world.is_broken() {
            plot.unfold(world).await;
        }
        return heal(world).await;
    }
    openings::play(world).await;
    // Some storms meet a group that is still sealing its first segments, and the others one that has pruned.
    if world.percent(60) {
        heal(world).await;
    }
    let is_catastrophe = losses > (members - 1) / 3;
    let mut storm = Storm { world, losses, spent: if is_catastrophe { losses } else { 0 }, longest: 0 };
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
        world.check_statuses();
        indexes::look_up_anywhere(world);
        storm.tend();
        world.check_nothing_lost(None);
    }
    heal(world).await;
    // A full disk gives up its fragments of files, to make room for the chain.
    files::get_all(world, storm.spent + world.counted(FULL_DISKS)).await;
    indexes::copy_beside_a_liar(world).await;
}

pub(super) fn mine(world: &World, blocks: usize) {
    (0..blocks).map(|_| world.random_bytes()).for_each(|noise| world.chain.lock().mine(noise));
}

/// A newcomer whose node is archival, pruned, still syncing, or started from a snapshot and perhaps pruned above it.
pub(super) fn newcomer(world: &Arc<World>) -> Arc<Machine> {
    let (archival, pruned) = (NodeState::default(), world.chain.lock().height() + 1 - KEPT);
    let nodes = [
        archival,
        NodeState { first_block: pruned, ..archival },
        NodeState { synced_to: Some(0), ..archival },
        NodeState::from_snapshot(SNAPSHOT),
        NodeState { first_block: pruned.max(SNAPSHOT + 1), ..NodeState::from_snapshot(SNAPSHOT) },
    ];
    let machine = Machine::set_up(world, nodes[world.within(0..nodes.len())]);
    world.note("newcomers", Some(&machine));
    machine
}

struct Storm<'a> {
    world: &'a Arc<World>,
    losses: usize,
    spent: usize,
    /// The most blocks that the chain has had. Nodes may have pruned all but the last few of those.
    longest: usize,
}

impl Storm<'_> {
    fn strike(&mut self) {
        let world = self.world;
        let sound = world
            .machines()
            .into_iter()
            .filter(|it| !it.is_gone() && !it.is_leaving() && !it.is_unwanted() && it.cheat().is_none());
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
                return harms::rot(world, &victim);
            }
            Some(Sabotage::ForgottenDamage) if self.spent < self.losses => {
                self.spent += 1;
                return harms::garble_and_verify(world, &victim);
            }
            _ => {}
        }
        match world.within(0..100) {
            0..10 => victim.crash(),
            10..12 => nights::fall(world, &sound),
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
                world.note(FULL_DISKS, Some(&victim));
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
            86..92 if world.is_open() => {
                let (world, machine) = (world.clone(), newcomer(world));
                tokio::spawn(async move { discovery::find_group(&world, &machine).await });
            }
            48..51 => self.reshape(),
            51..53 => self.reorganise(&victim),
            53..65 if self.spent < self.losses => {
                self.spent += 1;
                self.harm_for_good(&victim);
            }
            65..68 => self.leave_in_good_order(&sound),
            68..71 => {
                world.note("nodes frozen", Some(&victim));
                victim.node.lock().is_frozen = true;
                readers::restore_newest(world, &victim);
            }
            71..76 => readers::restore_newest(world, &victim),
            76..81 => files::put(world, &victim),
            81..86 => files::get_one(world, &victim),
            92..94 => self.give_order(&victim, &sound),
            _ => readers::read_one(world, &victim),
        }
    }

    fn harm_for_good(&self, victim: &Arc<Machine>) {
        let world = self.world;
        match world.within(0..14) {
            0..2 => harms::lose_disk(world, victim),
            2 => self.take_away(victim),
            3 => harms::rot(world, victim),
            4 => self.leave(victim),
            5..7 => harms::delete_or_cut_files(world, victim),
            7 => harms::garble_and_verify(world, victim),
            cheat => {
                let (cheat, name) = Cheat::ALL[cheat - 8];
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

    /// Every operator asks for it, so it is the authority's word whoever that is.
    fn give_order(&self, victim: &Machine, sound: &[Arc<Machine>]) {
        let (group, id) = (self.world.agreed(), victim.id);
        let can_spare_a_voter = sound.iter().filter(|it| group.is_voter(it.id)).count() > 3 * self.losses + 1;
        let expels = can_spare_a_voter && self.world.counted(ORDERS_TO_EXPEL) == 0 && self.world.percent(70);
        if expels {
            self.world.note(ORDERS_TO_EXPEL, Some(victim));
            victim.is_unwanted.store(true, Ordering::Relaxed);
        }
        for sidecar in self.world.machines().iter().filter_map(|machine| machine.sidecar()) {
            tokio::spawn(async move {
                if expels {
                    sidecar.expel(id).await.ok()
                } else {
                    sidecar.evict(id).await.ok()
                };
                sidecar.raise_format(FORMAT_LEVEL).await.ok()
            });
        }
    }

    fn take_away(&self, victim: &Machine) {
        self.world.note("members gone for good", Some(victim));
        victim.take_away();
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

    /// The new branch may have more work and fewer blocks.
    fn reorganise(&mut self, reader: &Arc<Machine>) {
        let world = self.world;
        world.note("reorganisations", None);
        let len = world.chain.lock().0.len();
        self.longest = self.longest.max(len);
        let shared = (len - world.within(1..KEPT as usize)).max(self.longest + 1 - KEPT as usize).min(len);
        world.chain.lock().0.truncate(shared);
        mine(world, if world.percent(40) { 1 + (len - shared) / 3 } else { len - shared + 1 });
        readers::restore_newest(world, reader);
    }

    /// Passing faults end by chance, so that some outlast the grace period.
    fn tend(&self) {
        let world = self.world;
        for machine in world.machines() {
            if world.percent(25) {
                machine.disk.lock().is_full = false;
                machine.node.lock().is_down = false;
                machine.node.lock().is_frozen = false;
                machine.start(world);
            }
            machine.node.lock().synced_to.iter_mut().for_each(|height| *height += 4);
            machine.node.lock().backfill(2);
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
            for machine in world.machines() {
                let old: Vec<_> = machine.disk.lock().files.extract_if(.., |name, _| is_old(name)).collect();
                old.iter().for_each(|(name, _)| world.see_loss(&machine, name, super::sightings::TIME_TO_NOTICE));
            }
        }
    }
}
