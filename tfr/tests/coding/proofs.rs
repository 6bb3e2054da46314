//! Merkle proofs hold for what is true, and for nothing near it.

use gcblock_tfr::Digest;
use gcblock_tfr::merkle::{leaf, prove, root, verify};

fn leaves(count: u32) -> Vec<Digest> {
    (0..count).map(|row| leaf(&row.to_le_bytes())).collect()
}

#[test]
fn every_run_of_every_small_tree_is_proven_and_no_change_passes() {
    for count in 1..20 {
        let (leaves, root) = (leaves(count), root(&leaves(count)));
        for (first, end) in (0..count).flat_map(|first| (first + 1..=count).map(move |end| (first, end))) {
            let (run, proof) = (&leaves[first as usize..end as usize], prove(&leaves, first..end));
            assert!(verify(root, count, first, run, &proof));
            assert!(!verify(root, count + 1, first, run, &proof) && !verify(root, count - 1, first, run, &proof));
            assert!(!verify(root, count, first + 1, run, &proof));
            assert!(!verify(root, count, first, &run[1..], &proof));
            assert!(!verify(root, count, first, run, &[&proof[..], &[root]].concat()));
            for changed in 0..run.len() + proof.len() {
                let mut all = [run, &proof].concat();
                all[changed].0[changed % 32] ^= 1;
                assert!(!verify(root, count, first, &all[..run.len()], &all[run.len()..]));
            }
        }
    }
}

#[test]
fn runs_outside_the_tree_prove_nothing() {
    let leaves = leaves(5);
    assert!(prove(&leaves, 3..6).is_empty() && prove(&leaves, 2..2).is_empty());
    assert!(!verify(root(&[]), 0, 0, &[], &[]));
    assert!(!verify(root(&leaves), u32::MAX, u32::MAX, &leaves, &leaves));
}

#[test]
fn repeating_the_last_leaf_changes_the_root() {
    let leaves = leaves(3);
    assert_ne!(root(&leaves), root(&[&leaves[..], &leaves[2..]].concat()));
}
