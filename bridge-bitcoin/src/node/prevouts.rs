//! A block's spent outputs from `getblock` at verbosity 3, for a node without REST.
//!
//! The reply can run to gigabytes, so a long one is turned into the record as it arrives.

use std::{fmt, io};

use bytes::{Buf as _, Bytes};
use overlay::{Bounded, ChainError};
use serde::Deserialize;
use serde::de::{DeserializeSeed, Deserializer, Error as _, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_json::json;
use serde_json::value::RawValue;
use tfr::BlockHash;
use tokio::sync::mpsc;

use super::Method;
use super::rpc::{Rpc, RpcError, result_of, unreadable};
use crate::block::Output;
use crate::spent::amount_from_json;
use crate::wire::write_count;

/// An ordinary block's reply is shorter, and is parsed faster whole. An error is never longer.
const MAX_WHOLE_LEN: usize = 16 << 20;
const CHUNKS_AHEAD: usize = 4;

/// `None` if the node left them out, as it does for a block that was put back after pruning.
pub(super) async fn fetch(rpc: &Rpc, hash: BlockHash, limit: usize) -> Result<Option<Bounded>, RpcError> {
    let mut response = rpc.call_unread(Method::GetBlock, json!([hash.to_string(), 3])).await?;
    let mut start = Vec::new();
    while start.len() < MAX_WHOLE_LEN {
        match response.chunk().await.map_err(|error| rpc.unreachable(&error))? {
            Some(chunk) => start.extend_from_slice(&chunk),
            None => return from_whole(&start, limit),
        }
    }
    let (sender, receiver) = mpsc::channel(CHUNKS_AHEAD);
    let reply = io::BufReader::with_capacity(1 << 16, Chunks { chunk: start.into(), receiver });
    let parsed = tokio::task::spawn_blocking(move || read(&mut serde_json::Deserializer::from_reader(reply), limit));
    while let Some(chunk) = response.chunk().await.map_err(|error| rpc.unreachable(&error))? {
        if sender.send(chunk).await.is_err() {
            break;
        }
    }
    drop(sender);
    let parsed = parsed.await.map_err(|_| ChainError::Unavailable("the sidecar is stopping".to_owned()))?;
    Ok(parsed.map_err(|error| unreadable(Method::GetBlock, &error))?)
}

fn from_whole(reply: &[u8], limit: usize) -> Result<Option<Bounded>, RpcError> {
    read(&mut serde_json::Deserializer::from_slice(reply), limit).map_err(|error| {
        let refusal = result_of::<IgnoredAny>(Method::GetBlock, reply).err();
        refusal.unwrap_or_else(|| unreadable(Method::GetBlock, &error).into())
    })
}

fn read<'de, D: Deserializer<'de>>(reply: D, limit: usize) -> Result<Option<Bounded>, D::Error> {
    let mut record = Record { bytes: Vec::new(), len: 0, limit, lists: 0, is_left_out: false };
    Walk { path: &PATH, record: &mut record }.deserialize(reply)?;
    if record.lists == 0 {
        return Err(D::Error::custom("it has no transactions"));
    }
    let within = if record.len <= limit { Bounded::Whole(record.bytes.into()) } else { Bounded::TooLong(record.len) };
    Ok((!record.is_left_out).then_some(within))
}

/// The body of a reply, for a thread that may block.
struct Chunks {
    chunk: Bytes,
    receiver: mpsc::Receiver<Bytes>,
}

impl io::Read for Chunks {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.chunk.is_empty() {
            let Some(next) = self.receiver.blocking_recv() else { return Ok(0) };
            self.chunk = next;
        }
        (&mut self.chunk).reader().read(buffer)
    }
}

/// The record so far. Past its limit, only its length is kept.
struct Record {
    bytes: Vec<u8>,
    len: usize,
    limit: usize,
    /// The transactions that have been read.
    lists: usize,
    is_left_out: bool,
}

impl Record {
    fn insert(&mut self, at: usize, bytes: &[u8]) {
        self.len += bytes.len();
        if self.len > self.limit {
            self.bytes = Vec::new();
            return;
        }
        self.bytes.extend_from_slice(bytes);
        self.bytes[at..].rotate_right(bytes.len());
    }

    /// A list's count goes before it, and is known only at its end.
    fn insert_count(&mut self, at: usize, count: usize) {
        let mut bytes = Vec::new();
        write_count(&mut bytes, count);
        self.insert(at, &bytes);
    }

