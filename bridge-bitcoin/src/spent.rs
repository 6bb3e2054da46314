//! The outputs that a block spends, in the form of Core's `/rest/spenttxouts`: one list for each transaction.

use serde::Deserialize;
use serde_json::value::RawValue;

use crate::block::{Output, Outputs};
use crate::wire::{Cursor, Malformed, write_count};

const SATOSHIS_PER_COIN: u64 = 100_000_000;

/// One list for each transaction. The coinbase's is empty.
pub(crate) fn parse(raw: &[u8]) -> Result<Vec<Outputs<'_>>, Malformed> {
    let mut cursor = Cursor(raw);
    let lists = (0..cursor.count()?).map(|_| Outputs::read(&mut cursor)).collect::<Result<Vec<_>, _>>()?;
    cursor.finish()?;
    if lists.first().is_some_and(|list| list.raw() == [0]) { Ok(lists) } else { Err(Malformed::NoCoinbase) }
}

/// An amount as Core writes it.
pub(crate) fn amount_to_json(satoshis: i64) -> Box<RawValue> {
    let (sign, size) = (if satoshis < 0 { "-" } else { "" }, satoshis.unsigned_abs());
    RawValue::from_string(format!("{sign}{}.{:08}", size / SATOSHIS_PER_COIN, size % SATOSHIS_PER_COIN))
        .expect("digits around a point are a JSON number")
}

/// Reads the digits themselves: a float would round large amounts.
fn amount_from_json(amount: &RawValue) -> Option<i64> {
    let (coins, fraction) = amount.get().split_once('.').unwrap_or((amount.get(), ""));
    (fraction.len() <= 8).then(|| format!("{coins}{fraction:0<8}").parse().ok())?
}

/// The little that we need of `getblock` at verbosity 3.
#[derive(Deserialize)]
pub(crate) struct VerboseBlock {
    tx: Vec<VerboseTx>,
}

#[derive(Deserialize)]
struct VerboseTx {
    vin: Vec<VerboseInput>,
}

#[derive(Deserialize)]
struct VerboseInput {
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

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("the node's getblock gave a spent output whose amount or script cannot be read")]
pub(crate) struct BadPrevout;

impl VerboseBlock {
    /// `None` if the node left them out, as it does for a block that was put back after pruning.
    pub(crate) fn spent(&self) -> Result<Option<Vec<u8>>, BadPrevout> {
        let mut out = Vec::new();
        write_count(&mut out, self.tx.len());
        write_count(&mut out, 0);
        for tx in self.tx.iter().skip(1) {
            write_count(&mut out, tx.vin.len());
            for input in &tx.vin {
                let Some(prevout) = &input.prevout else { return Ok(None) };
                let satoshis = amount_from_json(&prevout.value).ok_or(BadPrevout)?;
                let script = const_hex::decode(&prevout.script.hex).map_err(|_| BadPrevout)?;
                Output { satoshis, script: &script }.write(&mut out);
            }
        }
        Ok(Some(out))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn amounts_keep_their_last_digit() {
        for (satoshis, text) in [(0, "0.00000000"), (1, "0.00000001"), (2_099_999_997_690_001, "20999999.97690001")] {
            assert_eq!(amount_to_json(satoshis).get(), text);
            assert_eq!(amount_from_json(&amount_to_json(satoshis)), Some(satoshis));
        }
        assert_eq!(amount_from_json(&RawValue::from_string("1e-8".into()).unwrap()), None);
    }

    #[test]
    fn malformed_records_are_refused() {
        assert_eq!(parse(&[1, 0]).unwrap().len(), 1);
        for bad in [&[][..], &[0], &[1, 0, 0], &[2, 0], &[2, 0, 1, 5], &[0xfe, 0xff, 0xff, 0xff, 0xff]] {
            assert!(parse(bad).is_err(), "{bad:?}");
        }
    }
}
