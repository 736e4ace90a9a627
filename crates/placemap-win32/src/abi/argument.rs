//! Pointers as they cross the boundary.
//!
//! A [`Pointer`] comes only from C, whose caller lends what it points to for the length of the
//! call. Each use first checks that the memory is there, as Windows' kernel does.

use super::{error::require, program_heap};
use placemap::{GRANULARITY, Result, os};
use windows_sys::Win32::Foundation::ERROR_NOACCESS;

/// `BOOL`.
pub type Bool = i32;

/// A pointer to one value or to an array. It need not be aligned.
#[repr(transparent)]
pub struct Pointer<T>(*mut T);

impl<T> Clone for Pointer<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Pointer<T> {}

/// Whether the bytes lie in the frames of this thread's callers, as most arguments do.
#[inline]
pub fn is_on_stack(address: usize, len: usize) -> bool {
    let here = (&raw const address).addr();
    // SAFETY: the call only reads a register. A thread's record lies at the top of its stack.
    let record = unsafe { libc::pthread_self() } as usize;
    let room = record.wrapping_sub(here).min(GRANULARITY);
    address.wrapping_sub(here).saturating_add(len) <= room
}

impl<T> Pointer<T> {
    pub const NULL: Self = Self(std::ptr::null_mut());

    /// A pointer to one of the library's own values, for one function that calls another.
    ///
    /// # Safety
    /// The value outlives every use of the result.
    pub unsafe fn to(value: *mut T) -> Self {
        Self(value)
    }

    pub fn address(self) -> usize {
        self.0.expose_provenance()
    }

    pub fn is_null(self) -> bool {
        self.0.is_null()
    }

    /// The same address, for another part of what the caller has lent.
    pub fn cast<U>(self, offset: usize) -> Pointer<U> {
        Pointer(self.0.wrapping_byte_add(offset).cast())
    }

    #[inline]
    fn array<const WRITABLE: bool>(self, count: usize) -> Result<Array<T, WRITABLE>> {
        let len = count.saturating_mul(size_of::<T>());
        if !is_on_stack(self.address(), len) {
            os::probe(self.address(), len, WRITABLE)?;
        }
        Ok(Array { first: self.0, count })
    }

    #[inline]
    pub fn input(self, count: usize) -> Result<Array<T, false>> {
        self.array(count)
    }

    #[inline]
    pub fn output(self, count: usize) -> Result<Array<T, true>> {
        self.array(count)
    }

    /// An output that the caller may leave out. Storing to it then does nothing.
    pub fn optional_output(self) -> Result<Array<T, true>> {
        self.output(usize::from(!self.is_null()))
    }

    /// Like [`optional_output`](Self::optional_output), for one that Windows writes unchecked. So
    /// there is no need to check one on the heap.
    pub fn usual_output(self) -> Result<Array<T, true>> {
        if program_heap::holds(self.address(), size_of::<T>()) {
            return Ok(Array { first: self.0, count: 1 });
        }
        self.optional_output()
    }

    /// For the paths that cannot afford a system call: it refuses only what can be no memory.
    #[inline]
    pub fn trusted_output(self) -> Result<Array<T, true>> {
        require((GRANULARITY..1 << 57).contains(&self.address()), ERROR_NOACCESS)?;
        Ok(Array { first: self.0, count: 1 })
    }

    #[inline]
    pub fn get(self) -> Result<T> {
        self.input(1).map(|array| array.get(0))
    }

    #[inline]
    pub fn set(self, value: T) -> Result<()> {
        self.output(1).map(|array| array.put(value))
    }

    pub fn get_if_given(self) -> Result<Option<T>> {
        (!self.is_null()).then(|| self.get()).transpose()
    }

    pub fn set_if_given(self, value: T) -> Result<()> {
        self.optional_output().map(|array| array.put(value))
    }
}

/// Elements that have been checked.
pub struct Array<T, const WRITABLE: bool> {
    first: *mut T,
    count: usize,
}

impl<T, const WRITABLE: bool> Array<T, WRITABLE> {
    #[inline]
    pub fn get(&self, index: usize) -> T {
        assert!(index < self.count);
        // SAFETY: the element is readable, and C types have no invalid values.
        unsafe { self.first.add(index).read_unaligned() }
    }

    pub fn iter(&self) -> impl Iterator<Item = T> + Clone {
        (0..self.count).map(|index| self.get(index))
    }
}

impl<T> Array<T, true> {
    /// Beyond the end it does nothing.
    #[inline]
    pub fn set(&self, index: usize, value: T) {
        if index < self.count {
            // SAFETY: the element is writable, and the caller has lent it as an output.
            unsafe { self.first.add(index).write_unaligned(value) }
        }
    }

    #[inline]
    pub fn put(&self, value: T) {
        self.set(0, value);
    }
}

pub fn join_halves(high: u32, low: u32) -> u64 {
    u64::from(high) << 32 | u64::from(low)
}

pub fn pointer<T>(address: usize) -> *mut T {
    std::ptr::with_exposed_provenance_mut(address)
}
