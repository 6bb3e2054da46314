//! Codecs 4 and 5 give every record back exactly, or fall back, and never give other bytes for a damaged one.

use std::fs;
use std::path::Path;

use gcblock_tfr::*;

use crate::payments::block_and_spent;
use crate::segments::extent;
use crate::{mutated, seeded, spending};

const SPENT: Codec = Codec::AGAINST_BLOCK;
/// A mark and a digest come before a record's length.
const HEAD_LEN: usize = 33;

fn packed_block(block: &[u8], codec: Codec) -> Vec<u8> {
    let packed = Record::pack(block, codec).packed().to_vec();
    assert!(Record::unpack(&packed, codec).unwrap() == block);
    packed
}

fn packed_spent(spent: &[u8], block: &[u8]) -> Vec<u8> {
    let record = Record::pack_spent(spent, SPENT, block);
    assert_eq!(record.digest(), Record::digest_of(spent));
    assert_eq!(Record::unpacked_len(record.packed(), SPENT), Ok(spent.len()));
    assert!(Record::unpack_with_block(record.packed(), SPENT, block).unwrap() == spent);
    record.packed().to_vec()
}

/// Eleven streams, after the length that they claim to make. Only the last, which is all zeros, is compressed.
fn from_streams(len: usize, streams: [&[u8]; 11]) -> Vec<u8> {
    let mut packed = postcard::to_stdvec(&len).unwrap();
    for stream in &streams[..10] {
        packed.extend(postcard::to_stdvec(&(2 * stream.len())).unwrap());
        packed.extend(*stream);
    }
    [packed, stored_as_frame(streams[10], 0)].concat()
}

/// A stream as a zstd frame, with this many empty blocks before the one that holds it all.
fn stored_as_frame(stream: &[u8], empty_blocks: usize) -> Vec<u8> {
    let mut frame = [&[0x28, 0xb5, 0x2f, 0xfd, 0xa0][..], &(stream.len() as u32).to_le_bytes()].concat();
    frame.extend([0; 3].repeat(empty_blocks));
    let is_run = !stream.is_empty() && stream.iter().all(|&byte| byte == stream[0]);
    frame.extend(&((stream.len() as u32) << 3 | u32::from(is_run) << 1 | 1).to_le_bytes()[..3]);
    frame.extend(if is_run { &stream[..1] } else { stream });
    [postcard::to_stdvec(&(2 * frame.len() + 1)).unwrap(), frame].concat()
}

/// The same record, with padding in its last stream. Its stated length begins at `head_len`.
fn padded(packed: &[u8], head_len: usize, empty_blocks: usize) -> Vec<u8> {
    let (_, mut rest) = postcard::take_from_bytes::<usize>(&packed[head_len..]).unwrap();
    loop {
        let (header, after) = postcard::take_from_bytes::<usize>(rest).unwrap();
        if after.len() == header / 2 {
            return [&packed[..packed.len() - rest.len()], &stored_as_frame(after, empty_blocks)].concat();
        }
        rest = &after[header / 2..];
    }
}

#[test]
fn spent_outputs_that_are_padded_past_their_own_length_are_refused() {
    let (block, spent) = block_and_spent(7, 40);
    let packed = packed_spent(&spent, &block);
    let room = (spent.len() - padded(&packed, HEAD_LEN, 0).len()) / 3;
    assert!(Record::unpack_with_block(&padded(&packed, HEAD_LEN, room - 1), SPENT, &block).unwrap() == spent);
    for too_long in [room + 1, 2 << 20].map(|empty_blocks| padded(&packed, HEAD_LEN, empty_blocks)) {
        assert_eq!(Record::unpacked_len(&too_long, SPENT), Err(UnpackError::Damaged));
        assert_eq!(Record::unpack_with_block(&too_long, SPENT, &block), Err(UnpackError::Damaged));
    }
}

