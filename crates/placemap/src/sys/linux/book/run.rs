//! What the ledger records about a run of pages.

use super::Unowned;
use crate::model::{PageProtection, Span};
use crate::sys::chosen::{kernel, section::Object};
use rustix::mm::ProtFlags;

/// What an allocation is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Shape {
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
    pub(crate) struct Traits: u8 {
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
    pub(crate) struct Marks: u8 {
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
    }
}

/// An allocation. Each of its runs carries an equal copy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Allocation {
    pub span: Span,
    pub shape: Shape,
    pub traits: Traits,
    pub protection: PageProtection,
    /// The node that the kernel agreed to prefer.
    pub node: Option<u16>,
    /// The section of a view. The allocation as a whole owns one reference to it.
    pub object: Option<Unowned<Object>>,
    /// The section offset of `span.start`.
    pub offset: u64,
}

impl Allocation {
    pub fn new(span: Span, shape: Shape, protection: PageProtection) -> Self {
        Self {
            span,
            shape,
            traits: Traits::empty(),
            protection,
            node: None,
            object: None,
            offset: 0,
        }
    }

    pub fn is_view(&self) -> bool {
        matches!(self.shape, Shape::MemoryView | Shape::FileView | Shape::Image)
    }

    pub fn offset_of(&self, address: usize) -> u64 {
        self.offset + (address - self.span.start) as u64
    }
}

/// The state of each page in a run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Pages {
    /// `None` for reserved pages.
    pub protection: Option<PageProtection>,
    pub marks: Marks,
}

impl Pages {
    pub const RESERVED: Self = Self { protection: None, marks: Marks::empty() };

    /// The pages with a new protection. An executable one makes them call targets, unless it asks
    /// not to.
    pub fn protected(self, protection: PageProtection, allocation: &Allocation) -> Self {
        let mut marks = self.marks - Marks::MARKER;
        if protection.base().is_executable() && !protection.withholds_targets() {
            marks |= Marks::TARGETS;
        }
        Self { protection: Some(protection.settled(allocation.protection.caching())), marks }
    }

    /// What the kernel must allow for such pages.
    #[inline]
    pub fn prot(&self, allocation: &Allocation) -> ProtFlags {
        match self.protection {
            None if self.marks.contains(Marks::MARKER) => kernel::READ_WRITE,
            Some(protection) if !protection.is_guard() => {
                let mut prot = kernel::prot_of(protection.base());
                if self.traps_writes(allocation) {
                    prot -= ProtFlags::WRITE;
                }
                prot
            }
            _ => ProtFlags::empty(),
        }
    }

    pub fn traps_writes(&self, allocation: &Allocation) -> bool {
        self.marks.contains(Marks::ARMED) && allocation.traits.contains(Traits::WATCHED_BY_FAULTS)
    }
}

/// Adjacent pages of one allocation, in one state.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Run {
    pub span: Span,
    pub allocation: Allocation,
    pub pages: Pages,
}

impl Run {
    pub fn prot(&self) -> ProtFlags {
        self.pages.prot(&self.allocation)
    }

    pub fn has(&self, marks: Marks) -> bool {
        self.pages.marks.contains(marks)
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
}
