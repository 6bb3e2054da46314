//! Checks that a block's every byte is the one that its header commits to.

use overlay::Header;
use tfr::Height;

use crate::block::{Block, MAX_BLOCK_LEN, Tx};
use crate::network::Network;
use crate::wire::{Hash, Malformed, field, sha256d};

/// How the coinbase output that holds the witness commitment starts (BIP 141).
pub(crate) const COMMITMENT_PREFIX: [u8; 6] = [0x6a, 0x24, 0xaa, 0x21, 0xa9, 0xed];

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum BadBlock {
    #[error("it is longer than any valid block")]
    TooLong,
    #[error(transparent)]
    Malformed(#[from] Malformed),
    #[error("it has another header than the chain has at its height")]
    WrongHeader,
    #[error("its transactions do not match its merkle root")]
    WrongMerkleRoot,
    #[error("its merkle tree is mutated by repeated transactions")]
    RepeatedTransactions,
    #[error("its witnesses were stripped")]
    StrippedWitnesses,
    #[error("its witnesses do not match its witness commitment")]
    WrongWitnesses,
    #[error("it has witnesses that nothing commits to")]
    UncommittedWitnesses,
}

pub(crate) fn check_block(network: &Network, height: Height, header: &Header, raw: &[u8]) -> Result<(), BadBlock> {
    checked(network, height, header, raw).map(drop)
}

/// Checks a block, and gives it with the IDs of its transactions.
pub(crate) fn checked<'a>(
    network: &Network,
    height: Height,
    header: &Header,
    raw: &'a [u8],
) -> Result<(Block<'a>, Vec<Hash>), BadBlock> {
    if raw.len() > MAX_BLOCK_LEN {
        return Err(BadBlock::TooLong);
    }
    let block = Block::parse(raw)?;
    if block.header != header {
        return Err(BadBlock::WrongHeader);
    }
    let txids: Vec<Hash> = block.txs.iter().map(Tx::txid).collect();
    let tree = MerkleTree::over(txids.clone());
    if tree.root != field(header, 36) {
        return Err(BadBlock::WrongMerkleRoot);
    }
    if tree.mutated {
        return Err(BadBlock::RepeatedTransactions);
    }
    // Miners wrote commitments before segwit began, in blocks that have no witnesses.
    match commitment(&block.txs[0]).filter(|_| height >= network.segwit) {
        Some(commitment) => check_witnesses(&block.txs, txids.clone(), commitment).map(|()| (block, txids)),
        None if block.txs.iter().any(Tx::has_witness) => Err(BadBlock::UncommittedWitnesses),
        None => Ok((block, txids)),
    }
}

fn commitment<'a>(coinbase: &Tx<'a>) -> Option<&'a Hash> {
    coinbase.outputs().iter().filter_map(|output| output.script.strip_prefix(&COMMITMENT_PREFIX)?.first_chunk()).last()
}

fn check_witnesses(txs: &[Tx], mut ids: Vec<Hash>, commitment: &Hash) -> Result<(), BadBlock> {
    let mut witness = txs[0].first_witness();
    let reserved = witness.next().ok_or(BadBlock::StrippedWitnesses)?;
    ids[0] = [0; 32];
    for (id, tx) in ids.iter_mut().zip(txs).skip(1).filter(|(_, tx)| tx.has_witness()) {
        *id = sha256d(&[tx.raw]);
    }
    let matches = reserved.len() == 32 && sha256d(&[&MerkleTree::over(ids).root, reserved]) == *commitment;
    if matches && witness.next().is_none() { Ok(()) } else { Err(BadBlock::WrongWitnesses) }
}

pub(crate) struct MerkleTree {
    pub root: Hash,
    /// Two siblings are equal, so a shorter list of leaves may have the same root (CVE-2012-2459).
    mutated: bool,
}

impl MerkleTree {
    pub(crate) fn over(mut level: Vec<Hash>) -> Self {
        let mut mutated = false;
        while level.len() > 1 {
            let parents = level.len().div_ceil(2);
            for parent in 0..parents {
                let (left, right) = (&level[2 * parent], level.get(2 * parent + 1));
                mutated |= right == Some(left);
                level[parent] = sha256d(&[left, right.unwrap_or(left)]);
            }
            level.truncate(parents);
        }
        Self { root: level.first().copied().unwrap_or_default(), mutated }
    }
}

