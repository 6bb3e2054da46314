//! The sidecar as its users hold it. Each method only passes the call on.

mod archive;
mod commands;
mod damaged_log;
mod dispatch;
mod entering;
mod fatal;
mod files;
mod membership;

use std::convert::Infallible;
use std::io;
use std::sync::Arc;

use grouping::{Group, MemberId};

pub use fatal::Fatal;
use membership::Membership;

use crate::api::status::Status;
use crate::context::{CommandError, Parts};
use crate::ports::Inbox;
use crate::session::Session;

/// A handle to a sidecar. It does nothing until [`run`](Self::run) is awaited.
#[derive(Clone)]
pub struct Sidecar {
    pub(crate) membership: Arc<Membership>,
}

impl Sidecar {
    /// Loads what is stored. It blocks, and needs neither the node, nor any peer, nor free room.
    ///
    /// A damaged table is set aside. One from a newer version is an error, and stays as it is.
    pub fn open(parts: Parts) -> io::Result<Self> {
        Membership::open(parts).map(|membership| Self { membership })
    }

    pub fn id(&self) -> MemberId {
        self.membership.id()
    }

    /// What this sidecar's group has agreed, as far as it knows.
    pub fn group(&self) -> Option<Arc<Group>> {
        self.membership.group()
    }

    /// Whether it holds fragments and is in no group, as after a lost or damaged log.
    pub fn awaits_its_log(&self) -> bool {
        self.membership.awaits_its_log()
    }

    pub fn status(&self) -> Status {
        self.membership.status()
    }

    /// Does the sidecar's work until something fails. Dropping the future at any moment is as safe as a crash.
    pub async fn run(&self, inbox: Inbox) -> Result<Infallible, Fatal> {
        self.membership.run(inbox).await
    }

    fn session(&self) -> Result<Arc<Session>, CommandError> {
        self.membership.session()
    }
}
