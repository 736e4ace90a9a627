//! What the ledger records about a page, and the edits that can be made to that.

use super::allocation::{Allocation, Owner};
use crate::model::{PageProtection, Protection, Span};
use std::num::NonZeroU32;

bitflags::bitflags! {
    /// The state of a page. The two lowest bits, and those from 20 up, are the table's own.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Pages: u32 {
        /// The parts of a protection. Only committed pages have them.
        const READ = 1 << 2;
        const WRITE = 1 << 3;
        const EXECUTE = 1 << 4;
        const GUARD = 1 << 5;
        const COMMITTED = 1 << 6;
        /// Pages of a view that are mapped with `MAP_PRIVATE`.
        const COPYING = 1 << 7;
        /// The call in progress has flipped `COPYING`. Until it ends, a query shows the old value.
        const SWITCHED = 1 << 8;
        /// It counts against the commit limit.
        const CHARGED = 1 << 9;
        /// A mere access or a collector may need the engine here. It holds for a whole allocation.
        const ATTENDED = 1 << 10;
        /// The kernel will note the next write. A watched page that is not armed counts as written,
        /// and a reserved one is always armed.
        const ARMED_IN_KERNEL = 1 << 11;
        /// The same, where the page is kept read-only so that the write faults.
        const ARMED_TO_FAULT = 1 << 12;
        /// Written, then protected: Windows reports such pages as written even after a decommit.
        const STAYS_WRITTEN = 1 << 13;
        const LOCKED = 1 << 14;
        /// Reserved pages that are guard markers inside a read-write mapping.
        const MARKER = 1 << 15;
        /// Addresses are valid call targets unless the map of exceptions says otherwise.
        const TARGETS = 1 << 16;
        /// They were inaccessible, and count as out of the working set until they are touched.
        const TRIMMED = 1 << 17;
        /// The kernel refused an undo, so it may differ from the ledger until that is repeated.
        const STALE = 1 << 18;
        /// The owner has gone, and the kernel has not yet agreed to unmap the allocation.
        const ABANDONED = 1 << 19;
    }
}

impl Pages {
    const ACCESS: Self = Self::READ.union(Self::WRITE).union(Self::EXECUTE);
    pub const PROTECTION: Self = Self::ACCESS.union(Self::GUARD).union(Self::COMMITTED);
    /// All that can make a difference to a query.
    pub const VISIBLE: Self = Self::PROTECTION.union(Self::COPYING).union(Self::SWITCHED);
    pub const ARMED: Self = Self::ARMED_IN_KERNEL.union(Self::ARMED_TO_FAULT);
    pub const UNFINISHED: Self = Self::STALE.union(Self::ABANDONED);
    /// A handler's access to such pages needs the engine, and a collector needs it while other
    /// threads are stopped. So no signal may arrive while they are claimed.
    pub const SENSITIVE: Self = Self::ATTENDED.union(Self::GUARD).union(Self::COPYING);

    /// Committed pages. Whether their writes are copied is up to `COPYING`.
    #[inline]
    pub fn with_protection(protection: PageProtection) -> Self {
        let base = protection.base();
        let mut pages = Self::COMMITTED;
        pages.set(Self::READ, !matches!(base, Protection::NoAccess | Protection::Execute));
        pages.set(Self::WRITE, base.is_writable());
        pages.set(Self::EXECUTE, base.is_executable());
        pages.set(Self::GUARD, protection.is_guard());
        pages
    }

    /// The protection of committed pages that are not copy-on-write.
    #[inline]
    pub fn protection(self, allocation: &Allocation) -> Option<PageProtection> {
        use Protection::*;
        const BY_ACCESS: [Protection; 8] = [
            NoAccess,
            ReadOnly,
            ReadWrite,
            ReadWrite,
            Execute,
            ExecuteRead,
            ExecuteReadWrite,
            ExecuteReadWrite,
        ];
        let base = BY_ACCESS[((self & Self::ACCESS).bits() / Self::READ.bits()) as usize];
        let (guard, caching) = (self.contains(Self::GUARD), allocation.protection.caching());
        self.contains(Self::COMMITTED).then(|| PageProtection::of(base, guard, false, caching))
    }

    /// Whether a query shows them as copy-on-write until they are written.
    pub fn shows_copying(self) -> bool {
        self.contains(Self::WRITE) && self.contains(Self::COPYING) != self.contains(Self::SWITCHED)
    }

