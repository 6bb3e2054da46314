//! Pins the stored formats. If one of these fails, existing archives no longer read: change the code, not the test.

use gcblock_tfr::*;

use crate::codecs::small_block;
use crate::payments::block_and_spent;
use crate::planned;
use crate::segments::body;

fn stored(value: &impl serde::Serialize) -> String {
    hex::encode(postcard::to_stdvec(value).unwrap())
}

#[test]
fn a_segment_and_its_manifest() {
    let body = body(&[b"gc".to_vec(), b"block".to_vec()], Codec::NONE);
    let encoded = Encoded::with_slice_size(body, LayoutId(3), &Code::reed_solomon(2, 1).unwrap(), 1, 0);
    assert_eq!(hex::encode(encoded.slices(FragmentNo(2), 0..4)), "6f7e77bd");
    assert_eq!(stored(encoded.manifest()), include_str!("golden/manifest.hex").replace('\n', ""));
    assert_eq!(
        encoded.manifest().digest().to_string(),
        "a79b7a19e7605c912b4ef261491b9a069ae2ee35871945146c70f0b37bf09f3e"
    );
}

#[test]
fn packed_records() {
    let unpack = |text: &str, codec| Record::unpack(&hex::decode(text.replace('\n', "")).unwrap(), codec).unwrap();
    assert_eq!(unpack("28b52ffd20021100006763", Codec::ZSTD), b"gc");
    assert_eq!(unpack("0028b52ffd20021100006763", Codec::FIELDS), b"gc");
    assert_eq!(unpack(include_str!("golden/fields.hex"), Codec::FIELDS), small_block());
    assert_eq!(unpack("28b52ffd20021100006763", Codec::FRAMES), b"gc");
    let mebibyte_of_sevens = format!("28b52ffda000001000{}03001007", "02001007".repeat(7));
    let run = unpack(&format!("{mebibyte_of_sevens}28b52ffd20021100006763"), Codec::FRAMES);
    assert!(run == [&vec![7; 1 << 20][..], b"gc"].concat());
}

#[test]
fn packed_records_of_level_3() {
    let bytes = |text: &str| hex::decode(text.replace('\n', "")).unwrap();
    let (block, spent) = block_and_spent(0, 16);
    assert!(Record::unpack(&bytes(include_str!("golden/compact.hex")), Codec::COMPACT).unwrap() == block);
    let packed = bytes(include_str!("golden/spent.hex"));
    assert!(Record::unpack_with_block(&packed, Codec::AGAINST_BLOCK, &block).unwrap() == spent);
    assert_eq!(Record::unpack(&bytes("0028b52ffd20021100006763"), Codec::COMPACT).unwrap(), b"gc");
    assert_eq!(Record::unpack(&bytes("28b52ffd20021100006763"), Codec::AGAINST_BLOCK).unwrap(), b"gc");
}

#[test]
fn layouts() {
    assert_eq!(stored(&planned(Scheme::Tfr, 4)), "00000400010104010901030106010c");
    assert_eq!(stored(&planned(Scheme::Rs, 3)), "01000203010103010101020104");
    assert_eq!(stored(&planned(Scheme::Lrc, 3)), "030103020201010302090101620194");
    assert_eq!(stored(&[Scheme::Bft, Scheme::Lea]), "0204");
}
