//! Security attributes. Objects belong to one user here.

use crate::abi::argument::Pointer;
use crate::abi::error::require;
use placemap::Result;
use windows_sys::Win32::Foundation::ERROR_NOT_SUPPORTED;
use windows_sys::Win32::Security::{SE_DACL_PRESENT, SECURITY_ATTRIBUTES, SECURITY_DESCRIPTOR};

pub type Security = Pointer<SECURITY_ATTRIBUTES>;

/// Tells whether the handle is to be inherited. A list of rights could not be honoured, so it is
/// refused. A descriptor without one asks for no restriction, and the object stays its user's.
pub fn check(security: Security) -> Result<bool> {
    let Some(given) = security.get_if_given()? else { return Ok(false) };
    // SAFETY: the caller has lent the descriptor with the attributes.
    let descriptor =
        unsafe { Pointer::to(given.lpSecurityDescriptor.cast::<SECURITY_DESCRIPTOR>()) };
    if !descriptor.is_null() {
        let [revision, _, low, high] = descriptor.cast::<[u8; 4]>(0).get()?;
        require(
            revision == 1 && u16::from_le_bytes([low, high]) & !(SE_DACL_PRESENT | 8) == 0,
            ERROR_NOT_SUPPORTED,
        )?;
        require(descriptor.get()?.Dacl.is_null(), ERROR_NOT_SUPPORTED)?;
    }
    Ok(given.bInheritHandle != 0)
}
