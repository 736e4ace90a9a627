//! The usual change to a [tree](super::tree): one that stays within a leaf.
//!
//! It copies that leaf and the branches above it. So it gives back as many nodes as it takes, and
//! needs no more than a few that its caller keeps.

use super::pool::INDEX_MASK;
use super::sync::{AtomicU32, BRANCH, LEAF};
use super::tree::{DEPTH, Node, Outdated, Version, copy};
use std::sync::atomic::Ordering::Relaxed;

/// A leaf may shrink to this. It is below half, so that one which has just been split is not joined
/// again by the next change.
const FEWEST: usize = LEAF.div_ceil(4);

/// The leaf where a key belongs, and the way to it.
pub struct Leaf<'a> {
    version: Version<'a>,
    /// What is read from it may be torn. [`rewrite`](Self::rewrite) then fails.
    pub node: &'a Node,
    pub len: usize,
    /// How many of its keys are at most the one that was looked for.
    pub rank: usize,
    /// No leaf has lower keys.
    pub is_first: bool,
    depth: usize,
    /// From the parent up: a branch's index, and above bit 24 the child that was taken.
    branches: [u32; DEPTH],
}

impl<'a> Leaf<'a> {
    /// Gives `None` in an empty tree.
    #[inline(always)]
    pub fn find(version: Version<'a>, key: u64) -> Result<Option<Self>, Outdated> {
        let (mut last, mut branches, mut is_first, mut depth) = (None, [0; DEPTH], true, 0);
        version.descend(key, |step, height| {
            if height == 0 {
                last = Some(step);
            } else {
                let child = step.at.saturating_sub(1);
                branches[height - 1] = step.node.index() | (child as u32) << 24;
                (is_first, depth) = (is_first && child == 0, depth + 1);
            }
        })?;
        Ok(last.map(|step| {
            let (len, rank) = (step.len.min(LEAF), step.at.min(LEAF));
            Self { version, node: step.node, len, rank, is_first, depth, branches }
        }))
    }

    #[inline(always)]
    pub fn may_have(&self, len: usize) -> bool {
        len <= LEAF && (self.depth == 0 || len >= FEWEST.min(self.len))
    }

    /// Puts a leaf of `len` entries, which `fill` writes, in this one's place. Their keys lie
    /// between those of its neighbours. `spare` is the head of a list of nodes that no other thread
    /// uses. Until that list's next use, [`node`](Self::node) keeps the old entries.
    #[inline(always)]
    pub fn rewrite(
        &self,
        len: usize,
        spare: &AtomicU32,
        fill: impl FnOnce(&Node),
    ) -> Result<(), Outdated> {
        let nodes = self.version.nodes();
        let (index, leaf) = nodes.take_spare(spare);
        self.version.begin(index, leaf, len);
        fill(leaf);
        if self.depth > 0 {
            return self.rewrite_branches(leaf, spare);
        }
        let swapped = self.version.swap_root(index);
        let unused = if swapped.is_ok() { self.node } else { leaf };
        nodes.give_spare(spare, unused.unstamp(), unused);
        swapped
    }

    #[inline]
    fn rewrite_branches(&self, leaf: &Node, spare: &AtomicU32) -> Result<(), Outdated> {
        let (nodes, mut child, mut made) = (self.version.nodes(), leaf, [0; DEPTH]);
        let node_of = |branch: &u32| nodes.get(branch & INDEX_MASK as u32);
        for (height, branch) in (1..).zip(&self.branches[..self.depth]) {
            // Whatever has become of it, its words can be read, and the swap then fails.
            let (old, at) = (node_of(branch).unwrap_or(self.node), *branch as usize >> 24);
            let (len, (index, new)) = (old.len_and_height().0.min(BRANCH), nodes.take_spare(spare));
            self.version.begin(index, new, height << 8 | len);
            copy(&new.words[..len], &old.words);
            copy(&new.words[BRANCH..][..len], &old.words[BRANCH..]);
            new.words[at].store(child.key(0), Relaxed);
            new.words[BRANCH + at].store(child.index().into(), Relaxed);
            (child, made[height - 1]) = (new, index);
        }
        let swapped = self.version.swap_root(child.index());
        // The nodes that have left the tree, or those that never entered it.
        let (leaf, branches) =
            if swapped.is_ok() { (self.node, &self.branches) } else { (leaf, &made) };
        for unused in branches[..self.depth].iter().filter_map(node_of).chain([leaf]) {
            nodes.give_spare(spare, unused.unstamp(), unused);
        }
        swapped
    }
}
