//! What may be done to a page, and what a handle permits.

use super::{Error, Result};
use std::{fmt, num::NonZeroU8};

/// What a program may do to a committed page.
///
/// ```
/// use placemap::Protection;
///
/// assert!(Protection::ExecuteRead.is_readable());
/// assert!(!Protection::ExecuteRead.is_writable());
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Protection {
    /// Every access faults.
    #[doc(alias = "PAGE_NOACCESS")]
    NoAccess = 0x01,
    /// Read.
    #[doc(alias = "PAGE_READONLY")]
    ReadOnly = 0x02,
    /// Read and write.
    #[doc(alias = "PAGE_READWRITE")]
    ReadWrite = 0x04,
    /// For views: the first write to a page makes a private copy of it.
    #[doc(alias = "PAGE_WRITECOPY")]
    WriteCopy = 0x08,
    /// Execute. The page can be read too, as on 64-bit Windows.
    #[doc(alias = "PAGE_EXECUTE")]
    Execute = 0x10,
    /// Execute and read.
    #[doc(alias = "PAGE_EXECUTE_READ")]
    ExecuteRead = 0x20,
    /// Execute, read and write.
    #[doc(alias = "PAGE_EXECUTE_READWRITE")]
    ExecuteReadWrite = 0x40,
    /// [`WriteCopy`](Self::WriteCopy) that can also be executed.
    #[doc(alias = "PAGE_EXECUTE_WRITECOPY")]
    ExecuteWriteCopy = 0x80,
}

impl Protection {
    /// Whether a read succeeds.
    pub const fn is_readable(self) -> bool {
        !matches!(self, Self::NoAccess)
    }

    /// Whether a write succeeds, to the page or to a copy of it.
    pub const fn is_writable(self) -> bool {
        self as u8 & 0xCC != 0
    }

    /// Whether the page can be executed.
    pub const fn is_executable(self) -> bool {
        self as u8 & 0xF0 != 0
    }

    /// Whether a write makes a private copy.
    pub const fn is_copy_on_write(self) -> bool {
        self as u8 & 0x88 != 0
    }

    /// The rights over a section that a view with this protection needs.
    pub const fn access_needed(self) -> Access {
        let write = self.is_writable() && !self.is_copy_on_write();
        Access { read: !write, write, execute: self.is_executable() }
    }

    /// The rights that a section with this protection can give.
    pub const fn access_given(self) -> Access {
        Access { read: true, ..self.access_needed() }
    }

    /// Whether a view that was mapped with this protection may be changed to `next`.
    pub(crate) fn view_may_become(self, next: Self) -> bool {
        !next.is_readable()
            || self.is_readable() && self.access_given().covers(next.access_needed())
    }
}

/// How the processor caches a page. Linux gives user programs no such control, so there the
/// attribute is checked and reported, and the memory is cached as usual.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Caching {
    /// Ordinary memory.
    #[default]
    Cached = 0,
    /// Not cached.
    #[doc(alias = "PAGE_NOCACHE", alias = "SEC_NOCACHE")]
    Uncached = 0x200,
    /// Writes are combined.
    #[doc(alias = "PAGE_WRITECOMBINE", alias = "SEC_WRITECOMBINE")]
    WriteCombined = 0x400,
}

/// A [`Protection`] with Windows' modifiers: guard, caching and call targets.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct PageProtection(
    /// From the lowest bit: 3 for the base, guard, 2 for caching, call targets, and a 1. Each call
    /// copies many of these, so it is one byte.
    NonZeroU8,
);

impl fmt::Debug for PageProtection {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        (formatter.debug_struct("PageProtection"))
            .field("base", &self.base())
            .field("guard", &self.is_guard())
            .field("targets", &self.withholds_targets())
            .field("caching", &self.caching())
            .finish()
    }
}

const GUARD: u32 = 0x100;
const TARGETS: u32 = 0x4000_0000;

impl PageProtection {
    #[inline]
    pub(crate) const fn of(base: Protection, guard: bool, targets: bool, caching: Caching) -> Self {
        let modifiers = (guard as u8) << 3 | (caching as u32 >> 5) as u8 | (targets as u8) << 6;
        Self::unpacked((base as u8).trailing_zeros() as u8 | modifiers)
    }

    /// Checks a word of `PAGE_*` flags.
    #[inline(always)]
    pub const fn from_bits(bits: u32) -> Result<Self> {
        const fn refuse(why: &'static str, bits: u32) -> Result<PageProtection> {
            Err(Error::invalid(why).with_address(bits as usize))
        }
        let base = match bits as u8 {
            0x01 => Protection::NoAccess,
            0x02 => Protection::ReadOnly,
            0x04 => Protection::ReadWrite,
            0x08 => Protection::WriteCopy,
            0x10 => Protection::Execute,
            0x20 => Protection::ExecuteRead,
            0x40 => Protection::ExecuteReadWrite,
            0x80 => Protection::ExecuteWriteCopy,
            _ => return refuse("a protection has exactly one base value", bits),
        };
        let modifiers = bits & !(0xFF | TARGETS);
        let caching = match modifiers {
            0 | GUARD => Caching::Cached,
            0x200 => Caching::Uncached,
            0x400 => Caching::WriteCombined,
            _ => return refuse("a protection has at most one known modifier", bits),
        };
        if modifiers != 0 && !base.is_readable() {
            return refuse("no-access protection takes no modifier", bits);
        }
        let targets = bits & TARGETS != 0;
        if targets && !base.is_executable() {
            return refuse("the call-target flag needs an executable protection", bits);
        }
        Ok(Self::of(base, modifiers == GUARD, targets, caching))
    }

