//! Handles to sections.

use super::{covering, machine::check_node};
use crate::model::{Access, Error, Mapping, Name, Result, SectionRequest, ViewRequest};
use crate::sys;
use std::fs::File;

/// Memory that any number of [views](crate::View) can show, in any number of processes.
///
/// It is backed by a file, or by RAM and swap. It lives until its last handle and view are gone;
/// its name, if it has one, lives until the last handle is.
///
/// ```
/// use placemap::Section;
///
/// let section = Section::new(1 << 16)?;
/// let (a, b) = (section.view().map()?, section.view().map()?);
/// a.write_at(0, b"hello")?;
/// let mut text = [0; 5];
/// b.read_at(0, &mut text)?;
/// assert_eq!(&text, b"hello");
/// # Ok::<(), placemap::Error>(())
/// ```
#[doc(alias = "CreateFileMapping", alias = "file mapping object")]
#[derive(Debug)]
pub struct Section(pub(crate) sys::Section);

impl Section {
    /// The length in bytes: exact over a file, and otherwise whole pages.
    #[doc(alias = "NtQuerySection")]
    #[allow(clippy::len_without_is_empty, reason = "a section is never empty")]
    pub fn len(&self) -> u64 {
        sys::section_len(&self.0)
    }

    /// The rights of this handle.
    #[doc(alias = "GrantedAccess")]
    pub fn access(&self) -> Access {
        sys::section_access(&self.0)
    }

    /// Another handle, with the same rights.
    #[doc(alias = "DUPLICATE_SAME_ACCESS")]
    pub fn try_clone(&self) -> Result<Self> {
        self.with_access(self.access())
    }

    /// Another handle, with these rights.
    #[doc(alias = "DuplicateHandle")]
    pub fn with_access(&self, access: Access) -> Result<Self> {
        sys::duplicate_section(&self.0, access).map(Self)
    }

    /// What it holds.
    pub fn kind(&self) -> crate::SectionKind {
        sys::section_kind(&self.0).0
    }

    /// Whether a file is behind it. If none is, no access to a committed page can fail.
    #[doc(alias = "SEC_FILE")]
    pub fn has_file(&self) -> bool {
        sys::section_kind(&self.0).1
    }
}

/// Makes a section over `file`, or with no file. If `name` is taken, this opens that section
/// instead, whatever its length, and also returns `true`.
#[doc(alias = "CreateFileMapping2")]
pub fn create_section(
    file: Option<&File>,
    request: &SectionRequest,
    name: Option<&Name>,
) -> Result<(Section, bool)> {
    request.check(file.is_some(), sys::large_page_size)?;
    check_node(request.node)?;
    sys::create_section(file, request, name).map(|(section, existed)| (Section(section), existed))
}

/// Opens the section called `name`, with these rights.
#[doc(alias = "OpenFileMapping")]
pub fn open_section(name: &Name, access: Access) -> Result<Section> {
    sys::open_section(name, access).map(Section)
}

/// Takes the handle that [`Process::give_section`](super::Process::give_section) put here.
///
/// # Safety
/// `handle` is a value that call returned for this process, and is taken only once.
pub unsafe fn take_section(handle: usize) -> Result<Section> {
    // SAFETY: the handle was made for this process, and has no other owner.
    unsafe { sys::take_section(handle) }.map(Section)
}

#[inline]
pub(super) fn checked(request: &ViewRequest) -> Result<ViewRequest> {
    let request = request.checked(&sys::system(), sys::large_page_size)?;
    check_node(request.placement.node).map(|()| request)
}

/// Maps a file with no section handle, so the view holds no descriptor.
///
/// # Safety
/// If it replaces a placeholder, the caller owns that.
pub(crate) unsafe fn map_file(
    file: &File,
    metadata: &std::fs::Metadata,
    request: &ViewRequest,
) -> Result<Mapping> {
    // SAFETY: the caller owns any placeholder.
    unsafe { sys::map_file(file, metadata, &checked(request)?) }
}

/// Cuts a view in two at the page boundary `at`. The pages keep their data and protection.
///
/// `view` is the whole of a view that replaced a placeholder, and shows `section` from `offset`.
/// Linux leaves the pages alone. Windows maps them anew, so they fault for a moment, and the
/// private copies of a copy-on-write view would be lost: such a view is refused on both systems.
///
/// # Safety
/// The caller owns the view, and nothing borrows it.
pub unsafe fn split_view(
    section: &Section,
    view: std::ops::Range<usize>,
    offset: u64,
    at: usize,
) -> Result<()> {
    let span = covering(view.start, view.len())?;
    if !at.is_multiple_of(sys::system().page_size) || at <= span.start || at >= span.end {
        return Err(Error::invalid("the cut is not a page boundary inside the view").with_value(at));
    }
    if super::query(span.start)?
        .allocation_protection
        .is_some_and(|first| first.base().is_copy_on_write())
    {
        return Err(Error::invalid("a copy-on-write view cannot be cut"));
    }
    // SAFETY: the caller owns the view, and nothing borrows it.
    unsafe { sys::split_view(&section.0, span, offset, at) }
}
