//! Page-aligned address ranges.

use super::{Error, Result, SystemInfo};

/// Rounds down to a multiple of `align`, a power of two.
pub(crate) const fn align_down(value: usize, align: usize) -> usize {
    value & !(align - 1)
}

/// Rounds up to a multiple of `align`, a power of two. Where that would overflow it gives the
/// highest multiple instead, which lies beyond every address space.
pub(crate) const fn align_up(value: usize, align: usize) -> usize {
    align_down(value.saturating_add(align - 1), align)
}

/// The addresses `start..end`. Both ends lie on a page boundary.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Span {
    pub start: usize,
    pub end: usize,
}

#[allow(dead_code, reason = "only the Linux engine needs them all")]
impl Span {
    pub const ALL: Self = Self::new(0, usize::MAX);

    pub const fn new(start: usize, end: usize) -> Self {
        Self { start, end }
    }

    pub const fn at(start: usize, len: usize) -> Self {
        Self { start, end: start + len }
    }

    /// The pages that hold at least one of the `len` bytes at `address`.
    #[inline]
    pub fn covering(address: usize, len: usize, system: &SystemInfo) -> Result<Self> {
        if len == 0 {
            return Err(Error::invalid("the length is zero"));
        }
        let end = address.saturating_add(len);
        if end > system.address_limit {
            return Err(Error::invalid("the range leaves the address space").with_address(end));
        }
        Ok(Self::new(align_down(address, system.page_size), align_up(end, system.page_size)))
    }

    /// The pages that lie wholly within the `len` bytes at `address`. There may be none.
    pub fn within(address: usize, len: usize, page_size: usize) -> Self {
        let start = align_up(address, page_size);
        Self::new(start, align_down(address + len, page_size).max(start))
    }

    pub const fn contains(self, address: usize) -> bool {
        self.start <= address && address < self.end
    }

    pub const fn overlaps(self, other: Self) -> bool {
        self.start < other.end && other.start < self.end
    }

    /// The least span that holds both.
    pub fn hull(self, other: Self) -> Self {
        Self::new(self.start.min(other.start), self.end.max(other.end))
    }

    /// The addresses that both have. They must overlap or touch.
    pub fn intersection(self, other: Self) -> Self {
        Self::new(self.start.max(other.start), self.end.min(other.end))
    }

    pub const fn covers(self, other: Self) -> bool {
        self.start <= other.start && other.end <= self.end
    }

    pub const fn len(self) -> usize {
        self.end - self.start
    }
}
