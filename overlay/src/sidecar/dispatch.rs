//! Taking requests from the network, and passing each to what answers it.

use std::net::IpAddr;
use std::sync::Arc;

use grouping::MemberId;
use tokio::task::JoinSet;

use super::fatal::Fatal;
use super::membership::Membership;
use crate::ports::{Inbox, Incoming};
use crate::runtime::Counter;
use crate::wire;
use crate::wire::{Refusal, Reply, Request};

impl Membership {
    /// The transport bounds how many requests each peer has open.
    pub(crate) async fn answer_all(self: &Arc<Self>, mut inbox: Inbox) -> Fatal {
        let mut answers = JoinSet::new();
        loop {
            tokio::select! {
                biased;
                Some(outcome) = answers.join_next() => if outcome.is_err() {
                    return Fatal::of_worker(outcome);
                },
                incoming = inbox.recv() => match incoming {
                    Some(incoming) => drop(answers.spawn(self.clone().answer(incoming))),
                    None => return Fatal::NetworkStopped,
                },
            }
        }
    }

    async fn answer(self: Arc<Self>, Incoming { from, ip, bytes, reply }: Incoming) {
        self.context.telemetry.count(Counter::Received, bytes.len());
        let request = wire::decode(&bytes);
        drop(bytes);
        let answer = match request {
            Some(request) => self.reply_to(from, ip, request).await,
            None => Err(Refusal::Malformed),
        };
        let answer = wire::encode(&answer.unwrap_or_else(Reply::Refused));
        self.context.telemetry.count(Counter::Sent, answer.len());
        reply.send(answer).ok();
    }

    async fn reply_to(&self, from: MemberId, ip: Option<IpAddr>, request: Request) -> Result<Reply, Refusal> {
        let session = self.session().map_err(|_| Refusal::NoGroup);
        match request {
            Request::Remind(card) => self.be_reminded(from, &card).await,
            Request::Describe => Ok(Reply::Description(session?.responder.describe(from))),
            Request::Join(joining) => session?.sponsor.sponsor(from, ip, *joining).await,
            Request::InGroup { group, height, request } => {
                session?.responder.answer_member(from, group, height, request).await
            }
        }
    }
}
