//! A huge array of words that are nearly all zero.

use super::pool::Pool;
use crate::model::Result;
use intrusive_collections::{Bound, KeyAdapter, RBTree, RBTreeLink, UnsafeRef, intrusive_adapter};
use std::{cell::Cell, ops::Range, ptr::NonNull};

const WORDS: usize = 32;

/// It is in the tree exactly while one of its words is not zero.
struct Block {
    link: RBTreeLink,
    number: usize,
    words: [Cell<u64>; WORDS],
}

intrusive_adapter!(ByNumber = UnsafeRef<Block>: Block { link => RBTreeLink });

impl KeyAdapter<'_> for ByNumber {
    type Key = usize;

    fn get_key(&self, block: &Block) -> usize {
        block.number
    }
}

pub(crate) struct Sparse {
    tree: RBTree<ByNumber>,
    pool: Pool<Block>,
}

impl Sparse {
    pub const fn new() -> Self {
        Self { tree: RBTree::new(ByNumber::NEW), pool: Pool::new() }
    }

    pub fn get(&self, index: usize) -> u64 {
        self.tree.find(&(index / WORDS)).get().map_or(0, |block| block.words[index % WORDS].get())
    }

    /// Makes sure that these ascending indexes can be set.
    pub fn prepare(&mut self, indexes: impl IntoIterator<Item = usize>) -> Result<()> {
        let mut last = None;
        let blocks = indexes.into_iter().filter(|i| last.replace(i / WORDS) != Some(i / WORDS));
        self.pool.prepare(blocks.count())
    }

    /// Unless the word is set already, or `value` is zero, the index must have been prepared.
    pub fn set(&mut self, index: usize, value: u64) {
        let number = index / WORDS;
        let mut cursor = self.tree.find_mut(&number);
        let Some(block) = cursor.get() else {
            if value != 0 {
                let words = [const { Cell::new(0) }; WORDS];
                words[index % WORDS].set(value);
                let block = self.pool.take(Block { link: RBTreeLink::new(), number, words });
                // SAFETY: the block lives until it is removed, below.
                self.tree.insert(unsafe { UnsafeRef::from_raw(block.as_ptr()) });
            }
            return;
        };
        block.words[index % WORDS].set(value);
        if value == 0
            && block.words.iter().all(|word| word.get() == 0)
            && let Some(block) = cursor.remove()
        {
            // SAFETY: the block came from the pool, and has left the tree.
            unsafe { self.pool.give(NonNull::new_unchecked(UnsafeRef::into_raw(block))) };
        }
    }

    /// Takes `rest` past its first word that is not zero, and returns that index and word.
    pub fn take_next(&self, rest: &mut Range<usize>) -> Option<(usize, u64)> {
        let mut cursor = self.tree.lower_bound(Bound::Included(&(rest.start / WORDS)));
        while let Some(block) = cursor.get().filter(|block| block.number * WORDS < rest.end) {
            let mut words = (block.number * WORDS..).zip(block.words.iter().map(Cell::get));
            if let Some(found) = words.find(|(index, word)| *word != 0 && rest.contains(index)) {
                rest.start = found.0 + 1;
                return Some(found);
            }
            cursor.move_next();
        }
        None
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.tree.is_empty()
    }

    pub fn clear(&mut self, mut indexes: Range<usize>) {
        while let Some((index, _)) = self.take_next(&mut indexes) {
            self.set(index, 0);
        }
    }
}
