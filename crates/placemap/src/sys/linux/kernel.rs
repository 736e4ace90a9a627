//! The memory system calls, made directly, and what their errors mean.

use super::proc;
use crate::model::{Error, ErrorKind, Protection, Result, Span};
use rustix::fd::{AsRawFd, BorrowedFd};
use rustix::io::Errno;
use rustix::mm::{self, MapFlags, MprotectFlags, ProtFlags};
use rustix::process::{Resource, getrlimit};
use std::ffi::c_void;

pub(super) use linux_raw_sys::general as abi;

pub(super) const READ_WRITE: ProtFlags = ProtFlags::READ.union(ProtFlags::WRITE);

pub(super) fn pointer(address: usize) -> *mut c_void {
    std::ptr::with_exposed_provenance_mut(address)
}

pub(super) fn prot_of(protection: Protection) -> ProtFlags {
    let mut prot = ProtFlags::empty();
    prot.set(ProtFlags::READ, protection.is_readable());
    prot.set(ProtFlags::WRITE, protection.is_writable());
    prot.set(ProtFlags::EXEC, protection.is_executable());
    prot
}

/// The arguments of `mmap`, apart from the range.
#[derive(Clone, Copy)]
pub(super) struct Contents<'a> {
    pub prot: ProtFlags,
    pub flags: MapFlags,
    pub file: Option<(BorrowedFd<'a>, u64)>,
}

impl<'a> Contents<'a> {
    /// Address space only. Without `MAP_NORESERVE`, the kernel charges it once it is writable.
    pub const RESERVED: Self = Self::private(ProtFlags::empty());

    pub const fn private(prot: ProtFlags) -> Self {
        Self { prot, flags: MapFlags::PRIVATE, file: None }
    }

    pub fn file(fd: BorrowedFd<'a>, offset: u64, prot: ProtFlags, copy: bool) -> Self {
        let flags = if copy { MapFlags::PRIVATE } else { MapFlags::SHARED };
        Self { prot, flags, file: Some((fd, offset)) }
    }

    pub fn is_reserved(&self) -> bool {
        self.prot.is_empty() && self.file.is_none()
    }

    #[inline]
    unsafe fn map(&self, address: usize, len: usize, how: MapFlags) -> Result<usize, Errno> {
        let (at, flags) = (pointer(address), self.flags | how);
        // SAFETY: the caller owns the range if `how` replaces it.
        let mapped = unsafe {
            match self.file {
                Some((fd, offset)) => mm::mmap(at, len, self.prot, flags, fd, offset),
                None => mm::mmap_anonymous(at, len, self.prot, flags),
            }
        };
        mapped.map(|at| at.expose_provenance())
    }

    /// Maps wherever the kernel likes.
    pub fn map_anywhere(&self, len: usize) -> Result<usize, Errno> {
        // SAFETY: without a fixed address the kernel takes only free space.
        unsafe { self.map(0, len, MapFlags::empty()) }
    }

    /// Maps at `span` if all of it is free, and fails with `EEXIST` if not.
    #[inline]
    pub fn map_if_free(&self, span: Span) -> Result<(), Errno> {
        // SAFETY: this flag never replaces a mapping.
        let at = unsafe { self.map(span.start, span.len(), MapFlags::FIXED_NOREPLACE) }?;
        if at != span.start {
            // SAFETY: an emulator took the address as a hint; the stray mapping is ours.
            _ = unsafe { unmap(Span::at(at, span.len())) };
            return Err(Errno::EXIST);
        }
        Ok(())
    }

    /// Maps over `span` in one step.
    ///
    /// # Safety
    /// The range is ours, and nothing relies on its contents.
    #[inline]
    pub unsafe fn map_over(&self, span: Span) -> Result<()> {
        // SAFETY: the caller owns the range.
        let result = unsafe { self.map(span.start, span.len(), MapFlags::FIXED) };
        result.map(drop).map_err(|errno| {
            // The kernel can fail after it has removed the old mapping.
            _ = Self::RESERVED.map_if_free(span);
            self.error(errno, 0)
        })
    }

    /// Explains a failure to map these contents into `growth` new bytes of address space.
    #[cold]
    pub fn error(&self, errno: Errno, growth: usize) -> Error {
        let charged =
            self.prot.contains(ProtFlags::WRITE) && self.flags.contains(MapFlags::PRIVATE);
        match errno {
            Errno::NOMEM if proc::is_at_mapping_limit() => ErrorKind::MappingLimit.into(),
            Errno::NOMEM if exceeds_address_limit(growth) => {
                let why = "the process has reached RLIMIT_AS; release memory or raise the limit";
                Error::new(ErrorKind::OutOfAddressSpace, why)
            }
            Errno::NOMEM if charged => ErrorKind::CommitLimit.into(),
            Errno::NOMEM => ErrorKind::OutOfAddressSpace.into(),
            Errno::AGAIN => ErrorKind::LockLimit.into(),
            Errno::NODEV => Error::new(ErrorKind::InvalidFile, "this file cannot be mapped"),
            _ => os_error(errno),
        }
    }
}

fn exceeds_address_limit(growth: usize) -> bool {
    let limit = getrlimit(Resource::As).current;
    let used = || proc::number(c"/proc/self/statm").unwrap_or(0) * super::system().page_size;
    limit.is_some_and(|limit| used().saturating_add(growth) as u64 > limit)
}

/// # Safety
/// The range is ours, and nothing uses it.
#[inline]
pub(super) unsafe fn unmap(span: Span) -> Result<()> {
    // SAFETY: the caller owns the range.
    unsafe { mm::munmap(pointer(span.start), span.len()) }
        .map_err(|errno| Contents::RESERVED.error(errno, 0))
}

