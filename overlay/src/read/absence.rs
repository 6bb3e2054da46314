//! When "not archived" is final. A member whose log is behind does not know what has been sealed since.

use grouping::{Group, LogHeight};
use tfr::{Heights, RecordKind};

use super::Reader;
use crate::ports::ReadError;

/// It takes over a third of them, so that in a group of four one who lies about its height cannot put off every final
/// answer. With nobody to compare with, the log is not known to be current.
fn is_outrun(own: LogHeight, of_members_online: &[LogHeight]) -> bool {
    let ahead = of_members_online.iter().filter(|&&theirs| theirs > own).count();
    of_members_online.is_empty() || 3 * ahead > of_members_online.len()
}

impl Reader {
    fn may_be_behind(&self, group: &Group) -> bool {
        if self.peers.others(group).is_empty() {
            return false;
        }
        let in_step = self.peers.online(group).into_iter().filter(|(_, peer)| peer.epoch >= group.epoch().number);
        let heights: Vec<_> = in_step.filter(|(_, peer)| !peer.on_other_log).map(|(_, peer)| peer.height).collect();
        !self.peers.is_initial_probe_done(group)
            || self.peers.is_left_behind(group)
            || is_outrun(group.height(), &heights)
    }

    /// Gives the log a moment to catch up, but only for a read that would fail without.
    pub(super) async fn await_log_for(&self, kind: RecordKind, heights: Heights) {
        let group = self.view.group();
        let is_archived = group.catalog().runs(kind).iter().any(|run| run.overlap(heights) == Some(heights));
        if !is_archived && self.may_be_behind(&group) {
            self.peers.roll_call_for_log().await;
        }
    }

    /// `searched` is the log as it was before the search that failed.
    pub(super) fn final_only_if_known(&self, searched: &Group, error: ReadError) -> ReadError {
        let now = self.view.group();
        let has_grown = now.catalog().iter().count() != searched.catalog().iter().count();
        match error {
            ReadError::NotArchived(why) if has_grown || self.may_be_behind(&now) => {
                ReadError::Unavailable(format!("{why}, by a log that may be behind the group's; try again"))
            }
            error => error,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_log_is_behind_when_over_a_third_of_the_members_online_are_ahead() {
        let is_outrun_by =
            |heights: &[u64]| is_outrun(LogHeight(5), &heights.iter().map(|&it| LogHeight(it)).collect::<Vec<_>>());
        assert!(is_outrun_by(&[6]));
        assert!(is_outrun_by(&[9, 9, 5]));
        assert!(!is_outrun_by(&[900, 5, 5]));
        assert!(!is_outrun_by(&[4, 5]));
        assert!(is_outrun_by(&[]));
    }
}
