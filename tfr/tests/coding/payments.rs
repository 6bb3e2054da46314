//! Made-up blocks whose inputs truly spend what their records say, in every way that codecs 4 and 5 know.

use bitcoin::absolute::LockTime;
use bitcoin::consensus::serialize;
use bitcoin::hashes::{Hash as _, hash160, sha256};
use bitcoin::script::{Builder, PushBytesBuf};
use bitcoin::transaction::Version;
use bitcoin::{Amount, OutPoint, Sequence, Transaction, TxIn, TxOut, Txid, VarInt};
use secp256k1::PublicKey;

/// Dice that no library's upgrade changes, since golden bytes rest on them.
struct Dice(sha256::Hash);

impl Dice {
    fn hash(&mut self) -> [u8; 32] {
        self.0 = sha256::Hash::hash(self.0.as_ref());
        self.0.to_byte_array()
    }

    fn below(&mut self, bound: usize) -> usize {
        u32::from_le_bytes(self.hash().as_chunks().0[0]) as usize % bound
    }

    fn signature(&mut self) -> Vec<u8> {
        [&[0x30, 0x44, 2, 32, 0x11][..], &self.hash()[1..], &[2, 32, 0x22], &self.hash()[1..], &[1]].concat()
    }

    fn key(&mut self) -> PublicKey {
        std::iter::repeat_with(|| PublicKey::from_slice(&[&[2 + self.below(2) as u8][..], &self.hash()].concat()))
            .find_map(Result::ok)
            .unwrap()
    }
}

fn pushes(items: &[&[u8]]) -> Vec<u8> {
    let push = |script: Builder, item: &&[u8]| script.push_slice(PushBytesBuf::try_from(item.to_vec()).unwrap());
    items.iter().fold(Builder::new(), push).into_bytes()
}

fn hashed(prefix: &[u8], item: &[u8], suffix: &[u8]) -> Vec<u8> {
    [prefix, &hash160::Hash::hash(item)[..], suffix].concat()
}

fn p2wsh(script: &[u8]) -> Vec<u8> {
    [&[0, 32][..], &sha256::Hash::hash(script)[..]].concat()
}

const WAYS: usize = 13;

/// An output's script, and the script and the witness that spend it.
fn way(no: usize, dice: &mut Dice, keys: &[PublicKey]) -> (Vec<u8>, Vec<u8>, Vec<Vec<u8>>) {
    let mut key = || keys[dice.below(keys.len())];
    let (short, long, other) = (key().serialize().to_vec(), key().serialize_uncompressed(), key().serialize());
    let multisig = [&[0x52][..], &pushes(&[&short, &long, &other]), &[0x53, 0xae]].concat();
    let (signature, p2sh) = (dice.signature(), |script: &[u8]| hashed(&[0xa9, 20], script, &[0x87]));
    let p2pkh = |key: &[u8]| hashed(&[0x76, 0xa9, 20], key, &[0x88, 0xac]);
    let (p2wpkh, off_the_curve) = (hashed(&[0, 20], &short, &[]), [&long[..64], &[long[64] ^ 2]].concat());
    match no {
        0 => (p2pkh(&short), pushes(&[&signature, &short]), vec![]),
        1 => (p2pkh(&long), pushes(&[&signature, &long]), vec![]),
        2 => (p2pkh(&off_the_curve), pushes(&[&signature, &off_the_curve]), vec![]),
        3 => ([pushes(&[&long]), vec![0xac]].concat(), pushes(&[&signature]), vec![]),
        4 => (p2sh(&multisig), pushes(&[&[], &signature, &multisig]), vec![]),
        5 => (p2sh(&p2wpkh), pushes(&[&p2wpkh]), vec![signature, short]),
        6 => (p2sh(&p2wsh(&multisig)), pushes(&[&p2wsh(&multisig)]), vec![vec![], signature, multisig]),
        7 => (p2wpkh, vec![], vec![signature, short]),
        8 => (p2wsh(&multisig), vec![], vec![vec![], signature, multisig]),
        9 => ([&[0x51, 32][..], &short[1..]].concat(), vec![], vec![[dice.hash(), dice.hash()].concat()]),
        // Before segwit, such a script needed no witness.
        10 => (p2sh(&p2wpkh), pushes(&[&p2wpkh]), vec![]),
        11 => (hashed(&[0, 20], &dice.hash(), &[]), vec![], vec![signature, short]),
        _ => (multisig, [&[0x61][..], &pushes(&[&signature])].concat(), vec![]),
    }
}

fn transaction(input: Vec<TxIn>, output: Vec<TxOut>) -> Transaction {
    Transaction { version: Version::TWO, lock_time: LockTime::ZERO, input, output }
}

/// A block with so many transactions after its coinbase, and what it spends. The first inputs go through every way.
pub(crate) fn block_and_spent(seed: u64, transactions: usize) -> (Vec<u8>, Vec<u8>) {
    let mut dice = Dice(sha256::Hash::hash(&seed.to_le_bytes()));
    let keys: Vec<_> = (0..2 + transactions / 4).map(|_| dice.key()).collect();
    let (mut block, mut spent) = (vec![transaction(vec![TxIn::default()], Vec::new())], vec![Vec::new()]);
    let (mut unspent, mut ways): (Vec<(TxIn, TxOut)>, _) = (Vec::new(), 0..WAYS);
    let coin = |no: usize, satoshis: u64, dice: &mut Dice| {
        let (script, script_sig, witness) = way(no, dice, &keys);
        let previous_output = OutPoint::new(Txid::from_byte_array(dice.hash()), dice.below(3) as u32);
        let input =
            TxIn { previous_output, script_sig: script_sig.into(), sequence: Sequence::MAX, witness: witness.into() };
        (input, TxOut { value: Amount::from_sat(satoshis), script_pubkey: script.into() })
    };
    for _ in 0..transactions {
        let mut coins = Vec::new();
        for _ in 0..=dice.below(3) {
            coins.push(if !unspent.is_empty() && dice.below(4) == 0 {
                unspent.swap_remove(dice.below(unspent.len()))
            } else {
                let satoshis = (1000 + dice.below(99_000) as u64) * 10_u64.pow(dice.below(8) as u32);
                coin(ways.next().unwrap_or_else(|| dice.below(WAYS)), satoshis, &mut dice)
            });
        }
        let (inputs, outputs): (Vec<_>, Vec<_>) = coins.into_iter().unzip();
        let each = outputs.iter().map(|output| output.value.to_sat()).sum::<u64>() * 9 / 20;
        let made: Vec<_> = (0..2).map(|_| coin(dice.below(WAYS), each, &mut dice)).collect();
        let transaction = transaction(inputs, made.iter().map(|(_, output)| output.clone()).collect());
        for (index, (input, output)) in (0..).zip(made) {
            unspent.push((TxIn { previous_output: OutPoint::new(transaction.compute_txid(), index), ..input }, output));
        }
        block.push(transaction);
        spent.push(outputs);
    }
    let lists: Vec<u8> = spent.iter().flat_map(serialize).collect();
    ([vec![7; 80], serialize(&block)].concat(), [serialize(&VarInt::from(spent.len())), lists].concat())
}
