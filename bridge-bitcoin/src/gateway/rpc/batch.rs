//! Mends the reply to a batch, a few calls at a time. Core answers in order, and ids need not be unique, so the order
//! is all that pairs a reply with its call.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};
use hyper::StatusCode;
use serde::Deserialize;
use serde_json::json;
use tokio::time::Instant;

use super::elements::{self, Fragment};
use super::envelope::Envelope;
use super::question::Question;
use crate::Method;
use crate::gateway::budget::Share;
use crate::gateway::caller::Caller;
use crate::gateway::content::{self, Content};
use crate::gateway::history::{Miss, Room};
use crate::gateway::mender::Mender;
use crate::gateway::render::{Answer, BLOCK_JSON_NEED};
use crate::gateway::upstream::NodeReply;
use crate::http::{self, Response};

const CALLS_AT_ONCE: usize = 8;
/// What the calls under way may need together. It fits the neediest.
const GROUP_NEED: usize = BLOCK_JSON_NEED;
/// Some clients need a `Content-Length`. A mended batch has one up to this length, and is sent in chunks beyond.
const MAX_UNCHUNKED_LEN: usize = 32 << 20;
/// A batch that takes longer goes on in chunks if others wait, so that they get their turns.
const LONG_BATCH: Duration = Duration::from_secs(5);
/// Once a call has taken this long to fail, those after it are told to come again, and do not each wait as long.
const SLOW_MISS: Duration = Duration::from_secs(3);
/// Older nodes answer notifications too.
const VERSION_WITH_NOTIFICATIONS: u32 = 280_000;

pub(super) async fn mend(
    mender: &Arc<Mender>,
    request: &Bytes,
    reply: NodeReply,
    caller: &Caller,
) -> io::Result<Response> {
    let matters = |call: Bytes| Question::of(&call, mender).is_some();
    if reply.status() != StatusCode::OK || !elements::of(request.clone()).any(matters) {
        return Ok(reply.pass());
    }
    let Some(share) = mender.budget.to_inspect(reply.len(), &caller.connection).await else {
        // Passing the reply on unmended would tell the client that archived blocks are pruned.
        let calls =
            calls_answered(mender, request).await.ok_or_else(|| io::Error::other("the node has stopped answering"))?;
        let batch = Batch::new(mender, caller, calls, elements::streamed(reply.into_chunks()).boxed());
        return Ok(content::streamed(StatusCode::OK, http::JSON, batch.into_pieces()));
    };
    let reply = reply.read(share).await?;
    let body = reply.body.clone();
    let replies = || elements::of(body.clone());
    let skips_notifications = replies().count() < calls(request, false).count();
    let calls = || calls(request, skips_notifications);
    let questions = calls().zip(replies()).filter_map(|(call, reply)| open_question(mender, &call, &reply));
    let need = questions.map(|question| question.need()).reduce(usize::saturating_add);
    let Some(need) = need.filter(|_| calls().count() == replies().count()) else { return Ok(reply.pass()) };

    let mut batch = Batch::new(mender, caller, calls(), stream::iter(replies().map(Fragment::First).map(Ok)).boxed());
    let share = batch.room(need.saturating_add(body.len()).min(MAX_UNCHUNKED_LEN + GROUP_NEED)).await;
    let (mut start, began) = (Content::default(), Instant::now());
    while !batch.has_ended
        && start.is_complete()
        && start.len() <= MAX_UNCHUNKED_LEN
        && !(began.elapsed() > LONG_BATCH && share.is_awaited())
    {
        let group = batch.next_group().await?;
        batch.mend(group, &mut start).await;
    }
    if batch.has_ended {
        return Ok(start.respond(StatusCode::OK, http::JSON, share));
    }
    Ok(content::streamed(StatusCode::OK, http::JSON, start.into_pieces(share).chain(batch.into_pieces())))
}

type Calls = Box<dyn Iterator<Item = Bytes> + Send>;

fn calls(request: &Bytes, skip_notifications: bool) -> Calls {
    let is_skipped = move |call: &Bytes| skip_notifications && Envelope::of(call).is_notification();
    Box::new(elements::of(request.clone()).filter(move |call| !is_skipped(call)))
}

/// The calls that the node replies to, for when its replies cannot be counted first.
async fn calls_answered(mender: &Mender, request: &Bytes) -> Option<Calls> {
    #[derive(Deserialize)]
    struct NetworkInfo {
        version: u32,
    }
    if !calls(request, false).any(|call| Envelope::of(&call).is_notification()) {
        return Some(calls(request, false));
    }
    let info: NetworkInfo = mender.history.node().rpc().call(Method::GetNetworkInfo, json!([])).await.ok()?;
    Some(calls(request, info.version >= VERSION_WITH_NOTIFICATIONS))
}

fn open_question(mender: &Mender, call: &[u8], reply: &[u8]) -> Option<Question> {
    Question::of(call, mender).filter(|question| question.is_left_open_by(&Envelope::of(reply), mender))
}

/// A stretch of the node's reply, and the question to answer in its place.
struct Entry {
    before: &'static str,
    text: Bytes,
    question: Option<Question>,
}

impl Entry {
    fn need(&self) -> usize {
        self.question.as_ref().map_or(0, Question::need)
    }

