//! The calls that search old blocks or their filters: `getblockfilter`, `scanblocks` and `getdescriptoractivity`.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use overlay::{Chain as _, FilterPart};
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::{Value, json};
use tfr::{BlockHash, Height, Heights};

use super::envelope::Envelope;
use super::question::lacks_data;
use crate::call::Call;
use crate::gateway::budget::RECORD_LEN;
use crate::gateway::caller::Caller;
use crate::gateway::content::Content;
use crate::gateway::filters::{NO_FILTER_INDEX, NoFilter, header_to_hex};
use crate::gateway::history::{Miss, Room};
use crate::gateway::mender::Mender;
use crate::gateway::render::{Answer, BLOCK_JSON_NEED, MAX_JSON_LEN};
use crate::json::{self, Object, Raw};
use crate::node::rpc::{Refusal, RpcError, code};
use crate::wire::parse_block_hash;
use crate::{descriptors, filters};

/// The gateway's own scan of filters. As in Core, there is one at a time.
#[derive(Default)]
pub(in crate::gateway) struct Scans(Mutex<Option<Scan>>);

#[derive(Clone, Copy, Default)]
struct Scan {
    percent: u64,
    height: Height,
    is_aborted: bool,
}

struct Turn<'a>(&'a Scans);

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        *self.0.0.lock() = None;
    }
}

pub(super) enum Search {
    Filter(BlockHash),
    Scan(Call),
    ScanStatus,
    AbortScan,
    Activity(Call),
}

#[derive(Deserialize, serde::Serialize)]
struct Scanned {
    from_height: Height,
    to_height: Height,
    relevant_blocks: Vec<String>,
    completed: bool,
}

impl Search {
    pub(super) fn of(call: Call) -> Option<Self> {
        Some(match (call.method().as_str(), call.param::<String>(0, &["action"]).as_deref()) {
            ("getblockfilter", _) => Self::Filter(call.block_hash(0)?),
            ("scanblocks", Some("start")) => Self::Scan(call),
            ("scanblocks", Some("status")) => Self::ScanStatus,
            ("scanblocks", Some("abort")) => Self::AbortScan,
            ("getdescriptoractivity", _) => Self::Activity(call),
            _ => return None,
        })
    }

    pub(super) fn is_left_open_by(&self, reply: &Envelope, mender: &Mender) -> bool {
        match (self, &reply.error) {
            (Self::ScanStatus | Self::AbortScan, error) => error.is_none() && mender.scans.0.lock().is_some(),
            (_, Some(refusal)) if refusal.message == NO_FILTER_INDEX => mender.history.keeps_filters(),
            (_, refusal) => refusal.as_ref().is_some_and(lacks_data),
        }
    }

    /// The memory to reserve for its answer.
    pub(super) fn need(&self) -> usize {
        match self {
            Self::Filter(_) => RECORD_LEN,
            Self::Scan(_) | Self::Activity(_) => BLOCK_JSON_NEED,
            Self::ScanStatus | Self::AbortScan => 0,
        }
    }

    pub(super) async fn answer(
        &self,
        mender: &Mender,
        caller: &Caller,
        reply: &[u8],
        room: Room,
    ) -> Result<Answer, Miss> {
        match self {
            Self::Filter(hash) => filter(mender, *hash).await,
            Self::Scan(call) => {
                let has_own_filters = Envelope::of(reply).error.is_some_and(|refusal| lacks_data(&refusal));
                scan(mender, Some(caller).filter(|_| has_own_filters), call, room).await
            }
            Self::ScanStatus => {
                let Scan { percent, height, .. } = mender.scans.0.lock().ok_or(Miss::Unknown)?;
                Ok(Ok(Content::json(&json!({ "progress": percent, "current_height": height }))))
            }
            Self::AbortScan => {
                mender.scans.0.lock().as_mut().ok_or(Miss::Unknown)?.is_aborted = true;
                Ok(Ok(Content::json(&true)))
            }
            Self::Activity(call) => activity(mender, caller, call, room).await,
        }
    }
}

fn refusal_of(lack: NoFilter) -> Refusal {
    Refusal::new(if lack == NoFilter::OffTheChain { code::NOT_FOUND } else { code::MISC }, lack.to_string())
}

async fn filter(mender: &Mender, hash: BlockHash) -> Result<Answer, Miss> {
    let block = match mender.history.place(hash).await {
        Err(Miss::Unknown) => return Ok(Err(Refusal::new(code::NOT_FOUND, "Block not found"))),
        place => (place?.height, hash),
    };
    let filter = mender.history.filter_of(block, FilterPart::Filter).await?;
    let header = mender.history.filter_of(block, FilterPart::HEADER).await?;
    let both =
        filter.and_then(|filter| Ok(json!({ "filter": const_hex::encode(filter), "header": header_to_hex(&header?) })));
    Ok(both.map(|both| Content::json(&both)).map_err(refusal_of))
}

async fn scripts_of(mender: &Mender, call: &Call) -> Result<Result<Vec<Vec<u8>>, Refusal>, Miss> {
    let Some(objects) = call.param::<Vec<Value>>(1, &["scanobjects"]) else {
        return Ok(Err(Refusal::new(code::TYPE, "JSON value of type null is not of expected type array")));
    };
    match descriptors::scripts(mender.history.node(), &objects).await {
        Ok(scripts) => Ok(Ok(scripts)),
        Err(RpcError::Refused { refusal, .. }) => Ok(Err(refusal)),
        Err(RpcError::NoAnswer(error)) => Err(error.into()),
    }
}

