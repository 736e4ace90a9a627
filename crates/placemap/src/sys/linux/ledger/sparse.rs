//! A huge array of words that are nearly all zero. Each change to a word is atomic.
//!
//! It is a radix tree. A change copies the path to its word, and swaps the root. What a reader has
//! read counts if the root is the same afterwards.

use super::pool::{Head, Node, Pool};
use super::sync;
use crate::model::Result;
use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Release};

const FAN_BITS: usize = 3;
const FAN: usize = 1 << FAN_BITS;
const MOST_LEVELS: usize = 21;
/// Nodes for the copies that changes in progress have made.
const HEADROOM: usize = 256;

/// Words at height 0, and above that the numbers of nodes. Node 0 is all zeros, and no other is.
static NODES: Pool<Node<FAN>, 1024> = Pool::new();

/// Call this before a word is made other than zero, which then cannot fail.
pub fn prepare() -> Result<()> {
    NODES.prepare(HEADROOM)
}

/// Like [`prepare`], for many words of one array.
pub fn prepare_for(indexes: impl Iterator<Item = usize>) -> Result<()> {
    let (mut nodes, mut last) = (HEADROOM, 0);
    for index in indexes {
        // Its path has the nodes of the last one, down to the first digit that differs.
        nodes += (index ^ last).checked_ilog2().unwrap_or(0) as usize / FAN_BITS;
        last = index;
    }
    NODES.prepare(nodes)
}

fn digit(index: usize, height: usize) -> usize {
    (index >> (height * FAN_BITS)) % FAN
}

fn entry(node: u32, digit: usize) -> u64 {
    NODES.cell(node).0[digit].load(Acquire)
}

fn entries(node: u32) -> [u64; FAN] {
    NODES.cell(node).0.each_ref().map(|entry| entry.load(Acquire))
}

fn make(entries: [u64; FAN]) -> u32 {
    if entries == [0; FAN] {
        return 0;
    }
    loop {
        if let Ok((number, node)) = NODES.take(|| 0) {
            node.0.iter().zip(entries).for_each(|(entry, value)| entry.store(value, Release));
            return number;
        }
        // Other threads have the headroom, and are about to give it back.
        sync::pause();
    }
}

pub struct Sparse {
    /// A [`Head`].
    root: AtomicU64,
    levels: usize,
}

impl Sparse {
    /// An array for indexes of that many `bits`. Words beyond those are zero, and stay so.
    pub const fn new(bits: usize) -> Self {
        assert!(bits <= MOST_LEVELS * FAN_BITS);
        Self { root: AtomicU64::new(0), levels: bits.div_ceil(FAN_BITS) }
    }

    fn end(&self) -> usize {
        1 << (self.levels * FAN_BITS)
    }

    #[inline]
    fn root(&self) -> Head {
        Head(self.root.load(Acquire))
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.root().index() == 0
    }

    pub fn get(&self, index: usize) -> u64 {
        self.update(index, |word| word)
    }

    pub fn set(&self, index: usize, value: u64) {
        self.update(index, |_| value);
    }

    /// Gives the word's old value. `change` may be called more than once.
    pub fn update(&self, index: usize, change: impl Fn(u64) -> u64) -> u64 {
        let at = index % FAN;
        self.update_leaf(index, &|words| words[at] = change(words[at]))[at]
    }

    fn update_leaf(&self, index: usize, change: &dyn Fn(&mut [u64; FAN])) -> [u64; FAN] {
        while index < self.end() {
            let (root, mut path, mut copy) = (self.root(), [0; MOST_LEVELS], [0; MOST_LEVELS]);
            path[self.levels - 1] = root.index();
            for height in (1..self.levels).rev() {
                path[height - 1] = entry(path[height], digit(index, height)) as u32;
            }
            let old = entries(path[0]);
            if self.root() != root {
                continue;
            }
            let mut new = old;
            change(&mut new);
            if new == old {
                return old;
            }
            copy[0] = make(new);
            for height in 1..self.levels {
                new = entries(path[height]);
                new[digit(index, height)] = copy[height - 1].into();
                copy[height] = make(new);
            }
            let next = root.followed_by(copy[self.levels - 1]);
            let has_won = self.root.compare_exchange(root.0, next.0, AcqRel, Acquire).is_ok();
            let unused = if has_won { path } else { copy };
            unused.into_iter().filter(|&node| node != 0).for_each(|node| NODES.give(node));
            if has_won {
                return old;
            }
        }
        [0; FAN]
    }

    /// Takes `rest` past its first word that is not zero, and returns that index and word.
    pub fn take_next(&self, rest: &mut Range<usize>) -> Option<(usize, u64)> {
        while rest.start < rest.end.min(self.end()) {
            let (root, mut index) = (self.root(), rest.start);
            let mut value = root.index().into();
            for height in (0..self.levels).rev() {
                let (node, first, shift) = (value as u32, digit(index, height), height * FAN_BITS);
                let found = (first..FAN).find(|&digit| entry(node, digit) != 0);
                let skipped = found.unwrap_or(FAN) - first;
                if skipped > 0 {
                    index = ((index >> shift) + skipped) << shift;
                }
                value = found.map_or(0, |digit| entry(node, digit));
                if value == 0 || index >= rest.end {
                    break;
                }
            }
            if self.root() == root {
                rest.start = index;
                if value != 0 && index < rest.end {
                    rest.start += 1;
                    return Some((index, value));
                }
            }
        }
        None
    }

    #[inline]
    pub fn clear(&self, indexes: impl FnOnce() -> Range<usize>) {
        if !self.is_empty() {
            self.clear_now(indexes());
        }
    }

    fn clear_now(&self, mut rest: Range<usize>) {
        while let Some((index, _)) = self.take_next(&mut rest) {
            let len = (rest.end - index).min(FAN - index % FAN);
            self.update_leaf(index, &|words| words[index % FAN..][..len].fill(0));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Sparse;
    use std::collections::BTreeMap;

    #[test]
    fn it_agrees_with_an_ordered_map() {
        let (sparse, mut model, mut seed) = (Sparse::new(12), BTreeMap::new(), 1_u64);
        let mut random = |below: usize| {
            seed = seed.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
            (seed >> 33) as usize % below
        };
        for _ in 0..20_000 {
            let (index, len) = (random(4096), 1 << random(13));
            match random(8) {
                0 => {
                    sparse.clear(|| index..index + len);
                    model.retain(|key, _| !(index..index + len).contains(key));
                }
                1..4 => {
                    let word = 1 + random(100) as u64;
                    assert_eq!(
                        sparse.update(index, |_| word),
                        model.insert(index, word).unwrap_or(0)
                    );
                }
                _ => {
                    let expected =
                        model.range(index..index + len).next().map(|(&at, &word)| (at, word));
                    assert_eq!(sparse.take_next(&mut (index..index + len)), expected);
                }
            }
            assert_eq!(sparse.is_empty(), model.is_empty());
        }
        assert_eq!((sparse.update(4096, |_| 1), sparse.get(4096)), (0, 0));
    }
}
