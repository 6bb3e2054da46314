//! What befalls a member's files.

use std::sync::Arc;
use std::time::Duration;

use super::Sabotage;
use super::disk::DiskState;
use super::machine::Machine;
use super::sightings::TIME_TO_NOTICE;
use super::world::World;

fn some_files(world: &World, victim: &Machine) -> Vec<String> {
    victim.disk.lock().files.keys().filter(|_| world.percent(40)).cloned().collect()
}

pub(super) fn lose_disk(world: &World, victim: &Machine) {
    world.note("lost disks", Some(victim));
    victim.crash();
    let DiskState { files, .. } = std::mem::take(&mut *victim.disk.lock());
    files.keys().for_each(|name| world.see_loss(victim, name, Duration::ZERO));
}

pub(super) fn rot(world: &World, victim: &Machine) {
    world.note("rotten disks", Some(victim));
    for name in some_files(world, victim) {
        victim.disk.lock().rot(&name, world.within(0..1 << 20));
    }
}

/// Behind the sidecar's back, as a slip of the operator's or a repair of the file system does.
pub(super) fn delete_or_cut_files(world: &World, victim: &Machine) {
    world.note("files deleted or cut short", Some(victim));
    for name in some_files(world, victim) {
        world.see_loss(victim, &name, TIME_TO_NOTICE);
        let mut disk = victim.disk.lock();
        if world.percent(50) {
            disk.files.remove(&name);
        } else {
            disk.cut_short(&name, world.within(0..1 << 20));
        }
    }
}

/// The operator runs `verify` on garbled packs. The disk then fills up, so that no repair hides what a restart forgets.
pub(super) fn garble_and_verify(world: &Arc<World>, victim: &Arc<Machine>) {
    world.note("damage found by verify", Some(victim));
    let Some(group) = victim.sidecar().and_then(|sidecar| sidecar.group()) else { return };
    let is_sealed =
        |name: &String| super::disk::pack_name(name).is_some_and(|it| group.catalog().by_manifest(it.0).is_some());
    let names: Vec<_> = some_files(world, victim).into_iter().filter(is_sealed).collect();
    names.iter().for_each(|name| victim.disk.lock().garble(name));
    let (world, victim) = (world.clone(), victim.clone());
    tokio::spawn(async move {
        let Some(sidecar) = victim.sidecar() else { return };
        if sidecar.verify(false).await.is_err() || victim.sidecar().is_none() || victim.disk.lock().is_full {
            return;
        }
        for name in names.iter().filter(|name| victim.disk.lock().expose(name)) {
            world.see_loss(&victim, name, Duration::ZERO);
        }
        if world.sabotage == Some(Sabotage::ForgottenDamage) || world.percent(50) {
            victim.disk.lock().is_full = true;
            victim.crash();
            victim.start(&world);
        }
    });
}
