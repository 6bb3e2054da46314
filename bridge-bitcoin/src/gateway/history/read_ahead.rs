//! Spots clients that go through the chain in order.

use std::collections::VecDeque;

use tfr::{Height, Heights, RecordKind};

/// How far ahead of a reader to be. Eight of the largest blocks fit in the cache.
const DEPTH: u32 = 8;
/// A client with several requests under way gets them to us slightly out of order.
const MAX_STEP: u32 = 3;
const MAX_READERS: usize = 32;

struct Reader {
    kind: RecordKind,
    last: Height,
    fetched_to: Height,
}

/// The latest readers, newest first.
#[derive(Default)]
pub(super) struct Readers(VecDeque<Reader>);

impl Readers {
    /// Notes a request, and says what to fetch ahead of it.
    pub(super) fn note(&mut self, kind: RecordKind, height: Height) -> Option<Heights> {
        let is_near = |reader: &Reader| reader.kind == kind && reader.last.0.abs_diff(height.0) <= MAX_STEP;
        let known = self.0.iter().position(is_near).and_then(|index| self.0.remove(index));
        let mut reader = known.unwrap_or(Reader { kind, last: height, fetched_to: height });
        let mut wanted = None;
        // Topping up by halves saves calls to the node.
        if height > reader.last && reader.fetched_to.0 <= height.0 + DEPTH / 2 {
            wanted = Heights::new(reader.fetched_to.max(height).next(), Height(height.0 + DEPTH));
            reader.fetched_to = Height(height.0 + DEPTH);
        }
        reader.last = reader.last.max(height);
        self.0.push_front(reader);
        self.0.truncate(MAX_READERS);
        wanted
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fetched(requests: &[u32]) -> Vec<String> {
        let mut readers = Readers::default();
        requests.iter().filter_map(|h| readers.note(RecordKind::Block, Height(*h))).map(|h| h.to_string()).collect()
    }

    #[test]
    fn only_readers_in_order_are_read_ahead_of() {
        assert_eq!(fetched(&[10, 10, 11, 11, 500, 12, 501, 14, 13, 15]), ["12..19", "502..509", "20..23"]);
        assert!(fetched(&[10, 10, 900, 40, 39, 38, 37, 36, 35]).is_empty());
    }
}
