//! Garbage collection: deleting drafts that were never sealed, and what others are now bound to hold.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use grouping::{Coding, Group, Occasion, Segment};
use tfr::{Digest, FragmentSet, LayoutId};

use super::garbage_rules::{DraftFacts, PackFacts, deletable, may_collect};
use crate::context::Context;
use crate::foundation::Foundation;
use crate::peers::{Margins, Peers};
use crate::read::Fetcher;
use crate::runtime::Topic;
use crate::segments::{Deletion, DeletionGuard, DraftCache, Segments, Surplus};
use crate::view::View;

/// A roll call vouches for this many deletions, so that it is never old.
const DELETIONS_A_CALL: usize = 64;

/// A draft on disk that the log has not sealed.
struct Unsealed {
    /// An uptime.
    first_seen: Duration,
    layout: Option<LayoutId>,
    /// An earlier process may have signed it in the first occasion that this one knows to be current, or before.
    first_occasion: Option<Option<Occasion>>,
}

fn is_sealed(group: &Group, draft: Digest) -> bool {
    group.catalog().by_manifest(draft).is_some()
}

/// Deletes the chain's fragments that are no longer needed.
pub(crate) struct Collector {
    context: Arc<Context>,
    view: Arc<View>,
    guard: Arc<DeletionGuard>,
    peers: Arc<Peers>,
    drafts: Arc<DraftCache>,
    segments: Arc<Segments>,
    fetcher: Arc<Fetcher>,
    found_at_start: Vec<Digest>,
}

impl Collector {
    pub(crate) fn new(foundation: &Foundation, fetcher: &Arc<Fetcher>) -> Arc<Self> {
        let Foundation { context, view, peers, drafts, segments, guard, .. } = foundation;
        Arc::new(Self {
            context: context.clone(),
            view: view.clone(),
            guard: guard.clone(),
            peers: peers.clone(),
            drafts: drafts.clone(),
            segments: segments.clone(),
            fetcher: fetcher.clone(),
            found_at_start: context.store.packs.drafts(),
        })
    }

    /// The worker. It never returns.
    pub(crate) async fn run(&self) {
        let mut changes = self.context.changed.listen();
        let mut known_drafts = BTreeMap::new();
        loop {
            let outcome = self.settle_drafts(&mut known_drafts).await.and(self.drop_surplus().await);
            let warning = outcome.err().map(|error| format!("Spare fragments cannot be deleted: {error}."));
            self.context.telemetry.set_warning(Topic::Garbage, warning);
            self.view.rest(&mut changes).await;
        }
    }

    /// Renames the drafts that the log has sealed, and deletes those that it never will.
    async fn settle_drafts(&self, known: &mut BTreeMap<Digest, Unsealed>) -> io::Result<()> {
        let (group, uptime, timing) = (self.view.group(), self.context.uptime(), self.view.timing());
        let (sealed, unsealed): (Vec<_>, Vec<_>) =
            self.context.store.packs.drafts().into_iter().partition(|&draft| is_sealed(&group, draft));
        // A supplier's draft of a sealed segment is there for a repair, or for a voter that is still fetching.
        let kept_for = |draft| if is_sealed(&group, draft) { timing.transfer() } else { timing.work() };
        self.drafts.clear_up(|draft, last_used| uptime < last_used + kept_for(draft));
        let is_whole = |digest| is_sealed(&group, digest) && self.lacks_nothing_of(&group, digest);
        self.fetcher.clear_up(|digest, left_at| uptime < left_at + timing.longest_work() && !is_whole(digest));
        self.segments.clear_up_offers();
        if !sealed.is_empty() {
            self.context.with_store(|store| sealed.into_iter().try_for_each(|it| store.packs.mark_sealed(it))).await?;
        }

        let is_log_current = self.peers.is_log_current(&group);
        self.note_unsealed(known, unsealed, uptime).await;
        if is_log_current {
            known.values_mut().for_each(|draft| _ = draft.first_occasion.get_or_insert(group.occasion()));
        }
        let is_dead = |group: &Group, digest, draft: &Unsealed| {
            !is_sealed(group, digest) && self.draft_facts(group, is_log_current, digest, draft).is_dead()
        };
        let dead: Vec<_> = known.iter().filter(|(digest, draft)| is_dead(&group, **digest, draft)).collect();
        if dead.is_empty() {
            return Ok(());
        }
        let _paused = self.segments.pause_signing().await;
        for (&digest, draft) in dead {
            self.guard.delete(Deletion::Draft(digest), |now| is_dead(now, digest, draft)).await?;
        }
        self.drop_spare_headers().await
    }

