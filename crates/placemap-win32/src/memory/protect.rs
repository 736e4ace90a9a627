//! Protection, and what goes with executable memory.

use crate::abi::argument::{Bool, Pointer};
use crate::abi::error::{fail, reply, require, succeeds};
use crate::abi::{export::exports, program_heap};
use crate::objects::handle::{self, CURRENT};
use crate::objects::object::Handle;
use placemap::raw::{self, PageProtection};
use placemap::{Result, os, page_size};
use windows_sys::Win32::Foundation::*;
use windows_sys::Win32::System::Memory::{CFG_CALL_TARGET_INFO, PAGE_NOACCESS};
use windows_sys::Win32::System::Threading::PROCESS_VM_OPERATION;

exports!(
    VirtualProtect,
    VirtualProtectFromApp,
    VirtualProtectEx,
    SetProcessValidCallTargets,
    FlushInstructionCache,
    PlacemapGiveUpCodeGeneration,
    PlacemapIsValidCallTarget,
    PlacemapCheckCallTarget
);

/// Applies the code-generation policy, as the FromApp calls do.
pub fn permitted(protect: u32) -> Result<u32> {
    if let Ok(protection) = PageProtection::from_bits(protect & 0xFF) {
        raw::check_code_generation(protection.base())?;
    }
    Ok(protect)
}

/// # Safety
/// The caller may change the protection of the pages.
#[inline(always)]
pub unsafe fn protect(
    process: Handle,
    address: usize,
    size: usize,
    protect: u32,
    old: Pointer<u32>,
) -> Result<()> {
    let (out, protection) = (old.output(1)?, PageProtection::from_bits(protect)?);
    program_heap::distrust(address, size);
    handle::in_process(
        process,
        PROCESS_VM_OPERATION,
        #[inline(always)]
        |process| {
            // A variable in the pages themselves may not be writable afterwards.
            let page = page_size();
            let early = old.address().wrapping_add(3).wrapping_sub(address & !(page - 1))
                < size.saturating_add(2 * page)
                && (!protection.base().is_writable() || protection.is_guard());
            if early {
                out.put(process.query(address)?.protection.map_or(0, PageProtection::bits));
            }
            // SAFETY: the pages are the caller's, and C borrows nothing.
            match unsafe { process.protect(address, size, protection) } {
                Ok(_) if early => {}
                Ok(before) => out.put(before.bits()),
                Err(error) => {
                    if error.win32_code() == ERROR_INVALID_ADDRESS {
                        out.put(PAGE_NOACCESS);
                    }
                    return Err(error);
                }
            }
            Ok(())
        },
    )
}

unsafe extern "C" fn VirtualProtect(at: usize, size: usize, new: u32, old: Pointer<u32>) -> Bool {
    // SAFETY: the caller may change the protection of the pages.
    succeeds(|| unsafe { protect(CURRENT, at, size, new, old) })
}

unsafe extern "C" fn VirtualProtectFromApp(
    at: usize,
    size: usize,
    new: u32,
    old: Pointer<u32>,
) -> Bool {
    // SAFETY: the caller may change the protection of the pages.
    reply(|| permitted(new).map(|new| unsafe { VirtualProtect(at, size, new, old) }))
}

unsafe extern "C" fn VirtualProtectEx(
    process: Handle,
    at: usize,
    size: usize,
    new: u32,
    old: Pointer<u32>,
) -> Bool {
    // SAFETY: the caller may change the protection of the pages.
    succeeds(|| unsafe { protect(process, at, size, new, old) })
}

unsafe extern "C" fn SetProcessValidCallTargets(
    process: Handle,
    at: usize,
    size: usize,
    count: u32,
    targets: Pointer<CFG_CALL_TARGET_INFO>,
) -> Bool {
    const VALID: usize = 1;
    const PROCESSED: usize = 2;
    succeeds(|| {
        handle::require_current(process, PROCESS_VM_OPERATION)?;
        let Some(end) = at.checked_add(size).filter(|_| count != 0) else {
            return fail(ERROR_INVALID_PARAMETER);
        };
        let (targets, mut lowest) = (targets.output(count as usize)?, 0);
        for CFG_CALL_TARGET_INFO { Offset, Flags } in targets.iter() {
            let valid = (lowest..size).contains(&Offset) && (at + Offset).is_multiple_of(16);
            require(valid && Flags & !(VALID | PROCESSED) == 0, ERROR_INVALID_PARAMETER)?;
            lowest = Offset + 1;
        }
        for (index, CFG_CALL_TARGET_INFO { Offset, Flags }) in targets.iter().enumerate() {
            // SAFETY: the caller owns the region.
            unsafe { raw::set_call_target(at..end, Offset, Flags & VALID != 0) }?;
            targets.set(index, CFG_CALL_TARGET_INFO { Offset, Flags: Flags | PROCESSED });
        }
        Ok(())
    })
}

/// Writes to another process flush its cache themselves.
extern "C" fn FlushInstructionCache(process: Handle, at: usize, size: usize) -> Bool {
    let (at, size) = if at == 0 { (0, raw::system_info().highest_address) } else { (at, size) };
    succeeds(|| {
        handle::in_process(handle::or_current(process), 0, |process| {
            if size == 0 || !process.is_current() {
                Ok(())
            } else {
                raw::flush_instruction_cache(at, size)
            }
        })
    })
}

extern "C" fn PlacemapGiveUpCodeGeneration() {
    raw::give_up_code_generation();
}

extern "C" fn PlacemapIsValidCallTarget(at: usize) -> Bool {
    reply(|| os::is_valid_call_target(at).map(Bool::from))
}

extern "C" fn PlacemapCheckCallTarget(at: usize) {
    os::check_call_target(at);
}
