//! Fills a real Core's regtest blocks with valid transactions of chosen shapes, without a wallet.

use std::net::SocketAddr;

use bitcoin::consensus::encode::{deserialize_hex, serialize_hex};
use bitcoin::{Address, Amount, Block, Network, OutPoint, ScriptBuf, Transaction, TxIn, TxOut, Witness};
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::SliceRandom as _;
use rand::{Rng, RngExt, SeedableRng};
use serde_json::{Value, json};

use crate::core::Core;
use crate::sidecar::eventually;

/// `OP_DROP OP_TRUE`: anyone can spend it, with any filler.
const OPEN_SCRIPT: [u8; 2] = [0x75, 0x51];
const COINBASE_MATURITY: u32 = 100;

/// Owns one coin, which each transaction passes on to the next.
pub struct Miner<'a> {
    core: &'a Core,
    coin: (OutPoint, Amount),
    rng: Xoshiro256PlusPlus,
}

fn open_address() -> Address {
    Address::p2wsh(&ScriptBuf::from(OPEN_SCRIPT.to_vec()), Network::Regtest)
}

/// Mines `blocks` blocks with whatever is in the mempool, and gives their hashes.
pub fn mine(core: &Core, blocks: u32) -> Value {
    core.call("generatetoaddress", json!([blocks, open_address().to_string()])).expect("mining on regtest")
}

impl<'a> Miner<'a> {
    /// Mines until it has a coin to spend.
    pub fn new(core: &'a Core) -> Self {
        let hashes = mine(core, COINBASE_MATURITY + 1);
        let hex = core.call("getblock", json!([hashes[0], 0])).expect("the block just mined");
        let block: Block = deserialize_hex(hex.as_str().unwrap_or_default()).expect("Core gives a block");
        let coinbase = &block.txdata[0];
        let coin = (OutPoint::new(coinbase.compute_txid(), 0), coinbase.output[0].value);
        Self { core, coin, rng: Xoshiro256PlusPlus::seed_from_u64(1) }
    }

    /// A transaction that pays `satoshis` to each of `scripts`, from output 1 on, with a random fee and with
    /// `filler` random bytes in its witness.
    pub fn pay(&mut self, scripts: &[ScriptBuf], satoshis: u64, filler: usize) -> Transaction {
        let mut bytes = vec![0; filler];
        self.rng.fill_bytes(&mut bytes);
        let witness = Witness::from_slice(&[&bytes[..], &OPEN_SCRIPT]);
        let left = self.coin.1 - Amount::from_sat(satoshis * scripts.len() as u64 + self.rng.random_range(0..20_000));
        let payments = scripts.iter().map(|script| (Amount::from_sat(satoshis), script.clone()));
        let outputs = [(left, open_address().script_pubkey())].into_iter().chain(payments);
        let tx = transaction(vec![TxIn { previous_output: self.coin.0, witness, ..TxIn::default() }], outputs);
        self.coin = (OutPoint::new(tx.compute_txid(), 0), left);
        tx
    }

    /// `count` transactions of some 550 bytes, which compress about as little as real ones.
    pub fn traffic(&mut self, count: usize) -> Vec<Transaction> {
        let one = |_| {
            let (key_hash, filler): ([u8; 20], _) = (self.rng.random(), self.rng.random_range(330..510));
            self.pay(&[[&[0, 20], &key_hash[..]].concat().into()], 1000, filler)
        };
        (0..count).map(one).collect()
    }

    /// Mines blocks of `count` transactions of some 430 bytes, and gives their hashes. Each spends two coins of earlier
    /// blocks, and makes two more and an output of one of the usual types.
    pub fn payments(&mut self, blocks: u32, count: usize) -> Vec<String> {
        let open = open_address().script_pubkey();
        let coin_of = |tx: &Transaction, txid, vout: usize| (OutPoint::new(txid, vout as u32), tx.output[vout].value);
        let source = self.pay(&vec![open.clone(); 4 * count], 200_000, 10);
        let txid = source.compute_txid();
        let mut coins: Vec<_> = (1..=4 * count).map(|vout| coin_of(&source, txid, vout)).collect();
        self.block(&[source]);
        let mut hashes = Vec::new();
        for _ in 0..blocks {
            coins.shuffle(&mut self.rng);
            let txs: Vec<_> = coins.split_off(2 * count).chunks(2).map(|spent| self.payment(spent, &open)).collect();
            for (tx, txid) in txs.iter().map(|tx| (tx, tx.compute_txid())) {
                coins.extend([0, 1].map(|vout| coin_of(tx, txid, vout)));
            }
            hashes.push(self.block(&txs));
        }
        hashes
    }

