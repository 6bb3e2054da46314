//! Requests whose deadline follows their progress.

use std::time::Duration;

use grouping::MemberId;

use super::Context;
use crate::ports::TransportError;
use crate::wire::PeerError;

/// How often to look whether bytes still move.
const PROGRESS_INTERVAL: Duration = Duration::from_millis(500);

/// Which half of an exchange is the long one.
#[derive(Clone, Copy)]
pub(crate) enum Direction {
    Upload,
    Download,
}

impl Context {
    /// Gives `exchange` up once nothing has moved that way between us and `peer` for `silence`.
    ///
    /// Any of our requests counts, since this one may queue behind the others, or share a slow uplink with them.
    pub(crate) async fn while_moving<T>(
        &self,
        peer: MemberId,
        direction: Direction,
        silence: Duration,
        on_progress: impl Fn(),
        exchange: impl Future<Output = Result<T, PeerError>>,
    ) -> Result<T, PeerError> {
        let progress = || match direction {
            Direction::Upload => self.transport.upload_progress(peer),
            Direction::Download => self.transport.bulk_progress(peer),
        };
        let (mut seen, mut moved_at) = (progress(), self.uptime());
        let stands_still = async {
            while self.uptime() - moved_at < silence {
                tokio::time::sleep(PROGRESS_INTERVAL.min(silence)).await;
                let count = progress();
                if count != seen {
                    (seen, moved_at) = (count, self.uptime());
                    on_progress();
                }
            }
        };
        tokio::select! {
            biased;
            outcome = exchange => outcome,
            () = stands_still => Err(TransportError::TimedOut.into()),
        }
    }
}
