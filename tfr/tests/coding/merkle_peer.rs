//! The functions of `merkle` built on `rs_merkle`, for the tests to compare with and the benchmark to race.

use std::ops::Range;

use gcblock_tfr::Digest;
use rs_merkle::{Hasher, MerkleProof, MerkleTree, PartialTree};
use sha2::{Digest as _, Sha256};

type Hash = [u8; 32];

fn hash(prefix: u8, first: &[u8], second: &[u8]) -> Hash {
    Sha256::new().chain_update([prefix]).chain_update(first).chain_update(second).finalize().into()
}

#[derive(Clone)]
struct Prefixed;

impl Hasher for Prefixed {
    type Hash = Hash;

    fn hash(slice: &[u8]) -> Hash {
        hash(0, slice, &[])
    }

    fn concat_and_hash(left: &Hash, right: Option<&Hash>) -> Hash {
        right.map_or(*left, |right| hash(1, left, right))
    }
}

fn commit(count: u32, top: Hash) -> Digest {
    Digest(hash(2, &count.to_le_bytes(), &top))
}

fn hashes(digests: &[Digest]) -> Vec<Hash> {
    digests.iter().map(|digest| digest.0).collect()
}

pub(crate) fn root(leaves: &[Digest]) -> Digest {
    // Unlike a `MerkleTree`, it keeps no history, so it is the faster way to a root.
    let tree = PartialTree::<Prefixed>::from_leaves(&hashes(leaves)).expect("no leaf is missing");
    commit(leaves.len() as u32, tree.root().copied().unwrap_or_default())
}

pub(crate) fn prove(leaves: &[Digest], rows: Range<u32>) -> Vec<Digest> {
    let rows: Vec<usize> = rows.map(|row| row as usize).collect();
    let proof = MerkleTree::<Prefixed>::from_leaves(&hashes(leaves)).proof(&rows);
    proof.proof_hashes().iter().copied().map(Digest).collect()
}

pub(crate) fn verify(root: Digest, count: u32, first_row: u32, leaves: &[Digest], proof: &[Digest]) -> bool {
    let rows: Vec<usize> = (first_row as usize..).take(leaves.len()).collect();
    let top = MerkleProof::<Prefixed>::new(hashes(proof)).root(&rows, &hashes(leaves), count as usize);
    top.is_ok_and(|top| commit(count, top) == root)
}
