//! Joining an open group without a ticket: the newcomer's request, and the duty node's own measurement.

use grouping::{GroupId, MemberId, Motion, Objection, Pass};

use super::messages::REPLY_TIME;
use crate::base::PeerError;
use crate::session::Session;
use crate::wire::{Refusal, Reply, Request};
use crate::{CommandError, Sidecar};

impl Sidecar {
    /// The transport must know where `duty` is.
    pub(super) async fn join_open(&self, duty: MemberId) -> Result<GroupId, CommandError> {
        match self.base.ask(duty, &Request::Describe, REPLY_TIME).await {
            Ok(Reply::Description(description)) => self.join_through(duty, description.group, Pass::Open).await,
            other => Err(CommandError::NotLetIn { member: duty, source: other.err().unwrap_or(PeerError::BadReply) }),
        }
    }
}

impl Session {
    /// Whether a stranger's admission may go to the log. The log checks every term but the distance.
    pub(crate) async fn vet(&self, stranger: MemberId, admission: &Motion) -> Result<(), Refusal> {
        let group = self.group();
        let objected = |objection: Objection| Refusal::Because(objection.to_string());
        let limit = group.policy().open.ok_or_else(|| objected(Objection::NeedsTicket))?.max_round_trip;
        if group.duty() != self.me() {
            return Err(Refusal::Because("it is no longer the duty node; try again".into()));
        }
        group.preview(admission, self.base.now().wall).map_err(objected)?;
        match self.base.transport.round_trip(stranger, REPLY_TIME).await {
            Ok(measured) if measured <= limit => Ok(()),
            Ok(measured) => Err(Refusal::Because(format!(
                "this sidecar is too far: the duty node measured {} ms, and the group allows {} ms",
                measured.as_millis(),
                limit.as_millis()
            ))),
            Err(error) => Err(Refusal::Because(format!("the duty node could not measure this sidecar: {error}"))),
        }
    }
}
