//! A block's transactions paired with the coins that they spend.

use super::history::Miss;
use crate::block::{Block, Output, Outputs, Tx};
use crate::spent;

/// A transaction, with what it spends unless it is a coinbase or that is unknown.
pub(super) type Spender<'a> = (&'a Tx<'a>, Option<Outputs<'a>>);

/// Headers do not commit to spent outputs, so this is where they must at least fit their block.
pub(super) fn pair<'a>(block: &'a Block<'a>, spent: Option<&'a [u8]>) -> Result<Vec<Spender<'a>>, Miss> {
    let Some(lists) = spent.map(spent::parse).transpose()? else {
        return Ok(block.txs.iter().map(|tx| (tx, None)).collect());
    };
    if lists.len() != block.txs.len() || !block.txs.iter().zip(&lists).skip(1).all(|(tx, list)| fits(tx, *list)) {
        return Err(misfit());
    }
    Ok(block.txs.iter().zip(lists).enumerate().map(|(index, (tx, list))| (tx, (index > 0).then_some(list))).collect())
}

/// What `tx` spends, which is number `position` of its block and no coinbase.
pub(super) fn spent_by<'a>(tx: &Tx, position: usize, spent: &'a [u8]) -> Result<Outputs<'a>, Miss> {
    spent::parse(spent)?.get(position).copied().filter(|list| fits(tx, *list)).ok_or_else(misfit)
}

fn fits(tx: &Tx, spent: Outputs) -> bool {
    tx.inputs().count() == spent.iter().count()
}

fn misfit() -> Miss {
    Miss::Unavailable("the archived spent outputs do not fit their block".to_owned())
}

/// The outputs that a block makes, less those that it spends.
#[derive(Default)]
pub(super) struct CoinChange {
    pub coins: i64,
    pub bytes: i64,
}

impl CoinChange {
    pub(super) fn of(txs: &[Spender], counts: impl Fn(usize, Output) -> bool) -> Self {
        let mut change = Self::default();
        for (index, (tx, spent)) in txs.iter().enumerate() {
            let made = tx.outputs().iter().filter(|output| counts(index, *output)).map(|output| (1, output));
            for (sign, output) in made.chain(spent.iter().copied().flat_map(Outputs::iter).map(|output| (-1, output))) {
                change.coins += sign;
                change.bytes += sign * output.serialized_len() as i64;
            }
        }
        change
    }
}
