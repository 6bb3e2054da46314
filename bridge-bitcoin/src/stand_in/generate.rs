//! Makes up the transactions of a block from a seed. They have the shape of real ones, and spend made-up coins.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{Rng, RngExt, SeedableRng};
use tfr::{Height, Heights};

use crate::block::{NO_OUTPOINT, Output, Tx};
use crate::check::{COMMITMENT_PREFIX, MerkleTree};
use crate::wire::{Cursor, Hash, sha256d, write_bytes, write_count};

/// A block is up to half as long again as the typical one, and must stay within the limit.
const MAX_TYPICAL_LEN: usize = 2_600_000;
/// No longer script can be spent.
const LONGEST_SCRIPT_LEN: usize = 10_000;
const NOISE_LEN: usize = 300 * LONGEST_SCRIPT_LEN;
const WITNESS_RESERVED: [u8; 32] = [0; 32];

/// All that is needed to make the same block again.
#[derive(Clone, Copy)]
pub(super) struct Recipe {
    pub seed: u64,
    pub typical_len: usize,
    /// Blocks below it must have no witnesses.
    pub segwit: Height,
    pub huge_spend: Option<HugeSpend>,
}

/// Each of these blocks ends with a transaction that spends so many of the longest scripts.
#[derive(Clone, Copy)]
pub(super) struct HugeSpend {
    pub heights: Heights,
    pub inputs: usize,
    /// Whether the scripts are random, and so do not compress.
    pub is_noise: bool,
}

/// The transactions after the coinbase, and the record of what they spend.
pub(super) struct Payments {
    recipe: Recipe,
    height: Height,
    count: usize,
    txs: Vec<u8>,
    spent: Vec<u8>,
}

impl Payments {
    pub(super) fn new(recipe: Recipe, height: Height) -> Self {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(recipe.seed.rotate_left(32) ^ u64::from(height.0));
        let typical = recipe.typical_len.min(MAX_TYPICAL_LEN);
        let len = rng.random_range(typical / 2..=typical * 3 / 2);
        let mut payments = Self { recipe, height, count: 0, txs: Vec::with_capacity(len + 1000), spent: Vec::new() };
        while payments.txs.len() + 400 < len {
            payments.add(&mut rng);
        }
        if let Some(huge) = payments.huge_spend() {
            payments.add_huge_spend(&mut rng, huge.inputs);
        }
        payments
    }

    fn huge_spend(&self) -> Option<HugeSpend> {
        self.recipe.huge_spend.filter(|huge| huge.heights.contains(self.height))
    }

    /// What it spends is written only when asked for.
    fn add_huge_spend(&mut self, rng: &mut Xoshiro256PlusPlus, inputs: usize) {
        let tx = &mut self.txs;
        tx.extend_from_slice(&[2, 0, 0, 0]);
        write_count(tx, inputs);
        for _ in 0..inputs {
            tx.extend_from_slice(&rng.random::<Hash>());
            tx.extend_from_slice(&[0, 0, 0, 0, 0, 0xfd, 0xff, 0xff, 0xff]);
        }
        write_count(tx, 1);
        write_output(tx, rng, 500_000);
        tx.extend_from_slice(&[0; 4]);
        self.count += 1;
    }

    fn may_have_witnesses(&self) -> bool {
        self.height >= self.recipe.segwit
    }

