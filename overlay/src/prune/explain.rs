//! Putting names to what holds pruning up.

use grouping::MemberId;
use tfr::{Height, Heights, RecordKind};

use super::gate::PruneBlocker;
use super::{Halt, Proofs, Pruner};
use crate::runtime::{Topic, WorkError};

impl Pruner {
    pub(super) fn explain(&self, halt: &Halt, proofs: &Proofs) -> String {
        let Halt::Gate(blocker) = *halt else { return halt.to_string() };
        let group = self.view.group();
        let cause = match blocker {
            PruneBlocker::Receipts { kind, heights, .. } | PruneBlocker::Online(kind, heights) => {
                self.who_lags(kind, heights)
            }
            PruneBlocker::Unmatched(kind, heights) => {
                let segment = group.catalog().at(kind, heights.first());
                segment.and_then(|it| proofs.mismatches.get(&it.no)).map(|(_, error)| match error {
                    WorkError::Disagrees => "they differ".to_owned(),
                    other => other.to_string(),
                })
            }
            PruneBlocker::SpentNotSealed(height) => Some(self.why_spent_is_unsealed(height)),
            PruneBlocker::NotSealed(height) if height < self.node.low_blocks().end() => Some(format!(
                "the node has them from its snapshot's download; if they cannot be sealed, --waive-below {} gives them up",
                self.node.low_blocks().end()
            )),
            PruneBlocker::NodeDown => self.node_client.state().error.as_ref().map(ToString::to_string),
            PruneBlocker::Stalled => {
                let able = self.peers.able_voters(&group);
                let absent: Vec<_> =
                    group.voters().filter(|id| !able.contains(id)).map(|id| format!("{id:.8}")).collect();
                Some(format!("{} cannot vote now", absent.join(", ")))
            }
            _ => None,
        };
        cause.map_or_else(|| blocker.to_string(), |cause| format!("{blocker}: {cause}"))
    }

    /// Giving data up is offered only where waiting may not help.
    fn why_spent_is_unsealed(&self, height: Height) -> String {
        let blocks = self.view.group().catalog().at(RecordKind::Block, height).map(|segment| segment.extent.heights);
        if let Some(at) = blocks.and_then(|heights| self.node.too_long_in(heights)) {
            return format!(
                "those of block {at} are past the limit, which format level 2 lifts; --waive-spent-at {at} gives up \
                 their segment's"
            );
        }
        let sealing = self.context.telemetry.warning(Topic::Sealing);
        sealing.unwrap_or_else(|| "if no member's node has them any more, --waive-spent prunes without them".to_owned())
    }

    /// `None` if every seat is taken by a member that holds its fragments: the demand itself is then too high.
    fn who_lags(&self, kind: RecordKind, heights: Heights) -> Option<String> {
        let margins = self.peers.recent_margins();
        let group = margins.group.clone();
        let segment = group.catalog().at(kind, heights.first())?;
        let (around, failing_audits) = (self.peers.around(&group), self.peers.failing_audits());
        let describe = |id: MemberId| {
            let state = if !around.contains(&id) {
                "is offline"
            } else if failing_audits.contains(&id) {
                "fails audits"
            } else {
                "does not hold its fragments"
            };
            format!("member {id:.8} {state}")
        };
        let mut causes: Vec<_> = margins.laggards(segment).into_iter().map(describe).collect();
        match group.shape(segment.coding.layout)?.vacancies().count() {
            0 => {}
            1 => causes.push("1 seat is vacant".to_owned()),
            vacant => causes.push(format!("{vacant} seats are vacant")),
        }
        (!causes.is_empty()).then(|| causes.join(", "))
    }
}
