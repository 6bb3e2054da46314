//! The drafts that this member has been offered, what it found of each, and what signing them has bound it to.

use std::collections::BTreeMap;
use std::time::Duration;

use grouping::{Attestation, Diligence, Group, Occasion};
use tfr::{Digest, Manifest};
use tokio::sync::MutexGuard;

use super::Segments;
use crate::runtime::WorkError;

/// Bounds the disk that a duty node can fill with drafts that it never seals.
const MAX_UNSEALED: usize = 64;

/// And the memory, with those that it only offers.
const MAX_OFFERS: usize = 1024;

/// The state of the log that a judgement of a draft rests on. When it changes, the draft is judged anew.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Basis {
    retractions: Option<u32>,
    /// Signing a draft that is sealed already can only undo its retraction, which takes a fresh look at the node.
    is_sealed: bool,
}

impl Basis {
    pub(crate) fn of(group: &Group, draft: Digest) -> Self {
        let retractions = group.occasion().map(|occasion| occasion.retractions);
        Self { retractions, is_sealed: group.catalog().by_manifest(draft).is_some() }
    }
}

#[derive(Default)]
pub(super) struct Offer {
    /// The uptime at which the duty node last asked about it.
    asked_at: Duration,
    judged: Option<(Diligence, Basis)>,
    /// The latest signature, and what it was made for.
    signed: Option<(Attestation, Option<Occasion>)>,
}

pub(super) type Offers = BTreeMap<Digest, Offer>;

impl Segments {
    pub(crate) fn admit_draft(&self, digest: Digest) -> Result<(), WorkError> {
        let (group, packs) = (self.view.group(), &self.context.store.packs);
        let unsealed = packs.drafts().into_iter().filter(|&draft| group.catalog().by_manifest(draft).is_none());
        let has_room = unsealed.count() < MAX_UNSEALED && self.offers.lock().len() < MAX_OFFERS;
        if packs.has_file(digest) || has_room { Ok(()) } else { Err(WorkError::Busy) }
    }

    pub(crate) fn note_offer(&self, draft: Digest) {
        self.offers.lock().entry(draft).or_default().asked_at = self.context.uptime();
    }

    /// An uptime.
    pub(crate) fn offered_at(&self, draft: Digest) -> Option<Duration> {
        self.offers.lock().get(&draft).map(|offer| offer.asked_at)
    }

    /// Whether the duty node has lately asked about any draft. It does so several times in that while.
    pub(crate) fn has_draft_on_offer(&self) -> bool {
        let (uptime, work) = (self.context.uptime(), self.view.timing().work());
        self.offers.lock().values().any(|offer| uptime < offer.asked_at + work)
    }

    /// `basis` is from before the work began.
    pub(crate) fn note_judgement(&self, draft: Digest, diligence: Diligence, basis: Basis) {
        let mut offers = self.offers.lock();
        let offer = offers.entry(draft).or_default();
        let earlier = offer.judged.filter(|(_, its_basis)| *its_basis == basis).map(|(diligence, _)| diligence);
        offer.judged = Some((earlier.map_or(diligence, |earlier| earlier.max(diligence)), basis));
        offer.asked_at = self.context.uptime();
    }

    /// The occasion of this member's latest signature on a draft, since it started.
    pub(crate) fn signed_in(&self, draft: Digest) -> Option<Occasion> {
        self.offers.lock().get(&draft)?.signed?.1
    }

    /// Forgets the drafts that the log has sealed, and those that are neither on disk nor on offer.
    pub(crate) fn clear_up_offers(&self) {
        let (uptime, work) = (self.context.uptime(), self.view.timing().work());
        let mut offers = self.offers.lock();
        let (group, packs) = (self.view.group(), &self.context.store.packs);
        offers.retain(|&draft, offer| match group.catalog().by_manifest(draft) {
            Some((segment, _)) => segment.retracted && uptime < offer.asked_at + work,
            None => packs.has_file(draft) || uptime < offer.asked_at + work,
        });
    }

    /// Nothing is signed while this is held, so a draft that is being deleted is never promised.
    pub(crate) async fn pause_signing(&self) -> MutexGuard<'_, ()> {
        self.signing.lock().await
    }

    /// A signature that counts now. `None` unless the judgement still stands and all that it vouches for is on disk.
    pub(crate) async fn sign(&self, manifest: &Manifest, draft: Digest) -> Option<Attestation> {
        let _signing = self.signing.lock().await;
        let (group, store) = (self.view.group(), &self.context.store);
        let shape = Some(group.current_shape()).filter(|shape| shape.id() == manifest.layout)?;
        let own = shape.assigned(self.view.me(), shape.layout().variant_of(manifest.id));
        if !own.is_subset(store.packs.held(draft)) || store.headers.lacks(&manifest.extent) {
            return None;
        }
        let mut offers = self.offers.lock();
        let offer = offers.get_mut(&draft)?;
        let (diligence, _) = offer.judged.filter(|(_, basis)| *basis == Basis::of(&group, draft))?;
        let known = offer.signed.filter(|(it, occasion)| it.diligence == diligence && *occasion == group.occasion());
        let fresh = || (Attestation::for_seal(&group, draft, diligence, &self.context.identity), group.occasion());
        offer.asked_at = self.context.uptime();
        Some(offer.signed.insert(known.unwrap_or_else(fresh)).0)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use tfr::{BlockHash, BodyBuilder, Codec, Encoded, Extent, Height, Heights, Record, RecordKind};

    use super::*;
    use crate::store::Stage;
    use crate::view::alone::Alone;

    #[tokio::test]
    async fn a_draft_is_signed_only_while_it_is_on_disk_and_its_judgement_stands() {
        let Alone { context, view, .. } = &Alone::new();
        let (segments, group) = (Segments::new(context, view), view.group());
        let (shape, mut builder) = (group.current_shape(), BodyBuilder::new(Codec::NONE));
        builder.push(Record::pack(&[7; 4000], Codec::NONE)).unwrap();
        let (hash, heights) = (BlockHash(Digest::default()), Heights::single(Height(1)));
        let body = builder.finish(Extent { kind: RecordKind::Spent, heights, parent_hash: hash, last_hash: hash });
        let code = shape.layout().code();
        let encoded = Arc::new(Encoded::new(body.unwrap(), shape.id(), code, 1));
        let (manifest, draft) = (encoded.manifest(), encoded.manifest().digest());
        let signed = async || segments.sign(manifest, draft).await.map(|it| it.diligence);

        let basis = Basis::of(&group, draft);
        segments.note_judgement(draft, Diligence::Checked, basis);
        assert_eq!((signed().await, segments.signed_in(draft)), (None, None));
        segments.store_encoded(encoded.clone(), code, Stage::Draft, code.all()).await.unwrap();
        segments.note_judgement(draft, Diligence::Held, basis);
        assert_eq!((signed().await, segments.signed_in(draft)), (Some(Diligence::Checked), group.occasion()));

        for other in [Basis { retractions: Some(7), ..basis }, Basis { is_sealed: true, ..basis }] {
            segments.note_judgement(draft, Diligence::Checked, other);
            assert_eq!(signed().await, None);
        }
        segments.note_judgement(draft, Diligence::Held, basis);
        assert_eq!(signed().await, Some(Diligence::Held));
        context.store.packs.withhold(draft, code.all());
        assert_eq!(signed().await, None);
    }
}