    /// Reads what a query reports: 0 for none, and a guard may stand beside a caching attribute.
    pub(crate) fn from_report(bits: u32) -> Option<Self> {
        let plain = Self::from_bits(bits & 0xFF).ok()?;
        let caching = Self::from_bits(bits & 0x600 | 0x04).ok()?.caching();
        Some(Self::of(plain.base(), bits & GUARD != 0, false, caching))
    }

    /// The word of `PAGE_*` flags.
    pub const fn bits(self) -> u32 {
        self.base() as u32
            | self.caching() as u32
            | (self.is_guard() as u32 * GUARD)
            | (self.withholds_targets() as u32 * TARGETS)
    }

    /// The protection without its modifiers.
    #[inline]
    pub const fn base(self) -> Protection {
        match self.packed() & 7 {
            0 => Protection::NoAccess,
            1 => Protection::ReadOnly,
            2 => Protection::ReadWrite,
            3 => Protection::WriteCopy,
            4 => Protection::Execute,
            5 => Protection::ExecuteRead,
            6 => Protection::ExecuteReadWrite,
            _ => Protection::ExecuteWriteCopy,
        }
    }

    /// Makes the first touch of each page raise a guard fault.
    #[doc(alias = "PAGE_GUARD")]
    pub const fn guarded(self) -> Result<Self> {
        Self::from_bits(self.bits() | GUARD)
    }

    /// Keeps the pages from becoming valid call targets: new pages start as invalid targets, and
    /// a change of protection leaves their validity alone.
    #[doc(alias = "PAGE_TARGETS_INVALID", alias = "PAGE_TARGETS_NO_UPDATE")]
    pub const fn without_call_targets(self) -> Result<Self> {
        Self::from_bits(self.bits() | TARGETS)
    }

    /// Whether the next touch raises a guard fault.
    pub const fn is_guard(self) -> bool {
        self.packed() & 8 != 0
    }

    /// The caching attribute.
    #[inline]
    pub const fn caching(self) -> Caching {
        match self.packed() >> 4 & 3 {
            1 => Caching::Uncached,
            2 => Caching::WriteCombined,
            _ => Caching::Cached,
        }
    }
}

/// Steps of the Linux engine, which keeps the page state itself.
#[allow(dead_code, reason = "Windows keeps this state in its kernel")]
impl PageProtection {
    pub(crate) const fn withholds_targets(self) -> bool {
        self.packed() & 0x40 != 0
    }

    /// A [settled](Self::settled) protection in one byte, which is never 0.
    #[inline]
    pub(crate) const fn packed(self) -> u8 {
        self.0.get()
    }

    #[inline]
    pub(crate) const fn unpacked(byte: u8) -> Self {
        Self(NonZeroU8::new(byte | 0x80).unwrap())
    }

    #[inline]
    pub(crate) const fn with_base(self, base: Protection) -> Self {
        Self::unpacked(self.packed() & !7 | (base as u8).trailing_zeros() as u8)
    }

    pub(crate) const fn without_guard(self) -> Self {
        Self::unpacked(self.packed() & !8)
    }

    /// The form that a page keeps and a query reports, in memory allocated with `caching`.
    #[inline]
    pub(crate) const fn settled(self, caching: Caching) -> Self {
        Self::unpacked(self.packed() & 0xF | (caching as u32 >> 5) as u8)
    }

    /// The twin protection whose writes are copied (`true`) or land in the page (`false`).
    pub(crate) const fn copying(self, copying: bool) -> Self {
        let base = match (self.base().is_writable(), self.base().is_executable(), copying) {
            (false, ..) => self.base(),
            (true, false, false) => Protection::ReadWrite,
            (true, false, true) => Protection::WriteCopy,
            (true, true, false) => Protection::ExecuteReadWrite,
            (true, true, true) => Protection::ExecuteWriteCopy,
        };
        self.with_base(base)
    }
}

impl From<Protection> for PageProtection {
    #[inline]
    fn from(base: Protection) -> Self {
        Self::of(base, false, false, Caching::Cached)
    }
}

/// The rights of a handle to a section. Combine them with `|`.
///
/// ```
/// use placemap::Access;
///
/// assert!((Access::READ | Access::WRITE).covers(Access::READ));
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Access {
    read: bool,
    write: bool,
    execute: bool,
}

impl Access {
    /// No view can be mapped.
    pub const NONE: Self = Self { read: false, write: false, execute: false };
    /// Read-only and copy-on-write views.
    #[doc(alias = "FILE_MAP_READ")]
    pub const READ: Self = Self { read: true, ..Self::NONE };
    /// Views whose writes reach the section.
    #[doc(alias = "FILE_MAP_WRITE")]
    pub const WRITE: Self = Self { write: true, ..Self::NONE };
    /// Makes the views that the other rights allow executable.
    #[doc(alias = "FILE_MAP_EXECUTE")]
    pub const EXECUTE: Self = Self { execute: true, ..Self::NONE };
    /// Every right.
    pub const ALL: Self = Self { read: true, write: true, execute: true };

    /// Whether this has every right that `other` has.
    pub fn covers(self, other: Self) -> bool {
        self | other == self
    }
}

impl std::ops::BitOr for Access {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self {
            read: self.read | other.read,
            write: self.write | other.write,
            execute: self.execute | other.execute,
        }
    }
}
