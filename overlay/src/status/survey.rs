//! Gathering a status from the log, the store, the node and the peers.

use std::sync::Arc;

use grouping::{Group, LogHeight, Member, MemberId, Segment, Standing};
use tfr::{Height, RecordKind};

use super::verdict::verdict;
use super::{ArchiveStatus, Ban, GroupStatus, MemberStatus, NodeStatus, Status, Stretch};
use crate::Sidecar;
use crate::session::Session;

impl Sidecar {
    pub fn status(&self) -> Status {
        let (base, session) = (&self.base, self.session().ok());
        let node = self.node_status();
        let (mut archive, mut group, mut warnings) = (ArchiveStatus::default(), None, base.board.warnings());
        if let Some(session) = &session {
            // A wish is forgotten after the log has granted it, so it is looked at first.
            let (asks_to_reshape, agreed) = (session.wishes().reshape.is_some(), session.group());
            archive = session.archive_status(&agreed, Height(node.prune_height.unwrap_or(0)));
            group = Some(session.group_status(&agreed, asks_to_reshape));
            warnings.extend(session.group_warnings(&agreed));
        }
        archive.stored_bytes = base.store.packs.stored_bytes();
        archive.saved_bytes = archive.saved_bytes.saturating_sub(archive.stored_bytes);
        let is_calling = session.as_ref().is_some_and(|session| !session.has_looked_around(&session.group()));
        let (health, summary) = verdict(&archive, group.as_ref(), is_calling);
        Status {
            id: base.me.to_string(),
            health,
            summary,
            archive,
            node,
            group,
            pruning_waits: session.and_then(|session| session.pruning.obstacle()).map(|it| it.to_string()),
            activities: base.board.activities(),
            warnings,
            events: base.board.events(),
            addresses: base.transport.addresses(),
            reached: base.transport.reached(),
            counters: base.board.counters(),
        }
    }

    fn node_status(&self) -> NodeStatus {
        let state = self.base.node.lock();
        state.last_info.as_ref().map_or_else(NodeStatus::default, |info| NodeStatus {
            online: state.error.is_none(),
            chain: Some(info.chain.clone()),
            height: Some(info.height.0),
            prune_height: Some(info.first_block.0),
            prune_mode: Some(info.prune_mode),
            syncing: info.syncing,
            disk_bytes: Some(info.disk_bytes),
        })
    }
}

impl Session {
    /// A new segment is shown once the receipts for it have had time to come, so that the margin does not flicker.
    fn settled_height(&self, group: &Group) -> LogHeight {
        let receipts = self.online(group).into_iter().filter_map(|(_, peer)| Some(peer.news()?.receipt.height));
        receipts.min().unwrap_or(group.height()).max(self.height_before(self.timing().reply()))
    }

    fn archive_status(&self, group: &Arc<Group>, first_in_node: Height) -> ArchiveStatus {
        let settled = self.settled_height(group);
        let is_settled = |segment: &&Arc<Segment>| segment.codings().any(|coding| coding.logged_at <= settled);
        let (mut census, packs) = (self.online_census(group), &self.base.store.packs);
        let mut archive = ArchiveStatus { segments_to_move: group.unmoved().count() as u64, ..Default::default() };
        let mut least = None;
        for kind in [RecordKind::Block, RecordKind::Spent] {
            for segment in group.catalog().from(kind, Height(0)).filter(is_settled) {
                let (heights, margin) = (segment.extent.heights, census.best_margin(segment));
                least = Some(least.map_or(margin, |least: Option<u16>| least.min(margin)));
                archive.segments += 1;
                archive.unavailable_segments += u64::from(margin.is_none());
                archive.raw_bytes += segment.raw_bytes;
                archive.packed_bytes += segment.coding.data_len;
                let pruned = u64::from(first_in_node.0.saturating_sub(heights.first().0)).min(heights.count());
                archive.saved_bytes += segment.raw_bytes * pruned / heights.count();
                let is_whole = group.assigned(self.me(), segment).is_subset(packs.held(segment.coding.manifest));
                archive.segments_to_repair += u64::from(!is_whole);
                let (first_height, last_height) = (heights.first().0, heights.last().0);
                match archive.stretches.last_mut() {
                    _ if kind == RecordKind::Spent => archive.spent_top_height = Some(last_height),
                    Some(last) if last.margin == margin && last.last_height + 1 == first_height => {
                        last.last_height = last_height;
                    }
                    _ => archive.stretches.push(Stretch { first_height, last_height, margin }),
                }
            }
        }
        archive.margin = least.flatten();
        archive.first_height = archive.stretches.first().map(|stretch| stretch.first_height);
        archive.top_height = archive.stretches.last().map(|stretch| stretch.last_height);
        archive
    }

