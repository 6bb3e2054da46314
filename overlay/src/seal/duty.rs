//! The duty node's part: handing out jobs, collecting signatures, and logging the seals in order.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt as _;
use futures::stream::{FuturesOrdered, FuturesUnordered};
use grouping::{Attestation, Group, MemberId, Motion, Objection, Seal};
use tfr::{Extent, Height, Manifest};

use super::attest::{Attester, check_offer};
use super::draft::Supplier;
use super::jobs::{Prospect, Supply};
use super::round::{Round, Signatures};
use super::setbacks::{JobError, Setbacks};
use crate::consensus::Consensus;
use crate::context::Context;
use crate::foundation::Foundation;
use crate::node::Node;
use crate::peers::Peers;
use crate::runtime::Topic;
use crate::segments::DRAFT_BYTES;
use crate::view::View;
use crate::wire::{GroupRequest, Job, LowOffer, Notice, PeerError, Refusal, Reply};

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

/// What the other members were last told of why sealing waits, and the uptime then.
type Announced = (Option<String>, Duration);

/// Gets segments sealed, while this member is the duty node.
pub(crate) struct Sealer {
    pub(super) context: Arc<Context>,
    pub(super) view: Arc<View>,
    pub(super) node: Arc<Node>,
    pub(super) peers: Arc<Peers>,
    consensus: Arc<Consensus>,
    supplier: Arc<Supplier>,
    attester: Arc<Attester>,
}

impl Sealer {
    pub(crate) fn new(foundation: &Foundation, supplier: &Arc<Supplier>, attester: &Arc<Attester>) -> Arc<Self> {
        let Foundation { context, view, node, peers, consensus, .. } = foundation;
        Arc::new(Self {
            context: context.clone(),
            view: view.clone(),
            node: node.clone(),
            peers: peers.clone(),
            consensus: consensus.clone(),
            supplier: supplier.clone(),
            attester: attester.clone(),
        })
    }

    /// The worker. It never returns.
    pub(crate) async fn run(&self) {
        let mut changes = self.context.changed.listen();
        let (mut setbacks, mut announced) = (Setbacks::default(), Announced::default());
        loop {
            self.seal_all(&mut setbacks, &mut announced).await;
            self.explain_wait(&setbacks, &mut announced).await;
            self.view.rest(&mut changes).await;
        }
    }

