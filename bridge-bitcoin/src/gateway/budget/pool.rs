//! A number of bytes that clients take turns to hold. Those that lag lose theirs, but only when others are waiting.

use std::cmp::Reverse;
use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout};

use crate::connection::Connection;

/// So little is granted at once, since the number of connections bounds it.
const ALWAYS_GRANTED: usize = 64 << 10;
const TOLERATED_LAG: Duration = Duration::from_secs(3);
/// How long a long job keeps its share while others wait.
const TURN: Duration = Duration::from_secs(5);
/// How often those who wait look for clients that lag.
const LAG_INTERVAL: Duration = Duration::from_millis(250);

#[derive(Clone)]
pub(in crate::gateway) struct Pool(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    capacity: usize,
    used: usize,
    holders: HashMap<u64, Claim>,
    last_id: u64,
    /// Oldest first.
    queue: VecDeque<(Claim, oneshot::Sender<Share>)>,
    /// The two ends of the queue take turns: nobody waits for ever, and a crowd does not hold up whoever comes next.
    is_newest_next: bool,
}

struct Claim {
    len: usize,
    client: Connection,
    made: Instant,
}

/// Bytes of a pool, which go back when it is dropped.
pub(in crate::gateway) struct Share {
    pool: Pool,
    id: u64,
    /// It keeps its size until it is dropped.
    is_turn: bool,
}

impl Pool {
    pub(super) fn new(capacity: usize) -> Self {
        Self(Arc::new(Mutex::new(State { capacity, ..State::default() })))
    }

    /// Waits for `len` bytes, or for the whole pool if that is less.
    pub(in crate::gateway) async fn take(&self, len: usize, client: &Connection) -> Share {
        let (grant, mut granted) = oneshot::channel();
        {
            let mut state = self.0.lock();
            let claim = Claim { len: len.min(state.capacity), client: client.clone(), made: Instant::now() };
            if len <= ALWAYS_GRANTED {
                return Share { pool: self.clone(), id: state.hold(claim), is_turn: false };
            }
            state.queue.push_back((claim, grant));
        }
        loop {
            self.admit();
            match timeout(LAG_INTERVAL, &mut granted).await {
                Ok(share) => return share.expect("a claim leaves the queue only with its share"),
                Err(_) => self.0.lock().hang_up_on_laggards(),
            }
        }
    }

    /// Waits for the whole pool, and keeps all of it however little is held.
    pub(super) async fn take_turn(&self, client: &Connection) -> Share {
        let mut share = self.take(usize::MAX, client).await;
        share.is_turn = true;
        share
    }

    fn admit(&self) {
        loop {
            let Some((id, grant)) = self.0.lock().next_grant() else { return };
            // The lock is free again, for this drops the share if its client has just left.
            grant.send(Share { pool: self.clone(), id, is_turn: false }).ok();
        }
    }
}

impl State {
    fn hold(&mut self, claim: Claim) -> u64 {
        self.last_id += 1;
        self.used += claim.len;
        self.holders.insert(self.last_id, claim);
        self.last_id
    }

    fn next_grant(&mut self) -> Option<(u64, oneshot::Sender<Share>)> {
        self.queue.retain(|(_, grant)| !grant.is_closed());
        let index = if self.is_newest_next { self.queue.len().checked_sub(1)? } else { 0 };
        if self.used + self.queue.get(index)?.0.len > self.capacity {
            return None;
        }
        let (claim, grant) = self.queue.remove(index)?;
        self.is_newest_next = !self.is_newest_next;
        Some((self.hold(claim), grant))
    }

    /// The worst first, and no more than those who wait need.
    fn hang_up_on_laggards(&self) {
        let mut staying: Vec<&Claim> = self.holders.values().filter(|claim| !claim.client.is_hung_up()).collect();
        let waiting = self.queue.iter().map(|(claim, _)| claim);
        let mut wanted: usize = waiting.chain(staying.iter().copied()).map(|claim| claim.len).sum();
        staying.retain(|claim| claim.len > ALWAYS_GRANTED && claim.client.lag() > TOLERATED_LAG);
        staying.sort_by_cached_key(|claim| Reverse(claim.client.lag()));
        for claim in staying {
            if wanted <= self.capacity {
                break;
            }
            tracing::warn!("closed the connection of a client that lags, since others wait for the memory it holds");
            claim.client.hang_up();
            wanted -= claim.len;
        }
    }

