//! A voter's tasks on a draft: getting its fragments by the cheapest way, and checking what it can.

use std::sync::Arc;

use grouping::{Attestation, BadRow, Diligence, Evidence, Group, MemberId};
use tfr::{Body, Code, Encoded, FragmentSet, Manifest, Record, merkle};

use super::attest::{Assignment, Attester};
use super::recode::Recoder;
use crate::node::{Branch, lowest_supplied};
use crate::ports::{Header, KindRules, Position};
use crate::read::Source;
use crate::runtime::WorkError;
use crate::segments::{Basis, Role};
use crate::store::Stage;
use crate::wire::Task;

/// A task, and the facts that it starts from.
struct Work<'a> {
    assignment: &'a Assignment,
    group: &'a Group,
    manifest: &'a Arc<Manifest>,
    code: &'a Code,
    /// The fragments that this member is to hold.
    own: FragmentSet,
    /// The group has vouched for a moving segment's content already, so only its new coding is in question.
    is_moving: bool,
}

impl Work<'_> {
    fn author(&self) -> Attestation {
        self.assignment.offer.author
    }

    fn supplier(&self) -> Source {
        let source = Source::draft(self.manifest.clone(), self.code.clone(), self.author().member);
        source.metered_by(&self.assignment.meter)
    }
}

/// What this member's node makes of a draft.
enum NodeView {
    /// It has the records, and they are dealt with. `None` if they pack into other bytes here than at the supplier.
    Has(Option<Diligence>),
    Lacks,
}

impl Attester {
    pub(super) async fn perform(&self, assignment: Assignment) -> Result<(), WorkError> {
        let (group, offer) = (self.view.group(), &*assignment.offer);
        let (manifest, shape) = (&offer.manifest, group.current_shape());
        if manifest.layout != shape.id() {
            return Err(WorkError::Disagrees);
        }
        let work = Work {
            assignment: &assignment,
            group: &group,
            manifest,
            code: shape.layout().code(),
            own: shape.assigned(self.view.me(), shape.layout().variant_of(manifest.id)),
            is_moving: group.catalog().by_id(manifest.id).is_some_and(|known| known.coding.layout != manifest.layout),
        };
        self.segments.admit_draft(offer.digest)?;
        self.segments.demand_room(self.lacking(&work).len() as u64 * manifest.fragment_len()).await?;
        if let Task::Copy(fragments) = assignment.order.task {
            return self.copy(&work, work.supplier(), fragments.intersection(work.own)).await;
        }
        let basis = Basis::of(&group, offer.digest);
        // Repair waits for this task, so a frozen node must not hold it up.
        if let Some(diligence) = self.node_client.impatiently(self.judge(&work)).await? {
            self.reader.keep_headers(manifest.extent, Some(offer.author.member)).await?;
            self.segments.note_judgement(offer.digest, diligence, basis);
        }
        Ok(())
    }

    fn lacking(&self, work: &Work) -> FragmentSet {
        work.own.difference(self.context.store.packs.held(work.assignment.offer.digest))
    }

    /// Our own disk, then the helpers, then the supplier.
    fn everyone(&self, work: &Work) -> Source {
        let is_helper = |member: MemberId| member != self.view.me() && work.group.has_access(member);
        let helpers = work.assignment.order.helpers.iter().filter(|(member, _)| is_helper(*member));
        let helpers: Vec<_> = helpers.map(|(member, held)| (*member, held.intersection(work.code.all()))).collect();
        let held = self.context.store.packs.held(work.assignment.offer.digest);
        work.supplier().helped_by(&helpers).holding(self.view.me(), held)
    }

    async fn copy(&self, work: &Work<'_>, mut source: Source, fragments: FragmentSet) -> Result<(), WorkError> {
        let bytes = fragments.intersection(self.lacking(work)).len() as u64 * work.manifest.fragment_len();
        if bytes == 0 {
            return Ok(());
        }
        let _turn = self.drafts.share_turn(bytes).await;
        self.fetcher.store_fetched(&mut source, work.code, Stage::Draft, fragments).await
    }

