//! Putting names to what holds pruning up.

use grouping::MemberId;
use tfr::{Height, Heights, RecordKind};

use super::{Halt, Obstacle, Proofs};
use crate::session::Session;
use crate::status::Topic;
use crate::work_error::WorkError;

impl Session {
    pub(super) fn explain(&self, halt: &Halt, proofs: &Proofs) -> String {
        let Halt::Gate(obstacle) = *halt else { return halt.to_string() };
        let group = self.group();
        let cause = match obstacle {
            Obstacle::Receipts { kind, heights, .. } | Obstacle::Online(kind, heights) => self.who_lags(kind, heights),
            Obstacle::Unmatched(kind, heights) => {
                let segment = group.catalog().at(kind, heights.first());
                segment.and_then(|it| proofs.mismatches.get(&it.no)).map(|(_, error)| match error {
                    WorkError::Disagrees => "they differ".to_owned(),
                    other => other.to_string(),
                })
            }
            Obstacle::SpentNotSealed(height) => Some(self.why_spent_is_unsealed(height)),
            Obstacle::NotSealed(height) if height < self.low_blocks().end() => Some(format!(
                "the node has them from its snapshot's download; if they cannot be sealed, --waive-below {} gives them up",
                self.low_blocks().end()
            )),
            Obstacle::NodeDown => self.base.node.lock().error.as_ref().map(ToString::to_string),
            Obstacle::Stalled => {
                let able = self.able_voters(&group);
                let absent: Vec<_> =
                    group.voters().filter(|id| !able.contains(id)).map(|id| format!("{id:.8}")).collect();
                Some(format!("{} cannot vote now", absent.join(", ")))
            }
            _ => None,
        };
        cause.map_or_else(|| obstacle.to_string(), |cause| format!("{obstacle}: {cause}"))
    }

    /// Giving data up is offered only where waiting may not help.
    fn why_spent_is_unsealed(&self, height: Height) -> String {
        let blocks = self.group().catalog().at(RecordKind::Block, height).map(|segment| segment.extent.heights);
        if let Some(at) = blocks.and_then(|heights| self.too_long_in(heights)) {
            return format!(
                "those of block {at} are past the limit, and --waive-spent-at {at} gives up their segment's"
            );
        }
        let sealing = self.base.board.warning(Topic::Sealing);
        sealing.unwrap_or_else(|| "if no member's node has them any more, --waive-spent prunes without them".to_owned())
    }

    /// `None` if every seat is taken by a member that holds its fragments: the demand itself is then too high.
    fn who_lags(&self, kind: RecordKind, heights: Heights) -> Option<String> {
        let margins = self.recent_margins();
        let group = margins.group.clone();
        let segment = group.catalog().at(kind, heights.first())?;
        let (around, doubted) = (self.around(&group), self.care.doubted());
        let describe = |id: MemberId| {
            let state = if !around.contains(&id) {
                "is offline"
            } else if doubted.contains(&id) {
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
