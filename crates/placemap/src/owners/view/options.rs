//! The builder for views.

use super::View;
use crate::owners::options::placement_methods;
use crate::owners::range::Extent;
use crate::raw::{self, Placement, ViewRequest};
use crate::{
    Access, Error, ErrorKind, GRANULARITY, Placeholder, Protection, Rejected, Result, Section,
};
use std::fs::File;
use std::ops::{Bound, RangeBounds};

#[derive(Clone, Copy, Debug)]
enum Source<'a> {
    Section(&'a Section),
    File(&'a File),
}

/// How a new [`View`] is made. Start with [`Section::view`] or [`View::options`].
///
/// ```
/// use placemap::View;
///
/// let file = std::fs::File::open(std::env::current_exe()?)?;
/// let view = View::options(&file).range(3..10).map()?;
/// assert_eq!(view.len(), 7);
/// # Ok::<(), std::io::Error>(())
/// ```
#[doc(alias = "MapViewOfFile3")]
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct ViewOptions<'a> {
    source: Source<'a>,
    start: u64,
    end: Option<u64>,
    protection: Protection,
    limit: Option<Protection>,
    placement: Placement,
    reserve: bool,
    large_pages: bool,
}

/// How a view of a file was made.
#[derive(Clone, Copy, Debug)]
pub(super) struct Origin {
    identity: [u64; 2],
    start: u64,
    protection: Protection,
    limit: Option<Protection>,
    placement: Placement,
    large_pages: bool,
}

impl Origin {
    /// Gives a view like it of `len` bytes, and the protection that this has.
    pub fn map_again(self, file: &File, len: usize) -> Result<(View, Protection)> {
        let Self { identity, start, protection, limit, placement, large_pages } = self;
        let options = ViewOptions { limit, placement, large_pages, ..View::options(file) };
        let view =
            options.protection(protection).range(start..start.saturating_add(len as u64)).map()?;
        if view.origin.is_none_or(|origin| origin.identity != identity) {
            return Err(Error::invalid("the view is of another file"));
        }
        Ok((view, protection))
    }
}

impl Section {
    /// Starts a view: by default of the whole section, and writable if this handle allows that.
    #[doc(alias = "MapViewOfFile", alias = "MapViewOfFileFromApp", alias = "MapViewOfFile3FromApp")]
    #[inline]
    pub fn view(&self) -> ViewOptions<'_> {
        let writable = self.access().covers(Access::WRITE);
        ViewOptions::new(
            Source::Section(self),
            if writable { Protection::ReadWrite } else { Protection::ReadOnly },
        )
    }
}

impl View {
    /// Starts a view of a file: by default all of it, read-only.
    #[doc(alias = "MapViewOfFileEx")]
    pub fn options(file: &File) -> ViewOptions<'_> {
        ViewOptions::new(Source::File(file), Protection::ReadOnly)
    }
}

impl<'a> ViewOptions<'a> {
    #[inline]
    fn new(source: Source<'a>, protection: Protection) -> Self {
        let placement = Placement::default();
        Self {
            source,
            start: 0,
            end: None,
            protection,
            limit: None,
            placement,
            reserve: false,
            large_pages: false,
        }
    }

    /// Shows only these bytes. They need no alignment; options on the address then apply to the
    /// 64 KiB block that the first byte is in.
    #[doc(alias = "FileOffset", alias = "ViewSize")]
    pub fn range(mut self, range: impl RangeBounds<u64>) -> Self {
        self.start = match range.start_bound() {
            Bound::Included(&start) => start,
            Bound::Excluded(&start) => start.saturating_add(1),
            Bound::Unbounded => 0,
        };
        self.end = match range.end_bound() {
            Bound::Included(&end) => Some(end.saturating_add(1)),
            Bound::Excluded(&end) => Some(end),
            Bound::Unbounded => None,
        };
        self
    }

    /// The view's protection, and without a [`limit`](Self::limit) the most that [`View::protect`] can give.
    #[doc(alias = "PageProtection", alias = "DesiredAccess")]
    pub fn protection(mut self, protection: Protection) -> Self {
        self.protection = protection;
        self
    }

    /// The most that [`View::protect`] may later give. The file or section must allow it now. With
    /// a copy-on-write limit, the view is private.
    #[doc(alias = "make_mut", alias = "make_exec")]
    pub fn limit(mut self, limit: Protection) -> Self {
        self.limit = Some(limit);
        self
    }

    placement_methods!();

    /// Takes pages from this NUMA node while it has room. [`View::node`] tells whether the system
    /// agreed.
    #[doc(alias = "MapViewOfFileExNuma")]
    pub fn node(mut self, node: u32) -> Self {
        self.placement.node = Some(node);
        self
    }

