//! The Merkle tree over a fragment's slices, with one proof for any run of rows.
//!
//! Each level pairs its nodes from the left, and an odd one out moves up unchanged. Leaves, inner nodes and the root
//! are hashed under different prefixes, and the root commits to the number of leaves.

use std::ops::Range;

use sha2::{Digest as _, Sha256};

use crate::Digest;

const LEAF: u8 = 0;
const NODE: u8 = 1;
const ROOT: u8 = 2;

fn hash(prefix: u8, first: &[u8], second: &[u8]) -> Digest {
    Digest(Sha256::new().chain_update([prefix]).chain_update(first).chain_update(second).finalize().into())
}

fn commit(count: u32, top: Digest) -> Digest {
    hash(ROOT, &count.to_le_bytes(), &top.0)
}

fn parents(level: &[Digest]) -> Vec<Digest> {
    let parent = |pair: &[Digest]| pair.get(1).map_or(pair[0], |right| hash(NODE, &pair[0].0, &right.0));
    level.chunks(2).map(parent).collect()
}

/// The digest of one slice.
pub fn leaf(slice: &[u8]) -> Digest {
    hash(LEAF, slice, &[])
}

/// The root over all of a fragment's leaves.
pub fn root(leaves: &[Digest]) -> Digest {
    let mut level = parents(leaves);
    while level.len() > 1 {
        level = parents(&level);
    }
    commit(leaves.len() as u32, level.first().copied().unwrap_or_default())
}

/// The nodes that lead from `rows` to the root: level by level, the left neighbour and then the right.
/// A run that is empty or outside the tree gets an empty proof, which proves nothing.
pub fn prove(leaves: &[Digest], rows: Range<u32>) -> Vec<Digest> {
    let (mut start, mut end) = (rows.start as usize, rows.end as usize);
    let mut proof = Vec::new();
    if start >= end || end > leaves.len() {
        return proof;
    }
    let mut level = leaves.to_vec();
    while end - start < level.len() {
        if start % 2 == 1 {
            proof.push(level[start - 1]);
        }
        if end % 2 == 1 {
            proof.extend(level.get(end));
        }
        (start, end, level) = (start / 2, end.div_ceil(2), parents(&level));
    }
    proof
}

/// Whether `leaves` are the rows from `first_row` on, in the tree of `count` leaves under `root`.
pub fn verify(root: Digest, count: u32, first_row: u32, leaves: &[Digest], proof: &[Digest]) -> bool {
    top_of(count.into(), first_row.into(), leaves, proof).is_some_and(|top| commit(count, top) == root)
}

fn top_of(mut width: u64, mut start: u64, leaves: &[Digest], proof: &[Digest]) -> Option<Digest> {
    if leaves.is_empty() || start + leaves.len() as u64 > width {
        return None;
    }
    let mut proof = proof.iter().copied();
    let mut run = leaves.to_vec();
    while width > 1 {
        let end = start + run.len() as u64;
        if start % 2 == 1 {
            run.insert(0, proof.next()?);
        }
        if end % 2 == 1 && end < width {
            run.push(proof.next()?);
        }
        (start, width, run) = (start / 2, width.div_ceil(2), parents(&run));
    }
    proof.next().is_none().then_some(run[0])
}