    /// What this member can sign, with its fragments on disk. `None` if that takes a fetch which the task does not allow.
    async fn judge(&self, work: &Work<'_>) -> Result<Option<Diligence>, WorkError> {
        let (extent, task) = (work.manifest.extent, work.assignment.order.task);
        let headers = match self.node.branch_of(&extent).await {
            Branch::Same(headers) => Some(headers),
            Branch::Other if !work.is_moving => return Err(WorkError::Disagrees),
            Branch::Other | Branch::Unknown(_) => None,
        };
        if headers.is_some() && self.node.sealable_height() < Some(extent.heights.last()) {
            self.node_client.ask(self.node_client.look()).await.ok();
        }
        let can_vouch =
            work.is_moving || (headers.is_some() && self.node.sealable_height() >= Some(extent.heights.last()));
        let node_view = match &headers {
            Some(headers) => self.try_own_node(work, headers).await?,
            None => NodeView::Lacks,
        };
        let diligence = match (node_view, task) {
            (NodeView::Has(Some(diligence)), _) => diligence,
            (_, Task::Judge) if !self.lacking(work).is_empty() => return Ok(None),
            (NodeView::Has(None), Task::Hold | Task::Check { .. }) => {
                let _bench = self.drafts.occupy().await;
                self.keep(work, self.recompute(work).await?).await?;
                Diligence::Confirmed
            }
            (NodeView::Lacks, Task::Check { .. }) if can_vouch => {
                self.check(work, headers).await?;
                Diligence::Checked
            }
            _ => {
                self.copy(work, self.everyone(work), work.own).await?;
                Diligence::Held
            }
        };
        Ok(Some(if can_vouch { diligence } else { Diligence::Held }))
    }

    async fn try_own_node(&self, work: &Work<'_>, headers: &[Header]) -> Result<NodeView, WorkError> {
        let (manifest, extent) = (work.manifest, work.manifest.extent);
        let reaches_down =
            |first_block| lowest_supplied(work.group, extent.kind, first_block) <= extent.heights.first();
        // A pruned node must not wait for the bench to find that out.
        if !self.node.holds(&extent) && !self.node.info().is_some_and(|node| reaches_down(node.first_block)) {
            return Ok(NodeView::Lacks);
        }
        let _bench = self.drafts.occupy().await;
        let body = match self.supplier.body_from_node(extent, manifest.codec, headers).await {
            Ok(body) if body.id() == manifest.id => body,
            Ok(_) if !work.is_moving => return Err(WorkError::Disagrees),
            Ok(_) => return Ok(NodeView::Lacks),
            Err(error) => {
                tracing::debug!(%error, "attesting without the node's own records");
                return Ok(NodeView::Lacks);
            }
        };
        self.node.note_match(manifest.id);
        let diligence = self.encode_own(work, body).await?;
        work.assignment.offer.set_in_node(diligence.is_some());
        Ok(NodeView::Has(diligence))
    }

    async fn encode_own(&self, work: &Work<'_>, body: Body) -> Result<Option<Diligence>, WorkError> {
        let may_split =
            !matches!(work.assignment.order.task, Task::Check { .. }) && work.author().member != self.view.me();
        if let Some(crew) = self.crew(work.group, work.manifest).filter(|crew| may_split && !crew.is_empty()) {
            let mut source = self.do_part(body, work.code, work.supplier(), &crew).await;
            self.fetcher.store_fetched(&mut source, work.code, Stage::Draft, work.own).await?;
            return Ok(Some(Diligence::Held));
        }
        let Some(encoded) = self.segments.reproduce(body, work.manifest, work.code).await else { return Ok(None) };
        self.keep(work, encoded).await.map(|()| Some(Diligence::Confirmed))
    }

    /// For records that our node lacks.
    async fn check(&self, work: &Work<'_>, headers: Option<Arc<Vec<Header>>>) -> Result<(), WorkError> {
        let _bench = self.drafts.occupy().await;
        if let Some(segment) = work.group.catalog().by_id(work.manifest.id).filter(|_| work.is_moving)
            && let Some(body) = self.supplier.sealed_version(segment, work.manifest.codec).await
            && let Some(encoded) = self.segments.reproduce(body, work.manifest, work.code).await
        {
            return self.keep(work, encoded).await;
        }
        let encoded = self.recompute(work).await?;
        if let Some(headers) = headers.filter(|_| !work.is_moving) {
            self.check_records(encoded.clone(), headers).await?;
        }
        self.keep(work, encoded).await
    }

