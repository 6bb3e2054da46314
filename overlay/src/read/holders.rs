//! Whom to ask for which fragments.

use std::sync::Arc;
use std::time::Duration;

use grouping::{Coding, MemberId, Segment};
use tfr::{Code, Digest, FragmentSet, Manifest};

use super::meter::Meter;
use super::slices::Fetcher;

/// How far an offer is trusted. A tier is used only when those before it do not suffice, even by decoding.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Tier {
    /// It is online, and its receipt lists the fragments.
    Claimed,
    /// It is online and should hold them, but has been slow or wrong, or has not said so yet.
    Likely,
    Offline,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Offer {
    pub(super) member: MemberId,
    pub(super) fragments: FragmentSet,
    pub(super) tier: Tier,
    /// Lower is better: this member itself, then its own level and upward, then the round trip's order of magnitude.
    pub(super) distance: (bool, u16, u32),
    /// Lower is better. It decides between holders that are equally near and equally loaded.
    pub(super) instability: u8,
}

impl Offer {
    pub(super) fn is_own(&self) -> bool {
        !self.distance.0
    }
}

/// A coding, and those who may have its fragments.
#[derive(Clone)]
pub(crate) struct Source {
    pub(crate) manifest: Arc<Manifest>,
    pub(super) digest: Digest,
    pub(super) code: Code,
    pub(super) offers: Vec<Offer>,
    pub(super) meter: Option<Arc<Meter>>,
    /// Behind the helpers is an uplink that is to be spared, so one that is only slow is waited for.
    pub(super) has_last_resort: bool,
    /// How long slow helpers have been waited for, over all rows so far.
    pub(super) borne_for: Duration,
}

impl Source {
    fn new(digest: Digest, manifest: Arc<Manifest>, code: Code, offers: Vec<Offer>) -> Self {
        Self { manifest, digest, code, offers, meter: None, has_last_resort: false, borne_for: Duration::ZERO }
    }

    /// A draft, whose author has every fragment.
    pub(crate) fn draft(manifest: Arc<Manifest>, code: Code, author: MemberId) -> Self {
        let (fragments, distance) = (code.all(), (true, 0, 0));
        let offer = Offer { member: author, fragments, tier: Tier::Claimed, distance, instability: 0 };
        Self::new(manifest.digest(), manifest, code, vec![offer])
    }

    pub(crate) fn metered_by(self, meter: &Arc<Meter>) -> Self {
        Self { meter: Some(meter.clone()), ..self }
    }

    /// Asks these members first, and the others only for what they cannot give.
    pub(crate) fn helped_by(mut self, helpers: &[(MemberId, FragmentSet)]) -> Self {
        if !helpers.is_empty() {
            self.offers.iter_mut().for_each(|offer| offer.tier = offer.tier.max(Tier::Likely));
            self.has_last_resort = true;
        }
        let (tier, distance) = (Tier::Claimed, (true, 0, 0));
        let offer = |&(member, fragments): &_| Offer { member, fragments, tier, distance, instability: 0 };
        self.offers.extend(helpers.iter().map(offer));
        self
    }

    /// Asks this member only for what the others online cannot give. They are taken to hold their part, since receipts
    /// lag behind a seal: in its tier, they would not be preferred to it if that took decoding, nor be waited for.
    pub(super) fn sparing(mut self, member: Option<MemberId>) -> Self {
        if !self.offers.iter().any(|offer| Some(offer.member) == member) {
            return self;
        }
        for offer in &mut self.offers {
            if Some(offer.member) == member {
                (offer.tier, offer.distance) = (offer.tier.max(Tier::Likely), (true, u16::MAX, u32::MAX));
            } else if offer.tier == Tier::Likely {
                offer.tier = Tier::Claimed;
            }
        }
        self.has_last_resort = true;
        self
    }

    /// Takes these from this member's own disk.
    pub(crate) fn holding(mut self, me: MemberId, fragments: FragmentSet) -> Self {
        self.offers.push(Offer { member: me, fragments, tier: Tier::Claimed, distance: (false, 0, 0), instability: 0 });
        self
    }
}

