//! Members' addresses. Each signs its own, and all pass them on, so one who moves needs to reach only one other.

use std::collections::BTreeMap;
use std::io;

use grouping::{Group, GroupId, MemberId, Signed};

use super::Peers;
use crate::context::Context;
use crate::store::Name;
use crate::wire::{Card, MAX_ADDRESS_LEN, MAX_ADDRESSES, Tag};

pub(super) struct Cards {
    by_member: BTreeMap<MemberId, Signed<Card>>,
    tag: Tag,
}

impl Cards {
    pub(super) fn open(context: &Context, group: &Group) -> io::Result<Self> {
        let stored: Vec<Signed<Card>> = context.store.table.get(Name::Cards)?.unwrap_or_default();
        let stored = stored.into_iter().filter(|card| card.body.group == group.id());
        let by_member: BTreeMap<_, _> = stored.map(|card| (card.signer, card)).collect();
        for card in by_member.values().filter(|card| card.signer != context.me) {
            context.transport.learn(card.signer, &card.body.addresses);
        }
        Ok(Self { tag: Tag::of(&by_member), by_member })
    }

    pub(super) fn tag(&self) -> Tag {
        self.tag
    }

    pub(super) fn all(&self) -> Vec<Signed<Card>> {
        self.by_member.values().cloned().collect()
    }

    pub(super) fn of(&self, member: MemberId) -> Option<Signed<Card>> {
        self.by_member.get(&member).cloned()
    }
}

/// The clock sets the serial, so that it still rises after a lost disk.
pub(crate) fn own_card(context: &Context, group: GroupId, above: u64) -> Signed<Card> {
    let serial = context.now().wall.0.max(above.saturating_add(1));
    Signed::new(Card { group, serial, addresses: own_addresses(context) }, &context.identity)
}

fn own_addresses(context: &Context) -> Vec<String> {
    let fitting = context.transport.addresses().into_iter().filter(|address| address.len() <= MAX_ADDRESS_LEN);
    fitting.take(MAX_ADDRESSES).collect()
}

impl Peers {
    pub(crate) fn take_cards(&self, offered: Vec<Signed<Card>>) {
        if offered.is_empty() {
            return;
        }
        let group = self.view.group();
        let mut cards = self.cards.lock();
        for card in offered {
            let is_newer = cards.by_member.get(&card.signer).is_none_or(|known| known.body.serial < card.body.serial);
            let fits = card.body.addresses.iter().all(|address| address.len() <= MAX_ADDRESS_LEN);
            if is_newer && fits && card.body.group == group.id() && group.has_access(card.signer) && card.is_genuine() {
                if card.signer != self.view.me() {
                    self.context.transport.learn(card.signer, &card.body.addresses);
                    self.update(card.signer, |peer| peer.tried = peer.tried.filter(|_| peer.misses == 0));
                }
                cards.by_member.insert(card.signer, card);
            }
        }
        let tag = Tag::of(&cards.by_member);
        if std::mem::replace(&mut cards.tag, tag) != tag {
            self.context.changed.raise();
        }
    }

    /// Issues a card if our addresses have changed, and drops those of members who have gone.
    pub(super) fn refresh_cards(&self, group: &Group) {
        let own = self.cards.lock().of(self.view.me());
        if own.as_ref().is_none_or(|own| own.body.addresses != own_addresses(&self.context)) {
            self.take_cards(vec![own_card(&self.context, group.id(), own.map_or(0, |own| own.body.serial))]);
        }
        let mut cards = self.cards.lock();
        let count = cards.by_member.len();
        cards.by_member.retain(|&member, _| group.has_access(member) || group.member(member).is_none());
        if cards.by_member.len() != count {
            cards.tag = Tag::of(&cards.by_member);
        }
    }

    pub(crate) async fn save_cards(&self) -> io::Result<()> {
        let mut saved = self.saved_cards.lock().await;
        let (tag, all) = {
            let cards = self.cards.lock();
            if cards.tag == *saved {
                return Ok(());
            }
            (cards.tag, cards.all())
        };
        self.context.save(Name::Cards, all).await?;
        *saved = tag;
        Ok(())
    }

    pub(crate) fn card_of(&self, member: MemberId) -> Option<Signed<Card>> {
        self.cards.lock().of(member)
    }

    pub(crate) fn addresses_of(&self, member: MemberId) -> Vec<String> {
        self.card_of(member).map(|card| card.body.addresses).unwrap_or_default()
    }
}
