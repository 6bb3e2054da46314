//! Archiving, from Bitcoin peers, the blocks that no member's node has.

use grouping::{Group, MemberId};

use super::duty::Sealer;
use super::jobs::{Prospect, Supply};
use super::setbacks::Setbacks;
use crate::peers::{lacks_past, past_fetchers};
use crate::wire::{Job, PastOffer};

impl Sealer {
    /// Every member's part: saying whether it can fetch, and how much it can hold. It never returns.
    pub(super) async fn keep_offering_past(&self) {
        let mut changes = self.context.changed.listen();
        loop {
            let (group, mut offer) = (self.view.group(), None);
            if group.fills_past() && lacks_past(&group) {
                let largest_archive = self.supplier.segments.largest_archive(&group).await;
                offer =
                    Some(PastOffer { has_peers: self.node.has_peers() && self.node.fork().is_none(), largest_archive });
            }
            drop(group);
            self.peers.offer_past(offer);
            tokio::time::sleep(self.view.timing().pause()).await;
            changes.raised_or(self.view.timing().heartbeat).await;
        }
    }

    /// The duty node's part: each job, with each member that could do it. They take turns by chance, so the fetching
    /// and the uploading are spread over them.
    pub(super) fn fill_jobs(
        &self,
        prospect: &Prospect,
        bytes_in_hand: u64,
        suppliers: &[Supply],
        setbacks: &Setbacks,
    ) -> Vec<(MemberId, Job)> {
        let Some(mut fetchers) = self.past_fetchers(prospect.group, bytes_in_hand) else { return Vec::new() };
        let turn = self.context.random_below(fetchers.len());
        fetchers.rotate_left(turn);
        let reliable: Vec<_> = suppliers.iter().copied().filter(|it| !setbacks.keeps_failing(it.member)).collect();
        let with_each = |job| fetchers.iter().map(move |&fetcher| (fetcher, job));
        prospect.fills(&reliable).into_iter().flat_map(with_each).collect()
    }

    pub(super) fn past_fetchers(&self, group: &Group, bytes_in_hand: u64) -> Option<Vec<MemberId>> {
        lacks_past(group).then(|| past_fetchers(&self.peers, group, bytes_in_hand).ok()).flatten()
    }
}
