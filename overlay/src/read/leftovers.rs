//! What background fetches had got when they were cut short, so that the next try goes on from there.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use parking_lot::Mutex;
use tfr::{Digest, FragmentNo};

use crate::context::Context;

/// The newest is kept whatever its size.
const MAX_BYTES: usize = 32 << 20;

const MAX_KEPT: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Piece {
    /// The packed records.
    Data,
    Fragment(FragmentNo),
}

/// The first rows of some pieces of one coding.
type Rows = BTreeMap<Piece, Vec<u8>>;

struct Leftover {
    coding: Digest,
    rows: Rows,
    /// An uptime.
    left_at: Duration,
}

/// The oldest first.
#[derive(Default)]
pub(super) struct Leftovers(Mutex<VecDeque<Leftover>>);

impl Leftovers {
    fn take(&self, coding: Digest, piece: Piece) -> Vec<u8> {
        let mut kept = self.0.lock();
        let rows = kept.iter_mut().filter(|it| it.coding == coding).find_map(|it| it.rows.remove(&piece));
        kept.retain(|it| !it.rows.is_empty());
        rows.unwrap_or_default()
    }

    fn keep(&self, coding: Digest, mut rows: Rows, uptime: Duration) {
        rows.retain(|_, bytes| !bytes.is_empty());
        if rows.is_empty() {
            return;
        }
        let mut kept = self.0.lock();
        kept.push_back(Leftover { coding, rows, left_at: uptime });
        let bytes =
            |kept: &VecDeque<Leftover>| kept.iter().flat_map(|it| it.rows.values()).map(Vec::len).sum::<usize>();
        while kept.len() > MAX_KEPT || (kept.len() > 1 && bytes(&kept) > MAX_BYTES) {
            kept.pop_front();
        }
    }

    pub(super) fn clear_up(&self, is_needed: impl Fn(Digest, Duration) -> bool) {
        self.0.lock().retain(|it| is_needed(it.coding, it.left_at));
    }

    pub(super) fn resume<'a>(
        &'a self,
        context: &'a Context,
        coding: Digest,
        pieces: impl IntoIterator<Item = Piece>,
    ) -> Unfinished<'a> {
        let rows = pieces.into_iter().map(|piece| (piece, self.take(coding, piece))).collect();
        Unfinished { leftovers: self, context, coding, rows }
    }
}

/// A fetch under way. However it ends, whatever has not been taken out of it is left over.
pub(super) struct Unfinished<'a> {
    leftovers: &'a Leftovers,
    context: &'a Context,
    coding: Digest,
    pub(super) rows: Rows,
}

impl Drop for Unfinished<'_> {
    fn drop(&mut self) {
        self.leftovers.keep(self.coding, std::mem::take(&mut self.rows), self.context.uptime());
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::view::alone::Alone;

    #[test]
    fn a_fetch_that_is_dropped_resumes_once_and_memory_stays_bounded() {
        let (Alone { context, .. }, leftovers) = (&Alone::new(), Leftovers::default());
        let resume = |coding| leftovers.resume(context, Digest([coding; 32]), [Piece::Data]);
        resume(1).rows.insert(Piece::Data, vec![7; 10]);
        assert!(resume(2).rows[&Piece::Data].is_empty());
        let resumed = resume(1);
        assert_eq!(resumed.rows[&Piece::Data], [7; 10]);
        assert!(resume(1).rows[&Piece::Data].is_empty());
        drop(resumed);

        resume(2).rows.insert(Piece::Data, vec![0; MAX_BYTES + 1]);
        assert!(resume(1).rows[&Piece::Data].is_empty());
        assert_eq!(resume(2).rows[&Piece::Data].len(), MAX_BYTES + 1);
    }
}