    /// `None` if the input's amount or script cannot be read.
    fn push(&mut self, input: Input) -> Option<()> {
        let Some(prevout) = input.prevout else {
            self.is_left_out |= self.lists > 0;
            return Some(());
        };
        let (satoshis, script) = (amount_from_json(&prevout.value)?, const_hex::decode(prevout.script.hex).ok()?);
        let mut bytes = Vec::new();
        Output { satoshis, script: &script }.write(&mut bytes);
        self.insert(self.len, &bytes);
        Some(())
    }
}

#[derive(Deserialize)]
struct Input {
    prevout: Option<Prevout>,
}

#[derive(Deserialize)]
struct Prevout {
    value: Box<RawValue>,
    #[serde(rename = "scriptPubKey")]
    script: Script,
}

#[derive(Deserialize)]
struct Script {
    hex: String,
}

/// The way from a reply down to its inputs.
const PATH: [Step; 5] =
    [Step::Member("result"), Step::Member("tx"), Step::Transactions, Step::Member("vin"), Step::Inputs];

#[derive(Clone, Copy, PartialEq)]
enum Step {
    Member(&'static str),
    Transactions,
    Inputs,
}

/// Follows `path`, and skips all else.
struct Walk<'a> {
    path: &'static [Step],
    record: &'a mut Record,
}

impl Walk<'_> {
    fn below(&mut self) -> Walk<'_> {
        Walk { path: &self.path[1..], record: self.record }
    }
}

impl<'de> DeserializeSeed<'de> for Walk<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, json: D) -> Result<(), D::Error> {
        match self.path.first() {
            Some(Step::Member(_)) => json.deserialize_map(self),
            Some(Step::Transactions | Step::Inputs) => json.deserialize_seq(self),
            None => {
                let pushed = self.record.push(Input::deserialize(json)?);
                pushed.ok_or_else(|| D::Error::custom("a spent output's amount or script cannot be read"))
            }
        }
    }
}

impl<'de> Visitor<'de> for Walk<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a block with its transactions")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut members: A) -> Result<(), A::Error> {
        let mut is_found = false;
        while let Some(key) = members.next_key::<String>()? {
            if !is_found && matches!(self.path[0], Step::Member(name) if name == key) {
                members.next_value_seed(self.below())?;
                is_found = true;
            } else {
                members.next_value::<IgnoredAny>()?;
            }
        }
        if is_found { Ok(()) } else { Err(A::Error::custom("a member is missing")) }
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut elements: A) -> Result<(), A::Error> {
        let (start, mut count) = (self.record.len, 0);
        while elements.next_element_seed(self.below())?.is_some() {
            count += 1;
        }
        let is_coinbase = self.path[0] == Step::Inputs && self.record.lists == 0;
        self.record.insert_count(start, if is_coinbase { 0 } else { count });
        self.record.lists += usize::from(self.path[0] == Step::Inputs);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const INPUT: &str = r#"{"prevout":{"value":0.00000007,"scriptPubKey":{"asm":"\"]}","hex":"5152"}},"sequence":1}"#;

    fn reply(input: &str) -> String {
        format!(
            r#"{{"result":{{"tx":[{{"vin":[{{"coinbase":"00"}}]}},{{"vin":[{INPUT},{input}],"vout":[]}}]}},"id":0}}"#
        )
    }

    #[test]
    fn the_record_is_kept_only_within_its_limit() {
        let output = [7, 0, 0, 0, 0, 0, 0, 0, 2, 0x51, 0x52];
        let record = Bytes::from([&[2, 0, 2][..], &output, &output].concat());
        for limit in 0..30 {
            assert_eq!(from_whole(reply(INPUT).as_bytes(), limit).unwrap(), Some(Bounded::of(record.clone(), limit)));
        }
    }

    #[test]
    fn no_record_is_made_of_a_reply_that_lacks_anything() {
        assert_eq!(from_whole(reply("{}").as_bytes(), 99).unwrap(), None);
        let whole = reply(INPUT);
        for bad in [&whole[..whole.len() - 1], &whole.replace("5152", "515"), &whole.replace("vin", "in"), "{}"] {
            assert!(matches!(from_whole(bad.as_bytes(), 99), Err(RpcError::NoAnswer(_))), "{bad}");
        }
        let refusal = br#"{"result":null,"error":{"code":-1,"message":"Block not available"}}"#;
        assert!(from_whole(refusal, 99).unwrap_err().is(-1, "not available"));
    }
}
