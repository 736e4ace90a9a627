//! What only this system has. On Linux: the list of named sections, and the check of call targets.

use super::section::record::{self, Directory};
use super::targets;
use crate::model::{Error, Name, Result};
use crate::{Section, sys};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

/// The descriptor has no more access than the handle. Another process that receives it gets the
/// section back with [`Section::try_from`].
impl AsFd for Section {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// Takes over a section's descriptor. Any other file becomes a section of its whole length.
impl TryFrom<OwnedFd> for Section {
    type Error = Error;

    fn try_from(fd: OwnedFd) -> Result<Self> {
        sys::Section::from_descriptor(fd).map(Self)
    }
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
}

/// Lists this user's named sections.
pub fn named_sections() -> Result<Vec<NamedSection>> {
    let mut sections = Vec::new();
    Directory::open()?.sweep(|record, file| {
        let mut holders = Vec::new();
        _ = record::find_holder(file, |pid, _| {
            holders.push(pid);
            Ok(None::<()>)
        });
        holders.dedup();
        if let (Ok(name), Ok(layout), false) =
            (Name::from_utf16(record.name()), record.layout(), holders.is_empty())
        {
            sections.push(NamedSection { name, len: layout.len, holders });
        }
    })?;
    Ok(sections)
}

/// Whether an indirect call to `address` is allowed.
///
/// Linux compilers emit no Control Flow Guard checks, so only callers of this function, or of
/// [`check_call_target`], are protected. Code that placemap did not allocate is always valid.
pub fn is_valid_call_target(address: usize) -> Result<bool> {
    targets::is_valid(address)
}

/// Ends the process with `SIGABRT` unless `address` [is a valid target](is_valid_call_target).
pub fn check_call_target(address: usize) {
    if is_valid_call_target(address) != Ok(true) {
        eprintln!("placemap: {address:#x} is not a valid call target");
        std::process::abort();
    }
}

#[doc(hidden)]
pub use super::internal_api as internal;
