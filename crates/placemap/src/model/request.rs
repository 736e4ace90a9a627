//! Requests for new allocations and views, and the rules that they must meet.

use super::{
    Error, ErrorKind, GRANULARITY, PageProtection, Protection, Result, Span, SystemInfo, align_up,
};

/// Where a new allocation or view goes. The default is anywhere.
#[doc(alias = "MEM_ADDRESS_REQUIREMENTS")]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Placement {
    /// The exact address, or 0 to let the library choose. It excludes the three bounds below.
    pub address: usize,
    /// Take the place of the placeholder at `address`, which must have exactly this length.
    #[doc(alias = "MEM_REPLACE_PLACEHOLDER")]
    pub replace: bool,
    /// The lowest first address: a multiple of [`GRANULARITY`].
    pub lowest: usize,
    /// The highest last address, one below a page boundary; or 0 for no bound.
    pub highest: usize,
    /// A power of two, at least [`GRANULARITY`]; or 0 for that.
    pub align: usize,
    /// Choose the highest address that fits.
    #[doc(alias = "MEM_TOP_DOWN")]
    pub top_down: bool,
    /// The NUMA node to prefer for the pages.
    #[doc(alias = "MemExtendedParameterNumaNode")]
    pub node: Option<u32>,
}

impl Placement {
    /// In the place of the placeholder at `address`.
    pub fn replacing(address: usize) -> Self {
        Self { address, replace: true, ..Self::default() }
    }

    /// Checks the three bounds, against each other and against `address`.
    #[inline(always)]
    pub(crate) fn check_bounds(&self, system: &SystemInfo) -> Result<()> {
        if self.lowest | self.highest | self.align == 0 {
            Ok(())
        } else {
            self.check_given_bounds(*system)
        }
    }

    fn check_given_bounds(self, system: SystemInfo) -> Result<()> {
        let refuse = |why, value| Err(Error::invalid(why).with_address(value));
        let Self { address, lowest, highest, align, .. } = self;
        if address != 0 {
            return refuse("an exact address excludes bounds and alignment", address);
        }
        if align != 0 && (!align.is_power_of_two() || align < GRANULARITY) {
            return refuse("the alignment must be a power of two, 64 KiB or more", align);
        }
        if lowest % GRANULARITY != 0 || lowest > system.highest_address {
            return refuse("the lowest address must be a valid multiple of 64 KiB", lowest);
        }
        let valid = (lowest..=system.highest_address).contains(&highest);
        if highest != 0 && !(valid && (highest + 1) % system.page_size == 0) {
            return refuse("the highest address must end a valid page above the lowest", highest);
        }
        Ok(())
    }

    /// Checks that `len` bytes can lie at the exact address, if there is one.
    #[inline]
    pub(super) fn check_extent(&self, len: usize, system: &SystemInfo) -> Result<()> {
        let span = Span::covering(self.address, len, system)?;
        if span.end > system.highest_address + 1 {
            return Err(Error::invalid("the range leaves the address space").with_address(span.end));
        }
        if self.replace && self.address == 0 {
            return Err(Error::invalid("replacing a placeholder needs its address"));
        }
        Ok(())
    }

    /// What the exact address must be a multiple of.
    const fn unit(&self, system: &SystemInfo) -> usize {
        if self.replace { system.page_size } else { GRANULARITY }
    }

    /// Checks the placement of large pages, and aligns it for them.
    fn fit_large_pages(&mut self, len: usize, size: Option<usize>) -> Result<()> {
        let size = size.ok_or(ErrorKind::NoLargePages)?;
        if !(self.address | len | self.align).is_multiple_of(size) {
            let why = "length, address, offset and alignment must be multiples of a large page";
            return Err(Error::invalid(why).with_value(len));
        }
        if self.address == 0 {
            self.align = self.align.max(size);
        }
        Ok(())
    }
}

/// What a new allocation starts as.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum AllocationKind {
    /// Reserved private pages.
    #[doc(alias = "MEM_RESERVE")]
    Reserved,
    /// Committed private pages.
    #[doc(alias = "MEM_COMMIT")]
    Committed,
    /// A placeholder. Its protection must be no-access.
    #[doc(alias = "MEM_RESERVE_PLACEHOLDER")]
    Placeholder,
    /// A window for physical frames. Its protection must be read-write.
    #[doc(alias = "MEM_PHYSICAL")]
    Window,
}

/// Whether to use large pages.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum LargePages {
    /// Leave it to the system.
    #[default]
    No,
    /// Align the range, and use large pages for it whenever the system has them.
    Prefer,
    /// Make the whole range resident in large pages at once, or fail.
    #[doc(alias = "MEM_LARGE_PAGES")]
    Require,
}

/// A new allocation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct AllocationRequest {
    /// What it starts as.
    pub kind: AllocationKind,
    /// Its length, which is rounded up to whole pages.
    pub len: usize,
    /// The protection of its pages if they are committed, and its recorded protection.
    pub protection: PageProtection,
    /// Where it goes.
    pub placement: Placement,
    /// Record which pages are written.
    #[doc(alias = "MEM_WRITE_WATCH")]
    pub write_watch: bool,
    /// Whether to use large pages.
    pub large_pages: LargePages,
    /// See [`RegionOptions::fast_decommit`](crate::RegionOptions::fast_decommit).
    pub fast_decommit: bool,
}

