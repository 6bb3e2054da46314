//! The duty node's exchange with the voters about one draft, from the offer until there are enough signatures.

use std::sync::Arc;

use futures::future::OptionFuture;
use futures::stream::FuturesUnordered;
use futures::{FutureExt as _, StreamExt as _};
use grouping::{Attestation, Group, MemberId};
use tfr::{Codec, FragmentSet, RecordKind};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::duty::Sealer;
use super::hand::{Drafted, Place};
use super::round::{Ask, Round};
use super::setbacks::JobError;
use crate::wire::{DraftReport, GroupRequest, PeerError, Refusal, Reply, SealRequest, Task, TaskState};

/// The drafts whose first copies leave one supplier at once. More would only make each of them later.
const UPLINK_BYTES: u32 = 8 << 20;

pub(super) enum Outcome {
    Signed(Vec<Attestation>),
    Failed(JobError),
    /// The log has the seal from an earlier duty node.
    Sealed,
    /// This member is off duty, the layout has changed, or the draft is no longer wanted.
    Abandoned,
}

/// An older member's answer.
fn report_of(attestation: Attestation) -> DraftReport {
    DraftReport {
        state: TaskState::Done,
        held: FragmentSet::new(),
        serves_all: false,
        in_node: false,
        attestation: Some(attestation),
        inflows: Vec::new(),
        chain_bytes: None,
    }
}

impl Sealer {
    /// It goes on until the draft is the next for the log, so that the voters keep it meanwhile.
    pub(super) async fn collect_signatures(&self, drafted: &Drafted) -> Outcome {
        let group = self.view.group();
        let mut round = Round::new(group.current_shape().layout().code().clone(), drafted.supplier, self.view.timing());
        drop(group);
        let outcome = self.run_round(drafted, &mut round).await;
        self.was_late.lock().extend(round.punctuality());
        outcome
    }

    async fn run_round(&self, drafted: &Drafted, round: &mut Round) -> Outcome {
        let (began, timing) = (self.context.uptime(), self.view.timing());
        let (turn, mut occasion) = (self.context.random_below(u32::MAX as usize), self.view.group().occasion());
        let (mut answers, mut hand_changes) = (FuturesUnordered::new(), self.hand.changes());
        let (mut uplink_wait, mut uplink, mut has_had_uplink) = (None, None, false);
        let mut enough_until = None;
        loop {
            let (group, now, place) = (self.view.group(), self.context.uptime(), self.hand.place_of(drafted));
            if let Some(outcome) = self.end_by_log(&group, drafted, place) {
                return outcome;
            }
            if std::mem::replace(&mut occasion, group.occasion()) != occasion {
                round.start_over();
                answers.clear();
            }
            round.set_present(&self.participants(&group, drafted, turn), now);

            let (mut orders, is_copying) = round.plan(|id| group.is_voter(id), group.quorum().checks(), now);
            let needs_uplink = orders.iter().any(|(_, order)| matches!(order.task, Task::Copy(_)));
            let has_more_to_do = !orders.is_empty() || round.is_waiting();
            if self.awaits_blocks(&group, drafted, place) {
                orders.retain(|(_, order)| !matches!(order.task, Task::Check { .. }));
            }
            if needs_uplink && !has_had_uplink {
                uplink_wait.get_or_insert_with(|| self.uplink_turn(drafted).boxed());
                orders.clear();
            } else if !needs_uplink && !is_copying {
                drop((uplink_wait.take(), uplink.take()));
            }
            for (voter, serial, ask) in round.requests(orders, now) {
                if let Ask::Assign(order) = &ask {
                    tracing::debug!(at = ?now, draft = ?drafted.digest, ?voter, ?order, "an order");
                }
                answers.push(async move { (voter, serial, self.ask_voter(voter, drafted, ask).await) });
            }

            let attestations: Vec<_> = round.attestations(now).filter(|it| group.is_voter(it.member)).collect();
            match group.check_attestations(&attestations) {
                Ok(()) => {
                    // Slow voters get as long again, within reason: they go on after the seal, but are not counted in it.
                    let grace = (now - began).clamp(timing.pause(), timing.transfer());
                    let until = *enough_until.get_or_insert(now + grace);
                    if place == Place::Next && (!has_more_to_do || now >= until) {
                        return Outcome::Signed(attestations);
                    }
                }
                Err(objection) => {
                    enough_until = None;
                    let hopeful = round.hopeful(now).filter(|&id| group.is_voter(id)).count();
                    if hopeful < group.quorum().agreement() || (!has_more_to_do && answers.is_empty()) {
                        return Outcome::Failed(JobError::Seal { objection, refusals: round.refusals() });
                    }
                }
            }
            drop(group);
            tokio::select! {
                biased;
                Some((voter, serial, answer)) = answers.next() => round.take(voter, serial, answer, self.context.uptime()),
                Some(permit) = OptionFuture::from(uplink_wait.as_mut()) => {
                    (uplink_wait, uplink, has_had_uplink) = (None, Some(permit), true);
                }
                () = hand_changes.raised_or(timing.pause()) => {}
            }
        }
    }

