//! Objects that all users may open.

use super::{HERE, own};
use crate::model::Name;
use std::os::windows::io::{AsRawHandle, BorrowedHandle};
use std::ptr::{null, null_mut};
use windows_sys::Win32::Foundation::DuplicateHandle;
use windows_sys::Win32::Security::*;
use windows_sys::Win32::Storage::FileSystem::READ_CONTROL;

/// Runs `create` with the attributes for an object of that name: a null DACL, or the default.
pub fn with_attributes<T>(
    name: Option<&Name>,
    create: impl FnOnce(*const SECURITY_ATTRIBUTES) -> T,
) -> T {
    let mut descriptor =
        SECURITY_DESCRIPTOR { Revision: 1, Control: SE_DACL_PRESENT, ..Default::default() };
    let attributes = SECURITY_ATTRIBUTES {
        nLength: size_of::<SECURITY_ATTRIBUTES>() as u32,
        lpSecurityDescriptor: (&raw mut descriptor).cast(),
        bInheritHandle: 0,
    };
    create(if name.is_some_and(Name::is_for_all_users) { &attributes } else { null() })
}

pub fn has_null_dacl(object: BorrowedHandle) -> bool {
    // A descriptor with a list does not fit.
    let mut found = SECURITY_DESCRIPTOR_RELATIVE::default();
    let (mut handle, mut needed, room) = (null_mut(), 0, size_of_val(&found) as u32);
    // SAFETY: the object's handle is open, the first call makes one, and the second is told the local's size.
    let is_read = unsafe {
        DuplicateHandle(HERE, object.as_raw_handle(), HERE, &mut handle, READ_CONTROL, 0, 0) != 0
            && own(handle).is_ok_and(|handle| {
                GetKernelObjectSecurity(
                    handle.as_raw_handle(),
                    DACL_SECURITY_INFORMATION,
                    (&raw mut found).cast(),
                    room,
                    &mut needed,
                ) != 0
            })
    };
    is_read && found.Control & SE_DACL_PRESENT != 0 && found.Dacl == 0
}
