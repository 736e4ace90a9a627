//! Views of sections and files.
#![allow(unsafe_code, reason = "a safe owner over the raw calls")]

mod atomic;
mod options;

pub use options::ViewOptions;

use crate::owners::range::Extent;
use crate::{
    Advice, Error, ErrorKind, Info, PageInfo, Placeholder, Protection, Rejected, Result, raw,
};
use options::Origin;
use std::{fs::File, ops::RangeBounds, sync::atomic::AtomicU64};

/// A [`Section`](crate::Section) or a file, mapped into memory. Dropping it unmaps it.
///
/// Other views and processes can change its bytes, and a file can shrink beneath it. So safe
/// access is by copies that return an error where a plain access would end the process.
///
/// ```
/// use placemap::View;
///
/// let view = View::from_file(&std::fs::File::open(std::env::current_exe()?)?)?;
/// let mut magic = [0; 2];
/// view.read_at(0, &mut magic)?;
/// assert!(matches!(&magic, b"\x7fE" | b"MZ"));
/// # Ok::<(), std::io::Error>(())
/// ```
#[doc(alias = "MapViewOfFile", alias = "MEM_MAPPED", alias = "Mmap")]
#[derive(Debug)]
pub struct View {
    /// Empty, or within one view that this value owns, and reaching into its last page.
    extent: Extent,
    node: Option<u32>,
    copy_on_write: bool,
    /// No access to a committed page can fail.
    is_memory: bool,
    /// What it takes to map the file again, if the view may be resized.
    origin: Option<Origin>,
    /// It is a shared view of an ordinary file.
    can_be_cut: bool,
    file_end: raw::SetOnce<Box<raw::FileEnd>>,
}

impl View {
    #[inline]
    fn empty(protection: Protection) -> Self {
        let extent = Extent { address: align_of::<AtomicU64>(), len: 0 };
        Self {
            extent,
            node: None,
            copy_on_write: protection.is_copy_on_write(),
            is_memory: false,
            origin: None,
            can_be_cut: false,
            file_end: raw::SetOnce::new(),
        }
    }

    /// Maps all of `file`, read-only. The view does not keep the file open.
    #[doc(alias = "MapViewOfFileFromApp")]
    pub fn from_file(file: &File) -> Result<Self> {
        Self::options(file).map()
    }

    /// The address of the first byte. Only [`resize`](Self::resize) changes it.
    #[doc(alias = "BaseAddress")]
    #[inline]
    pub fn as_ptr(&self) -> *mut u8 {
        self.extent.as_ptr()
    }

    /// The length in bytes.
    #[doc(alias = "ViewSize")]
    #[inline]
    pub fn len(&self) -> usize {
        self.extent.len
    }

    /// Whether it has no bytes.
    pub fn is_empty(&self) -> bool {
        self.extent.len == 0
    }

    /// Makes a shared view of `file` `len` bytes long, from the same offset. The file must reach that
    /// far already, and is not changed.
    ///
    /// The view moves, within the bounds that it was made with. Its pages keep their protection, and
    /// new ones get that of the last. Locks and advice end. A view that has its place from a placeholder or from
    /// [`at`](ViewOptions::at) is refused, and so is a copy-on-write one, whose copies would be lost.
    ///
    /// ```
    /// let file = tempfile::tempfile()?;
    /// let mut view = placemap::View::from_file(&file)?;
    /// file.set_len(100)?;
    /// view.resize(&file, 100)?;
    /// assert_eq!(view.load::<u8>(99)?, 0);
    /// # Ok::<(), std::io::Error>(())
    /// ```
    #[doc(alias = "remap", alias = "mremap")]
    pub fn resize(&mut self, file: &File, len: usize) -> Result<()> {
        let why = "only a shared view of a file can be resized, and only if it may move";
        let (mut new, first) = self.origin.ok_or(Error::invalid(why))?.map_again(file, len)?;
        for info in self.extent.runs(0..self.len().min(len)) {
            let info = info?;
            if let Some(now) = info.protection.map(|now| now.base()).filter(|&now| now != first) {
                let offset = |address: usize| address.saturating_sub(self.extent.address);
                let end = offset(info.address + info.len);
                new.protect(
                    offset(info.address)..if end < self.len() { end.min(len) } else { len },
                    now,
                )?;
            }
        }
        *self = new;
        Ok(())
    }

