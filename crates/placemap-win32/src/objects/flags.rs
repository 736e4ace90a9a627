//! The flags of a handle.

use super::{handle, inherit, object::Handle, table};
use crate::abi::argument::{Bool, Pointer};
use crate::abi::error::{require, succeeds};
use crate::abi::export::companions;
use windows_sys::Win32::Foundation::*;

companions!(GetHandleInformation, SetHandleInformation);

extern "C" fn GetHandleInformation(object: Handle, out: Pointer<u32>) -> Bool {
    succeeds(|| {
        handle::get(object)?;
        out.set(
            table::get(handle::in_table(object)?)
                .is_some_and(|entry| entry.bequest.lock().is_ok_and(|bequest| bequest.is_some()))
                .into(),
        )
    })
}

extern "C" fn SetHandleInformation(object: Handle, mask: u32, flags: u32) -> Bool {
    succeeds(|| {
        handle::get(object).and(require(
            mask & flags & HANDLE_FLAG_PROTECT_FROM_CLOSE == 0,
            ERROR_NOT_SUPPORTED,
        ))?;
        let is_changed = mask & HANDLE_FLAG_INHERIT != 0 && handle::descriptor_of(object).is_none();
        if is_changed {
            inherit::set(handle::in_table(object)?, flags & HANDLE_FLAG_INHERIT != 0)
        } else {
            Ok(())
        }
    })
}
