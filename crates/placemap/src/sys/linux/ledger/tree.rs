//! An ordered map that any number of threads read and change, with no lock: a B-tree whose nodes
//! never change while they are in it.
//!
//! A change copies the paths that it touches, and publishes them by swapping the root, which
//! carries a version. The old nodes are reused at once. So a reader may meet a node that is being
//! rewritten: it checks that the root is unchanged before it trusts anything, and else starts again.
//! Both start again only because another change has finished, so a stopped thread holds up nobody.

use super::pool::{INDEX_BITS, INDEX_MASK, Pool, Pooled};
use super::sync::{AtomicU32, AtomicU64, BRANCH, LEAF, Zeroed, fence};
use std::ops::Range;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

const WIDTH: usize = 6;
const WORDS: usize = LEAF * (1 + WIDTH);
/// Half-full nodes of this depth would hold more entries than there can be.
pub const DEPTH: usize = 8;
/// The most entries that one change adds.
pub const MOST_NEW: usize = 2 * LEAF;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Entry {
    pub key: u64,
    pub value: [u64; WIDTH],
}

#[repr(C, align(64))]
pub struct Node {
    /// Its index, below a number that is unique to this use of it, or 0 once it has left the tree.
    pub stamp: AtomicU64,
    pub link: AtomicU32,
    /// Its length, and from bit 8 its height. Leaves have height 0.
    pub shape: AtomicU32,
    /// The keys, then the values. A branch's are each child's lowest key, and its index.
    pub words: [AtomicU64; WORDS],
}

// SAFETY: it holds only numbers.
unsafe impl Zeroed for Node {}

impl Pooled for Node {
    fn link(&self) -> &AtomicU32 {
        &self.link
    }
}

pub type Nodes = Pool<Node, 512>;

/// The capacity of a node, and the words of each of its values.
const fn form(height: usize) -> (usize, usize) {
    if height == 0 { (LEAF, WIDTH) } else { (BRANCH, 1) }
}

impl Node {
    #[inline]
    pub fn len_and_height(&self) -> (usize, usize) {
        let shape = self.shape.load(Relaxed) as usize;
        (shape & 0xFF, shape >> 8)
    }

    /// How many of the first `len` keys are at most `key`.
    #[inline]
    fn rank(&self, len: usize, key: u64) -> usize {
        self.words[..len].partition_point(|word| word.load(Relaxed) <= key)
    }

    #[inline]
    pub fn entry(&self, at: usize) -> Entry {
        let value = &self.words[LEAF + at * WIDTH..][..WIDTH];
        Entry {
            key: self.words[at].load(Relaxed),
            value: std::array::from_fn(|word| value[word].load(Relaxed)),
        }
    }

    #[inline]
    pub fn key(&self, at: usize) -> u64 {
        self.words[at].load(Relaxed)
    }

    #[inline]
    pub fn first_value(&self, at: usize) -> &AtomicU64 {
        &self.words[LEAF + at * WIDTH]
    }

    #[inline(always)]
    pub fn put(&self, at: usize, entry: Entry) {
        let value = &self.words[LEAF + at * WIDTH..][..WIDTH];
        self.words[at].store(entry.key, Relaxed);
        value.iter().zip(entry.value).for_each(|(word, new)| word.store(new, Relaxed));
    }

    #[inline]
    fn child(&self, at: usize) -> u32 {
        (self.words[BRANCH + at].load(Relaxed) & INDEX_MASK) as u32
    }

    #[inline]
    pub fn index(&self) -> u32 {
        (self.stamp.load(Relaxed) & INDEX_MASK) as u32
    }

    /// Says that it has left the tree, and gives its index.
    #[inline]
    pub fn unstamp(&self) -> u32 {
        let index = self.index();
        self.stamp.store(index.into(), Relaxed);
        index
    }
}

/// The tree has changed since the [`Version`] was taken.
pub struct Outdated;

pub struct Tree<'a> {
    pub nodes: &'a Nodes,
    /// The root's index, or 0, below the count of changes.
    pub root: AtomicU64,
}

