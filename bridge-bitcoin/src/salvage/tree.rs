//! The headers that have been found, and which branch of them to restore. It reads nothing itself.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, HashMap};

use bitcoin::CompactTarget;
use overlay::{Header, Link};
use tfr::{BlockHash, Height, Heights};

use super::rules::{Rules, bits_of, work};
use super::{BlockId, SalvageError};
use crate::wire::link;

#[derive(Clone, Copy)]
struct Node {
    parent: BlockHash,
    bits: CompactTarget,
}

/// A header's height is only a pack's word, so it is part of the key.
#[derive(Default)]
pub(super) struct Tree {
    nodes: BTreeMap<BlockId, Node>,
    /// Those that were removed, so that what is found to build on them later goes too.
    gone: BTreeSet<BlockId>,
}

/// The best branch through one block.
#[derive(Clone, Copy)]
struct Branch {
    /// Its last block in the range, or the parent that it names there.
    end: BlockId,
    top: BlockId,
    /// From the start of the range up.
    work: u128,
}

/// What to restore.
#[derive(Default)]
pub(super) struct Choice {
    /// For each height where a branch that was taken has a block or names a parent: its hash, and that branch's work.
    taken: BTreeMap<Height, (BlockHash, u128)>,
    /// The last blocks of the branches that were passed over.
    pub rivals: Vec<BlockId>,
    /// Two branches with the same work.
    pub tie: Option<[BlockId; 2]>,
}

impl Choice {
    pub(super) fn hash_at(&self, height: Height) -> Option<BlockHash> {
        self.taken.get(&height).map(|(hash, _)| *hash)
    }

    /// Whether this is the block at `height`, and builds on the one that is restored before it.
    pub(super) fn has(&self, height: Height, link: Link) -> bool {
        let parent = height.previous().and_then(|below| self.hash_at(below));
        self.hash_at(height) == Some(link.hash) && parent.is_none_or(|parent| parent == link.parent)
    }
}

impl Tree {
    /// The header must be one that the chain's rules admit at `height`.
    pub(super) fn insert(&mut self, height: Height, header: &Header) {
        let link = link(header);
        self.nodes.insert(BlockId { height, hash: link.hash }, Node { parent: link.parent, bits: bits_of(header) });
    }

    pub(super) fn contains(&self, block: BlockId) -> bool {
        self.nodes.contains_key(&block)
    }

    pub(super) fn top(&self) -> Option<Height> {
        self.nodes.last_key_value().map(|(block, _)| block.height)
    }

    pub(super) fn find(&self, hash: BlockHash) -> Option<BlockId> {
        self.nodes.keys().copied().find(|block| block.hash == hash)
    }

    /// `block` and its ancestors, down to the first that is only named.
    pub(super) fn descent(&self, block: BlockId) -> impl Iterator<Item = BlockId> {
        std::iter::successors(Some(block), |block| self.parent_of(*block))
    }

    fn parent_of(&self, block: BlockId) -> Option<BlockId> {
        Some(BlockId { height: block.height.previous()?, hash: self.nodes.get(&block)?.parent })
    }

    /// Removes the blocks that `is_bad` picks, and all that build on them. `is_bad` is also shown the parent.
    fn cut(&mut self, is_bad: impl Fn(BlockId, Node, Option<Node>) -> bool) {
        let mut gone = std::mem::take(&mut self.gone);
        for (&block, &node) in &self.nodes {
            let parent = self.parent_of(block);
            if gone.contains(&block)
                || parent.is_some_and(|it| gone.contains(&it))
                || is_bad(block, node, parent.and_then(|it| self.nodes.get(&it).copied()))
            {
                gone.insert(block);
            }
        }
        self.nodes.retain(|block, _| !gone.contains(block));
        self.gone = gone;
    }

    pub(super) fn cut_wrong_difficulty(&mut self, rules: &Rules) {
        self.cut(|block, node, parent| parent.is_some_and(|it| !rules.may_follow(block.height, it.bits, node.bits)));
    }

    /// Removes what builds on the first block of a chain in `foreign`.
    pub(super) fn cut_foreign(&mut self, foreign: &[BlockHash]) {
        self.cut(|_, node, _| foreign.contains(&node.parent));
    }

    /// The blocks that the packs put at more than one height.
    pub(super) fn misplaced(&self) -> Vec<[BlockId; 2]> {
        let mut blocks: Vec<_> = self.nodes.keys().collect();
        blocks.sort_unstable_by_key(|block| (block.hash, block.height));
        blocks.windows(2).filter(|pair| pair[0].hash == pair[1].hash).map(|pair| [*pair[0], *pair[1]]).collect()
    }

