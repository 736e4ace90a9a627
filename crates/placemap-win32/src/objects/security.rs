//! Security attributes. An object is its user's, or everybody's.

use crate::abi::argument::{Bool, Pointer};
use crate::abi::error::{require, succeeds};
use crate::abi::export::companions;
use placemap::{Result, raw::Name};
use windows_sys::Win32::Foundation::{ERROR_NOT_SUPPORTED, ERROR_UNKNOWN_REVISION};
use windows_sys::Win32::Security::{
    SE_DACL_DEFAULTED, SE_DACL_PRESENT, SECURITY_ATTRIBUTES, SECURITY_DESCRIPTOR,
};

companions!(InitializeSecurityDescriptor, SetSecurityDescriptorDacl);

pub type Security = Pointer<SECURITY_ATTRIBUTES>;

/// What the attributes of a new object ask for.
#[derive(Default)]
pub struct Wishes {
    pub is_inheritable: bool,
    /// It has a null DACL, which lets everybody in.
    pub is_for_all_users: bool,
}

impl Wishes {
    /// Only a global name lets other users find the object.
    pub fn applied_to(&self, name: Option<Name>) -> Option<Name> {
        let shared = name
            .as_ref()
            .filter(|_| self.is_for_all_users)
            .and_then(|name| name.clone().for_all_users().ok());
        shared.or(name)
    }
}

/// Tells whether it has a null DACL. A list of rights could not be honoured, so it is refused.
pub fn check_descriptor(descriptor: Pointer<SECURITY_DESCRIPTOR>) -> Result<bool> {
    if descriptor.is_null() {
        return Ok(false);
    }
    let [revision, _, low, high] = descriptor.cast::<[u8; 4]>(0).get()?;
    let control = u16::from_le_bytes([low, high]);
    require(
        revision == 1 && control & !(SE_DACL_PRESENT | SE_DACL_DEFAULTED) == 0,
        ERROR_NOT_SUPPORTED,
    )?;
    require(descriptor.get()?.Dacl.is_null(), ERROR_NOT_SUPPORTED)?;
    Ok(control & SE_DACL_PRESENT != 0)
}

pub fn check(security: Security) -> Result<Wishes> {
    let Some(given) = security.get_if_given()? else { return Ok(Wishes::default()) };
    // SAFETY: the caller has lent the descriptor with the attributes.
    let descriptor = unsafe { Pointer::to(given.lpSecurityDescriptor.cast()) };
    Ok(Wishes {
        is_inheritable: given.bInheritHandle != 0,
        is_for_all_users: check_descriptor(descriptor)?,
    })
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
