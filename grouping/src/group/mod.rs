//! A group's state: a pure fold over its log.

mod admission;
mod certificate;
mod election;
mod expulsion;
mod fold;
mod lines;
mod objection;
mod raising;
mod resolutions;
mod sealing;
mod seating;
mod statements;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use tfr::{Digest, FragmentSet, LayoutId};

pub use certificate::Trust;
pub(crate) use fold::Scrutiny;
pub use lines::Line;
pub use objection::Objection;
pub use raising::Holdups;

use crate::files::Shelf;
use crate::{
    Catalog, Epoch, Expulsion, GroupId, Invites, LogHeight, Member, MemberId, Policy, PublicKey, Quorum, Rules,
    Segment, Shape, Standing, Timestamp,
};

/// All that a group has agreed, up to some entry.
#[derive(Clone, Debug)]
pub struct Group {
    id: GroupId,
    chain: String,
    founder: MemberId,
    format_level: u16,
    is_level_held: bool,
    epoch: Epoch,
    height: LogHeight,
    head: Digest,
    time: Timestamp,
    policy: Policy,
    policy_revision: u32,
    invites: Invites,
    invites_revision: u32,
    fills_past: bool,
    fill_past_revision: u32,
    /// Tickets that the authority has approved, until they expire.
    approved_tickets: BTreeMap<PublicKey, Timestamp>,
    members: BTreeMap<MemberId, Member>,
    /// Tickets that have been used, until they expire.
    spent_tickets: BTreeMap<PublicKey, Timestamp>,
    last_open_admission: Option<Timestamp>,
    duty: MemberId,
    term: u64,
    term_began: Timestamp,
    /// By layout ID; the last is current.
    shapes: Vec<Arc<Shape>>,
    seated_at: LogHeight,
    declared_at: LogHeight,
    /// Whether level 0 has ever been full of voters.
    archiving: bool,
    catalog: Catalog,
    retractions: u32,
    shelf: Arc<Shelf>,
}

impl Group {
    pub fn id(&self) -> GroupId {
        self.id
    }

    pub fn chain(&self) -> &str {
        &self.chain
    }

    pub fn founder(&self) -> MemberId {
        self.founder
    }

    pub fn format_level(&self) -> u16 {
        self.format_level
    }

    /// The newest format level that every present member knows.
    pub fn shared_format_level(&self) -> u16 {
        let present = self.members.values().filter(|member| member.standing.is_present());
        present.map(|member| member.profile.format_level).min().unwrap_or(self.format_level)
    }

    pub fn rules(&self) -> Rules {
        Rules::of(self.format_level)
    }

    pub fn epoch(&self) -> Epoch {
        self.epoch
    }

    pub fn height(&self) -> LogHeight {
        self.height
    }

    /// The digest of the latest entry.
    pub fn head(&self) -> Digest {
        self.head
    }

    /// The time of the latest entry.
    pub fn time(&self) -> Timestamp {
        self.time
    }

    pub fn policy(&self) -> &Policy {
        &self.policy
    }

    pub fn policy_revision(&self) -> u32 {
        self.policy_revision
    }

    pub fn invites(&self) -> Invites {
        self.invites
    }

    pub fn invites_revision(&self) -> u32 {
        self.invites_revision
    }

    /// Whether blocks that no member's node has are archived from Bitcoin peers.
    pub fn fills_past(&self) -> bool {
        self.fills_past
    }

    pub fn fill_past_revision(&self) -> u32 {
        self.fill_past_revision
    }

    pub fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    pub fn shelf(&self) -> &Shelf {
        &self.shelf
    }

    /// Whether sealing has been allowed to begin.
    pub fn is_archiving(&self) -> bool {
        self.archiving
    }

    pub fn member(&self, id: MemberId) -> Option<&Member> {
        self.members.get(&id)
    }