    /// Whether a check would need blocks that are still on their way into the log, where a pruned member finds them.
    fn awaits_blocks(&self, logged: &Group, drafted: &Drafted, place: Place) -> bool {
        let first = drafted.manifest.extent.heights.first();
        let has_blocks = |group: &Group| group.catalog().at(RecordKind::Block, first).is_some();
        drafted.manifest.codec == Codec::AGAINST_BLOCK
            && !drafted.is_move()
            && !has_blocks(logged)
            && (place == Place::Later || has_blocks(&self.consensus.outlook()))
    }

    fn end_by_log(&self, group: &Group, drafted: &Drafted, place: Place) -> Option<Outcome> {
        let sealed = group.catalog().by_manifest(drafted.digest);
        if sealed.is_some_and(|(segment, _)| !segment.retracted || drafted.is_move()) {
            return Some(Outcome::Sealed);
        }
        let is_current = group.duty() == self.view.me() && group.current_shape().id() == drafted.manifest.layout;
        (!is_current || place == Place::Gone).then_some(Outcome::Abandoned)
    }

    /// The supplier, voter or not, and the voters online from the `turn`th on.
    fn participants(&self, group: &Group, drafted: &Drafted, turn: usize) -> Vec<(MemberId, FragmentSet, bool)> {
        let mut members = self.peers.able_voters(group);
        let turn = turn % members.len().max(1);
        members.rotate_left(turn);
        if !group.is_voter(drafted.supplier) {
            members.push(drafted.supplier);
        }
        let (shape, was_late) = (group.current_shape(), self.was_late.lock());
        let variant = shape.layout().variant_of(drafted.manifest.id);
        members.into_iter().map(|id| (id, shape.assigned(id, variant), was_late.get(&id) == Some(&true))).collect()
    }

    async fn uplink_turn(&self, drafted: &Drafted) -> OwnedSemaphorePermit {
        let new = || Arc::new(Semaphore::new(UPLINK_BYTES as usize));
        let uplink = self.uplinks.lock().entry(drafted.supplier).or_insert_with(new).clone();
        let bytes = drafted.manifest.data_len().min(UPLINK_BYTES.into()) as u32;
        uplink.acquire_many_owned(bytes).await.expect("it is never closed")
    }

    async fn ask_voter(&self, voter: MemberId, drafted: &Drafted, ask: Ask) -> Result<DraftReport, PeerError> {
        let (manifest, author, draft) = (drafted.manifest.clone(), drafted.author, drafted.digest);
        let timing = self.view.timing();
        let request = match ask {
            Ask::Offer => SealRequest::Offer { manifest, author },
            Ask::Assign(order) => SealRequest::Assign { draft, order },
            Ask::Poll => SealRequest::Poll(draft),
            Ask::Attest { check } => {
                let reply =
                    self.view.ask(voter, GroupRequest::Attest { manifest, author, check }, timing.work()).await?;
                let Reply::Attested(attestation) = reply else { return Err(PeerError::BadReply) };
                return self.vet(voter, drafted, report_of(attestation));
            }
        };
        match self.send(voter, request).await? {
            Reply::Report(report) => self.vet(voter, drafted, *report),
            _ => Err(PeerError::BadReply),
        }
    }

    async fn send(&self, to: MemberId, request: SealRequest) -> Result<Reply, PeerError> {
        if to == self.view.me() {
            return Ok(self.answer(request).await?);
        }
        self.view.ask(to, GroupRequest::Seal(request), self.view.timing().poll_timeout()).await
    }

    fn vet(&self, voter: MemberId, drafted: &Drafted, report: DraftReport) -> Result<DraftReport, PeerError> {
        let is_genuine = |it: Attestation| it.member == voter && it.counts_in(&self.view.group(), drafted.digest);
        if !report.attestation.is_none_or(is_genuine) {
            return Err(PeerError::BadReply);
        }
        self.speedometer.lock().note_report(voter, drafted, &report);
        Ok(report)
    }

    /// The other end of the exchange. The caller has checked the sender's right.
    pub(crate) async fn answer(&self, request: SealRequest) -> Result<Reply, Refusal> {
        let report = match request {
            SealRequest::Supply(job) => return Ok(self.supplier.supply(job).await?),
            SealRequest::Pace(pace) => {
                self.note_pace(pace);
                return Ok(Reply::Done(self.view.group().height()));
            }
            SealRequest::Offer { manifest, author } => self.attester.take_offer(manifest, author).await?,
            SealRequest::Assign { draft, order } => self.attester.take_order(draft, order).await?,
            SealRequest::Poll(draft) => self.attester.report(draft).await?,
        };
        Ok(Reply::Report(Box::new(report)))
    }
}
