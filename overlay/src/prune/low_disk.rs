//! Keeping a syncing node from filling its disk while pruning is held up.

use bytesize::ByteSize;

use super::gate::PruneBlocker;
use super::{Halt, Pruner};
use crate::runtime::Topic;
use crate::store::Name;

impl Pruner {
    pub(super) async fn mind_node_disk(&self, halt: Option<(&Halt, &str)>, is_paused: &mut bool) {
        let (Some(node), settings) = (self.node.info(), &self.context.settings) else {
            return self.context.telemetry.set_warning(Topic::NodeDisk, None);
        };
        // Going on a little above the limit keeps the download from stopping and starting at every block.
        let limit = settings.low_disk.saturating_add(if *is_paused { settings.low_disk / 4 } else { 0 });
        let free = self.context.host.node_free_bytes().filter(|&free| free < limit);
        let held_up = free.zip(halt);
        // A node that is short of the segment's end, or of its snapshot, can only be helped by more blocks.
        let needs_blocks =
            |halt: &Halt| matches!(halt, Halt::Gate(PruneBlocker::NodeBehind(_) | PruneBlocker::Backfilling(_)));
        let helps = held_up.is_some_and(|(_, (halt, _))| !needs_blocks(halt));
        let pause = settings.pause_download && node.syncing && helps;
        let warning = held_up.map(|(free, (_, why))| {
            let what_now = match pause {
                true => " Its download is paused until pruning goes on.",
                false if node.syncing && helps && !settings.pause_download => {
                    " --pause-download would make its download wait."
                }
                false => "",
            };
            format!(
                "The node's disk has only {} free, and pruning waits: {why}.{what_now}",
                ByteSize(free).display().si()
            )
        });
        self.context.telemetry.set_warning(Topic::NodeDisk, warning);

        // The note is made before pausing and dropped after resuming, so no crash leaves the node paused for good.
        let is_done = match (pause, *is_paused) {
            (true, false) => self.context.save(Name::DownloadPaused, true).await.is_ok(),
            (false, true) => {
                self.context.chain.set_downloading(true).await.is_ok()
                    && self.context.save(Name::DownloadPaused, false).await.is_ok()
            }
            _ => false,
        };
        *is_paused ^= is_done;
        if pause && *is_paused {
            // A node that restarts forgets this, so it is said in every round.
            self.context.chain.set_downloading(false).await.ok();
        }
    }
}
