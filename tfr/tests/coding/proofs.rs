//! Merkle proofs hold for what is true, and for nothing near it.

use gcblock_tfr::Digest;
use gcblock_tfr::merkle::{leaf, prove, root, verify};
use rand::RngExt as _;

use crate::{merkle_peer, seeded};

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

/// Both give the same root and proof, pass that proof, and refuse it with any one node changed.
fn assert_agrees_with_rs_merkle(leaves: &[Digest], first: u32, end: u32, node_to_change: usize) {
    let (count, run) = (leaves.len() as u32, &leaves[first as usize..end as usize]);
    let case = format!("rows {first}..{end} of {count}");
    let (root, proof) = (root(leaves), prove(leaves, first..end));
    assert_eq!(root, merkle_peer::root(leaves), "{case}");
    assert_eq!(proof, merkle_peer::prove(leaves, first..end), "{case}");

    let mut changed = [run, &proof].concat();
    changed[node_to_change % (run.len() + proof.len())].0[0] ^= 1;
    let (changed_run, changed_proof) = changed.split_at(run.len());
    for verify in [verify, merkle_peer::verify] {
        assert!(verify(root, count, first, run, &proof), "{case}");
        assert!(!verify(root, count, first, changed_run, changed_proof), "{case}");
    }
}

#[test]
fn rs_merkle_agrees_on_every_run_of_every_small_tree() {
    let mut rng = seeded(1);
    assert_eq!(root(&[]), merkle_peer::root(&[]));
    for count in 1..=33 {
        let leaves = leaves(count);
        for (first, end) in (0..count).flat_map(|first| (first + 1..=count).map(move |end| (first, end))) {
            assert_agrees_with_rs_merkle(&leaves, first, end, rng.random_range(0..1000));
        }
    }
}

#[test]
fn rs_merkle_agrees_on_random_runs_of_large_trees() {
    let mut rng = seeded(2);
    for _ in 0..300 {
        let count = rng.random_range(1..3000);
        let leaves: Vec<Digest> = (0..count).map(|_| Digest(rng.random())).collect();
        let first = rng.random_range(0..count);
        let end = rng.random_range(first + 1..=count);
        assert_agrees_with_rs_merkle(&leaves, first, end, rng.random_range(0..10_000));
    }
}
