//! A huge array of words that are nearly all zero. Each change to a word is atomic.

use super::runs::NODES;
use super::tree::{Entry, Tree};
use std::ops::Range;
use std::sync::atomic::AtomicU64;

const WORDS: usize = 6;

/// An entry holds [`WORDS`] words, and is in the tree exactly while one of them is not zero.
/// Call [`prepare`](super::runs::prepare) before a word is made other than zero.
pub struct Sparse(Tree<'static>);

impl Sparse {
    pub const fn new() -> Self {
        Self(Tree { nodes: &NODES, root: AtomicU64::new(0) })
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn get(&'static self, index: usize) -> u64 {
        self.update(index, |word| word)
    }

    pub fn set(&'static self, index: usize, value: u64) {
        self.update(index, |_| value);
    }

    /// Gives the word's old value. `change` may be called more than once.
    pub fn update(&'static self, index: usize, change: impl Fn(u64) -> u64) -> u64 {
        let at = index % WORDS;
        self.update_entry(index / WORDS, |words| words[at] = change(words[at]))[at]
    }

    fn update_entry(&'static self, key: usize, change: impl Fn(&mut [u64; WORDS])) -> [u64; WORDS] {
        let key = key as u64;
        self.0.with(|tree| {
            let found = tree.at_or_before(key)?.filter(|found| found.key == key);
            let old = found.map_or([0; WORDS], |found| found.value);
            let mut entry = [Entry { key, value: old }];
            change(&mut entry[0].value);
            if entry[0].value != old {
                let len = usize::from(entry[0].value != [0; WORDS]);
                tree.replace(key..key + 1, &entry[..len], &mut drop)?;
            }
            Ok(old)
        })
    }

    /// Takes `rest` past its first word that is not zero, and returns that index and word.
    pub fn take_next(&'static self, rest: &mut Range<usize>) -> Option<(usize, u64)> {
        while rest.start < rest.end {
            let entry = self.0.with(|tree| tree.at_or_after((rest.start / WORDS) as u64))?;
            let first = entry.key as usize * WORDS;
            let found =
                (first..).zip(entry.value).find(|(index, word)| *word != 0 && rest.contains(index));
            rest.start = found.map_or(first + WORDS, |found| found.0 + 1);
            if found.is_some() {
                return found;
            }
        }
        None
    }

    #[inline]
    pub fn clear(&'static self, indexes: Range<usize>) {
        if !self.is_empty() && self.take_next(&mut indexes.clone()).is_some() {
            self.clear_now(indexes);
        }
    }

    fn clear_now(&'static self, indexes: Range<usize>) {
        let (first, last) = (indexes.start / WORDS, (indexes.end - 1) / WORDS);
        for key in [first, last] {
            self.update_entry(key, |words| {
                let inside = words
                    .iter_mut()
                    .enumerate()
                    .filter(|(at, _)| indexes.contains(&(key * WORDS).saturating_add(*at)));
                inside.for_each(|(_, word)| *word = 0);
            });
        }
        if first + 1 < last {
            self.0.with(|tree| tree.replace(first as u64 + 1..last as u64, &[], &mut drop));
        }
    }
}