#[test]
fn a_block_that_is_padded_past_its_own_length_is_refused_under_codec_4() {
    let (block, _) = block_and_spent(7, 40);
    let packed = packed_block(&block, Codec::COMPACT);
    let room = (block.len() - padded(&packed, 0, 0).len()) / 3;
    assert!(Record::unpack(&padded(&packed, 0, room - 1), Codec::COMPACT).unwrap() == block);
    let too_long = padded(&packed, 0, room + 1);
    assert_eq!(Record::unpacked_len(&too_long, Codec::COMPACT), Err(UnpackError::Damaged));
    assert_eq!(Record::unpack(&too_long, Codec::COMPACT), Err(UnpackError::Damaged));
}

#[test]
fn blocks_of_every_kind_of_payment_come_back_and_take_less_than_under_the_older_codecs() {
    for seed in 0..40 {
        let (block, spent) = block_and_spent(seed, 12 + seed as usize);
        let (compact, packed) = (packed_block(&block, Codec::COMPACT), packed_spent(&spent, &block));
        assert!(compact.len() < packed_block(&block, Codec::FIELDS).len(), "seed {seed}");
        assert!(Record::needs_block(&packed, SPENT), "seed {seed}");
        assert!(packed.len() < Record::pack(&spent, Codec::ZSTD).packed().len(), "seed {seed}");
        assert!(Record::unpack(&compact, Codec::FIELDS).is_err(), "seed {seed}");
    }
}

#[test]
fn a_changed_block_or_record_still_comes_back() {
    let (mut rng, (block, spent)) = (seeded(1), block_and_spent(1, 12));
    let mut against_block = 0;
    for _ in 0..1000 {
        let changed = mutated(&mut rng, &block);
        packed_block(&changed, Codec::COMPACT);
        for packed in [packed_spent(&spent, &changed), packed_spent(&mutated(&mut rng, &spent), &block)] {
            against_block += usize::from(Record::needs_block(&packed, SPENT));
        }
    }
    assert!((1000..2000).contains(&against_block), "{against_block}");
    for at in 0..spent.len() {
        packed_spent(&[&spent[..at], &[0xff; 9], spent.get(at + 9..).unwrap_or_default()].concat(), &block);
    }
}

#[test]
fn damage_or_another_block_never_gives_other_outputs() {
    let (mut rng, (block, spent)) = (seeded(2), block_and_spent(2, 12));
    let (packed, compact) = (packed_spent(&spent, &block), packed_block(&block, Codec::COMPACT));
    let (mut refused_spent, mut refused_blocks) = (0, 0);
    for _ in 0..3000 {
        let (damaged, other) = (mutated(&mut rng, &packed), mutated(&mut rng, &block));
        for (packed, block) in [(&damaged, &block), (&packed, &other)] {
            match Record::unpack_with_block(packed, SPENT, block) {
                Ok(raw) => assert!(raw == spent),
                Err(_) => refused_spent += 1,
            }
        }
        refused_blocks += usize::from(Record::unpack(&mutated(&mut rng, &compact), Codec::COMPACT).is_err());
    }
    assert!(refused_spent > 3000 && refused_blocks > 300, "{refused_spent}, {refused_blocks}");
    assert!((0..packed.len()).all(|len| Record::unpack_with_block(&packed[..len], SPENT, &block).is_err()));
    assert_eq!(Record::unpack_with_block(&packed, SPENT, &block_and_spent(3, 12).0), Err(UnpackError::Damaged));
    assert_eq!(Record::unpack(&packed, SPENT), Err(UnpackError::NeedsBlock));
}

#[test]
fn a_record_that_is_short_or_long_or_does_not_fit_its_block_is_a_frame_as_under_codec_1() {
    let (block, spent) = block_and_spent(4, 12);
    for (raw, block) in
        [(&[1, 0][..], &block[..]), (&vec![0; (4 << 20) + 1], &block), (&spent, &[]), (&spent[1..], &block)]
    {
        assert!(packed_spent(raw, block) == Record::pack(raw, Codec::ZSTD).packed());
    }
    let claims_more = [&packed_spent(&spent, &block)[..HEAD_LEN], &[0x81, 0x80, 0x80, 2]].concat();
    assert_eq!(Record::unpack_with_block(&claims_more, SPENT, &block), Err(UnpackError::TooLong((4 << 20) + 1)));
}

