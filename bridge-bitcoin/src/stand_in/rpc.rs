//! A stand-in's JSON-RPC. Its replies have fewer members than Core's, and those that they have are the same.

use hyper::StatusCode;
use overlay::PruneMode;
use parking_lot::RwLock;
use serde_json::json;
use serde_json::value::RawValue;
use tfr::Height;

use super::state::State;
use crate::block::{Block, Output, Outputs, Tx};
use crate::call::Call;
use crate::http::{self, Response};
use crate::json::{Object, Raw, raw, text};
use crate::node::rpc::{Refusal, code};
use crate::spent::{self, amount_to_json};
use crate::wire::{field, hash_to_hex, link, parse_block_hash};

/// Core refuses to prune a shorter chain. This is its figure under `-fastprune`.
const MIN_PRUNABLE_HEIGHT: Height = Height(100);
const VERSION_WITH_SNAPSHOTS: u32 = 260_000;
const UNREADABLE_UNDO: &str = "Undo data expected but can't be read. This could be due to disk corruption or a conflict \
    with a pruning event.";
const NO_TXINDEX: &str = "No such mempool transaction. Use -txindex or provide a block hash to enable blockchain \
    transaction queries. Use gettransaction for wallet transactions.";

pub(super) fn answer(state: &RwLock<State>, body: &[u8]) -> Response {
    let reply = |status, text: String| http::response(status, http::JSON, text + "\n");
    let forbidden = || http::response(StatusCode::FORBIDDEN, http::TEXT, "");
    if let Ok(batch) = serde_json::from_slice::<Vec<&RawValue>>(body) {
        let calls: Vec<Call> = batch.iter().filter_map(|call| Call::parse(call.get())).collect();
        if !calls.iter().all(|call| state.read().allows(&call.method())) {
            return forbidden();
        }
        let replies: Vec<Object> = calls.iter().filter_map(|call| envelope(call, run(state, call))).collect();
        return reply(StatusCode::OK, text(&replies));
    }
    let Some(call) = str::from_utf8(body).ok().and_then(Call::parse) else {
        let error = Refusal::new(code::PARSE, "Parse error");
        return reply(StatusCode::INTERNAL_SERVER_ERROR, text(&json!({ "result": null, "error": error, "id": null })));
    };
    if !state.read().allows(&call.method()) {
        return forbidden();
    }
    let outcome = run(state, &call);
    let status = match outcome.as_ref().err().filter(|_| !call.is_version_2()) {
        None => StatusCode::OK,
        Some(Refusal { code: code::NO_SUCH_METHOD, .. }) => StatusCode::NOT_FOUND,
        Some(_) => StatusCode::INTERNAL_SERVER_ERROR,
    };
    match envelope(&call, outcome) {
        Some(object) => reply(status, text(&object)),
        None => http::response(StatusCode::NO_CONTENT, http::JSON, ""),
    }
}

fn envelope(call: &Call, outcome: Result<Raw, Refusal>) -> Option<Object> {
    let start = Object::default();
    let object = match (call.is_version_2(), outcome) {
        _ if call.is_notification() => return None,
        (true, Ok(result)) => start.with("jsonrpc", "2.0").with("result", result),
        (true, Err(error)) => start.with("jsonrpc", "2.0").with("error", error),
        (false, outcome) => start.with("result", outcome.as_ref().ok()).with("error", outcome.err()),
    };
    Some(if let Some(id) = call.id() { object.with("id", id) } else { object })
}

fn run(lock: &RwLock<State>, call: &Call) -> Result<Raw, Refusal> {
    if call.has_malformed_params() {
        return Err(Refusal::new(code::INVALID_REQUEST, "Params must be an array or object"));
    }
    if !lock.read().available {
        return Err(Refusal::new(code::WARMING_UP, "Loading block index…"));
    }
    match call.method().as_str() {
        "pruneblockchain" => prune(&mut lock.write(), call),
        "submitblock" => submit(&mut lock.write(), call),
        "setnetworkactive" => {
            let active = call.param(0, &["state"]).unwrap_or(true);
            lock.write().network_active = active;
            Ok(raw(&active))
        }
        method => look_up(&lock.read(), method, call),
    }
}