#[cfg(test)]
mod tests {
    use bitcoin::consensus::{deserialize, serialize};
    use tfr::{Codec, Record};

    use super::*;
    use crate::network::{MAIN, REGTEST};
    use crate::stand_in::StandInChain;

    fn check(network: &Network, height: u32, raw: &[u8]) -> Result<(), BadBlock> {
        check_block(network, Height(height), raw.first_chunk().unwrap(), raw)
    }

    /// A block with witnesses and an odd number of transactions.
    fn sample() -> bitcoin::Block {
        let chain = StandInChain::generate(40, 7);
        let mut blocks = (1..40).map(|height| deserialize::<bitcoin::Block>(&chain.block(Height(height))).unwrap());
        blocks.find(|block| block.txdata.len() > 2 && block.txdata.len() % 2 == 1).unwrap()
    }

    #[test]
    fn any_changed_missing_or_added_byte_is_caught() {
        let block = sample();
        assert!(block.check_merkle_root() && block.check_witness_commitment());
        let raw = serialize(&block);
        let header = raw.first_chunk().unwrap();
        assert_eq!(check(&REGTEST, 1, &raw), Ok(()));
        for index in 0..raw.len() {
            let mut changed = raw.clone();
            changed[index] ^= 1 << (index % 8);
            assert!(check_block(&REGTEST, Height(1), header, &changed).is_err(), "byte {index}");
            assert!(check_block(&REGTEST, Height(1), header, &raw[..index]).is_err(), "cut at {index}");
        }
        assert_eq!(check(&REGTEST, 1, &[&raw[..], &[0]].concat()), Err(Malformed::TrailingBytes.into()));
        let padded = [&raw[..80], &[0xfd, raw[80], 0], &raw[81..]].concat();
        assert_eq!(check(&REGTEST, 1, &padded), Err(Malformed::PaddedCount.into()));
    }

    #[test]
    fn witnesses_are_required_from_segwit_on_and_forbidden_before() {
        let raw = serialize(&sample());
        let stripped = Block::parse(&raw).unwrap().without_witnesses();
        assert_eq!(check(&MAIN, 481_824, &raw), Ok(()));
        assert_eq!(check(&MAIN, 481_824, &stripped), Err(BadBlock::StrippedWitnesses));
        assert_eq!(check(&MAIN, 481_823, &stripped), Ok(()));
        assert_eq!(check(&MAIN, 481_823, &raw), Err(BadBlock::UncommittedWitnesses));
    }

    #[test]
    fn a_repeated_transaction_is_caught_although_the_root_matches() {
        let mut block = sample();
        block.txdata.push(block.txdata.last().unwrap().clone());
        assert!(block.check_merkle_root());
        assert_eq!(check(&REGTEST, 1, &serialize(&block)), Err(BadBlock::RepeatedTransactions));
    }

    #[test]
    #[ignore = "needs ../shared"]
    fn shared_data_mainnet_blocks_pass_and_measure_as_in_the_bitcoin_crate() {
        let mut seen = 0;
        for entry in std::fs::read_dir(crate::shared_data("mainnet-blocks")).unwrap() {
            let path = entry.unwrap().path();
            let height = path.file_stem().unwrap().to_str().unwrap()["mainnet-".len()..].parse().unwrap();
            let raw = std::fs::read(&path).unwrap();
            assert_eq!(check(&MAIN, height, &raw), Ok(()), "{height}");
            let (_, txids) = checked(&MAIN, Height(height), raw.first_chunk().unwrap(), &raw).unwrap();
            assert_eq!(Record::pack_block(&raw, Codec::FIELDS, &txids), Record::pack(&raw, Codec::FIELDS));
            let ours = Block::parse(&raw).unwrap();
            assert_eq!(ours.weight() as u64, deserialize::<bitcoin::Block>(&raw).unwrap().weight().to_wu());
            let stripped = ours.without_witnesses();
            assert_eq!(check(&MAIN, height, &stripped).is_ok(), stripped == raw, "{height}");
            if height == 481_815 {
                assert_eq!(check(&MAIN, 481_824, &raw), Err(BadBlock::StrippedWitnesses));
            }
            seen += 1;
        }
        assert_eq!(seen, 29);
    }
}
