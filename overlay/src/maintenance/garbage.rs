//! The only code that deletes fragments: drafts that were never sealed, and what others are now bound to hold.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use grouping::{Coding, Group, Segment, Standing};
use tfr::{Digest, FragmentSet, LayoutId};

use crate::context::Context;
use crate::foundation::Foundation;
use crate::peers::{Margins, Peers};
use crate::runtime::Topic;
use crate::segments::{DraftCache, Segments};
use crate::view::View;

/// A roll call vouches for this many deletions, so that it is never old.
const DELETIONS_A_CALL: usize = 64;

/// A draft on disk that the log has not sealed.
struct Unsealed {
    /// An uptime.
    first_seen: Duration,
    layout: Option<LayoutId>,
}

/// Deletes the chain's fragments that are no longer needed.
pub(crate) struct Collector {
    context: Arc<Context>,
    view: Arc<View>,
    peers: Arc<Peers>,
    drafts: Arc<DraftCache>,
    segments: Arc<Segments>,
}

impl Collector {
    pub(crate) fn new(foundation: &Foundation) -> Arc<Self> {
        let Foundation { context, view, peers, drafts, segments, .. } = foundation;
        Arc::new(Self {
            context: context.clone(),
            view: view.clone(),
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

    async fn settle_drafts(&self, known: &mut BTreeMap<Digest, Unsealed>) -> io::Result<()> {
        let (group, uptime, timing) = (self.view.group(), self.context.uptime(), self.view.timing());
        let is_sealed = |group: &Group, digest| group.catalog().by_manifest(digest).is_some();
        let (sealed, unsealed): (Vec<_>, Vec<_>) =
            self.context.store.packs.drafts().into_iter().partition(|&draft| is_sealed(&group, draft));
        let is_needed = |digest, last_used| {
            uptime < last_used + if is_sealed(&group, digest) { timing.reply() } else { timing.work() }
        };
        self.drafts.clear_up(is_needed);
        self.segments.keep_attestations_of(&unsealed);
        if !sealed.is_empty() {
            self.context.with_store(|store| sealed.into_iter().try_for_each(|it| store.packs.mark_sealed(it))).await?;
        }

        // A member that is cut off cannot tell a dead draft from one whose seal it has not heard of.
        let is_current = self.peers.has_quorum(&group)
            && self.peers.online(&group).iter().all(|(_, it)| it.height <= group.height());
        known.retain(|draft, _| unsealed.contains(draft));
        for draft in unsealed.into_iter().filter(|draft| !known.contains_key(draft)).collect::<Vec<_>>() {
            let manifest = self.context.with_store(move |store| store.packs.manifest(draft)).await;
            known.insert(draft, Unsealed { first_seen: uptime, layout: manifest.map(|it| it.layout) });
        }
        // The log takes no seal for a layout that it has replaced.
        let is_dead = |draft: &Unsealed| {
            uptime > draft.first_seen + 2 * timing.work()
                || draft.layout.is_some_and(|layout| layout < group.current_shape().id())
        };
        let dead: Vec<_> = known.iter().filter(|(_, it)| is_current && is_dead(it)).map(|(&it, _)| it).collect();
        if dead.is_empty() {
            return Ok(());
        }
        let _bench = self.drafts.occupy().await;
        for draft in dead {
            let all = self.context.store.packs.held(draft);
            if self.view.act_if(|now| !is_sealed(now, draft), || self.context.store.packs.withhold(draft, all)) {
                self.context.with_store(move |store| store.packs.remove_draft(draft)).await?;
            }
        }
        // Drafts are listed first: one that is sealed meanwhile is then in the catalog.
        let (has_drafts, group) = (!self.context.store.packs.drafts().is_empty(), self.view.group());
        if !has_drafts {
            self.context
                .with_store(move |store| store.headers.keep_only(group.catalog().iter().map(|it| &it.extent)))
                .await?;
        }
        Ok(())
    }

    /// The codings of `segment` that this member holds more of than it must, and the fragments that it need not keep.
    fn surplus(&self, group: &Group, segment: &Segment) -> Vec<(Coding, FragmentSet)> {
        let (packs, own) = (&self.context.store.packs, segment.coding);
        let assigned = group.assigned(self.view.me(), segment);
        // Former codings go even before our new fragments have come: that may be what makes room for them.
        let former = segment.former.iter().map(|coding| (*coding, FragmentSet::new()));
        // An evicted member keeps its seat's fragments, since it may get that seat back.
        let is_whole = group.is_present(self.view.me()) && assigned.is_subset(packs.held(own.manifest));
        let kept = is_whole.then_some((own, assigned)).into_iter().chain(former);
        let surplus = kept.map(|(coding, kept)| (coding, packs.beyond(coding.manifest, kept)));
        surplus.filter(|(_, fragments)| !fragments.is_empty()).collect()
    }

    /// Safety rule 4: the margin must hold by what members are bound to keep, without anyone's surplus.
    fn deletable(&self, margins: Margins) -> (Arc<Group>, Vec<(Coding, FragmentSet)>) {
        let (group, mut margins) = (margins.group.clone(), margins.for_deleting());
        let surplus = group.catalog().iter().map(|segment| (segment, self.surplus(&group, segment)));
        let safe = surplus.filter(|(segment, surplus)| !surplus.is_empty() && margins.of(segment).suffice());
        let deletable = safe.flat_map(|(_, surplus)| surplus).take(DELETIONS_A_CALL).collect();
        (group, deletable)
    }

    async fn drop_surplus(&self) -> io::Result<()> {
        let may_delete = |group: &Group| {
            matches!(self.view.standing(group), Standing::Present | Standing::Evicted) && self.peers.has_quorum(group)
        };
        if !may_delete(&self.view.group()) || self.deletable(self.peers.recent_margins()).1.is_empty() {
            return Ok(());
        }
        let (group, deletable) = self.deletable(self.peers.roll_call().await);
        if !may_delete(&group) {
            return Ok(());
        }
        for (coding, fragments) in deletable {
            let (Some(manifest), Some(shape)) = (self.segments.manifest(&coding).await, group.shape(coding.layout))
            else {
                continue;
            };
            let withhold = || self.context.store.packs.withhold(coding.manifest, fragments);
            if !self.view.act_if(|now| now.seated_at() == group.seated_at(), withhold) {
                break;
            }
            let code = shape.layout().code().clone();
            self.context.with_store(move |store| store.packs.drop_withheld(&manifest, &code)).await?;
            self.context.changed.raise();
        }
        Ok(())
    }
}
