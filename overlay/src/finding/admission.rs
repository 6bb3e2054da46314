//! Joining an open group without a ticket.

use grouping::{GroupId, MemberId, Pass};

use super::Finder;
use super::messages::REPLY_TIME;
use crate::context::CommandError;
use crate::wire::{PeerError, Reply, Request};

impl Finder {
    /// The transport must know where `duty` is.
    pub(super) async fn join_open(&self, duty: MemberId) -> Result<GroupId, CommandError> {
        match self.sidecar.membership.context.ask(duty, &Request::Describe, REPLY_TIME).await {
            Ok(Reply::Description(description)) => {
                self.sidecar.membership.join_through(duty, description.group, Pass::Open).await
            }
            other => Err(CommandError::NotLetIn { member: duty, source: other.err().unwrap_or(PeerError::BadReply) }),
        }
    }
}
