//! The builder for regions.

use super::{Region, set::RangeSet};
use crate::owners::options::placement_methods;
use crate::owners::range::Extent;
use crate::raw::{self, AllocationKind, AllocationRequest, Placement};
use crate::{LargePages, Placeholder, Protection, Rejected, Result};

/// How a new [`Region`] is made.
///
/// ```
/// use placemap::{Protection, Region};
///
/// let here = Region::options as *const () as usize;
/// let near = here.saturating_sub(1 << 31)..here + (1 << 31);
/// let stubs = Region::options().within(near.clone()).commit(4096, Protection::ReadWrite)?;
/// assert!(near.contains(&stubs.as_ptr().addr()));
/// # Ok::<(), placemap::Error>(())
/// ```
#[doc(alias = "MEM_EXTENDED_PARAMETER")]
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct RegionOptions {
    placement: Placement,
    write_watch: bool,
    large_pages: LargePages,
    fast_decommit: bool,
}

impl RegionOptions {
    #[inline]
    pub(super) fn new() -> Self {
        Self {
            placement: Placement::default(),
            write_watch: false,
            large_pages: LargePages::No,
            fast_decommit: false,
        }
    }

    placement_methods!();

    /// Takes pages from this NUMA node while it has room. [`Region::node`] tells whether the
    /// system agreed.
    #[doc(alias = "VirtualAllocExNuma")]
    pub fn node(mut self, node: u32) -> Self {
        self.placement.node = Some(node);
        self
    }

    /// Records which pages are written, for [`Region::written`].
    #[doc(alias = "MEM_WRITE_WATCH")]
    pub fn write_watch(mut self) -> Self {
        self.write_watch = true;
        self
    }

    /// Prefers or requires large pages. Requiring them goes with [`commit`](Self::commit) only.
    #[doc(alias = "MEM_LARGE_PAGES")]
    pub fn large_pages(mut self, large_pages: LargePages) -> Self {
        self.large_pages = large_pages;
        self
    }

    /// Makes it cheaper to decommit small blocks and commit them again, with guard markers from
    /// Linux 6.13 on. `PLACEMAP_FAST_DECOMMIT=1` chooses it for every region.
    ///
    /// The pages still fault and free their RAM at once. But Linux may keep their page tables and its
    /// commit charge until the region is dropped, which matters under `vm.overcommit_memory=2` and
    /// `RLIMIT_DATA`. It has no effect on Windows, or on watched or locked pages.
    #[doc(alias = "MEM_DECOMMIT")]
    pub fn fast_decommit(mut self) -> Self {
        self.fast_decommit = true;
        self
    }

    /// Reserves `len` bytes, rounded up to whole pages. This takes no RAM.
    #[doc(alias = "MEM_RESERVE")]
    #[inline]
    pub fn reserve(self, len: usize) -> Result<Region> {
        // SAFETY: the options cannot ask for a replacement.
        unsafe { self.allocate(AllocationKind::Reserved, len, Protection::ReadWrite) }
    }

    /// Reserves and commits `len` bytes of zeros, rounded up to whole pages.
    #[doc(alias = "MEM_COMMIT")]
    #[inline]
    pub fn commit(self, len: usize, protection: Protection) -> Result<Region> {
        raw::check_code_generation(protection)?;
        // SAFETY: the options cannot ask for a replacement.
        unsafe { self.allocate(AllocationKind::Committed, len, protection) }
    }

    /// Reserves the range of `placeholder`. Options on the address are refused.
    #[doc(alias = "MEM_REPLACE_PLACEHOLDER")]
    pub fn replace(mut self, placeholder: Placeholder) -> Result<Region, Rejected<Placeholder>> {
        placeholder.consume(|extent| {
            self.placement = crate::owners::options::replacing(self.placement, extent.address)?;
            // SAFETY: the placeholder is ours, and is given up only if this succeeds.
            unsafe { self.allocate(AllocationKind::Reserved, extent.len, Protection::ReadWrite) }
        })
    }

    #[inline]
    unsafe fn allocate(
        self,
        kind: AllocationKind,
        len: usize,
        protection: Protection,
    ) -> Result<Region> {
        let mut request = AllocationRequest::new(kind, len, protection);
        (request.placement, request.write_watch) = (self.placement, self.write_watch);
        (request.large_pages, request.fast_decommit) = (self.large_pages, self.fast_decommit);
        // SAFETY: the caller owns any placeholder.
        let mapping = unsafe { raw::allocate(&request) }?;
        Ok(Region {
            extent: Extent { address: mapping.address, len: mapping.len },
            node: mapping.node,
            large_pages: mapping.large_pages,
            is_watched: self.write_watch,
            reset: RangeSet::new(),
            lost: RangeSet::new(),
        })
    }
}
