//! Requests for new sections, and how a view must fit its section.

use super::{Access, Caching, Error, ErrorKind, Protection, Result, SystemInfo, ViewRequest};

/// What a section holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum SectionKind {
    /// Committed pages, or the bytes of a file.
    #[doc(alias = "SEC_COMMIT")]
    #[default]
    Committed,
    /// Pages that fault until they are committed through a view. Over a file it has no effect.
    #[doc(alias = "SEC_RESERVE")]
    Reserved,
    /// Committed large pages, with no file.
    #[doc(alias = "SEC_LARGE_PAGES")]
    LargePages,
    /// A PE file, laid out and protected as it asks.
    #[doc(alias = "SEC_IMAGE")]
    Image,
    /// An image that cannot be executed.
    #[doc(alias = "SEC_IMAGE_NO_EXECUTE")]
    ImageNoExecute,
}

impl SectionKind {
    pub(crate) const fn is_image(self) -> bool {
        matches!(self, Self::Image | Self::ImageNoExecute)
    }
}

/// A new section.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SectionRequest {
    /// What it holds.
    pub kind: SectionKind,
    /// Its length. Over a file, 0 means the file's length, and more grows the file.
    pub len: u64,
    /// The most that its views may do. It cannot be no-access or execute alone.
    pub protection: Protection,
    /// The caching attribute of its views.
    pub caching: Caching,
    /// The NUMA node to prefer for its pages.
    pub node: Option<u32>,
}

impl SectionRequest {
    /// A request for committed pages, or for the bytes of a file.
    pub fn new(len: u64, protection: Protection) -> Self {
        Self { kind: SectionKind::Committed, len, protection, caching: Caching::Cached, node: None }
    }

    pub(crate) fn check(
        &self,
        on_file: bool,
        large_page_size: fn() -> Option<usize>,
    ) -> Result<()> {
        if matches!(self.protection, Protection::NoAccess | Protection::Execute) {
            return Err(Error::invalid("a section must be readable"));
        }
        if self.kind.is_image() && self.caching != Caching::Cached {
            return Err(Error::invalid("an image takes no caching attribute"));
        }
        if self.kind.is_image() && !on_file {
            return Err(Error::new(ErrorKind::BadImage, "an image needs a file"));
        }
        if self.len == 0 && !on_file {
            return Err(Error::invalid("a section with no file needs a length"));
        }
        if self.len > 1 << 62 && !on_file {
            return Err(Error::from(ErrorKind::CommitLimit).with_value(self.len as usize));
        }
        if self.len >= 1 << 54 && on_file {
            return Err(Error::invalid("no section is that long").beyond(self.len, (1 << 54) - 1));
        }
        if self.kind == SectionKind::LargePages {
            let size = large_page_size().ok_or(ErrorKind::NoLargePages)?;
            if on_file || !self.len.is_multiple_of(size as u64) {
                let why = "a large-page section has no file, and is a whole number of large pages";
                return Err(Error::invalid(why).with_value(self.len as usize));
            }
        }
        Ok(())
    }

    /// The length of this section over a file of `file_len` bytes.
    #[allow(dead_code, reason = "only the Linux engine needs it")]
    pub(crate) fn len_over(&self, file_len: u64) -> Result<u64> {
        match self.len {
            0 if file_len == 0 => Err(ErrorKind::InvalidFile.into()),
            0 => Ok(file_len),
            len if len > file_len && !self.protection.view_may_become(Protection::ReadWrite) => {
                Err(Error::from(ErrorKind::FileTooShort).with_value(len as usize))
            }
            len => Ok(len),
        }
    }
}

/// What decides whether a handle can give a view.
pub(crate) struct SectionFacts {
    pub len: u64,
    /// The rights of the handle.
    pub access: Access,
    /// What the section's protection allows.
    pub allowed: Access,
    pub is_file: bool,
    pub is_image: bool,
    pub is_large: bool,
}

impl SectionFacts {
    /// Checks `view`, and gives its exact length.
    #[inline]
    pub fn admit(&self, view: &ViewRequest, system: fn() -> SystemInfo) -> Result<usize> {
        let denied = |why| Error::new(ErrorKind::AccessDenied, why);
        let protection = view.widest();
        let needed = protection.access_needed();
        if !self.access.covers(needed) {
            return Err(denied("the handle lacks a right that the view needs"));
        }
        if !self.allowed.covers(needed) {
            return Err(Error::invalid("the section's protection does not allow that view"));
        }
        if self.is_image && view.placement.replace {
            return Err(Error::invalid("an image cannot replace a placeholder"));
        }
        if view.reserve && !self.is_file {
            return Err(Error::invalid("only a view of a file can be reserved"));
        }
        if view.reserve && !self.allowed.covers(Access::WRITE) {
            return Err(denied("a reserved view needs a writable section"));
        }
        if view.large_pages && (!self.is_large || protection.is_copy_on_write()) {
            return Err(Error::invalid("large pages need a shared view of a large-page section"));
        }
        let rest = self.len.saturating_sub(view.offset);
        match view.len {
            0 if rest == 0 => {
                Err(Error::invalid("the offset is not in the section")
                    .beyond(view.offset, self.len))
            }
            0 if view.placement.address == 0 => Ok(rest as usize),
            0 => view.placement.check_extent(rest as usize, &system()).map(|()| rest as usize),
            len if len as u64 <= rest => Ok(len),
            len if view.reserve && view.offset.saturating_add(len as u64) < 1 << 62 => Ok(len),
            len => {
                let why = if self.is_file {
                    "the range ends beyond the end of the file"
                } else {
                    "the range ends beyond the end of the section"
                };
                Err(denied(why).beyond(view.offset.saturating_add(len as u64), self.len))
            }
        }
    }
}
