//! Counting holders: from receipts, and by asking everyone now.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use grouping::{Census, Coding, Group, MemberId, Receipt, Segment, Standing};
use tfr::{LayoutId, Variant};

use super::{Peer, Peers};
use crate::runtime::RECEIPT_LIFE;

/// The counts that deleting anything rests on.
pub(crate) struct Margins {
    pub(crate) group: Arc<Group>,
    receipts: Census,
    online: Census,
    demand: Demand,
}

/// What the margin by receipts must be.
enum Demand {
    Tolerance,
    /// The operator's `--min-margin`.
    Exactly(u16),
    /// That too, if it is above the tolerance, and as far as the members can ever give it.
    AtLeast(u16, BTreeMap<(LayoutId, Variant), u16>),
}

/// A segment's margins. `None` is "not recoverable".
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SegmentMargins {
    /// By receipts under a day old, and what that must be.
    pub(crate) receipts: Option<u16>,
    pub(crate) needed: u16,
    /// By the members that have just answered.
    pub(crate) online: Option<u16>,
    /// Whether the group's demand on failure domains is met.
    pub(crate) domains: bool,
}

impl SegmentMargins {
    pub(crate) fn suffice(self) -> bool {
        self.receipts >= Some(self.needed) && self.online >= Some(1) && self.domains
    }
}

impl Margins {
    pub(crate) fn of(&mut self, segment: &Segment) -> SegmentMargins {
        let Coding { layout, variant, .. } = segment.coding;
        let needed = self.group.shape(layout).map_or(u16::MAX, |shape| match &mut self.demand {
            Demand::Tolerance => shape.layout().tolerance(),
            Demand::Exactly(margin) => *margin,
            Demand::AtLeast(margin, most) => {
                let most = most.entry((layout, variant)).or_insert_with(|| shape.full_margin(variant).unwrap_or(0));
                shape.layout().tolerance().max((*margin).min(*most))
            }
        });
        let lose_domains = self.group.policy().lose_domains;
        SegmentMargins {
            receipts: self.receipts.margin(segment),
            needed: needed.max(1),
            online: self.online.margin(segment),
            domains: lose_domains == 0 || self.receipts.domain_margin(segment) >= Some(lose_domains),
        }
    }

    /// What deleting fragments of `coding` rests on. A former coding that needs no blocks is replaced only by the
    /// newest one together with those, so this is whichever of the two falls short.
    pub(crate) fn behind(&mut self, segment: &Segment, coding: &Coding) -> SegmentMargins {
        let own = self.of(segment);
        if !own.suffice() || !segment.needs_blocks_unlike(coding) {
            return own;
        }
        match self.group.catalog().blocks_of(segment).cloned() {
            Some(blocks) => self.of(&blocks),
            None => SegmentMargins { receipts: None, online: None, ..own },
        }
    }

    /// The seated members that are offline, or do not hold all that they must.
    pub(crate) fn laggards(&self, segment: &Segment) -> Vec<MemberId> {
        self.online.laggards(segment).collect()
    }

    /// Asks for the layout's tolerance, whatever this operator wants for its own node.
    pub(crate) fn by_tolerance(self) -> Self {
        Self { demand: Demand::Tolerance, ..self }
    }

    /// For deleting fragments. It leaves out surplus ones, whose holders may be about to delete them on the strength of
    /// ours. Others have pruned by the tolerance, so this operator cannot ask for less.
    pub(crate) fn for_deleting(self) -> Self {
        let demand = match self.demand {
            Demand::Exactly(margin) => Demand::AtLeast(margin, BTreeMap::new()),
            other => other,
        };
        Self { receipts: self.receipts.of_assigned(), online: self.online.of_assigned(), demand, ..self }
    }
}

impl Peers {
    /// Our own holdings, and the receipts of the peers that `counts` picks. A failed audit voids a receipt.
    pub(crate) fn census(&self, group: &Arc<Group>, counts: impl Fn(MemberId, &Peer) -> bool) -> Census {
        let (now, failing_audits) = (self.context.now(), self.failing_audits());
        let receipt = |(id, peer): (MemberId, Peer)| -> Option<(MemberId, Arc<Receipt>)> {
            let (news, confirmed) = peer.news.as_ref()?;
            let valid = now.since(*confirmed) < RECEIPT_LIFE && !failing_audits.contains(&id);
            (valid && counts(id, &peer)).then(|| (id, news.receipt.clone()))
        };
        let receipts = self.others(group).into_iter().filter_map(receipt).chain([(self.view.me(), self.own_receipt())]);
        Census::new(group.clone(), receipts.collect())
    }

    pub(crate) fn online_census(&self, group: &Arc<Group>) -> Census {
        let (now, timing) = (self.context.now(), self.view.timing());
        self.census(group, |_, peer| peer.stands_by_receipt(now, timing))
    }

    /// Margins by the last heartbeats. They cost nothing, and show whether a roll call is worth making.
    pub(crate) fn recent_margins(&self) -> Margins {
        self.margins(&self.online(&self.view.group()).into_iter().map(|(id, _)| id).collect())
    }

    /// Margins in which only those count as online who answer now.
    pub(crate) async fn roll_call(&self) -> Margins {
        let (group, now, timing) = (self.view.group(), self.context.now(), self.view.timing());
        let worth_asking = |(_, peer): &(MemberId, Peer)| peer.misses < 2 || peer.is_online(now, timing);
        let calls = self
            .others(&group)
            .into_iter()
            .filter(worth_asking)
            .map(|(id, _)| async move { self.exchange_beats(id, timing.reply() / 2).await.then_some(id) });
        let answered = calls.collect::<futures::stream::FuturesUnordered<_>>();
        self.margins(&futures::StreamExt::collect::<Vec<_>>(answered).await.into_iter().flatten().collect())
    }

    /// Asks everyone for their news, and gives the log a moment to catch up with them.
    pub(crate) async fn roll_call_for_log(&self) -> Arc<Group> {
        self.roll_call().await;
        let ahead = self.latest_height(&self.view.group());
        self.view.wait_for_log(|group| group.height() >= ahead, self.view.timing().reply() / 4).await;
        self.view.group()
    }

    fn margins(&self, online: &BTreeSet<MemberId>) -> Margins {
        let group = self.view.group();
        // A retiring or expelled member is about to go, so nothing is deleted on its account.
        let stays = |id| group.member(id).is_some_and(|it| it.standing != Standing::Retiring && it.expulsion.is_none());
        let mut receipts = self.census(&group, |id, _| stays(id));
        let mut online = self.census(&group, |id, _| stays(id) && online.contains(&id));
        if !stays(self.view.me()) {
            (receipts, online) = (receipts.without(self.view.me()), online.without(self.view.me()));
        }
        Margins {
            receipts,
            online,
            group,
            demand: self.context.settings.min_margin.map_or(Demand::Tolerance, Demand::Exactly),
        }
    }
}
