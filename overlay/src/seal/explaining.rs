//! Only the duty node sees why sealing waits, or how fast it goes. It tells the others, each heartbeat while that lasts.

use std::time::Duration;

use futures::future::join_all;
use grouping::Group;
use tfr::{Height, RecordKind};

use super::duty::Sealer;
use super::jobs::{Prospect, Supply};
use crate::runtime::Topic;
use crate::wire::{GroupRequest, Notice, SealRequest, SealingPace};

impl Sealer {
    /// It never returns.
    pub(super) async fn explain(&self) {
        let mut changes = self.context.changed.listen();
        let (mut told, mut told_at) = ((None, false), Duration::ZERO);
        loop {
            let (group, uptime, timing) = (self.view.group(), self.context.uptime(), self.view.timing());
            let is_on_duty = group.duty() == self.view.me();
            let why = if is_on_duty { self.why_sealing_waits(&group) } else { self.peers.why_sealing_waits(&group) };
            self.context.telemetry.set_warning(Topic::Sealing, why.as_ref().map(|why| format!("Sealing waits {why}.")));
            let pace = self.measure_pace(&group);
            pace.into_iter().for_each(|pace| self.note_pace(pace));

            let news = (why.clone(), pace.is_some());
            if is_on_duty && (news != told || uptime >= told_at + timing.heartbeat) {
                let notice = (why.is_some() || told.0.is_some()).then_some(Notice::SealingWaits(why));
                let over = told.1.then_some(SealingPace { bytes_per_second: 0, bytes_left: 0, slowest: None });
                over.into_iter().filter(|_| pace.is_none()).for_each(|over| self.note_pace(over));
                let pace = pace.or(over).map(|pace| GroupRequest::Seal(SealRequest::Pace(pace)));
                self.tell_all(&group, notice.map(GroupRequest::Notice).into_iter().chain(pace).collect()).await;
                (told, told_at) = (news, uptime);
            }
            drop(group);
            tokio::time::sleep(timing.pause()).await;
            changes.raised_or(timing.heartbeat.min(timing.reply()).saturating_sub(timing.pause())).await;
        }
    }

    async fn tell_all(&self, group: &Group, requests: Vec<GroupRequest>) {
        let (online, timeout) = (self.peers.online(group), self.view.timing().reply());
        let each = online.iter().flat_map(|(member, _)| requests.iter().map(|request| (*member, request.clone())));
        let sends: Vec<_> = each.map(|(member, request)| self.view.ask(member, request, timeout)).collect();
        join_all(sends).await;
    }

    fn why_sealing_waits(&self, group: &Group) -> Option<String> {
        let (prospect, suppliers, setbacks) =
            (Prospect { group, in_hand: &[] }, self.suppliers(group, 0), self.setbacks.lock());
        let mut wanted = prospect.jobs(&suppliers, |_, _| false);
        wanted.extend(self.fill_jobs(&prospect, 0, &suppliers, &setbacks));
        let why = setbacks.describe(&wanted);
        drop(setbacks);
        why.or_else(|| self.why_nothing_is_sealed(group))
    }

    fn why_nothing_is_sealed(&self, group: &Group) -> Option<String> {
        if !group.is_archiving() || !self.peers.has_quorum(group) {
            return None;
        }
        if self.is_retraction_due(group) {
            return Some("for the group to retract blocks that its nodes no longer have in their chain".to_owned());
        }
        if self.peers.online(group).iter().any(|(_, peer)| peer.node.is_some()) {
            return None;
        }
        match (self.node.fork(), self.node.info()) {
            (Some(fork), _) => {
                Some(format!("for the duty node's node, which leaves the archive at height {}", fork.height))
            }
            (None, None) => Some("for a node: no member online has one that answers".to_owned()),
            (None, Some(_)) => None,
        }
    }

    fn measure_pace(&self, group: &Group) -> Option<SealingPace> {
        if group.duty() != self.view.me() {
            *self.speedometer.lock() = Default::default();
            return None;
        }
        // Others may claim any height.
        let is_synced = self.node.info().is_some_and(|node| !node.syncing);
        let top = self.node.sealable_height().filter(|_| is_synced);
        let mut suppliers = self.suppliers(group, 0);
        suppliers.iter_mut().for_each(|supply| supply.last = top.map_or(supply.last, |top| top.min(supply.last)));
        let last_archived = group.catalog().top(RecordKind::Block).filter(|_| self.past_fetchers(group, 0).is_some());
        suppliers.extend(last_archived.map(|last| Supply {
            member: self.view.me(),
            first: Height(0),
            last,
            ends_there: false,
        }));
        let blocks_left = Prospect { group, in_hand: &[] }.blocks_left(&suppliers);
        self.speedometer.lock().pace(group, blocks_left, self.context.uptime())
    }

    pub(super) fn note_pace(&self, pace: SealingPace) {
        *self.pace.lock() = Some((pace, self.context.uptime()));
    }

    /// By the duty node's latest word, while there is a backlog.
    pub(crate) fn pace(&self) -> Option<SealingPace> {
        let (pace, heard_at) = (*self.pace.lock())?;
        (pace.bytes_left > 0 && self.context.uptime() < heard_at + self.view.timing().silence()).then_some(pace)
    }
}
