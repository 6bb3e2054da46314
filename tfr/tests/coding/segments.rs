//! Segments: building, encoding, recovering, and refusing what does not add up.

use gcblock_tfr::*;
use rand::RngExt as _;

use crate::{level, mutated, planned, random_bytes, seeded, some_of, union};

pub(crate) fn extent(records: usize) -> Extent {
    let heights = Heights::new(Height(7), Height(6 + records as u32)).unwrap();
    Extent {
        kind: RecordKind::Block,
        heights,
        parent_hash: BlockHash::default(),
        last_hash: BlockHash(Digest([9; 32])),
    }
}

pub(crate) fn body(records: &[Vec<u8>], codec: Codec) -> Body {
    let mut builder = BodyBuilder::new(codec);
    records.iter().for_each(|raw| builder.push(Record::pack(raw, codec)).unwrap());
    builder.finish(extent(records.len())).unwrap()
}

fn decode(encoded: &Encoded, code: &Code, available: FragmentSet) -> Vec<u8> {
    let recipe = code.recipe(code.data(), available).unwrap();
    let row = |row: u32| {
        let slices: Vec<_> = recipe.sources().iter().map(|source| encoded.slices(source, row..row + 1)).collect();
        recipe.apply(&slices.iter().map(Vec::as_slice).collect::<Vec<_>>()).concat()
    };
    (0..encoded.manifest().rows).flat_map(row).collect()
}

#[test]
fn a_segment_comes_back_after_the_tolerated_losses_under_every_scheme() {
    let mut rng = seeded(1);
    for (&scheme, seats) in Scheme::ALL.iter().flat_map(|scheme| [3, 4, 7, 10, 22].map(|seats| (scheme, seats))) {
        let layout = planned(scheme, seats);
        let lens = [0, rng.random_range(1..100), rng.random_range(1..700_000)];
        let records = lens.map(|len| random_bytes(&mut rng, len));
        let encoded = Encoded::new(body(&records, Codec::FIELDS), LayoutId(1), layout.code(), seats as usize % 4);
        let manifest = encoded.manifest();
        manifest.check(layout.code()).unwrap();

        let holders = level(&layout, 0, layout.variant_of(manifest.id).0);
        let left = union(some_of(&mut rng, (seats - layout.tolerance()).into(), holders));
        let data = decode(&encoded, layout.code(), left);
        for (height, raw) in manifest.extent.heights.iter().zip(&records) {
            let span = manifest.record_span(height).unwrap();
            assert!(Record::unpack(&data[span.start as usize..span.end as usize], manifest.codec).unwrap() == *raw);
        }
        let body = Body::from_data(manifest, data).unwrap();
        assert_eq!(Encoded::with_slice_size(body, LayoutId(1), layout.code(), manifest.slice_size, 0), encoded);
    }
}

#[test]
fn every_slice_is_proven_and_any_changed_byte_fails() {
    let code = Code::reed_solomon(3, 2).unwrap();
    let body = body(&[random_bytes(&mut seeded(2), 400)], Codec::NONE);
    let encoded = Encoded::with_slice_size(body, LayoutId(0), &code, 32, 2);
    let Manifest { rows, roots, .. } = encoded.manifest();
    for (fragment, &root) in code.all().iter().zip(roots) {
        for row in 0..*rows {
            let proof = merkle::prove(encoded.leaves(fragment), row..row + 1);
            let holds = |slice: &[u8]| merkle::verify(root, *rows, row, &[merkle::leaf(slice)], &proof);
            let slice = encoded.slices(fragment, row..row + 1);
            assert!(holds(&slice));
            for at in 0..slice.len() {
                assert!(!holds(&[&slice[..at], &[slice[at] ^ 1], &slice[at + 1..]].concat()));
            }
        }
    }
    assert!(encoded.slices(FragmentNo(5), 0..1).is_empty() && encoded.slices(FragmentNo(0), 9..u32::MAX).is_empty());
}

