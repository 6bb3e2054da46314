//! One address's history, all in pruned blocks, for the clients to find.

use bitcoin::opcodes::all::{OP_ENDIF, OP_IF};
use bitcoin::opcodes::{OP_FALSE, OP_TRUE};
use bitcoin::secp256k1::Secp256k1;
use bitcoin::taproot::{LeafVersion, TaprootBuilder};
use bitcoin::{Address, Amount, Network, OutPoint, ScriptBuf, Transaction, TxIn, Witness};
use gcblock_tests::core::Core;
use gcblock_tests::miner::{Miner, transaction};
use serde_json::json;

use crate::gateway_site::Site;

/// Of the two payments to the address, and of the transaction that spends the first.
pub(super) const HEIGHTS: [u32; 3] = [102, 103, 104];
/// Of each in its block.
pub(super) const POSITION: usize = 3;
pub(super) const SPENT_SATOSHIS: u64 = 50_000;
pub(super) const KEPT_SATOSHIS: u64 = 1234;
pub(super) const FEE_SATOSHIS: u64 = 700;
/// What the spending transaction inscribes.
pub(super) const INSCRIPTION: &[u8; 19] = b"from a pruned block";
/// BIP 341's point, whose secret nobody knows.
const INTERNAL_KEY: &str = "50929b74c1a04954b78b4b6035e97a5e078a5a0f28ec96d547bfee9ace803ac0";

pub(super) struct Ledger {
    /// Of a group, the tolerated members are down.
    pub site: Site,
    pub address: Address,
    /// At [`HEIGHTS`]. A payment is output 1.
    pub txs: [Transaction; 3],
}

/// An address, and the witness with which anyone can spend from it.
fn inscribing_address() -> (Address, Witness) {
    let envelope = ScriptBuf::builder().push_opcode(OP_FALSE).push_opcode(OP_IF).push_slice(b"ord");
    let content = envelope.push_slice([1]).push_slice(b"text/plain").push_slice([]).push_slice(INSCRIPTION);
    let script = content.push_opcode(OP_ENDIF).push_opcode(OP_TRUE).into_script();
    let tree = TaprootBuilder::new().add_leaf(0, script.clone()).unwrap();
    let tree = tree.finalize(&Secp256k1::verification_only(), INTERNAL_KEY.parse().unwrap()).unwrap();
    let control = tree.control_block(&(script.clone(), LeafVersion::TapScript)).unwrap();
    let witness = Witness::from_slice(&[script.into_bytes(), control.serialize()]);
    (Address::p2tr_tweaked(tree.output_key(), Network::Regtest), witness)
}

impl Ledger {
    pub(super) fn start() -> Self {
        let mut ledger = Self::on(|history| Site::start_indexed(history));
        ledger.site.kill_tolerated();
        ledger
    }

    pub(super) fn start_alone() -> Self {
        Self::on(|history| Site::start_alone(&["-txindex"], &["--txindex", "--spender-index"], history))
    }

    fn on(start: impl FnOnce(&mut dyn FnMut(&Core)) -> Site) -> Self {
        let (address, witness) = inscribing_address();
        let mut txs = Vec::new();
        let site = start(&mut |archival| {
            let mut miner = Miner::new(archival);
            for satoshis in [SPENT_SATOSHIS, KEPT_SATOSHIS] {
                let mut block = miner.traffic(POSITION - 1);
                block.push(miner.pay(&[address.script_pubkey()], satoshis, 10));
                miner.block(&block);
                txs.extend(block.pop());
            }
            let input = TxIn {
                previous_output: OutPoint::new(txs[0].compute_txid(), 1),
                witness: witness.clone(),
                ..TxIn::default()
            };
            let elsewhere = ScriptBuf::from([&[0, 20][..], &[7; 20]].concat());
            let mut block = miner.traffic(POSITION - 1);
            block.push(transaction(vec![input], [(Amount::from_sat(SPENT_SATOSHIS - FEE_SATOSHIS), elsewhere)]));
            miner.block(&block);
            txs.extend(block.pop());
        });
        Self { site, address, txs: txs.try_into().unwrap() }
    }

    pub(super) fn txids(&self) -> [String; 3] {
        self.txs.each_ref().map(|tx| tx.compute_txid().to_string())
    }

    pub(super) fn assert_still_pruned(&self) {
        HEIGHTS.into_iter().for_each(|height| assert_pruned(&self.site, height));
    }
}

pub(super) fn assert_pruned(site: &Site, height: u32) {
    let error = site.pruned.call("getblock", json!([site.hash(height)])).unwrap_err();
    assert!(error.contains("pruned data"), "block {height}: {error}");
}