    /// Whether nothing more will be fetched of a sealed coding, by repair or for a reshape.
    fn lacks_nothing_of(&self, group: &Group, digest: Digest) -> bool {
        group.catalog().by_manifest(digest).is_some_and(|(segment, _)| {
            let held = self.context.store.packs.held(segment.coding.manifest);
            segment.coding.layout == group.current_shape().id()
                && group.assigned(self.view.me(), segment).is_subset(held)
        })
    }

    fn draft_facts(&self, group: &Group, is_log_current: bool, digest: Digest, draft: &Unsealed) -> DraftFacts {
        let offered_at = self.segments.offered_at(digest).unwrap_or_default().max(draft.first_seen);
        let may_have_signed_in = [draft.first_occasion.flatten(), self.segments.signed_in(digest)];
        DraftFacts {
            is_log_current,
            idle_for: self.context.uptime() - offered_at,
            work_time: self.view.timing().work(),
            is_for_old_layout: draft.layout.is_some_and(|layout| layout < group.current_shape().id()),
            is_promised: group.occasion().is_some() && may_have_signed_in.contains(&group.occasion()),
        }
    }

    async fn note_unsealed(&self, known: &mut BTreeMap<Digest, Unsealed>, unsealed: Vec<Digest>, uptime: Duration) {
        known.retain(|draft, _| unsealed.contains(draft));
        for draft in unsealed {
            if let Entry::Vacant(entry) = known.entry(draft) {
                let layout = self.segments.draft_manifest(draft).await.map(|manifest| manifest.layout);
                // One that this process has stored is signed only as `Segments` knows.
                let first_occasion = (!self.found_at_start.contains(&draft)).then_some(None);
                entry.insert(Unsealed { first_seen: uptime, layout, first_occasion });
            }
        }
    }

    async fn drop_spare_headers(&self) -> io::Result<()> {
        // Drafts are listed first: one that is sealed meanwhile is then in the catalog.
        let (has_drafts, group) = (!self.context.store.packs.drafts().is_empty(), self.view.group());
        if has_drafts || self.segments.has_draft_on_offer() {
            return Ok(());
        }
        self.context.with_store(move |store| store.headers.keep_only(group.catalog().iter().map(|it| &it.extent))).await
    }

    fn pack_facts(&self, group: &Group, segment: &Segment, coding: &Coding) -> PackFacts {
        let packs = &self.context.store.packs;
        PackFacts {
            standing: self.view.standing(group),
            is_former: *coding != segment.coding,
            assigned: group.assigned(self.view.me(), segment),
            in_file: packs.beyond(coding.manifest, FragmentSet::new()),
            held: packs.held(coding.manifest),
        }
    }

    fn find_deletable(&self, margins: Margins) -> Vec<(Coding, FragmentSet)> {
        let (group, mut margins, mut found) = (margins.group.clone(), margins.for_deleting(), Vec::new());
        for segment in group.catalog().iter() {
            for coding in [&segment.coding].into_iter().chain(&segment.former) {
                let fragments = deletable(self.pack_facts(&group, segment, coding), || margins.behind(segment, coding));
                if !fragments.is_empty() {
                    found.push((*coding, fragments));
                }
                if found.len() == DELETIONS_A_CALL {
                    return found;
                }
            }
        }
        found
    }

    async fn drop_surplus(&self) -> io::Result<()> {
        let may_collect = |group: &Group| may_collect(self.view.standing(group), self.peers.has_quorum(group));
        // The last heartbeats show whether a roll call is worth making.
        if !may_collect(&self.view.group()) || self.find_deletable(self.peers.recent_margins()).is_empty() {
            return Ok(());
        }
        let margins = self.peers.roll_call().await;
        let group = margins.group.clone();
        if !may_collect(&group) {
            return Ok(());
        }
        for (coding, fragments) in self.find_deletable(margins) {
            let Some(manifest) = self.segments.manifest(&coding).await else { continue };
            let Some(code) = group.shape(coding.layout).map(|shape| shape.layout().code().clone()) else { continue };
            let surplus = Deletion::ChainSurplus(Surplus { manifest, code, fragments });
            if !self.guard.delete(surplus, |now| now.seated_at() == group.seated_at()).await? {
                break;
            }
            self.context.changed.raise();
        }
        Ok(())
    }
}