impl AllocationRequest {
    /// A request that may go anywhere.
    #[inline]
    pub fn new(kind: AllocationKind, len: usize, protection: impl Into<PageProtection>) -> Self {
        Self {
            kind,
            len,
            protection: protection.into(),
            placement: Placement::default(),
            write_watch: false,
            large_pages: LargePages::No,
            fast_decommit: false,
        }
    }

    /// Applies every rule, and returns the request with its length and alignment settled.
    #[inline(always)]
    pub(crate) fn checked(
        mut self,
        system: &SystemInfo,
        large_page_size: fn() -> Option<usize>,
    ) -> Result<Self> {
        let placement = &mut self.placement;
        placement.check_bounds(system)?;
        placement.check_extent(self.len, system)?;
        if placement.address & (placement.unit(system) - 1) != 0 {
            let why = "the address must be a multiple of 64 KiB, or of a page when replacing";
            return Err(Error::invalid(why).with_address(placement.address));
        }
        if self.protection.base().is_copy_on_write() {
            return Err(Error::invalid("private memory cannot be copy-on-write"));
        }
        let plain = !placement.replace && !self.write_watch && self.large_pages == LargePages::No;
        let only = |protection: Protection| plain && self.protection == protection.into();
        match self.kind {
            AllocationKind::Placeholder if !only(Protection::NoAccess) => {
                return Err(Error::invalid("a placeholder is no-access and takes no other option"));
            }
            AllocationKind::Window if !only(Protection::ReadWrite) || placement.top_down => {
                return Err(Error::invalid("a window is read-write and takes no other option"));
            }
            _ => {}
        }
        match self.large_pages {
            LargePages::No => {}
            _ if self.write_watch => {
                return Err(Error::invalid("writes are watched in small pages only"));
            }
            LargePages::Prefer if placement.address != 0 => {}
            LargePages::Prefer => {
                placement.align = placement.align.max(large_page_size().unwrap_or(0));
            }
            LargePages::Require => {
                if self.kind != AllocationKind::Committed || self.protection.is_guard() {
                    return Err(Error::invalid("large pages are committed at once, with no guard"));
                }
                placement.fit_large_pages(self.len, large_page_size())?;
            }
        }
        self.len = align_up(self.len, system.page_size);
        Ok(self)
    }
}

/// A new view of a section.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ViewRequest {
    /// Where in the section it starts: a multiple of [`GRANULARITY`], or of a page when it
    /// replaces a placeholder.
    pub offset: u64,
    /// Its length, or 0 for the rest of the section.
    pub len: usize,
    /// Its protection. Without a `limit`, this also limits later changes.
    pub protection: PageProtection,
    /// The most that it may be changed to later. The section must allow that, and a query shows it
    /// as the allocation's protection. The view is copy-on-write exactly if this is.
    pub limit: Option<Protection>,
    /// Where it goes.
    pub placement: Placement,
    /// Let it reach beyond the end of a writable file. Committing there grows the file.
    #[doc(alias = "FILE_MAP_RESERVE")]
    pub reserve: bool,
    /// Map a large-page section with large pages.
    #[doc(alias = "FILE_MAP_LARGE_PAGES")]
    pub large_pages: bool,
}

impl ViewRequest {
    /// A request for the whole section, anywhere.
    #[inline]
    pub fn new(protection: impl Into<PageProtection>) -> Self {
        Self {
            offset: 0,
            len: 0,
            protection: protection.into(),
            limit: None,
            placement: Placement::default(),
            reserve: false,
            large_pages: false,
        }
    }

    /// The most that the view may ever be.
    #[inline]
    pub(crate) fn widest(&self) -> Protection {
        self.limit.unwrap_or(self.protection.base())
    }

    /// Applies the rules that hold for every section.
    #[inline(always)]
    pub(crate) fn checked(
        mut self,
        system: &SystemInfo,
        large_page_size: fn() -> Option<usize>,
    ) -> Result<Self> {
        let first = self.protection.base();
        if self.limit.is_some_and(|limit| {
            !limit.view_may_become(first) || first.is_copy_on_write() && !limit.is_copy_on_write()
        }) {
            return Err(Error::invalid("the view's protection is more than its limit"));
        }
        let placement = &mut self.placement;
        placement.check_bounds(system)?;
        let start = placement.address | self.offset as usize;
        if start & (placement.unit(system) - 1) != 0 {
            return Err(Error::from(ErrorKind::Misaligned).with_address(start));
        }
        // Without an address, an excessive length is first an excess over the section.
        let len = if placement.address == 0 { 1 } else { self.len.max(1) };
        placement.check_extent(len, system)?;
        if self.large_pages {
            placement.fit_large_pages(self.len | self.offset as usize, large_page_size())?;
        }
        Ok(self)
    }
}

/// How pages are about to be used. It changes only speed.
///
/// It reaches every page that it can apply to, or gives an error. Pages that cannot be read are not
/// populated. Windows has no use for an order or for `Cold`.
#[doc(alias = "madvise")]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Advice {
    /// In no special way. It takes back the next two.
    Normal,
    /// In no order, so reading ahead is wasted.
    Random,
    /// From low to high, once.
    Sequential,
    /// Not for a while, so they may be the first to leave RAM.
    Cold,
    /// At once, so they are brought in now.
    #[doc(alias = "MAP_POPULATE")]
    Populate,
    /// At once, and for writing where that is allowed. They count as written.
    PopulateForWriting,
}
