//! The wallet calls that need pruned blocks. The node tries each first, as its caller, and the gateway finishes it.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use bytes::Bytes;
use http_body_util::{BodyExt as _, Limited};
use hyper::StatusCode;
use overlay::{Chain as _, PruneMode};
use serde::Deserialize;
use serde_json::{Value, json};
use tfr::Height;
use tokio::sync::{OwnedRwLockReadGuard, oneshot};

use super::elements;
use super::envelope::Envelope;
use crate::call::Call;
use crate::gateway::caller::Caller;
use crate::gateway::content::Content;
use crate::gateway::mender::Mender;
use crate::gateway::render::{Answer, MAX_JSON_LEN};
use crate::gateway::upstream::NoReply;
use crate::http::{self, Response};
use crate::json::{self, Object, Raw};
use crate::node::rpc::{Refusal, code};
use crate::wallet::{Failure, Intent, JobState, Jobs, LoadCall, Outcome, Start, Task, has_lost_blocks, is_too_old};

const METHODS: [&str; 6] =
    ["rescanblockchain", "importdescriptors", "importmulti", "abortrescan", "loadwallet", "restorewallet"];
/// Core has some 170.
const MAX_METHODS: usize = 256;
/// Core's words.
const BUSY: &str = "Wallet is currently rescanning. Abort existing rescan or wait.";
/// The last comes when it prunes blocks in the middle of the call.
const NO_BLOCKS_TO_RESCAN: [&str; 3] =
    ["Can't rescan beyond pruned data", "Failed to rescan unavailable blocks", "Rescan failed. Potentially corrupted"];
const IMPORT_NOT_RESCANNED: &str = "Rescan failed for ";

/// A request that has a wallet call, and that the node would take from its caller.
pub(in crate::gateway) struct WalletRequest {
    jobs: Arc<Jobs>,
    /// Until its first wallet call shows in the queue.
    arrival: Option<OwnedRwLockReadGuard<()>>,
}

/// A call's answer, or the job that it waits for.
enum Step {
    Done(Answer),
    Waits(oneshot::Receiver<Outcome>, Box<dyn FnOnce(Outcome) -> Answer + Send>),
}

impl Step {
    fn of_node(answer: Result<Raw, Refusal>) -> Self {
        Self::Done(answer.map(|result| Content::json(&result)))
    }

    async fn answer(self) -> Answer {
        match self {
            Self::Done(answer) => answer,
            Self::Waits(outcome, finish) => finish(outcome.await.unwrap_or(Err(Failure::Aborted))),
        }
    }
}

fn calls(request: &Bytes) -> Box<dyn Iterator<Item = Bytes> + Send> {
    if elements::is_array(request) {
        Box::new(elements::of(request.clone()))
    } else {
        Box::new([request.clone()].into_iter())
    }
}

impl WalletRequest {
    /// `None` if the request is for the node alone.
    pub(in crate::gateway) async fn of(
        mender: &Mender,
        request: &Bytes,
        caller: &Caller,
    ) -> Result<Option<Self>, NoReply> {
        let is_named = |text: &str| METHODS.iter().any(|method| text.contains(method));
        let Some(jobs) = mender.wallets.clone().filter(|_| str::from_utf8(request).is_ok_and(is_named)) else {
            return Ok(None);
        };
        let arrival = Some(jobs.arrive().await);
        // A batch with anything else in it is refused, whole or in part, in ways that only the node knows.
        let mut methods = BTreeSet::new();
        for call in calls(request) {
            let Some(method) = Call::method_of(&call).filter(|_| methods.len() < MAX_METHODS) else { return Ok(None) };
            methods.insert(method);
        }
        let is_json = || serde_json::from_slice::<serde::de::IgnoredAny>(request).is_ok();
        if !METHODS.iter().any(|method| methods.contains(*method)) || !caller.may_call(&methods).await? || !is_json() {
            return Ok(None);
        }
        // Passing it on without knowing this could leave a wallet without its history, and unmarked.
        let node = mender.history.node().info().await.map_err(|error| NoReply::NotRun(error.to_string()))?;
        Ok((node.prune_mode != PruneMode::Never).then_some(Self { jobs, arrival }))
    }

    /// A lone call waits for its job without its caller's credentials, or the keys that it may have brought.
    pub(in crate::gateway) async fn answer(
        mut self,
        mender: &Arc<Mender>,
        request: Bytes,
        caller: Caller,
    ) -> Result<Response, NoReply> {
        if elements::is_array(&request) {
            return self.answer_batch(mender, request, &caller).await;
        }
        let (envelope, step) = (Envelope::of(&request).to_text(), self.begin(&request, &caller).await?);
        let client = caller.connection.clone();
        drop((request, caller));
        let (envelope, answer) = (Envelope::of(envelope.as_bytes()), step.answer().await);
        if envelope.is_notification() {
            return Ok(http::response(StatusCode::NO_CONTENT, http::JSON, ""));
        }
        let (status, mut content) = envelope.around(answer);
        content.push("\n");
        Ok(content.respond(status, http::JSON, mender.budget.to_reply(0, &client).await))
    }

