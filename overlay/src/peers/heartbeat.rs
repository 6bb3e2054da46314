//! Heartbeats: each pair of members exchanges one per interval, and sooner when one of them has news.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt as _;
use futures::stream::FuturesUnordered;
use grouping::{Group, MemberId, Receipt, Resolution};

use super::{Peer, Peers};
use crate::ports::TransportError;
use crate::runtime::idle;
use crate::wire::{Beat, GroupRequest, News, PeerError, Refusal, Reply, Request, Tag};

/// Our news, and the versions of the log, the store and our opinions that they were made from.
#[derive(Clone)]
pub(super) struct OwnNews {
    made_from: (tfr::Digest, u64, u64),
    news: Arc<News>,
    tag: Tag,
}

impl News {
    fn is_well_formed(&self) -> bool {
        let is_odd =
            |(it, _): &(Resolution, _)| matches!(it, Resolution::Reshape { layout, .. } if !layout.is_well_formed());
        self.receipt.is_well_formed() && !self.endorsements.iter().any(is_odd)
    }
}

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

    pub(super) fn own_receipt(&self) -> Arc<Receipt> {
        self.own_news().news.receipt.clone()
    }

    fn own_news(&self) -> OwnNews {
        let mut cached = self.own_news.lock();
        // The group is read first: fragments withdrawn under an older seating must not be claimed under this one.
        let group = self.view.group();
        let packs = &self.context.store.packs;
        let (opinions, opinions_version) = self.opinions();
        let made_from = (group.head(), packs.version(), opinions_version);
        if let Some(own) = cached.as_ref().filter(|own| own.made_from == made_from) {
            return own.clone();
        }
        let news = Arc::new(News {
            receipt: Arc::new(Receipt::new(&group, |coding| packs.claimed(coding.manifest))),
            vote_key: self.view.vote_key().public(),
            recovering: opinions.recovering,
            endorsements: opinions.endorsements.clone(),
            suspects: opinions.suspects.clone(),
        });
        cached.insert(OwnNews { made_from, tag: Tag::of(&news), news }).clone()
    }

    fn make_beat(&self, to: MemberId) -> Beat {
        let (group, own) = (self.view.group(), self.own_news());
        let node = self.node.span();
        let cards = self.cards.lock();
        self.update(to, |peer| {
            // A first beat is bare, since the peer may not know us yet and takes only short requests from strangers.
            let lacks_news = peer.has.is_some_and(|(news, _)| news != own.tag);
            let lacks_cards = peer.has.is_some_and(|(_, theirs)| theirs != cards.tag());
            if lacks_cards {
                peer.cards_sent = cards.tag();
            }
            Beat {
                epoch: group.epoch().number,
                height: group.height(),
                node,
                news_tag: own.tag,
                heard_tag: peer.news_tag,
                cards_tag: cards.tag(),
                news: lacks_news.then_some(own.news),
                cards: if lacks_cards { cards.all() } else { Vec::new() },
            }
        })
    }

    /// Whether the beat confirmed news that we have.
    fn take_beat(&self, from: MemberId, beat: Beat) -> Result<bool, Refusal> {
        if beat.news.as_ref().is_some_and(|news| !news.is_well_formed()) {
            return Err(Refusal::Malformed);
        }
        self.view.note_height(from, beat.height);
        self.take_cards(beat.cards);
        let (now, timing, group) = (self.context.now(), self.view.timing(), self.view.group());
        Ok(self.update(from, |peer| {
            if !peer.is_online(now, timing) || beat.news.is_some() || beat.node != peer.node {
                self.context.changed.raise();
            }
            peer.heard = Some(now);
            peer.misses = 0;
            // This beat may have been on its way when the connection closed, so only an answer settles it.
            peer.hung_up = peer.hung_up.map(|_| now.uptime);
            peer.no_shared_version = false;
            peer.node = beat.node;
            (peer.epoch, peer.height) = (beat.epoch, beat.height);
            let is_ahead = beat.epoch > group.epoch().number;
            peer.on_other_log = is_ahead && (peer.on_other_log || beat.height <= group.height());
            peer.has = Some((beat.heard_tag, beat.cards_tag));
            match (beat.news, &mut peer.news) {
                (Some(news), _) => (peer.news, peer.news_tag) = (Some((news, now)), beat.news_tag),
                (None, Some((_, confirmed))) if beat.news_tag == peer.news_tag => *confirmed = now,
                (None, _) => return false,
            }
            true
        }))
    }

    pub(crate) fn answer_beat(&self, from: MemberId, beat: Beat) -> Result<Beat, Refusal> {
        self.take_beat(from, beat)?;
        let reply = self.make_beat(from);
        // If the reply is lost, the peer's next beat corrects this.
        self.update(from, |peer| peer.has = peer.has.map(|(_, cards)| (reply.news_tag, cards)));
        Ok(reply)
    }

    /// Whether the peer answered, and we now have its present news.
    pub(crate) async fn exchange_beats(&self, to: MemberId, timeout: Duration) -> bool {
        let sent = self.context.uptime();
        let hang_ups = self.update(to, |peer| {
            peer.tried = Some(sent);
            peer.hang_ups
        });
        let outcome = match self.view.ask(to, GroupRequest::Beat(Box::new(self.make_beat(to))), timeout).await {
            Ok(Reply::Beat(beat)) => self.take_beat(to, *beat).map_err(PeerError::from),
            other => Err(other.err().unwrap_or(PeerError::BadReply)),
        };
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

    fn note_hang_up(&self, member: MemberId) {
        self.update(member, |peer| {
            peer.hung_up.get_or_insert(self.context.uptime());
            peer.hang_ups += 1;
        });
    }

    /// Tells a member that has lost its data directory which group it is in.
    async fn remind(&self, member: MemberId) {
        let card = self.cards.lock().of(member);
        if let Some(card) = card {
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
        let (news, cards) = (self.own_news().tag, self.cards.lock().tag());
        let uptime = self.context.uptime();
        let (mut due, mut next) = (Vec::new(), uptime + self.view.timing().heartbeat);
        for (id, peer) in self.others(group).into_iter().filter(|(id, _)| !busy.contains(id)) {
            match self.beat_due(id, &peer, news, cards) {
                at if at <= uptime => due.push(id),
                at => next = next.min(at),
            }
        }
        (due, next)
    }
}

#[cfg(test)]
mod tests {
    use grouping::{Now, SecretKey, Timestamp};

    use super::*;

    #[test]
    fn news_that_endorse_a_layout_of_boundless_size_are_refused() {
        let endorsing = |tables: &[u8]| {
            let layout = tfr::plan(&tfr::PlanRequest::new(tfr::Scheme::Rs, 2, None)).unwrap();
            let head = postcard::to_stdvec(&(layout.scheme(), layout.code(), 1_u16)).unwrap();
            let layout = postcard::from_bytes(&[&head, tables].concat()).unwrap();
            let resolution = Resolution::Reshape { replaces: tfr::LayoutId(0), layout, seated: Vec::new() };
            let (receipt, vote_key) = (postcard::from_bytes(&[0; 64]).unwrap(), SecretKey::from_seed([1; 32]).public());
            let endorsements = vec![(resolution, postcard::from_bytes(&[0; 128]).unwrap())];
            News { receipt, vote_key, recovering: None, endorsements, suspects: Vec::new() }.is_well_formed()
        };
        // One table of one seat, and then a hundred tables.
        assert!(endorsing(&[1, 1, 0]) && !endorsing(&[&[100, 1][..], &[0; 100]].concat()));
    }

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
