//! The operator's cap on upload. Every byte counts against it, but only long messages wait, so votes get through.

use std::num::NonZeroU64;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

/// Timers are coarser than pieces, so this much unused time may be made up for.
const BURST: Duration = Duration::from_millis(20);

/// Once the cap is overdrawn by this much, as by relayed traffic, short messages wait too.
const MAX_DEBT: Duration = Duration::from_secs(2);

struct Account {
    /// When all that has been charged is sent, at the cap's rate.
    free_at: Instant,
    /// Bytes that have had their turn, and have not reached a socket yet.
    prepaid: usize,
}

pub(super) struct Cap {
    bytes_per_second: NonZeroU64,
    account: Mutex<Account>,
    /// Pieces wait here and not in the account, so that they never overdraw it.
    queue: tokio::sync::Mutex<()>,
}

impl Cap {
    pub(super) fn new(bytes_per_second: NonZeroU64) -> Self {
        let account = Mutex::new(Account { free_at: Instant::now(), prepaid: 0 });
        Self { bytes_per_second, account, queue: tokio::sync::Mutex::default() }
    }

    /// Returns when these bytes may start.
    fn charge(&self, account: &mut Account, bytes: usize) -> Instant {
        let now = Instant::now();
        let start = account.free_at.max(now.checked_sub(BURST).unwrap_or(now));
        account.free_at = start + Duration::from_secs_f64(bytes as f64 / self.bytes_per_second.get() as f64);
        start
    }

    /// Waits until a piece of a long message may go.
    pub(super) async fn turn(&self, bytes: usize) {
        let _first = self.queue.lock().await;
        let start = self.charge(&mut self.account.lock(), bytes);
        sleep_until(start).await;
        self.account.lock().prepaid += bytes;
    }

    /// For all that a socket has sent. Returns until when it must then wait, if at all.
    pub(super) fn note_sent(&self, bytes: usize) -> Option<Instant> {
        let mut account = self.account.lock();
        let paid = bytes.min(account.prepaid);
        account.prepaid -= paid;
        self.charge(&mut account, bytes - paid);
        (account.free_at > Instant::now() + MAX_DEBT).then(|| account.free_at - MAX_DEBT)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn long_messages_leave_room_for_short_ones_which_wait_only_in_a_flood() {
        let (cap, began) = (Cap::new(NonZeroU64::new(10_000).unwrap()), Instant::now());
        let send = async || {
            for _ in 0..10 {
                cap.turn(900).await;
                assert_eq!(cap.note_sent(900), None);
                assert_eq!(cap.note_sent(100), None);
            }
        };
        futures::future::join_all((0..20).map(|_| send())).await;
        assert_eq!(began.elapsed().as_secs_f64().round(), 20.0);
        assert!(cap.note_sent(30_000).is_some());
    }
}
