//! Transactions as Core 29 to 31 write them in JSON, without asking the node.
//!
//! `None` means that a script is of a kind that only the node may describe.

mod asm;
mod checksum;
mod script;
mod text;

use self::text::Text;
use super::prevouts::Origins;
use crate::block::{Input, Output, Outputs, Tx};
use crate::gateway::coins::Spender;
use crate::gateway::finder::Origin;
use crate::network::Network;
use crate::spent::amount;

/// What most transactions stay within, as JSON over their bytes.
const USUAL_GROWTH: usize = 8;

#[derive(Clone, Copy)]
pub(super) struct Native {
    /// For addresses.
    network: bitcoin::Network,
}

impl Native {
    pub(super) fn of_chain(chain: &str) -> Option<Self> {
        Some(Self { network: bitcoin::Network::from_core_arg(Network::of_chain(chain)?.name).ok()? })
    }

    /// As an element of a block's `tx`. With `origins`, each input has its `prevout`.
    pub(super) fn transaction(self, (tx, spent): Spender, origins: Option<&Origins>) -> Option<Vec<u8>> {
        let (mut out, txid) = (Text::with_capacity(USUAL_GROWTH * tx.raw.len()), tx.txid());
        out.push(r#"{"txid":""#).hash(txid);
        out.push(r#"","hash":""#).hash(if tx.has_witness() { tx.wtxid() } else { txid });
        out.push(r#"","version":"#).show(tx.version()).push(r#","size":"#).show(tx.raw.len());
        out.push(r#","vsize":"#).show(tx.weight().div_ceil(4)).push(r#","weight":"#).show(tx.weight());
        out.push(r#","locktime":"#).show(tx.lock_time());
        self.inputs(out.push(r#","vin":["#), tx, spent.zip(origins))?;
        out.push(r#"],"vout":["#);
        for (number, output) in tx.outputs().iter().enumerate() {
            out.comma(number).push(r#"{"value":"#).show(amount(output.satoshis)).push(r#","n":"#).show(number);
            script::describe(out.push(r#","scriptPubKey":"#), output.script, self.network)?;
            out.push("}");
        }
        out.push("]");
        if let Some(spent) = spent {
            out.push(r#","fee":"#).show(amount(spent.satoshis().saturating_sub(tx.outputs().satoshis())));
        }
        out.push(r#","hex":""#).hex(tx.raw).push(r#""}"#);
        Some(out.into_bytes())
    }

    /// As one transaction's list in `/rest/spenttxouts`.
    pub(super) fn outputs(self, list: Outputs) -> Option<Vec<u8>> {
        let mut out = Text::with_capacity(USUAL_GROWTH * list.raw().len());
        out.push("[");
        for (number, output) in list.iter().enumerate() {
            self.coin(out.comma(number), output, None)?;
        }
        out.push("]");
        Some(out.into_bytes())
    }

    fn inputs(self, out: &mut Text, tx: &Tx, prevouts: Option<(Outputs, &Origins)>) -> Option<()> {
        let (is_coinbase, mut prevouts) = (tx.is_coinbase(), prevouts.map(|(spent, origins)| (spent.iter(), origins)));
        for (number, (input, witness)) in tx.inputs().zip(tx.witnesses()).enumerate() {
            if is_coinbase {
                out.push(r#"{"coinbase":""#).hex(input.script).push("\"");
            } else {
                write_spend(out.comma(number).push("{"), &input);
            }
            write_witness(out, witness);
            if let Some((spent, origins)) = &mut prevouts {
                self.coin(out.push(r#","prevout":"#), spent.next()?, origins.of(&input.spends().0))?;
            }
            out.push(r#","sequence":"#).show(input.sequence).push("}");
        }
        Some(())
    }

    fn coin(self, out: &mut Text, output: Output, origin: Option<Origin>) -> Option<()> {
        out.push("{");
        if let Some(Origin { height, is_coinbase }) = origin {
            out.push(r#""generated":"#).show(is_coinbase).push(r#","height":"#).show(height.0).push(",");
        }
        out.push(r#""value":"#).show(amount(output.satoshis));
        script::describe(out.push(r#","scriptPubKey":"#), output.script, self.network)?;
        out.push("}");
        Some(())
    }
}

fn write_spend(out: &mut Text, input: &Input) {
    let (txid, vout) = input.spends();
    out.push(r#""txid":""#).hash(txid).push(r#"","vout":"#).show(vout);
    asm::of_input(out.push(r#","scriptSig":{"asm":""#), input.script);
    out.push(r#"","hex":""#).hex(input.script).push(r#""}"#);
}

/// One without items is left out.
fn write_witness<'a>(out: &mut Text, mut items: impl Iterator<Item = &'a [u8]>) {
    let Some(first) = items.next() else { return };
    out.push(r#","txinwitness":[""#).hex(first);
    for item in items {
        out.push(r#"",""#).hex(item);
    }
    out.push(r#""]"#);
}
