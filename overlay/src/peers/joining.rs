//! Asking a member to be let in.

use std::time::Duration;

use grouping::{Application, GroupId, LogHeight, MemberId, Pass, Signed};

use super::cards::own_card;
use crate::context::{CommandError, Context};
use crate::wire::{Joining, PeerError, Reply, Request};

/// Returns a height of the log that holds the admission.
pub(crate) async fn apply(
    context: &Context,
    sponsor: MemberId,
    group: GroupId,
    said: u64,
    pass: Pass,
    timeout: Duration,
) -> Result<LogHeight, CommandError> {
    let (vote_key, profile) = (context.stored_vote_key()?.public(), context.settings.profile.clone());
    let application = Signed::new(Application { group, said, vote_key, profile }, &context.identity);
    let joining = Joining { application, pass, card: own_card(context, group, 0) };
    let request = Request::Join(Box::new(joining));
    let (sponsor, answer) = match context.ask(sponsor, &request, timeout).await {
        Ok(Reply::AskDuty(card)) if card.is_genuine() && card.body.group == group && card.signer != context.me => {
            context.transport.learn(card.signer, &card.body.addresses);
            (card.signer, context.ask(card.signer, &request, timeout).await)
        }
        answer => (sponsor, answer),
    };
    match answer {
        Ok(Reply::Done(height)) => Ok(height),
        other => Err(not_let_in(sponsor, other)),
    }
}

pub(crate) fn not_let_in(member: MemberId, answer: Result<Reply, PeerError>) -> CommandError {
    CommandError::NotLetIn { member, source: answer.err().unwrap_or(PeerError::BadReply) }
}
