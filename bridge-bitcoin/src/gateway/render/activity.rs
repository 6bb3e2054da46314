//! What a block does with some scripts, as `getdescriptoractivity` tells it.

use std::collections::HashSet;

use tfr::{BlockHash, Height};

use super::{Renderer, requests};
use crate::block::{Block, Output, Outputs};
use crate::gateway::coins::pair;
use crate::gateway::history::{Miss, Room};
use crate::json::Object;
use crate::spent::amount_to_json;
use crate::wire::{Cursor, hash_to_hex};

/// It bounds the memory that one block's events take.
const MAX_EVENTS: usize = 50_000;

impl Renderer {
    /// Whether the block makes or spends an output with one of `scripts`.
    pub(in crate::gateway) async fn touches(
        &self,
        hash: BlockHash,
        scripts: &HashSet<Vec<u8>>,
        room: Room,
    ) -> Result<bool, Miss> {
        let (bytes, is_watched) =
            (self.history.any_block(hash).await?, |output: Output| scripts.contains(output.script));
        if Block::parse(&bytes)?.txs.iter().flat_map(|tx| tx.outputs().iter()).any(is_watched) {
            return Ok(true);
        }
        let spent = self.history.any_spent(hash, room).await?;
        Ok(crate::spent::parse(&spent)?.into_iter().flat_map(Outputs::iter).any(is_watched))
    }

    pub(in crate::gateway) async fn activity(
        &self,
        (height, hash): (Height, BlockHash),
        scripts: &HashSet<Vec<u8>>,
        room: Room,
    ) -> Result<Vec<Object>, Miss> {
        let (bytes, spent) = (self.history.any_block(hash).await?, self.history.any_spent(hash, room).await?);
        let block = Block::parse(&bytes)?;
        let event = |kind: &str, output: Output| {
            let event = Object::default().with("type", kind).with("amount", amount_to_json(output.satoshis));
            event.with("blockhash", hash.to_string()).with("height", height)
        };
        // Each with the name under which its script is described, and that script as a list of one output.
        let mut events = Vec::new();
        let mut add = |event: Object, name: &'static str, output: Output| {
            let mut list = vec![1];
            output.write(&mut list);
            events.push((event, name, list));
            if events.len() > MAX_EVENTS { Err(Miss::TooLarge) } else { Ok(()) }
        };
        for (tx, spent) in pair(&block, Some(&spent))? {
            let spends = tx.inputs().zip(spent.into_iter().flat_map(Outputs::iter)).enumerate();
            for (vin, (input, coin)) in spends.filter(|(_, (_, coin))| scripts.contains(coin.script)) {
                let spend = event("spend", coin).with("spend_txid", hash_to_hex(tx.txid())).with("spend_vin", vin);
                let (txid, vout) = input.spends();
                add(spend.with("prevout_txid", hash_to_hex(txid)).with("prevout_vout", vout), "prevout_spk", coin)?;
            }
            for (vout, output) in tx.outputs().iter().enumerate().filter(|(_, output)| scripts.contains(output.script))
            {
                add(
                    event("receive", output).with("txid", hash_to_hex(tx.txid())).with("vout", vout),
                    "output_spk",
                    output,
                )?;
            }
        }
        let lists = events.iter().map(|(.., list)| Outputs::read(&mut Cursor(list))).collect::<Result<Vec<_>, _>>()?;
        let mut described = Vec::new();
        for run in requests(&lists, |list| list.raw().len()) {
            let _turn = self.decodings.acquire().await;
            described.extend(self.decoder().await?.outputs(run).await?.into_iter().flatten());
        }
        Ok(events
            .into_iter()
            .zip(described)
            .map(|((event, name, _), output)| event.with(name, output.script))
            .collect())
    }
}
