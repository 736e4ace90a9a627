//! What only this system has. On Windows: the conversions between sections and handles.

use crate::model::{Error, Result};
use crate::{Section, sys};
use std::os::windows::io::{AsHandle, BorrowedHandle, OwnedHandle};

impl AsHandle for Section {
    fn as_handle(&self) -> BorrowedHandle<'_> {
        self.0.handle.as_handle()
    }
}

/// Takes over a section's handle, which needs the `SECTION_QUERY` right.
impl TryFrom<OwnedHandle> for Section {
    type Error = Error;

    fn try_from(handle: OwnedHandle) -> Result<Self> {
        sys::Section::from_handle(handle).map(Self)
    }
}