    /// Returns when nothing more can be sealed now. After a failure the later drafts are dropped, as they may not fit.
    async fn seal_all(&self, setbacks: &mut Setbacks, announced: &mut Announced) {
        let mut in_hand = VecDeque::<Drafted>::new();
        let (mut drafting, mut signing) = (FuturesUnordered::new(), FuturesOrdered::new());
        let mut explained_at = self.context.uptime();
        loop {
            // A backlog can keep this going for days.
            if self.context.uptime() >= explained_at + self.view.timing().heartbeat {
                self.explain_wait(setbacks, announced).await;
                explained_at = self.context.uptime();
            }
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
                Some(Signatures { attestations, refusals }) = signing.next() => {
                    let Some(Drafted { supplier, job, manifest, .. }) = in_hand.pop_front() else { return };
                    let seal = Seal { manifest: Arc::unwrap_or_clone(manifest), attestations };
                    if let Err(objection) = self.consensus.submit(Motion::Seal(Box::new(seal))).await {
                        return self.note_setback(setbacks, supplier, job, JobError::Seal { objection, refusals });
                    }
                    setbacks.succeed(supplier, job);
                }
                Some((supplier, job, drafted)) = drafting.next() => match drafted {
                    Ok(drafted) => {
                        signing.push_back(self.collect_signatures(Drafted::clone(&drafted)));
                        in_hand.push_back(drafted);
                    }
                    Err(error) => self.note_setback(setbacks, supplier, job, JobError::Draft(error)),
                },
                else => return,
            }
        }
    }

    fn note_setback(&self, setbacks: &mut Setbacks, supplier: MemberId, job: Job, error: JobError) {
        if let Job::Upward { limit, .. } = job
            && error.is_not_yet()
            && supplier == self.view.me()
        {
            let was_counted = self.supplier.has_counted(limit);
            setbacks.too_short = was_counted.then(|| (job, self.view.group().policy_revision()));
        }
        setbacks.fail(supplier, job, error, self.context.uptime(), self.view.timing());
    }

    /// Only the duty node sees why a job fails, so it tells the others, each heartbeat for as long as that lasts.
    async fn explain_wait(&self, setbacks: &Setbacks, announced: &mut Announced) {
        let (group, uptime) = (self.view.group(), self.context.uptime());
        let is_on_duty = group.duty() == self.view.me();
        let why = if is_on_duty {
            let suppliers = self.suppliers(&group, 0);
            let wanted = Prospect { group: &group, in_hand: &[] }.jobs(&suppliers, |_, _| false);
            setbacks.describe(&wanted).or_else(|| self.why_nothing_is_sealed(&group))
        } else {
            self.peers.why_sealing_waits(&group)
        };
        self.context.telemetry.set_warning(Topic::Sealing, why.as_ref().map(|why| format!("Sealing waits {why}.")));

        let is_due = why != announced.0 || (why.is_some() && uptime >= announced.1 + self.view.timing().heartbeat);
        if is_on_duty && is_due {
            let notice = || GroupRequest::Notice(Notice::SealingWaits(why.clone()));
            let tell = |(member, _)| self.view.ask(member, notice(), self.view.timing().reply() / 4);
            futures::future::join_all(self.peers.online(&group).into_iter().map(tell)).await;
            *announced = (why, uptime);
        }
    }

    fn why_nothing_is_sealed(&self, group: &Group) -> Option<String> {
        if !group.is_archiving() || !self.peers.has_quorum(group) {
            return None;
        }
        let has_no_supplier =
            self.node.info().is_none() && self.peers.online(group).iter().all(|(_, peer)| peer.node.is_none());
        match self.node.fork() {
            Some(fork) => Some(format!("for the duty node's node, which leaves the archive at height {}", fork.height)),
            None => has_no_supplier.then(|| "for a node: no member online has one that answers".to_owned()),
        }
    }

    /// The blocks that each node at hand holds: our own first, then the others' from the `turn`th on.
    fn suppliers(&self, group: &Group, turn: usize) -> Vec<Supply> {
        let mut peers = self.peers.online(group);
        peers.retain(|(id, _)| group.is_present(*id));
        let turn = turn % peers.len().max(1);
        peers.rotate_left(turn);
        let others = peers.iter().map(|(id, peer)| (*id, peer.node, self.peers.low_blocks_of(*id)));

        let own = (self.view.me(), self.node.span(), self.node.low_blocks_on_offer());
        let mut suppliers = Vec::new();
        for (member, node, low_blocks) in [own].into_iter().chain(others) {
            let Some(node) = node else { continue };
            let Some(deepest) = node.height.0.checked_sub(group.policy().depth).map(Height) else { continue };
            suppliers.push(Supply { member, first: node.first_block, last: deepest, ends_there: false });
            if let Some(LowOffer { heights, is_all }) = low_blocks {
                let (first, last) = (heights.first(), heights.last().min(deepest));
                suppliers.push(Supply { member, first, last, ends_there: is_all && last == heights.last() });
            }
        }
        suppliers
    }

    fn next_job(&self, in_hand: &VecDeque<Drafted>, setbacks: &Setbacks) -> Option<(MemberId, Job)> {
        let (logged, group, uptime) = (self.view.group(), self.consensus.outlook(), self.context.uptime());
        if logged.duty() != self.view.me() || !logged.is_archiving() || !self.peers.has_quorum(&logged) {
            return None;
        }
        let unlogged = group.catalog().iter().filter(|segment| segment.coding.logged_at > logged.height()).count();
        if unlogged >= MAX_UNLOGGED || group.current_shape().id() != logged.current_shape().id() {
            return None;
        }
        let allowed = |&(supplier, job): &(MemberId, Job)| setbacks.allow(supplier, job, &group, uptime);
        let suppliers = self.suppliers(&logged, self.context.random_below(u32::MAX as usize));
        let new = in_hand.iter().filter(|drafted| !matches!(drafted.job, Job::Move(_)));
        let extents: Vec<Extent> = new.map(|drafted| drafted.manifest.extent).collect();
        let jobs = Prospect { group: &group, in_hand: &extents }.jobs(&suppliers, |by, job| setbacks.is_stuck(by, job));
        jobs.into_iter().find(allowed).filter(|_| self.node.fork().is_none()).or_else(|| {
            let in_hand: Vec<_> = in_hand.iter().map(|drafted| drafted.manifest.id).collect();
            self.next_move(&group, &in_hand, allowed)
        })
    }

    async fn order_draft(&self, supplier: MemberId, job: Job) -> Result<Drafted, PeerError> {
        let (manifest, author) = if supplier == self.view.me() {
            self.supplier.draft(job).await.map_err(Refusal::from)?
        } else {
            match self.view.ask(supplier, GroupRequest::Draft(job), self.view.timing().work()).await? {
                Reply::Drafted(manifest, author) => (manifest, author),
                _ => return Err(PeerError::BadReply),
            }
        };
        let group = self.view.group();
        check_offer(&group, &manifest, manifest.digest(), &author).map_err(Refusal::from)?;
        if author.member != supplier || !job.is_met_by(&manifest, &group) {
            return Err(PeerError::BadReply);
        }
        Ok(Drafted { supplier, job, manifest, author })
    }

    async fn ask_to_attest(&self, voter: MemberId, drafted: &Drafted, check: bool) -> Result<Attestation, PeerError> {
        let (manifest, author) = (drafted.manifest.clone(), drafted.author);
        if voter == self.view.me() {
            return Ok(self.attester.attest(manifest, author, check).await.map_err(Refusal::from)?);
        }
        let is_genuine =
            |it: &Attestation| it.member == voter && it.counts_in(&self.view.group(), drafted.manifest.digest());
        match self.view.ask(voter, GroupRequest::Attest { manifest, author, check }, self.view.timing().work()).await? {
            Reply::Attested(attestation) if is_genuine(&attestation) => Ok(attestation),
            _ => Err(PeerError::BadReply),
        }
    }

    /// As many as can be had. The log says whether they are enough.
    async fn collect_signatures(&self, drafted: Drafted) -> Signatures {
        let (began, timing, drafted) = (self.context.uptime(), self.view.timing(), &drafted);
        let ask = |voter, check| async move { (voter, check, self.ask_to_attest(voter, drafted, check).await) };
        let mut voters = self.peers.able_voters(&self.view.group());
        let turn = self.context.random_below(voters.len());
        voters.rotate_left(turn);
        let mut answers: FuturesUnordered<_> = voters.iter().map(|&voter| ask(voter, false)).collect();
        let mut round = Round::new(voters);
        let mut deadline = None;
        loop {
            let (group, now) = (self.view.group(), self.context.uptime());
            // Slow voters get as long again as the quick ones took: what they do not store now, they must repair.
            let as_long_again = now + (now - began).max(timing.pause());
            let verdict = group.check_attestations(&round.attestations(&group));
            match verdict {
                Ok(()) => deadline = Some(deadline.unwrap_or(as_long_again).min(as_long_again)),
                Err(Objection::TooFewChecks { has, needs }) => {
                    for checker in round.pick_checkers(needs - has) {
                        answers.push(ask(checker, true));
                        deadline = Some(as_long_again + timing.reply());
                    }
                }
                Err(_) => {}
            }
            tokio::select! {
                biased;
                answer = answers.next() => match answer {
                    Some((voter, was_check, outcome)) => round.take(voter, was_check, outcome),
                    None => return round.finish(&group),
                },
                Some(()) = async { tokio::time::sleep_until(self.context.instant_at(deadline?)).await; Some(()) } => {
                    if verdict.is_ok() {
                        return round.finish(&group);
                    }
                    round.give_up_on_checkers();
                    deadline = None;
                }
            }
        }
    }
}
