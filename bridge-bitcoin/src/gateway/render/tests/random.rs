//! Seeded transactions whose scripts are of the known kinds, nearly so, or noise.

use bitcoin::hashes::Hash as _;
use bitcoin::{Amount, OutPoint, Sequence, Transaction, TxIn, TxOut, Txid, Witness, absolute, transaction};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt as _, SeedableRng as _};

struct Dice(Xoshiro256PlusPlus);

pub(super) fn transaction(seed: u64) -> Transaction {
    let mut dice = Dice(Xoshiro256PlusPlus::seed_from_u64(seed));
    Transaction {
        version: transaction::Version(dice.pick(&[1, 2, 3, -1, i32::MIN])),
        lock_time: absolute::LockTime::from_consensus(dice.0.random()),
        input: (0..dice.pick(&[1, 2, 3])).map(|_| dice.input()).collect(),
        output: (0..dice.pick(&[0, 2, 3, 4])).map(|_| dice.output()).collect(),
    }
}

impl Dice {
    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.0.random_range(0..choices.len())]
    }

    /// Of one of `lens`. Half of them lie at some edge.
    fn bytes(&mut self, lens: &[usize]) -> Vec<u8> {
        let byte =
            |dice: &mut Self| if dice.0.random() { dice.0.random() } else { dice.pick(&[0, 1, 0x7f, 0x80, 0xff]) };
        (0..self.pick(lens)).map(|_| byte(self)).collect()
    }

    /// Mostly in the shortest form.
    fn push(&mut self, data: &[u8]) -> Vec<u8> {
        let len = (data.len() as u32).to_le_bytes();
        match self.0.random_range(0..30_u8) {
            3.. if data.len() < 76 => [&len[..1], data].concat(),
            2.. if data.len() < 256 => [&[0x4c], &len[..1], data].concat(),
            1.. => [&[0x4d], &len[..2], data].concat(),
            0 => [&[0x4e], &len[..], data].concat(),
        }
    }

    fn push_of(&mut self, lens: &[usize]) -> Vec<u8> {
        let data = self.bytes(lens);
        self.push(&data)
    }

    fn key(&mut self) -> Vec<u8> {
        let usual = self.pick(&[(2, 32), (3, 32), (4, 64)]);
        let odd = self.pick(&[(6, 64), (7, 64), (5, 64), (2, 64), (4, 32)]);
        let (first, len) = if self.0.random_ratio(1, 8) { odd } else { usual };
        let key = [vec![first], self.bytes(&[len])].concat();
        self.push(&key)
    }

    fn signature(&mut self) -> Vec<u8> {
        let [r, s] = [(); 2].map(|()| self.bytes(&[0, 1, 2, 31, 32, 32, 33, 33, 34]));
        let integers = [&[2, r.len() as u8], &r[..], &[2, s.len() as u8], &s].concat();
        let hash_type = self.pick(&[1, 1, 2, 3, 0x81, 0x82, 0x83, 0, 4, 0x80, 0x41]);
        let signature = self.damaged([&[0x30, integers.len() as u8], &integers[..], &[hash_type]].concat());
        self.push(&signature)
    }

    fn multisig(&mut self) -> Vec<u8> {
        let count =
            if self.0.random_ratio(1, 10) { self.pick(&[0, 15, 16, 17, 20, 21]) } else { self.pick(&[1, 2, 3]) };
        let number = |value: u8| if value <= 16 { vec![0x50 + value] } else { vec![1, value] };
        let (needed, stated) = (self.pick(&[1, 1, count, count, count + 1, 0]), count + self.pick(&[0, 0, 0, 0, 1]));
        let keys = (0..count).flat_map(|_| self.key()).collect();
        [number(needed), keys, number(stated), vec![0xae]].concat()
    }

    fn noise(&mut self) -> Vec<u8> {
        let piece = |dice: &mut Self| match dice.0.random_range(0..6) {
            0 => vec![dice.0.random()],
            1 => vec![dice.0.random_range(0x4f..=0x61)],
            2 => dice.push_of(&[0, 1, 2, 3, 4, 5, 75, 76, 300]),
            3 => dice.key(),
            _ => dice.signature(),
        };
        (0..self.0.random_range(0..5)).flat_map(|_| piece(self)).collect()
    }

    /// One in five has a byte changed, added or taken out.
    fn damaged(&mut self, mut bytes: Vec<u8>) -> Vec<u8> {
        let Some(last) = bytes.len().checked_sub(1) else { return bytes };
        let anywhere = self.0.random_range(0..=last);
        let at = self.pick(&[0, 1, 2, last.saturating_sub(1), last, anywhere]).min(last);
        match self.0.random_range(0..15) {
            0 => bytes[at] = self.0.random(),
            1 => bytes.insert(at + 1, self.0.random()),
            2 => _ = bytes.remove(at),
            _ => {}
        }
        bytes
    }

    fn input(&mut self) -> TxIn {
        let script = match self.0.random_range(0..200) {
            // Around the length at which a script can no longer run.
            0 => {
                let mut script = self.signature();
                script.resize(self.pick(&[10_000, 10_001]), 0x61);
                script
            }
            1..20 => [vec![0x6a], self.signature()].concat(),
            _ => self.noise(),
        };
        let outpoint = OutPoint::new(Txid::from_byte_array(self.0.random()), self.0.random());
        let items: Vec<_> = (0..self.pick(&[0, 0, 1, 3])).map(|_| self.bytes(&[0, 1, 33, 253])).collect();
        TxIn {
            previous_output: if self.0.random_ratio(1, 10) { OutPoint::null() } else { outpoint },
            script_sig: self.damaged(script).into(),
            sequence: Sequence(self.0.random()),
            witness: Witness::from_slice(&items),
        }
    }

    fn output(&mut self) -> TxOut {
        let script = match self.0.random_range(0..40) {
            0..4 => [vec![0x76, 0xa9], self.push_of(&[20]), vec![0x88, 0xac]].concat(),
            4..8 => [vec![0xa9], self.push_of(&[20]), vec![0x87]].concat(),
            8..12 => [vec![0], self.push_of(&[1, 2, 20, 20, 21, 32, 32, 40, 41])].concat(),
            12..16 => [vec![0x51], self.push_of(&[32])].concat(),
            16 => [vec![self.0.random_range(0x4f..=0x61)], self.push_of(&[1, 2, 20, 32, 40, 41])].concat(),
            17 => vec![0x51, 2, 0x4e, 0x73],
            18..22 => [self.key(), vec![0xac]].concat(),
            22..29 => self.multisig(),
            29..34 => [vec![0x6a], self.noise()].concat(),
            _ => self.noise(),
        };
        let satoshis = self.0.random::<u64>() >> self.0.random_range(0..64);
        TxOut { value: Amount::from_sat(satoshis), script_pubkey: self.damaged(script).into() }
    }
}
