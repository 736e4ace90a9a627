//! The [`Word`] of every page, in a radix tree like the processor's own page table.
//!
//! An entry is either a word, which all the pages that it covers share, or a node of sixteen smaller
//! entries. Nodes do not move, and are edited in place:
//!
//! - Only the call that holds all of an entry's pages changes its word.
//! - Anybody may swap a word for a node that is full of it, since that means the same.
//! - A node of sixteen equal words is swapped back, unless another call wants a page of it. So a call
//!   can keep a [`Level`], and the nodes that it has made stay until it ends.

use super::calls::{self, SLOTS, tell_readers};
use super::charge;
use super::intent::Notes;
use super::page::{Edit, Word};
use super::pool::{Need, Node, Pool};
use super::slots::Ticket;
use crate::model::{Result, Span, align_down};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};

const FAN_BITS: u32 = 4;
const FAN: usize = 1 << FAN_BITS;
/// An entry covers `1 << shift` bytes, from this to [`TOP_SHIFT`].
const PAGE_SHIFT: u32 = 12;
const TOP_SHIFT: u32 = 44;
/// The most nodes on a path, besides the top.
pub(super) const DEPTH: u32 = (TOP_SHIFT - PAGE_SHIFT) / FAN_BITS;
/// No allocation lies above this.
pub const END: usize = FAN << TOP_SHIFT;

/// The entry is the address of a node.
const IS_NODE: u64 = 1;
/// In place of that: the call whose slot number is above the address is about to free the node.
/// Whoever passes by puts `IS_NODE` back, and the node then stays.
const CLOSING: u64 = 2;
/// In an entry of 64 KiB that is a word: if not 0, only that many pages have the word, and the rest
/// are vacant. So an allocation of any length ends without a node of its own. No other can arrive in
/// the rest, since they start at multiples of 64 KiB.
const SHORT: u64 = (FAN as u64 - 1) << SHORT_AT;
const SHORT_AT: u32 = 20;
const SHORT_SHIFT: u32 = PAGE_SHIFT + FAN_BITS;
const ADDRESS: u64 = END as u64 - align_of::<Node<FAN>>() as u64;

static TOP: Node<FAN> = Node([const { AtomicU64::new(0) }; FAN]);
/// The link of a free node looks like a word, so a reader that is out of date never follows it.
pub(super) static NODES: Pool<Node<FAN>, 2048> = Pool::new();

/// The nodes that so many bytes would take if each page came to differ from its neighbours, and some
/// for the ends of other ranges.
pub(super) fn nodes_for(bytes: usize) -> usize {
    1024 + bytes / ((FAN - 1) << PAGE_SHIFT)
}

#[inline(always)]
fn new_node(need: Need) -> Result<(u32, &'static Node<FAN>)> {
    NODES.take(|| match need {
        Need::Growth => nodes_for(charge::PAGES.total()).min(NODES.capacity() / 2),
        Need::Relief => 0,
    })
}

#[inline(always)]
fn node_of(link: u64) -> &'static Node<FAN> {
    // SAFETY: only `below` makes an entry with `IS_NODE`, from a node that is never unmapped.
    unsafe { &*std::ptr::with_exposed_provenance((link - IS_NODE) as usize) }
}

/// A node, and the size of its entries.
#[derive(Clone, Copy)]
pub struct Level {
    node: &'static Node<FAN>,
    shift: u32,
}

enum Entry {
    /// With the pages that it stands for, around the address that was asked about.
    Word(Word, Span),
    Node(Level),
}

/// A page's word, some of the pages around it that have the same, and the node that has it.
#[derive(Clone, Copy)]
pub struct Found {
    pub word: Word,
    pub span: Span,
    level: Level,
}

impl Level {
    pub const TOP: Self = Self { node: &TOP, shift: TOP_SHIFT };

