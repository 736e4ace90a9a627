//! Security attributes. Objects belong to one user here.

use crate::abi::argument::{Bool, Pointer};
use crate::abi::error::{require, succeeds};
use crate::abi::export::companions;
use placemap::Result;
use windows_sys::Win32::Foundation::{ERROR_NOT_SUPPORTED, ERROR_UNKNOWN_REVISION};
use windows_sys::Win32::Security::{SE_DACL_PRESENT, SECURITY_ATTRIBUTES, SECURITY_DESCRIPTOR};

companions!(InitializeSecurityDescriptor, SetSecurityDescriptorDacl);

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

extern "C" fn InitializeSecurityDescriptor(
    out: Pointer<SECURITY_DESCRIPTOR>,
    revision: u32,
) -> Bool {
    succeeds(|| {
        require(revision == 1, ERROR_UNKNOWN_REVISION)
            .and_then(|()| out.set(SECURITY_DESCRIPTOR { Revision: 1, ..Default::default() }))
    })
}

extern "C" fn SetSecurityDescriptorDacl(
    descriptor: Pointer<SECURITY_DESCRIPTOR>,
    present: Bool,
    list: usize,
    _defaulted: Bool,
) -> Bool {
    succeeds(|| {
        let (control, list) = if present != 0 { (SE_DACL_PRESENT, list) } else { (0, 0) };
        let before = descriptor.get()?;
        descriptor.set(SECURITY_DESCRIPTOR {
            Control: before.Control & !SE_DACL_PRESENT | control,
            Dacl: crate::abi::argument::pointer(list),
            ..before
        })
    })
}
