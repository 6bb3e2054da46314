//! Heartbeats: each pair of members exchanges one per interval, and sooner when one of them has news.

use std::collections::BTreeSet;
use std::time::Duration;

use futures::StreamExt as _;
use futures::stream::FuturesUnordered;
use grouping::{Group, MemberId};

use super::{Peer, Peers};
use crate::ports::TransportError;
use crate::runtime::idle;
use crate::wire::{GroupRequest, Items, PeerError, Refusal, Reply, Request, Tag};

impl Peer {
    /// An absent member's receipt counts for a day, but not that of one which answers that it has lost the group.
    fn drop_news_on(&mut self, error: &PeerError) {
        if matches!(error, PeerError::Refused(Refusal::NoGroup | Refusal::OtherGroup)) {
            (self.news, self.news_tag) = Default::default();
        }
    }
}

impl Peers {
    /// The worker. It never returns.
    pub(crate) async fn run(&self) {
        let mut changes = self.context.changed.listen();
        let (mut busy, mut on_the_way) = (BTreeSet::new(), FuturesUnordered::new());
        let mut next_pass = Duration::ZERO;
        let mut last_pass = Duration::ZERO;
        loop {
            let soon = last_pass + self.view.timing().pause() / 2;
            tokio::select! {
                biased;
                Some(peer) = on_the_way.next() => {
                    busy.remove(&peer);
                    next_pass = next_pass.min(soon);
                }
                member = self.context.transport.hang_up() => {
                    self.note_hang_up(member);
                    next_pass = next_pass.min(soon);
                }
                () = idle(tokio::time::sleep_until(self.context.instant_at(next_pass))) => {
                    let group = self.view.group();
                    let (due, next) = self.due_beats(&group, &busy);
                    (last_pass, next_pass) = (self.context.uptime(), next);
                    // Nobody answers a member that has left. A banned one goes on asking, to learn when it may return.
                    let has_left = self.view.standing(&group) == grouping::Standing::Left;
                    for peer in due.into_iter().filter(|_| !has_left) {
                        busy.insert(peer);
                        on_the_way.push(async move {
                            self.exchange_beats(peer, self.view.timing().reply()).await;
                            if self.update(peer, |peer| std::mem::take(&mut peer.forgetful)) {
                                self.remind(peer).await;
                            }
                            peer
                        });
                    }
                }
                () = changes.raised(), if next_pass > soon => next_pass = soon,
            }
        }
    }

    /// Whether the peer answered, and we now have its present news.
    pub(crate) async fn exchange_beats(&self, to: MemberId, timeout: Duration) -> bool {
        let sent = self.context.uptime();
        let hang_ups = self.update(to, |peer| {
            peer.tried = Some(sent);
            peer.hang_ups
        });
        let outcome = self.send_beat(to, timeout).await;
        let took = self.context.uptime() - sent;
        self.update(to, |peer| {
            peer.stability.record(outcome.is_ok());
            if outcome.is_ok() && peer.hang_ups == hang_ups {
                peer.hung_up = None;
            }
            match &outcome {
                // Queues and handshakes only ever add to a round trip, so a shorter one is believed at once.
                Ok(_) => peer.round_trip = Some(peer.round_trip.map_or(took, |old| took.min(old + old / 8))),
                Err(error) => {
                    peer.misses = peer.misses.saturating_add(1);
                    peer.has = None;
                    peer.drop_news_on(error);
                    peer.no_shared_version = *error == PeerError::Transport(TransportError::NoSharedVersion);
                    if peer.misses == 2 || (peer.misses == 1 && peer.hung_up.is_some()) {
                        self.context.changed.raise();
                    }
                }
            }
        });
        outcome.unwrap_or_else(|error| {
            if error == PeerError::Refused(Refusal::NoGroup) {
                self.update(to, |peer| peer.forgetful = true);
            }
            false
        })
    }