/// On failure, a leading part of the range may have changed.
///
/// # Safety
/// No borrow of the range needs an access that `prot` lacks.
#[inline]
pub(super) unsafe fn protect(span: Span, prot: ProtFlags) -> Result<()> {
    let flags = MprotectFlags::from_bits_retain(prot.bits());
    // SAFETY: the caller vouches for the borrows.
    unsafe { mm::mprotect(pointer(span.start), span.len(), flags) }
        .map_err(|errno| Contents::private(prot).error(errno, 0))
}

/// # Safety
/// If the advice can change or hide the contents, nothing relies on them.
pub(super) unsafe fn advise(span: Span, advice: u32) -> Result<(), Errno> {
    // SAFETY: the caller vouches for the contents; `madvise` reads no memory.
    unsafe { syscall(abi::__NR_madvise, [span.start, span.len(), advice as usize, 0, 0, 0]) }
        .map(drop)
}

/// Advice that leaves the contents and the protection alone.
#[derive(Clone, Copy)]
#[repr(u32)]
pub(super) enum Hint {
    Cold = abi::MADV_COLD,
    WillNeed = abi::MADV_WILLNEED,
    HugePage = abi::MADV_HUGEPAGE,
    Collapse = abi::MADV_COLLAPSE,
    PopulateRead = abi::MADV_POPULATE_READ,
    PopulateWrite = abi::MADV_POPULATE_WRITE,
}

pub(super) fn hint(span: Span, hint: Hint) -> Result<(), Errno> {
    // SAFETY: no `Hint` changes what a program can observe in the range.
    unsafe { advise(span, hint as u32) }
}

/// # Safety
/// `argument` is the structure that `request` takes, and its pointers are valid.
pub(super) unsafe fn ioctl<T>(
    fd: BorrowedFd,
    request: u32,
    argument: &mut T,
) -> Result<usize, Errno> {
    let argument = std::ptr::from_mut(argument).expose_provenance();
    // SAFETY: the caller vouches for the argument.
    unsafe {
        syscall(abi::__NR_ioctl, [fd.as_raw_fd() as usize, request as usize, argument, 0, 0, 0])
    }
}

/// Makes a call that rustix lacks. It leaves `errno` alone, as `malloc` and fault handlers must.
///
/// # Safety
/// The arguments are valid for the call.
pub(super) unsafe fn syscall(number: u32, [a, b, c, d, e, f]: [usize; 6]) -> Result<usize, Errno> {
    // SAFETY: the caller vouches for the arguments, and `errno` is this thread's own.
    unsafe {
        let errno = libc::__errno_location();
        let before = *errno;
        let result = libc::syscall(number.into(), a, b, c, d, e, f);
        let failure = errno.replace(before);
        usize::try_from(result).map_err(|_| Errno::from_raw_os_error(failure))
    }
}

/// The Win32 meaning of an error from a call on files or descriptors.
#[cold]
pub(super) fn os_error(errno: Errno) -> Error {
    let kind = match errno {
        Errno::ACCESS | Errno::PERM | Errno::ROFS | Errno::TXTBSY => ErrorKind::AccessDenied,
        Errno::MFILE | Errno::NFILE => ErrorKind::DescriptorLimit,
        Errno::NOSPC | Errno::DQUOT | Errno::FBIG => ErrorKind::DiskFull,
        Errno::NOMEM => ErrorKind::CommitLimit,
        Errno::NOSYS | Errno::OPNOTSUPP => ErrorKind::Unsupported,
        Errno::BADF => ErrorKind::InvalidHandle,
        Errno::INVAL | Errno::OVERFLOW => ErrorKind::InvalidParameter,
        Errno::IO => ErrorKind::InPage,
        _ => ErrorKind::Other,
    };
    Error::from(kind).with_os_error(errno.raw_os_error())
}

/// A mapping that is not in the ledger, and is unmapped when dropped.
pub(super) struct Scratch(Span);

impl Scratch {
    /// Maps `len` bytes at a multiple of `align`, by reserving more and trimming.
    pub fn aligned(len: usize, align: usize, contents: &Contents) -> Result<Self> {
        let padded = len.saturating_add(align - super::system().page_size);
        let start = Contents::RESERVED.map_anywhere(padded);
        let start = start.map_err(|errno| Contents::RESERVED.error(errno, padded))?;
        let mut scratch = Self(Span::at(start, padded));
        let wanted = Span::at(start.next_multiple_of(align), len);
        // SAFETY: all three ranges are parts of the mapping just made.
        unsafe {
            if scratch.0.end > wanted.end {
                unmap(Span::new(wanted.end, scratch.0.end))?;
                scratch.0.end = wanted.end;
            }
            if start < wanted.start {
                unmap(Span::new(start, wanted.start))?;
                scratch.0 = wanted;
            }
            if !contents.is_reserved() {
                contents.map_over(wanted)?;
            }
        }
        Ok(scratch)
    }

    /// Maps `len` bytes wherever the kernel likes.
    pub fn anywhere(len: usize, contents: &Contents) -> Result<Self, Errno> {
        contents.map_anywhere(len).map(|start| Self(Span::at(start, len)))
    }

    pub fn span(&self) -> Span {
        self.0
    }

    /// Leaves the mapping in place.
    pub fn keep(self) -> Span {
        std::mem::ManuallyDrop::new(self).0
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        // SAFETY: the mapping is this value's own.
        _ = unsafe { unmap(self.0) };
    }
}
