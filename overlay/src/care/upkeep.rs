//! The round that a member makes for its group: its own record, what it endorses, and what has enough endorsements.

use std::sync::Arc;
use std::time::Duration;

use grouping::{Backing, Group, Motion, Standing};
use tfr::{Height, RecordKind};

use super::grudges::Grudges;
use super::stance::Stance;
use super::{Opinions, own_record};
use crate::session::Session;
use crate::status::Chore;
use crate::status::Topic;
use crate::store::Name;
use crate::wire::MAX_SUSPECTS;

/// The worker.
pub(crate) async fn upkeep(session: Arc<Session>) {
    let mut changes = session.base.changed.listen();
    let (mut stance, mut notes) = (Stance::default(), own_record::Notes::default());
    let (mut saved, mut slow_round_due) = (session.care.grudges.lock().clone(), Duration::ZERO);
    loop {
        if session.base.uptime() >= slow_round_due {
            slow_round_due = session.base.uptime() + session.timing().heartbeat;
            // Bans end with time alone.
            session.update_access();
            session.save_grudges(&mut saved).await;
        }
        // A write that fails here is tried again in the next round, and a full disk has its own warning.
        session.save_cards().await.ok();
        session.review_wishes().await.ok();
        session.save_damage().await;
        let group = session.group();
        session.show_progress(&group);
        if session.has_looked_around(&group) {
            session.form_opinions(&group, &mut stance).await;
            session.mind_own_record(&group, &mut notes).await;
            session.press_charges(&group).await;
            session.tally(&group).await;
        }
        drop(group);
        session.rest(&mut changes).await;
    }
}

impl Session {
    async fn save_grudges(&self, saved: &mut Grudges) {
        let grudges = self.care.grudges.lock().clone();
        if grudges != *saved && self.base.save(Name::Grudges, grudges.clone()).await.is_ok() {
            *saved = grudges;
        }
    }

    fn show_progress(&self, group: &Group) {
        let top = group.catalog().from(RecordKind::Block, Height(0)).next_back().map(|it| it.extent.heights.last());
        let first = top.map(Height::next).or(self.node().map(|node| node.first_block)).unwrap_or_default();
        let waiting = self.sealable_height().map_or(0, |last| last.next().0.saturating_sub(first.0));
        // The blocks that do not fill a segment yet are not late.
        let is_behind = group.is_archiving() && waiting >= group.policy().segment_blocks;
        self.base.board.set_left(Chore::Sealing, if is_behind { waiting.into() } else { 0 });
        self.base.board.set_left(Chore::Reshaping, group.unmoved().count() as u64);
    }

    async fn form_opinions(&self, group: &Arc<Group>, stance: &mut Stance) {
        let resolutions = if group.is_present(self.me()) { self.resolutions(group, stance).await } else { Vec::new() };
        if !group.is_present(self.me()) || !self.has_quorum(group) {
            self.base.board.set_warning(Topic::Reshaping, None);
        }
        let (old, version) = self.care.opinions();
        let endorse = |resolution: grouping::Resolution| {
            let backing = Backing::new(group, resolution.digest(), &self.base.identity);
            (resolution, backing)
        };
        let doubts = self.care.grudges.lock().doubts.clone();
        let failing = doubts.into_iter().filter(|(_, doubt)| !doubt.failing_for.is_zero());
        // A report stays as it was first made, so that news are not sent anew after every audit.
        let report = |(id, doubt): (_, super::grudges::Doubt)| {
            old.suspects.iter().copied().find(|(suspect, _)| *suspect == id).unwrap_or((id, doubt.challenge))
        };
        let opinions = Opinions {
            recovering: self.wishes().recovering.map(|wish| wish.epoch),
            endorsements: resolutions.into_iter().map(endorse).collect(),
            suspects: failing.map(report).take(MAX_SUSPECTS).collect(),
        };
        if opinions != *old {
            *self.care.opinions.lock() = (Arc::new(opinions), version + 1);
            self.base.changed.raise();
        }
    }

    async fn press_charges(&self, group: &Group) {
        let evidence: Vec<_> = {
            let mut evidence = self.care.evidence.lock();
            let is_banned = |standing| matches!(standing, Standing::Banned { until: None, .. });
            evidence.retain(|&culprit, _| group.member(culprit).is_some_and(|member| !is_banned(member.standing)));
            evidence.values().filter(|_| self.has_quorum(group)).cloned().collect()
        };
        for evidence in evidence {
            self.submit(Motion::Convict(Box::new(evidence))).await.ok();
        }
    }
}
