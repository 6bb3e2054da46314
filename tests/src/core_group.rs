//! Groups of real sidecar processes beside real Core nodes.

use std::path::Path;

use serde_json::Value;

use crate::core::Core;
use crate::sidecar::Sidecar;

/// A node that prunes when told to, in files of 64 KiB.
pub const PRUNED: [&str; 2] = ["-prune=1", "-fastprune"];

/// Segments of 50 blocks, sealed 6 deep. The heartbeat leaves most of a small machine to the nodes.
const POLICY: [&str; 6] = ["--heartbeat", "1s", "--depth", "6", "--segment-blocks", "50"];

/// A sidecar that is told only the node's data directory, and `flags`.
pub fn sidecar_beside(node: &Core, datadir: &Path, flags: &[&str]) -> Sidecar {
    let node_dir = node.datadir().display().to_string();
    Sidecar::start(datadir.to_owned(), [&["--bitcoin-datadir", &node_dir], flags].concat())
}

/// The first sidecar founds a group with a seat for each, and the others join it.
pub fn found(sidecars: &[Sidecar]) {
    let seats = sidecars.len().to_string();
    sidecars[0].run(&[&["group", "create", "--seats", &seats], &POLICY[..]].concat());
    sidecars[1..].iter().for_each(|sidecar| sidecar.join(&sidecars[0]));
}

/// Waits until the sidecar holds its share of blocks and spent outputs up to `top`, and gives its status.
#[track_caller]
pub fn wait_for_archive(sidecar: &Sidecar, top: u32) -> Value {
    sidecar.wait_until(|status| {
        let reaches = |key| status["archive"][key].as_u64() >= Some(top.into());
        reaches("top_height") && reaches("spent_top_height") && status["archive"]["segments_to_repair"] == 0
    })
}

/// Waits until the sidecar has had its node prune the block at `height`.
#[track_caller]
pub fn wait_for_pruning(sidecar: &Sidecar, height: u32) -> Value {
    sidecar.wait_until(|status| status["node"]["prune_height"].as_u64() > Some(height.into()))
}
