//! A voter's part: getting its fragments of a draft by the cheapest way, checking what it can, and signing.

use std::sync::Arc;

use grouping::{Attestation, BadRow, Diligence, Evidence, Group, MAX_ROW_LEN};
use tfr::{Code, Digest, Encoded, FragmentSet, Manifest, Record, merkle};

use super::draft::Supplier;
use crate::context::Context;
use crate::foundation::Foundation;
use crate::node::{Branch, Node, NodeClient};
use crate::peers::Peers;
use crate::ports::{Header, KindRules, Position};
use crate::read::{Fetcher, Reader, Source};
use crate::runtime::WorkError;
use crate::segments::{DraftCache, Segments};
use crate::store::Stage;
use crate::view::View;

/// A draft that has been offered for signing.
struct Offered<'a> {
    manifest: &'a Arc<Manifest>,
    code: &'a Code,
    author: Attestation,
}

impl Offered<'_> {
    fn source(&self) -> Source {
        Source::draft(self.manifest.clone(), self.code.clone(), self.author.member)
    }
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
        && KindRules::is_of_chain(manifest.extent.kind)
        && u64::from(manifest.slice_size) * u64::from(code.data_fragments()) <= MAX_ROW_LEN
        && author.diligence >= Diligence::Checked
        && group.has_access(author.member)
        && author.attests(group.id(), digest);
    if is_sound { Ok(()) } else { Err(WorkError::Malformed) }
}

/// Stores and signs the drafts that the duty node offers.
pub(crate) struct Attester {
    pub(super) context: Arc<Context>,
    pub(super) view: Arc<View>,
    node_client: Arc<NodeClient>,
    node: Arc<Node>,
    pub(super) peers: Arc<Peers>,
    pub(super) drafts: Arc<DraftCache>,
    segments: Arc<Segments>,
    pub(super) fetcher: Arc<Fetcher>,
    reader: Arc<Reader>,
    supplier: Arc<Supplier>,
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
        })
    }

    pub(crate) async fn attest(
        &self,
        manifest: Arc<Manifest>,
        author: Attestation,
        check: bool,
    ) -> Result<Attestation, WorkError> {
        let (group, digest) = (self.view.group(), manifest.digest());
        let (shape, extent) = (group.current_shape(), manifest.extent);
        let code = shape.layout().code();
        check_offer(&group, &manifest, digest, &author)?;
        let own = shape.assigned(self.view.me(), shape.layout().variant_of(manifest.id));
        let needed = if check { Diligence::Checked } else { Diligence::Held };
        let signed = || {
            let signed = self.segments.signed(digest);
            signed.filter(|it| it.diligence >= needed && own.is_subset(self.context.store.packs.held(digest)))
        };
        if let Some(attestation) = signed() {
            return Ok(attestation);
        }
        let _bench = self.drafts.occupy_for_peer().await?;
        if let Some(attestation) = signed() {
            return Ok(attestation);
        }
        self.segments.admit_draft(digest)?;
        self.segments
            .demand_room(own.difference(self.context.store.packs.held(digest)).len() as u64 * manifest.fragment_len())
            .await?;

        // The group has vouched for a moving segment's content already, so only its new coding is in question.
        let moving = group.catalog().by_id(manifest.id).filter(|known| known.coding.layout != manifest.layout);
        let headers = match self.node.branch_of(&extent).await {
            Branch::Same(headers) => Some(headers),
            Branch::Other if moving.is_none() => return Err(WorkError::Disagrees),
            Branch::Other | Branch::Unknown(_) => None,
        };
        if headers.is_some() && self.node.sealable_height() < Some(extent.heights.last()) {
            self.node_client.ask(self.node_client.look()).await.ok();
        }
        let can_vouch =
            moving.is_some() || (headers.is_some() && self.node.sealable_height() >= Some(extent.heights.last()));
        let own_body = match &headers {
            Some(headers) => {
                let body = self.supplier.body_from_node(extent, manifest.codec, headers).await;
                body.inspect_err(|error| tracing::debug!(%error, "attesting without the node's own records")).ok()
            }
            None => None,
        };
        let own_body = match own_body {
            Some(body) if body.id() != manifest.id && moving.is_none() => return Err(WorkError::Disagrees),
            body => body.filter(|body| body.id() == manifest.id),
        };

        let offered = Offered { manifest: &manifest, code, author };
        let (mut source, crew) = (offered.source(), self.crew(&group, &manifest).unwrap_or_default());
        let (encoded, diligence) = match own_body {
            Some(body) if !check && !crew.is_empty() => {
                self.node.note_match(manifest.id);
                source = self.do_part(body, code, source, &crew).await;
                (None, Diligence::Held)
            }
            Some(body) => {
                self.node.note_match(manifest.id);
                let encoded = match self.segments.reproduce(body, &manifest, code).await {
                    Some(encoded) => encoded,
                    None => self.check_authors(&offered).await?,
                };
                (Some(encoded), Diligence::Confirmed)
            }
            None if check && can_vouch => {
                let mut encoded = None;
                if let Some(segment) = moving
                    && let Some(body) = self.fetcher.fetch_sealed_body(segment).await
                {
                    encoded = self.segments.reproduce(body, &manifest, code).await;
                }
                let encoded = match encoded {
                    Some(encoded) => encoded,
                    None => self.check_authors(&offered).await?,
                };
                if let Some(headers) = headers.filter(|_| moving.is_none()) {
                    self.check_records(encoded.clone(), headers).await?;
                }
                (Some(encoded), Diligence::Checked)
            }
            None => (None, Diligence::Held),
        };
        self.reader.keep_headers(extent, Some(author.member)).await?;
        match encoded {
            Some(encoded) => self.segments.store_encoded(encoded, code, Stage::Draft, own).await?,
            None => self.fetcher.store_fetched(&mut source, code, Stage::Draft, own).await?,
        }
        Ok(self.segments.sign(&manifest, if can_vouch { diligence } else { Diligence::Held }))
    }

    /// Fetches the author's data, and recomputes the ID and every root.
    async fn check_authors(&self, offered: &Offered<'_>) -> Result<Arc<Encoded>, WorkError> {
        let mut source = offered.source();
        let body = self.fetcher.fetch_body(&mut source).await.ok_or(WorkError::OutOfReach)?;
        let encoded = self.segments.encode_like(body, offered.manifest, offered.code).await;
        if encoded.manifest() == &**offered.manifest {
            return Ok(encoded);
        }
        if let Some(row) = self.find_bad_row(&mut source, offered.code, &encoded).await {
            let (manifest, attestation) = (Manifest::clone(offered.manifest), offered.author);
            self.peers.accuse(Evidence::BadEncoding { manifest, attestation, row });
        }
        Err(WorkError::Disagrees)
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

    /// Checks records that our node lacks against its headers.
    async fn check_records(&self, encoded: Arc<Encoded>, headers: Arc<Vec<Header>>) -> Result<(), WorkError> {
        let (chain, chain_name) = (self.context.chain.clone(), self.view.group().chain().to_owned());
        let check = move || {
            let (body, extent) = (encoded.body(), encoded.manifest().extent);
            extent.heights.iter().zip(headers.iter()).zip(body.packed_records()).all(|((height, header), packed)| {
                let position = Position { chain: &*chain, chain_name: &chain_name, height, header };
                Record::unpack(packed, body.codec())
                    .is_ok_and(|raw| (KindRules::of(extent.kind).check)(position, &raw).is_ok())
            })
        };
        if self.context.offload(check).await { Ok(()) } else { Err(WorkError::Disagrees) }
    }
}
