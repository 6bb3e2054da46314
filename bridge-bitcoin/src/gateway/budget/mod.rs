//! The memory that all clients' requests and replies may take together.
//!
//! It has parts, which are taken in the order of their fields and each at one go. So nobody waits for a part while
//! holding it or a later one, and no two clients can wait for each other.

mod pool;

use std::time::Duration;

use self::pool::Pool;
pub(super) use self::pool::Share;
use crate::connection::Connection;

/// Core's limit on a request, and some to spare.
const REQUESTS_LEN: usize = 40 << 20;
const INSPECTED_LEN: usize = 32 << 20;
const SMALL_REPLIES_LEN: usize = 16 << 20;
const LARGE_REPLIES_LEN: usize = 80 << 20;
/// The node hangs up on a reply that is left unread for 30 s.
const INSPECTION_PATIENCE: Duration = Duration::from_secs(10);

/// What to reserve for a block, or for the outputs that it spends, before its length is known.
pub(super) const RECORD_LEN: usize = overlay::USUAL_RECORD_LEN;

pub(super) struct Budget {
    pub requests: Pool,
    /// The node's replies, while we look through them.
    inspected: Pool,
    /// So that single blocks never queue behind batches and JSON alone.
    small_replies: Pool,
    large_replies: Pool,
    /// One client's turn to have a long record, and the reply that is made of it. Whoever waits for it holds no room
    /// for a reply, and whoever has it needs none.
    long_record: Pool,
}

impl Default for Budget {
    fn default() -> Self {
        Self {
            requests: Pool::new(REQUESTS_LEN),
            inspected: Pool::new(INSPECTED_LEN),
            small_replies: Pool::new(SMALL_REPLIES_LEN),
            large_replies: Pool::new(LARGE_REPLIES_LEN),
            long_record: Pool::new(tfr::MAX_LONG_RECORD_LEN),
        }
    }
}

impl Budget {
    /// Room to hold a reply of the node's whole. `None` if it must be streamed instead.
    pub(super) async fn to_inspect(&self, len: usize, client: &Connection) -> Option<Share> {
        if len > INSPECTED_LEN {
            return None;
        }
        tokio::time::timeout(INSPECTION_PATIENCE, self.inspected.take(len, client)).await.ok()
    }

    pub(super) async fn to_hold_long_record(&self, client: &Connection) -> Share {
        self.long_record.take_turn(client).await
    }

    /// Room to make a reply in, and to keep it until the client has read it.
    pub(super) async fn to_reply(&self, len: usize, client: &Connection) -> Share {
        tokio::select! {
            biased;
            share = self.small_replies.take(len, client), if len <= 2 * RECORD_LEN => share,
            share = self.large_replies.take(len, client) => share,
        }
    }
}