    /// The NUMA node that the system agreed to prefer. On Linux a shared view of a file has none,
    /// but [`prefetch`](Self::prefetch) reads its pages into the node that was asked for.
    #[doc(alias = "nndPreferred")]
    pub fn node(&self) -> Option<u32> {
        self.node
    }

    /// Fills `buffer` with the bytes from `offset` on.
    ///
    /// If the file has shrunk, or a page is not readable, the error has the
    /// [offset](Error::offset) of the first byte that was not copied. Faults come by the page, so
    /// the rest of the page in which a shrunk file now ends reads as zeros.
    #[doc(alias = "EXCEPTION_IN_PAGE_ERROR")]
    #[inline]
    pub fn read_at(&self, offset: usize, buffer: &mut [u8]) -> Result<()> {
        // SAFETY: the source is in the view, of which safe code can have no `&mut`.
        self.extent.copy(offset, buffer.len(), |address| unsafe { raw::read(address, buffer) })
    }

    /// Copies `bytes` to `offset`. It fails like [`read_at`](Self::read_at), and also when the
    /// disk has no room for a page of a sparse file.
    #[doc(alias = "EXCEPTION_IN_PAGE_ERROR")]
    #[inline]
    pub fn write_at(&self, offset: usize, bytes: &[u8]) -> Result<()> {
        // SAFETY: the destination is in the view, of which safe code can borrow only atomics. To
        // those the copy is what a write by another process would be.
        self.extent.copy(offset, bytes.len(), |address| unsafe { raw::write(address, bytes) })
    }

    /// Borrows committed, writable bytes as atomics. The section has no file, and both ends of
    /// the range are multiples of 8 in it.
    #[doc(alias = "InterlockedCompareExchange64")]
    pub fn atomics(&self, range: impl RangeBounds<usize>) -> Result<&[AtomicU64]> {
        let range = self.lend(range)?;
        let first = self.as_ptr().wrapping_add(range.start).cast::<AtomicU64>();
        if !first.is_aligned() || range.len() % 8 != 0 {
            return Err(Error::invalid("atomics need a range of whole, aligned words"));
        }
        // SAFETY: the words are aligned and writable. Nobody can shrink or decommit the section,
        // and only `&mut self` can change this view's protection.
        Ok(unsafe { std::slice::from_raw_parts(first, range.len() / 8) })
    }

    /// Checks that nothing but `&mut self` can take the bytes away or make them read-only.
    pub(crate) fn lend(&self, range: impl RangeBounds<usize>) -> Result<std::ops::Range<usize>> {
        if !self.is_memory {
            return Err(Error::new(
                ErrorKind::MappedFile,
                "a file can shrink, so its pages cannot be lent",
            ));
        }
        self.extent.check(range, Protection::is_writable)
    }

    pub(crate) fn require_readable(&self) -> Result<()> {
        self.extent.check(.., Protection::is_readable).map(drop)
    }

    /// Borrows all the bytes.
    ///
    /// # Safety
    /// They are readable, and during the borrow nothing changes them or shrinks the file: no other
    /// view, no other process, and no call on this view. Copy-on-write is not a snapshot.
    pub unsafe fn as_slice(&self) -> &[u8] {
        // SAFETY: the extent is mapped, and the caller vouches for the rest.
        unsafe { std::slice::from_raw_parts(self.as_ptr(), self.len()) }
    }

    /// Borrows all the bytes mutably.
    ///
    /// # Safety
    /// They are writable, and during the borrow nothing else reads or changes them, or shrinks the
    /// file.
    pub unsafe fn as_mut_slice(&mut self) -> &mut [u8] {
        // SAFETY: the extent is mapped, and the caller vouches for the rest.
        unsafe { std::slice::from_raw_parts_mut(self.as_ptr(), self.len()) }
    }

    /// Changes the protection of every page that the range touches, within that of the mapping.
    /// A shared view stays shared.
    #[doc(alias = "VirtualProtect")]
    pub fn protect(
        &mut self,
        range: impl RangeBounds<usize>,
        protection: Protection,
    ) -> Result<()> {
        self.admit(protection)?;
        // SAFETY: the pages are ours, and `&mut self` excludes any borrow.
        self.extent
            .with(range, |address, len| unsafe { raw::protect(address, len, protection.into()) })
    }

