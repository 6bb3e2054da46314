//! Codes and kernels, beside another implementation of Reed-Solomon.

use gcblock_tfr::{Code, CodeError, FragmentNo, FragmentSet, Kernel};
use rand::RngExt as _;
use rand::rngs::StdRng;
use reed_solomon_erasure::galois_8::ReedSolomon;

use crate::{random_bytes, seeded, set, some_of};

fn encode(rng: &mut StdRng, code: &Code, len: usize) -> Vec<Vec<u8>> {
    let data: Vec<_> = code.data().iter().map(|_| random_bytes(rng, len)).collect();
    code.recipe(code.all(), code.data()).unwrap().apply(&pick(&data, code.data()))
}

fn pick(fragments: &[Vec<u8>], which: FragmentSet) -> Vec<&[u8]> {
    which.iter().map(|fragment| fragments[usize::from(fragment.0)].as_slice()).collect()
}

#[test]
fn every_kernel_gives_the_bytes_of_reed_solomon_erasure() {
    let mut rng = seeded(1);
    let shapes = [(1, 1), (20, 2), (3, 3), (9, 4), (40, 5), (5, 6), (15, 7), (75, 13), (2, 254), (255, 1)];
    for (k, parity) in shapes {
        let (code, peer) = (Code::reed_solomon(k, parity).unwrap(), ReedSolomon::new(k.into(), parity.into()).unwrap());
        let recipe = code.recipe(code.all().difference(code.data()), code.data()).unwrap();
        for len in [1, 15, 16, 17, 31, 33, 63, 64, 65, 129, 255, 256, 449, 2049, 4200] {
            let mut expected: Vec<_> = code.all().iter().map(|_| random_bytes(&mut rng, len)).collect();
            peer.encode(&mut expected).unwrap();
            for &kernel in Kernel::available() {
                // The byte on each side shows a stray write, and puts the output off its alignment.
                let mut fenced = vec![vec![0xaa; len + 2]; parity.into()];
                let mut outputs: Vec<_> = fenced.iter_mut().map(|output| &mut output[1..=len]).collect();
                recipe.apply_into(kernel, &pick(&expected, code.data()), &mut outputs);
                for (output, expected) in fenced.iter().zip(&expected[k.into()..]) {
                    assert!(*output == [&[0xaa], &expected[..], &[0xaa]].concat(), "{kernel}, {k}+{parity}, {len}");
                }
            }
        }
    }
}

#[test]
fn any_k_fragments_make_any_others_from_at_most_k_sources() {
    let mut rng = seeded(2);
    for _ in 0..300 {
        let (k, parity) = (rng.random_range(1..40), rng.random_range(0..20));
        let code = Code::reed_solomon(k, parity).unwrap();
        let fragments = encode(&mut rng, &code, 70);
        let [available, wanted] = [k - 1, 0].map(|least| {
            let count = rng.random_range(least..=k + parity);
            set(some_of(&mut rng, count.into(), 0..k + parity))
        });
        let recipe = code.recipe(wanted, available);
        assert_eq!(code.decodable(available), available.len() >= k.into());
        assert_eq!(recipe.is_some(), code.decodable(available) || wanted.is_subset(available));
        let Some(recipe) = recipe else { continue };
        let direct = wanted.intersection(available);
        assert!(direct.is_subset(recipe.sources()) && recipe.sources().is_subset(available));
        assert_eq!(recipe.sources().len(), if direct == wanted { direct.len() } else { direct.len().max(k.into()) });
        assert_eq!(recipe.apply(&pick(&fragments, recipe.sources())), pick(&fragments, wanted));
    }
}

#[test]
fn a_recipe_reads_data_before_parity() {
    let code = Code::reed_solomon(4, 3).unwrap();
    assert_eq!(code.recipe(set([1]), set([0, 2, 3, 4, 5, 6])).unwrap().sources(), set([0, 2, 3, 4]));
    assert_eq!(code.recipe(set([7]), code.all()), None);
}

#[test]
fn a_local_code_decodes_exactly_when_it_says_so() {
    let mut rng = seeded(3);
    let mut decoded = 0;
    for (n, k, r) in [(9, 6, 2), (7, 5, 2), (8, 5, 3), (4, 4, 1)].into_iter().cycle().take(400) {
        let code = Code::locally_repairable(n, k, r).unwrap();
        let fragments = encode(&mut rng, &code, 20);
        let count = rng.random_range(k * r..=k * r + 3);
        let available = set(some_of(&mut rng, count.into(), 0..code.fragments()));
        let recipe = code.recipe(code.all(), available);
        assert_eq!(recipe.is_some(), code.decodable(available));
        if let Some(recipe) = recipe {
            assert_eq!(recipe.apply(&pick(&fragments, recipe.sources())), fragments);
            decoded += 1;
        }
    }
    assert!((50..390).contains(&decoded), "both answers must be exercised, not {decoded} of 400");
}

#[test]
fn each_word_of_a_local_code_is_reed_solomon_and_the_last_is_their_xor() {
    let fragments = encode(&mut seeded(4), &Code::locally_repairable(9, 6, 2).unwrap(), 8);
    let words = [set((0..6).chain(12..15)), set((6..12).chain(15..18)), set(18..27)].map(|word| pick(&fragments, word));
    assert!(words.iter().all(|word| ReedSolomon::new(6, 3).unwrap().verify(word).unwrap()));
    let [a, b, xor] = words.map(|word| word.concat());
    assert_eq!(a.iter().zip(b).map(|(a, b)| a ^ b).collect::<Vec<_>>(), xor);
}

#[test]
fn impossible_codes_are_refused_when_made_and_when_read() {
    assert_eq!(Code::reed_solomon(0, 3), Err(CodeError::NoData));
    assert_eq!(Code::reed_solomon(u16::MAX, 2), Err(CodeError::TooManyFragments(65_537)));
    assert_eq!(Code::locally_repairable(100, 50, 2), Err(CodeError::TooManyFragments(300)));
    assert!(matches!(Code::locally_repairable(3, 4, 1), Err(CodeError::Locality { .. })));
    assert!(postcard::from_bytes::<Code>(&[0, 0, 3]).is_err());
}

#[test]
fn a_fragment_set_ignores_numbers_that_no_code_has() {
    let mut fragments = set([0, 63, 64, 255, 256, u16::MAX]);
    assert_eq!(fragments.iter().map(|fragment| fragment.0).collect::<Vec<_>>(), [0, 63, 64, 255]);
    assert!(!fragments.insert(FragmentNo(64)) && !fragments.remove(FragmentNo(300)));
    assert!(fragments.remove(FragmentNo(64)) && fragments.len() == 3);
    assert_eq!(postcard::from_bytes(&postcard::to_stdvec(&fragments).unwrap()), Ok(fragments));
    assert!(postcard::from_bytes::<FragmentSet>(&[33; 34]).is_err());
}
