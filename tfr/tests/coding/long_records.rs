//! Codec 3, and the limits that it alone lifts.

use gcblock_tfr::*;

use crate::segments::extent;
use crate::{random_bytes, seeded};

const MIB: usize = 1 << 20;

fn frame(raw: &[u8]) -> Vec<u8> {
    Record::pack(raw, Codec::ZSTD).packed().to_vec()
}

#[test]
fn a_long_record_comes_back_by_every_way_and_takes_its_segment_to_codec_3() {
    // Noise packs to more than it was, and zeros to less, so packing in place runs both ahead and behind.
    let noise = random_bytes(&mut seeded(1), 3 * MIB);
    let raw = [&noise[..], &vec![0; MAX_RECORD_LEN - 5 * MIB], &noise, b"end"].concat();
    let record = Record::pack_owned(raw.clone(), Codec::FRAMES);
    assert!(record == Record::pack(&raw, Codec::FRAMES));
    assert_eq!(Record::unpacked_len(record.packed(), Codec::FRAMES), Ok(raw.len()));
    assert!(Record::unpack_owned(record.packed().to_vec(), Codec::FRAMES).unwrap() == raw);
    let pieces = Record::unpack_pieces(record.packed(), Codec::FRAMES);
    assert!(pieces.map(Result::unwrap).eq(raw.chunks(MIB)));
    assert_eq!(Record::unpack(record.packed(), Codec::ZSTD), Err(UnpackError::Damaged));

    let moved = Record::repack(record.packed().to_vec(), Codec::FRAMES, Codec::AGAINST_BLOCK, &[]).unwrap();
    assert!(moved == Record::pack_owned(raw.clone(), Codec::AGAINST_BLOCK) && moved.packed() == record.packed());
    assert!(Record::unpack_owned(moved.packed().to_vec(), Codec::AGAINST_BLOCK).unwrap() == raw);

    let mut builder = BodyBuilder::new(Codec::ZSTD);
    for record in [Record::pack(b"before", Codec::ZSTD), record, Record::pack(b"after", Codec::ZSTD)] {
        builder.push(record).unwrap();
    }
    let body = builder.finish(extent(3)).unwrap();
    let code = Code::reed_solomon(1, 1).unwrap();
    let encoded = Encoded::new(body, LayoutId(0), &code, 0);
    let manifest = encoded.manifest();
    assert_eq!((manifest.codec, manifest.check(&code)), (Codec::FRAMES, Ok(())));
    assert!(Body::from_data(manifest, encoded.slices(FragmentNo(0), 0..manifest.rows)).unwrap() == *encoded.body());
}

#[test]
fn a_run_is_whole_mebibytes_within_the_limit() {
    let (whole, short) = (frame(&vec![0; MIB]), frame(b"gc"));
    let len = |frames: &[&[u8]]| Record::unpacked_len(&frames.concat(), Codec::FRAMES);
    assert_eq!(len(&[&whole, &short]), Ok(MIB + 2));
    for bad in
        [&[&short[..], &short][..], &[&whole, &frame(b"")], &[&whole, &frame(&vec![0; MIB + 1])], &[&whole, b"x"]]
    {
        assert_eq!(len(bad), Err(UnpackError::Damaged));
    }
    assert_eq!(len(&[&whole.repeat(233)]), Ok(233 * MIB));
    assert_eq!(Record::unpack(&whole.repeat(9000), Codec::FRAMES), Err(UnpackError::TooLong(234 * MIB as u64)));
}

#[test]
fn the_older_codecs_keep_their_limits() {
    let code = Code::reed_solomon(4, 1).unwrap();
    let passes = |codec, raw_bytes: u64, record_len: u32| {
        let (slice_size, rows) = (8192, record_len.div_ceil(4 * 8192));
        let (id, roots, record_lens) = (SegmentId(Digest::default()), vec![Digest::default(); 5], vec![record_len]);
        let layout = LayoutId(0);
        Manifest { id, extent: extent(1), raw_bytes, record_lens, codec, slice_size, rows, layout, roots }
            .check(&code)
            .is_ok()
    };
    let longest_packed = (64 << 20) + (64 << 13) + 128;
    for codec in [Codec::ZSTD, Codec::FIELDS] {
        assert!(passes(codec, 192 << 20, longest_packed));
        assert!(!passes(codec, (192 << 20) + 1, 100) && !passes(codec, 192 << 20, longest_packed + 1));
    }
    let longest = (128 << 20) + 245_000_000;
    assert!(passes(Codec::FRAMES, longest, 245_100_000) && !passes(Codec::FRAMES, longest + 1, 100));
    assert!(!passes(Codec::FRAMES, longest, 250_000_000));
}
