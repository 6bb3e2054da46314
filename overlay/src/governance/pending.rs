//! What the operator has asked for and the group has yet to do. It is stored, so it outlasts the command and a crash.

use std::io;
use std::mem::discriminant;
use std::sync::Arc;

use grouping::{Epoch, Group, MemberId, Policy, Resolution, Standing};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tfr::{Layout, LayoutId};

use super::orders::is_open;
use crate::consensus::Consensus;
use crate::context::Context;
use crate::foundation::Foundation;
use crate::peers::Peers;
use crate::store::Name;
use crate::view::View;

/// Each is an endorsement in every heartbeat with news. Beyond this many, the oldest goes.
const MAX_ORDERS: usize = 256;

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
    consensus: Arc<Consensus>,
    pending: Mutex<PendingOperations>,
    /// The operator's other resolutions. They are stored apart, since an older version must read the rest.
    orders: Mutex<Vec<Resolution>>,
    /// Held while they are written, so that the disk sees them in order.
    writing: tokio::sync::Mutex<()>,
}

impl Operations {
    pub(crate) fn open(foundation: &Foundation) -> io::Result<Arc<Self>> {
        let Foundation { context, view, peers, consensus, .. } = foundation;
        Ok(Arc::new(Self {
            context: context.clone(),
            view: view.clone(),
            peers: peers.clone(),
            pending: Mutex::new(context.store.table.get(Name::PendingOperations)?.unwrap_or_default()),
            consensus: consensus.clone(),
            orders: Mutex::new(context.store.table.get(Name::Orders)?.unwrap_or_default()),
            writing: tokio::sync::Mutex::default(),
        }))
    }

    pub(crate) fn pending(&self) -> PendingOperations {
        self.pending.lock().clone()
    }

    pub(crate) async fn update(&self, change: impl FnOnce(&mut PendingOperations)) -> io::Result<()> {
        self.update_stored(Name::PendingOperations, &self.pending, change).await
    }

    pub(crate) fn orders(&self) -> Vec<Resolution> {
        self.orders.lock().clone()
    }

    /// It replaces an earlier word on the same setting.
    pub(crate) async fn add_order(&self, order: Resolution) -> io::Result<()> {
        let is_setting = matches!(order, Resolution::SetInvites { .. } | Resolution::SetFillPast { .. });
        self.update_orders(|orders| {
            orders.retain(|old| *old != order && !(is_setting && discriminant(old) == discriminant(&order)));
            orders.drain(..orders.len().saturating_sub(MAX_ORDERS - 1));
            orders.push(order);
        })
        .await
    }

    pub(crate) async fn update_orders(&self, change: impl FnOnce(&mut Vec<Resolution>)) -> io::Result<()> {
        self.update_stored(Name::Orders, &self.orders, change).await
    }

    /// The change shows only once it is on disk.
    async fn update_stored<T>(&self, name: Name, current: &Mutex<T>, change: impl FnOnce(&mut T)) -> io::Result<()>
    where
        T: Clone + PartialEq + Serialize + Send + 'static,
    {
        let _writing = self.writing.lock().await;
        let mut changed = current.lock().clone();
        change(&mut changed);
        if changed != *current.lock() {
            self.context.save(name, changed.clone()).await?;
            *current.lock() = changed;
            self.context.changed.raise();
        }
        Ok(())
    }

    /// Forgets what has come true, or has been overtaken.
    pub(super) async fn drop_finished(&self) -> io::Result<()> {
        self.update_orders(|orders| {
            let (group, now) = (self.view.group(), self.context.now().wall);
            orders.retain(|order| is_open(order, &group, now, |member| self.peers.is_absent(&group, member)));
        })
        .await?;
        self.update(|pending| {
            let group: &Group = &self.view.group();
            pending.leaving.take_if(|_| self.view.standing(group) == Standing::Left);
            pending.reshape.take_if(|operation| operation.replaces != group.current_shape().id());
            pending.policy.take_if(|(revision, _)| *revision != group.policy_revision());
            pending
                .recovering
                .take_if(|operation| operation.epoch != group.epoch() || !self.consensus.is_stalled(group));
        })
        .await
    }
}
