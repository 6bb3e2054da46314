//! Margins, counted from what members really hold.

use std::collections::BTreeMap;
use std::sync::Arc;

use tfr::{FragmentSet, LayoutId, Variant};

use crate::{Coding, Group, MemberId, Receipt, Segment};

/// Some members' receipts, and the margins that they add up to. `None` is a segment that they cannot recover.
pub struct Census {
    group: Arc<Group>,
    receipts: Vec<(MemberId, Arc<Receipt>)>,
    assigned_only: bool,
    /// Most segments have the same holders, so few margins are worked out.
    known: BTreeMap<(LayoutId, Variant, Vec<FragmentSet>), Option<u16>>,
}

impl Census {
    /// Receipts of another epoch, or of members without access, are left out.
    pub fn new(group: Arc<Group>, mut receipts: Vec<(MemberId, Arc<Receipt>)>) -> Self {
        receipts.retain(|(member, receipt)| receipt.epoch == group.epoch() && group.has_access(*member));
        Self { group, receipts, assigned_only: false, known: BTreeMap::new() }
    }

    /// Counts only what members are bound to keep, since a surplus may be deleted at any time. That needs receipts
    /// made under today's seating.
    pub fn of_assigned(mut self) -> Self {
        self.receipts.retain(|(_, receipt)| receipt.height >= self.group.seated_at());
        self.assigned_only = true;
        self
    }

    pub fn without(mut self, member: MemberId) -> Self {
        self.receipts.retain(|(holder, _)| *holder != member);
        self
    }

    /// An expelled member may switch off at any time.
    pub fn without_expelled(mut self) -> Self {
        self.receipts.retain(|(holder, _)| self.group.expulsion(*holder).is_none());
        self
    }

    pub fn counts(&self, member: MemberId) -> bool {
        self.receipts.iter().any(|(holder, _)| *holder == member)
    }

    /// Who holds which fragments.
    pub fn holders(&self, segment: &Segment, coding: &Coding) -> impl Iterator<Item = (MemberId, FragmentSet)> {
        self.receipts.iter().filter_map(move |(member, receipt)| {
            let mut held = receipt.claims(segment.no, coding);
            if self.assigned_only {
                held = held.intersection(self.group.assigned(*member, segment));
            }
            (!held.is_empty()).then_some((*member, held))
        })
    }

    /// The seated members that are not known to hold all that they must of the segment's newest coding.
    pub fn laggards(&self, segment: &Segment) -> impl Iterator<Item = MemberId> {
        let held: BTreeMap<_, _> = self.holders(segment, &segment.coding).collect();
        let seated = self.group.shape(segment.coding.layout).into_iter().flat_map(|shape| shape.seated());
        let lags = move |id: &MemberId| {
            !self.group.assigned(*id, segment).is_subset(held.get(id).copied().unwrap_or_default())
        };
        seated.map(|(_, id)| id).filter(lags)
    }

    /// The margin of the segment's newest coding.
    pub fn margin(&mut self, segment: &Segment) -> Option<u16> {
        self.margin_of(segment, &segment.coding)
    }

    /// The margin of whichever coding has the best, as while a segment moves to a new layout.
    pub fn best_margin(&mut self, segment: &Segment) -> Option<u16> {
        segment.codings().filter_map(|coding| self.margin_of(segment, coding)).max()
    }

    /// As [`best_margin`](Self::best_margin), but a coding that needs its blocks has no more margin than they have.
    pub fn readable_margin(&mut self, segment: &Segment) -> Option<u16> {
        let group = self.group.clone();
        let readable = |coding: &Coding| {
            let own = self.margin_of(segment, coding);
            if coding.needs_blocks() { own.min(self.best_margin(group.catalog().blocks_of(segment)?)) } else { own }
        };
        segment.codings().filter_map(readable).max()
    }

    /// Whether it has left the chain, and these holders cannot decode it. A segment that is retracted before it has
    /// its margin stays so for good, since no node has it any more.
    pub fn is_write_off(&mut self, segment: &Segment) -> bool {
        segment.retracted && self.best_margin(segment).is_none()
    }

    /// How many whole failure domains can be lost. Members that declare none might all fail together.
    pub fn domain_margin(&mut self, segment: &Segment) -> Option<u16> {
        let mut domains = BTreeMap::<Option<&str>, FragmentSet>::new();
        for (holder, held) in self.holders(segment, &segment.coding) {
            let domain = self.group.member(holder).and_then(|member| member.profile.domain.as_deref());
            let in_domain = domains.entry(domain).or_default();
            *in_domain = in_domain.union(held);
        }
        let holders = domains.into_values().collect();
        self.work_out(&segment.coding, holders)
    }

    fn margin_of(&mut self, segment: &Segment, coding: &Coding) -> Option<u16> {
        let holders = self.holders(segment, coding).map(|(_, held)| held).collect();
        self.work_out(coding, holders)
    }

    fn work_out(&mut self, coding: &Coding, mut holders: Vec<FragmentSet>) -> Option<u16> {
        let layout = self.group.shape(coding.layout)?.layout();
        // A peer may claim fragments that the code does not have.
        holders.iter_mut().for_each(|held| *held = held.intersection(layout.code().all()));
        let margin = self.known.entry((coding.layout, coding.variant, holders));
        *margin.or_insert_with_key(|(_, variant, holders)| layout.margin(*variant, holders))
    }
}