    /// Whether they are charged, but the kernel does not count them since they cannot be written now.
    pub fn are_uncounted(self) -> bool {
        self & (Self::CHARGED | Self::WRITE | Self::GUARD | Self::ARMED_TO_FAULT)
            != Self::CHARGED | Self::WRITE
            && self.contains(Self::CHARGED)
    }

    /// Whether the program may write, although the kernel has not been told so yet.
    pub fn defers_writes(self) -> bool {
        self.contains(Self::WRITE | Self::ARMED_TO_FAULT)
    }
}

/// A page's [`Owner`] in the high half, and its [`Pages`] in the low one. All zeros is no page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Word(pub(super) u64);

impl Word {
    pub const VACANT: Self = Self(0);
    const OWNER: u64 = !0 << 32;

    pub fn new(owner: Owner, pages: Pages) -> Self {
        Self(u64::from(owner.0.get()) << 32 | u64::from(pages.bits()))
    }

    /// Selects the owner and `pages` in a comparison.
    pub(super) const fn mask(pages: Pages) -> u64 {
        Self::OWNER | pages.bits() as u64
    }

    pub fn owner(self) -> Option<Owner> {
        NonZeroU32::new((self.0 >> 32) as u32).map(Owner)
    }

    pub fn pages(self) -> Pages {
        Pages::from_bits_retain(self.0 as u32)
    }

    pub fn run(self, span: Span) -> Option<Run> {
        Some(Run { span, pages: self.pages(), owner: self.owner()? })
    }
}

/// A change to a [`Word`]. Making it twice is the same as making it once, so a reader can apply it
/// to pages that may have it already, and a forked child can start it again.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Edit {
    pub(super) clear: u64,
    pub(super) set: u64,
}

impl Edit {
    pub const VACATE: Self = Self { clear: !0, set: 0 };

    pub const fn clear(pages: Pages) -> Self {
        Self { clear: pages.bits() as u64, set: 0 }
    }

    pub const fn set(pages: Pages) -> Self {
        Self::clear(Pages::empty()).and_set(pages)
    }

    pub const fn and_clear(self, pages: Pages) -> Self {
        Self { clear: self.clear | pages.bits() as u64, set: self.set & !(pages.bits() as u64) }
    }

    pub const fn and_set(self, pages: Pages) -> Self {
        Self { set: self.set | pages.bits() as u64, ..self }
    }

    /// The pages become a new allocation.
    pub(super) fn replace(word: Word) -> Self {
        Self { clear: !0, set: word.0 }
    }

    /// The pages keep their state, and pass to a new record.
    pub(super) fn hand_to(owner: Owner) -> Self {
        Self { clear: Word::OWNER, ..Self::leave_with(owner) }
    }

    /// The pages stay as they are, and are now all that their owner has.
    pub(super) fn leave_with(owner: Owner) -> Self {
        Self { clear: 0, set: Word::new(owner, Pages::empty()).0 }
    }

    /// The allocation that the edited pages are all of.
    pub fn owner(self) -> Option<Owner> {
        Word(self.set).owner()
    }

    /// Whether nothing is left of the pages' state.
    pub fn replaces(self) -> bool {
        self.clear == !0
    }

    pub fn takes_from_owner(self) -> bool {
        self.clear & Word::OWNER != 0
    }

    /// Whether a query could tell.
    pub(super) fn is_visible(self) -> bool {
        (self.clear | self.set) & Word::mask(Pages::VISIBLE) != 0
    }

    pub fn on(self, word: Word) -> Word {
        Word(word.0 & !self.clear | self.set)
    }

    pub fn on_pages(self, pages: Pages) -> Pages {
        self.on(Word(pages.bits().into())).pages()
    }
}

/// Adjacent pages of one allocation, in one state.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Run {
    pub span: Span,
    pub pages: Pages,
    pub owner: Owner,
}

impl Run {
    pub fn has(&self, any: Pages) -> bool {
        self.pages.intersects(any)
    }

    pub fn is_committed(&self) -> bool {
        self.has(Pages::COMMITTED)
    }

    /// It is sure to be this run's only while a page of the run is claimed.
    #[inline(always)]
    pub fn allocation(&self) -> Allocation {
        self.owner.record().read()
    }
}
