//! Logging what this member does to files.

use std::sync::Arc;

use grouping::files::{Deed, FileStatement};
use grouping::{Group, Motion, Signed};

use crate::consensus::Consensus;
use crate::context::{CommandError, Context};
use crate::foundation::Foundation;
use crate::peers::Peers;
use crate::view::View;

/// Puts this member's deeds on files into the log.
pub(crate) struct Deeds {
    context: Arc<Context>,
    view: Arc<View>,
    peers: Arc<Peers>,
    consensus: Arc<Consensus>,
    /// A member's deeds are numbered, so it offers one at a time.
    doing: tokio::sync::Mutex<()>,
}

impl Deeds {
    pub(crate) fn new(foundation: &Foundation) -> Arc<Self> {
        let Foundation { context, view, peers, consensus, .. } = foundation;
        Arc::new(Self {
            context: context.clone(),
            view: view.clone(),
            peers: peers.clone(),
            consensus: consensus.clone(),
            doing: tokio::sync::Mutex::default(),
        })
    }

    /// Returns once the log has the deed.
    pub(super) async fn log_deed(&self, deed: Deed) -> Result<(), CommandError> {
        let _doing = self.doing.lock().await;
        let done = |group: &Group| group.shelf().done_by(self.view.me());
        let (before, digest) = (done(&self.view.group()).0, deed.digest());
        let motion = |group: &Group| {
            let statement = FileStatement { group: group.id(), done: done(group).0, deed: deed.clone() };
            Motion::File(Box::new(Signed::new(statement, &self.context.identity)))
        };
        self.consensus.get_logged(motion, |group| done(group).0 > before && done(group).1 == digest).await
    }

    /// For workers, which look at the log again in their next pass.
    pub(super) async fn try_deed(&self, deed: Deed) {
        if self.peers.has_quorum(&self.view.group())
            && let Err(error) = self.log_deed(deed).await
        {
            tracing::debug!(%error, "a deed was not logged");
        }
    }
}
