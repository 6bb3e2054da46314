//! The sealing jobs that have failed lately: when to try them again, and what to tell the operators.

use std::collections::BTreeMap;
use std::time::Duration;

use grouping::{Group, MemberId, Objection};
use tfr::RecordKind;

use crate::runtime::{Backoff, Timing};
use crate::wire::{Job, PeerError, Refusal};

/// A notice has room for few names.
const VOTERS_NAMED: usize = 3;

/// Why a job did not end in a seal. It goes to the other members, so it is in the words that a peer would get.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum JobError {
    Draft(PeerError),
    Seal { objection: Objection, refusals: Vec<(MemberId, PeerError)> },
}

impl JobError {
    pub(super) fn is_not_yet(&self) -> bool {
        *self == Self::Draft(Refusal::NotYet.into())
    }

    fn describe(&self, supplier: MemberId) -> String {
        match self {
            Self::Draft(error) => format!("member {supplier:.8} cannot supply them, as {error}"),
            Self::Seal { objection, refusals } if refusals.is_empty() => objection.to_string(),
            Self::Seal { refusals, .. } => {
                let describe = |(voter, error): &(MemberId, _)| format!("member {voter:.8} does not sign, as {error}");
                refusals.iter().take(VOTERS_NAMED).map(describe).collect::<Vec<_>>().join("; ")
            }
        }
    }
}

#[derive(Default)]
pub(super) struct Setbacks {
    jobs: BTreeMap<(MemberId, Job), (Backoff, JobError)>,
    /// By the kind of record, since a node may have blocks and no spent outputs. `None` is for the jobs
    /// that do not rest on the node.
    suppliers: BTreeMap<(MemberId, Option<RecordKind>), Backoff>,
    /// The uptime until which each is passed over, whatever the job, for the time that it has cost.
    benched: BTreeMap<MemberId, Duration>,
    /// The last job that our own node had too few blocks for, and the policy's revision then. No other node on the same
    /// chain has more at those heights.
    pub(super) too_short: Option<(Job, u32)>,
    /// The uptime at which another node is asked all the same, in case ours is on another chain.
    second_opinion_at: Duration,
}

fn kind_of(job: Job) -> Option<RecordKind> {
    match job {
        Job::Upward { kind, .. } => Some(kind),
        Job::Downward { .. } => Some(RecordKind::Block),
        Job::Move(_) | Job::Rebuild(_) | Job::Fill { .. } => None,
    }
}

/// At the tip a job's limit moves with every block, and what makes the job fail does not.
fn without_limit(job: Job) -> Job {
    match job {
        Job::Upward { kind: kind @ RecordKind::Block, first, may_end, .. } => {
            Job::Upward { kind, first, limit: first, may_end }
        }
        other => other,
    }
}

impl Setbacks {
    pub(super) fn allow(&self, supplier: MemberId, job: Job, group: &Group, uptime: Duration) -> bool {
        let waits = |job| self.jobs.get(&(supplier, job)).is_some_and(|(backoff, _)| backoff.is_waiting(uptime));
        let job_waits = waits(job) || waits(without_limit(job));
        let supplier_waits = self.suppliers.get(&(supplier, kind_of(job))).is_some_and(|it| it.is_waiting(uptime));
        let is_benched = self.benched.get(&supplier).is_some_and(|&until| uptime < until);
        let is_second_opinion = supplier != group.duty() && uptime >= self.second_opinion_at;
        !job_waits && !supplier_waits && !is_benched && (is_second_opinion || !self.is_too_short(job, group))
    }

    fn is_too_short(&self, job: Job, group: &Group) -> bool {
        let (Some((Job::Upward { kind, first, limit, .. }, revision)), Job::Upward { limit: up_to, .. }) =
            (self.too_short, job)
        else {
            return false;
        };
        revision == group.policy_revision()
            && up_to <= limit
            && job == Job::Upward { kind, first, limit: up_to, may_end: false }
    }

    /// Another member has given no draft. It chooses what it claims to hold, and so can make each of its jobs a new one.
    pub(super) fn charge(
        &mut self,
        supplier: MemberId,
        job: Job,
        error: &JobError,
        wasted: Duration,
        uptime: Duration,
        timing: Timing,
    ) {
        self.benched.insert(supplier, uptime + 2 * wasted);
        if error.is_not_yet() {
            self.suppliers.entry((supplier, kind_of(job))).or_default().fail(uptime, timing);
        }
        self.second_opinion_at = uptime + timing.duty_patience() / 2;
    }

    pub(super) fn fail(&mut self, supplier: MemberId, job: Job, error: JobError, uptime: Duration, timing: Timing) {
        tracing::debug!(?supplier, ?job, ?error, "a sealing job failed");
        self.jobs.retain(|_, (backoff, _)| backoff.is_waiting(uptime.saturating_sub(32 * timing.heartbeat)));
        // A job that is known to fail says nothing of the supplier's other jobs.
        if !error.is_not_yet() && !self.is_stuck(supplier, job) {
            self.suppliers.entry((supplier, kind_of(job))).or_default().fail(uptime, timing);
        }
        // One more block may be all that a job was short of.
        let job = if error.is_not_yet() { job } else { without_limit(job) };
        if job != without_limit(job) {
            self.jobs.remove(&(supplier, without_limit(job)));
        }
        let mut backoff = self.jobs.get(&(supplier, job)).map(|(backoff, _)| *backoff).unwrap_or_default();
        backoff.fail(uptime, timing);
        self.jobs.insert((supplier, job), (backoff, error));
    }

