//! The memory system calls, made directly, and what their errors mean.

use super::machine::page_size;
use super::syscall::{abi, os_error, pointer, syscall, through_libc};
use super::{proc, sanitizer, spare};
use crate::model::{Error, ErrorKind, Protection, Result, Span};
use rustix::fd::{AsRawFd, BorrowedFd};
use rustix::io::Errno;
use rustix::mm::{self, MapFlags, MlockFlags, MprotectFlags, MremapFlags, MsyncFlags, ProtFlags};
use rustix::process::{Resource, getrlimit};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

pub const READ_WRITE: ProtFlags = ProtFlags::READ.union(ProtFlags::WRITE);

/// A reservation was too large for the quota of `mlockall`, and was made without a lock.
static HAS_DODGED_LOCK: AtomicBool = AtomicBool::new(false);

pub fn prot_of(protection: Protection) -> ProtFlags {
    let mut prot = ProtFlags::empty();
    prot.set(ProtFlags::READ, protection.is_readable());
    prot.set(ProtFlags::WRITE, protection.is_writable());
    prot.set(ProtFlags::EXEC, protection.is_executable());
    prot
}

/// The arguments of `mmap`, apart from the range.
#[derive(Clone, Copy)]
pub struct Contents<'a> {
    pub prot: ProtFlags,
    pub flags: MapFlags,
    pub file: Option<(BorrowedFd<'a>, u64)>,
    /// The kernel removes an old mapping before it asks the file, and this one may then refuse.
    pub may_fail_late: bool,
}

impl<'a> Contents<'a> {
    /// Address space only. Without `MAP_NORESERVE`, the kernel charges it once it is writable.
    pub const RESERVED: Self = Self::private(ProtFlags::empty());

    pub const fn private(prot: ProtFlags) -> Self {
        Self { prot, flags: MapFlags::PRIVATE, file: None, may_fail_late: false }
    }

    pub fn file(fd: BorrowedFd<'a>, offset: u64, prot: ProtFlags, copy: bool) -> Self {
        let flags = if copy { MapFlags::PRIVATE } else { MapFlags::SHARED };
        Self { prot, flags, file: Some((fd, offset)), may_fail_late: true }
    }

    pub fn is_reserved(&self) -> bool {
        self.prot.is_empty() && self.file.is_none()
    }

    /// # Safety
    /// If `how` replaces the range, the caller owns that.
    #[inline]
    unsafe fn map(&self, address: usize, len: usize, how: MapFlags) -> Result<usize, Errno> {
        let (at, flags) = (pointer(address), self.flags | how);
        // SAFETY: only a range of the caller's is replaced.
        let mapped = unsafe {
            match self.file {
                _ if sanitizer::tracks_threads() => {
                    let anonymous = (-1, 0, libc::MAP_ANONYMOUS);
                    let (fd, offset, kind) =
                        self.file.map_or(anonymous, |(fd, offset)| (fd.as_raw_fd(), offset, 0));
                    let (prot, flags) = (self.prot.bits() as i32, flags.bits() as i32 | kind);
                    through_libc(|| libc::mmap(at, len, prot, flags, fd, offset as i64) as isize)
                        .map(pointer)
                }
                Some((fd, offset)) => mm::mmap(at, len, self.prot, flags, fd, offset),
                None => mm::mmap_anonymous(at, len, self.prot, flags),
            }
        };
        mapped.map(|at| at.expose_provenance())
    }

    /// Maps in free space: at `address`, or with 0 wherever the kernel likes.
    #[inline(always)]
    fn map_new(&self, address: usize, len: usize) -> Result<usize, Errno> {
        let how = if address == 0 { MapFlags::empty() } else { MapFlags::FIXED_NOREPLACE };
        // SAFETY: neither flag replaces a mapping.
        match unsafe { self.map(address, len, how) } {
            Err(Errno::AGAIN) if self.is_reserved() && len > page_size() => {
                self.grow_unlocked(address, len)
            }
            Ok(at) if address != 0 && at != address => {
                // An emulator took the address as a hint.
                drop(Scratch(Span::at(at, len)));
                Err(Errno::EXIST)
            }
            // SAFETY: nobody knows the mapping.
            other => other.inspect(|&at| unsafe { self.drop_early_copies(Span::at(at, len)) }),
        }
    }

    /// `mlockall` copies each page of a private view at once.
    ///
    /// # Safety
    /// The span has just been mapped with these contents, and nobody has written to it.
    #[inline(always)]
    unsafe fn drop_early_copies(&self, span: Span) {
        if self.file.is_some() && self.flags.contains(MapFlags::PRIVATE) && defer_locking(span) {
            // SAFETY: its only copies are those. If they stay, they only take RAM.
            _ = unsafe { drop_pages(span) };
        }
    }

