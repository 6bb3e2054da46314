//! A voter's part: taking the duty node's offers and orders, and reporting how far it is with them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use grouping::{Attestation, Diligence, Group, MAX_ROW_LEN};
use tfr::{Digest, Height, Manifest, RecordKind};

use super::background::Background;
use super::draft::Supplier;
use crate::context::Context;
use crate::foundation::Foundation;
use crate::node::{Node, NodeClient};
use crate::peers::Peers;
use crate::ports::{KindRules, USUAL_RECORD_LEN};
use crate::read::{Fetcher, Meter, Reader};
use crate::runtime::WorkError;
use crate::segments::{DraftCache, Segments};
use crate::view::View;
use crate::wire::{DraftReport, Order, Task, TaskState};

/// A draft that has been offered for signing.
pub(super) struct Offer {
    pub(super) manifest: Arc<Manifest>,
    pub(super) digest: Digest,
    pub(super) author: Attestation,
    in_node: AtomicBool,
}

impl Offer {
    pub(super) fn set_in_node(&self, in_node: bool) {
        self.in_node.store(in_node, Ordering::Relaxed);
    }
}

#[derive(Clone)]
pub(super) struct Assignment {
    pub(super) offer: Arc<Offer>,
    pub(super) order: Order,
    pub(super) meter: Arc<Meter>,
}

impl Assignment {
    fn unaided(offer: &Arc<Offer>, task: Task) -> Self {
        Self { offer: offer.clone(), order: Order { task, helpers: Vec::new() }, meter: Arc::default() }
    }
}

/// No valid block packs to so much, but a zstd frame can be padded at will. Each read would pay for that.
fn has_padded_block(kind: RecordKind, packed_lens: &[u32]) -> bool {
    kind == RecordKind::Block && packed_lens.iter().any(|&len| len as usize > USUAL_RECORD_LEN)
}

/// What can be told from a draft's manifest alone.
pub(super) fn check_offer(
    group: &Group,
    manifest: &Manifest,
    digest: Digest,
    author: &Attestation,
) -> Result<(), WorkError> {
    let shape = group.current_shape();
    if manifest.layout != shape.id() {
        return Err(WorkError::Disagrees);
    }
    let code = shape.layout().code();
    let is_sound = manifest.check(code).is_ok()
        && group.rules().allows(manifest)
        && KindRules::is_of_chain(manifest.extent.kind)
        && u64::from(manifest.slice_size) * u64::from(code.data_fragments()) <= MAX_ROW_LEN
        && !has_padded_block(manifest.extent.kind, &manifest.record_lens)
        && author.diligence >= Diligence::Checked
        && group.has_access(author.member)
        && author.attests(group.id(), digest);
    if is_sound { Ok(()) } else { Err(WorkError::Malformed) }
}

/// Stores and signs the drafts that the duty node offers.
pub(crate) struct Attester {
    pub(super) context: Arc<Context>,
    pub(super) view: Arc<View>,
    pub(super) node_client: Arc<NodeClient>,
    pub(super) node: Arc<Node>,
    pub(super) peers: Arc<Peers>,
    pub(super) drafts: Arc<DraftCache>,
    pub(super) segments: Arc<Segments>,
    pub(super) fetcher: Arc<Fetcher>,
    pub(super) reader: Arc<Reader>,
    pub(super) supplier: Arc<Supplier>,
    tasks: Background<Digest, Assignment, ()>,
}

impl Attester {
    pub(crate) fn new(
        foundation: &Foundation,
        fetcher: &Arc<Fetcher>,
        reader: &Arc<Reader>,
        supplier: &Arc<Supplier>,
    ) -> Arc<Self> {
        let Foundation { context, view, node_client, node, peers, drafts, segments, .. } = foundation;
        Arc::new(Self {
            context: context.clone(),
            view: view.clone(),
            node_client: node_client.clone(),
            node: node.clone(),
            peers: peers.clone(),
            drafts: drafts.clone(),
            segments: segments.clone(),
            fetcher: fetcher.clone(),
            reader: reader.clone(),
            supplier: supplier.clone(),
            tasks: Background::new(),
        })
    }

