//! What the ledger records about a run of pages.

use super::tree::Entry;
use crate::model::{PageProtection, Protection, Span};
use std::num::NonZeroU32;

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

    /// Facts about pages that no query shows.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Marks: u16 {
        const LOCKED = 1;
        /// Pages of a view that are mapped with `MAP_PRIVATE`.
        const COPYING = 2;
        /// The next write will be noticed. Watched, committed pages without this count as written.
        const ARMED = 4;
        /// Written, then protected: Windows reports such pages as written even after a decommit.
        const STAYS_WRITTEN = 8;
        /// Reserved pages that are guard markers inside a read-write mapping.
        const MARKER = 16;
        /// Addresses are valid call targets unless the map of exceptions says otherwise.
        const TARGETS = 32;
        /// The kernel refused an undo, so it may differ from the ledger until that is repeated.
        const STALE = 64;
        /// The owner has gone, and the kernel has not yet agreed to unmap the allocation.
        const ABANDONED = 128;
        /// Reserved, inaccessible pages that may have guard markers too.
        const STRAY_MARKER = 256;
        /// They were inaccessible, and count as out of the working set until they are touched.
        const TRIMMED = 512;
    }
}

/// An allocation. Each of its runs carries an equal copy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Allocation {
    pub span: Span,
    pub shape: Shape,
    pub traits: Traits,
    /// The protection that it was made with.
    pub protection: PageProtection,
    /// The most that a view may become. Usually it is the same.
    pub limit: Protection,
    /// The node that the kernel agreed to prefer: below 1,024.
    pub node: Option<u16>,
    /// A reference to a [shared](super::shared) value, which the allocation as a whole owns.
    pub attachment: Option<NonZeroU32>,
    /// For a view, the section offset of `span.start`. Private memory has it for other uses.
    pub offset: u64,
}

impl Allocation {
    pub fn new(span: Span, shape: Shape, protection: PageProtection) -> Self {
        Self {
            span,
            shape,
            traits: Traits::empty(),
            protection,
            limit: protection.base(),
            node: None,
            attachment: None,
            offset: 0,
        }
    }

    pub fn is_view(&self) -> bool {
        matches!(self.shape, Shape::MemoryView | Shape::FileView | Shape::Image)
    }

    #[inline]
    pub fn has(&self, any: Traits) -> bool {
        self.traits.intersects(any)
    }

    pub fn offset_of(&self, address: usize) -> u64 {
        self.offset + (address - self.span.start) as u64
    }
}

/// The state of each page in a run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pages {
    /// `None` for reserved pages.
    pub protection: Option<PageProtection>,
    pub marks: Marks,
}

impl Pages {
    pub const RESERVED: Self = Self { protection: None, marks: Marks::empty() };
}

/// Adjacent pages of one allocation, in one state.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Run {
    pub span: Span,
    pub allocation: Allocation,
    pub pages: Pages,
}

impl Run {
    /// All of an allocation.
    pub fn whole(allocation: Allocation, pages: Pages) -> Self {
        Self { span: allocation.span, allocation, pages }
    }

    #[inline]
    pub fn has(&self, any: Marks) -> bool {
        self.pages.marks.intersects(any)
    }

    pub fn is_committed(&self) -> bool {
        self.pages.protection.is_some()
    }

    /// The bytes that count against the commit limit.
    #[inline]
    pub fn charge(&self) -> usize {
        let charged = match self.allocation.shape {
            Shape::Private => self.is_committed(),
            Shape::Image => false,
            _ => self.has(Marks::COPYING),
        };
        if charged { self.span.len() } else { 0 }
    }

    /// The bytes that the program may write, although the kernel has not been told so yet.
    #[inline]
    pub fn deferred(&self) -> usize {
        let deferred = self.has(Marks::ARMED)
            && self.allocation.has(Traits::WATCHED_BY_FAULTS)
            && self.pages.protection.is_some_and(|now| now.base().is_writable());
        if deferred { self.span.len() } else { 0 }
    }

    /// Everything but the ranges, the attachment and the offset, in a word that is never 0.
    #[inline]
    pub fn state(&self) -> u64 {
        let (allocation, pages) = (&self.allocation, &self.pages);
        let packed = |protection: PageProtection| protection.packed() & !0x40;
        u64::from(packed(allocation.protection))
            | u64::from(PageProtection::from(allocation.limit).packed()) << 8
            | u64::from(pages.protection.map_or(0, packed)) << 16
            | u64::from(allocation.traits.bits()) << 24
            | u64::from(pages.marks.bits()) << 32
            | (allocation.shape as u64) << 48
            | allocation.node.map_or(0, |node| u64::from(node) + 1) << 52
    }

    /// All of an allocation that has `state`.
    #[inline]
    pub fn from_state(span: Span, state: u64) -> Self {
        use Shape::*;
        let shape = [Private, Placeholder, Window, MemoryView, FileView, Image, Image, Image]
            [(state >> 48) as usize & 7];
        let mut allocation = Allocation::new(span, shape, PageProtection::unpacked(state as u8));
        allocation.limit = PageProtection::unpacked((state >> 8) as u8).base();
        allocation.traits = Traits::from_bits_retain((state >> 24) as u8);
        allocation.node = ((state >> 52) as u16).checked_sub(1);
        let protection =
            Some((state >> 16) as u8).filter(|&bits| bits != 0).map(PageProtection::unpacked);
        Self::whole(
            allocation,
            Pages { protection, marks: Marks::from_bits_retain((state >> 32) as u16) },
        )
    }

    /// The first word of the value is the run's end. Runs with equal other words are alike.
    #[inline]
    pub(super) fn to_entry(self) -> Entry {
        let Allocation { span, attachment, offset, .. } = self.allocation;
        let attachment = attachment.map_or(0, |index| index.get().into());
        let value = [
            self.span.end as u64,
            self.state(),
            span.start as u64,
            span.end as u64,
            attachment,
            offset,
        ];
        Entry { key: self.span.start as u64, value }
    }

    #[inline]
    pub(super) fn from_entry(
        Entry { key, value: [end, state, base, limit, attachment, offset] }: Entry,
    ) -> Self {
        let mut run = Self::from_state(Span::new(base as usize, limit as usize), state);
        (run.allocation.attachment, run.allocation.offset) =
            (NonZeroU32::new(attachment as u32), offset);
        Self { span: Span::new(key as usize, end as usize), ..run }
    }
}