    /// Under `mlockall` even a reservation counts against the quota, unless it grows from a page
    /// that has been unlocked.
    #[cold]
    fn grow_unlocked(&self, address: usize, len: usize) -> Result<usize, Errno> {
        let seed = Scratch(Span::at(self.map_new(address, page_size())?, page_size()));
        unlock(seed.0)?;
        let how = if address == 0 { MremapFlags::MAYMOVE } else { MremapFlags::empty() };
        // SAFETY: the page is ours, and it grows only into free space.
        let grown = unsafe { mm::mremap(pointer(seed.0.start), page_size(), len, how) };
        let at = grown.map_err(|errno| if address == 0 { errno } else { Errno::EXIST })?;
        seed.keep();
        // The library's own room is never committed by a call.
        if !self.flags.contains(MapFlags::GROWSDOWN) {
            HAS_DODGED_LOCK.store(true, Relaxed);
        }
        Ok(at.expose_provenance())
    }

    /// Maps at `span` if all of it is free, and fails with `EEXIST` if not.
    #[inline(always)]
    pub fn map_if_free(&self, span: Span) -> Result<(), Errno> {
        self.map_new(span.start, span.len()).map(drop)
    }

    /// Maps over `span` in one step. A failure leaves what was there.
    ///
    /// # Safety
    /// The range is ours, and nothing relies on its contents.
    #[inline]
    pub unsafe fn map_over(&self, span: Span) -> Result<()> {
        if !self.may_fail_late {
            // SAFETY: the caller owns the range, and gives its contents up.
            match unsafe { self.map(span.start, span.len(), MapFlags::FIXED) } {
                Ok(_) => return Ok(()),
                Err(Errno::AGAIN) => {}
                Err(errno) => return Err(self.failed_over(span, errno)),
            }
        }
        let mut aside = Scratch::anywhere(span.len(), self);
        // Under `mlockall` even a reservation needs some of the quota, which the old pages may have.
        if matches!(aside, Err(Errno::AGAIN)) && self.is_reserved() && unlock(span).is_ok() {
            aside = Scratch::anywhere(span.len(), self);
        }
        // SAFETY: the caller owns the range, which is as long as the new mapping.
        unsafe { aside.map_err(|errno| self.error(errno, span.len()))?.move_over(span) }
    }

    /// Maps a file over a placeholder, where `RLIMIT_AS` has no room for it twice. A refusal would
    /// leave a hole for others to map in, so `trial` bytes are first mapped elsewhere.
    ///
    /// # Safety
    /// The range is ours, and holds nothing. The file accepts all of it if it accepts the trial.
    #[cold]
    pub unsafe fn map_over_directly(&self, span: Span, trial: usize) -> Result<()> {
        drop(Scratch::anywhere(trial, self).map_err(|errno| self.error(errno, trial))?);
        // The kernel's charge for a private view can be refused late too, unless it comes apart.
        let is_private = self.flags.contains(MapFlags::PRIVATE);
        let prot = if is_private { self.prot - ProtFlags::WRITE } else { self.prot };
        // SAFETY: the caller owns the range, and nobody has been told of the new mapping.
        unsafe {
            Self { prot, ..*self }
                .map(span.start, span.len(), MapFlags::FIXED)
                .map_err(|errno| self.failed_over(span, errno))?;
            self.drop_early_copies(span);
            if prot == self.prot { Ok(()) } else { protect(span, self.prot) }
        }
    }

    /// Only a kernel that is out of memory itself leaves a hole here. This closes it.
    #[cold]
    fn failed_over(&self, span: Span, errno: Errno) -> Error {
        let error = self.error(errno, 0);
        Self::RESERVED.map_if_free(span).map_or(error, |()| os_error(errno))
    }

    /// Explains a failure to map these contents into `growth` new bytes of address space.
    #[cold]
    pub fn error(&self, errno: Errno, growth: usize) -> Error {
        let charged =
            self.prot.contains(ProtFlags::WRITE) && self.flags.contains(MapFlags::PRIVATE);
        let error: Error = match errno {
            Errno::NOMEM if spare::is_at_limit() => ErrorKind::MappingLimit.into(),
            Errno::NOMEM if exceeds_address_limit(growth) => {
                let why = "the process has reached RLIMIT_AS; release memory or raise the limit";
                Error::new(ErrorKind::OutOfAddressSpace, why)
            }
            Errno::NOMEM if charged && getrlimit(Resource::Data).current.is_some() => {
                let why = "RLIMIT_DATA or the machine cannot back that much; commit less or raise the limit";
                Error::new(ErrorKind::CommitLimit, why)
            }
            Errno::NOMEM if charged => ErrorKind::CommitLimit.into(),
            Errno::NOMEM => ErrorKind::OutOfAddressSpace.into(),
            Errno::AGAIN => ErrorKind::LockLimit.into(),
            Errno::NODEV => {
                let why = "the file system cannot map this file; on FUSE, mount it without \
                           direct_io, or map it copy-on-write";
                Error::new(ErrorKind::InvalidFile, why)
            }
            _ => os_error(errno),
        };
        error.with_os_error(errno.raw_os_error())
    }
}

