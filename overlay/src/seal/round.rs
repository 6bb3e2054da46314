//! The duty node's record of one draft: what each voter has said, who is late, and what to ask next. It does no I/O.

use std::collections::BTreeMap;
use std::mem::discriminant;
use std::time::Duration;

use grouping::{Attestation, MemberId};
use tfr::{Code, FragmentSet};

use super::spread::{Activity, Spread, Voter};
use crate::ports::TransportError;
use crate::runtime::Timing;
use crate::wire::{DraftReport, Order, PeerError, Refusal, Task, TaskState};

/// Failures in a row, and orders in all, after which a voter is asked no more about this draft.
const MAX_FAILURES: u8 = 3;
const MAX_ORDERS: u8 = 8;

/// What to send a voter.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Ask {
    Offer,
    Assign(Order),
    Poll,
    /// To an older member.
    Attest {
        check: bool,
    },
}

/// A reply counts only for the latest request to its sender.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Serial(u32);

/// A task under way. Times are uptimes.
#[derive(Clone, Copy)]
struct Work {
    task: Task,
    began: Duration,
    progress: u64,
    moved_at: Duration,
    /// Only the voter says that it has this task. It may be left from an earlier round, or a lie to hold this one up.
    is_unasked: bool,
}

impl Work {
    fn new(task: Task, now: Duration) -> Self {
        Self { task, began: now, progress: 0, moved_at: now, is_unasked: false }
    }

    fn is_like(&self, task: Task) -> bool {
        discriminant(&self.task) == discriminant(&task)
    }
}

#[derive(Default)]
struct Signer {
    assigned: FragmentSet,
    was_late: bool,
    is_offline: bool,
    is_old: bool,
    is_offered: bool,
    work: Option<Work>,
    /// The latest, and the uptime at which it came.
    report: Option<(DraftReport, Duration)>,
    awaited: Option<Serial>,
    /// An uptime.
    ask_at: Duration,
    /// Requests without an answer since the last one, and tasks that have failed.
    misses: u8,
    failures: u8,
    orders: u8,
    checks_asked: u8,
    refusal: Option<PeerError>,
    is_out: bool,
}

impl Signer {
    fn is_at_hand(&self) -> bool {
        !self.is_out && !self.is_offline
    }

    /// A voter keeps a draft only for a while after it was last asked, so an old answer is no longer relied on.
    fn attestation(&self, now: Duration, timing: Timing) -> Option<Attestation> {
        self.report.as_ref().filter(|(_, at)| now < *at + timing.work())?.0.attestation
    }

    fn give_up(&mut self, why: PeerError) {
        (self.is_out, self.work, self.refusal) = (true, None, Some(why));
    }
}

pub(super) struct Round {
    code: Code,
    supplier: MemberId,
    timing: Timing,
    /// In the order in which they are asked to check.
    signers: Vec<(MemberId, Signer)>,
    /// The tasks that are done, and how long each took.
    finished: Vec<(Task, Duration)>,
    /// Whether each voter that has fetched or checked was late with it.
    punctuality: BTreeMap<MemberId, bool>,
    requests: u32,
}

impl Round {
    pub(super) fn new(code: Code, supplier: MemberId, timing: Timing) -> Self {
        let (signers, finished, punctuality) = Default::default();
        Self { code, supplier, timing, signers, finished, punctuality, requests: 0 }
    }

    fn signer(&mut self, id: MemberId) -> Option<&mut Signer> {
        self.signers.iter_mut().find(|(its, _)| *its == id).map(|(_, signer)| signer)
    }

    /// Those that can take part now, with their fragments and whether each was lately late. One that is back starts anew.
    pub(super) fn set_present(&mut self, present: &[(MemberId, FragmentSet, bool)], now: Duration) {
        for &(id, assigned, was_late) in present {
            let new = || Signer { was_late, work: Some(Work::new(Task::Judge, now)), ..Signer::default() };
            match self.signer(id) {
                Some(signer) if signer.is_offline => *signer = Signer { assigned, ..new() },
                Some(signer) => signer.assigned = assigned,
                None => self.signers.push((id, Signer { assigned, ..new() })),
            }
        }
        for (id, signer) in &mut self.signers {
            signer.is_offline = !present.iter().any(|(its, ..)| its == id);
        }
    }

    /// For when the signatures so far no longer count.
    pub(super) fn start_over(&mut self) {
        self.signers.clear();
    }

