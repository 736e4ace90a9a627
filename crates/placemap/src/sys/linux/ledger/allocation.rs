//! The record of an allocation. It does not move, and each of its pages refers to it.

use super::pool::{Need, Pool, Pooled};
use super::sync::Zeroed;
use crate::model::{PageProtection, Protection, Result, Span};
use std::num::NonZeroU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize};

/// What an allocation is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    Private,
    Placeholder,
    /// A window for physical frames.
    Window,
    /// A view of a section with no file.
    MemoryView,
    FileView,
    Image,
}

bitflags::bitflags! {
    /// Facts that hold for a whole allocation.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Traits: u8 {
        /// It took the place of a placeholder, and can give it back.
        const REPLACED = 1;
        /// Writes are watched through `userfaultfd`.
        const WATCHED_BY_KERNEL = 2;
        /// Writes are watched through `mprotect` and the fault handler.
        const WATCHED_BY_FAULTS = 4;
        const WATCHED = 2 | 4;
        const LARGE = 8;
        const PREFERS_LARGE = 16;
        /// A view whose section decides which pages are committed.
        const RESERVED_VIEW = 32;
        /// A decommit keeps the mapping, and with it the kernel's charge.
        const FAST_DECOMMIT = 64;
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Allocation {
    pub span: Span,
    pub shape: Shape,
    pub traits: Traits,
    /// The protection that it was made with, without the flag for call targets.
    pub protection: PageProtection,
    /// The most that a view may become. Usually it is the same.
    pub limit: Protection,
    /// The node that the kernel agreed to prefer: below 1,024.
    pub node: Option<u16>,
    /// A reference to a [counted](super::counted) value, which the allocation owns.
    pub attachment: Option<NonZeroU32>,
    /// For a view, the section offset that address 0 would have, so that a cut leaves it alone.
    /// For watched memory, the epoch of the tracker that armed it.
    pub origin: u64,
}

impl Allocation {
    pub fn new(span: Span, shape: Shape, protection: PageProtection) -> Self {
        let (traits, limit) = (Traits::empty(), protection.base());
        Self { span, shape, traits, protection, limit, node: None, attachment: None, origin: 0 }
    }

    pub fn is_view(&self) -> bool {
        matches!(self.shape, Shape::MemoryView | Shape::FileView | Shape::Image)
    }

    pub fn has(&self, any: Traits) -> bool {
        self.traits.intersects(any)
    }

    /// Puts it elsewhere. A view still starts at the same offset.
    pub fn move_to(&mut self, span: Span) {
        if self.is_view() {
            self.origin = self.offset_of(self.span.start).wrapping_sub(span.start as u64);
        }
        self.span = span;
    }

    pub fn offset_of(&self, address: usize) -> u64 {
        self.origin.wrapping_add(address as u64)
    }
}

/// The number of a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Owner(pub(super) NonZeroU32);

/// An [`Allocation`] that can be read at any time. Only the holder of all its pages writes to it.
/// It is half a cache line, which a query among many allocations feels.
#[repr(align(32))]
pub struct Record {
    /// `start..end` holds every page that refers to the record, at every moment.
    start: AtomicUsize,
    end: AtomicUsize,
    origin: AtomicU64,
    attachment: AtomicU32,
    /// The [`Field`]s below.
    facts: AtomicU32,
}

struct Field {
    shift: u32,
    bits: u32,
}

const SHAPE: Field = Field { shift: 0, bits: 3 };
const LIMIT: Field = Field { shift: 3, bits: 3 };
const PROTECTION: Field = Field { shift: 6, bits: 6 };
const TRAITS: Field = Field { shift: 12, bits: 8 };
/// One more than the node, or 0.
const NODE: Field = Field { shift: 20, bits: 12 };

impl Field {
    #[inline]
    fn put(&self, value: impl Into<u32>) -> u32 {
        (value.into() % (1 << self.bits)) << self.shift
    }

    #[inline]
    fn get(&self, facts: u32) -> u32 {
        (facts >> self.shift) % (1 << self.bits)
    }
}

// SAFETY: it holds only numbers.
unsafe impl Zeroed for Record {}

impl Pooled for Record {
    fn link(&self) -> &AtomicU64 {
        &self.origin
    }
}

pub(super) static RECORDS: Pool<Record, 2048> = Pool::new();

impl Owner {
    /// Makes a record that no page refers to yet.
    #[inline(always)]
    pub(super) fn new(allocation: &Allocation, need: Need) -> Result<Self> {
        let (index, record) = RECORDS.take(|| if need == Need::Growth { 256 } else { 0 })?;
        record.write(allocation);
        Ok(Self(NonZeroU32::new(index).expect("no cell has the number 0")))
    }

    /// A reader that is out of date can have any number, and what it reads does not count.
    #[inline]
    pub fn record(self) -> &'static Record {
        RECORDS.cell(self.0.get())
    }

    /// No page refers to the record, and readers have been told so.
    #[inline]
    pub(super) fn free(self) {
        RECORDS.give(self.0.get());
    }
}

impl Record {
    #[inline]
    pub fn span(&self) -> Span {
        Span::new(self.start.load(Acquire), self.end.load(Acquire))
    }

    #[inline]
    pub(super) fn resize(&self, span: Span) {
        self.start.store(span.start, Release);
        self.end.store(span.end, Release);
    }

    #[inline(always)]
    pub(super) fn write(&self, allocation: &Allocation) {
        self.resize(allocation.span);
        self.origin.store(allocation.origin, Release);
        self.attachment.store(allocation.attachment.map_or(0, NonZeroU32::get), Release);
        let facts = SHAPE.put(allocation.shape as u8)
            | LIMIT.put(PageProtection::from(allocation.limit).packed())
            | PROTECTION.put(allocation.protection.packed())
            | TRAITS.put(allocation.traits.bits())
            | NODE.put(allocation.node.map_or(0, |node| node + 1));
        self.facts.store(facts, Release);
    }

    #[inline(always)]
    pub fn read(&self) -> Allocation {
        let facts = self.facts.load(Acquire);
        Allocation {
            span: self.span(),
            shape: match SHAPE.get(facts) {
                0 => Shape::Private,
                1 => Shape::Placeholder,
                2 => Shape::Window,
                3 => Shape::MemoryView,
                4 => Shape::FileView,
                _ => Shape::Image,
            },
            traits: Traits::from_bits_retain(TRAITS.get(facts) as u8),
            protection: PageProtection::unpacked(PROTECTION.get(facts) as u8),
            limit: PageProtection::unpacked(LIMIT.get(facts) as u8).base(),
            node: (NODE.get(facts) as u16).checked_sub(1),
            attachment: NonZeroU32::new(self.attachment.load(Acquire)),
            origin: self.origin.load(Acquire),
        }
    }

    /// Takes the attachment out of a record that is claimed and about to go. It is given only once.
    #[inline]
    pub fn detach(&self) -> Option<NonZeroU32> {
        NonZeroU32::new(self.attachment.load(Relaxed))
            .inspect(|_| self.attachment.store(0, Release))
    }

    /// Puts a record that is about to be freed in front of others, and spoils its `origin`.
    pub(super) fn chain(&self, others: Option<Owner>) {
        self.origin.store(others.map_or(0, |next| next.0.get().into()), Relaxed);
    }

    pub(super) fn next_in_chain(&self) -> Option<Owner> {
        NonZeroU32::new(self.origin.load(Relaxed) as u32).map(Owner)
    }
}
