//! Fetching the entries that others have and this member lacks. Their certificates vouch for them, not the sender.

use std::collections::BTreeMap;

use grouping::{FORMAT_LEVEL, MemberId, Objection};

use super::Consensus;
use crate::context::Direction;
use crate::runtime::{Backoff, idle};
use crate::wire::{GroupRequest, Reply};

impl Consensus {
    /// The worker. It never returns.
    pub(crate) async fn catch_up(&self) {
        let leads = self.view.leads();
        let mut found = leads.listen();
        let mut disappointing = BTreeMap::<MemberId, Backoff>::new();
        loop {
            let (group, uptime) = (self.view.group(), self.context.uptime());
            disappointing.retain(|&peer, _| group.member(peer).is_some());
            let mut usable = leads.ahead_of(group.height());
            usable.retain(|peer| !disappointing.get(peer).is_some_and(|backoff| backoff.is_waiting(uptime)));
            // Members come before strangers, and peers that have never wasted our time before those that have.
            let rank = |peer: &MemberId| (!group.has_access(*peer), disappointing.contains_key(peer));
            let best = usable.iter().map(rank).min();
            let lead = self.context.pick(usable.into_iter().filter(|peer| Some(rank(peer)) == best));
            let Some(peer) = lead else {
                idle(found.raised_or(self.view.timing().heartbeat)).await;
                // A voter usually hears of an entry just before its own replica decides it.
                if self.view.group().is_voter(self.view.me()) {
                    let height = self.view.group().height();
                    self.view.wait_for_log(|group| group.height() > height, self.view.timing().pause() / 8).await;
                }
                continue;
            };
            let has_delivered = self.fetch_entries(peer).await;
            self.peers.note_catch_up(peer, has_delivered);
            if has_delivered {
                disappointing.remove(&peer);
            } else {
                leads.forget(peer);
                disappointing.entry(peer).or_default().fail(self.context.uptime(), self.view.timing());
            }
        }
    }

    async fn fetch_entries(&self, peer: MemberId) -> bool {
        let from = self.view.group().height().next();
        let (request, silence) = (GroupRequest::Entries { from }, self.view.timing().transfer());
        let Ok(Reply::Entries(entries)) = self.view.ask_patiently(peer, request, Direction::Download, silence).await
        else {
            return false;
        };
        match self.append_certified(entries).await {
            Err(Objection::NotNext | Objection::WeakRecovery) => self.peers.note_other_log(peer),
            // The certificate is checked before the motions, so the voters have really agreed to it.
            Err(Objection::FormatLevel(level)) if level > FORMAT_LEVEL => self.peers.note_proven_level(level),
            _ => {}
        }
        self.view.group().height() >= from
    }
}
