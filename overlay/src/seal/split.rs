//! LRB's group coding exchange: each member of a local group computes one word's fragments, and fetches the rest.
//!
//! Such a member has not recomputed every root, so it signs *held*. Those asked to check do all the work as ever.

use grouping::{Group, MemberId};
use tfr::{Body, Code, Digest, Encoded, FragmentSet, Manifest, Position};

use super::attest::Attester;
use crate::node::can_supply;
use crate::read::Source;
use crate::segments::Part;
use crate::store::Fragment;

/// The members of a local group that have parts, in the order of their words. The last XORs what the others compute.
pub(super) type Crew = Vec<(MemberId, FragmentSet)>;

impl Attester {
    /// `None` unless the group splits encodings, and every member with a part is at hand with the blocks in its node.
    pub(super) fn crew(&self, group: &Group, manifest: &Manifest) -> Option<Crew> {
        let shape = group.current_shape();
        let own = shape.position(self.view.me()).filter(|_| group.policy().split_encoding)?;
        let seats = shape.layout().local_groups().into_iter().find(|seats| seats.contains(&own.seat))?;
        let able = self.peers.able_voters(group);
        let has_blocks = |member| {
            let node = self.peers.get(member).node;
            member == self.view.me() || node.is_some_and(|it| can_supply(group, it, &manifest.extent))
        };
        let parts = seats.into_iter().map(|seat| (seat, shape.layout().encoding_part(seat)));
        let worker = |(seat, part)| {
            let (_, member) = shape.seated().find(|(position, _)| *position == Position { level: 0, seat })?;
            (able.contains(&member) && has_blocks(member)).then_some((member, part))
        };
        parts.filter(|(_, part)| !part.is_empty()).map(worker).collect()
    }

    /// Computes this member's part and offers it. Returns `draft` with the crew ahead of its author.
    pub(super) async fn do_part(&self, body: Body, code: &Code, draft: Source, crew: &Crew) -> Source {
        let manifest = draft.manifest.clone();
        let Some(word) = crew.iter().position(|(member, _)| *member == self.view.me()) else {
            return draft.helped_by(crew);
        };
        let own = crew[word].1;
        let fragments = if word + 1 == crew.len() {
            self.fetcher.fetch_fragments(&mut draft.clone().helped_by(&crew[..word]), own).await
        } else {
            let (manifest, code) = (manifest.clone(), code.clone());
            let compute =
                move |no| Fragment::proven(&manifest, no, Encoded::fragment_of(&body, &code, manifest.slice_size, no));
            self.context.offload(move || own.iter().map(compute).collect()).await
        };
        // A part that failed is offered empty, so that the others turn to the author at once.
        let fragments = own.iter().zip(fragments.unwrap_or_default()).collect();
        self.drafts.keep_part(Part { manifest, fragments }, self.context.uptime());
        self.context.changed.raise();
        draft.helped_by(crew)
    }

    /// A neighbour may ask for our part of a draft before we have made it.
    pub(crate) async fn wait_for_part(&self, digest: Digest) {
        let is_settled = || {
            let group = self.view.group();
            !group.policy().split_encoding
                || group.catalog().by_manifest(digest).is_some()
                || self.drafts.part(digest).is_some()
                || self.drafts.draft(digest, self.context.uptime()).is_some()
                || self.context.store.packs.has_file(digest)
        };
        let mut changes = self.context.changed.listen();
        let settled = async {
            while !is_settled() {
                changes.raised().await;
            }
        };
        tokio::time::timeout(self.view.timing().reply() / 2, settled).await.ok();
    }
}