impl<'a> Tree<'a> {
    /// Runs `work` on the present version, and again whenever that proves outdated.
    #[inline(always)]
    pub fn with<T>(&'a self, mut work: impl FnMut(Version<'a>) -> Result<T, Outdated>) -> T {
        loop {
            if let Ok(result) = work(Version { tree: self, root: self.version() }) {
                return result;
            }
        }
    }

    #[inline]
    pub fn version(&self) -> u64 {
        self.root.load(Acquire)
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.version() & INDEX_MASK == 0
    }
}

#[derive(Clone, Copy)]
pub struct Version<'a> {
    tree: &'a Tree<'a>,
    root: u64,
}

/// A node on the way to a key.
#[derive(Clone, Copy)]
pub struct Step<'a> {
    pub node: &'a Node,
    pub len: usize,
    /// In a branch, the child that was taken. In a leaf, how many keys are below the cut.
    pub at: usize,
}

/// By height.
type Path<'a> = [Option<Step<'a>>; DEPTH];

impl<'a> Version<'a> {
    #[inline]
    pub fn nodes(&self) -> &'a Nodes {
        self.tree.nodes
    }

    /// Starts to write a node that is to be part of the next version.
    #[inline]
    pub fn begin(&self, index: u32, node: &Node, shape: usize) {
        // A reader that sees any of the new words also sees that its version is outdated.
        fence(Release);
        let unique = (self.root >> INDEX_BITS << 1 | 1) & ((1 << 36) - 1);
        node.stamp.store(unique << INDEX_BITS | u64::from(index), Relaxed);
        node.shape.store(shape as u32, Relaxed);
    }

    /// Publishes the next version.
    #[inline]
    pub fn swap_root(&self, root: u32) -> Result<(), Outdated> {
        let next = (self.root | INDEX_MASK).wrapping_add(1) | u64::from(root);
        self.tree
            .root
            .compare_exchange(self.root, next, AcqRel, Relaxed)
            .map(drop)
            .or(Err(Outdated))
    }

    #[inline]
    pub fn check(&self) -> Result<(), Outdated> {
        fence(Acquire);
        if self.tree.root.load(Relaxed) == self.root { Ok(()) } else { Err(Outdated) }
    }

    /// The node, its length and its height.
    #[inline]
    fn open(&self, index: u32) -> Result<(&'a Node, usize, usize), Outdated> {
        let node = self.tree.nodes.get(index).ok_or(Outdated)?;
        let (len, height) = node.len_and_height();
        self.check().map(|()| (node, len, height))
    }

    /// Visits each node from the root down to the leaf where `key` belongs, with its height and
    /// the rank of the key in it.
    #[inline(always)]
    pub fn descend(
        &self,
        key: u64,
        mut visit: impl FnMut(Step<'a>, usize),
    ) -> Result<(), Outdated> {
        let mut index = (self.root & INDEX_MASK) as u32;
        while index != 0 {
            let (node, len, height) = self.open(index)?;
            let at = node.rank(len, key);
            visit(Step { node, len, at }, height);
            index = if height == 0 { 0 } else { node.child(at.saturating_sub(1)) };
        }
        self.check()
    }

    /// The last entry whose key is at most `key`.
    #[inline]
    pub fn at_or_before(&self, key: u64) -> Result<Option<Entry>, Outdated> {
        let mut found = None;
        self.descend(key, |Step { node, at, .. }, height| {
            if height == 0 && at > 0 {
                found = Some(node.entry(at - 1));
            }
        })?;
        Ok(found)
    }

    /// The first entry whose key is at least `key`.
    pub fn at_or_after(&self, key: u64) -> Result<Option<Entry>, Outdated> {
        let mut next = None;
        self.descend(key, |Step { node, len, at }, height| {
            let is_exact = height == 0 && at > 0 && node.words[at - 1].load(Relaxed) == key;
            if at < len || is_exact {
                next = Some(node.words[at - usize::from(is_exact)].load(Relaxed));
            }
        })?;
        next.map_or(Ok(None), |key| self.at_or_before(key))
    }

    /// The way to `key`. With `after` the cut in the leaf lies behind that key, else before it.
    #[inline]
    fn path(&self, key: u64, after: bool) -> Result<Path<'a>, Outdated> {
        let mut path = [None; DEPTH];
        self.descend(key, |mut step, height| {
            let is_at_key = || step.at > 0 && step.node.words[step.at - 1].load(Relaxed) == key;
            if height > 0 || !after && is_at_key() {
                step.at = step.at.saturating_sub(1);
            }
            path[height] = Some(step);
        })?;
        Ok(path)
    }

    /// Puts `new`, which ascend and lie within `keys`, in the place of the entries with those keys,
    /// in one step. Then it shows each entry that has gone to `removed`.
    ///
    /// It takes a few nodes for each level of the tree, however many entries go.
    pub fn replace(
        &self,
        keys: Range<u64>,
        new: &[Entry],
        removed: &mut dyn FnMut(Entry),
    ) -> Result<(), Outdated> {
        debug_assert!(new.len() <= MOST_NEW && !keys.is_empty());
        let (left, right) = (self.path(keys.start, false)?, self.path(keys.end - 1, true)?);
        let mut draft =
            Draft { version: *self, made: [0; 5 * DEPTH], made_count: 0, absorbed: [None; DEPTH] };
        if let Err(outdated) = draft.build(&left, &right, new).and_then(|root| self.swap_root(root))
        {
            let made = draft.made[..draft.made_count]
                .iter()
                .filter_map(|&index| self.tree.nodes.get(index));
            made.for_each(|node| self.retire(node));
            return Err(outdated);
        }
        // The old nodes are now this thread's alone.
        for (height, steps) in left.into_iter().zip(right).enumerate() {
            let (Some(left), Some(right)) = steps else { break };
            let from = left.at + usize::from(height > 0);
            if std::ptr::eq(left.node, right.node) {
                self.remove(left.node, height, from..right.at, removed);
            } else {
                self.remove(left.node, height, from..left.len, removed);
                self.remove(right.node, height, 0..right.at, removed);
                self.retire(right.node);
            }
            self.retire(left.node);
            draft.absorbed[height].into_iter().for_each(|node| self.retire(node));
        }
        Ok(())
    }

    fn remove(
        &self,
        node: &Node,
        height: usize,
        items: Range<usize>,
        removed: &mut dyn FnMut(Entry),
    ) {
        for at in items {
            if height == 0 {
                removed(node.entry(at));
            } else if let Some(child) = self.tree.nodes.get(node.child(at)) {
                self.remove(child, height - 1, 0..child.len_and_height().0, removed);
                self.retire(child);
            }
        }
    }

    #[inline]
    fn retire(&self, node: &Node) {
        self.tree.nodes.give(node.unstamp(), node);
    }
}