    /// Whether the headers link `block` to genesis, which proves its height.
    pub(super) fn is_anchored(&self, block: BlockId) -> bool {
        self.descent(block).any(|below| below.height == Height(0))
    }

    /// Removes the blocks that the way up from genesis puts at another height, themselves or by their parents.
    pub(super) fn cut_misplaced(&mut self) -> Result<(), SalvageError> {
        let mut proven = HashMap::new();
        for (block, node) in &self.nodes {
            if block.height <= Height(1) || proven.get(&node.parent).copied() == block.height.previous() {
                proven.insert(block.hash, block.height);
            }
        }
        let is_elsewhere = |hash, height| proven.get(&hash).is_some_and(|&proven| Some(proven) != height);
        self.cut(|block, node, _| {
            is_elsewhere(block.hash, Some(block.height)) || is_elsewhere(node.parent, block.height.previous())
        });
        match self.misplaced().first() {
            Some(&[one, other]) => Err(SalvageError::TwoHeights(one.hash, one.height, other.height)),
            None => Ok(()),
        }
    }

    /// The blocks at `range` below `tip`, as far down as they link.
    pub(super) fn below(&self, tip: BlockId, range: Heights) -> Choice {
        let blocks = self.descent(tip).take_while(|block| block.height >= range.first());
        let taken = blocks.filter(|block| range.contains(block.height)).map(|block| (block.height, (block.hash, 0)));
        Choice { taken: taken.collect(), ..Choice::default() }
    }

    /// Takes the branches in order of work, each unless it contradicts one that was taken before it.
    pub(super) fn by_work(&self, range: Heights) -> Choice {
        let mut branches = self.branches(range);
        branches.sort_by_key(|branch| (Reverse(branch.work), branch.top));
        let mut choice = Choice::default();
        for branch in &branches {
            let mut own = Vec::new();
            let mut descent = self.descent(branch.end).take_while(|block| block.height >= range.first());
            let met = descent.find_map(|block| {
                let taken = choice.taken.get(&block.height).map(|&(hash, work)| (block, hash, work));
                own.extend(taken.is_none().then_some((block.height, (block.hash, branch.work))));
                taken
            });
            match met {
                Some((block, hash, work)) if block.hash != hash => {
                    choice.rivals.push(branch.top);
                    let equal =
                        branches.iter().find(|it| work == branch.work && it.work == work && it.top != branch.top);
                    choice.tie = choice.tie.or(equal.map(|equal| [equal.top, branch.top]));
                }
                _ => choice.taken.extend(own),
            }
        }
        choice
    }

    /// Branches that part only above `range` count as one.
    fn branches(&self, range: Heights) -> Vec<Branch> {
        let mut best = BTreeMap::<BlockId, Branch>::new();
        let mut note = |branch: Branch| {
            let known = best.entry(branch.end).or_insert(branch);
            if branch.work > known.work {
                *known = branch;
            }
        };
        // The branches that end at the last height seen or the one before, and whether a block builds on each.
        let mut open = BTreeMap::<BlockId, (Branch, bool)>::new();
        let mut last_work = (CompactTarget::default(), 0);
        for (&block, node) in self.nodes.range(BlockId { height: range.first(), hash: BlockHash::default() }..) {
            while let Some(oldest) = open.first_entry().filter(|it| it.key().height.next() < block.height) {
                let (branch, is_built_on) = oldest.remove();
                (!is_built_on).then(|| note(branch));
            }
            let parent = self.parent_of(block);
            let below = parent.and_then(|parent| open.get_mut(&parent)).map(|(branch, is_built_on)| {
                *is_built_on = true;
                *branch
            });
            let end = match (below, parent) {
                _ if block.height <= range.last() => block,
                (Some(below), _) => below.end,
                (None, Some(parent)) if parent.height == range.last() => parent,
                (None, _) => continue,
            };
            if last_work.0 != node.bits {
                last_work = (node.bits, work(node.bits));
            }
            let work = below.map_or(0, |below| below.work).saturating_add(last_work.1);
            open.insert(block, (Branch { end, top: block, work }, false));
        }
        open.into_values().filter(|(_, is_built_on)| !is_built_on).for_each(|(branch, _)| note(branch));
        best.into_values().collect()
    }
}
