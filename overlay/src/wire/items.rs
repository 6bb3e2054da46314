//! What travels beside a heartbeat. Each item has its own length, so one that is unknown spoils no other.

use bytes::Bytes;
use grouping::{Backing, Resolution, Timestamp, at_most};
use serde::{Deserialize, Serialize};

const MAX_ITEMS: usize = 1024;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Item {
    /// The sender's wall clock.
    Clock(Timestamp),
    /// The format level that the sender's log has reached.
    FormatLevel(u16),
    /// Part of the beat's news, of a kind that [`News`](super::News) cannot carry to every version.
    Endorsement(Box<(Resolution, Backing)>),
    /// Sent while the group is filling its past.
    Past(PastOffer),
    /// What the sender's operator calls it. The receiver checks that it is fit to be shown.
    Name(String),
    /// The version of the sender's program.
    Version(String),
}

/// What a member can do for the blocks that no member's node has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PastOffer {
    /// Bitcoin peers would give it those blocks.
    pub has_peers: bool,
    /// The packed bytes of the largest archive whose share its disk has room for.
    pub largest_archive: u64,
}

/// Items, each in its postcard form.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Items(#[serde(deserialize_with = "at_most::<_, _, MAX_ITEMS>")] pub Vec<Bytes>);

impl Items {
    /// Those that this version can read.
    pub fn known(&self) -> impl Iterator<Item = Item> {
        self.0.iter().filter_map(|bytes| postcard::from_bytes(bytes).ok())
    }
}

impl FromIterator<Item> for Items {
    fn from_iter<I: IntoIterator<Item = Item>>(items: I) -> Self {
        let encode = |item| postcard::to_stdvec(&item).expect("our types have known lengths, so they serialize").into();
        Self(items.into_iter().take(MAX_ITEMS).map(encode).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_and_a_version_keep_their_bytes() {
        let items = Items::from_iter([Item::Name("é".to_owned()), Item::Version("1.2".to_owned())]);
        assert_eq!(hex::encode(postcard::to_stdvec(&items).unwrap()), "02040402c3a9050503312e32");
    }

    #[test]
    fn items_keep_their_bytes_and_an_unknown_one_is_passed_over() {
        let known = [Item::Clock(Timestamp(300)), Item::FormatLevel(2)];
        let mut items = Items::from_iter(known.clone());
        assert_eq!(hex::encode(postcard::to_stdvec(&items).unwrap()), "020300ac02020102");
        // An unknown item, and an endorsement of an unknown resolution.
        items.0.splice(1..1, [Bytes::from_static(&[99, 1, 2]), Bytes::from_static(&[2, 99, 1])]);
        assert_eq!(items.known().collect::<Vec<_>>(), known);
    }
}