    fn group_status(&self, group: &Group, asks_to_reshape: bool) -> GroupStatus {
        let (shape, now) = (group.current_shape(), self.base.now().wall);
        let listed = |wanted: fn(Standing) -> bool| {
            let members = group.members().filter(|(_, member)| wanted(member.standing));
            let mut listed: Vec<_> = members.map(|(id, member)| self.member_status(group, id, member)).collect();
            listed.sort_by_key(|member| (member.level.is_none(), member.level, member.seat));
            listed
        };
        let ban = |(id, member): (MemberId, &Member)| match member.standing {
            Standing::Banned { offence, until } => {
                Some(Ban { id: id.to_string(), offence, until_ms: until.map(|until| until.0) })
            }
            _ => None,
        };
        GroupStatus {
            id: group.id().to_string(),
            chain: group.chain().to_owned(),
            duty: group.duty().to_string(),
            epoch: group.epoch().number,
            log_height: group.height().0,
            scheme: shape.layout().scheme().to_string(),
            seats: shape.layout().seats(),
            vacant_seats: shape.vacancies().count() as u16,
            share: shape.layout().share(),
            tolerates: shape.layout().tolerance(),
            log_tolerates: group.quorum().tolerance() as u16,
            layout: shape.id().0,
            policy_revision: group.policy_revision(),
            archiving: group.is_archiving(),
            stalled: self.is_stalled(group),
            standing: standing_name(self.standing(group)).to_owned(),
            members: listed(Standing::is_present),
            evicted: listed(|standing| standing == Standing::Evicted),
            blacklist: group.blacklist(now).map(|(id, _)| id.to_string()).collect(),
            bans: group.blacklist(now).filter_map(ban).collect(),
            proposals: self.proposals(group),
            asks_to_reshape,
        }
    }

    fn is_stalled(&self, group: &Group) -> bool {
        self.standing(group).has_access() && self.has_looked_around(group) && !self.has_quorum(group)
    }

    fn member_status(&self, group: &Group, id: MemberId, member: &Member) -> MemberStatus {
        let peer = (id != self.me()).then(|| self.peers.get(id));
        let position = group.current_shape().position(id);
        MemberStatus {
            id: id.to_string(),
            level: position.map(|position| position.level),
            seat: position.map(|position| position.seat.0),
            online: peer.as_ref().is_none_or(|peer| peer.is_online(self.base.now(), self.timing())),
            votes: member.votes,
            standing: standing_name(member.standing).to_owned(),
            doubted: self.care.doubted().contains(&id),
            round_trip_ms: peer.as_ref().and_then(|peer| peer.round_trip).map(|it| it.as_micros() as f64 / 1000.0),
            stability: peer.map(|peer| (peer.stability.score() * 100.0).round() / 100.0),
            domain: member.profile.domain.as_deref().map(crate::wire::plain),
            addresses: self.addresses_of(id).iter().map(|address| crate::wire::plain(address)).collect(),
        }
    }

    fn group_warnings(&self, group: &Group) -> Vec<String> {
        let mut warnings = Vec::new();
        if self.is_left_behind(group) {
            let text = "Other members have recovered the group without this one. Ask one of them for a ticket, and \
                        run `gcblock group join` again.";
            warnings.push(text.to_owned());
        } else if self.is_stalled(group) {
            let (online, needed) = (self.able_voters(group).len(), group.quorum().agreement());
            warnings.push(format!(
                "The group is stalled: {online} voters are online, and it takes {needed} to agree on anything. Reads \
                 go on; sealing and pruning wait. If the others are gone for good, each survivor's operator runs \
                 `gcblock group recover`."
            ));
        }
        let awaited = self.wishes().recovering.into_iter().flat_map(|wish| wish.with);
        for id in awaited.filter(|&id| !self.peers.get(id).is_online(self.base.now(), self.timing())) {
            warnings.push(format!(
                "The recovery waits for member {id:.8}, which is offline now. To do without it, run `gcblock group \
                 recover` again."
            ));
        }
        let apart = self.online(group).into_iter().filter(|(_, peer)| peer.is_apart_from(group));
        let apart: Vec<_> = apart.map(|(id, _)| format!("{id:.8}")).collect();
        if !apart.is_empty() && !self.is_left_behind(group) {
            warnings.push(format!(
                "Since a recovery, these members follow another log than this one: {}. If that lasts, the operators of \
                 the smaller side take tickets from the other, and run `gcblock group join`.",
                apart.join(", ")
            ));
        }
        let own = match self.standing(group) {
            Standing::Evicted => Some("This member was evicted. It still reads, and returns by itself when it may."),
            Standing::Banned { .. } => Some("This member is banned, and cannot read from the group."),
            Standing::Left => Some("This member has left the group, and cannot read from it."),
            Standing::Present | Standing::Retiring => None,
        };
        warnings.extend(own.map(str::to_owned));
        if group.policy().lose_domains > 0
            && let Err(why) = group.check_domains()
        {
            warnings.push(format!("The group cannot meet its demand on failure domains: {why}."));
        }
        if group.needs_reseating() {
            warnings.push(
                "The members do not sit as the demand on failure domains needs. `gcblock group reshape` seats them \
                 anew, even with the same layout."
                    .to_owned(),
            );
        }
        let own_files = group.shelf().files().filter(|file| file.owner == self.me() && !file.is_spent());
        let weak: Vec<_> = own_files.filter(|file| file.is_weaker_than(group)).map(|file| file.id).collect();
        if let Some(first) = weak.first() {
            warnings.push(format!(
                "Some of this member's files survive fewer losses than the group now does ({} in all, such as \
                 {first:.8}). Get each, put it anew, and remove the old one.",
                weak.len()
            ));
        }
        let runs = group.catalog().runs(RecordKind::Block);
        if let Some(run) = runs.last().filter(|run| run.first() > Height(0)) {
            warnings.push(format!(
                "The archive is whole only from height {}. It grows downward when a member's node has older blocks.",
                run.first()
            ));
        }
        for (id, _) in self.others(group).iter().filter(|(_, peer)| peer.no_shared_version) {
            warnings.push(format!("Member {id:.8} shares no protocol version with this one; upgrade the older."));
        }
        warnings
    }
}

fn standing_name(standing: Standing) -> &'static str {
    match standing {
        Standing::Present => "present",
        Standing::Retiring => "retiring",
        Standing::Left => "left",
        Standing::Evicted => "evicted",
        Standing::Banned { .. } => "banned",
    }
}
