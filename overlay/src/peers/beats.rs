//! What a heartbeat says: making one for a peer, and taking one in.

use std::sync::Arc;

use grouping::{MemberId, Receipt, Resolution};

use super::Peers;
use crate::wire::{Beat, Item, Items, News, Refusal, Reply, Tag};

const MAX_ENDORSEMENTS: usize = 512;

/// Our news, and the versions of the log, the store and our opinions that they were made from.
#[derive(Clone)]
pub(super) struct OwnNews {
    made_from: (tfr::Digest, u64, u64),
    /// With only the endorsements that every version can read.
    news: Arc<News>,
    later_endorsements: Vec<Item>,
    bare_tag: Tag,
    full_tag: Tag,
}

impl OwnNews {
    pub(super) fn tag(&self, has_items: bool) -> Tag {
        if has_items { self.full_tag } else { self.bare_tag }
    }
}

impl News {
    /// `None` if the receipt is of no use. An endorsement that is of none is only left out.
    fn completed(self: Arc<Self>, items: &Items) -> Option<Arc<Self>> {
        let mut news = Arc::unwrap_or_clone(self);
        news.endorsements.extend(items.known().filter_map(|item| match item {
            Item::Endorsement(endorsement) => Some(*endorsement),
            _ => None,
        }));
        news.endorsements.truncate(MAX_ENDORSEMENTS);
        news.endorsements
            .retain(|(it, _)| !matches!(it, Resolution::Reshape { layout, .. } if !layout.is_well_formed()));
        news.receipt.is_well_formed().then(|| Arc::new(news))
    }
}

impl Peers {
    pub(super) fn own_receipt(&self) -> Arc<Receipt> {
        self.own_news().news.receipt.clone()
    }

    pub(super) fn own_news(&self) -> OwnNews {
        let mut cached = self.own_news.lock();
        // The group is read first: fragments withdrawn under an older seating must not be claimed under this one.
        let group = self.view.group();
        let packs = &self.context.store.packs;
        let (opinions, opinions_version) = self.opinions();
        let made_from = (group.head(), packs.version(), opinions_version);
        if let Some(own) = cached.as_ref().filter(|own| own.made_from == made_from) {
            return own.clone();
        }
        let (endorsements, later): (Vec<_>, Vec<_>) =
            opinions.endorsements.iter().cloned().partition(|(resolution, _)| resolution.is_of_level_one());
        let news = Arc::new(News {
            receipt: Arc::new(Receipt::new(&group, |coding| packs.claimed(coding.manifest))),
            vote_key: self.view.vote_key().public(),
            recovering: opinions.recovering,
            endorsements,
            suspects: opinions.suspects.clone(),
        });
        let bare_tag = Tag::of(&news);
        let full_tag = if later.is_empty() { bare_tag } else { Tag::of(&(bare_tag, &later)) };
        let later_endorsements = later.into_iter().map(|it| Item::Endorsement(Box::new(it))).collect();
        cached.insert(OwnNews { made_from, news, later_endorsements, bare_tag, full_tag }).clone()
    }

    /// The items are to be sent only if `has_items`.
    pub(super) fn make_beat(&self, to: MemberId, has_items: bool) -> (Box<Beat>, Items) {
        let (group, own) = (self.view.group(), self.own_news());
        let (node, news_tag) = (self.node.span(), own.tag(has_items));
        let (now, timing) = (self.context.now(), self.view.timing());
        if !self.update(to, |peer| peer.is_online(now, timing)) {
            self.contacts.note_offline(to);
        }
        let cards = self.cards.lock();
        let beat = self.update(to, |peer| {
            // A first beat is bare, since the peer may not know us yet and takes only short requests from strangers.
            let lacks_news = peer.has.is_some_and(|(news, _)| news != news_tag);
            let lacks_cards = peer.has.is_some_and(|(_, theirs)| theirs != cards.tag());
            if lacks_cards {
                peer.cards_sent = cards.tag();
            }
            Beat {
                epoch: group.epoch().number,
                height: group.height(),
                node,
                news_tag,
                heard_tag: peer.news_tag,
                cards_tag: cards.tag(),
                news: lacks_news.then_some(own.news),
                cards: if lacks_cards { cards.all() } else { Vec::new() },
            }
        });
        let mut items = vec![Item::Clock(now.wall), Item::FormatLevel(group.format_level())];
        items.extend(self.own_past_offer.lock().map(Item::Past));
        items.extend(self.contacts.own_items());
        if beat.news.is_some() {
            items.extend(own.later_endorsements);
        }
        (Box::new(beat), items.into_iter().collect())
    }

