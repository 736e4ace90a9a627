//! Arguments and results as they cross the boundary.
//!
//! Values of the pointer types come only from C. Each is null, or as valid as the Windows function
//! demands; that is what their methods rely on.

use crate::error::require;
use placemap::{GRANULARITY, Result};
use windows_sys::Win32::Foundation::ERROR_NOACCESS;

/// The result `BOOL`.
#[derive(Default)]
#[repr(transparent)]
pub struct Bool(i32);

impl From<()> for Bool {
    fn from((): ()) -> Self {
        Self(1)
    }
}

impl From<bool> for Bool {
    fn from(value: bool) -> Self {
        Self(value.into())
    }
}

/// A pointer to one value or to an array. It need not be aligned.
#[repr(transparent)]
pub struct Pointer<T>(*mut T);

impl<T> Clone for Pointer<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Pointer<T> {}

impl<T> Pointer<T> {
    pub fn address(self) -> usize {
        self.0.expose_provenance()
    }

    pub fn is_null(self) -> bool {
        self.0.is_null()
    }

    /// Refuses the addresses that can hold no memory.
    #[inline]
    pub fn check(self) -> Result<Self> {
        require((GRANULARITY..1 << 57).contains(&self.address()), ERROR_NOACCESS).map(|()| self)
    }

    /// Like [`check`](Self::check), and asks the kernel unless the value is on the caller's stack.
    pub fn check_mapped(self) -> Result<Self> {
        let here = (&raw const self).addr();
        let readable = self.check()?.address().wrapping_sub(here) < GRANULARITY
            || placemap::os::internal::is_readable(self.address(), size_of::<T>());
        require(readable, ERROR_NOACCESS).map(|()| self)
    }

    /// # Safety
    /// The caller gave an array with this element, or null.
    pub unsafe fn at(self, index: usize) -> Self {
        if self.is_null() { self } else { Self(self.0.wrapping_add(index)) }
    }

    /// # Safety
    /// The caller gave a `U` here.
    pub unsafe fn cast<U>(self) -> Pointer<U> {
        Pointer(self.0.cast())
    }

    /// Each element of an array.
    ///
    /// # Safety
    /// The caller gave `count` elements.
    pub unsafe fn elements(self, count: usize) -> impl Iterator<Item = Self> + Clone {
        // SAFETY: the index is below the count.
        (0..count).map(move |index| unsafe { self.at(index) })
    }

    #[inline]
    pub fn get(self) -> Result<T> {
        // SAFETY: the pointer is not null, so it is valid, and C types have no invalid values.
        self.check().map(|_| unsafe { self.0.read_unaligned() })
    }

    #[inline]
    pub fn set(self, value: T) -> Result<()> {
        // SAFETY: the pointer is not null, so it is valid, and only outputs are set.
        self.check().map(|_| unsafe { self.0.write_unaligned(value) })
    }

    pub fn get_if_given(self) -> Result<Option<T>> {
        (!self.is_null()).then(|| self.get()).transpose()
    }

    pub fn set_if_given(self, value: T) -> Result<()> {
        if self.is_null() { Ok(()) } else { self.set(value) }
    }
}

pub fn join_halves(high: u32, low: u32) -> u64 {
    u64::from(high) << 32 | u64::from(low)
}
