//! The records that were asked for last, within a bound on their bytes.

use bytes::Bytes;
use lru::LruCache;
use tfr::Height;

use super::Key;

/// What an entry costs beside its bytes, so that tiny blocks are bounded too.
const ENTRY_OVERHEAD: usize = 256;

pub(super) struct Cache {
    entries: LruCache<Key, (Height, Bytes)>,
    used: usize,
    capacity: usize,
}

impl Cache {
    pub(super) fn new(capacity: usize) -> Self {
        Self { entries: LruCache::unbounded(), used: 0, capacity }
    }

    pub(super) fn get(&mut self, key: Key) -> Option<(Height, Bytes)> {
        self.entries.get(&key).cloned()
    }

    /// Keeps a copy, since `bytes` may be a small view that holds on to a large buffer.
    pub(super) fn insert(&mut self, key: Key, height: Height, bytes: &[u8]) {
        let cost = |bytes: &[u8]| bytes.len() + ENTRY_OVERHEAD;
        self.used += cost(bytes);
        self.used -= self.entries.put(key, (height, Bytes::copy_from_slice(bytes))).map_or(0, |(_, old)| cost(&old));
        while self.used > self.capacity
            && let Some((_, (_, oldest))) = self.entries.pop_lru()
        {
            self.used -= cost(&oldest);
        }
    }
}

#[cfg(test)]
mod tests {
    use tfr::{BlockHash, Digest, RecordKind};

    use super::*;

    #[test]
    fn the_record_unused_for_longest_makes_room() {
        let key = |n| (RecordKind::Block, BlockHash(Digest([n; 32])));
        let mut cache = Cache::new(3 * (1000 + ENTRY_OVERHEAD));
        for n in [1, 2, 2, 3] {
            cache.insert(key(n), Height(0), &[0; 1000]);
        }
        assert!(cache.get(key(1)).is_some());
        cache.insert(key(4), Height(0), &[0; 1000]);
        assert_eq!([1, 2, 3, 4].map(|n| cache.get(key(n)).is_some()), [true, false, true, true]);
    }
}
