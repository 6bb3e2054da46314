//! The output scripts that scan objects stand for, as `scanblocks` and `getdescriptoractivity` take them.
//!
//! The node parses each descriptor, and derives every script that has an address. That leaves raw scripts, bare keys
//! and bare multisig.

use std::ops::RangeInclusive;

use bitcoin::bip32::{ChildNumber, Xpriv, Xpub};
use bitcoin::opcodes::all::OP_CHECKMULTISIG;
use bitcoin::secp256k1::{All, Secp256k1};
use bitcoin::{Address, PrivateKey, PublicKey, ScriptBuf};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::node::rpc::{Refusal, RpcError, code};
use crate::{Method, Node};

/// Some 30 MB of them.
const MAX_SCRIPTS: usize = 500_000;
const ADDRESSES_AT_ONCE: usize = 1000;
/// Core's own, for an object that names none.
const DEFAULT_RANGE: RangeInclusive<u32> = 0..=1000;

#[derive(Deserialize)]
#[serde(untagged)]
enum ScanObject {
    Descriptor(String),
    WithRange { desc: String, range: Option<Range> },
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Range {
    End(u32),
    Both([u32; 2]),
}

#[derive(Deserialize)]
struct Info {
    checksum: String,
    isrange: bool,
}

fn refused(code: i64, message: impl Into<String>) -> RpcError {
    RpcError::Refused { method: Method::DeriveAddresses, refusal: Refusal::new(code, message) }
}

/// A refusal has the code that Core would give it.
pub(crate) async fn scripts(node: &Node, objects: &[Value]) -> Result<Vec<Vec<u8>>, RpcError> {
    let malformed =
        || refused(code::INVALID_PARAMETER, "A scan object is a descriptor, or has `desc` and a valid `range`");
    let too_many =
        || refused(code::INVALID_PARAMETER, format!("The gateway searches for {MAX_SCRIPTS} scripts at most"));
    let mut scripts = Vec::new();
    for object in objects {
        let (text, range) = match ScanObject::deserialize(object).map_err(|_| malformed())? {
            ScanObject::Descriptor(desc) | ScanObject::WithRange { desc, range: None } => (desc, DEFAULT_RANGE),
            ScanObject::WithRange { desc, range: Some(Range::End(last)) } => (desc, 0..=last),
            ScanObject::WithRange { desc, range: Some(Range::Both([first, last])) } => (desc, first..=last),
        };
        let info: Info = node.rpc().call(Method::GetDescriptorInfo, json!([text])).await?;
        let range = Some(range).filter(|range| !range.is_empty()).ok_or_else(malformed)?;
        let range = if info.isrange { range } else { 0..=0 };
        if scripts.len() + range.size_hint().0 > MAX_SCRIPTS {
            return Err(too_many());
        }
        let body = text.split('#').next().unwrap_or_default();
        let underivable = || refused(code::NOT_FOUND, format!("Cannot derive script without private keys: '{text}'"));
        let (function, arguments) = body.strip_suffix(')').and_then(|it| it.split_once('(')).ok_or_else(malformed)?;
        if ["raw", "pk", "combo", "multi", "sortedmulti"].contains(&function) {
            let (function, arguments, range) = (function.to_owned(), arguments.to_owned(), range.clone());
            let derived = tokio::task::spawn_blocking(move || without_address(&function, &arguments, range)).await;
            scripts.extend(derived.ok().flatten().ok_or_else(underivable)?);
        }
        if !["raw", "pk", "multi", "sortedmulti"].contains(&function) {
            match with_address(node, &format!("{body}#{}", info.checksum), info.isrange.then_some(range)).await {
                Err(error) if error.is(code::NOT_FOUND, "private keys") => return Err(underivable()),
                derived => scripts.extend(derived?),
            }
        }
    }
    Ok(scripts)
}

async fn with_address(
    node: &Node,
    descriptor: &str,
    range: Option<RangeInclusive<u32>>,
) -> Result<Vec<Vec<u8>>, RpcError> {
    let calls = range.map_or(vec![json!([descriptor])], |range| {
        let piece = |first: u32| {
            json!([descriptor, [first, (*range.end()).min(first.saturating_add(ADDRESSES_AT_ONCE as u32 - 1))]])
        };
        range.clone().step_by(ADDRESSES_AT_ONCE).map(piece).collect()
    });
    let mut scripts = Vec::new();
    for params in calls {
        let listed: Vec<Value> = node.rpc().call(Method::DeriveAddresses, params).await?;
        // A descriptor with several paths gives a list for each.
        for address in listed.iter().flat_map(|it| it.as_array().map_or(std::slice::from_ref(it), Vec::as_slice)) {
            let parsed = address.as_str().and_then(|text| text.parse::<Address<_>>().ok());
            let parsed = parsed
                .ok_or_else(|| refused(code::NOT_FOUND, format!("The gateway cannot read the address {address}")))?;
            scripts.push(parsed.assume_checked().script_pubkey().into_bytes());
        }
    }
    Ok(scripts)
}

fn without_address(function: &str, arguments: &str, range: RangeInclusive<u32>) -> Option<Vec<Vec<u8>>> {
    if function == "raw" {
        return Some(vec![const_hex::decode(arguments).ok()?]);
    }
    let curve = Secp256k1::new();
    let script_at = |index| {
        let Some((needed, keys)) = arguments.split_once(',') else {
            return Some(ScriptBuf::new_p2pk(&key_at(&curve, arguments, index)?).into_bytes());
        };
        let mut keys = keys.split(',').map(|key| key_at(&curve, key, index)).collect::<Option<Vec<_>>>()?;
        if function == "sortedmulti" {
            keys.sort_by_key(|key| key.to_bytes());
        }
        let script =
            keys.iter().fold(ScriptBuf::builder().push_int(needed.parse().ok()?), |script, key| script.push_key(key));
        Some(script.push_int(keys.len() as i64).push_opcode(OP_CHECKMULTISIG).into_bytes())
    };
    range.map(script_at).collect()
}

/// A key expression of BIP 380, with `index` for its wildcard.
fn key_at(curve: &Secp256k1<All>, expression: &str, index: u32) -> Option<PublicKey> {
    let mut parts = expression.rsplit(']').next()?.split('/');
    let key = parts.next()?;
    let path =
        parts.map(|step| step.replace('*', &index.to_string()).parse().ok()).collect::<Option<Vec<ChildNumber>>>()?;
    if let Ok(public) = key.parse::<Xpub>() {
        return Some(public.derive_pub(curve, &path).ok()?.public_key.into());
    }
    if let Ok(private) = key.parse::<Xpriv>() {
        return Some(private.derive_priv(curve, &path).ok()?.to_priv().public_key(curve));
    }
    key.parse().ok().or_else(|| Some(PrivateKey::from_wif(key).ok()?.public_key(curve)))
}