/// With `node`, that searches its own filters, and only the blocks that they match come from the archive.
async fn scan(mender: &Mender, node: Option<&Caller>, call: &Call, room: Room) -> Result<Answer, Miss> {
    let tip = mender.history.node().info().await?.height;
    let height = |position, name, default: Height| {
        call.param::<i64>(position, &[name]).map_or(Some(default), |it| it.try_into().ok().map(Height))
    };
    let Some(first) = height(2, "start_height", Height(0)).filter(|&first| first <= tip) else {
        return Ok(Err(Refusal::new(code::MISC, "Invalid start_height")));
    };
    let Some(heights) =
        height(3, "stop_height", tip).filter(|&last| last <= tip).and_then(|last| Heights::new(first, last))
    else {
        return Ok(Err(Refusal::new(code::MISC, "Invalid stop_height")));
    };
    let scripts = match scripts_of(mender, call).await? {
        Ok(scripts) => scripts,
        Err(refusal) => return Ok(Err(refusal)),
    };
    let scanned = match node {
        Some(caller) => {
            let params = ("start", call.param::<Raw>(1, &["scanobjects"]), heights.first(), heights.last());
            let unreadable = || Refusal::new(code::INTERNAL, "cannot read the node's answer to scanblocks");
            caller
                .call("scanblocks", params)
                .await?
                .and_then(|it| serde_json::from_str(it.get()).map_err(|_| unreadable()))
        }
        None => scan_filters(mender, scripts.as_slice().into(), heights).await?,
    };
    let mut scanned: Scanned = match scanned {
        Ok(scanned) => scanned,
        Err(refusal) => return Ok(Err(refusal)),
    };
    if call.option(5, "filter_false_positives") {
        let scripts: HashSet<_> = scripts.into_iter().collect();
        for hash in std::mem::take(&mut scanned.relevant_blocks) {
            match mender.renderer.touches(parse_block_hash(&hash).ok_or(Miss::Unknown)?, &scripts, room).await {
                Err(Miss::NotArchived(why)) => {
                    return Ok(Err(Refusal::new(code::MISC, format!("Block not available (pruned data): {why}"))));
                }
                is_touched => scanned.relevant_blocks.extend(is_touched?.then_some(hash)),
            }
        }
    }
    Ok(Ok(Content::json(&scanned)))
}

/// Core passes over the blocks that its index lacks. We refuse, since that would read as "nothing there".
async fn scan_filters(
    mender: &Mender,
    scripts: Arc<[Vec<u8>]>,
    heights: Heights,
) -> Result<Result<Scanned, Refusal>, Miss> {
    let (first, scans) = (heights.first(), &mender.scans);
    let _turn = match &mut *scans.0.lock() {
        Some(_) => {
            return Ok(Err(Refusal::new(
                code::INVALID_PARAMETER,
                r#"Scan already in progress, use action "abort" or "status""#,
            )));
        }
        free => {
            *free = Some(Scan { height: first, ..Scan::default() });
            Turn(scans)
        }
    };
    let mut scanned = Scanned { from_height: first, to_height: first, relevant_blocks: Vec::new(), completed: true };
    let mut rest = Some(heights);
    while let Some(left) = rest.filter(|_| scanned.completed) {
        let (node, archive) = (mender.history.node(), mender.history.archive());
        let Some(step) = filters::search(node, archive, scripts.clone(), left).await? else {
            return Ok(Err(refusal_of(NoFilter::NotIndexedYet)));
        };
        scanned.relevant_blocks.extend(step.matches.iter().map(|(_, hash)| hash.to_string()));
        (scanned.to_height, rest) = (step.last, Heights::new(step.last.next(), heights.last()));
        if let Some(scan) = scans.0.lock().as_mut() {
            (scan.height, scan.percent) = (step.last, 100 * u64::from(step.last.0 - first.0) / heights.count());
            scanned.completed = !scan.is_aborted || rest.is_none();
        }
    }
    Ok(Ok(scanned))
}

async fn activity(mender: &Mender, caller: &Caller, call: &Call, room: Room) -> Result<Answer, Miss> {
    #[derive(Deserialize)]
    struct Activity {
        activity: Vec<Object>,
    }
    let scripts: HashSet<_> = match scripts_of(mender, call).await? {
        Ok(scripts) => scripts.into_iter().collect(),
        Err(refusal) => return Ok(Err(refusal)),
    };
    let mut blocks = BTreeSet::new();
    for hash in call.param::<Vec<String>>(0, &["blockhashes"]).ok_or(Miss::Unknown)? {
        let hash = parse_block_hash(&hash).ok_or(Miss::Unknown)?;
        blocks.insert((mender.history.place(hash).await?.height, hash));
    }
    let (mut content, mut before) = (Content::default(), "");
    content.push(r#"{"activity":["#);
    let mut add = |events: Vec<Object>| {
        for event in events {
            content.push(std::mem::replace(&mut before, ","));
            content.push(json::text(&event));
        }
        if content.len() > MAX_JSON_LEN { Err(Miss::TooMany) } else { Ok(()) }
    };
    for block in blocks {
        add(mender.renderer.activity(block, &scripts, room).await?)?;
    }
    if call.param(2, &["include_mempool"]).unwrap_or(true) {
        let params = ([(); 0], call.param::<Raw>(1, &["scanobjects"]), true);
        match caller.call("getdescriptoractivity", params).await? {
            Ok(in_mempool) => {
                add(serde_json::from_str::<Activity>(in_mempool.get()).map_err(|_| Miss::Unknown)?.activity)?
            }
            Err(refusal) => return Ok(Err(refusal)),
        }
    }
    content.push("]}");
    Ok(Ok(content))
}