    /// One call at a time, so that each sees the wallet as the one before has left it.
    async fn answer_batch(
        mut self,
        mender: &Arc<Mender>,
        request: Bytes,
        caller: &Caller,
    ) -> Result<Response, NoReply> {
        let (mut content, mut before) = (Content::default(), "");
        content.push("[");
        for (number, call) in calls(&request).enumerate() {
            let reply = self.reply_in_batch(mender, &call, caller, MAX_JSON_LEN.saturating_sub(content.len())).await;
            let reply = reply.map_err(|error| match error {
                NoReply::NotRun(reason) if number > 0 => NoReply::Broken(reason),
                error => error,
            })?;
            if !Envelope::of(&call).is_notification() {
                content.push(std::mem::replace(&mut before, ","));
                content.append(reply);
            }
        }
        content.push("]\n");
        Ok(content.respond(StatusCode::OK, http::JSON, mender.budget.to_reply(0, &caller.connection).await))
    }

    async fn reply_in_batch(
        &mut self,
        mender: &Arc<Mender>,
        call: &Bytes,
        caller: &Caller,
        limit: usize,
    ) -> Result<Content, NoReply> {
        if Call::method_of(call).is_some_and(|method| METHODS.contains(&method.as_str())) {
            return Ok(Envelope::of(call).around(self.begin(call, caller).await?.answer().await).1);
        }
        // `getwalletinfo` waits for arrivals.
        self.arrival = None;
        let response = super::mend(mender, call, caller.forward(call).await?, caller).await?;
        let text = Limited::new(response.into_body(), limit).collect().await.map_err(io::Error::other)?.to_bytes();
        let mut content = Content::default();
        content.push(text.trim_ascii_end());
        Ok(content)
    }

    async fn begin(&mut self, call: &[u8], caller: &Caller) -> Result<Step, NoReply> {
        let arrival = self.arrival.take();
        let call = str::from_utf8(call)
            .ok()
            .and_then(Call::parse)
            .ok_or_else(|| NoReply::NotRun("the call is not JSON".to_owned()))?;
        let (method, jobs) = (call.method(), &self.jobs);
        let by_node = || caller.call_once(&method, call.params());
        if ["loadwallet", "restorewallet"].contains(&method.as_str()) {
            drop(arrival);
            return Ok(load(jobs, &call, by_node().await?));
        }
        let wallet = match caller.wallet() {
            Some(wallet) => Some(wallet),
            None => jobs.only_wallet().await.map_err(|error| NoReply::NotRun(error.to_string()))?,
        };
        let Some(wallet) = wallet else { return Ok(Step::of_node(by_node().await?)) };
        if method == "abortrescan" {
            let had_work = call.has_no_params() && jobs.abort(&wallet);
            drop(arrival);
            return Ok(Step::of_node(
                by_node().await.map(|answer| if had_work { Ok(json::raw(&true)) } else { answer })?,
            ));
        }
        let is_under_way = |state| [JobState::WithNode, JobState::Waiting, JobState::Running].contains(&state);
        if jobs.statuses().iter().any(|job| job.wallet == wallet && !job.is_load && is_under_way(job.state)) {
            return Ok(Step::Done(Err(Refusal::new(code::WALLET, BUSY))));
        }
        let task = if method == "rescanblockchain" { rescan_task(&call) } else { import_task(&call) };
        let intent = task
            .clone()
            .map(|task| jobs.intend(&wallet, task))
            .transpose()
            .map_err(|it| NoReply::NotRun(cannot_keep(&it)))?;
        drop(arrival);
        let answer = match by_node().await {
            Err(NoReply::NotRun(reason)) => {
                intent.into_iter().for_each(Intent::withdraw);
                return Err(NoReply::NotRun(reason));
            }
            answer => answer?,
        };
        let step = match task.filter(|_| method == "rescanblockchain") {
            Some(task) => finish_rescan(jobs, &wallet, task, answer),
            None => finish_import(jobs, &wallet, answer),
        };
        // If the job cannot be kept, the intent stands in for it.
        Ok(match step {
            Ok(step) => {
                intent.into_iter().for_each(Intent::withdraw);
                step
            }
            Err(error) => Step::Done(Err(Refusal::new(code::MISC, format!("Rescan failed. {}", cannot_keep(&error))))),
        })
    }
}

fn cannot_keep(error: &io::Error) -> String {
    format!("gcblock cannot take the wallet's work on: {error}")
}

fn rescan_task(call: &Call) -> Option<Task> {
    let start = call.param::<Option<Height>>(0, &["start_height"]).flatten().unwrap_or_default();
    Some(Task::Scan { start: Start::Height(start), last: call.param(1, &["stop_height"]) })
}