    /// Stores our fragments, and keeps the rest in memory if others are to fetch from here.
    async fn keep(&self, work: &Work<'_>, encoded: Arc<Encoded>) -> Result<(), WorkError> {
        self.segments.store_encoded(encoded.clone(), work.code, Stage::Draft, work.own).await?;
        if work.author().member == self.view.me() {
            self.drafts.keep(encoded, Role::Supplier, self.context.uptime());
        } else if work.assignment.order.task == (Task::Check { serve: true }) {
            self.drafts.keep(encoded, Role::Helper, self.context.uptime());
        }
        Ok(())
    }

    /// Fetches the author's data, and recomputes the ID and every root.
    async fn recompute(&self, work: &Work<'_>) -> Result<Arc<Encoded>, WorkError> {
        let body = match self.fetch_body(work, self.everyone(work)).await? {
            Some(body) => body,
            // It may have been decoded from wrong parity, and evidence of that takes the true data.
            None => self.fetch_body(work, work.supplier()).await?.ok_or(WorkError::Disagrees)?,
        };
        let encoded = self.segments.encode_like(body, work.manifest, work.code).await;
        if encoded.manifest() == &**work.manifest {
            return Ok(encoded);
        }
        if let Some(row) = self.find_bad_row(&mut work.supplier(), work.code, &encoded).await {
            let (manifest, attestation) = (Manifest::clone(work.manifest), work.author());
            self.peers.accuse(Evidence::BadEncoding { manifest, attestation, row });
        }
        Err(WorkError::Disagrees)
    }

    /// `Ok(None)` if the data does not hash to the segment's ID.
    async fn fetch_body(&self, work: &Work<'_>, mut source: Source) -> Result<Option<Body>, WorkError> {
        let data = self.fetcher.fetch_data(&mut source).await.ok_or(WorkError::OutOfReach)?;
        let Some(body) = self.fetcher.body_of(&source, data).await else { return Ok(None) };
        let spared = Some(work.author().member).filter(|&author| author != self.view.me());
        let is_confirmed = Recoder::new(&self.supplier, &body, spared).confirm().await?;
        Ok(is_confirmed.then_some(body))
    }

    async fn find_bad_row(&self, source: &mut Source, code: &Code, right: &Encoded) -> Option<BadRow> {
        let wrong_root =
            source.manifest.roots.iter().zip(&right.manifest().roots).position(|(its, ours)| its != ours)?;
        let parity = code.all().iter().nth(wrong_root)?;
        let wrong = self.fetcher.fetch_fragments(source, FragmentSet::from_iter([parity])).await?.pop()?;
        let row = wrong.leaves().iter().zip(right.leaves(parity)).position(|(its, ours)| its != ours)? as u32;
        let proven = |no| (right.slices(no, row..row + 1), merkle::prove(right.leaves(no), row..row + 1));
        let (leaf, proof) = (wrong.leaves()[row as usize], merkle::prove(wrong.leaves(), row..row + 1));
        Some(BadRow { row, data: code.data().iter().map(proven).collect(), parity, leaf, proof })
    }

    /// Checks records that our node lacks against its headers. Those that need their block were checked with it.
    async fn check_records(&self, encoded: Arc<Encoded>, headers: Arc<Vec<Header>>) -> Result<(), WorkError> {
        let (chain, chain_name) = (self.context.chain.clone(), self.view.group().chain().to_owned());
        let check = move || {
            let (body, extent) = (encoded.body(), encoded.manifest().extent);
            extent.heights.iter().zip(headers.iter()).zip(body.packed_records()).all(|((height, header), packed)| {
                let position = Position { chain: &*chain, chain_name: &chain_name, height, header };
                Record::needs_block(packed, body.codec())
                    || KindRules::check_packed(extent.kind, position, packed, body.codec()).is_ok()
            })
        };
        if self.context.offload(check).await { Ok(()) } else { Err(WorkError::Disagrees) }
    }
}