fn look_up(state: &State, method: &str, call: &Call) -> Result<Raw, Refusal> {
    Ok(match method {
        "getblockchaininfo" => raw(&blockchain_info(state)),
        "getnetworkinfo" => raw(&network_info(state)),
        "getchaintxstats" => raw(&tx_stats(state, call)?),
        "getchainstates" if state.version >= VERSION_WITH_SNAPSHOTS => raw(&chainstates(state)),
        "getindexinfo" => raw(&json!({})),
        "getrawtransaction" if call.block_hash(2).is_none() => return Err(Refusal::new(code::NOT_FOUND, NO_TXINDEX)),
        "getblockfilter" => return Err(Refusal::new(code::MISC, "Index is not enabled for filtertype basic")),
        // As for a transaction whose outputs are all spent.
        "gettxoutproof" if call.block_hash(1).is_none() => {
            return Err(Refusal::new(code::NOT_FOUND, "Transaction not yet in block"));
        }
        "getpeerinfo" => raw(&json!([])),
        "getblockcount" => raw(&state.tip),
        "getbestblockhash" => raw(&state.chain.hash(state.tip).to_string()),
        "getblockhash" => match call.param(0, &["height"]).filter(|height| *height <= state.tip) {
            Some(height) => raw(&state.chain.hash(height).to_string()),
            None => return Err(Refusal::new(code::INVALID_PARAMETER, "Block height out of range")),
        },
        "getblockheader" if call.verbosity(1) == 0 => raw(&const_hex::encode(raw_header(state, asked(state, call)?))),
        "getblockheader" => raw(&header(state, asked(state, call)?)),
        "getblock" => block(state, asked(state, call)?, call.verbosity(1))?,
        _ => return Err(Refusal::new(code::NO_SUCH_METHOD, "Method not found")),
    })
}

/// The height of the block whose hash is the first parameter.
fn asked(state: &State, call: &Call) -> Result<Height, Refusal> {
    let given: String = call.param(0, &["blockhash"]).unwrap_or_default();
    let hash = parse_block_hash(&given).ok_or_else(|| {
        let message = match given.len() {
            64 => format!("blockhash must be hexadecimal string (not '{given}')"),
            len => format!("blockhash must be of length 64 (not {len}, for '{given}')"),
        };
        Refusal::new(code::INVALID_PARAMETER, message)
    })?;
    state.height_of(hash).ok_or_else(|| Refusal::new(code::NOT_FOUND, "Block not found"))
}

fn blockchain_info(state: &State) -> Object {
    let info = Object::default()
        .with("chain", state.chain.name())
        .with("blocks", state.tip)
        .with("headers", state.tip)
        .with("bestblockhash", state.chain.hash(state.tip).to_string())
        .with("time", u32::from_le_bytes(field(state.chain.header(state.tip), 68)))
        .with("initialblockdownload", state.syncing)
        .with("size_on_disk", state.disk_bytes())
        .with("pruned", state.prune_mode != PruneMode::Never);
    match state.prune_mode {
        PruneMode::Never => info,
        mode => info.with("pruneheight", state.prune_height()).with("automatic_pruning", mode == PruneMode::Automatic),
    }
}

/// The state that validates in the background comes first, and goes when it reaches the snapshot.
fn chainstates(state: &State) -> Object {
    let at = |tip| Object::default().with("blocks", tip).with("bestblockhash", state.chain.hash(tip).to_string());
    let mut states = Vec::new();
    let mut active = at(state.tip);
    if let Some(snapshot) = &state.snapshot {
        active.set("snapshot_blockhash", state.chain.hash(snapshot.base).to_string());
        if !snapshot.is_validated() {
            states.push(at(snapshot.validated).with("validated", true));
        }
    }
    states.push(active.with("validated", states.is_empty()));
    Object::default().with("headers", state.tip).with("chainstates", states)
}

fn network_info(state: &State) -> Object {
    let info = Object::default().with("version", state.version).with("networkactive", state.network_active);
    if state.knots_fork.is_some() { info.with("subversion", "/Satoshi:29.4.1/Knots:20260508/") } else { info }
}

fn tx_stats(state: &State, call: &Call) -> Result<Object, Refusal> {
    let last = call.block_hash(1).map_or(Some(state.tip), |hash| state.height_of(hash));
    let last = last.ok_or_else(|| Refusal::new(code::NOT_FOUND, "Block not found"))?;
    let count = |height| Block::parse(&state.chain.block(Height(height))).map_or(0, |block| block.txs.len());
    Ok(Object::default().with("txcount", (0..=last.0).map(count).sum::<usize>()))
}

