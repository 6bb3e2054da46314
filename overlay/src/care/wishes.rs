//! What the operator has asked for and the group has yet to do. It is stored, so it outlasts the command and a crash.

use std::io;

use grouping::{Epoch, Group, MemberId, Policy, Standing};
use serde::{Deserialize, Serialize};
use tfr::{Layout, LayoutId};

use crate::session::Session;
use crate::store::Name;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Wishes {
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

impl Session {
    pub(crate) fn wishes(&self) -> Wishes {
        self.care.wishes.lock().clone()
    }

    pub(crate) async fn wish(&self, change: impl FnOnce(&mut Wishes)) -> io::Result<()> {
        let _wishing = self.care.wishing.lock().await;
        let mut wishes = self.wishes();
        change(&mut wishes);
        if wishes != self.wishes() {
            self.base.save(Name::Wishes, wishes.clone()).await?;
            *self.care.wishes.lock() = wishes;
            self.base.changed.raise();
        }
        Ok(())
    }

    /// Forgets what has come true, or has been overtaken.
    pub(super) async fn review_wishes(&self) -> io::Result<()> {
        self.wish(|wishes| {
            let group: &Group = &self.group();
            wishes.leaving.take_if(|_| self.standing(group) == Standing::Left);
            wishes.reshape.take_if(|wish| wish.replaces != group.current_shape().id());
            wishes.policy.take_if(|(revision, _)| *revision != group.policy_revision());
            wishes.recovering.take_if(|wish| wish.epoch != group.epoch() || self.has_quorum(group));
        })
        .await
    }
}