    fn resize(&mut self, id: u64, len: usize) {
        if let Some(claim) = self.holders.get_mut(&id) {
            self.used = self.used - claim.len + len;
            claim.len = len;
        }
    }
}

impl Share {
    /// Records what is really held. If that overdraws the pool, nobody is admitted until it is back within bounds.
    pub(in crate::gateway) fn resize(&mut self, len: usize) {
        if !self.is_turn {
            self.pool.0.lock().resize(self.id, len);
            self.pool.admit();
        }
    }

    /// Whether others have waited long enough for this to be given up, by one who can go on with less.
    pub(in crate::gateway) fn is_awaited(&self) -> bool {
        let is_overdue =
            |(claim, grant): &(Claim, oneshot::Sender<_>)| !grant.is_closed() && claim.made.elapsed() > TURN;
        self.pool.0.lock().queue.iter().any(is_overdue)
    }

    /// Grows to `len` if there is room now.
    pub(in crate::gateway) fn try_grow(&mut self, len: usize) -> bool {
        let mut state = self.pool.0.lock();
        let others = state.used - state.holders.get(&self.id).map_or(0, |claim| claim.len);
        let fits = len <= ALWAYS_GRANTED || others + len <= state.capacity;
        if fits {
            state.resize(self.id, len);
        }
        fits
    }

    /// `bytes`, holding this share for as long as any view of them lives.
    pub(in crate::gateway) fn attach(self, bytes: Vec<u8>) -> bytes::Bytes {
        struct Held {
            bytes: Vec<u8>,
            _share: Share,
        }
        impl AsRef<[u8]> for Held {
            fn as_ref(&self) -> &[u8] {
                &self.bytes
            }
        }
        bytes::Bytes::from_owner(Held { bytes, _share: self })
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.is_turn = false;
        self.resize(0);
        self.pool.0.lock().holders.remove(&self.id);
    }
}

#[cfg(test)]
mod tests {
    use futures::StreamExt;
    use futures::stream::FuturesOrdered;
    use tokio::time::sleep;

    use super::*;

    const MB: usize = 1 << 20;

    #[tokio::test(start_paused = true)]
    async fn the_oldest_and_the_newest_take_turns() {
        let (pool, client, order) = (Pool::new(MB), Connection::default(), Mutex::new(Vec::new()));
        let turn = async |number| {
            let _share = pool.take(MB, &client).await;
            order.lock().push(number);
            sleep(Duration::from_secs(1)).await;
        };
        (0..6).map(turn).collect::<FuturesOrdered<_>>().count().await;
        assert_eq!(*order.lock(), [0, 5, 1, 4, 2, 3]);
    }

    #[tokio::test(start_paused = true)]
    async fn a_holder_learns_when_another_has_waited_a_whole_turn() {
        let (pool, client) = (Pool::new(MB), Connection::default());
        let share = pool.take(MB, &client).await;
        let watch = async {
            sleep(TURN / 2).await;
            let early = share.is_awaited();
            sleep(TURN).await;
            (early, share.is_awaited())
        };
        let (_, awaited) = tokio::join!(timeout(2 * TURN, pool.take(MB, &client)), watch);
        assert_eq!((awaited, share.is_awaited()), ((false, true), false));
    }

    #[tokio::test(start_paused = true)]
    async fn a_client_that_lags_is_hung_up_on_only_when_its_share_is_needed() {
        let (pool, [worst, slow, prompt, newcomer]) = (Pool::new(3 * MB), [(); 4].map(|()| Connection::default()));
        let (worst_share, _slow, _prompt) =
            (pool.take(MB, &worst).await, pool.take(MB, &slow).await, pool.take(MB, &prompt).await);
        worst.blocked();
        for _ in 0..20 {
            slow.blocked();
            prompt.blocked();
            sleep(Duration::from_secs(1)).await;
            slow.moved(MB / 2);
            prompt.moved(MB);
        }
        let hung_up = || [&worst, &slow, &prompt].map(Connection::is_hung_up);
        assert_eq!(hung_up(), [false; 3]);
        let leave = async {
            worst.hung_up().await;
            drop(worst_share);
        };
        let (_share, ()) = tokio::join!(pool.take(MB, &newcomer), leave);
        assert_eq!(hung_up(), [true, false, false]);
        assert!(timeout(Duration::from_secs(60), pool.take(3 * MB, &newcomer)).await.is_err());
        assert_eq!(hung_up(), [true, true, false]);
    }
}
