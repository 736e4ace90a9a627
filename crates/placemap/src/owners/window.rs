//! Address Windowing Extensions.
#![allow(unsafe_code, reason = "a safe owner over the raw calls")]

use crate::owners::range::{self, Extent};
use crate::raw::{self, AllocationKind, AllocationRequest, machine::generation};
use crate::{Error, ErrorKind, Protection, Rejected, Result, page_size};
use std::collections::BTreeMap;
use std::ops::RangeBounds;

/// One page of RAM with no address of its own. Map it into a [`Window`] to reach its data.
///
/// On Windows the account needs the right to lock pages in memory.
///
/// ```no_run
/// let frames = placemap::Frame::allocate(16, None)?;
/// assert!(frames.len() <= 16);
/// # Ok::<(), placemap::Error>(())
/// ```
#[doc(alias = "AWE", alias = "FreeUserPhysicalPages")]
#[derive(Debug)]
pub struct Frame {
    number: usize,
    /// That of the process that has it. A forked child has none of its parent's frames.
    generation: usize,
}

impl Frame {
    /// Allocates `count` zeroed frames, or fewer if RAM is short, on `node` if that has room.
    #[doc(alias = "AllocateUserPhysicalPages", alias = "AllocateUserPhysicalPagesNuma")]
    pub fn allocate(count: usize, node: Option<u32>) -> Result<Vec<Self>> {
        let mut numbers = Vec::new();
        numbers
            .try_reserve_exact(count)
            .map_err(|_| Error::from(ErrorKind::CommitLimit).with_value(count))?;
        numbers.resize(count, 0);
        let granted = raw::allocate_frames(&mut numbers, node)?;
        Ok(numbers
            .into_iter()
            .take(granted)
            .map(|number| Self { number, generation: generation() })
            .collect())
    }
}

impl Drop for Frame {
    fn drop(&mut self) {
        // SAFETY: this value owns the frame, and a window lends only frames that it holds. It is not
        // mapped, so freeing it needs no mapping; in a forked child there is nothing to free.
        unsafe { raw::free_frame(self.number) }.unwrap_or(());
    }
}

/// Addresses at which [`Frame`]s can be shown. Data follows its frame, without a copy.
///
/// ```no_run
/// use placemap::{Frame, Window, page_size};
///
/// let (mut window, page) = (Window::reserve(1 << 20)?, page_size());
/// window.map(0, Frame::allocate(1, None)?)?;
/// window.bytes_mut(..page)?[0] = 7;
/// let frames = window.unmap(..page)?;
/// window.map(9 * page, frames)?;
/// assert_eq!(window.bytes(9 * page..10 * page)?[0], 7);
/// # Ok::<(), placemap::Error>(())
/// ```
#[doc(alias = "MEM_PHYSICAL")]
#[derive(Debug)]
pub struct Window {
    extent: Extent,
    /// By offset: exactly the frames that are mapped.
    frames: BTreeMap<usize, Frame>,
}

impl Window {
    /// Reserves `len` bytes, rounded up to whole pages.
    #[doc(alias = "VirtualAlloc")]
    pub fn reserve(len: usize) -> Result<Self> {
        // SAFETY: the request replaces nothing.
        let mapping = unsafe {
            raw::allocate(&AllocationRequest::new(
                AllocationKind::Window,
                len,
                Protection::ReadWrite,
            ))
        }?;
        Ok(Self {
            extent: Extent { address: mapping.address, len: mapping.len },
            frames: BTreeMap::new(),
        })
    }

    /// The first address.
    #[doc(alias = "AllocationBase")]
    pub fn as_ptr(&self) -> *mut u8 {
        self.extent.as_ptr()
    }

    /// The length in bytes.
    #[doc(alias = "RegionSize")]
    #[allow(clippy::len_without_is_empty, reason = "a window is never empty")]
    pub fn len(&self) -> usize {
        self.extent.len
    }

    /// Shows `frames` in consecutive pages from `offset`, and returns those that were there.
    #[doc(alias = "MapUserPhysicalPages")]
    pub fn map(
        &mut self,
        offset: usize,
        frames: Vec<Frame>,
    ) -> Result<Vec<Frame>, Rejected<Vec<Frame>>> {
        let offsets = (offset..).step_by(page_size());
        let end = offset.saturating_add(frames.len() * page_size());
        let mapped = range::whole_pages(offset..end, self.len()).and_then(|_| {
            let pairs = frames
                .iter()
                .zip(offsets.clone())
                .map(|(frame, at)| (self.extent.address + at, frame.number));
            // SAFETY: the window and the frames are ours, and `&mut self` excludes any borrow.
            unsafe { raw::map_frames(pairs) }
        });
        if let Err(error) = mapped {
            return Err(Rejected::new(error, frames));
        }
        Ok(frames
            .into_iter()
            .zip(offsets)
            .filter_map(|(frame, at)| self.frames.insert(at, frame))
            .collect())
    }

    /// Takes the frames out of whole pages, lowest first.
    #[doc(alias = "MapUserPhysicalPagesScatter")]
    pub fn unmap(&mut self, range: impl RangeBounds<usize>) -> Result<Vec<Frame>> {
        let offsets: Vec<usize> =
            self.frames.range(range::whole_pages(range, self.len())?).map(|(&at, _)| at).collect();
        // SAFETY: the window is ours, and `&mut self` excludes any borrow.
        unsafe { raw::map_frames(offsets.iter().map(|at| (self.extent.address + at, 0))) }?;
        Ok(offsets.iter().filter_map(|at| self.frames.remove(at)).collect())
    }

    fn lend(&self, range: impl RangeBounds<usize>) -> Result<*mut [u8]> {
        let range = range::resolve(range, self.len())?;
        let mut pages = (range.start - range.start % page_size()..range.end).step_by(page_size());
        raw::lendable(self.extent.address)?;
        let has_frame =
            |at: &usize| self.frames.get(at).is_some_and(|frame| frame.generation == generation());
        if let Some(hole) = pages.find(|at| !range.is_empty() && !has_frame(at)) {
            return Err(Error::from(ErrorKind::NoAccess).with_offset(hole.max(range.start) as u64));
        }
        Ok(std::ptr::slice_from_raw_parts_mut(self.as_ptr().wrapping_add(range.start), range.len()))
    }

    /// Borrows bytes, all of which have a frame.
    #[doc(alias = "PAGE_READONLY")]
    pub fn bytes(&self, range: impl RangeBounds<usize>) -> Result<&[u8]> {
        // SAFETY: each page shows a frame that has no other address, until `&mut self` moves it.
        self.lend(range).map(|bytes| unsafe { &*bytes })
    }

    /// Borrows bytes mutably, all of which have a frame.
    #[doc(alias = "PAGE_READWRITE")]
    pub fn bytes_mut(&mut self, range: impl RangeBounds<usize>) -> Result<&mut [u8]> {
        // SAFETY: each page shows a frame that has no other address, and `self` is borrowed exclusively.
        self.lend(range).map(|bytes| unsafe { &mut *bytes })
    }
}

impl Drop for Window {
    fn drop(&mut self) {
        // SAFETY: this value owns the window, and no borrow outlives it.
        unsafe { self.extent.dispose() };
    }
}