    fn longest(&self, is_meant: impl Fn(Task) -> bool) -> Duration {
        self.finished.iter().filter(|(task, _)| is_meant(*task)).map(|(_, took)| *took).max().unwrap_or_default()
    }

    /// How long the supplier's uplink took, which is the measure for all that follows.
    fn copying_time(&self) -> Duration {
        self.longest(|task| matches!(task, Task::Copy(_)))
    }

    fn working(&self) -> impl Iterator<Item = Work> {
        self.signers.iter().filter(|(_, signer)| signer.is_at_hand()).filter_map(|(_, signer)| signer.work)
    }

    /// A late task goes on, but others are asked as well. Once half are done, the rest get as long again.
    fn is_late(&self, signer: &Signer, work: Work, now: Duration) -> bool {
        let done = self.finished.iter().filter(|(task, _)| work.is_like(*task)).count();
        let is_behind = done >= self.working().filter(|other| work.is_like(other.task)).count();
        let usual = self.longest(|task| work.is_like(task)).max(self.copying_time());
        work.is_unasked
            || signer.misses >= 2
            || (!signer.is_old && now > work.moved_at + self.timing.transfer())
            || (is_behind && now > work.began + 2 * usual + self.timing.reply())
    }

    /// Checkers may only be pretending to make progress, so one more is asked each time they have had ample time.
    fn spare_checks(&self, now: Duration) -> usize {
        let began = self.working().filter(|work| matches!(work.task, Task::Check { .. })).map(|work| work.began).min();
        let ample = self.timing.work() + 8 * self.copying_time();
        began.map_or(0, |began| ((now - began).as_millis() / ample.as_millis()) as usize)
    }

    fn voters(&self, now: Duration) -> Vec<Voter> {
        let voter = |(id, signer): &(MemberId, Signer)| {
            let report = signer.report.as_ref().map(|(report, _)| report);
            let held = report.map(|report| report.held).unwrap_or_default().intersection(self.code.all());
            let activity = match signer.work {
                _ if !signer.is_at_hand() => Activity::Late,
                Some(work) if self.is_late(signer, work, now) => Activity::Late,
                Some(work) => Activity::Busy(work.task),
                None if signer.misses > 0 || signer.orders >= MAX_ORDERS => Activity::Late,
                None => Activity::Idle,
            };
            let serves = match report {
                _ if *id == self.supplier || !signer.is_at_hand() || signer.misses >= 2 => FragmentSet::new(),
                Some(report) if report.serves_all => self.code.all(),
                _ => held,
            };
            Voter {
                id: *id,
                activity,
                serves,
                lacks: if *id == self.supplier { FragmentSet::new() } else { signer.assigned.difference(held) },
                signed: signer.attestation(now, self.timing).map(|it| it.diligence),
                in_node: report.is_some_and(|report| report.in_node),
                is_old: signer.is_old,
                was_late: signer.was_late,
                checks_asked: signer.checks_asked,
            }
        };
        self.signers.iter().map(voter).collect()
    }

    /// The orders that are due, and whether the supplier's uplink is busy with this draft.
    pub(super) fn plan(
        &mut self,
        is_voter: impl Fn(MemberId) -> bool,
        checks: usize,
        now: Duration,
    ) -> (Vec<(MemberId, Order)>, bool) {
        let timing = self.timing;
        for (_, signer) in &mut self.signers {
            let stands_still = |work: Work| !signer.is_old && now > work.moved_at + timing.work();
            if signer.work.is_some_and(|work| stands_still(work) || now > work.began + timing.longest_work()) {
                signer.give_up(TransportError::TimedOut.into());
            }
        }
        let mut voters = self.voters(now);
        for (voter, (_, signer)) in voters.iter().zip(&self.signers) {
            if voter.activity == Activity::Late
                && signer.work.is_some_and(|work| work.task != Task::Judge && !work.is_unasked)
            {
                self.punctuality.insert(voter.id, true);
            }
        }
        voters.retain(|voter| is_voter(voter.id));
        let spread = Spread { code: &self.code, voters: &voters, checks: checks + self.spare_checks(now) };
        (spread.orders(), spread.is_copying())
    }

