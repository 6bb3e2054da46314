//! Gathering a status from the log, the store, the node and the peers.

use std::sync::Arc;
use std::time::Duration;

use grouping::{FORMAT_LEVEL, Group, Holdups, Member, MemberId, Standing};
use tfr::{Height, RecordKind};

use super::filling::Filling;
use super::gaps::{count_within, gaps, runs_in_reach};
use super::indexes::index_statuses;
use super::verdict::{verdict, without_group};
use super::{
    ArchiveStatus, Ban, Expelled, FilesStatus, Gap, GroupStatus, Health, MemberStatus, NodeStatus, Status, Stretch,
};
use crate::api::reshaping::Proposer;
use crate::consensus::Consensus;
use crate::context::Context;
use crate::foundation::Foundation;
use crate::governance::Operations;
use crate::node::{Node, NodeClient};
use crate::peers::Peers;
use crate::prune::Pruner;
use crate::seal::Sealer;
use crate::view::View;

/// The status of a sidecar that is in no group.
pub(crate) fn status_without_group(context: &Context, node: &NodeClient) -> Status {
    let archive = ArchiveStatus { stored_bytes: context.store.packs.stored_bytes(), ..ArchiveStatus::default() };
    let node = node_status(node);
    let mut status = Status {
        id: context.me.to_string(),
        health: Health::Empty,
        summary: without_group(&node),
        archive,
        node,
        group: None,
        pruning_waits: None,
        backlog: None,
        activities: context.telemetry.activities(),
        warnings: Vec::new(),
        warnings_by_topic: Vec::new(),
        events: context.telemetry.events(),
        addresses: context.transport.addresses(),
        reached: context.transport.reached(),
        behind_nat: context.transport.is_behind_nat(),
        counters: context.telemetry.counters(),
        workers: context.roster.statuses(),
        indexes: index_statuses(&context.index),
        files: None,
    };
    status.add_warnings(context.telemetry.warnings());
    status
}

