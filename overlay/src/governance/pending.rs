//! What the operator has asked for and the group has yet to do. It is stored, so it outlasts the command and a crash.

use std::io;
use std::sync::Arc;

use grouping::{Epoch, Group, MemberId, Policy, Standing};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tfr::{Layout, LayoutId};

use crate::context::Context;
use crate::foundation::Foundation;
use crate::peers::Peers;
use crate::store::Name;
use crate::view::View;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct PendingOperations {
    pub(crate) leaving: Option<Leaving>,
    pub(crate) reshape: Option<Reshaping>,
    /// A policy, and the revision that it replaces.
    pub(crate) policy: Option<(u32, Policy)>,
    pub(crate) recovering: Option<Recovering>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Reshaping {
    pub(crate) replaces: LayoutId,
    pub(crate) layout: Layout,
    /// `None` is the seating that follows from the log.
    pub(crate) seated: Option<Vec<MemberId>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Leaving {
    pub(crate) force: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Recovering {
    pub(crate) epoch: Epoch,
    /// The members that were online when the operator asked. It does not go ahead without one of them, or a link that
    /// drops would leave each survivor a group of its own.
    pub(crate) with: Vec<MemberId>,
    /// Members that are online, and are not waited for.
    pub(crate) without: Vec<MemberId>,
}

/// Keeps the operator's pending commands.
pub(crate) struct Operations {
    context: Arc<Context>,
    view: Arc<View>,
    peers: Arc<Peers>,
    pending: Mutex<PendingOperations>,
    /// Held while they are written, so that the disk sees them in order.
    writing: tokio::sync::Mutex<()>,
}

impl Operations {
    pub(crate) fn open(foundation: &Foundation) -> io::Result<Arc<Self>> {
        let Foundation { context, view, peers, .. } = foundation;
        Ok(Arc::new(Self {
            context: context.clone(),
            view: view.clone(),
            peers: peers.clone(),
            pending: Mutex::new(context.store.table.get(Name::PendingOperations)?.unwrap_or_default()),
            writing: tokio::sync::Mutex::default(),
        }))
    }

    pub(crate) fn pending(&self) -> PendingOperations {
        self.pending.lock().clone()
    }

    pub(crate) async fn update(&self, change: impl FnOnce(&mut PendingOperations)) -> io::Result<()> {
        let _writing = self.writing.lock().await;
        let mut pending = self.pending();
        change(&mut pending);
        if pending != self.pending() {
            self.context.save(Name::PendingOperations, pending.clone()).await?;
            *self.pending.lock() = pending;
            self.context.changed.raise();
        }
        Ok(())
    }

    /// Forgets what has come true, or has been overtaken.
    pub(super) async fn drop_finished(&self) -> io::Result<()> {
        self.update(|pending| {
            let group: &Group = &self.view.group();
            pending.leaving.take_if(|_| self.view.standing(group) == Standing::Left);
            pending.reshape.take_if(|operation| operation.replaces != group.current_shape().id());
            pending.policy.take_if(|(revision, _)| *revision != group.policy_revision());
            pending.recovering.take_if(|operation| operation.epoch != group.epoch() || self.peers.has_quorum(group));
        })
        .await
    }
}
