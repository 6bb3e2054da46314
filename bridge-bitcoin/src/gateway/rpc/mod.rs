//! Mends the JSON-RPC replies in which the node lacks pruned data, and leaves all others as they are.

mod batch;
mod elements;
mod envelope;
mod indexed;
mod question;
mod searches;
pub(super) mod wallets;

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use hyper::StatusCode;

use self::envelope::Envelope;
use self::question::Question;
pub(super) use self::searches::Scans;
use super::caller::Caller;
use super::content::Content;
use super::history::Miss;
use super::mender::Mender;
use super::render::Answer;
use super::upstream::NodeReply;
use crate::connection::Connection;
use crate::http::{self, Response};
use crate::node::rpc::{Refusal, code};

/// An error reply is no longer than this, beside the `id` that it repeats.
const MAX_ERROR_LEN: usize = 1024;
/// While the node is down nobody checks passwords, so a longer batch gets one error for all its calls.
const MAX_CALLS_PUT_OFF: usize = 10_000;

pub(super) async fn mend(
    mender: &Arc<Mender>,
    request: &Bytes,
    reply: NodeReply,
    caller: &Caller,
) -> io::Result<Response> {
    let client = &caller.connection;
    // Any other status means that the node did not run the call, so the request is not even parsed.
    if ![StatusCode::OK, StatusCode::INTERNAL_SERVER_ERROR].contains(&reply.status()) {
        return Ok(reply.pass());
    }
    if elements::is_array(request) {
        return batch::mend(mender, request, reply, caller).await;
    }
    let may_be_error = reply.len() <= request.len() + MAX_ERROR_LEN;
    let question = Question::of(request, mender).filter(|question| may_be_error || question.may_succeed_in_part());
    let Some(question) = question else { return Ok(reply.pass()) };
    let Some(share) = mender.budget.to_inspect(reply.len(), client).await else {
        if question.has_misleading_result() {
            return Ok(not_now(mender, request.clone(), "the gateway is short of memory", client).await);
        }
        return Ok(reply.pass());
    };
    let reply = reply.read(share).await?;
    if !question.is_left_open_by(&Envelope::of(&reply.body), mender) {
        return Ok(reply.pass());
    }
    let (outcome, share) =
        mender.in_room(question.need(), client, |room| question.answer(mender, caller, &reply.body, room)).await;
    let Some((status, mut content)) = replacement(&question, &reply.body, outcome) else { return Ok(reply.pass()) };
    content.push("\n");
    Ok(content.respond(status, http::JSON, share))
}

/// What to send in place of `reply`. `None` if the node's own words are true.
fn replacement(question: &Question, reply: &[u8], outcome: Result<Answer, Miss>) -> Option<(StatusCode, Content)> {
    let reply = Envelope::of(reply);
    let answer = match outcome {
        Ok(answer) => answer,
        // A result without fees is still a result.
        Err(_) if reply.error.is_none() && !question.has_misleading_result() => return None,
        Err(Miss::Unknown | Miss::NotArchived(_)) => return None,
        Err(Miss::Unavailable(reason)) => Err(try_again(&reason)),
        Err(miss @ (Miss::TooLarge | Miss::TooMany | Miss::Long)) => Err(Refusal::new(code::MISC, miss.to_string())),
    };
    Some(reply.around(answer))
}

/// Core's error while it starts is the only one that says "not now", and so the one that clients retry.
fn try_again(reason: &str) -> Refusal {
    Refusal::new(code::WARMING_UP, format!("Temporarily unavailable: {reason}"))
}

/// As much of a request as [`not_now`] needs. A batch is kept until its end anyway.
pub(super) fn envelopes_of(request: &Bytes) -> Bytes {
    if elements::is_array(request) { request.clone() } else { Envelope::of(request).to_text().into() }
}

/// The reply to a request that the node has not run.
pub(super) async fn not_now(mender: &Mender, request: Bytes, reason: &str, client: &Connection) -> Response {
    let put_off = |call: &Envelope| call.around(Err(try_again(reason)));
    let is_batch = elements::is_array(&request);
    let count = if is_batch { elements::of(request.clone()).take(MAX_CALLS_PUT_OFF + 1).count() } else { 1 };
    let share = mender.budget.to_reply(request.len() + count * MAX_ERROR_LEN, client).await;
    let (status, mut content) = if !is_batch {
        put_off(&Envelope::of(&request))
    } else if count > MAX_CALLS_PUT_OFF {
        put_off(&Envelope::default())
    } else {
        let mut content = Content::default();
        content.push("[");
        let calls = elements::of(request).take(count).filter(|call| !Envelope::of(call).is_notification());
        for (index, call) in calls.enumerate() {
            content.push(if index == 0 { "" } else { "," });
            content.append(put_off(&Envelope::of(&call)).1);
        }
        content.push("]");
        (StatusCode::OK, content)
    };
    content.push("\n");
    content.respond(status, http::JSON, share)
}
