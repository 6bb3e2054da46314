//! Readers take turns to have a long record in memory.

use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::{Mutex, OwnedMutexGuard};

#[derive(Default)]
pub(super) struct LongTurns(Arc<Mutex<()>>);

/// It ends with its last clone.
#[derive(Clone)]
pub(super) struct LongTurn {
    _guard: Arc<OwnedMutexGuard<()>>,
}

impl LongTurns {
    pub(super) async fn take(&self) -> LongTurn {
        LongTurn { _guard: Arc::new(self.0.clone().lock_owned().await) }
    }
}

impl LongTurn {
    /// `record`, holding this turn for as long as any view of it lives.
    pub(super) fn attach(self, record: Vec<u8>) -> Bytes {
        struct Held {
            record: Vec<u8>,
            _turn: LongTurn,
        }
        impl AsRef<[u8]> for Held {
            fn as_ref(&self) -> &[u8] {
                &self.record
            }
        }
        Bytes::from_owner(Held { record, _turn: self })
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt as _;

    use super::*;

    #[test]
    fn the_next_turn_begins_when_the_last_view_of_the_record_is_gone() {
        let turns = LongTurns::default();
        let view = turns.take().now_or_never().unwrap().attach(vec![1, 2, 3]).slice(1..);
        assert!(turns.take().now_or_never().is_none());
        drop(view);
        assert!(turns.take().now_or_never().is_some());
    }
}