    /// Whether the beat confirmed news that we have.
    pub(super) fn take_beat(&self, from: MemberId, beat: Beat, items: &Items) -> Result<bool, Refusal> {
        let news = beat.news.map(|news| news.completed(items).ok_or(Refusal::Malformed)).transpose()?;
        self.view.note_height(from, beat.height);
        self.take_cards(beat.cards);
        let (now, timing, group) = (self.context.now(), self.view.timing(), self.view.group());
        self.contacts.note_beat(from, items);
        Ok(self.update(from, |peer| {
            if !peer.is_online(now, timing) || news.is_some() || beat.node != peer.node {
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
            (peer.clock_ahead_ms, peer.format_level, peer.past_offer) = (None, None, None);
            for item in items.known() {
                match item {
                    Item::Clock(theirs) => peer.clock_ahead_ms = Some(i128::from(theirs.0) - i128::from(now.wall.0)),
                    Item::FormatLevel(level) => peer.format_level = Some(level),
                    Item::Past(offer) => peer.past_offer = Some(offer),
                    Item::Endorsement(_) | Item::Name(_) | Item::Version(_) => {}
                }
            }
            match (news, &mut peer.news) {
                (Some(news), _) => (peer.news, peer.news_tag) = (Some((news, now)), beat.news_tag),
                (None, Some((_, confirmed))) if beat.news_tag == peer.news_tag => *confirmed = now,
                (None, _) => return false,
            }
            true
        }))
    }

    /// The answer has items if the beat had.
    pub(crate) fn answer_beat(&self, from: MemberId, beat: Beat, items: Option<Items>) -> Result<Reply, Refusal> {
        let has_items = items.is_some();
        self.take_beat(from, beat, &items.unwrap_or_default())?;
        let (reply, items) = self.make_beat(from, has_items);
        self.update(from, |peer| {
            peer.refuses_items &= !has_items;
            // If the reply is lost, the peer's next beat corrects this.
            peer.has = peer.has.map(|(_, cards)| (reply.news_tag, cards));
        });
        Ok(if has_items { Reply::BeatWith(reply, items) } else { Reply::Beat(reply) })
    }
}

#[cfg(test)]
mod tests {
    use grouping::SecretKey;

    use super::*;

    #[test]
    fn an_endorsement_of_a_layout_of_boundless_size_is_left_out_and_the_rest_is_kept() {
        let kept = |tables: &[u8]| {
            let layout = tfr::plan(&tfr::PlanRequest::new(tfr::Scheme::Rs, 2, None)).unwrap();
            let head = postcard::to_stdvec(&(layout.scheme(), layout.code(), 1_u16)).unwrap();
            let layout = postcard::from_bytes(&[&head, tables].concat()).unwrap();
            let resolution = Resolution::Reshape { replaces: tfr::LayoutId(0), layout, seated: Vec::new() };
            let (receipt, vote_key) = (postcard::from_bytes(&[0; 64]).unwrap(), SecretKey::from_seed([1; 32]).public());
            let backing = postcard::from_bytes(&[0; 128]).unwrap();
            let news = News {
                receipt,
                vote_key,
                recovering: None,
                endorsements: vec![(resolution, backing)],
                suspects: vec![],
            };
            let items = Items::from_iter([Item::Endorsement(Box::new((Resolution::Raise(2), backing)))]);
            Arc::new(news).completed(&items).unwrap().endorsements.len()
        };
        // One table of one seat, and then a hundred tables.
        assert_eq!([kept(&[1, 1, 0]), kept(&[&[100, 1][..], &[0; 100]].concat())], [2, 1]);
    }
}
