//! The duty node's part: handing out jobs, collecting signatures, and logging the seals in order.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt as _;
use futures::stream::{FuturesOrdered, FuturesUnordered};
use grouping::{Attestation, Diligence, Group, MemberId, Motion, Objection, Seal};
use tfr::{Extent, Manifest, RecordKind};

use super::attest::check_offer;
use super::jobs::Prospect;
use super::workbench::DRAFT_BYTES;
use crate::base::PeerError;
use crate::session::Session;
use crate::timing::Backoff;
use crate::wire::{GroupRequest, Job, Refusal, Reply};

/// Drafts that are out for signing at once.
const MAX_IN_HAND: usize = 4;
/// Seals that may wait for the log. Each is a draft on every member's disk.
const MAX_UNLOGGED: usize = 32;

#[derive(Clone)]
struct Drafted {
    supplier: MemberId,
    job: Job,
    manifest: Arc<Manifest>,
    author: Attestation,
}

/// Jobs and suppliers that have failed lately.
#[derive(Default)]
struct Setbacks {
    jobs: BTreeMap<(MemberId, Job), Backoff>,
    /// By the kind of record, since a node may have blocks and no spent outputs. `None` is for moves.
    suppliers: BTreeMap<(MemberId, Option<RecordKind>), Backoff>,
    /// The last job that our own node had too few blocks for. No other node has more at the same heights.
    too_short: Option<(Job, u32)>,
}

fn kind_of(job: Job) -> Option<RecordKind> {
    match job {
        Job::Upward { kind, .. } => Some(kind),
        Job::Downward { .. } => Some(RecordKind::Block),
        Job::Move(_) | Job::Rebuild(_) => None,
    }
}

impl Setbacks {
    fn allow(&self, supplier: MemberId, job: Job, group: &Group, uptime: Duration) -> bool {
        let waits = |backoff: Option<&Backoff>| backoff.is_some_and(|it| it.is_waiting(uptime));
        let is_too_short = match (self.too_short, job) {
            (
                Some((Job::Upward { kind, first, limit, .. }, revision)),
                Job::Upward { may_end: false, limit: up_to, .. },
            ) => {
                revision == group.policy_revision()
                    && up_to <= limit
                    && job == Job::Upward { kind, first, limit: up_to, may_end: false }
            }
            _ => false,
        };
        !is_too_short
            && !waits(self.jobs.get(&(supplier, job)))
            && !waits(self.suppliers.get(&(supplier, kind_of(job))))
    }

    fn note(&mut self, session: &Session, supplier: MemberId, job: Job, error: &PeerError) {
        tracing::debug!(?supplier, ?job, %error, "a sealing job failed");
        let (uptime, timing) = (session.base.uptime(), session.timing());
        self.jobs.retain(|_, backoff| backoff.is_waiting(uptime.saturating_sub(32 * timing.heartbeat)));
        self.jobs.entry((supplier, job)).or_default().fail(uptime, timing);
        let is_not_yet = *error == PeerError::Refused(Refusal::NotYet);
        match job {
            Job::Upward { limit, .. } if is_not_yet && supplier == session.me() => {
                let was_counted = session.workbench.tally.lock().is_some_and(|tally| tally.reaches(limit));
                self.too_short = was_counted.then(|| (job, session.group().policy_revision()));
            }
            _ if is_not_yet => {}
            _ => self.suppliers.entry((supplier, kind_of(job))).or_default().fail(uptime, timing),
        }
    }
}

/// The worker.
pub(crate) async fn seal(session: Arc<Session>) {
    let mut changes = session.base.changed.listen();
    let mut setbacks = Setbacks::default();
    loop {
        session.seal_all(&mut setbacks).await;
        session.rest(&mut changes).await;
    }
}

impl Session {
    /// Returns when nothing more can be sealed now. After a failure the later drafts are dropped, as they may not fit.
    async fn seal_all(&self, setbacks: &mut Setbacks) {
        let mut in_hand = VecDeque::<Drafted>::new();
        let (mut drafting, mut signing) = (FuturesUnordered::new(), FuturesOrdered::new());
        loop {
            let bytes: u64 = in_hand.iter().map(|drafted| drafted.manifest.data_len()).sum();
            if drafting.is_empty()
                && in_hand.len() < MAX_IN_HAND
                && bytes <= DRAFT_BYTES
                && let Some((supplier, job)) = self.next_job(&in_hand, setbacks)
            {
                drafting.push(async move { (supplier, job, self.order_draft(supplier, job).await) });
            }
            tokio::select! {
                biased;
                Some(attestations) = signing.next() => {
                    let Some(Drafted { supplier, job, manifest, .. }) = in_hand.pop_front() else { return };
                    let seal = Seal { manifest: Arc::unwrap_or_clone(manifest), attestations };
                    if let Err(objection) = self.submit(Motion::Seal(Box::new(seal))).await {
                        return setbacks.note(self, supplier, job, &Refusal::Because(objection.to_string()).into());
                    }
                    setbacks.suppliers.remove(&(supplier, kind_of(job)));
                }
                Some((supplier, job, drafted)) = drafting.next() => match drafted {
                    Ok(drafted) => {
                        signing.push_back(self.collect_attestations(Drafted::clone(&drafted)));
                        in_hand.push_back(drafted);
                    }
                    Err(error) => setbacks.note(self, supplier, job, &error),
                },
                else => return,
            }
        }
    }