#[test]
fn the_id_depends_on_the_content_and_not_on_the_codec() {
    let records = [vec![1; 50], vec![2; 50]];
    assert_eq!(body(&records, Codec::NONE).id(), body(&records, Codec::ZSTD).id());
    assert_ne!(
        body(&records, Codec::NONE).id(),
        body(&[vec![1; 49], [vec![1], vec![2; 50]].concat()], Codec::NONE).id()
    );
}

#[test]
fn an_empty_segment_has_one_row() {
    let code = Code::reed_solomon(4, 0).unwrap();
    let encoded = Encoded::new(body(&[vec![]], Codec::NONE), LayoutId(0), &code, 4);
    assert_eq!((encoded.manifest().rows, encoded.manifest().check(&code)), (1, Ok(())));
    assert_eq!(Body::from_data(encoded.manifest(), decode(&encoded, &code, code.all())).as_ref(), Ok(encoded.body()));
}

#[test]
fn data_that_is_not_the_segment_is_refused() {
    let code = Code::reed_solomon(2, 1).unwrap();
    let encoded = Encoded::new(body(&[vec![5; 10], vec![6; 10]], Codec::NONE), LayoutId(0), &code, 0);
    let (manifest, data) = (encoded.manifest(), decode(&encoded, &code, code.all()));
    let changed = |at: usize| Body::from_data(manifest, [&data[..at], &[1], &data[at + 1..]].concat());
    assert_eq!(changed(3), Err(DecodeError::WrongId));
    assert_eq!(changed(20), Err(DecodeError::Padding));
    assert_eq!(Body::from_data(manifest, data[..19].to_vec()), Err(DecodeError::Truncated));
    for raw_bytes in [19, 21] {
        let manifest = Manifest { raw_bytes, ..manifest.clone() };
        assert_eq!(Body::from_data(&manifest, data.clone()), Err(DecodeError::RawBytes(raw_bytes)));
    }
}

#[test]
fn a_manifest_that_passes_its_check_is_safe_to_use() {
    let (mut rng, code) = (seeded(3), Code::reed_solomon(1, 0).unwrap());
    let encoded = Encoded::new(body(&[vec![5; 300], vec![6; 10]], Codec::ZSTD), LayoutId(0), &code, 0);
    let (stored, data) = (postcard::to_stdvec(encoded.manifest()).unwrap(), decode(&encoded, &code, code.all()));
    let mut refused = 0;
    for _ in 0..20_000 {
        let Ok(manifest) = postcard::from_bytes::<Manifest>(&mutated(&mut rng, &stored)) else { continue };
        if manifest.check(&code).is_err() {
            refused += 1;
            continue;
        }
        assert!(
            manifest.extent.heights.iter().all(|at| manifest.record_span(at).unwrap().end <= manifest.fragment_len())
        );
        assert!(Body::from_data(&manifest, data.clone()).ok().is_none_or(|body| body.id() == encoded.body().id()));
    }
    assert!(refused > 100);
}

#[test]
fn a_builder_keeps_to_the_limits() {
    let mut builder = BodyBuilder::new(Codec::NONE);
    assert_eq!(builder.push(Record::pack(b"x", Codec::ZSTD)), Err(PushError::WrongCodec(Codec::ZSTD)));
    (0..MAX_RECORDS).for_each(|_| builder.push(Record::pack(b"x", Codec::NONE)).unwrap());
    assert_eq!(builder.push(Record::pack(b"x", Codec::NONE)), Err(PushError::Full));
    assert!(builder.finish(extent(3)).is_err());
    assert!(BodyBuilder::new(Codec(77)).push(Record::pack(b"x", Codec(77))).is_err());
}

#[test]
fn padding_and_leaves_cost_under_two_percent() {
    for k in [4, 20, 109, 232] {
        let body = body(&[vec![0; 20_000_001]], Codec::NONE);
        let encoded = Encoded::new(body, LayoutId(0), &Code::reed_solomon(k, 0).unwrap(), 0);
        let manifest = encoded.manifest();
        let stored = (manifest.fragment_len() + 32 * u64::from(manifest.rows)) * u64::from(k);
        assert!(stored * 100 < manifest.data_len() * 102, "k = {k} stores {stored}");
    }
}
