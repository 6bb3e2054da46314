//! The keys by which the indexes know transactions and outpoints. Members compare runs, so these never change.

use overlay::BlockKeys;
use tfr::Height;
use tfr::index::Key;

use crate::block::Block;
use crate::wire::Hash;

/// Odd, so that the outputs of one transaction have different keys, and large, so that they lie far apart.
const OUTPUT_STRIDE: u64 = 0x9e37_79b9_7f4a_7c15;

pub(crate) fn of_txid(txid: &Hash) -> Key {
    Key(u64::from_le_bytes(txid.as_chunks().0[0]))
}

pub(crate) fn of_outpoint(outpoint: &[u8; 36]) -> Key {
    let (txid, vout) = (u64::from_le_bytes(outpoint.as_chunks().0[0]), u32::from_le_bytes(outpoint.as_chunks().0[8]));
    Key(txid.wrapping_add(u64::from(vout).wrapping_mul(OUTPUT_STRIDE)))
}

pub(crate) fn of_block(height: Height, block: &Block, txids: &[Hash]) -> BlockKeys {
    let mut keys = BlockKeys::default();
    // Core leaves the first block's coinbase out of its index, since it cannot be spent.
    keys.coinbase = txids.first().filter(|_| height > Height(0)).map(of_txid);
    keys.transactions = txids.iter().skip(1).map(of_txid).collect();
    keys.spent = block.txs.iter().skip(1).flat_map(|tx| tx.inputs()).map(|input| of_outpoint(input.outpoint)).collect();
    keys
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_keep_their_values() {
        let mut outpoint: [u8; 36] = std::array::from_fn(|at| at as u8 + 1);
        assert_eq!(of_txid(outpoint.first_chunk().unwrap()), Key(0x0807_0605_0403_0201));
        outpoint[32..].copy_from_slice(&[2, 0, 0, 0]);
        assert_eq!(of_outpoint(&outpoint), Key(0x4475_f978_0297_fa2b));
    }
}
