//! The plain system calls, as a port to Linux would make them.

use libc::{MAP_ANONYMOUS, MAP_FIXED, MAP_PRIVATE, MAP_SHARED, PROT_NONE, c_int};
use std::{fs::File, mem::ManuallyDrop, os::fd::AsRawFd, ptr::null_mut};

pub const PAGE: usize = 1 << 12;
pub const BLOCK: usize = 1 << 16;
pub const READ_WRITE: c_int = libc::PROT_READ | libc::PROT_WRITE;

/// A mapping that nothing borrows.
pub struct Mapping(pub *mut u8, pub usize);

// SAFETY: any thread may change or unmap a mapping.
unsafe impl Send for Mapping {}

/// # Safety
/// `at` is null, or the caller owns the range.
#[inline]
unsafe fn map(at: *mut u8, len: usize, prot: c_int, file: Option<&File>) -> *mut u8 {
    let (flags, fd) =
        file.map_or((MAP_PRIVATE | MAP_ANONYMOUS, -1), |file| (MAP_SHARED, file.as_raw_fd()));
    let fixed = if at.is_null() { 0 } else { MAP_FIXED };
    // SAFETY: passed on to the caller.
    let mapped = unsafe { libc::mmap(at.cast(), len, prot, flags | fixed, fd, 0) };
    assert_ne!(mapped, libc::MAP_FAILED);
    mapped.cast()
}

impl Mapping {
    #[inline]
    pub fn new(len: usize, prot: c_int, file: Option<&File>) -> Self {
        // SAFETY: the kernel chooses the address.
        Self(unsafe { map(null_mut(), len, prot, file) }, len)
    }

    /// A range that something else maps. The caller leaves it as it was found.
    pub fn borrow(start: *mut u8, len: usize) -> ManuallyDrop<Self> {
        ManuallyDrop::new(Self(start, len))
    }

    /// Maps `file` or a reservation over the first `len` bytes.
    #[inline]
    pub fn replace(&self, len: usize, file: Option<&File>) {
        // SAFETY: the range is part of this mapping.
        unsafe { map(self.0, len.min(self.1), file.map_or(PROT_NONE, |_| READ_WRITE), file) };
    }

    #[inline]
    pub fn protect(&self, len: usize, prot: c_int) {
        // SAFETY: the range is part of this mapping.
        assert_eq!(unsafe { libc::mprotect(self.0.cast(), len.min(self.1), prot) }, 0);
    }
}

impl Drop for Mapping {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: the mapping is this value's own.
        unsafe { libc::munmap(self.0.cast(), self.1) };
    }
}

#[inline]
pub fn touch(address: *mut u8) {
    // SAFETY: every caller has just made the byte writable, and does not borrow it.
    unsafe { address.write_volatile(1) };
}

/// Runs `child` in a forked process, and `parent` here. The caller has no other thread.
pub fn beside_child<T>(child: impl FnOnce(), parent: impl FnOnce() -> T) -> T {
    // SAFETY: with one thread, the child may do anything. It never returns.
    unsafe {
        let id = libc::fork();
        if id == 0 {
            let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(child));
            libc::_exit(outcome.is_err().into());
        }
        let (result, mut status) = (parent(), 0);
        assert!(libc::waitpid(id, &mut status, 0) == id && status == 0, "a child failed");
        result
    }
}