    fn next_job(&self, in_hand: &VecDeque<Drafted>, setbacks: &Setbacks) -> Option<(MemberId, Job)> {
        let (logged, group, uptime) = (self.group(), self.agreement.outlook(), self.base.uptime());
        if logged.duty() != self.me() || !logged.is_archiving() || !self.has_quorum(&logged) {
            return None;
        }
        let unlogged = group.catalog().iter().filter(|segment| segment.coding.logged_at > logged.height()).count();
        if unlogged >= MAX_UNLOGGED || group.current_shape().id() != logged.current_shape().id() {
            return None;
        }
        let allowed = |&(supplier, job): &(MemberId, Job)| setbacks.allow(supplier, job, &group, uptime);
        let mut peers = self.online(&logged);
        peers.retain(|(id, _)| logged.is_present(*id));
        let turn = self.base.random_below(peers.len());
        peers.rotate_left(turn);

        let own = self.node_span().map(|node| (self.me(), node));
        let suppliers: Vec<_> =
            own.into_iter().chain(peers.iter().filter_map(|(id, it)| Some((*id, it.node?)))).collect();
        let new = in_hand.iter().filter(|drafted| !matches!(drafted.job, Job::Move(_)));
        let extents: Vec<Extent> = new.map(|drafted| drafted.manifest.extent).collect();
        let jobs = Prospect { group: &group, in_hand: &extents }.jobs(&suppliers);
        jobs.into_iter().find(allowed).filter(|_| self.fork().is_none()).or_else(|| {
            let in_hand: Vec<_> = in_hand.iter().map(|drafted| drafted.manifest.id).collect();
            self.next_move(&group, &in_hand, allowed)
        })
    }

    async fn order_draft(&self, supplier: MemberId, job: Job) -> Result<Drafted, PeerError> {
        let (manifest, author) = match supplier == self.me() {
            true => self.draft(job).await?,
            false => match self.ask(supplier, GroupRequest::Draft(job), self.timing().work()).await? {
                Reply::Drafted(manifest, author) => (manifest, author),
                _ => return Err(PeerError::BadReply),
            },
        };
        let group = self.group();
        check_offer(&group, &manifest, manifest.digest(), &author)?;
        if author.member != supplier || !job.is_met_by(&manifest, &group) {
            return Err(PeerError::BadReply);
        }
        Ok(Drafted { supplier, job, manifest, author })
    }

    async fn ask_to_attest(&self, voter: MemberId, drafted: &Drafted, check: bool) -> Option<Attestation> {
        let (manifest, author) = (drafted.manifest.clone(), drafted.author);
        let answer = match voter == self.me() {
            true => self.attest(manifest, author, check).await.map(Reply::Attested).map_err(PeerError::from),
            false => self.ask(voter, GroupRequest::Attest { manifest, author, check }, self.timing().work()).await,
        };
        let is_genuine =
            |it: &Attestation| it.member == voter && it.attests(self.group().id(), drafted.manifest.digest());
        match answer.inspect_err(|error| tracing::debug!(?voter, %error, "a voter did not attest")) {
            Ok(Reply::Attested(attestation)) => Some(attestation).filter(is_genuine),
            _ => None,
        }
    }

    /// As many as can be had. The log says whether they are enough.
    async fn collect_attestations(&self, drafted: Drafted) -> Vec<Attestation> {
        let (began, timing, drafted) = (self.base.uptime(), self.timing(), &drafted);
        let ask = |voter, check| async move { (voter, check, self.ask_to_attest(voter, drafted, check).await) };
        let mut voters = self.able_voters(&self.group());
        voters.retain(|&voter| voter != drafted.supplier);
        let turn = self.base.random_below(voters.len());
        voters.rotate_left(turn);
        let mut answers: FuturesUnordered<_> = voters.iter().map(|&voter| ask(voter, false)).collect();
        let mut signed = BTreeMap::from([(drafted.supplier, drafted.author)]);
        let (mut unasked, mut checking, mut deadline) = (voters, 0, None);
        loop {
            let (group, now) = (self.group(), self.base.uptime());
            let attestations: Vec<_> = signed.values().copied().filter(|it| group.is_voter(it.member)).collect();
            // Slow voters get as long again as the quick ones took: what they do not store now, they must repair.
            let as_long_again = now + (now - began).max(timing.pause());
            let verdict = group.check_attestations(&attestations);
            if let Err(Objection::TooFewChecks { has, needs }) = verdict {
                let has_only_held =
                    |voter: &MemberId| signed.get(voter).is_some_and(|it| it.diligence == Diligence::Held);
                while has + checking < needs
                    && let Some(index) = unasked.iter().position(has_only_held)
                {
                    answers.push(ask(unasked.remove(index), true));
                    (checking, deadline) = (checking + 1, Some(as_long_again + timing.reply()));
                }
            } else if verdict.is_ok() {
                deadline = Some(deadline.unwrap_or(as_long_again).min(as_long_again));
            }
            tokio::select! {
                biased;
                answer = answers.next() => {
                    let Some((voter, check, attestation)) = answer else { return attestations };
                    checking = checking.saturating_sub(check.into());
                    let is_better = |new: &Attestation| signed.get(&voter).is_none_or(|old| old.diligence < new.diligence);
                    if let Some(attestation) = attestation.filter(is_better) {
                        signed.insert(voter, attestation);
                    }
                }
                Some(()) = async { tokio::time::sleep_until(self.base.instant_at(deadline?)).await; Some(()) } => {
                    if verdict.is_ok() {
                        return attestations;
                    }
                    // The checkers are slow or stalling, so others are asked as well.
                    (checking, deadline) = (0, None);
                }
            }
        }
    }
}