    fn payment(&mut self, spent: &[(OutPoint, Amount)], open: &ScriptBuf) -> Transaction {
        let hash: [u8; 32] = self.rng.random();
        let payee = match self.rng.random_range(0..4) {
            0 => [&[0x76, 0xa9, 20], &hash[..20], &[0x88, 0xac]].concat(),
            1 => [&[0xa9, 20], &hash[..20], &[0x87]].concat(),
            2 => [&[0, 20], &hash[..20]].concat(),
            _ => [&[0x51, 32], &hash[..]].concat(),
        };
        let (paid, fee) = (Amount::from_sat(1000), Amount::from_sat(self.rng.random_range(0..1000)));
        let change = (spent.iter().map(|(_, value)| *value).sum::<Amount>() - paid - fee) / 2;
        let input = |&(previous_output, _): &(OutPoint, Amount)| {
            // As long as a signature and its key.
            let witness = Witness::from_slice(&[&self.rng.random::<[u8; 105]>()[..], &OPEN_SCRIPT]);
            TxIn { previous_output, witness, ..TxIn::default() }
        };
        let outputs = [(change, open.clone()), (change, open.clone()), (paid, payee.into())];
        transaction(spent.iter().map(input).collect(), outputs)
    }

    /// Mines blocks of 3.9 MB, nearly all of it one witness. An output of a witness version without rules takes any.
    pub fn ballast(&mut self, blocks: u32) {
        let script = ScriptBuf::from(vec![0x52, 2, 1, 1]);
        let mut tx = self.pay(std::slice::from_ref(&script), 0, 10);
        let mut previous_output = OutPoint::new(tx.compute_txid(), 1);
        self.block(&[tx]);
        for _ in 0..blocks {
            let input =
                TxIn { previous_output, witness: Witness::from_slice(&[vec![7; 3_900_000]]), ..TxIn::default() };
            tx = transaction(vec![input], [(Amount::ZERO, script.clone()), (Amount::ZERO, script.clone())]);
            previous_output = OutPoint::new(tx.compute_txid(), 0);
            self.block(&[tx]);
        }
    }

    /// Mines a block of exactly `txs`, and gives its hash.
    pub fn block(&self, txs: &[Transaction]) -> String {
        let txs: Vec<String> = txs.iter().map(serialize_hex).collect();
        let mined = self.core.call("generateblock", json!([open_address().to_string(), txs])).expect("a valid block");
        mined["hash"].as_str().unwrap_or_default().to_owned()
    }
}

pub fn transaction(input: Vec<TxIn>, outputs: impl IntoIterator<Item = (Amount, ScriptBuf)>) -> Transaction {
    let output = outputs.into_iter().map(|(value, script_pubkey)| TxOut { value, script_pubkey }).collect();
    let (version, lock_time) = (bitcoin::transaction::Version::TWO, bitcoin::absolute::LockTime::ZERO);
    Transaction { version, lock_time, input, output }
}

/// Gives `to` the blocks of `from` that it lacks. The two stay strangers, so neither can fetch from the other later.
pub fn copy_chain(from: &Core, to: &Core) {
    for height in to.height() + 1..=from.height() {
        let hash = from.call("getblockhash", json!([height])).expect("a block of its chain");
        let block = from.call("getblock", json!([hash, 0])).expect("an unpruned block");
        assert_eq!(to.call("submitblock", json!([block])), Ok(Value::Null), "block {height}");
    }
}

/// Has `node` connect to `peer`, and waits until it has that one's chain.
pub fn sync_from(peer: SocketAddr, node: &Core, height: u32) {
    node.call("addnode", json!([peer.to_string(), "onetry"])).expect("a node takes `addnode`");
    let has_greeted =
        || node.call("getpeerinfo", json!([])).is_ok_and(|it| it[0]["bytesrecv_per_msg"]["pong"].is_u64());
    eventually(|| {
        if node.height() >= height && has_greeted() { Ok(()) } else { Err(format!("it is at {}", node.height())) }
    });
}
