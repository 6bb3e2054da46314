//! Asking members for a random slice of what they claim. It costs one slice and its proof each interval.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use grouping::{Group, MemberId, Receipt};
use tfr::FragmentSet;

use super::grudges::Doubt;
use crate::read::{Answer, Pace};
use crate::session::Session;
use crate::status::Counter;
use crate::wire::{Challenge, Want};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Finding {
    Passed,
    /// Right, but past the deadline. That voids a receipt, and is never held against a member.
    Late,
    Failed,
    /// It does not answer heartbeats either, or the fault is ours.
    Unknown,
}

/// The worker.
pub(crate) async fn audit(session: Arc<Session>) {
    let mut random_due = Duration::ZERO;
    loop {
        let interval = session.group().policy().audit_every;
        tokio::time::sleep(session.recheck_interval()).await;
        let group = session.group();
        if !group.has_access(session.me()) {
            continue;
        }
        let mut online = session.online(&group);
        online.retain(|(_, peer)| !peer.is_apart_from(&group));
        let mut audits = BTreeMap::new();
        if session.base.uptime() >= random_due {
            random_due = session.base.uptime() + interval;
            audits.extend(session.base.pick(&online).map(|(id, _)| (*id, None)));
        }
        // One report is followed up each time, so that false ones cost little.
        let reports = online.iter().flat_map(|(_, peer)| peer.news()).flat_map(|news| &news.suspects);
        audits.extend(session.base.pick(reports).map(|&(suspect, challenge)| (suspect, Some(challenge))));
        audits.extend(session.care.grudges.lock().doubts.iter().map(|(&id, doubt)| (id, Some(doubt.challenge))));
        audits.retain(|member, _| online.iter().any(|(id, _)| id == member));
        futures::future::join_all(audits.into_iter().map(|(id, first)| session.audit_member(&group, id, first))).await;
    }
}

impl Session {
    fn recheck_interval(&self) -> Duration {
        self.group().policy().audit_every.min(self.timing().heartbeat)
    }

    /// To be cleared, a member must serve `first` if it still claims it, and a slice of our own choosing.
    async fn audit_member(&self, group: &Group, member: MemberId, first: Option<Challenge>) {
        let Some(receipt) = self.peers.get(member).news().map(|news| news.receipt.clone()) else { return };
        let is_claimed = |challenge: &Challenge| {
            let coding = group.catalog().by_manifest(challenge.manifest);
            coding.is_some_and(|(segment, coding)| receipt.claims(segment.no, &coding).contains(challenge.fragment))
        };
        for challenge in first.filter(is_claimed).into_iter().chain(self.random_challenge(group, &receipt)) {
            let finding = self.challenge(group, member, challenge).await;
            match finding {
                Finding::Passed => self.base.board.count(Counter::AuditsPassed, 1),
                Finding::Unknown => return,
                Finding::Late | Finding::Failed => return self.doubt(member, challenge, finding),
            }
        }
        self.peers.note_answer(member, true);
        if self.care.grudges.lock().doubts.remove(&member).is_some() {
            self.base.changed.raise();
        }
    }

    fn random_challenge(&self, group: &Group, receipt: &Receipt) -> Option<Challenge> {
        let codings = group.catalog().iter().flat_map(|segment| segment.codings().map(|coding| (segment.no, coding)));
        let claimed = codings.map(|(no, coding)| {
            let all = group.shape(coding.layout).map_or(FragmentSet::new(), |shape| shape.layout().code().all());
            (coding.manifest, receipt.claims(no, coding).intersection(all))
        });
        let (manifest, fragments) = self.base.pick(claimed.filter(|(_, fragments)| !fragments.is_empty()))?;
        Some(Challenge {
            manifest,
            fragment: self.base.pick(fragments.iter())?,
            row: self.base.random_below(1 << 30) as u32,
        })
    }

    async fn challenge(&self, group: &Group, member: MemberId, challenge: Challenge) -> Finding {
        let Some((_, coding)) = group.catalog().by_manifest(challenge.manifest) else { return Finding::Unknown };
        let Some(manifest) = self.manifest(&coding).await else { return Finding::Unknown };
        let (row, timing, asked) = (challenge.row % manifest.rows, self.timing(), self.base.uptime());
        let wants = vec![Want { fragment: challenge.fragment, rows: row..row + 1 }];
        match self.ask_for_slices(member, (manifest, coding.manifest), wants, Pace::Audit, timing.work()).await {
            Answer::Slices(slices) if slices.iter().all(Option::is_some) => {
                if self.base.uptime() <= asked + timing.reply() { Finding::Passed } else { Finding::Late }
            }
            // This also fetches the receipt in which an honest member withdraws what it has just found damaged.
            _ if self.exchange_beats(member, timing.reply()).await => Finding::Failed,
            _ => Finding::Unknown,
        }
    }

    fn doubt(&self, member: MemberId, challenge: Challenge, finding: Finding) {
        self.base.board.count(Counter::AuditsFailed, 1);
        self.peers.note_answer(member, false);
        let now = self.base.now().wall;
        // Time in which either side was away does not count.
        let longest_step = 2 * self.recheck_interval() + self.timing().work();
        let mut grudges = self.care.grudges.lock();
        let failing_for = match grudges.doubts.get(&member) {
            Some(doubt) if finding == Finding::Failed => {
                doubt.failing_for
                    + Some(now.since(doubt.failed_at)).filter(|step| *step <= longest_step).unwrap_or_default()
            }
            _ => Duration::ZERO,
        };
        grudges.doubts.insert(member, Doubt { challenge, failed_at: now, failing_for });
        self.base.changed.raise();
    }
}
