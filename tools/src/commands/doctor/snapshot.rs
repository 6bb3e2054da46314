//! The doctor's check of a node that started from a UTXO snapshot.

use bridge_bitcoin::Node;
use overlay::{Backfill, Chain, ChainError};

use super::finding::{Check, Finding};
use crate::output::size;

const SNAPSHOT: Check = Check("snapshot");

/// `None` unless the node is downloading the blocks below a snapshot, or will not say.
pub(super) async fn check(node: &Node, chain: &str) -> Option<Finding> {
    match node.backfill().await.transpose()? {
        Ok(backfill) => Some(judge(backfill, node.backfill_bytes(chain, backfill).await, node.free_disk_bytes())),
        Err(error) => Some(SNAPSHOT.problem(format!("nothing is pruned until it says whether it has one: {error}"))),
    }
}

fn judge(backfill: Backfill, to_come: Result<u64, ChainError>, free: Option<u64>) -> Finding {
    let state = format!(
        "the node has reached block {} of the {} below its snapshot; gcblock prunes nothing until all have come and are \
         archived",
        backfill.validated, backfill.snapshot
    );
    let to_come = match to_come {
        Ok(bytes) => bytes,
        Err(error) => return SNAPSHOT.advice(format!("{state}; what they will take is unknown: {error}")),
    };
    let text = format!("{state}, and the rest will take about {} of disk", size(to_come));
    let more = "that, for the blocks above the snapshot, and for this member's share";
    match free {
        Some(free) if free < to_come => SNAPSHOT
            .problem(format!("{text}, where {} is free", size(free)))
            .fix(format!("make room for {more}: Core stops when its disk is full")),
        _ => SNAPSHOT.advice(text).fix(format!("keep room for {more}")),
    }
}

#[cfg(test)]
mod tests {
    use tfr::Height;

    use super::super::finding::Verdict;
    use super::*;

    #[test]
    fn a_download_that_will_not_fit_is_a_problem() {
        const GB: u64 = 1_000_000_000;
        for (free, verdict) in
            [(Some(599 * GB), Verdict::Problem), (Some(600 * GB), Verdict::Advice), (None, Verdict::Advice)]
        {
            let finding = judge(Backfill::new(Height(300_000), Height(840_000)), Ok(600 * GB), free);
            assert!(finding.verdict == verdict && finding.to_string().contains("600.0 GB"), "{finding}");
        }
    }
}