    /// The deepest node that covers `span` and more. No page above [`END`] is ever found.
    #[inline(always)]
    pub fn around(span: Span) -> Self {
        static BEYOND: Node<FAN> = Node([const { AtomicU64::new(0) }; FAN]);
        if span.end > END {
            return Self { node: &BEYOND, shift: TOP_SHIFT };
        }
        // The digits of the address come to the bottom of `key` one after another.
        let (mut level, mut key) = (Self::TOP, span.start.rotate_right(TOP_SHIFT));
        let lowest = ((span.start ^ (span.end - 1)) | span.len() | 1 << PAGE_SHIFT).ilog2();
        while level.shift > lowest {
            let value = level.node.0[key % FAN].load(SeqCst);
            if value & IS_NODE == 0 {
                break;
            }
            level = Self { node: node_of(value), shift: level.shift - FAN_BITS };
            key = key.rotate_left(FAN_BITS);
        }
        level
    }

    fn index(self, address: usize) -> usize {
        (address >> self.shift) % FAN
    }

    fn entry(self, address: usize) -> &'static AtomicU64 {
        &self.node.0[self.index(address)]
    }

    /// The [`SHORT`] part of an entry whose word ends at `end`.
    fn short(self, end: usize) -> u64 {
        if self.shift == SHORT_SHIFT { (end as u64 >> PAGE_SHIFT << SHORT_AT) & SHORT } else { 0 }
    }

    /// The addresses of the entry that holds `address`.
    fn cell(self, address: usize) -> Span {
        Span::at(align_down(address, 1 << self.shift), 1 << self.shift)
    }

    #[inline(always)]
    fn open(self, address: usize) -> Entry {
        let mut value = self.entry(address).load(SeqCst);
        if value & CLOSING != 0 {
            value = keep_open(self.entry(address));
        }
        let cell = self.cell(address);
        match value & (IS_NODE | SHORT) {
            0 => Entry::Word(Word(value), cell),
            _ if value & IS_NODE == 0 => {
                let end = cell.start + ((value & SHORT) as usize >> SHORT_AT << PAGE_SHIFT);
                match address < end {
                    true => Entry::Word(Word(value & !SHORT), Span { end, ..cell }),
                    false => Entry::Word(Word::VACANT, Span { start: end, ..cell }),
                }
            }
            // Only a reader that is out of date finds a node this deep.
            _ if self.shift == PAGE_SHIFT => Entry::Word(Word::VACANT, cell),
            _ => Entry::Node(Self { node: node_of(value), shift: self.shift - FAN_BITS }),
        }
    }

    #[inline(always)]
    pub fn find(mut self, address: usize) -> Found {
        loop {
            match self.open(address) {
                Entry::Word(word, span) => return Found { word, span, level: self },
                Entry::Node(child) => self = child,
            }
        }
    }

    /// The first word of `span`, and where the words that equal it under `mask` end.
    #[inline(always)]
    pub fn stretch(self, span: Span, mask: u64) -> (Word, usize) {
        let first = self.find(span.start);
        (first.word, self.extend(first, span.end, mask))
    }

    /// Where the words that equal `first` under `mask` end, or else `limit`.
    #[inline(always)]
    pub fn extend(self, first: Found, limit: usize, mask: u64) -> usize {
        let rest = Span::new(first.span.end, limit);
        if rest.start >= limit { limit } else { self.scan(first.level, rest, first.word, mask) }
    }

    /// `level` has the page just below `rest`.
    #[inline(never)]
    fn scan(self, mut level: Self, mut rest: Span, first: Word, mask: u64) -> usize {
        // The end of a short word is the end of its allocation.
        while rest.start < rest.end && rest.start.is_multiple_of(1 << level.shift) {
            let later = &level.node.0[level.index(rest.start - 1) + 1..];
            let is_same = |entry: &&AtomicU64| {
                (entry.load(SeqCst) ^ first.0) & (mask | IS_NODE | CLOSING | SHORT) == 0
            };
            rest.start += later.iter().take_while(is_same).count() << level.shift;
            if rest.start >= rest.end {
                break;
            }
            let next = if level.index(rest.start) == 0 { self } else { level }.find(rest.start);
            if (next.word.0 ^ first.0) & mask != 0 {
                break;
            }
            (level, rest.start) = (next.level, next.span.end);
        }
        rest.start.min(rest.end)
    }

    /// Makes the nodes that `edit` needs at both ends of the held `span`, which changes no meaning.
    /// It gives the node to edit.
    #[inline(always)]
    pub fn cut(mut self, span: Span, edit: Edit, need: Need) -> Result<Self> {
        while !(span.start | span.end).is_multiple_of(1 << self.shift) {
            if (span.start ^ (span.end - 1)) >> self.shift != 0 {
                return self.cut_apart(span, edit, need).map(|()| self);
            }
            match self.below(span.start, span, edit, need)? {
                Some(child) => self = child,
                None => break,
            }
        }
        Ok(self)
    }

    /// The ends of `span` are in different entries.
    #[inline(never)]
    fn cut_apart(self, span: Span, edit: Edit, need: Need) -> Result<()> {
        for (edge, inside) in [(span.start, span.start), (span.end, span.end - 1)] {
            let mut level = self;
            while !edge.is_multiple_of(1 << level.shift)
                && let Some(child) = level.below(inside, span, edit, need)?
            {
                level = child;
            }
        }
        Ok(())
    }

    /// The node in the entry for `address`. It is made, unless the entry can take the edit of `span`.
    #[inline(always)]
    fn below(self, address: usize, span: Span, edit: Edit, need: Need) -> Result<Option<Self>> {
        loop {
            let (word, pages) = match self.open(address) {
                Entry::Node(child) => return Ok(Some(child)),
                Entry::Word(word, pages) => (word, pages),
            };
            let arrives = word == Word::VACANT && self.shift == SHORT_SHIFT;
            if edit.on(word) == word
                || span.start <= pages.start && (arrives || span.end >= pages.end)
            {
                return Ok(None);
            }
            let (index, node) = new_node(need)?;
            node.0.iter().for_each(|entry| entry.store(word.0, Release));
            let mut value = word.0;
            if pages.len() < 1 << self.shift {
                value |= self.short(pages.end);
                node.0[pages.len() >> PAGE_SHIFT..]
                    .iter()
                    .for_each(|entry| entry.store(0, Release));
            }
            let link = std::ptr::from_ref(node).expose_provenance() as u64 | IS_NODE;
            if self.entry(address).compare_exchange(value, link, SeqCst, Relaxed).is_ok() {
                return Ok(Some(Self { node, shift: self.shift - FAN_BITS }));
            }
            // A neighbour has just made one.
            NODES.give(index);
        }
    }

    /// Edits the held `span`, which has been [cut](Self::cut). It frees the needless nodes inside
    /// it, and tells whether one is left at an end.
    #[inline(always)]
    pub fn edit(self, own: &Ticket<Notes>, span: Span, edit: Edit) -> bool {
        let entries = &self.node.0[self.index(span.start)..=self.index(span.end - 1)];
        let mut is_untidy = false;
        for (index, entry) in entries.iter().enumerate() {
            let value = entry.load(SeqCst);
            let (old, new) = (Word(value & !SHORT), edit.on(Word(value & !SHORT)));
            if value & (IS_NODE | CLOSING) != 0 {
                is_untidy |= self.edit_below(own, span, span.start + (index << self.shift), edit);
            } else if new != old {
                // Any other entry that reaches beyond the span is one that the edit leaves alone.
                let ends_here = index + 1 == entries.len() && new != Word::VACANT;
                entry.store(if ends_here { new.0 | self.short(span.end) } else { new.0 }, Release);
            }
        }
        is_untidy || self.common_word().is_some()
    }

    #[inline(never)]
    fn edit_below(self, own: &Ticket<Notes>, span: Span, at: usize, edit: Edit) -> bool {
        let (cell, part) = (self.cell(at), self.cell(at).intersection(span));
        let Entry::Node(child) = self.open(cell.start) else { return false };
        let has_needless = child.edit(own, part, edit);
        let common = if has_needless && part == cell { child.common_word() } else { None };
        let Some(word) = common else { return has_needless };
        self.entry(cell.start).store(word.0, SeqCst);
        child.free(own, cell);
        false
    }

    #[inline(always)]
    fn common_word(self) -> Option<Word> {
        let first = self.node.0[0].load(SeqCst);
        let are_equal = self.node.0[1..].iter().all(|entry| entry.load(SeqCst) == first);
        (are_equal && first & (IS_NODE | CLOSING) == 0).then_some(Word(first))
    }

    fn free(self, own: &Ticket<Notes>, cell: Span) {
        tell_readers(own, cell);
        NODES.give(NODES.index_of(self.node));
    }

    /// Shows each entry that has a part of `span` to `visit`, with its length, lowest first.
    pub fn for_each(self, span: Span, visit: &mut impl FnMut(Word, usize)) {
        let mut cell = self.cell(span.start);
        while cell.start < span.end {
            match self.open(cell.start) {
                Entry::Word(word, pages) => visit(word, pages.len()),
                Entry::Node(child) => child.for_each(cell.intersection(span), visit),
            }
            cell = Span::at(cell.end, cell.len());
        }
    }
}