    /// The worker. It never returns.
    pub(crate) async fn run(&self) {
        // Once a draft is sealed, its fragments are still worth fetching, and a check is not.
        let is_wanted = |draft, assignment: &Assignment| {
            let is_sealed = self.view.group().catalog().by_manifest(draft).is_some_and(|(it, _)| !it.retracted);
            !(is_sealed && matches!(assignment.order.task, Task::Check { .. }))
        };
        self.tasks.run(&self.view, |_, assignment| self.perform(assignment), is_wanted).await
    }

    pub(crate) fn is_at_work_on(&self, draft: Digest) -> bool {
        self.tasks.is_under_way(draft)
    }

    fn accept(&self, manifest: Arc<Manifest>, author: Attestation) -> Result<Arc<Offer>, WorkError> {
        let digest = manifest.digest();
        check_offer(&self.view.group(), &manifest, digest, &author)?;
        self.segments.admit_draft(digest)?;
        self.segments.note_offer(digest);
        Ok(Arc::new(Offer { manifest, digest, author, in_node: false.into() }))
    }

    pub(super) async fn take_offer(
        &self,
        manifest: Arc<Manifest>,
        author: Attestation,
    ) -> Result<DraftReport, WorkError> {
        let offer = self.accept(manifest, author)?;
        let signed = self.segments.sign(&offer.manifest, offer.digest).await;
        let has_lost_it =
            author.member == self.view.me() && self.drafts.draft(offer.digest, self.context.uptime()).is_none();
        match signed.filter(|_| !has_lost_it) {
            Some(signed) => {
                offer.set_in_node(signed.diligence == Diligence::Confirmed);
                self.tasks.note_done(offer.digest, Assignment::unaided(&offer, Task::Judge), ());
            }
            None => _ = self.tasks.start(offer.digest, Assignment::unaided(&offer, Task::Judge))?,
        }
        self.report(offer.digest).await
    }

    pub(super) async fn take_order(&self, draft: Digest, order: Order) -> Result<DraftReport, WorkError> {
        let (Assignment { offer, .. }, _) = self.tasks.look(draft).ok_or(WorkError::UnknownSegment)?;
        self.tasks.start(draft, Assignment { offer, order, meter: Arc::default() })?;
        self.report(draft).await
    }

    /// It comes as soon as the task ends, and otherwise after a few seconds.
    pub(super) async fn report(&self, draft: Digest) -> Result<DraftReport, WorkError> {
        self.tasks.wait(draft, self.view.timing().poll()).await;
        let (Assignment { offer, order, meter }, outcome) = self.tasks.look(draft).ok_or(WorkError::UnknownSegment)?;
        self.segments.note_offer(draft);
        let state = match outcome {
            None => TaskState::Working { task: order.task, progress: self.fetcher.background_progress() },
            Some(Ok(())) => TaskState::Done,
            Some(Err(error)) => TaskState::Failed(error.into()),
        };
        Ok(DraftReport {
            state,
            attestation: self.segments.sign(&offer.manifest, draft).await,
            held: self.context.store.packs.held(draft),
            serves_all: self.drafts.draft(draft, self.context.uptime()).is_some(),
            in_node: offer.in_node.load(Ordering::Relaxed),
            inflows: meter.inflows(),
            chain_bytes: self.node.info().filter(|node| node.first_block == Height(0)).map(|node| node.disk_bytes),
        })
    }

    /// For an older duty node, which waits for the signature. If it gives up and asks again, the work has gone on.
    pub(crate) async fn attest(
        &self,
        manifest: Arc<Manifest>,
        author: Attestation,
        check: bool,
    ) -> Result<Attestation, WorkError> {
        let offer = self.accept(manifest, author)?;
        let (task, needed) =
            if check { (Task::Check { serve: false }, Diligence::Checked) } else { (Task::Hold, Diligence::Held) };
        let (draft, mut has_started) = (offer.digest, false);
        loop {
            let signed = self.segments.sign(&offer.manifest, draft).await;
            if let Some(attestation) = signed.filter(|it| it.diligence >= needed) {
                return Ok(attestation);
            }
            if !has_started {
                has_started = self.tasks.start(draft, Assignment::unaided(&offer, task))?;
            } else if !self.tasks.is_under_way(draft) {
                self.tasks.look(draft).and_then(|(_, outcome)| outcome).transpose()?;
                return self.segments.sign(&offer.manifest, draft).await.ok_or(WorkError::Disagrees);
            }
            self.tasks.wait(draft, self.view.timing().reply()).await;
            self.segments.note_offer(draft);
        }
    }
}
