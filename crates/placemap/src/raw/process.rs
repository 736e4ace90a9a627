//! The calls that can act on this process or on another.

use super::{Section, covering, machine::check_node};
use crate::model::{
    AllocationRequest, Call, ErrorKind, Info, Mapping, Op, PageProtection, Result, ViewRequest,
};
use crate::sys;

/// A process whose memory can be changed.
///
/// On Linux, another process must run as the same user and must [opt in](serve). A call in it
/// fails with [`ErrorKind::TimedOut`] after 5 seconds without an answer, and is then not made.
///
/// ```
/// use placemap::{State, raw::Process};
///
/// let local = 0_u8;
/// let process = Process::open(std::process::id())?;
/// assert_eq!(process.query(&raw const local as usize)?.state, State::Committed);
/// # Ok::<(), placemap::Error>(())
/// ```
#[derive(Debug)]
pub struct Process(pub(crate) sys::Process);

/// Lets other processes of this user call [`Process`] methods on this one, for as long as it runs.
///
/// On Linux this starts a thread, and a forked child does not inherit it. Starting a program with
/// `PLACEMAP_SERVE=1` has the same effect. On Windows every process is open to its user already.
pub fn serve() -> Result<()> {
    sys::serve()
}

impl Process {
    /// The calling process.
    #[doc(alias = "GetCurrentProcess")]
    #[inline]
    pub fn current() -> &'static Self {
        static CURRENT: Process = Process(sys::Process::CURRENT);
        &CURRENT
    }

    /// The process with this id.
    #[doc(alias = "OpenProcess")]
    pub fn open(id: u32) -> Result<Self> {
        sys::open_process(id).map(Self)
    }

    /// Whether this stands for the calling process.
    #[inline]
    pub fn is_current(&self) -> bool {
        self.0.is_current()
    }

    /// Makes a new allocation.
    ///
    /// # Safety
    /// If it replaces a placeholder, the caller owns that.
    #[doc(alias = "VirtualAlloc2", alias = "VirtualAlloc2FromApp")]
    #[inline]
    pub unsafe fn allocate(&self, request: &AllocationRequest) -> Result<Mapping> {
        let request = request.checked(&sys::system(), sys::large_page_size)?;
        check_node(request.placement.node)?;
        // SAFETY: the caller owns any placeholder.
        unsafe { sys::allocate(&self.0, &request) }
    }

    #[inline(always)]
    unsafe fn call(&self, op: Op, address: usize, len: usize) -> Result<()> {
        // SAFETY: the caller meets the conditions of `op`.
        unsafe { sys::call(&self.0, &Call::new(op, address, len, &sys::system())?) }
    }

    /// Commits every page that the range touches. New pages read as zeros; pages that are
    /// committed already keep their data, and get the new protection.
    ///
    /// # Safety
    /// No borrow of the pages needs an access that `protection` lacks.
    #[doc(alias = "MEM_COMMIT")]
    #[inline]
    pub unsafe fn commit(
        &self,
        address: usize,
        len: usize,
        protection: PageProtection,
    ) -> Result<()> {
        // SAFETY: no borrow of the pages needs an access that `protection` lacks, as promised.
        unsafe { self.call(Op::Commit(protection), address, len) }
    }

    /// Frees the RAM of every page that the range touches, and makes them fault. With a `len` of
    /// 0, `address` is in the first page of an allocation, and all of that is decommitted.
    ///
    /// # Safety
    /// Nothing borrows the pages.
    #[doc(alias = "MEM_DECOMMIT")]
    #[inline]
    pub unsafe fn decommit(&self, address: usize, len: usize) -> Result<()> {
        let op = if len == 0 { Op::DecommitAll } else { Op::Decommit };
        // SAFETY: nothing borrows the pages, as promised.
        unsafe { self.call(op, address, len.max(1)) }
    }

    /// Frees the allocation or placeholder whose first page holds `address`.
    ///
    /// # Safety
    /// Nothing uses the allocation any more.
    #[doc(alias = "VirtualFree", alias = "MEM_RELEASE")]
    #[inline]
    pub unsafe fn release(&self, address: usize) -> Result<()> {
        // SAFETY: nothing uses the allocation any more, as promised.
        unsafe { self.call(Op::Release, address, 1) }
    }

    /// Changes the protection of every page that the range touches, and gives the first one's old
    /// protection. The pages are committed, and in one allocation.
    ///
    /// # Safety
    /// No borrow of the pages needs an access that `protection` lacks.
    #[doc(alias = "VirtualProtect")]
    #[inline]
    pub unsafe fn protect(
        &self,
        address: usize,
        len: usize,
        protection: PageProtection,
    ) -> Result<PageProtection> {
        // SAFETY: no borrow of the pages needs an access that `protection` lacks, as promised.
        unsafe { sys::protect(&self.0, covering(address, len)?, protection) }
    }

    /// Describes the pages from `address` on, whoever allocated them.
    ///
    /// On Linux, finding out which copy-on-write pages have been written takes time, and can fail in
    /// a process that is not dumpable. [`outline`](Self::outline) does without that.
    #[doc(alias = "VirtualQuery")]
    #[inline(always)]
    pub fn query(&self, address: usize) -> Result<Info> {
        sys::query(&self.0, covering(address, 1)?.start)
    }

    /// Like [`query`](Self::query), but copy-on-write pages may all show as not yet written. So one
    /// answer can span several of the query's. If the other process runs an earlier release, the
    /// two calls are the same.
    ///
    /// ```
    /// let local = 0_u8;
    /// let stack = placemap::raw::Process::current().outline((&raw const local).addr())?;
    /// assert_eq!(stack.state, placemap::State::Committed);
    /// # Ok::<(), placemap::Error>(())
    /// ```
    pub fn outline(&self, address: usize) -> Result<Info> {
        sys::outline(&self.0, covering(address, 1)?.start)
    }

    /// Makes the range a placeholder of its own. It is part of a placeholder, or all or part of
    /// private memory that replaced one. What is left on each side becomes its own allocation.
    ///
    /// # Safety
    /// Nothing borrows the pages.
    #[doc(alias = "MEM_PRESERVE_PLACEHOLDER")]
    #[inline]
    pub unsafe fn split(&self, address: usize, len: usize) -> Result<()> {
        // SAFETY: nothing borrows the pages, as promised.
        unsafe { self.call(Op::Split, address, len) }
    }

    /// Joins the two or more adjacent placeholders that make up exactly this range.
    ///
    /// # Safety
    /// The caller owns all of them.
    #[doc(alias = "MEM_COALESCE_PLACEHOLDERS")]
    #[inline]
    pub unsafe fn coalesce(&self, address: usize, len: usize) -> Result<()> {
        // SAFETY: the caller owns all of them, as promised.
        unsafe { self.call(Op::Coalesce, address, len) }
    }

    /// Lets the system replace the whole pages in the range by zeros, until each is next written.
    ///
    /// # Safety
    /// Nothing borrows a page until it has been written, or the reset is undone.
    #[doc(alias = "MEM_RESET")]
    pub unsafe fn reset(&self, address: usize, len: usize) -> Result<()> {
        // SAFETY: nothing borrows a page until it has been written, or the reset is undone, as promised.
        unsafe { self.call(Op::Reset, address, len) }
    }

    /// Takes a reset back. `true` means that every byte is intact, and stays so.
    ///
    /// # Safety
    /// The range was reset, and has not been written since.
    #[doc(alias = "MEM_RESET_UNDO")]
    pub unsafe fn undo_reset(&self, address: usize, len: usize) -> Result<bool> {
        // SAFETY: the range was reset, and has not been written since, as promised.
        match unsafe { self.call(Op::UndoReset, address, len) } {
            Err(error) if error.kind() == ErrorKind::Busy => Ok(false),
            other => other.map(|()| true),
        }
    }

    /// Maps a view of `section`. The view keeps the section's memory alive, but not its name.
    ///
    /// # Safety
    /// If it replaces a placeholder, the caller owns that.
    #[doc(alias = "MapViewOfFile3", alias = "MapViewOfFile3FromApp")]
    #[inline]
    pub unsafe fn map(&self, section: &Section, request: &ViewRequest) -> Result<Mapping> {
        let request = super::section::checked(request)?;
        // SAFETY: the caller owns any placeholder.
        unsafe { sys::map(&self.0, &section.0, &request) }
    }

    /// Unmaps the whole view that holds `address`.
    ///
    /// # Safety
    /// Nothing uses the view any more.
    #[doc(alias = "UnmapViewOfFile")]
    #[inline]
    pub unsafe fn unmap(&self, address: usize) -> Result<()> {
        // SAFETY: nothing uses the view any more, as promised.
        unsafe { self.call(Op::Unmap, address, 1) }
    }

    /// Turns the view that holds `address` back into the placeholder that it replaced.
    ///
    /// # Safety
    /// Nothing uses the view any more.
    #[doc(alias = "UnmapViewOfFile2", alias = "UnmapViewOfFileEx")]
    #[inline]
    pub unsafe fn unmap_to_placeholder(&self, address: usize) -> Result<()> {
        // SAFETY: nothing uses the view any more, as promised.
        unsafe { self.call(Op::UnmapToPlaceholder, address, 1) }
    }

    /// Fills `buffer` from `address`. After a fault, the error's offset counts the bytes copied.
    ///
    /// # Safety
    /// No `&mut` reference covers the source.
    #[doc(alias = "ReadProcessMemory")]
    pub unsafe fn read_memory(&self, address: usize, buffer: &mut [u8]) -> Result<()> {
        super::fault::check_reachable(address, buffer.len())?;
        // SAFETY: no `&mut` reference covers the source, as promised.
        unsafe { sys::read_memory(&self.0, address, buffer) }
    }

    /// Copies `bytes` to `address`, which may be read-only code. After a fault, the error's offset
    /// counts the bytes copied.
    ///
    /// # Safety
    /// Nothing borrows the destination, and its owner allows the change.
    #[doc(alias = "WriteProcessMemory")]
    pub unsafe fn write_memory(&self, address: usize, bytes: &[u8]) -> Result<()> {
        super::fault::check_reachable(address, bytes.len())?;
        // SAFETY: nothing borrows the destination, and its owner allows the change, as promised.
        unsafe { sys::write_memory(&self.0, address, bytes) }
    }

    /// Gives the process a handle to `section`, with the same rights. It must be told the value,
    /// and passes that to [`take_section`](super::take_section) or uses it as a C `HANDLE`.
    #[doc(alias = "DuplicateHandle")]
    pub fn give_section(&self, section: &Section) -> Result<usize> {
        sys::give_section(&self.0, &section.0)
    }
}
