//! What the members can do for the blocks that none of their nodes has, and what keeps the group from filling those in.

use grouping::{Group, MemberId};
use tfr::{Height, RecordKind};

use super::Peers;
use crate::wire::PastOffer;

/// Why no more of the past is being archived.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum PastObstacle {
    NotAskedFor,
    /// The group has no quorum, or is reshaping.
    Busy,
    NoRoom(Vec<MemberId>),
    /// They are online, and have not said how much room they have.
    Unheard(Vec<MemberId>),
    NoPeers,
}

/// A member with a seat, and its latest word.
#[derive(Clone, Copy)]
struct Word {
    member: MemberId,
    is_online: bool,
    offer: Option<PastOffer>,
}

/// Those who can fetch, if every member has room for an archive of `packed_bytes`.
///
/// An absent member's last word stands. One without a word is not waited for: in a large group somebody is always away.
fn fetchers(words: &[Word], packed_bytes: u64) -> Result<Vec<MemberId>, PastObstacle> {
    let those =
        |holds: &dyn Fn(&Word) -> bool| words.iter().filter(|it| holds(it)).map(|it| it.member).collect::<Vec<_>>();
    let full = those(&|it| it.offer.is_some_and(|offer| offer.largest_archive < packed_bytes));
    let unheard = those(&|it| it.is_online && it.offer.is_none());
    let fetchers = those(&|it| it.is_online && it.offer.is_some_and(|offer| offer.has_peers));
    if !full.is_empty() {
        Err(PastObstacle::NoRoom(full))
    } else if !unheard.is_empty() {
        Err(PastObstacle::Unheard(unheard))
    } else if fetchers.is_empty() {
        Err(PastObstacle::NoPeers)
    } else {
        Ok(fetchers)
    }
}

/// Whether blocks below the archive's top are missing from it.
pub(crate) fn lacks_past(group: &Group) -> bool {
    group.catalog().runs(RecordKind::Block).last().is_some_and(|highest| highest.first() > Height(0))
}

/// The members that could supply one more segment from Bitcoin peers, beside drafts of `bytes_in_hand`.
pub(crate) fn past_fetchers(peers: &Peers, group: &Group, bytes_in_hand: u64) -> Result<Vec<MemberId>, PastObstacle> {
    if !group.fills_past() {
        return Err(PastObstacle::NotAskedFor);
    }
    if !peers.has_quorum(group) || group.unmoved().next().is_some() {
        return Err(PastObstacle::Busy);
    }
    let (now, timing) = (peers.context.now(), peers.view.timing());
    let own = Word { member: peers.view.me(), is_online: true, offer: *peers.own_past_offer.lock() };
    let others = peers.others(group).into_iter();
    let others =
        others.map(|(member, peer)| Word { member, is_online: peer.is_online(now, timing), offer: peer.past_offer });
    let words: Vec<_> = others.chain([own]).filter(|word| group.is_present(word.member)).collect();
    let sizes = || group.catalog().iter().map(|segment| segment.coding.data_len);
    fetchers(&words, sizes().sum::<u64>() + bytes_in_hand + sizes().max().unwrap_or(0))
}

#[cfg(test)]
mod tests {
    use grouping::SecretKey;

    use super::*;

    fn id(number: u8) -> MemberId {
        SecretKey::from_seed([number; 32]).id()
    }

    fn word(number: u8, is_online: bool, offer: Option<(bool, u64)>) -> Word {
        let offer = offer.map(|(has_peers, largest_archive)| PastOffer { has_peers, largest_archive });
        Word { member: id(number), is_online, offer }
    }

    #[test]
    fn it_takes_room_at_every_member_and_peers_at_one_that_is_online() {
        let (fetcher, other) = (word(1, true, Some((true, 100))), word(2, true, Some((false, 100))));
        assert_eq!(fetchers(&[fetcher, other, word(3, false, None)], 100), Ok(vec![id(1)]));
        assert_eq!(fetchers(&[fetcher, word(3, false, Some((true, 99)))], 100), Err(PastObstacle::NoRoom(vec![id(3)])));
        assert_eq!(fetchers(&[fetcher, word(3, true, None)], 100), Err(PastObstacle::Unheard(vec![id(3)])));
        assert_eq!(fetchers(&[other, word(3, false, Some((true, 100)))], 100), Err(PastObstacle::NoPeers));
    }
}
