//! The warnings that follow from how things stand, and so need no worker to raise or end them.

use std::sync::Arc;

use grouping::Group;
use tfr::Digest;

use super::clocks::of_clocks;
use super::membership::named;
use super::report::Reporter;
use super::{ArchiveStatus, Topic, Warning};
use crate::peers::{PastObstacle, lacks_past, past_fetchers};
use crate::ports::PruneMode;

impl Reporter {
    pub(super) fn warnings(&self, group: &Arc<Group>, archive: &ArchiveStatus) -> Vec<Warning> {
        let mut warnings = self.of_agreement(group);
        warnings.extend(self.of_membership(group));
        let clocks = self.peers.online(group).into_iter().filter_map(|(id, peer)| Some((id, peer.clock_ahead_ms?)));
        warnings.extend(of_clocks(&clocks.collect::<Vec<_>>()));
        warnings.extend(of_domains(group));
        warnings.extend(self.of_weak_files(group));
        for (id, _) in self.peers.others(group).iter().filter(|(_, peer)| peer.no_shared_version) {
            warnings.push(
                Topic::Version
                    .warn(format!("Member {id:.8} shares no protocol version with this one; upgrade the older.")),
            );
        }
        warnings.extend(self.of_gaps(group, archive));
        warnings.extend(self.of_prune_mode());
        warnings.extend(self.of_fork());
        warnings.extend(self.of_damage(group));
        warnings
    }

    fn of_agreement(&self, group: &Group) -> Vec<Warning> {
        let (mut warnings, is_left_behind) = (Vec::new(), self.peers.is_left_behind(group));
        if is_left_behind {
            warnings.push(Topic::OtherLog.warn(
                "Other members have recovered the group without this one. Ask one of them for a ticket, and run \
                 `gcblock group join` again.",
            ));
        } else if let Some(impasse) = self.consensus.long_impasse().filter(|_| self.peers.has_quorum(group)) {
            let silent = named(impasse.silent);
            let waits = if silent.is_empty() { silent } else { format!(" This member lacks the votes of: {silent}.") };
            warnings.push(Topic::Stalled.warn(format!(
                "The group is stalled: enough voters are online, and they do not agree.{waits} Reads go on; sealing and \
                 pruning wait. If some do that on purpose, each of the other operators runs `gcblock group recover`, \
                 with `--without ID` for each."
            )));
        } else if self.is_stalled(group) {
            let (online, needed) = (self.peers.able_voters(group).len(), group.quorum().agreement());
            warnings.push(Topic::Stalled.warn(format!(
                "The group is stalled: {online} voters are online, and it takes {needed} to agree on anything. Reads \
                 go on; sealing and pruning wait. If the others are gone for good, each survivor's operator runs \
                 `gcblock group recover`."
            )));
        }
        let (now, timing) = (self.context.now(), self.view.timing());
        let awaited = self.operations.pending().recovering.into_iter().flat_map(|recovery| recovery.with);
        for id in awaited.filter(|&id| !self.peers.get(id).is_online(now, timing)) {
            warnings.push(Topic::Recovery.warn(format!(
                "The recovery waits for member {id:.8}, which is offline now. To do without it, run `gcblock group \
                 recover` again."
            )));
        }
        let apart = self.peers.online(group).into_iter().filter(|(_, peer)| peer.is_apart_from(group));
        let apart: Vec<_> = apart.map(|(id, _)| format!("{id:.8}")).collect();
        if !apart.is_empty() && !is_left_behind {
            warnings.push(Topic::OtherLog.warn(format!(
                "Since a recovery, these members follow another log than this one: {}. If that lasts, the operators of \
                 the smaller side take tickets from the other, and run `gcblock group join`.",
                apart.join(", ")
            )));
        }
        warnings
    }

    fn of_weak_files(&self, group: &Group) -> Option<Warning> {
        let own_files = group.shelf().files().filter(|file| file.owner == self.view.me() && !file.is_spent());
        let weak: Vec<_> = own_files.filter(|file| file.is_weaker_than(group)).map(|file| file.id).collect();
        let first = weak.first()?;
        Some(Topic::WeakFiles.warn(format!(
            "Some of this member's files survive fewer losses than the group now does ({} in all, such as {first:.8}). \
             Get each, put it anew, and remove the old one.",
            weak.len()
        )))
    }

    fn of_gaps(&self, group: &Group, archive: &ArchiveStatus) -> Option<Warning> {
        let highest = archive.gaps.iter().rfind(|gap| !gap.in_node)?;
        let way = match past_fetchers(&self.peers, group, 0) {
            _ if highest.on_offer || !lacks_past(group) => {
                "The archive grows when a member's node has the blocks that it lacks.".to_owned()
            }
            Ok(_) => "The group is filling in the rest from Bitcoin peers.".to_owned(),
            Err(PastObstacle::NotAskedFor) => {
                "The group's authority can have the rest filled in from Bitcoin peers, with `gcblock group set --fill-past`."
                    .to_owned()
            }
            Err(PastObstacle::Busy) => "Filling in the rest waits while the group is stalled or reshaping.".to_owned(),
            Err(PastObstacle::NoRoom(full)) => format!(
                "Filling in the rest has stopped before these members' disks are full: {}. It goes on when they have more \
                 room, or the group more seats.",
                named(full)
            ),
            Err(PastObstacle::Unheard(silent)) => {
                format!("Filling in the rest waits for these members to say how much room they have: {}.", named(silent))
            }
            Err(PastObstacle::NoPeers) => "Filling in the rest waits for a member with an archival Bitcoin peer.".to_owned(),
        };
        Some(Topic::Gap.warn(format!("History is whole only from height {}. {way}", highest.last_height + 1)))
    }

    fn of_prune_mode(&self) -> Option<Warning> {
        self.node.info().filter(|node| node.prune_mode == PruneMode::Automatic)?;
        Some(Topic::AutomaticPruning.warn(
            "The node prunes by itself. If sealing falls behind, it drops spent outputs that are not archived yet, and no \
             Bitcoin peer can give those back. With prune=1 in bitcoin.conf, it prunes only what the group holds.",
        ))
    }

    fn of_fork(&self) -> Option<Warning> {
        Some(Topic::Fork.warn(format!(
            "The node's chain leaves the archive's at height {}. If the other members' nodes agree, the group seals \
             those heights anew.",
            self.node.fork()?.height
        )))
    }

    fn of_damage(&self, group: &Group) -> Option<Warning> {
        let is_due = |digest: &Digest| {
            let coding = group.catalog().by_manifest(*digest);
            coding.is_some_and(|(segment, _)| !group.assigned(self.view.me(), segment).is_empty())
        };
        let harmed = self.context.store.packs.harmed().into_iter().filter(is_due).count();
        let text = format!("Fragment files on this member's disk are missing or damaged, and await repair: {harmed}.");
        (harmed > 0).then(|| Topic::Damage.warn(text))
    }
}

fn of_domains(group: &Group) -> Vec<Warning> {
    let mut warnings = Vec::new();
    if group.policy().lose_domains > 0
        && let Err(why) = group.check_domains()
    {
        warnings.push(Topic::Domains.warn(format!("The group cannot meet its demand on failure domains: {why}.")));
    }
    if group.needs_reseating() {
        warnings.push(Topic::Domains.warn(
            "The members do not sit as the demand on failure domains needs. `gcblock group reshape` seats them anew, \
             even with the same layout.",
        ));
    }
    warnings
}
