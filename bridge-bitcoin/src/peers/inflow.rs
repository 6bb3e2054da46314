//! Reading a peer's messages within the operator's rate, and counting what arrives.

use std::io;
use std::num::NonZeroU64;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncReadExt as _};
use tokio::time::{Instant, sleep_until};

use crate::p2p_wire::{Head, Magic, Message, invalid};

/// Links take turns at the rate by so many bytes.
pub(super) const PIECE_LEN: usize = 16 << 10;
/// What a peer may send between two blocks. We ask for nothing else, so an honest one sends a few hundred bytes.
const MAX_CHATTER: usize = 1 << 20;
const HEAD_LEN: usize = 24;
/// Timers are coarse, so a reader may make up for this much lost time.
const SLACK: Duration = Duration::from_millis(20);

/// What all links share.
pub(super) struct Meter {
    /// Bytes a second.
    rate: Option<NonZeroU64>,
    paid_until: Mutex<Instant>,
    received: AtomicU64,
}

impl Meter {
    pub(super) fn new(rate: Option<NonZeroU64>) -> Self {
        Self { rate, paid_until: Mutex::new(Instant::now()), received: AtomicU64::new(0) }
    }

    pub(super) fn received(&self) -> u64 {
        self.received.load(Ordering::Relaxed)
    }

    /// While this waits, nothing is read, and TCP holds the peer back.
    async fn pay_for(&self, len: usize) {
        self.received.fetch_add(len as u64, Ordering::Relaxed);
        let Some(rate) = self.rate else { return };
        let due = {
            let mut paid_until = self.paid_until.lock();
            let earliest = Instant::now().checked_sub(SLACK).unwrap_or(*paid_until);
            *paid_until = earliest.max(*paid_until) + Duration::from_secs_f64(len as f64 / rate.get() as f64);
            *paid_until
        };
        sleep_until(due).await;
    }
}

pub(super) enum Incoming {
    /// Its checksum is passed over, since its header vouches for more.
    Block(Bytes),
    Other(Message),
}

pub(super) struct Inflow<'a, R> {
    source: R,
    magic: Magic,
    meter: &'a Meter,
    /// Counts the bytes of blocks as they come. Nothing else is progress.
    progress: &'a AtomicU64,
    chatter: usize,
}

impl<'a, R: AsyncRead + Unpin> Inflow<'a, R> {
    pub(super) fn new(source: R, magic: Magic, meter: &'a Meter, progress: &'a AtomicU64) -> Self {
        Self { source, magic, meter, progress, chatter: 0 }
    }

    pub(super) async fn next(&mut self) -> io::Result<Incoming> {
        let head = Head::read(&mut self.source, self.magic).await?;
        let is_block = head.is_of("block");
        self.chatter = if is_block { 0 } else { self.chatter + HEAD_LEN + head.len };
        if self.chatter > MAX_CHATTER {
            return Err(invalid("over 1 MiB that was not asked for"));
        }
        let mut payload = vec![0; head.len];
        for piece in payload.chunks_mut(PIECE_LEN) {
            self.source.read_exact(piece).await?;
            self.progress.fetch_add(if is_block { piece.len() as u64 } else { 0 }, Ordering::Relaxed);
            self.meter.pay_for(piece.len()).await;
        }
        Ok(if is_block { Incoming::Block(payload.into()) } else { Incoming::Other(head.with(payload)) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MAGIC: Magic = [1, 2, 3, 4];

    async fn stream_of(messages: &[(&str, usize)]) -> Vec<u8> {
        let mut stream = Vec::new();
        for &(name, len) in messages {
            Message::new(name, vec![7; len]).write(&mut stream, MAGIC).await.unwrap();
        }
        stream
    }

    #[tokio::test(start_paused = true)]
    async fn links_keep_to_the_rate_together() {
        let (stream, meter) = (stream_of(&[("block", 500_000)]).await, Meter::new(NonZeroU64::new(100_000)));
        let (began, progress) = (Instant::now(), AtomicU64::new(0));
        let read = async || Inflow::new(&stream[..], MAGIC, &meter, &progress).next().await.is_ok();
        assert_eq!(tokio::join!(read(), read()), (true, true));
        assert_eq!((began.elapsed().as_secs_f64().round(), meter.received()), (10.0, 1_000_000));
    }

    #[tokio::test]
    async fn other_messages_are_no_progress_and_have_a_limit() {
        let stream = stream_of(&[("inv", 600_000), ("block", 100), ("inv", 600_000), ("inv", 600_000)]).await;
        let (meter, progress) = (Meter::new(None), AtomicU64::new(0));
        let mut inflow = Inflow::new(&stream[..], MAGIC, &meter, &progress);
        for is_read in [true, true, true, false] {
            assert_eq!(inflow.next().await.is_ok(), is_read);
        }
        assert_eq!(progress.load(Ordering::Relaxed), 100);
    }
}