/// The new nodes of a change that is not yet published.
struct Draft<'a> {
    version: Version<'a>,
    made: [u32; 5 * DEPTH],
    made_count: usize,
    /// By height: a neighbour whose items were taken over, to keep nodes half full.
    absorbed: [Option<&'a Node>; DEPTH],
}

/// Items for the new nodes of one level.
enum Source<'a, 'b> {
    Old(&'a Node, Range<usize>),
    Entries(&'b [Entry]),
    /// Those in the draft's list.
    Made(Range<usize>),
}

impl Source<'_, '_> {
    fn items(&self) -> Range<usize> {
        match self {
            Self::Old(_, items) | Self::Made(items) => items.clone(),
            Self::Entries(entries) => 0..entries.len(),
        }
    }
}

impl<'a> Draft<'a> {
    /// Works upward. Each level keeps what lies outside the two paths, with the nodes that the
    /// level below has made in between. Gives the new root.
    fn build(&mut self, left: &Path<'a>, right: &Path<'a>, new: &[Entry]) -> Result<u32, Outdated> {
        const NOTHING: Source = Source::Made(0..0);
        // How many more children go on each side, because the level below has absorbed them.
        let (mut between, mut gone, mut height) = (Source::Entries(new), (0, 0), 0);
        loop {
            let mut sources = [NOTHING, NOTHING, between, NOTHING, NOTHING];
            if let (Some(left), Some(right)) = (left[height], right[height]) {
                sources[1] = Source::Old(left.node, 0..left.at - gone.0);
                sources[3] =
                    Source::Old(right.node, right.at + usize::from(height > 0) + gone.1..right.len);
            }
            let count = |sources: &[Source]| {
                sources.iter().map(|source| source.items().len()).sum::<usize>()
            };
            let mut above =
                left[height + 1..].iter().flatten().zip(right[height + 1..].iter().flatten());
            let is_top = above.all(|(left, right)| left.at == 0 && right.at + 1 == right.len);
            gone = (0, 0);
            if count(&sources) < form(height).0.div_ceil(2)
                && let (Some(left), Some(right)) = (left[height + 1], right[height + 1])
                && (left.at > 0 || right.at + 1 < right.len)
            {
                let (side, index) = if left.at > 0 {
                    (0, left.node.child(left.at - 1))
                } else {
                    (4, right.node.child(right.at + 1))
                };
                let (node, len, _) = self.version.open(index)?;
                (sources[side], self.absorbed[height]) = (Source::Old(node, 0..len), Some(node));
                gone = (usize::from(side == 0), usize::from(side != 0));
            }
            let first = self.made_count;
            self.fill(height, count(&sources), &sources);
            // With a neighbour absorbed, the top is found one level later, or by the next change.
            if is_top && self.made_count - first <= 1 {
                return Ok(self.made[first..self.made_count].first().copied().unwrap_or(0));
            }
            (between, height) = (Source::Made(first..self.made_count), height + 1);
            if is_top {
                // The old levels above hold nothing else.
                let first = self.made_count;
                self.fill(height, between.items().len(), &[between]);
                return Ok(self.made[first]);
            }
        }
    }

    /// Spreads `total` items evenly over as few new nodes as will hold them.
    fn fill(&mut self, height: usize, mut total: usize, sources: &[Source<'a, '_>]) {
        let ((capacity, width), nodes) = (form(height), self.version.tree.nodes);
        let (mut source, mut items) = (0, sources[0].items());
        while total > 0 {
            let len =
                if total <= capacity { total } else { total.div_ceil(total.div_ceil(capacity)) };
            let (index, node) = nodes.take();
            self.version.begin(index, node, height << 8 | len);
            let mut filled = 0;
            while filled < len {
                while items.is_empty() {
                    source += 1;
                    items = sources[source].items();
                }
                let count = items.len().min(len - filled);
                let part = items.start..items.start + count;
                let keys = &node.words[filled..filled + count];
                let values = &node.words[capacity + filled * width..][..count * width];
                match &sources[source] {
                    Source::Old(old, _) => {
                        copy(keys, &old.words[part.start..]);
                        copy(values, &old.words[capacity + part.start * width..]);
                    }
                    Source::Entries(entries) => {
                        entries[part]
                            .iter()
                            .zip(filled..)
                            .for_each(|(entry, at)| node.put(at, *entry));
                    }
                    Source::Made(_) => {
                        for ((&child, key), value) in self.made[part].iter().zip(keys).zip(values) {
                            key.store(
                                nodes.get(child).map_or(0, |child| child.words[0].load(Relaxed)),
                                Relaxed,
                            );
                            value.store(child.into(), Relaxed);
                        }
                    }
                }
                (filled, items.start) = (filled + count, items.start + count);
            }
            self.made[self.made_count] = index;
            (self.made_count, total) = (self.made_count + 1, total - len);
        }
    }
}

#[inline]
pub fn copy(to: &[AtomicU64], from: &[AtomicU64]) {
    to.iter().zip(from).for_each(|(to, from)| to.store(from.load(Relaxed), Relaxed));
}
