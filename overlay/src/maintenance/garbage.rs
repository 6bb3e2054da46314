//! Garbage collection: deleting drafts that were never sealed, and what others are now bound to hold.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use grouping::{Coding, Group, Segment};
use tfr::{Digest, FragmentSet, LayoutId};

use super::garbage_rules::{DraftFacts, PackFacts, deletable, may_collect};
use crate::context::Context;
use crate::foundation::Foundation;
use crate::peers::{Margins, Peers};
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
}

impl Collector {
    pub(crate) fn new(foundation: &Foundation) -> Arc<Self> {
        let Foundation { context, view, peers, drafts, segments, guard, .. } = foundation;
        Arc::new(Self {
            context: context.clone(),
            view: view.clone(),
            guard: guard.clone(),
            peers: peers.clone(),
            drafts: drafts.clone(),
            segments: segments.clone(),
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
        let kept_for = |draft| if is_sealed(&group, draft) { timing.reply() } else { timing.work() };
        self.drafts.clear_up(|draft, last_used| uptime < last_used + kept_for(draft));
        self.segments.keep_attestations_of(&unsealed);
        if !sealed.is_empty() {
            self.context.with_store(|store| sealed.into_iter().try_for_each(|it| store.packs.mark_sealed(it))).await?;
        }

        let is_log_current = self.peers.is_log_current(&group);
        self.note_unsealed(known, unsealed, uptime).await;
        let facts = |draft: &Unsealed| DraftFacts {
            is_log_current,
            age: uptime - draft.first_seen,
            work_time: timing.work(),
            is_for_old_layout: draft.layout.is_some_and(|layout| layout < group.current_shape().id()),
        };
        let dead: Vec<_> =
            known.iter().filter(|(_, draft)| facts(draft).is_dead()).map(|(&digest, _)| digest).collect();
        if dead.is_empty() { Ok(()) } else { self.delete_drafts(dead).await }
    }

    async fn note_unsealed(&self, known: &mut BTreeMap<Digest, Unsealed>, unsealed: Vec<Digest>, uptime: Duration) {
        known.retain(|draft, _| unsealed.contains(draft));
        for draft in unsealed {
            if let Entry::Vacant(entry) = known.entry(draft) {
                let manifest = self.context.with_store(move |store| store.packs.manifest(draft)).await;
                entry.insert(Unsealed { first_seen: uptime, layout: manifest.map(|it| it.layout) });
            }
        }
    }

    async fn delete_drafts(&self, dead: Vec<Digest>) -> io::Result<()> {
        let _bench = self.drafts.occupy().await;
        for draft in dead {
            self.guard.delete(Deletion::Draft(draft), |now| !is_sealed(now, draft)).await?;
        }
        // Drafts are listed first: one that is sealed meanwhile is then in the catalog.
        let (has_drafts, group) = (!self.context.store.packs.drafts().is_empty(), self.view.group());
        if has_drafts {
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
                let fragments = deletable(self.pack_facts(&group, segment, coding), || margins.of(segment));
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