fn node_status(node: &NodeClient) -> NodeStatus {
    let state = node.state();
    state.last_info.map_or_else(NodeStatus::default, |info| NodeStatus {
        online: state.error.is_none(),
        chain: Some(info.chain),
        height: Some(info.height.0),
        prune_height: Some(info.first_block.0),
        prune_mode: Some(info.prune_mode),
        syncing: info.syncing,
        disk_bytes: Some(info.disk_bytes),
        backfill_height: None,
        snapshot_height: None,
        has_archival_peers: state.has_peers,
    })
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

/// Gathers the status of a sidecar that is in a group.
pub(crate) struct Reporter {
    pub(super) context: Arc<Context>,
    pub(super) view: Arc<View>,
    node_client: Arc<NodeClient>,
    pub(super) node: Arc<Node>,
    pub(super) peers: Arc<Peers>,
    pub(super) consensus: Arc<Consensus>,
    pub(super) operations: Arc<Operations>,
    pruner: Arc<Pruner>,
    proposer: Arc<Proposer>,
    sealer: Arc<Sealer>,
    pub(super) filling: Filling,
}

impl Reporter {
    pub(crate) fn new(
        foundation: &Foundation,
        operations: &Arc<Operations>,
        pruner: &Arc<Pruner>,
        proposer: &Arc<Proposer>,
        sealer: &Arc<Sealer>,
    ) -> Arc<Self> {
        let Foundation { context, view, node_client, node, peers, consensus, .. } = foundation;
        Arc::new(Self {
            context: context.clone(),
            view: view.clone(),
            node_client: node_client.clone(),
            node: node.clone(),
            peers: peers.clone(),
            consensus: consensus.clone(),
            operations: operations.clone(),
            pruner: pruner.clone(),
            proposer: proposer.clone(),
            sealer: sealer.clone(),
            filling: Filling::new(&view.group()),
        })
    }

    pub(crate) fn status(&self) -> Status {
        let mut status = status_without_group(&self.context, &self.node_client);
        // An operation is forgotten after the log has granted it, so it is looked at first.
        let (asks_to_reshape, group) = (self.operations.pending().reshape.is_some(), self.view.group());
        let stored_bytes = status.archive.stored_bytes;
        status.archive = self.archive_status(&group);
        status.archive.stored_bytes = stored_bytes;
        status.archive.saved_bytes = status.archive.saved_bytes.saturating_sub(stored_bytes);
        let group_status = self.group_status(&group, asks_to_reshape);
        status.add_warnings(self.warnings(&group, &status.archive));
        status.files = Some(self.files_status(&group));
        status.pruning_waits = self.pruner.waits();
        status.backlog = self.sealer.pace().map(super::Backlog::of);
        if let Some(backfill) = self.node.low_blocks().backfill {
            status.node.backfill_height = Some(backfill.validated.0);
            status.node.snapshot_height = Some(backfill.snapshot.0);
        }
        let is_calling = !self.peers.is_initial_probe_done(&group);
        let archive = (&status.archive, self.node.has_peers());
        (status.health, status.summary) = verdict(archive, &group_status, self.view.standing(&group), is_calling);
        status.group = Some(group_status);
        if let Some((health, warning)) = self.overriding_verdict(&group) {
            (status.health, status.summary) = (health, warning.text);
        }
        status
    }

    fn archive_status(&self, group: &Arc<Group>) -> ArchiveStatus {
        let node = self.node_client.state();
        let first_block = node.last_info.filter(|info| info.chain == group.chain()).map(|info| info.first_block);
        // A node that has never answered is not known to hold anything.
        let top = group.catalog().top(RecordKind::Block).map_or(Height(0), Height::next);
        let pruned = self.node.low_blocks().pruned(first_block.unwrap_or(top));
        let freed_from = first_block.and(self.node.lowest_seen()).map_or(u32::MAX, |lowest| lowest.0);

        let (mut census, packs) = (self.peers.online_census(group), &self.context.store.packs);
        let filling = self.filling_segments(group, &mut census);
        // Expelled members keep a segment in reach, and add nothing to its margin.
        let has_expelled = group.members().any(|(id, it)| it.expulsion.is_some() && group.has_access(id));
        let mut stayers = has_expelled.then(|| self.peers.online_census(group).without_expelled());
        let mut archive = ArchiveStatus { segments_to_move: group.unmoved().count() as u64, ..Default::default() };
        let mut least = None;
        for kind in [RecordKind::Block, RecordKind::Spent] {
            for segment in group.catalog().from(kind, Height(0)) {
                let is_whole =
                    group.assigned(self.view.me(), segment).is_subset(packs.claimed(segment.coding.manifest));
                archive.segments_to_repair += u64::from(!is_whole);
                if filling.contains(&segment.no) {
                    continue;
                }
                let (heights, margin) = (segment.extent.heights, census.readable_margin(segment));
                let margin =
                    margin.map(|all| stayers.as_mut().map_or(all, |it| it.readable_margin(segment).unwrap_or(0)));
                let (first_height, last_height) = (heights.first().0, heights.last().0);
                least = Some(least.map_or(margin, |least: Option<u16>| least.min(margin)));
                archive.segments += 1;
                archive.unavailable_segments += u64::from(margin.is_none());
                archive.raw_bytes += segment.raw_bytes;
                archive.packed_bytes += segment.coding.data_len;
                let (from, to) = (first_height.max(freed_from), last_height + 1);
                let freed: u32 =
                    pruned.iter().map(|range| range.end.min(to).saturating_sub(range.start.max(from))).sum();
                archive.saved_bytes += segment.raw_bytes * u64::from(freed) / heights.count();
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
        archive.gaps = gaps(&runs_in_reach(group, &mut census, &filling, &pruned), &pruned);
        let suppliers = self.peers.online(group).into_iter().filter(|(id, _)| group.is_present(*id));
        let nodes: Vec<_> = suppliers.filter_map(|(_, peer)| peer.node).collect();
        let unsealed =
            pruned.iter().find(|range| !range.is_empty()).filter(|_| group.catalog().top(RecordKind::Block).is_none());
        archive.pruned_before_sealing = unsealed.map(|range| Gap {
            first_height: range.start,
            last_height: range.end - 1,
            in_node: false,
            on_offer: false,
        });
        for gap in archive.gaps.iter_mut().chain(&mut archive.pruned_before_sealing).filter(|gap| !gap.in_node) {
            gap.on_offer =
                nodes.iter().any(|it| it.first_block.0 <= gap.first_height && gap.last_height <= it.height.0);
        }
        let pruned_among = |kind| count_within(&group.catalog().runs(kind), &pruned);
        archive.blocks_without_spent = pruned_among(RecordKind::Block).saturating_sub(pruned_among(RecordKind::Spent));
        archive
    }

    fn files_status(&self, group: &Group) -> FilesStatus {
        let mut status = FilesStatus {
            used_bytes: group.shelf().used_by(self.view.me()),
            quota_bytes: group.policy().file_quota,
            stored_bytes: self.context.store.files.stored_bytes(),
            ..FilesStatus::default()
        };
        for file in group.shelf().files().filter(|file| !file.is_spent()) {
            status.group_files += 1;
            status.group_bytes += file.plan.len;
            if file.owner == self.view.me() {
                status.own_files += 1;
                status.own_files_open_to_all += u64::from(file.rules.allow.is_empty() && file.rules.deny.is_empty());
            }
        }
        status
    }

    fn group_status(&self, group: &Group, asks_to_reshape: bool) -> GroupStatus {
        let (shape, now) = (group.current_shape(), self.context.now().wall);
        let clashes = self.peers.contacts.name_clashes(group);
        let status = |(id, member): (MemberId, &Member)| self.member_status(group, id, member, clashes.get(&id));
        let listed = |wanted: fn(Standing) -> bool| {
            let members = group.members().filter(|(_, member)| wanted(member.standing));
            let mut listed: Vec<_> = members.map(status).collect();
            listed.sort_by_key(|member| (member.level.is_none(), member.level, member.seat));
            listed
        };
        let ban = |(id, member): (MemberId, &Member)| match member.standing {
            Standing::Banned { offence, until } => {
                Some(Ban { id: id.to_string(), offence, until_ms: until.map(|until| until.0) })
            }
            _ => None,
        };
        let expelled = |(id, member): (MemberId, &Member)| {
            Some(Expelled { id: id.to_string(), reads_until_ms: member.expulsion?.reads_until.0 })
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
            standing: standing_name(self.view.standing(group)).to_owned(),
            members: listed(Standing::is_present),
            evicted: listed(|standing| standing == Standing::Evicted),
            blacklist: group.blacklist(now).map(|(id, _)| id.to_string()).collect(),
            bans: group.blacklist(now).filter_map(ban).collect(),
            proposals: self.proposer.proposals(group),
            asks_to_reshape,
            format_level: group.format_level(),
            format_level_held: Holdups::of(group, FORMAT_LEVEL).is_held,
            invites: group.invites(),
            expelled: group.members().filter_map(expelled).collect(),
            fills_past: group.fills_past(),
        }
    }

    pub(super) fn is_stalled(&self, group: &Group) -> bool {
        self.view.standing(group).has_access()
            && self.peers.is_initial_probe_done(group)
            && self.consensus.is_stalled(group)
    }

    /// What is left of the grace period of a member that is absent.
    fn eviction_in(&self, group: &Group, id: MemberId, member: &Member, is_online: bool) -> Option<Duration> {
        let absence = self.peers.failure_tracker().absences.get(&id).copied()?;
        let is_counted =
            group.is_present(self.view.me()) && member.standing.is_present() && absence.admitted == member.admitted;
        let absent_for = self.context.now().wall.since(absence.since);
        // Every member is short of its share for a moment after each seal.
        let is_lasting = !is_online || absent_for > self.view.timing().silence();
        (is_counted && is_lasting).then(|| group.policy().grace.saturating_sub(absent_for))
    }

    fn member_status(
        &self,
        group: &Group,
        id: MemberId,
        member: &Member,
        resembles: Option<&MemberId>,
    ) -> MemberStatus {
        let peer = (id != self.view.me()).then(|| self.peers.get(id));
        let position = group.current_shape().position(id);
        let online = peer.as_ref().is_none_or(|peer| peer.is_online(self.context.now(), self.view.timing()));
        let contact = self.peers.contacts.of(id);
        MemberStatus {
            id: id.to_string(),
            level: position.map(|position| position.level),
            seat: position.map(|position| position.seat.0),
            online,
            votes: member.votes,
            standing: standing_name(member.standing).to_owned(),
            doubted: self.peers.failing_audits().contains(&id),
            round_trip_ms: peer.as_ref().and_then(|peer| peer.round_trip).map(|it| it.as_micros() as f64 / 1000.0),
            stability: peer.map(|peer| (peer.stability.score() * 100.0).round() / 100.0),
            domain: member.profile.domain.as_deref().map(crate::wire::plain),
            addresses: self.peers.addresses_of(id).iter().map(|address| crate::wire::plain(address)).collect(),
            format_level: member.profile.format_level,
            invited_by: member.invited_by.map(|inviter| inviter.to_string()),
            name: contact.name.map(|name| name.to_string()),
            name_resembles: resembles.map(MemberId::to_string),
            version: contact.version,
            last_seen_ms: contact.last_seen.map(|time| time.0),
            eviction_in_seconds: self.eviction_in(group, id, member, online).map(|left| left.as_secs()),
        }
    }
}
