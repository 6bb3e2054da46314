//! Reads in a storm. They may fail, but never give wrong bytes, and never wait for the node.

use std::sync::Arc;
use std::time::Duration;

use futures::TryStreamExt as _;
use overlay::Archive as _;
use tfr::{Height, Heights, RecordKind};

use super::Promise;
use super::chain::KEPT;
use super::machine::Machine;
use super::world::World;

/// How long a frozen node may hold up the start of a restore.
const A_FEW_SECONDS: Duration = Duration::from_secs(6);

pub(super) fn read_one(world: &Arc<World>, reader: &Machine) {
    let (world, Some(sidecar)) = (world.clone(), reader.sidecar()) else { return };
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

/// Restores heights near the tip, where the node may have left the archive's branch.
pub(super) fn restore_newest(world: &Arc<World>, reader: &Arc<Machine>) {
    let (world, reader) = (world.clone(), reader.clone());
    tokio::spawn(async move {
        let Some((sidecar, group)) = reader.sidecar().and_then(|it| Some((it.clone(), it.group()?))) else { return };
        let Some(run) = group.catalog().runs(RecordKind::Block).pop() else { return };
        let (branch, node, began) = (world.chain.lock().0.clone(), *reader.node.lock(), world.now());
        let last = run.last().min(Height(branch.len() as u32 - 1));
        let Some(heights) = Heights::new(Height(last.0.saturating_sub(KEPT)).max(run.first()), last) else { return };

        let records = sidecar.restore(RecordKind::Block, heights).await;
        if node.is_frozen && reader.node.lock().is_frozen {
            let took = world.now() - began;
            world.demand(took <= A_FEW_SECONDS, Promise::ReadsWithoutNode, || format!("a restore waited {took:?}"));
        }
        let Ok(records) = async { records?.try_collect::<Vec<_>>().await }.await else { return };
        let is_node_in_step =
            |node: super::chain::NodeState| !node.is_down && !node.is_frozen && node.synced_to.is_none();
        if is_node_in_step(node) && is_node_in_step(*reader.node.lock()) && reader.sidecar().is_some() {
            world.count("restores in a storm");
            let stale = records.iter().find(|record| branch[record.height.0 as usize].hash != record.hash);
            world.demand(stale.is_none(), Promise::RightBytes, || {
                let (id, height) = (reader.id, stale.map(|record| record.height));
                format!("{id:?} began a restore at {began:?}, and its block at {height:?} is not on the node's branch")
            });
        }
    });
}
