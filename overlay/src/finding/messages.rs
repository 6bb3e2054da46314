//! What strangers say to each other while they look for a group. It is encoded as in [`crate::wire`].
//!
//! Variants and their order are part of the protocol. New ones go at the end.

use std::time::Duration;

use grouping::{MemberId, Policy, at_most};
use serde::{Deserialize, Serialize};
use tfr::Layout;

use crate::ports::{Discovery, Incoming, MAX_FOUND};
use crate::wire;
use crate::wire::{MAX_ADDRESSES, PeerError, Refusal, Ticket};

/// The most sidecars that are measured at once, and the most tickets in one report.
pub(super) const BATCH: usize = 8;

/// Enough to connect and ask.
pub(super) const REPLY_TIME: Duration = Duration::from_secs(20);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum Question {
    /// To a member of an open group: whom does a newcomer ask?
    Offer,
    /// Some others in the directory.
    Neighbours,
    Measure(#[serde(deserialize_with = "at_most::<_, _, BATCH>")] Vec<Contact>),
    /// To a bootstrap node, again and again. It never calls back, so a sidecar behind NAT can wait there too.
    Wait(Report),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum Answer {
    Refused(Refusal),
    Offer { chain: String, duty: Contact },
    Neighbours(#[serde(deserialize_with = "at_most::<_, _, MAX_FOUND>")] Vec<Contact>),
    Measured(#[serde(deserialize_with = "at_most::<_, _, BATCH>")] Vec<RoundTrip>),
    Order(Order),
}

/// A sidecar, and where somebody says that it is.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Contact {
    pub(super) id: MemberId,
    #[serde(deserialize_with = "at_most::<_, _, MAX_ADDRESSES>")]
    pub(super) addresses: Vec<String>,
}

/// `None` if it could not be reached.
pub(super) type RoundTrip = (MemberId, Option<Duration>);

/// A waiting sidecar's registration, and what came of its last order. Sending one twice does no harm.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Report {
    pub(super) chain: String,
    #[serde(deserialize_with = "at_most::<_, _, MAX_ADDRESSES>")]
    pub(super) addresses: Vec<String>,
    pub(super) progress: Progress,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum Progress {
    Waiting,
    Measured(#[serde(deserialize_with = "at_most::<_, _, BATCH>")] Vec<RoundTrip>),
    /// It has founded or joined a group, and has made these tickets for it.
    Placed(#[serde(deserialize_with = "at_most::<_, _, BATCH>")] Vec<Ticket>),
    /// It could not found or join the group.
    Failed,
}

/// What a bootstrap node wants next.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Order {
    Wait { pause: Duration, waiting: u32, needed: u32 },
    Measure(#[serde(deserialize_with = "at_most::<_, _, BATCH>")] Vec<Contact>),
    Found(Box<Terms>),
    Invite(u8),
    Join(Box<Ticket>),
    Done,
}

/// What a new group is founded on.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Terms {
    pub(super) layout: Layout,
    pub(super) policy: Policy,
}

/// Never returns [`Answer::Refused`].
pub(super) async fn ask(network: &dyn Discovery, to: MemberId, question: &Question) -> Result<Answer, PeerError> {
    let patience = if matches!(question, Question::Measure(_)) { 3 * REPLY_TIME } else { REPLY_TIME };
    match wire::decode(&network.request_finding(to, &wire::encode(question), patience).await?) {
        Some(Answer::Refused(refusal)) => Err(refusal.into()),
        Some(answer) => Ok(answer),
        None => Err(PeerError::BadReply),
    }
}

pub(super) fn question_in(incoming: &Incoming) -> Result<Question, Refusal> {
    wire::decode(&incoming.bytes).ok_or(Refusal::Malformed)
}

pub(super) fn reply(incoming: Incoming, answer: Result<Answer, Refusal>) {
    // The asker may have given up.
    incoming.reply.send(wire::encode(&answer.unwrap_or_else(Answer::Refused))).ok();
}