    pub(super) fn succeed(&mut self, supplier: MemberId, job: Job) {
        self.suppliers.remove(&(supplier, kind_of(job)));
        self.jobs.retain(|(_, failed), _| without_limit(*failed) != without_limit(job));
    }

    fn stuck_on(&self, supplier: MemberId, job: Job) -> Option<&JobError> {
        let (backoff, error) = self.jobs.get(&(supplier, without_limit(job)))?;
        (backoff.is_persistent() && !error.is_not_yet()).then_some(error)
    }

    /// Whether this supplier has failed at this job more than once.
    pub(super) fn is_stuck(&self, supplier: MemberId, job: Job) -> bool {
        self.stuck_on(supplier, job).is_some()
    }

    /// Whether this supplier keeps giving no blocks, whatever it claims to hold.
    pub(super) fn keeps_failing(&self, supplier: MemberId) -> bool {
        let is_stuck = |&(its, job): &(MemberId, Job)| {
            its == supplier && kind_of(job) == Some(RecordKind::Block) && self.is_stuck(its, job)
        };
        self.suppliers.get(&(supplier, Some(RecordKind::Block))).is_some_and(Backoff::is_persistent)
            || self.jobs.keys().any(is_stuck)
    }

    /// The first of the `wanted` jobs that is stuck, in words that follow "Sealing waits".
    pub(super) fn describe(&self, wanted: &[(MemberId, Job)]) -> Option<String> {
        wanted.iter().find_map(|&(supplier, job)| {
            let why = self.stuck_on(supplier, job)?.describe(supplier);
            match job {
                Job::Upward { kind, first, .. } => Some(format!("for the {kind} from height {first}: {why}")),
                Job::Downward { last, .. } | Job::Fill { last, .. } => {
                    Some(format!("for the blocks up to height {last}: {why}"))
                }
                Job::Move(_) | Job::Rebuild(_) => None,
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use grouping::SecretKey;
    use tfr::Height;

    use super::*;
    use crate::view::alone::Alone;

    const TIMING: Timing = Timing { heartbeat: Duration::from_secs(120) };

    fn blocks_from(first: u32) -> Job {
        Job::Upward { kind: RecordKind::Block, first: Height(first), limit: Height(100), may_end: false }
    }

    #[test]
    fn a_supplier_waits_whatever_it_claims_next_and_longer_the_more_time_it_has_cost() {
        let (supplier, group) = (SecretKey::from_seed([9; 32]).id(), Alone::new().view.group());
        let (not_yet, seconds) = (JobError::Draft(Refusal::NotYet.into()), Duration::from_secs);
        let mut setbacks = Setbacks::default();
        setbacks.charge(supplier, blocks_from(1), &not_yet, Duration::ZERO, Duration::ZERO, TIMING);
        assert_eq!([1, 5].map(|now| setbacks.allow(supplier, blocks_from(2), &group, seconds(now))), [false, true]);

        setbacks.charge(supplier, blocks_from(2), &not_yet, seconds(100), seconds(100), TIMING);
        let job = Job::Rebuild(Default::default());
        assert_eq!([299, 300].map(|now| setbacks.allow(supplier, job, &group, seconds(now))), [false, true]);
    }

    #[test]
    fn what_is_too_short_by_our_node_is_asked_of_another_only_now_and_then() {
        let (other, group, job) = (SecretKey::from_seed([9; 32]).id(), Alone::new().view.group(), blocks_from(1));
        let mut setbacks = Setbacks { too_short: Some((job, group.policy_revision())), ..Setbacks::default() };
        assert!(!setbacks.allow(group.duty(), job, &group, Duration::ZERO));
        assert!(setbacks.allow(other, job, &group, Duration::ZERO));
        setbacks.charge(other, job, &JobError::Draft(Refusal::NotYet.into()), Duration::ZERO, Duration::ZERO, TIMING);
        let later = [TIMING.duty_patience() / 4, TIMING.duty_patience() / 2];
        assert_eq!(later.map(|now| setbacks.allow(other, job, &group, now)), [false, true]);
    }

    #[test]
    fn a_job_at_the_tip_stays_stuck_while_the_chain_grows_and_until_it_no_longer_fails() {
        let (supplier, timing) = (SecretKey::from_seed([1; 32]).id(), Timing { heartbeat: Duration::from_secs(1) });
        let job =
            |limit| Job::Upward { kind: RecordKind::Block, first: Height(5), limit: Height(limit), may_end: false };
        let mut setbacks = Setbacks::default();
        let mut fail = |limit, refusal: Refusal| {
            setbacks.fail(supplier, job(limit), JobError::Draft(refusal.into()), Duration::ZERO, timing);
            setbacks.describe(&[(supplier, job(limit + 1))])
        };
        assert_eq!(fail(10, Refusal::Missing), None);
        assert!(fail(11, Refusal::Missing).unwrap().starts_with("for the blocks from height 5: member "));
        assert_eq!(fail(12, Refusal::NotYet), None);
    }
}