    fn add(&mut self, rng: &mut Xoshiro256PlusPlus) {
        let (inputs, outputs) = (rng.random_range(1..=3), rng.random_range(1..=3));
        let segwit = rng.random_ratio(3, 4) && self.may_have_witnesses();
        let signature_and_key = |rng: &mut Xoshiro256PlusPlus| {
            let mut items = [0; 107];
            rng.fill_bytes(&mut items);
            items[..6].copy_from_slice(&[72, 0x30, 0x45, 0x02, 0x21, 0]);
            items[72..75].copy_from_slice(&[1, 33, 2]);
            items
        };
        let tx = &mut self.txs;
        tx.extend_from_slice(if segwit { &[2, 0, 0, 0, 0, 1] } else { &[2, 0, 0, 0] });
        write_count(tx, inputs);
        write_count(&mut self.spent, inputs);
        for _ in 0..inputs {
            let mut outpoint = [0; 36];
            rng.fill_bytes(&mut outpoint[..32]);
            tx.extend_from_slice(&outpoint);
            write_bytes(tx, &signature_and_key(rng)[..if segwit { 0 } else { 107 }]);
            tx.extend_from_slice(&[0xfd, 0xff, 0xff, 0xff]);
            write_output(&mut self.spent, rng, 3_000_000);
        }
        write_count(tx, outputs);
        (0..outputs).for_each(|_| write_output(tx, rng, 500_000));
        for _ in (0..inputs).filter(|_| segwit) {
            write_count(tx, 2);
            tx.extend_from_slice(&signature_and_key(rng));
        }
        tx.extend_from_slice(&[0; 4]);
        self.count += 1;
    }

    /// Hashes every transaction, so the chain keeps the result.
    pub(super) fn commitment(&self) -> Hash {
        let mut cursor = Cursor(&self.txs);
        let ids = std::iter::from_fn(|| Tx::read(&mut cursor).ok()).map(|tx| sha256d(&[tx.raw]));
        sha256d(&[&MerkleTree::over(std::iter::once([0; 32]).chain(ids).collect()).root, &WITNESS_RESERVED])
    }

    /// Appends everything that follows the block's header.
    pub(super) fn write_body(&self, commitment: &Hash, out: &mut Vec<u8>) {
        write_count(out, self.count + 1);
        out.extend_from_slice(if self.may_have_witnesses() { &[2, 0, 0, 0, 0, 1, 1] } else { &[2, 0, 0, 0, 1] });
        out.extend_from_slice(&NO_OUTPOINT);
        write_bytes(out, &[&[4][..], &self.height.0.to_le_bytes(), &[8], &self.recipe.seed.to_le_bytes()].concat());
        out.extend_from_slice(&[0xff, 0xff, 0xff, 0xff, 1]);
        Output { satoshis: 0, script: &[&COMMITMENT_PREFIX[..], commitment].concat() }.write(out);
        if self.may_have_witnesses() {
            write_count(out, 1);
            write_bytes(out, &WITNESS_RESERVED);
        }
        out.extend_from_slice(&[0; 4]);
        out.extend_from_slice(&self.txs);
    }

    pub(super) fn spent(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(self.spent.len() + 6);
        write_count(&mut out, self.count + 1);
        write_count(&mut out, 0);
        out.extend_from_slice(&self.spent);
        if let Some(HugeSpend { inputs, is_noise, .. }) = self.huge_spend() {
            let (mut rng, mut script) =
                (Xoshiro256PlusPlus::seed_from_u64(self.height.0.into()), [0x61; LONGEST_SCRIPT_LEN]);
            // Far enough apart that no compressor sees a script twice, and much faster to make than noise for all.
            let mut noise = vec![0; if is_noise { NOISE_LEN } else { 0 }];
            rng.fill_bytes(&mut noise);
            let mut noise = noise.chunks(LONGEST_SCRIPT_LEN).cycle();
            write_count(&mut out, inputs);
            for _ in 0..inputs {
                noise.next().inspect(|noise| script.copy_from_slice(noise));
                Output { satoshis: 1000, script: &script }.write(&mut out);
            }
        }
        out
    }
}

/// Pays between `least` and twice that to a made-up key.
fn write_output(out: &mut Vec<u8>, rng: &mut Xoshiro256PlusPlus, least: i64) {
    let mut script = [0, 20, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];
    rng.fill_bytes(&mut script[2..]);
    Output { satoshis: rng.random_range(least..2 * least), script: &script }.write(out);
}
