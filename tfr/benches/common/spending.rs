//! Real blocks with the outputs that they spend. A test reads them too.

use std::error::Error;
use std::fs;
use std::path::Path;

use bitcoin::consensus::{deserialize, serialize};
use bitcoin::{Amount, Block, ScriptBuf, TxOut, VarInt};

pub(crate) struct Spending {
    pub(crate) height: String,
    pub(crate) block: Vec<u8>,
    /// As Core's `/rest/spenttxouts` gives them.
    pub(crate) spent: Vec<u8>,
}

/// Each `mainnet-HEIGHT.csv` has a heading, and then satoshis and a script in hex for each input but the coinbase's.
/// Its block is the `.raw` file beside it, or in `mainnet-blocks`.
pub(crate) fn read(folder: &Path) -> Result<Vec<Spending>, Box<dyn Error>> {
    let mut all = Vec::new();
    for file in fs::read_dir(folder)? {
        let name = file?.file_name().to_string_lossy().into_owned();
        let Some(height) = name.strip_prefix("mainnet-").and_then(|rest| rest.strip_suffix(".csv")) else { continue };
        let raw = format!("mainnet-{height}.raw");
        let block = fs::read(folder.join(&raw)).or_else(|_| fs::read(folder.join("../mainnet-blocks").join(&raw)))?;
        let spent = record(&deserialize(&block)?, &fs::read_to_string(folder.join(&name))?)?;
        all.push(Spending { height: height.to_owned(), block, spent });
    }
    all.sort_by(|a, b| a.height.cmp(&b.height));
    Ok(all)
}

fn record(block: &Block, table: &str) -> Result<Vec<u8>, Box<dyn Error>> {
    let mut outputs = table.lines().skip(1).map(output);
    let mut spent = [serialize(&VarInt::from(block.txdata.len())), vec![0]].concat();
    for transaction in &block.txdata[1..] {
        spent.extend(serialize(&outputs.by_ref().take(transaction.input.len()).collect::<Result<Vec<_>, _>>()?));
    }
    Ok(spent)
}

fn output(row: &str) -> Result<TxOut, Box<dyn Error>> {
    let mut cells = row.split(',');
    let (satoshis, script) = cells.next().zip(cells.next()).ok_or("a row has no script")?;
    Ok(TxOut { value: Amount::from_sat(satoshis.parse()?), script_pubkey: ScriptBuf::from_hex(script)? })
}