    fn mended(self, outcome: Option<Result<Answer, Miss>>) -> Content {
        let mut content = Content::default();
        content.push(self.before);
        match self
            .question
            .zip(outcome)
            .and_then(|(question, outcome)| super::replacement(&question, &self.text, outcome))
        {
            Some((_, mended)) => content.append(mended),
            None => content.push_shared(self.text),
        }
        content
    }
}

struct Batch {
    mender: Arc<Mender>,
    caller: Caller,
    calls: Calls,
    replies: BoxStream<'static, io::Result<Fragment>>,
    /// Read already, and left for the next group.
    next: Option<Entry>,
    has_begun: bool,
    has_ended: bool,
    has_given_up: bool,
}

impl Batch {
    fn new(
        mender: &Arc<Mender>,
        caller: &Caller,
        calls: Calls,
        replies: BoxStream<'static, io::Result<Fragment>>,
    ) -> Self {
        let (mender, caller) = (mender.clone(), caller.clone());
        Self { mender, caller, calls, replies, next: None, has_begun: false, has_ended: false, has_given_up: false }
    }

    async fn next_entry(&mut self) -> io::Result<Option<Entry>> {
        if let Some(entry) = self.next.take() {
            return Ok(Some(entry));
        }
        let text = match self.replies.try_next().await? {
            Some(Fragment::First(text)) => text,
            Some(Fragment::More(text)) => return Ok(Some(Entry { before: "", text, question: None })),
            None => return Ok(None),
        };
        let before = if std::mem::replace(&mut self.has_begun, true) { "," } else { "[" };
        let Some(question) = self.calls.next().and_then(|call| Question::of(&call, &self.mender)) else {
            return Ok(Some(Entry { before, text, question: None }));
        };
        let reply = Envelope::of(&text);
        if question.has_misleading_result() && reply.result.is_none() && reply.error.is_none() {
            return Err(io::Error::other("a reply that must be mended is too long to hold"));
        }
        let question = Some(question).filter(|question| question.is_left_open_by(&reply, &self.mender));
        Ok(Some(Entry { before, text, question }))
    }

    async fn next_group(&mut self) -> io::Result<Vec<Entry>> {
        let (mut group, mut need) = (Vec::new(), 0);
        while let Some(entry) = self.next_entry().await? {
            need += entry.need();
            if group.len() == CALLS_AT_ONCE || (need > GROUP_NEED && !group.is_empty()) {
                self.next = Some(entry);
                return Ok(group);
            }
            group.push(entry);
        }
        group.push(Entry { before: "]\n", text: Bytes::new(), question: None });
        self.has_ended = true;
        Ok(group)
    }

    async fn room(&mut self, need: usize) -> Share {
        if !self.has_given_up
            && let Ok(share) = self.mender.room(need, &self.caller.connection).await
        {
            return share;
        }
        self.has_given_up = true;
        self.mender.budget.to_reply(0, &self.caller.connection).await
    }

    async fn mend(&mut self, group: Vec<Entry>, content: &mut Content) {
        let (mender, caller, has_given_up) = (&*self.mender, &self.caller, self.has_given_up);
        let outcomes = group.iter().map(|entry| async move {
            let (question, began) = (entry.question.as_ref()?, Instant::now());
            let outcome = if has_given_up && question.need() > 0 {
                Err(Miss::Unavailable("the group has just failed to supply other pruned data".to_owned()))
            } else {
                question.answer(mender, caller, &entry.text, Room::Usual).await
            };
            Some((outcome, began.elapsed()))
        });
        let outcomes = join_all(outcomes).await;
        let mut entries = group.into_iter();
        for outcome in outcomes {
            if matches!(outcome, Some((Err(Miss::Long), _))) {
                return content.append(self.one_by_one(entries.collect()));
            }
            self.has_given_up |= matches!(outcome, Some((Err(_), time)) if time >= SLOW_MISS);
            content.append(entries.next().expect("each has an outcome").mended(outcome.map(|(outcome, _)| outcome)));
        }
    }

    /// Answers these once the client has read all before them, so that it holds no room while it waits for the turn
    /// that a long record needs.
    fn one_by_one(&self, entries: Vec<Entry>) -> Content {
        let (mender, caller) = (self.mender.clone(), self.caller.clone());
        Content::later(|mut outlet| async move {
            let client = &caller.connection;
            for entry in entries {
                client.working();
                let (outcome, _share) = match &entry.question {
                    Some(question) => {
                        let answer = |room| question.answer(&mender, &caller, &entry.text, room);
                        let (outcome, share) = mender.in_room(question.need(), client, answer).await;
                        (Some(outcome), Some(share))
                    }
                    None => (None, None),
                };
                client.waiting();
                outlet.send(entry.mended(outcome)).await?;
            }
            Ok(())
        })
    }

    /// Each group waits for room of its own, so that others get their turns during a long batch.
    fn into_pieces(self) -> BoxStream<'static, io::Result<Bytes>> {
        let groups = stream::try_unfold(self, |mut batch| async move {
            if batch.has_ended {
                return io::Result::Ok(None);
            }
            batch.caller.connection.working();
            let (group, mut content) = (batch.next_group().await?, Content::default());
            let share = batch.room(group.iter().map(Entry::need).sum()).await;
            batch.mend(group, &mut content).await;
            batch.caller.connection.waiting();
            Ok(Some((content.into_pieces(share), batch)))
        });
        groups.try_flatten().boxed()
    }
}