#[test]
fn scripts_of_keys_do_not_nest() {
    // One transaction, with no input and one output, whose script is what the tags make.
    let block_of = |len, tags: &[u8]| {
        let packed = from_streams(len, [&[1, 0, 1], tags, &[], &[], &[], &[0; 4], &[0; 4], &[], &[], &[0], &[0; 112]]);
        Record::unpack(&packed, Codec::COMPACT)
    };
    assert!(block_of(135, &[18, 8]).unwrap()[95..131] == [&[35, 33, 2][..], &[0; 32], &[0xac]].concat());
    // This many would overflow the stack.
    assert_eq!(block_of(4_000_000, &vec![18; 3_000_000]), Err(UnpackError::Damaged));
}

#[test]
fn repacking_gives_what_packing_does_either_way() {
    let (block, spent) = block_and_spent(5, 12);
    for (raw, old, new) in [(&block, Codec::FIELDS, Codec::COMPACT), (&spent, Codec::ZSTD, SPENT)] {
        let [before, after] = [old, new].map(|codec| Record::pack_spent(raw, codec, &block));
        assert_eq!(Record::repack(before.packed().to_vec(), old, new, &block).as_ref(), Ok(&after));
        assert_eq!(Record::repack(after.packed().to_vec(), new, old, &block), Ok(before));
    }
}

#[test]
fn a_segment_is_proven_without_its_blocks_only_as_far_as_its_records_state_their_digests() {
    let (block, spent) = block_and_spent(6, 12);
    let mut builder = BodyBuilder::new(SPENT);
    [&spent[..], &[1, 0]].iter().for_each(|raw| builder.push(Record::pack_spent(raw, SPENT, &block)).unwrap());
    let code = Code::reed_solomon(1, 1).unwrap();
    let encoded = Encoded::new(builder.finish(extent(2)).unwrap(), LayoutId(0), &code, 0);
    let (manifest, data) = (encoded.manifest(), encoded.slices(FragmentNo(0), 0..encoded.manifest().rows));
    assert_eq!(manifest.check(&code), Ok(()));
    let needs_block = DecodeError::Record { index: 0, source: UnpackError::NeedsBlock };
    assert_eq!(Body::from_data(manifest, data.clone()), Err(needs_block));
    assert_eq!(Body::from_data_without_blocks(manifest, data.clone()).as_ref(), Ok(encoded.body()));

    let changed = |at: usize| [&data[..at], &[data[at] ^ 1], &data[at + 1..]].concat();
    assert_eq!(Body::from_data_without_blocks(manifest, changed(1)), Err(DecodeError::WrongId));
    let forged = Body::from_data_without_blocks(manifest, changed(manifest.record_lens[0] as usize - 1)).unwrap();
    let record = forged.packed_records().next().unwrap();
    assert_eq!(Record::unpack_with_block(record, SPENT, &block), Err(UnpackError::Damaged));
}

#[test]
#[ignore = "needs ../shared"]
fn shared_data_blocks_and_spent_outputs_meet_their_targets() {
    let data = Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../../shared/data"));
    let (mut raw, mut left) = (0, 0);
    for file in fs::read_dir(data.join("mainnet-blocks")).unwrap() {
        let block = fs::read(file.unwrap().path()).unwrap();
        (raw, left) = (raw + block.len(), left + packed_block(&block, Codec::COMPACT).len());
    }
    assert!(raw > 0 && left * 1000 <= raw * 715, "{left} bytes of {raw}");

    let (mut raw, mut left) = (0, 0);
    for spending::Spending { height, block, spent } in spending::read(&data.join("mainnet-spent")).unwrap() {
        let packed = packed_spent(&spent, &block);
        assert!(Record::needs_block(&packed, SPENT), "{height}");
        // That one is spam.
        if height != "367891" {
            (raw, left) = (raw + block.len(), left + packed_block(&block, Codec::COMPACT).len() + packed.len());
        }
    }
    assert!(raw > 0 && left * 100 <= raw * 61, "{left} bytes for {raw}");
}
