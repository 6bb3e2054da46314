//! What this member endorses, from what it has seen for itself.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use grouping::{Group, MemberId, Resolution};
use tfr::{Height, Heights, RecordKind};

use super::Recovering;
use super::grudges::{Lapse, LapseKind};
use crate::peers::Peer;
use crate::session::Session;
use crate::timing::Watched;

/// What is remembered from one round to the next. Times are uptimes.
#[derive(Default)]
pub(super) struct Stance {
    quorum_since: Option<Duration>,
    /// The term, and the numbers of sealed and unmoved segments.
    progress: Watched<Option<(u64, usize, usize)>>,
    /// Since when the duty node has had work to do and not done it.
    neglect_since: Option<Duration>,
    reshaping: super::reshaping::Notes,
}

impl Session {
    pub(super) async fn resolutions(&self, group: &Arc<Group>, stance: &mut Stance) -> Vec<Resolution> {
        let (uptime, wishes) = (self.base.uptime(), self.wishes());
        stance.quorum_since = self.has_quorum(group).then(|| stance.quorum_since.unwrap_or(uptime));
        self.note_lapses(group);
        let Some(quorum_since) = stance.quorum_since else {
            stance.neglect_since = None;
            return wishes.recovering.and_then(|wish| self.recovery(group, &wish)).into_iter().collect();
        };
        let mut resolutions = Vec::new();
        // After an outage of our own, or of the whole group, the others get a moment to come back too.
        if uptime >= quorum_since + group.policy().grace.min(10 * self.timing().heartbeat) {
            resolutions.extend(self.removals(group));
        }
        resolutions.extend(self.fork().map(|fork| Resolution::Retract(fork.segment)));
        resolutions.extend(self.ballot(group, stance).await);
        resolutions.extend(wishes.policy.map(|(revision, policy)| Resolution::SetPolicy { revision, policy }));
        resolutions.extend(self.reshaping(group, wishes.reshape, &mut stance.reshaping).await);
        resolutions
    }

    fn note_lapses(&self, group: &Arc<Group>) {
        let (now, timing) = (self.base.now(), self.timing());
        let mut census = self.online_census(group);
        let mut lapse_of = |id, peer: &Peer| {
            let Some(news) = peer.news().filter(|_| peer.is_online(now, timing) && !peer.is_apart_from(group)) else {
                return Some(LapseKind::Offline);
            };
            let (mut segments_held, mut is_short) = (0, false);
            for segment in group.catalog().iter() {
                let holds = group.assigned(id, segment).is_subset(news.receipt.claims(segment.no, &segment.coding));
                segments_held += u64::from(holds);
                is_short = is_short || (!holds && census.best_margin(segment).is_some());
            }
            // Only a node that is still below the archive's top is making progress towards its share.
            let top = group.catalog().from(RecordKind::Block, Height(0)).next_back().map(|it| it.extent.heights.last());
            let node_height = peer.node.map(|node| node.height).filter(|&height| Some(height) < top).map(|it| it.0);
            is_short.then_some(LapseKind::Short { segments_held, node_height })
        };
        let present = self.others(group).into_iter().filter(|(id, _)| group.is_present(*id));
        let found: Vec<_> = present.filter_map(|(id, peer)| Some((id, lapse_of(id, &peer)?))).collect();

        let mut grudges = self.care.grudges.lock();
        let before = std::mem::take(&mut grudges.lapses);
        for (id, kind) in found {
            let admitted = group.member(id).map(|member| member.admitted).unwrap_or_default();
            let lapse = Lapse { admitted, kind, since: now.wall };
            grudges.lapses.insert(id, before.get(&id).map_or(lapse, |earlier| lapse.after(*earlier)));
        }
        grudges.doubts.retain(|&id, _| group.has_access(id));
    }

    fn removals(&self, group: &Group) -> Vec<Resolution> {
        let (grudges, now, grace) = (self.care.grudges.lock(), self.base.now().wall, group.policy().grace);
        let overdue = grudges.lapses.iter().filter(|(_, lapse)| now.since(lapse.since) >= grace);
        let evictions = overdue.map(|(&member, lapse)| Resolution::Evict { member, admitted: lapse.admitted });
        let free_riders = grudges.doubts.iter().filter(|(_, doubt)| doubt.failing_for >= grace);
        let bans = free_riders
            .filter_map(|(&member, _)| Some(Resolution::Ban { member, admitted: group.member(member)?.admitted }));
        bans.chain(evictions).collect()
    }

    async fn ballot(&self, group: &Arc<Group>, stance: &mut Stance) -> Option<Resolution> {
        let (able, term) = (self.able_voters(group), group.term());
        let candidate = group.candidates().into_iter().find(|candidate| able.contains(candidate))?;
        let ballots = self.endorsements(group, |it| matches!(it, Resolution::Elect { term: its, .. } if *its == term));
        let cast = ballots.iter().flat_map(|(_, backers)| backers).map(|backing| backing.member);
        let cast: BTreeSet<MemberId> = cast.filter(|&voter| voter != self.me() && group.is_voter(voter)).collect();
        let is_due = self.base.now().wall >= group.term_ends()
            || !able.contains(&group.duty())
            || cast.len() >= group.quorum().one_honest()
            || self.duty_is_idle(group, stance).await;
        (is_due && group.is_voter(self.me())).then_some(Resolution::Elect { term, candidate })
    }

    /// Whether sealable blocks, or movable segments, have waited too long.
    async fn duty_is_idle(&self, group: &Arc<Group>, stance: &mut Stance) -> bool {
        let (uptime, timing) = (self.base.uptime(), self.timing());
        let progress = (group.term(), group.catalog().iter().count(), group.unmoved().count());
        let still_for = stance.progress.still_for(Some(progress), uptime);
        let mut has_work = false;
        if group.is_archiving() && still_for > 2 * timing.heartbeat && self.fork().is_none() {
            let top = group.catalog().from(RecordKind::Block, Height(0)).next_back().map(|it| it.extent.heights.last());
            let waiting = self.node().zip(self.sealable_height()).and_then(|(node, last)| {
                Heights::new(top.map_or(node.first_block, Height::next).max(node.first_block), last)
            });
            has_work = progress.2 > 0 && self.has_movable_segment(group) && self.doubled_segments(group) == 0;
            if let Some(waiting) = waiting {
                has_work |= self.fills_segment(waiting).await == Ok(true);
            }
        }
        stance.neglect_since = has_work.then(|| stance.neglect_since.unwrap_or(uptime));
        stance.neglect_since.is_some_and(|since| uptime > since + timing.duty_patience())
    }

    /// A new epoch for everyone who is online, once each of their operators has asked for one.
    fn recovery(&self, group: &Group, wish: &Recovering) -> Option<Resolution> {
        let mut survivors = std::collections::BTreeMap::from([(self.me(), self.vote_key.public())]);
        for (id, peer) in self.online(group) {
            if group.is_present(id) && !wish.without.contains(&id) {
                let news = peer.news().filter(|news| news.recovering == Some(group.epoch()))?;
                survivors.insert(id, news.vote_key);
            }
        }
        let is_complete = wish.with.iter().all(|id| survivors.contains_key(id) || !group.is_present(*id));
        is_complete.then(|| Resolution::Recover { head: group.head(), survivors })
    }
}