    /// With items, unless the peer is known to be too old for them.
    async fn send_beat(&self, to: MemberId, timeout: Duration) -> Result<bool, PeerError> {
        let mut has_items = self.update(to, |peer| !peer.refuses_items);
        loop {
            let (beat, items) = self.make_beat(to, has_items);
            let request = if has_items { GroupRequest::BeatWith(beat, items) } else { GroupRequest::Beat(beat) };
            match self.view.ask(to, request, timeout).await {
                Ok(Reply::BeatWith(beat, items)) => return Ok(self.take_beat(to, *beat, &items)?),
                Ok(Reply::Beat(beat)) => return Ok(self.take_beat(to, *beat, &Items::default())?),
                Err(PeerError::Refused(Refusal::Malformed)) if has_items => {
                    self.update(to, |peer| peer.refuses_items = true);
                    has_items = false;
                }
                other => return Err(other.err().unwrap_or(PeerError::BadReply)),
            }
        }
    }

    fn note_hang_up(&self, member: MemberId) {
        self.update(member, |peer| {
            peer.hung_up.get_or_insert(self.context.uptime());
            peer.hang_ups += 1;
            // It may come back upgraded.
            peer.refuses_items = false;
        });
    }

    /// Tells a member that has lost its data directory which group it is in.
    async fn remind(&self, member: MemberId) {
        if let Some(card) = self.card_of(member) {
            self.context.ask(member, &Request::Remind(Box::new(card)), self.view.timing().transfer()).await.ok();
        }
    }

    /// The uptime at which `peer` should get a heartbeat.
    fn beat_due(&self, id: MemberId, peer: &Peer, news: Tag, cards: Tag) -> Duration {
        let timing = self.view.timing();
        let Some(tried) = peer.tried else { return Duration::ZERO };
        let lacks = |(its_news, its_cards)| its_news != news || (its_cards != cards && peer.cards_sent != cards);
        match peer.misses {
            0 if peer.has.is_none_or(lacks) || peer.news.is_none() || peer.hung_up.is_some() => tried + timing.pause(),
            0 => {
                // One of each pair waits longer, so that it rarely has to ask at all.
                let interval = if self.view.me() < id { timing.heartbeat } else { timing.heartbeat * 3 / 2 };
                peer.heard.map_or(tried, |heard| heard.uptime.max(tried)) + interval
            }
            // A peer that has only just admitted us, or restarted, soon answers.
            misses => tried + (timing.pause() * (1 << misses.min(12)) / 2).min(2 * timing.heartbeat),
        }
    }

    fn due_beats(&self, group: &Group, busy: &BTreeSet<MemberId>) -> (Vec<MemberId>, Duration) {
        self.refresh_cards(group);
        let (news, cards) = (self.own_news(), self.cards.lock().tag());
        let uptime = self.context.uptime();
        let (mut due, mut next) = (Vec::new(), uptime + self.view.timing().heartbeat);
        for (id, peer) in self.others(group).into_iter().filter(|(id, _)| !busy.contains(id)) {
            match self.beat_due(id, &peer, news.tag(!peer.refuses_items), cards) {
                at if at <= uptime => due.push(id),
                at => next = next.min(at),
            }
        }
        (due, next)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use grouping::{Now, SecretKey, Timestamp};

    use super::*;
    use crate::wire::News;

    #[test]
    fn a_receipt_outlasts_silence_but_not_word_that_its_holder_has_lost_the_group() {
        let keeps_news = |error: PeerError| {
            let (receipt, vote_key) = (postcard::from_bytes(&[0; 64]).unwrap(), SecretKey::from_seed([1; 32]).public());
            let news = News { receipt, vote_key, recovering: None, endorsements: Vec::new(), suspects: Vec::new() };
            let now = Now { wall: Timestamp(0), uptime: Duration::ZERO };
            let mut peer = Peer { news_tag: Tag::of(&news), news: Some((Arc::new(news), now)), ..Peer::default() };
            peer.drop_news_on(&error);
            (peer.news.is_some(), peer.news_tag != Tag::default())
        };
        assert_eq!([PeerError::BadReply, Refusal::Busy.into()].map(keeps_news), [(true, true); 2]);
        assert_eq!([Refusal::NoGroup.into(), Refusal::OtherGroup.into()].map(keeps_news), [(false, false); 2]);
    }
}
