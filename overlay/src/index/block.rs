//! One block's keys, in memory.

use std::sync::OnceLock;

use bytes::Bytes;
use tfr::Height;
use tfr::index::{IndexKind, Key, Posting};

use crate::ports::{BlockKeys, Link};

#[derive(Debug)]
pub(crate) struct IndexedBlock {
    pub(crate) height: Height,
    pub(crate) link: Link,
    /// Sorted, and only those of the indexes that are kept.
    keys: BlockKeys,
    /// Only the newest blocks get one, and only for the filter index.
    pub(crate) filter: OnceLock<Bytes>,
}

impl IndexedBlock {
    pub(crate) fn new(height: Height, link: Link, mut keys: BlockKeys, kinds: &[IndexKind]) -> Self {
        for (kind, list) in [(IndexKind::Transactions, &mut keys.transactions), (IndexKind::Spenders, &mut keys.spent)]
        {
            if kinds.contains(&kind) { list.sort_unstable() } else { *list = Vec::new() }
        }
        Self { height, link, keys, filter: OnceLock::new() }
    }

    /// The coinbase's key, and the others.
    fn keys(&self, kind: IndexKind) -> (Option<Key>, &[Key]) {
        if kind == IndexKind::Transactions {
            (self.keys.coinbase, &self.keys.transactions)
        } else {
            (None, &self.keys.spent)
        }
    }

    pub(crate) fn len(&self) -> usize {
        1 + self.keys.transactions.len() + self.keys.spent.len()
    }

    pub(crate) fn postings(&self, kind: IndexKind) -> impl Iterator<Item = Posting> {
        let (coinbase, others) = self.keys(kind);
        let posting = |key, is_coinbase| Posting { key, height: self.height, is_coinbase };
        coinbase.map(|key| posting(key, true)).into_iter().chain(others.iter().map(move |&key| posting(key, false)))
    }

    pub(crate) fn find(&self, kind: IndexKind, key: Key) -> impl Iterator<Item = Posting> {
        let (coinbase, others) = self.keys(kind);
        let matches = [(coinbase == Some(key), true), (others.binary_search(&key).is_ok(), false)];
        matches.into_iter().filter(|(is_match, _)| *is_match).map(move |(_, is_coinbase)| Posting {
            key,
            height: self.height,
            is_coinbase,
        })
    }
}