    /// Lets the range reach beyond the end of a writable [`Section`] over a file. The excess is
    /// reserved, and [`View::commit`] there grows the file.
    #[doc(alias = "FILE_MAP_RESERVE", alias = "MEM_RESERVE")]
    pub fn reserved(mut self) -> Self {
        self.reserve = true;
        self
    }

    /// Maps a [large-page section](crate::SectionKind::LargePages) with large pages.
    #[doc(alias = "FILE_MAP_LARGE_PAGES")]
    pub fn large_pages(mut self) -> Self {
        self.large_pages = true;
        self
    }

    /// Maps the view. An empty range or file gives an empty view.
    #[doc(alias = "MapViewOfFile3")]
    #[inline]
    pub fn map(self) -> Result<View> {
        // SAFETY: the options cannot ask for a replacement.
        unsafe { self.finish(None) }
    }

    /// Maps the view in the place of `placeholder`. The range starts at a page boundary, and is
    /// as long as the placeholder once rounded up; with no end given, it is cut to that length.
    #[doc(alias = "MEM_REPLACE_PLACEHOLDER")]
    #[inline]
    pub fn replace(self, placeholder: Placeholder) -> Result<View, Rejected<Placeholder>> {
        // SAFETY: the placeholder is ours, and is given up only if this succeeds.
        placeholder.consume(|extent| unsafe { self.finish(Some(extent)) })
    }

    #[inline]
    fn measure(&self) -> Result<(u64, Option<std::fs::Metadata>)> {
        match self.source {
            Source::Section(section) => Ok((section.len(), None)),
            Source::File(_) if self.reserve => {
                Err(Error::invalid("a reserved view needs a section"))
            }
            Source::File(file) => match file.metadata() {
                Ok(metadata) if metadata.is_file() => Ok((metadata.len(), Some(metadata))),
                Ok(metadata) if metadata.is_dir() => {
                    Err(Error::new(ErrorKind::InvalidFile, "it is a directory"))
                }
                // A device has no length to go by.
                Ok(metadata) if self.end.is_some() => Ok((u64::MAX, Some(metadata))),
                Ok(_) => Err(Error::new(
                    ErrorKind::InvalidFile,
                    "it is not an ordinary file; a device needs a range with an end",
                )),
                Err(error) => Err(raw::from_io(error)),
            },
        }
    }

    #[inline]
    unsafe fn finish(self, placeholder: Option<Extent>) -> Result<View> {
        raw::check_code_generation(self.protection)?;
        if self.limit.is_some_and(|limit| !limit.view_may_become(self.protection)) {
            return Err(Error::invalid("the protection is beyond the limit"));
        }
        let (source_len, metadata) = self.measure()?;
        let room = placeholder.map_or(u64::MAX, |extent| extent.len as u64);
        let end = self.end.unwrap_or(source_len.min(self.start.saturating_add(room)));
        if self.start > end || self.start == end && (end > source_len || placeholder.is_some()) {
            return Err(Error::invalid("the range is reversed, or starts beyond the end")
                .beyond(self.start, end.min(source_len)));
        }
        let mut view = View::empty(self.limit.unwrap_or(self.protection));
        if let (Source::File(file), Some(metadata)) = (self.source, &metadata)
            && !view.copy_on_write
            && placeholder.is_none()
            && self.placement.address == 0
        {
            let Self { start, protection, limit, placement, large_pages, .. } = self;
            // A device may have no identity, and its view then keeps its length.
            view.origin = raw::live_identity(file, metadata).ok().map(|identity| Origin {
                identity,
                start,
                protection,
                limit,
                placement,
                large_pages,
            });
        }
        let is_device = metadata.as_ref().is_some_and(|it| !it.is_file());
        if self.start == end {
            return Ok(view);
        }
        let mut request = ViewRequest { limit: self.limit, ..ViewRequest::new(self.protection) };
        (request.placement, request.offset) = match placeholder {
            Some(extent) => {
                (crate::owners::options::replacing(self.placement, extent.address)?, self.start)
            }
            None => (self.placement, self.start - self.start % GRANULARITY as u64),
        };
        (request.len, request.reserve, request.large_pages) =
            ((end - request.offset) as usize, self.reserve, self.large_pages);
        // SAFETY: the caller owns any placeholder.
        let mapping = unsafe {
            match (self.source, metadata) {
                (Source::Section(section), _) => raw::map(section, &request),
                (Source::File(file), metadata) => {
                    raw::section::map_file(file, &metadata.ok_or(ErrorKind::InvalidFile)?, &request)
                }
            }
        }?;
        let lead = (self.start - request.offset) as usize;
        view.extent = Extent { address: mapping.address + lead, len: request.len - lead };
        view.node = mapping.node;
        view.is_memory = matches!(self.source, Source::Section(section) if !section.has_file());
        view.can_be_cut = !(view.is_memory || view.copy_on_write || is_device);
        Ok(view)
    }
}