    /// Commits pages of a [reserved section](crate::SectionKind::Reserved), for all its views, or
    /// grows the file of a [reserved view](ViewOptions::reserved). This cannot be undone.
    #[doc(alias = "MEM_COMMIT")]
    pub fn commit(&mut self, range: impl RangeBounds<usize>, protection: Protection) -> Result<()> {
        self.admit(protection)?;
        // SAFETY: the pages are ours, and `&mut self` excludes any borrow.
        self.extent
            .with(range, |address, len| unsafe { raw::commit(address, len, protection.into()) })
    }

    fn admit(&self, protection: Protection) -> Result<()> {
        if protection.is_copy_on_write() && !self.copy_on_write {
            return Err(Error::invalid("a shared view cannot become copy-on-write"));
        }
        raw::check_code_generation(protection)
    }

    /// Writes changed pages to the file. For durability on both systems, sync the file afterwards.
    /// The private copies of a copy-on-write view never reach the file.
    #[doc(alias = "FlushViewOfFile")]
    pub fn flush(&self, range: impl RangeBounds<usize>) -> Result<()> {
        self.extent.with(range, raw::flush)
    }

    /// Like [`flush`](Self::flush), but does not wait for the disk. Linux writes the pages within
    /// half a minute.
    #[doc(alias = "MS_ASYNC")]
    pub fn flush_async(&self, range: impl RangeBounds<usize>) -> Result<()> {
        self.extent.with(range, raw::start_flush)
    }

    /// Says how pages are about to be used.
    pub fn advise(&self, range: impl RangeBounds<usize>, advice: Advice) -> Result<()> {
        // SAFETY: the pages are ours, and `&self` excludes any `&mut` to them.
        self.extent.with(range, |address, len| unsafe { raw::advise(address, len, advice) })
    }

    /// Asks the system to read pages ahead of their use.
    #[doc(alias = "PrefetchVirtualMemory")]
    pub fn prefetch(&self, range: impl RangeBounds<usize>) -> Result<()> {
        self.extent.with(range, raw::prefetch)
    }

    /// Keeps readable pages in RAM. If one cannot be brought in, none of them stays locked.
    #[doc(alias = "VirtualLock")]
    pub fn lock(&self, range: impl RangeBounds<usize>) -> Result<()> {
        self.extent.with(range, |address, len| {
            raw::lock(address, len)?;
            // SAFETY: the pages are ours, and `&self` excludes any `&mut` to them.
            let brought = unsafe { raw::advise(address, len, Advice::Populate) };
            // The first error is the one that matters.
            brought.inspect_err(|_| _ = raw::unlock(address, len))
        })
    }

    /// Unlocks pages, all of which are locked.
    #[doc(alias = "VirtualUnlock")]
    pub fn unlock(&self, range: impl RangeBounds<usize>) -> Result<()> {
        self.extent.with(range, raw::unlock)
    }

    /// Describes the run of pages from `offset` on. A copy-on-write page that has been written
    /// shows as read-write.
    #[doc(alias = "VirtualQuery")]
    pub fn query(&self, offset: usize) -> Result<Info> {
        raw::query(self.extent.at(offset)?)
    }

    /// Tells where the page that holds `offset` is.
    #[doc(alias = "QueryWorkingSetEx")]
    pub fn page_info(&self, offset: usize) -> Result<PageInfo> {
        raw::page_info(self.extent.at(offset)?)
    }

    /// Turns a view that [replaced](ViewOptions::replace) a placeholder back into it.
    #[doc(alias = "UnmapViewOfFile2", alias = "MEM_PRESERVE_PLACEHOLDER")]
    #[inline]
    pub fn into_placeholder(mut self) -> Result<Placeholder, Rejected<Self>> {
        // SAFETY: the view is ours, and taking `self` excludes any borrow. The address of an empty
        // view lies in the first page, where no view can be.
        if let Err(error) = unsafe { raw::unmap_to_placeholder(self.extent.address) } {
            return Err(Rejected::new(error, self));
        }
        self.file_end = raw::SetOnce::new();
        let Extent { address, len } = std::mem::ManuallyDrop::new(self).extent;
        // SAFETY: a view in a placeholder starts with it and fills its pages, and is not dropped.
        Ok(unsafe {
            Placeholder::from_extent(Extent {
                address,
                len: crate::model::align_up(len, crate::page_size()),
            })
        })
    }
}

impl Drop for View {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: this value owns the view, if it has one, and no borrow outlives it.
        unsafe { self.extent.dispose() };
    }
}