    /// Gives `orders`, and adds the offers and polls that are due.
    pub(super) fn requests(&mut self, orders: Vec<(MemberId, Order)>, now: Duration) -> Vec<(MemberId, Serial, Ask)> {
        let (mut orders, mut requests) = (BTreeMap::from_iter(orders), Vec::new());
        for (id, signer) in self.signers.iter_mut().filter(|(_, signer)| signer.is_at_hand()) {
            let order = orders.remove(id);
            if let Some(order) = &order {
                signer.work = Some(Work::new(order.task, now));
                signer.orders += 1;
                signer.checks_asked += u8::from(matches!(order.task, Task::Check { .. }));
            } else if signer.awaited.is_some() || now < signer.ask_at {
                continue;
            }
            let check = signer.work.is_some_and(|work| matches!(work.task, Task::Check { .. }));
            let ask = match order {
                _ if signer.is_old => Ask::Attest { check },
                Some(order) => Ask::Assign(order),
                None if signer.is_offered => Ask::Poll,
                None => Ask::Offer,
            };
            self.requests += 1;
            (signer.awaited, signer.ask_at) = (Some(Serial(self.requests)), now + self.timing.pause());
            requests.push((*id, Serial(self.requests), ask));
        }
        requests
    }

    pub(super) fn take(&mut self, id: MemberId, serial: Serial, answer: Result<DraftReport, PeerError>, now: Duration) {
        let timing = self.timing;
        let Some(signer) = self.signer(id).filter(|it| it.awaited == Some(serial) && !it.is_out) else { return };
        signer.awaited = None;
        let report = match answer {
            Ok(report) => report,
            Err(error) => return note_failure(signer, error, now),
        };
        let state = report.state.clone();
        (signer.is_offered, signer.misses, signer.report) = (true, 0, Some((report, now)));
        match state {
            TaskState::Working { task, progress } => {
                let work = signer.work.get_or_insert(Work { is_unasked: true, ..Work::new(task, now) });
                if !work.is_like(task) {
                    (work.task, work.is_unasked) = (task, true);
                }
                if std::mem::replace(&mut work.progress, progress) != progress {
                    work.moved_at = now;
                }
            }
            TaskState::Failed(refusal) => note_failure(signer, refusal.into(), now),
            TaskState::Done => {
                (signer.ask_at, signer.refusal) = (now + timing.work() / 4, None);
                if let Some(work) = signer.work.take().filter(|work| !work.is_unasked) {
                    self.finished.push((work.task, now - work.began));
                    if work.task != Task::Judge {
                        self.punctuality.entry(id).or_insert(false);
                    }
                }
            }
        }
    }

    pub(super) fn is_waiting(&self) -> bool {
        self.working().next().is_some()
    }

    /// Those that have signed, or still may.
    pub(super) fn hopeful(&self, now: Duration) -> impl Iterator<Item = MemberId> {
        let is_hopeful = move |signer: &Signer| signer.is_at_hand() || signer.attestation(now, self.timing).is_some();
        self.signers.iter().filter(move |(_, signer)| is_hopeful(signer)).map(|(id, _)| *id)
    }

    pub(super) fn attestations(&self, now: Duration) -> impl Iterator<Item = Attestation> {
        self.signers.iter().filter_map(move |(_, signer)| signer.attestation(now, self.timing))
    }

    pub(super) fn refusals(&self) -> Vec<(MemberId, PeerError)> {
        self.signers.iter().filter_map(|(id, signer)| Some((*id, signer.refusal.clone()?))).collect()
    }

    pub(super) fn punctuality(&self) -> &BTreeMap<MemberId, bool> {
        &self.punctuality
    }
}

fn note_failure(signer: &mut Signer, error: PeerError, now: Duration) {
    tracing::debug!(%error, "a voter did not attest");
    match error {
        PeerError::Refused(Refusal::Malformed) if !signer.is_old && !signer.is_offered => {
            (signer.is_old, signer.ask_at) = (true, now);
            return;
        }
        // An older member goes on with the work, and answers the same request once it is done.
        PeerError::Transport(TransportError::TimedOut) if signer.is_old => return,
        PeerError::Transport(_) => signer.misses += 1,
        // It may have restarted, or its helpers may have. What it has fetched so far is not lost.
        PeerError::Refused(Refusal::Missing | Refusal::Busy) => {
            signer.failures += 1;
            (signer.is_offered, signer.work) = (false, Some(Work::new(Task::Judge, now)));
            signer.checks_asked = signer.checks_asked.min(1);
        }
        _ => signer.failures = MAX_FAILURES,
    }
    signer.refusal = Some(error.clone());
    if signer.misses.max(signer.failures) >= MAX_FAILURES {
        signer.give_up(error);
    }
}

#[cfg(test)]
mod tests;