impl Fetcher {
    /// A coding that no receipt covers, and who is taken to hold what of it.
    pub(crate) fn source_among(
        &self,
        manifest: Arc<Manifest>,
        code: Code,
        holders: impl IntoIterator<Item = (MemberId, FragmentSet)>,
    ) -> Source {
        let (now, timing) = (self.context.now(), self.view.timing());
        let offer = |(member, fragments)| {
            let (peer, is_peer) = (self.peers.get(member), member != self.view.me());
            let tier = match peer.is_online(now, timing) {
                false if is_peer => Tier::Offline,
                true if now.uptime < peer.shunned_until => Tier::Likely,
                _ => Tier::Claimed,
            };
            Offer { member, fragments, tier, distance: (is_peer, 0, 0), instability: 0 }
        };
        Source::new(manifest.digest(), manifest, code, holders.into_iter().map(offer).collect())
    }

    pub(crate) async fn source(&self, segment: &Segment, coding: &Coding) -> Option<Source> {
        let manifest = self.segments.manifest(coding).await?;
        let (group, now, timing, failing_audits) =
            (self.view.group(), self.context.now(), self.view.timing(), self.peers.failing_audits());
        let shape = group.shape(coding.layout)?;
        let level = |member| shape.position(member).map(|position| position.level);
        let own_level = level(self.view.me()).unwrap_or(u16::MAX / 2);

        let fragments = self.context.store.packs.held(coding.manifest);
        let mut offers = vec![Offer {
            member: self.view.me(),
            fragments,
            tier: Tier::Claimed,
            distance: (false, 0, 0),
            instability: 0,
        }];
        for (member, peer) in self.peers.others(&group) {
            let claimed = peer.news().map(|news| news.receipt.claims(segment.no, coding)).unwrap_or_default();
            let level_rank = level(member).map_or(u16::MAX, |level| own_level.checked_sub(level).unwrap_or(level));
            let round_trip = peer.round_trip.map_or(0, |it| (it.as_millis() / 10 + 1).ilog2());
            let offer = |fragments, tier| Offer {
                member,
                fragments,
                tier,
                distance: (true, level_rank, round_trip),
                instability: ((1.0 - peer.stability.score()) * 100.0) as u8,
            };
            let (sure, likely) = match peer.is_online(now, timing) {
                false => (Tier::Offline, Tier::Offline),
                true if now.uptime < peer.shunned_until || failing_audits.contains(&member) => {
                    (Tier::Likely, Tier::Likely)
                }
                true => (Tier::Claimed, Tier::Likely),
            };
            offers.push(offer(claimed, sure));
            offers.push(offer(shape.assigned(member, coding.variant).difference(claimed), likely));
        }
        let code = shape.layout().code().clone();
        offers.iter_mut().for_each(|offer| offer.fragments = offer.fragments.intersection(code.all()));
        offers.retain(|offer| !offer.fragments.is_empty());
        Some(Source::new(coding.manifest, manifest, code, offers))
    }
}

#[cfg(test)]
mod tests {
    use tfr::{BlockHash, BodyBuilder, Codec, Encoded, Extent, Height, Heights, LayoutId, Record, RecordKind};

    use super::*;

    #[test]
    fn every_other_holder_online_comes_a_tier_before_a_spared_supplier() {
        let (code, hash) = (Code::reed_solomon(2, 2).unwrap(), BlockHash(Digest([0; 32])));
        let mut body = BodyBuilder::new(Codec::NONE);
        body.push(Record::pack(b"block", Codec::NONE)).unwrap();
        let heights = Heights::single(Height(0));
        let extent = Extent { kind: RecordKind::Block, heights, parent_hash: hash, last_hash: hash };
        let manifest = Arc::new(Encoded::new(body.finish(extent).unwrap(), LayoutId(0), &code, 0).manifest().clone());

        let (member, fragments) = (|no| MemberId(grouping::PublicKey([no; 32])), code.all());
        let offer = |(no, tier)| Offer { member: member(no), fragments, tier, distance: (true, 0, 0), instability: 0 };
        let tiers = [Tier::Claimed, Tier::Claimed, Tier::Likely, Tier::Offline];
        let source = Source::new(manifest.digest(), manifest, code, (0..).zip(tiers).map(offer).collect());
        let sparing = |spared| source.clone().sparing(spared).offers.iter().map(|it| it.tier).collect::<Vec<_>>();
        assert_eq!(sparing(Some(member(0))), [Tier::Likely, Tier::Claimed, Tier::Claimed, Tier::Offline]);
        assert_eq!([None, Some(member(9))].map(sparing), [tiers; 2]);
    }
}
