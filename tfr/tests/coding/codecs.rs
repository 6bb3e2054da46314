//! Codecs give every record back exactly, and refuse damaged or oversized ones.

use std::fs;

use gcblock_tfr::{Codec, MAX_RECORD_LEN, Record, UnpackError};
use sha2::{Digest as _, Sha256};

use crate::{mutated, random_bytes, seeded};

fn sized(bytes: &[u8]) -> Vec<u8> {
    let len = u16::try_from(bytes.len()).unwrap().to_le_bytes();
    [&if bytes.len() < 0xfd { vec![len[0]] } else { vec![0xfd, len[0], len[1]] }, bytes].concat()
}

fn noise(name: u8, len: usize) -> Vec<u8> {
    (0..=u8::MAX).flat_map(|part| Sha256::digest([name, part])).take(len).collect()
}

/// Two transactions, the second spending the first, with an item of every kind.
pub(crate) fn small_block() -> Vec<u8> {
    let framed = |prefix: &[u8], name, len, suffix: &[u8]| [prefix, &noise(name, len), suffix].concat();
    let signature = [&[0x30, 0x44, 2, 33, 0, 0x80][..], &noise(1, 31), &[2, 31, 0x7f], &noise(2, 30), &[1]].concat();
    let key = framed(&[2], 3, 32, &[]);
    let input =
        |spent: &[u8], script: &[u8]| [spent, &[1, 0, 0, 0], &sized(script), &[0xfe, 0xff, 0xff, 0xff]].concat();
    let scripts = [
        framed(&[0x76, 0xa9, 20], 4, 20, &[0x88, 0xac]),
        framed(&[0xa9, 20], 5, 20, &[0x87]),
        framed(&[0, 20], 6, 20, &[]),
        framed(&[0, 32], 7, 32, &[]),
        framed(&[0x51, 32], 8, 32, &[]),
    ];
    let output = |(script, amount): (&Vec<u8>, u64)| [&amount.to_le_bytes()[..], &sized(script)].concat();
    let outputs: Vec<u8> =
        scripts.iter().zip([0, 546, 1_000, 5_000_000_000, 700_000_000_000]).flat_map(output).collect();

    let script = [&[0][..], &sized(&signature), &sized(&key), &[0x4c, 80], &[7; 80]].concat();
    let first = [&[1, 0, 0, 0, 1][..], &input(&noise(9, 32), &script), &[5], &outputs, &[0; 4]].concat();
    let witness = [noise(10, 64), framed(&[], 11, 64, &[1]), framed(&[3], 12, 32, &[]), framed(&[4], 13, 64, &[]), key];
    let witness: Vec<u8> = witness.iter().flat_map(|item| sized(item)).collect();
    let spend = input(&Sha256::digest(Sha256::digest(&first)), &[0x51]);
    let second = [&[2, 0, 0, 0, 0, 1, 1][..], &spend, &[5], &outputs, &[5], &witness, &[9, 0, 0, 0]].concat();
    [noise(0, 80), vec![2], first, second].concat()
}

fn round_trip(raw: &[u8], codec: Codec) -> Vec<u8> {
    let packed = Record::pack(raw, codec).packed().to_vec();
    assert!(Record::unpack(&packed, codec).unwrap() == raw);
    packed
}

fn is_split(packed: &[u8]) -> bool {
    packed[0] != 0
}

#[test]
fn any_bytes_come_back_under_every_codec() {
    let mut rng = seeded(1);
    for codec in [Codec::NONE, Codec::ZSTD, Codec::FIELDS, Codec::FRAMES, Codec::COMPACT, Codec::AGAINST_BLOCK] {
        for len in [0, 1, 80, 81, 5000] {
            round_trip(&random_bytes(&mut rng, len), codec);
            round_trip(&vec![0; len], codec);
        }
    }
}

#[test]
fn a_block_is_split_and_an_odd_one_falls_back() {
    let (mut rng, block) = (seeded(2), small_block());
    assert!(is_split(&round_trip(&block, Codec::FIELDS)));
    let padded_count = [&block[..80], &[0xfd, 2, 0], &block[81..]].concat();
    assert!(!is_split(&round_trip(&padded_count, Codec::FIELDS)));
    assert!(!is_split(&round_trip(&[&block[..], &[0]].concat(), Codec::FIELDS)));
    let split = (0..3000).filter(|_| is_split(&round_trip(&mutated(&mut rng, &block), Codec::FIELDS))).count();
    assert!((2000..2900).contains(&split), "{split}");
}

#[test]
fn the_largest_count_or_amount_anywhere_in_a_block_loses_nothing() {
    let block = small_block();
    for at in 0..block.len() {
        for codec in [Codec::FIELDS, Codec::COMPACT] {
            round_trip(&[&block[..at], &[0xff; 9], &block[at + 1..]].concat(), codec);
        }
    }
}

#[test]
fn transaction_ids_from_the_caller_change_nothing_if_right_and_lose_nothing_if_wrong() {
    let block = small_block();
    let second = block.windows(7).position(|bytes| bytes == [2, 0, 0, 0, 0, 1, 1]).unwrap();
    let first_id = Sha256::digest(Sha256::digest(&block[81..second])).into();
    assert_eq!(Record::pack_block(&block, Codec::FIELDS, &[first_id]), Record::pack(&block, Codec::FIELDS));

    let mut spends_another = block.clone();
    spends_another[second + 7..][..32].fill(5);
    for block in [block, spends_another] {
        let record = Record::pack_block(&block, Codec::FIELDS, &[[5; 32]]);
        assert_ne!(record, Record::pack(&block, Codec::FIELDS));
        assert!(Record::unpack(record.packed(), Codec::FIELDS).unwrap() == block);
    }
}

#[test]
fn damaged_records_never_panic() {
    let mut rng = seeded(3);
    for codec in [Codec::ZSTD, Codec::FIELDS, Codec::FRAMES] {
        let packed = round_trip(&small_block(), codec);
        let refused = (0..20_000).filter(|_| Record::unpack(&mutated(&mut rng, &packed), codec).is_err()).count();
        assert!(refused > 1000);
        assert!((0..packed.len()).all(|len| Record::unpack(&packed[..len], codec).is_err()));
    }
}

#[test]
fn a_bomb_is_refused_before_it_is_unpacked() {
    let len = MAX_RECORD_LEN + 1;
    let bomb = Record::pack(&vec![0; len], Codec::ZSTD);
    assert_eq!(Record::unpack(bomb.packed(), Codec::ZSTD), Err(UnpackError::TooLong(len as u64)));
    assert_eq!(Record::unpack(b"", Codec(9)), Err(UnpackError::UnknownCodec(Codec(9))));
}

#[test]
#[ignore = "needs ../shared"]
fn shared_data_blocks_are_all_split_and_a_twentieth_smaller_than_under_zstd() {
    let (mut zstd, mut fields) = (0, 0);
    for file in fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../../shared/data/mainnet-blocks")).unwrap() {
        let block = fs::read(file.unwrap().path()).unwrap();
        let packed = round_trip(&block, Codec::FIELDS);
        assert!(is_split(&packed));
        (zstd, fields) = (zstd + round_trip(&block, Codec::ZSTD).len(), fields + packed.len());
    }
    assert!(fields * 100 < zstd * 95, "{fields} bytes beside {zstd}");
}