pub fn are_in_one_node(one: usize, other: usize) -> bool {
    (one ^ other) >> SHORT_SHIFT == 0
}

/// [`Level::find`] from the top.
#[inline(always)]
pub fn find(address: usize) -> Found {
    Level::around(Span::at(address, 1)).find(address)
}

/// [`Level::stretch`] for any span that is not empty.
pub fn stretch(span: Span, mask: u64) -> (Word, usize) {
    if span.start >= END {
        return (Word::VACANT, span.end);
    }
    let span = Span::new(span.start, span.end.min(END));
    Level::around(span).stretch(span, mask)
}

/// The word at any address, and some of the pages around it that have the same.
pub fn cell(address: usize) -> (Word, Span) {
    if address >= END {
        return (Word::VACANT, Span::new(END, usize::MAX));
    }
    let found = find(address);
    (found.word, found.span)
}

/// Clears [`CLOSING`], and gives what the entry then is.
#[cold]
fn keep_open(entry: &AtomicU64) -> u64 {
    let reopened = |value| if value & CLOSING == 0 { value } else { value & ADDRESS | IS_NODE };
    let before = entry.fetch_update(SeqCst, SeqCst, |value| Some(reopened(value)));
    reopened(before.unwrap_or_else(|value| value))
}

/// Frees the needless nodes over `address`, from the lowest up, as far as one that has a page of
/// `held` or of another call. It holds none of their pages, so it trusts nothing that it has read
/// before its mark is in place.
pub fn tidy(own: &Ticket<Notes>, held: Span, address: usize) {
    while own.number() < 1 << 16 {
        let version = calls::version();
        let Some((parent, child)) = lowest_link(address) else { return };
        let (entry, cell) = (parent.entry(address), parent.cell(address));
        if cell.overlaps(held) {
            return;
        }
        let link = std::ptr::from_ref(child.node).addr() as u64 | IS_NODE;
        let marked = link & ADDRESS | CLOSING | (own.number() * END) as u64;
        if entry.compare_exchange(link, marked, SeqCst, Relaxed).is_err() {
            return;
        }
        // While the mark stays, so do the nodes above it. A call that is announced too late to be
        // seen here will meet the mark, and clear it.
        let is_current = calls::version() == version;
        let is_closable =
            is_current && (own.is_alone() || SLOTS.rival(own.number(), cell).is_none());
        let word = if is_closable { child.common_word() } else { None };
        let swapped = entry.compare_exchange(marked, word.map_or(link, |it| it.0), SeqCst, Relaxed);
        if swapped.is_ok() && word.is_some() {
            child.free(own, cell);
        }
        let has_more = word.is_some() && parent.common_word().is_some();
        if is_current && !has_more {
            return;
        }
    }
}

/// The lowest node over `address`, after its parent.
fn lowest_link(address: usize) -> Option<(Level, Level)> {
    let (mut parent, mut level) = (None, Level::TOP);
    for _ in 0..DEPTH {
        let value = level.entry(address).load(SeqCst);
        if value & IS_NODE == 0 {
            break;
        }
        (parent, level) =
            (Some(level), Level { node: node_of(value), shift: level.shift - FAN_BITS });
    }
    Some((parent?, level))
}