fn exceeds_address_limit(growth: usize) -> bool {
    let Some(limit) = getrlimit(Resource::As).current else { return false };
    match proc::mapped_bytes() {
        Some(used) => used.saturating_add(growth) as u64 > limit,
        None => growth > 0 && Scratch::anywhere(growth, &Contents::RESERVED).is_err(),
    }
}

/// # Safety
/// The range is ours, and nothing uses it.
#[inline]
pub unsafe fn unmap(span: Span) -> Result<()> {
    let (at, len) = (pointer(span.start), span.len());
    // SAFETY: the caller owns the range, and is done with it.
    let result = unsafe {
        if sanitizer::tracks_threads() {
            through_libc(|| libc::munmap(at, len) as isize).map(drop)
        } else {
            mm::munmap(at, len)
        }
    };
    result.map_err(|errno| Contents::RESERVED.error(errno, 0))
}

/// On failure, a leading part of the range may have changed.
///
/// # Safety
/// No borrow of the range needs an access that `prot` lacks.
#[inline]
pub unsafe fn protect(span: Span, prot: ProtFlags) -> Result<()> {
    let flags = MprotectFlags::from_bits_retain(prot.bits());
    // SAFETY: every borrow keeps the access that it needs, as the caller promises.
    unsafe { mm::mprotect(pointer(span.start), span.len(), flags) }
        .map_err(|errno| Contents::private(prot).error(errno, 0))
}

/// # Safety
/// If the advice can change or hide the contents, nothing relies on them.
pub unsafe fn advise(span: Span, advice: u32) -> Result<(), Errno> {
    // SAFETY: the caller gives up any contents that change; `madvise` reads no memory.
    unsafe { syscall(abi::__NR_madvise, [span.start, span.len(), advice as usize, 0, 0, 0]) }
        .map(drop)
}

/// Frees the RAM of the range, locked or not, and needs no mapping to do so.
///
/// # Safety
/// Nothing relies on the private contents of the pages.
pub unsafe fn drop_pages(span: Span) -> Result<(), Errno> {
    // SAFETY: both kinds of advice discard only what the caller gives up.
    unsafe { advise(span, abi::MADV_DONTNEED).or_else(|_| advise(span, abi::MADV_DONTNEED_LOCKED)) }
}

/// Advice that leaves the contents and the protection alone.
#[derive(Clone, Copy, PartialEq)]
#[repr(u32)]
pub enum Hint {
    Normal = abi::MADV_NORMAL,
    Random = abi::MADV_RANDOM,
    Sequential = abi::MADV_SEQUENTIAL,
    Cold = abi::MADV_COLD,
    WillNeed = abi::MADV_WILLNEED,
    HugePage = abi::MADV_HUGEPAGE,
    Collapse = abi::MADV_COLLAPSE,
    PopulateRead = abi::MADV_POPULATE_READ,
    PopulateWrite = abi::MADV_POPULATE_WRITE,
    Dump = abi::MADV_DODUMP,
    NoDump = abi::MADV_DONTDUMP,
}

pub fn hint(span: Span, hint: Hint) -> Result<(), Errno> {
    // SAFETY: no `Hint` changes what a program can observe in the range.
    unsafe { advise(span, hint as u32) }
}

/// `madvise` has a code of its own for the mapping limit.
pub fn advice_error(errno: Errno) -> Error {
    Contents::RESERVED.error(if errno == Errno::AGAIN { Errno::NOMEM } else { errno }, 0)
}

/// A hint that only affects speed, so that a refusal does not matter.
pub fn suggest(span: Span, wish: Hint) {
    hint(span, wish).unwrap_or(());
}

/// Locks each page once it is in RAM.
pub fn lock(span: Span) -> Result<(), Errno> {
    // SAFETY: locking changes neither contents nor protection.
    unsafe {
        match mm::mlock_with(pointer(span.start), span.len(), MlockFlags::ONFAULT) {
            // An emulator may have only the older call.
            Err(Errno::NOSYS) => mm::mlock(pointer(span.start), span.len()),
            other => other,
        }
    }
}

pub fn unlock(span: Span) -> Result<(), Errno> {
    // SAFETY: unlocking changes neither contents nor protection.
    unsafe { mm::munlock(pointer(span.start), span.len()) }
}