fn raw_header(state: &State, height: Height) -> Vec<u8> {
    let mut header = state.chain.header(height).to_vec();
    if state.knots_fork.is_some_and(|fork| height >= fork) {
        // The version's top bit announces the longer form.
        header[3] |= 0x80;
        header.resize(164, 0);
    }
    header
}

fn header(state: &State, height: Height) -> Object {
    let header = state.chain.header(height);
    let mut object = Object::default()
        .with("hash", state.chain.hash(height).to_string())
        .with("confirmations", state.tip.0 - height.0 + 1)
        .with("height", height)
        .with("version", i32::from_le_bytes(field(header, 0)))
        .with("merkleroot", hash_to_hex(field(header, 36)))
        .with("time", u32::from_le_bytes(field(header, 68)));
    if height > Height(0) {
        object.set("previousblockhash", link(header).parent.to_string());
    }
    if height < state.tip {
        object.set("nextblockhash", state.chain.hash(height.next()).to_string());
    }
    object
}

fn block(state: &State, height: Height, verbosity: i64) -> Result<Raw, Refusal> {
    let bytes =
        state.block(height).map_err(|absence| Refusal::new(code::MISC, format!("Block {}", absence.words())))?;
    if verbosity <= 0 {
        return Ok(raw(&const_hex::encode(bytes)));
    }
    let block = Block::parse(&bytes).map_err(|_| Refusal::new(code::MISC, "Block not found on disk"))?;
    if verbosity >= 2 && state.fails_to_read_undo(height) {
        return Err(Refusal::new(code::INTERNAL, UNREADABLE_UNDO));
    }
    let record = if verbosity >= 3 { state.spent(height).unwrap_or_default() } else { Default::default() };
    let spent = spent::parse(&record).unwrap_or_default();
    let txs = block.txs.iter().enumerate().map(|(index, tx)| match verbosity {
        1 => raw(&hash_to_hex(tx.txid())),
        _ => raw(&transaction(tx, spent.get(index).copied())),
    });
    let object = header(state, height).with("strippedsize", block.stripped_len()).with("size", bytes.len());
    Ok(raw(&object.with("weight", block.weight()).with("tx", txs.collect::<Vec<_>>())))
}

fn transaction(tx: &Tx, spent: Option<Outputs>) -> Object {
    let prevout = |output: Output| {
        let script = json!({ "hex": const_hex::encode(output.script) });
        Object::default().with("value", amount_to_json(output.satoshis)).with("scriptPubKey", script)
    };
    let mut spent = spent.into_iter().flat_map(Outputs::iter);
    let inputs = tx.inputs().map(|input| {
        let object = spent.next().map_or_else(Object::default, |out| Object::default().with("prevout", prevout(out)));
        object.with("sequence", input.sequence)
    });
    Object::default().with("txid", hash_to_hex(tx.txid())).with("vin", inputs.collect::<Vec<_>>())
}

fn prune(state: &mut State, call: &Call) -> Result<Raw, Refusal> {
    if state.prune_mode == PruneMode::Never {
        return Err(Refusal::new(code::MISC, "Cannot prune blocks because node is not in prune mode."));
    }
    match call.param(0, &["height"]) {
        None => Err(Refusal::new(code::INVALID_PARAMETER, "Negative block height.")),
        Some(_) if state.tip < MIN_PRUNABLE_HEIGHT => {
            Err(Refusal::new(code::MISC, "Blockchain is too short for pruning."))
        }
        Some(height) if height > state.tip => {
            Err(Refusal::new(code::INVALID_PARAMETER, "Blockchain is shorter than the attempted prune height."))
        }
        Some(height) => {
            state.prune(height);
            Ok(raw(&(i64::from(state.prune_height().0) - 1)))
        }
    }
}

/// Takes back a block of its own chain, and no other.
fn submit(state: &mut State, call: &Call) -> Result<Raw, Refusal> {
    let bytes = const_hex::decode(call.param::<String>(0, &["hexdata"]).unwrap_or_default()).unwrap_or_default();
    let height = bytes.first_chunk().and_then(|header| state.height_of(link(header).hash));
    Ok(raw(match height.filter(|height| state.chain.block(*height) == bytes) {
        None => "rejected",
        Some(height) if state.absence(height).is_some() && state.put_back.insert(height) => "inconclusive",
        Some(_) => "duplicate",
    }))
}
