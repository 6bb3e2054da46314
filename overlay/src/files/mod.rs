//! Members' files: putting, getting and looking after them. They use what the chain leaves, in a folder of their own.

mod checking;
mod cipher;
mod get;
mod holders;
mod holding;
mod manage;
mod mending;
mod put;
mod shedding;
mod tidying;
mod wrapping;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;
use std::time::Duration;

use grouping::files::{Deed, FileObjection, FileStatement, UploadId};
use grouping::{Group, MemberId, Motion, Signed};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

pub use manage::{FileHealth, FileInfo, FileList};
pub use put::NewFile;

use crate::session::Session;
use crate::{CommandError, PeerError};

/// Stripes in transit at once, in all. That bounds memory, and leaves half of each peer's bulk lane to the chain.
const STRIPES_AT_ONCE: usize = 3;

/// Why a file was not put, got or changed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum FileError {
    #[error(transparent)]
    Command(#[from] CommandError),
    #[error(transparent)]
    Objection(#[from] FileObjection),
    #[error("several files have an ID that starts so; give more digits")]
    Ambiguous,
    #[error("nothing was stored: {0}")]
    Input(io::Error),
    #[error("nothing was stored: the file is not the {0} bytes long that it was at the start")]
    Changed(u64),
    #[error("nothing was stored: member {member:.8} did not take a fragment ({source}), and no other can; try again")]
    NotTaken { member: MemberId, source: PeerError },
    #[error(
        "no member has passed the file's key to this one yet; try again when its owner or another reader is online"
    )]
    NoKey,
    #[error(
        "the file does not decrypt with the key that this member was given; its owner can run `gcblock file rules`"
    )]
    WrongKey,
    #[error("this member is reading the file already, and its reads are counted; wait for that read to end")]
    BeingRead,
    #[error("too few holders gave their fragments of stripe {0}; see `gcblock file show`, and try again")]
    Unavailable(u32),
}

pub(crate) struct Filing {
    /// A member's deeds are numbered, so it offers one at a time.
    doing: tokio::sync::Mutex<()>,
    /// This member's uploads that somebody is still feeding. Any other that it has in the log is abandoned.
    uploading: Mutex<BTreeSet<UploadId>>,
    /// The counted reads in progress here, each with the uptime until which it keeps a second one out.
    reading: Mutex<BTreeMap<UploadId, Duration>>,
    /// The stripes of open uploads that this member has taken a fragment of.
    taken: Mutex<BTreeMap<(UploadId, u32), (tfr::Digest, tfr::FragmentNo)>>,
    /// The stripes that this member may be about to delete, and so does not list.
    shedding: Mutex<BTreeSet<tfr::Digest>>,
    stripe_turns: Semaphore,
    serving_turns: Semaphore,
}

impl Default for Filing {
    fn default() -> Self {
        let (doing, uploading, reading, taken, shedding) = Default::default();
        let (stripe_turns, serving_turns) = (Semaphore::new(STRIPES_AT_ONCE), Semaphore::new(STRIPES_AT_ONCE));
        Self { doing, uploading, reading, taken, shedding, stripe_turns, serving_turns }
    }
}

/// The worker.
pub(crate) async fn keep(session: Arc<Session>) {
    futures::future::join3(tidying::tidy(&session), mending::mend(&session), checking::check(&session)).await;
}

impl Session {
    /// Returns once the log has the deed.
    async fn log_deed(&self, deed: Deed) -> Result<(), CommandError> {
        let _doing = self.filing.doing.lock().await;
        let done = |group: &Group| group.shelf().done_by(self.me());
        let (before, digest) = (done(&self.group()).0, deed.digest());
        let motion = |group: &Group| {
            let statement = FileStatement { group: group.id(), done: done(group).0, deed: deed.clone() };
            Motion::File(Box::new(Signed::new(statement, &self.base.identity)))
        };
        self.get_logged(motion, |group| done(group).0 > before && done(group).1 == digest).await
    }

    /// For workers, which look at the log again in their next pass.
    async fn try_deed(&self, deed: Deed) {
        if self.has_quorum(&self.group())
            && let Err(error) = self.log_deed(deed).await
        {
            tracing::debug!(%error, "a deed was not logged");
        }
    }
}