/// The kernel refuses to invalidate a locked mapping, and otherwise does nothing.
pub fn is_locked(page: usize) -> bool {
    // SAFETY: on Linux this flag changes nothing.
    unsafe { mm::msync(pointer(page), page_size(), MsyncFlags::INVALIDATE) == Err(Errno::BUSY) }
}

/// Under `mlockall` the kernel writes to each private page as soon as it may. This makes it wait
/// for the program, and tells whether that was needed.
pub fn defer_locking(span: Span) -> bool {
    is_locked(span.start) && lock(span).is_ok()
}

/// Gives newly committed pages the lock that their reservation could not have, if the quota allows.
#[inline(always)]
pub fn honour_lock_all(span: Span) {
    let is_in_force = || {
        Scratch::anywhere(page_size(), &Contents::RESERVED).is_ok_and(|new| is_locked(new.0.start))
    };
    if HAS_DODGED_LOCK.load(Relaxed) && is_in_force() && lock(span).is_ok() {
        suggest(span, Hint::PopulateRead);
    }
}

/// A mapping that is not in the ledger, and is unmapped when dropped.
#[derive(Debug)]
pub struct Scratch(Span);

impl Scratch {
    /// Maps `len` bytes at a multiple of `align`, by reserving more and trimming.
    pub fn aligned(len: usize, align: usize, contents: &Contents) -> Result<Self> {
        let padded = len.saturating_add(align - page_size());
        let scratch = Self::anywhere(padded, &Contents::RESERVED);
        let mut scratch = scratch.map_err(|errno| Contents::RESERVED.error(errno, padded))?;
        let wanted = Span::at(scratch.0.start.next_multiple_of(align), len);
        // SAFETY: all three ranges are parts of the mapping just made.
        unsafe {
            if scratch.0.end > wanted.end {
                unmap(Span::new(wanted.end, scratch.0.end))?;
                scratch.0.end = wanted.end;
            }
            if scratch.0.start < wanted.start {
                unmap(Span::new(scratch.0.start, wanted.start))?;
                scratch.0 = wanted;
            }
            contents.map_over(wanted)?;
        }
        Ok(scratch)
    }

    /// Maps `len` bytes wherever the kernel likes.
    pub fn anywhere(len: usize, contents: &Contents) -> Result<Self, Errno> {
        contents.map_new(0, len).map(|start| Self(Span::at(start, len)))
    }

    /// Maps `len` bytes at `address`, or else wherever the kernel likes.
    pub fn near(address: usize, len: usize, contents: &Contents) -> Result<Self, Errno> {
        let start = contents.map_new(address, len).or_else(|_| contents.map_new(0, len))?;
        Ok(Self(Span::at(start, len)))
    }

    /// Reserves a page, and `len` bytes that count against neither `RLIMIT_DATA` nor the quota for
    /// locks, as the kernel's own records do not. It is [near](Self::near) `address`.
    pub fn uncounted(address: usize, len: usize) -> Result<Self> {
        let whole = page_size() + len;
        // The limit leaves stacks out. The ordinary page below keeps this one from growing.
        let stack =
            Contents { flags: MapFlags::PRIVATE | MapFlags::GROWSDOWN, ..Contents::RESERVED };
        let scratch =
            Self::near(address, whole, &stack).map_err(|errno| stack.error(errno, whole))?;
        // If it stays locked, it only takes from the quota.
        _ = unlock(scratch.0);
        // SAFETY: the page is part of the mapping just made.
        unsafe { Contents::RESERVED.map_over(Span::at(scratch.0.start, page_size())) }?;
        Ok(scratch)
    }

    pub fn span(&self) -> Span {
        self.0
    }

    /// Puts the mapping in the place of `span`, in one step.
    ///
    /// # Safety
    /// The range is ours and of the same length, and nothing relies on its contents.
    pub unsafe fn move_over(self, span: Span) -> Result<()> {
        let (from, len) = (pointer(self.0.start), span.len());
        // SAFETY: the source is this value's, and the caller owns the destination.
        unsafe { mm::mremap_fixed(from, len, len, MremapFlags::MAYMOVE, pointer(span.start)) }
            .map_err(|errno| Contents::RESERVED.failed_over(span, errno))?;
        self.keep();
        Ok(())
    }

    /// Leaves the mapping in place.
    pub fn keep(self) -> Span {
        std::mem::ManuallyDrop::new(self).0
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        // SAFETY: the mapping is this value's own. If the kernel will neither unmap nor empty it,
        // nothing more can be done, and nobody knows its address.
        unsafe {
            if spare::retry(|| unmap(self.0)).is_err() {
                drop_pages(self.0).unwrap_or(());
            }
        }
    }
}