    /// Everyone who is or was a member.
    pub fn members(&self) -> impl Iterator<Item = (MemberId, &Member)> {
        self.members.iter().map(|(&id, member)| (id, member))
    }

    pub fn is_present(&self, id: MemberId) -> bool {
        self.member(id).is_some_and(|member| member.standing.is_present())
    }

    pub fn has_access(&self, id: MemberId) -> bool {
        self.member(id).is_some_and(|member| member.standing.has_access())
    }

    pub fn expulsion(&self, id: MemberId) -> Option<Expulsion> {
        self.member(id)?.expulsion
    }

    pub fn is_voter(&self, id: MemberId) -> bool {
        self.member(id).is_some_and(|member| member.votes)
    }

    pub fn voters(&self) -> impl Iterator<Item = MemberId> {
        self.members().filter(|(_, member)| member.votes).map(|(id, _)| id)
    }

    pub fn quorum(&self) -> Quorum {
        Quorum::of(self.voters().count())
    }

    /// The members that are banned at `now`.
    pub fn blacklist(&self, now: Timestamp) -> impl Iterator<Item = (MemberId, &Member)> {
        self.members().filter(move |(_, member)| match member.standing {
            Standing::Banned { until, .. } => until.is_none_or(|until| now < until),
            _ => false,
        })
    }

    /// The blacklist's addresses, but for those that a member shares.
    pub fn banned_ips(&self, now: Timestamp) -> BTreeSet<IpAddr> {
        let shared = |ip| self.members.values().any(|member| member.standing.has_access() && member.ip == Some(ip));
        self.blacklist(now).filter_map(|(_, member)| member.ip).filter(|&ip| !shared(ip)).collect()
    }

    pub fn shapes(&self) -> impl Iterator<Item = &Shape> {
        self.shapes.iter().map(|shape| &**shape)
    }

    pub fn shape(&self, layout: LayoutId) -> Option<&Shape> {
        self.shapes.get(layout.0 as usize).map(|shape| &**shape)
    }

    /// The shape that new segments get, and that old ones move to.
    pub fn current_shape(&self) -> &Shape {
        self.shapes.last().expect("the genesis has a layout")
    }

    /// The entry that last changed what anyone must hold of a sealed coding.
    pub fn seated_at(&self) -> LogHeight {
        self.seated_at
    }

    /// The same for files, whose places also follow the members' profiles.
    pub fn placed_at(&self) -> LogHeight {
        self.seated_at.max(self.declared_at)
    }

    /// The fragments that `member` must hold of the segment's newest coding.
    pub fn assigned(&self, member: MemberId, segment: &Segment) -> FragmentSet {
        let shape = self.shape(segment.coding.layout);
        shape.map(|shape| shape.assigned(member, segment.coding.variant)).unwrap_or_default()
    }

    /// What a reshape waits for: the chain's segments that have yet to move to the current layout.
    pub fn unmoved(&self) -> impl Iterator<Item = &Arc<Segment>> {
        self.in_former_layouts().filter(|segment| !segment.retracted)
    }

    /// The segments that have come to the current layout from another.
    pub fn moved(&self) -> impl Iterator<Item = &Arc<Segment>> {
        let current = self.current_shape().id();
        self.catalog.iter().filter(move |segment| segment.coding.layout == current && !segment.former.is_empty())
    }

    /// The blocks that a segment of the chain has needed since its last move, and did not need before.
    pub fn blocks_newly_needed(&self, segment: &Segment) -> Option<&Arc<Segment>> {
        let is_new = !segment.retracted && segment.needs_blocks_unlike(segment.former.last()?);
        if is_new { self.catalog.blocks_of(segment) } else { None }
    }

    /// The segments that are not in the current layout, retracted ones included.
    pub fn in_former_layouts(&self) -> impl Iterator<Item = &Arc<Segment>> {
        let current = self.current_shape().id();
        self.catalog.iter().filter(move |segment| segment.coding.layout != current)
    }
}
