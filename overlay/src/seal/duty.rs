//! The duty node's part: handing out jobs, collecting signatures, and logging the seals in order.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt as _;
use futures::stream::FuturesUnordered;
use grouping::{Group, MemberId, Motion, Resolution, Seal};
use parking_lot::Mutex;
use tfr::{Extent, Height, Manifest};
use tokio::sync::Semaphore;

use super::attest::{Attester, check_offer};
use super::draft::Supplier;
use super::hand::{Drafted, Hand};
use super::jobs::{Prospect, Supply};
use super::pace::Speedometer;
use super::setbacks::{JobError, Setbacks};
use super::signing::Outcome;
use crate::consensus::Consensus;
use crate::context::Context;
use crate::foundation::Foundation;
use crate::node::Node;
use crate::peers::Peers;
use crate::view::View;
use crate::wire::{Job, LowOffer, PeerError, Refusal, SealingPace};

/// Seals that may wait for the log. Each is a draft on every member's disk.
const MAX_UNLOGGED: usize = 32;

/// Gets segments sealed, while this member is the duty node.
pub(crate) struct Sealer {
    pub(super) context: Arc<Context>,
    pub(super) view: Arc<View>,
    pub(super) node: Arc<Node>,
    pub(super) peers: Arc<Peers>,
    pub(super) consensus: Arc<Consensus>,
    pub(crate) supplier: Arc<Supplier>,
    pub(crate) attester: Arc<Attester>,
    pub(super) hand: Hand,
    pub(super) setbacks: Mutex<Setbacks>,
    /// Whether each voter was late with the last draft that it had to fetch.
    pub(super) was_late: Mutex<BTreeMap<MemberId, bool>>,
    /// Drafts take turns on each supplier's.
    pub(super) uplinks: Mutex<BTreeMap<MemberId, Arc<Semaphore>>>,
    pub(super) speedometer: Mutex<Speedometer>,
    /// With the uptime at which it was heard of.
    pub(super) pace: Mutex<Option<(SealingPace, Duration)>>,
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
            hand: Hand::default(),
            setbacks: Mutex::default(),
            was_late: Mutex::default(),
            uplinks: Mutex::default(),
            speedometer: Mutex::default(),
            pace: Mutex::default(),
        })
    }

    /// The worker. It never returns.
    pub(crate) async fn run(&self) {
        futures::future::join3(self.seal(), self.explain(), self.keep_offering_past()).await;
    }

    async fn seal(&self) {
        let mut changes = self.context.changed.listen();
        let (mut drafting, mut signing) = (FuturesUnordered::new(), FuturesUnordered::new());
        loop {
            self.hand.clear_up(self.context.uptime().saturating_sub(2 * self.view.timing().duty_patience()));
            if drafting.is_empty()
                && let Some((supplier, job)) = self.job_to_draft()
            {
                let failures = self.hand.failures();
                drafting.push(async move { (failures, self.order_draft(supplier, job).await) });
            }
            if drafting.is_empty() && signing.is_empty() {
                self.view.rest(&mut changes).await;
                continue;
            }
            tokio::select! {
                biased;
                Some((drafted, began, outcome)) = signing.next() => self.conclude(&drafted, began, outcome).await,
                Some((failures, drafted)) = drafting.next() => if let Some(drafted) = drafted {
                    self.speedometer.lock().note_draft(&drafted.manifest);
                    self.hand.add(drafted.clone(), failures, self.context.uptime());
                    let began = self.context.uptime();
                    signing.push(async move { (drafted.clone(), began, self.collect_signatures(&drafted).await) });
                },
                () = tokio::time::sleep(self.view.timing().reply()) => {}
            }
        }
    }

    /// Drafts that were set aside are taken up on the way, if they are what is wanted.
    fn job_to_draft(&self) -> Option<(MemberId, Job)> {
        loop {
            let (supplier, job) = self.hand.has_room().then(|| self.next_job()).flatten()?;
            if !self.hand.take_up(|drafted| job.is_met_by(&drafted.manifest, &self.view.group())) {
                return Some((supplier, job));
            }
        }
    }

    async fn conclude(&self, drafted: &Arc<Drafted>, began: Duration, outcome: Outcome) {
        let logged = match outcome {
            Outcome::Signed(attestations) => {
                let seal = Seal { manifest: Manifest::clone(&drafted.manifest), attestations };
                let verdict = self.consensus.submit(Motion::Seal(Box::new(seal))).await;
                verdict.map_err(|objection| Some(JobError::Seal { objection, refusals: Vec::new() }))
            }
            Outcome::Sealed => Ok(()),
            Outcome::Failed(error) => Err(Some(error)),
            Outcome::Abandoned => Err(None),
        };
        let (Drafted { supplier, job, .. }, uptime) = (&**drafted, self.context.uptime());
        match logged {
            Ok(()) => {
                self.hand.remove(drafted);
                self.setbacks.lock().succeed(*supplier, *job);
                self.speedometer.lock().note_seal(drafted.manifest.data_len(), uptime);
            }
            Err(error) => {
                self.hand.fail(drafted, uptime);
                if let Some(error) = error {
                    let (mut setbacks, timing) = (self.setbacks.lock(), self.view.timing());
                    // It may have trickled its draft out on purpose, so other suppliers get the next turns.
                    if uptime - began >= timing.longest_work() && *supplier != self.view.me() {
                        setbacks.charge(*supplier, *job, &error, timing.work(), uptime, timing);
                    }
                    setbacks.fail(*supplier, *job, error, uptime, timing);
                }
            }
        }
    }

    /// A failure goes among the setbacks.
    async fn order_draft(&self, supplier: MemberId, job: Job) -> Option<Arc<Drafted>> {
        let began = self.context.uptime();
        let error = match self.fetch_draft(supplier, job).await {
            Ok(drafted) => return Some(Arc::new(drafted)),
            Err(error) => JobError::Draft(error),
        };
        let (mut setbacks, uptime, timing) = (self.setbacks.lock(), self.context.uptime(), self.view.timing());
        if supplier != self.view.me() {
            setbacks.charge(supplier, job, &error, uptime - began, uptime, timing);
        } else if let Job::Upward { limit, .. } = job
            && error.is_not_yet()
        {
            let was_counted = self.supplier.has_counted(limit);
            setbacks.too_short = was_counted.then(|| (job, self.view.group().policy_revision()));
        }
        setbacks.fail(supplier, job, error, uptime, timing);
        None
    }

    async fn fetch_draft(&self, supplier: MemberId, job: Job) -> Result<Drafted, PeerError> {
        let (manifest, author) = self.supplier.order(supplier, job).await?;
        let (group, digest) = (self.view.group(), manifest.digest());
        check_offer(&group, &manifest, digest, &author).map_err(Refusal::from)?;
        if author.member != supplier || !job.is_met_by(&manifest, &group) {
            return Err(PeerError::BadReply);
        }
        Ok(Drafted { supplier, job, manifest, digest, author })
    }

    /// Whether an honest voter's node has left the archive's chain, and not just ours. New blocks would not link up.
    pub(super) fn is_retraction_due(&self, group: &Group) -> bool {
        if self.node.fork().is_none() {
            return false;
        }
        let endorsements = self.peers.endorsements(group, |it| matches!(it, Resolution::Retract(_)));
        let backers = endorsements.iter().flat_map(|(_, backers)| backers).map(|backing| backing.member);
        let voters: BTreeSet<_> = backers.filter(|&member| group.is_voter(member)).collect();
        voters.len() >= group.quorum().one_honest()
    }

    /// The blocks that each node at hand holds: our own first, then the others' from the `turn`th on.
    pub(super) fn suppliers(&self, group: &Group, turn: usize) -> Vec<Supply> {
        let mut peers = self.peers.online(group);
        peers.retain(|(id, _)| group.is_present(*id));
        let turn = turn % peers.len().max(1);
        peers.rotate_left(turn);
        let others = peers.iter().map(|(id, peer)| (*id, peer.node, self.peers.low_blocks_of(*id)));

        // A node that has left the archive's chain can add nothing to it.
        let own_node = self.node.span().filter(|_| self.node.fork().is_none());
        let own = (self.view.me(), own_node, self.node.low_blocks_on_offer());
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

    fn next_job(&self) -> Option<(MemberId, Job)> {
        let (logged, group, uptime) = (self.view.group(), self.consensus.outlook(), self.context.uptime());
        if logged.duty() != self.view.me() || !logged.is_archiving() || !self.peers.has_quorum(&logged) {
            return None;
        }
        let unlogged = group.catalog().iter().filter(|segment| segment.coding.logged_at > logged.height()).count();
        if unlogged >= MAX_UNLOGGED || group.current_shape().id() != logged.current_shape().id() {
            return None;
        }
        let (in_hand, setbacks) = (self.hand.queue(), self.setbacks.lock());
        let allowed = |&(supplier, job): &(MemberId, Job)| setbacks.allow(supplier, job, &group, uptime);
        let suppliers = self.suppliers(&logged, self.context.random_below(u32::MAX as usize));
        let extents: Vec<Extent> = in_hand.iter().filter(|it| !it.is_move()).map(|it| it.manifest.extent).collect();
        let (prospect, may_grow) = (Prospect { group: &group, in_hand: &extents }, !self.is_retraction_due(&logged));
        let of_nodes = prospect.jobs(&suppliers, |by, job| setbacks.is_stuck(by, job)).into_iter().find(allowed);
        let next_move = || {
            let in_hand: Vec<_> = in_hand.iter().map(|drafted| drafted.manifest.id).collect();
            self.next_move(&group, &in_hand, allowed)
        };
        // The past can wait, and what only the nodes have cannot.
        let next_fill = || {
            let bytes_in_hand = in_hand.iter().map(|drafted| drafted.manifest.data_len()).sum();
            self.fill_jobs(&prospect, bytes_in_hand, &suppliers, &setbacks).into_iter().find(allowed)
        };
        of_nodes.filter(|_| may_grow).or_else(next_move).or_else(|| may_grow.then(next_fill).flatten())
    }
}
