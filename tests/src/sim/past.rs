//! Groups whose nodes had pruned before they met, and the Bitcoin peers that give them their past.

use std::sync::Arc;

use bytes::Bytes;
use overlay::ChainError;
use tfr::{BlockHash, Height, RecordKind};
use tokio::time::sleep;

use super::Promise;
use super::chain::NodeState;
use super::healing::heal;
use super::machine::Machine;
use super::openings::{Opening, comes_true};
use super::storm::mine;
use super::world::{HEARTBEAT, World};

const FETCHED: &str = "blocks from Bitcoin peers";
/// A node keeps a little more than a segment that is deep enough to seal.
const HELD: u32 = 16;

/// Every third machine has none, the founder among them.
pub(super) fn has_peers(world: &World, machine: &Machine) -> bool {
    world.opening() == Some(Opening::PrunedBeforeTheyMet) && !machine.index.is_multiple_of(3)
}

pub(super) async fn fetch(world: &World, machine: &Machine, hash: BlockHash) -> Result<Bytes, ChainError> {
    sleep(world.seconds(0..2)).await;
    let block =
        world.chain.lock().0.iter().find(|block| block.hash == hash).map(|block| block.record(RecordKind::Block));
    let block = block.filter(|_| has_peers(world, machine) && !world.percent(1));
    block.inspect(|_| world.count(FETCHED)).ok_or_else(|| ChainError::Unavailable("no peer gave it".to_owned()))
}

pub(super) fn node(world: &World) -> NodeState {
    NodeState { first_block: world.chain.lock().height() + 1 - HELD, prunes_itself: true, ..NodeState::default() }
}

/// The archive reaches genesis, and closes the hole that the nodes then leave above it.
pub(super) async fn fill(world: &Arc<World>) {
    demand_every_block(world).await;
    mine(world, 40);
    let pruned = node(world);
    world.machines().iter().for_each(|machine| *machine.node.lock() = pruned);
    demand_every_block(world).await;
    let (fetched, chain) = (world.counted(FETCHED), world.chain.lock().0.len());
    world.demand(fetched <= 3 * chain, Promise::SparesSupplier, || format!("peers sent {fetched} blocks of {chain}"));

    // The operators set prune=1, and one syncs anew for the spent outputs.
    world.machines().iter().for_each(|machine| machine.node.lock().prunes_itself = false);
    world.pick(world.machines()).iter().for_each(|machine| machine.node.lock().first_block = 0);
    heal(world).await;
}

async fn demand_every_block(world: &World) {
    let lowest_held = Height(node(world).first_block);
    let runs = || world.agreed().catalog().runs(RecordKind::Block);
    let is_whole = || runs().first().is_some_and(|run| run.first() == Height(0) && run.contains(lowest_held));
    let has_filled = comes_true(world, 60 * HEARTBEAT, is_whole).await;
    world.demand(has_filled, Promise::MakesProgress, || format!("the past is not filled in: {:?}", runs()));
}