/// `None` if every timestamp is "now".
fn import_task(call: &Call) -> Option<Task> {
    #[derive(Deserialize)]
    struct Import {
        #[serde(default)]
        timestamp: Value,
    }
    let imports: Vec<Import> = call.param(0, &["requests"])?;
    let time = imports.iter().filter_map(|import| import.timestamp.as_i64()).min()?;
    Some(Task::Scan { start: Start::Time(time), last: None })
}

fn refusal_of(failure: Failure, if_aborted: &str) -> Refusal {
    match failure {
        Failure::Aborted => Refusal::new(code::MISC, if_aborted),
        Failure::Refused(refusal) => refusal,
    }
}

fn finish_rescan(jobs: &Jobs, wallet: &str, task: Task, answer: Result<Raw, Refusal>) -> io::Result<Step> {
    let lacks_blocks = |refusal: &Refusal| NO_BLOCKS_TO_RESCAN.iter().any(|words| refusal.message.starts_with(words));
    let (Task::Scan { start: Start::Height(start), .. }, true) = (&task, answer.as_ref().is_err_and(lacks_blocks))
    else {
        return Ok(Step::of_node(answer));
    };
    let start = *start;
    let finish = move |outcome: Outcome| {
        let last = outcome.map_err(|failure| refusal_of(failure, "Rescan aborted."))?;
        Ok(Content::json(&json!({ "start_height": start, "stop_height": last })))
    };
    Ok(Step::Waits(jobs.begin(wallet, task)?, Box::new(finish)))
}

/// The timestamp that Core's error names, which is also how it has read "now".
fn unscanned_since(result: &Object) -> Option<i64> {
    let message = result.parse::<Refusal>("error")?.message;
    let (_, rest) = message.strip_prefix(IMPORT_NOT_RESCANNED)?.split_once("timestamp ")?;
    rest.split_once('.')?.0.parse().ok()
}

/// Core has kept the descriptors whose rescan failed.
fn finish_import(jobs: &Jobs, wallet: &str, answer: Result<Raw, Refusal>) -> io::Result<Step> {
    let results: Vec<Object> =
        answer.as_ref().ok().and_then(|it| serde_json::from_str(it.get()).ok()).unwrap_or_default();
    let Some(time) = results.iter().filter_map(unscanned_since).min() else { return Ok(Step::of_node(answer)) };
    let finish = move |outcome: Outcome| {
        let mended = match outcome {
            Ok(_) => json!({ "success": true }),
            Err(Failure::Refused(refusal)) => json!({ "success": false, "error": refusal }),
            Err(aborted) => return Err(refusal_of(aborted, "Rescan aborted by user.")),
        };
        let mend =
            |result: &Object| if unscanned_since(result).is_some() { json::raw(&mended) } else { json::raw(result) };
        Ok(Content::json(&results.iter().map(mend).collect::<Vec<_>>()))
    };
    Ok(Step::Waits(jobs.begin(wallet, Task::Scan { start: Start::Time(time), last: None })?, Box::new(finish)))
}

fn load(jobs: &Jobs, call: &Call, answer: Result<Raw, Refusal>) -> Step {
    let wallet = call
        .param::<String>(0, &["filename", "wallet_name"])
        .filter(|_| answer.as_ref().is_err_and(|it| is_too_old(it) || has_lost_blocks(it)));
    let Some(wallet) = wallet else { return Step::of_node(answer) };
    if jobs.statuses().iter().any(|job| job.wallet == wallet && job.is_load) {
        return Step::Done(Err(Refusal::new(code::WALLET, "Wallet already loading.")));
    }
    let backup = call.param::<String>(1, &["backup_file"]);
    let load_on_startup = call.param(1 + usize::from(backup.is_some()), &["load_on_startup"]);
    let finish = |outcome: Outcome| {
        outcome
            .map(|result| Content::json(&result))
            .map_err(|failure| refusal_of(failure, "Wallet loading was cancelled."))
    };
    match jobs.begin(&wallet, Task::Load(LoadCall { backup, load_on_startup })) {
        Ok(outcome) => Step::Waits(outcome, Box::new(finish)),
        Err(error) => {
            Step::Done(Err(Refusal::new(code::WALLET, format!("Wallet loading failed. {}", cannot_keep(&error)))))
        }
    }
}

/// `getwalletinfo` of a wallet that has yet to get its history, also while that is paused or has failed.
pub(super) async fn with_scanning(jobs: &Jobs, info: &[u8]) -> Option<Content> {
    let info: Object = serde_json::from_slice(info).ok()?;
    let (wallet, is_idle) = (info.parse::<String>("walletname")?, info.parse("scanning") == Some(false));
    jobs.let_arrivals_in().await;
    let its_own = jobs.statuses().into_iter().filter(|job| job.wallet == wallet && !job.is_load);
    let job = its_own
        .min_by(|a, b| a.progress.total_cmp(&b.progress))
        .filter(|job| is_idle || job.state != JobState::WithNode)?;
    Some(Content::json(&info.with("scanning", json!({ "duration": job.seconds, "progress": job.progress }))))
}
