//! When a segment may join the archive, or move to a new layout.

use std::collections::BTreeSet;

use tfr::{Extent, Manifest, RecordKind};

use super::fold::{ensure, malformed};
use super::{Group, Objection, Scrutiny};
use crate::{Attestation, Coding, Diligence, Feature, MAX_ROW_LEN, Occasion, Seal, Segment};

impl Group {
    /// What attestations are made for now. `None` at level 1, where they never lapse.
    pub fn occasion(&self) -> Option<Occasion> {
        let occasion = Occasion { epoch: self.epoch, term: self.term, retractions: self.retractions };
        self.rules().has(Feature::LapsingAttestations).then_some(occasion)
    }

    /// Whether these attestations are enough for a seal, if they are genuine.
    pub fn check_attestations(&self, attestations: &[Attestation]) -> Result<(), Objection> {
        self.check_agreement(attestations.iter().map(|attestation| attestation.member))?;
        let (has, needs) = (self.signers(attestations, Diligence::Checked), self.quorum().checks());
        ensure(has >= needs, Objection::TooFewChecks { has, needs })
    }

    /// The chain's segments that a reshape would pack tighter, even if it kept the layout.
    pub fn in_older_codecs(&self) -> impl Iterator<Item = &Segment> {
        let is_older = |it: &&Segment| !it.retracted && self.rules().has_better_than(it.coding.codec, it.extent.kind);
        self.catalog.iter().map(|segment| &**segment).filter(is_older)
    }

    fn signers(&self, attestations: &[Attestation], at_least: Diligence) -> usize {
        let diligent = attestations.iter().filter(|it| it.diligence >= at_least && self.is_voter(it.member));
        diligent.map(|attestation| attestation.member).collect::<BTreeSet<_>>().len()
    }

    pub(super) fn seal(&mut self, seal: &Seal, scrutiny: Scrutiny) -> Result<(), Objection> {
        let Seal { manifest, attestations } = seal;
        ensure(self.archiving, Objection::NotArchiving)?;
        let shape = self.current_shape();
        ensure(manifest.layout == shape.id(), Objection::Stale)?;
        manifest.check(shape.layout().code()).map_err(malformed)?;
        ensure(self.rules().allows(manifest), malformed("the group's format level has no such segments"))?;
        let row_len = u64::from(manifest.slice_size) * u64::from(shape.layout().code().data_fragments());
        ensure(row_len <= MAX_ROW_LEN, Objection::TooLarge)?;
        let coding = Coding {
            layout: manifest.layout,
            variant: shape.layout().variant_of(manifest.id),
            manifest: manifest.digest(),
            logged_at: self.height.next(),
            codec: manifest.codec,
            data_len: manifest.data_len(),
            fragment_len: manifest.fragment_len(),
        };
        let segment = match self.catalog.by_id(manifest.id) {
            Some(known) => self.sealed_again(known, manifest, coding)?,
            None => {
                self.check_fit(&manifest.extent, manifest.raw_bytes)?;
                Segment {
                    no: self.catalog.next_no(),
                    id: manifest.id,
                    extent: manifest.extent,
                    raw_bytes: manifest.raw_bytes,
                    confirmed: self.signers(attestations, Diligence::Confirmed) as u16,
                    retracted: false,
                    coding,
                    former: Vec::new(),
                }
            }
        };
        ensure(attestations.len() <= self.members.len(), Objection::TooLarge)?;
        self.check_attestations(attestations)?;
        scrutiny.demand(|| attestations.iter().all(|it| it.counts_in(self, coding.manifest)), Objection::Forged)?;
        self.catalog.put(segment);
        Ok(())
    }

    /// A known segment moves to the current layout. Once there, a second seal can only undo its retraction.
    fn sealed_again(&self, known: &Segment, manifest: &Manifest, coding: Coding) -> Result<Segment, Objection> {
        ensure((known.extent, known.raw_bytes) == (manifest.extent, manifest.raw_bytes), malformed("its extent"))?;
        let mut segment = known.clone();
        if known.coding.layout != coding.layout {
            segment.former.push(std::mem::replace(&mut segment.coding, coding));
        } else {
            ensure(known.retracted, Objection::Stale)?;
            self.check_fit(&known.extent, known.raw_bytes)?;
            segment.retracted = false;
        }
        Ok(segment)
    }

    /// A new segment overlaps none, links to its neighbours, and is as long as it could be.
    fn check_fit(&self, extent: &Extent, raw_bytes: u64) -> Result<(), Objection> {
        let Extent { kind, heights, .. } = *extent;
        let below = heights.first().previous().and_then(|height| self.catalog.at(kind, height));
        let above = self.catalog.from(kind, heights.first()).next();
        let overlaps = above.is_some_and(|above| above.extent.heights.first() <= heights.last());
        ensure(!overlaps, Objection::Misfit("its heights are sealed already"))?;
        let above = above.filter(|above| above.extent.heights.first() == heights.last().next());
        let links = below.is_none_or(|below| below.extent.last_hash == extent.parent_hash)
            && above.is_none_or(|above| above.extent.parent_hash == extent.last_hash);
        ensure(links, Objection::Misfit("it is on another branch than its neighbours"))?;

        let ends_with_blocks = match kind {
            RecordKind::Block => false,
            RecordKind::Spent => {
                let blocks = self.catalog.at(RecordKind::Block, heights.last()).map(|segment| segment.extent);
                let blocks = blocks.filter(|blocks| blocks.heights.contains(heights.first()));
                let blocks = blocks.ok_or(Objection::Misfit("no one segment holds its blocks"))?;
                let ends_together = blocks.heights.last() == heights.last();
                let agrees = !ends_together || blocks.last_hash == extent.last_hash;
                ensure(agrees, Objection::Misfit("it is on another branch than its blocks"))?;
                ends_together
            }
            RecordKind::File => return Err(Objection::Misfit("it is not part of the chain")),
        };
        let closed = self.policy.fills_segment(heights.count(), raw_bytes) || above.is_some() || ends_with_blocks;
        ensure(closed, Objection::Misfit("it is not full"))
    }
}
