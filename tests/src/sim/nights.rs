//! Machines that are switched off for the night. Unlike after a crash, nothing brings them back before the morning.

use std::sync::Arc;
use std::time::Duration;

use super::machine::Machine;
use super::world::World;

/// Nights end at different times, and some outlast the grace period.
pub(super) fn switch_off(world: &Arc<World>, machine: &Arc<Machine>, longest_seconds: usize) {
    world.note("nightly outages", Some(machine));
    let night = world.seconds(10..longest_seconds);
    world.mornings.lock().insert(machine.index, world.now() + night);
    machine.crash();
    let (world, machine) = (world.clone(), machine.clone());
    tokio::spawn(async move {
        tokio::time::sleep(night).await;
        machine.start(&world);
    });
}

/// Members in one time zone sleep at the same time, however many they are.
pub(super) fn fall(world: &Arc<World>, machines: &[Arc<Machine>]) {
    machines.iter().filter(|_| world.percent(40)).for_each(|machine| switch_off(world, machine, 150));
}

pub(super) fn is_switched_off(world: &World, machine: &Machine) -> bool {
    world.now() < world.mornings.lock().get(&machine.index).copied().unwrap_or(Duration::ZERO)
}
