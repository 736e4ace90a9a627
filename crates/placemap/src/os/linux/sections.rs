//! Sections as descriptors, and the list of their names.

use crate::raw::{Name, PageProtection};
use crate::sys::{self, native};
use crate::{Error, Result, Section};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

/// The descriptor has no more access than the handle. Another process that receives it gets the
/// section back with [`Section::try_from`]. If the program has closed it, this gives a number that
/// is not open.
impl AsFd for Section {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// Takes over a section's descriptor. Any other file becomes a section of its whole length.
impl TryFrom<OwnedFd> for Section {
    type Error = Error;

    fn try_from(fd: OwnedFd) -> Result<Self> {
        sys::Section::from_owned_descriptor(fd).map(Self)
    }
}

/// Like [`Section::try_from`], but the caller keeps the descriptor.
pub fn section_from_descriptor(fd: BorrowedFd) -> Result<Section> {
    sys::Section::from_descriptor(fd)?.checked().map(Section)
}

/// The protection and the caching that the section was made with, whatever this handle's rights.
pub fn section_protection(section: &Section) -> PageProtection {
    let layout = &section.0.object.layout;
    PageProtection::from(layout.protection).settled(layout.caching)
}

/// Whether users who are not trusted may have the section, as with a name for all users.
///
/// A descriptor does not always show that. Its receiver calls [`expect_untrusted_peers`].
pub fn has_untrusted_peers(section: &Section) -> bool {
    section.0.object.is_public()
}

/// Lets later views of the section outlast a peer that cuts its file or clears its page map.
pub fn expect_untrusted_peers(section: &Section) {
    section.0.object.note_public();
}

/// A section whose name is alive.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct NamedSection {
    /// Its name.
    pub name: Name,
    /// Its length in bytes.
    pub len: u64,
    /// The processes that hold a handle to it, in ascending order.
    pub holders: Vec<u32>,
    /// The device and inode of its memory or file, as `/proc` shows them for its views.
    pub file: (u64, u64),
}

/// Lists this user's named sections.
pub fn named_sections() -> Result<Vec<NamedSection>> {
    let sections = native::list()?
        .into_iter()
        .filter(|listed| listed.layout.backing != native::Backing::Waitable);
    Ok(sections
        .map(|listed| NamedSection {
            name: listed.name,
            len: listed.layout.len,
            holders: listed.holders,
            file: listed.identity,
        })
        .collect())
}
