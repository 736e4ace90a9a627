//! The vectored exception handler. It is added when a feature first needs it.

use super::check_address;
use crate::model::{FaultAccess, FaultKind, Result};
use crate::sys::{copy, handlers};
use std::{ffi::c_void, sync::OnceLock};
use windows_sys::Win32::Foundation::{
    EXCEPTION_ACCESS_VIOLATION, EXCEPTION_GUARD_PAGE, EXCEPTION_IN_PAGE_ERROR,
};
use windows_sys::Win32::System::Diagnostics::Debug::*;
use windows_sys::Win32::System::LibraryLoader::*;

#[inline]
pub(crate) fn catch_faults() -> Result<()> {
    static ADDED: OnceLock<Result<()>> = OnceLock::new();
    *ADDED.get_or_init(|| {
        copy::tune();
        let (flags, mut module) = (
            GET_MODULE_HANDLE_EX_FLAG_FROM_ADDRESS | GET_MODULE_HANDLE_EX_FLAG_PIN,
            std::ptr::null_mut(),
        );
        // SAFETY: with the first flag, the name is an address in the module.
        super::check(unsafe { GetModuleHandleExW(flags, handle as *const u16, &mut module) })?;
        // SAFETY: the handler has the right signature, and its module now stays loaded.
        check_address(unsafe { AddVectoredExceptionHandler(1, Some(handle)) }).map(drop)
    })
}

/// The program counter, the copy's two watch registers, and its two results.
unsafe fn registers(context: *mut CONTEXT) -> [*mut usize; 5] {
    // SAFETY: the caller passes a live context.
    unsafe {
        let c = context;
        #[cfg(target_arch = "x86_64")]
        let all = [
            &raw mut (*c).Rip,
            &raw mut (*c).Rdx,
            &raw mut (*c).R8,
            &raw mut (*c).Rax,
            &raw mut (*c).Rdx,
        ];
        #[cfg(target_arch = "aarch64")]
        let all = {
            let x = (&raw mut (*c).Anonymous.X).cast::<u64>();
            [&raw mut (*c).Pc, x.add(2), x.add(4), x, x.add(1)]
        };
        all.map(<*mut u64>::cast)
    }
}

pub(crate) unsafe fn instruction_pointer(context: *mut c_void) -> *mut usize {
    // SAFETY: the caller passes a live context.
    unsafe { registers(context.cast())[0] }
}

pub(crate) unsafe fn stack_pointer(context: *mut c_void) -> *mut usize {
    let context = context.cast::<CONTEXT>();
    // SAFETY: the caller passes a live context.
    unsafe {
        #[cfg(target_arch = "x86_64")]
        let register = &raw mut (*context).Rsp;
        #[cfg(target_arch = "aarch64")]
        let register = &raw mut (*context).Sp;
        register.cast()
    }
}

/// Does what a `ret` would in a function without a frame, and gives the address to go on at. With
/// shadow stacks, Windows lets a handler resume only at such an address.
unsafe fn leave_leaf(context: *mut CONTEXT) -> usize {
    // SAFETY: the caller passes the live context of such a function.
    unsafe {
        #[cfg(target_arch = "x86_64")]
        let address = {
            (*context).Rsp += 8;
            *super::pointer((*context).Rsp as usize - 8).cast::<usize>()
        };
        #[cfg(target_arch = "aarch64")]
        let address = (*context).Anonymous.X[30] as usize;
        address
    }
}

unsafe extern "system" fn handle(exception: *mut EXCEPTION_POINTERS) -> i32 {
    // SAFETY: the system passes a live record and context, and `intercept` matches only inside
    // the copy routine.
    unsafe {
        let (record, context) = (&*(*exception).ExceptionRecord, (*exception).ContextRecord);
        let kind = match record.ExceptionCode {
            EXCEPTION_ACCESS_VIOLATION => FaultKind::AccessViolation,
            EXCEPTION_GUARD_PAGE => FaultKind::GuardPage,
            EXCEPTION_IN_PAGE_ERROR => FaultKind::InPage,
            _ => return EXCEPTION_CONTINUE_SEARCH,
        };
        let access = match record.ExceptionInformation[0] {
            0 => FaultAccess::Read,
            1 => FaultAccess::Write,
            _ => FaultAccess::Execute,
        };
        let address = record.ExceptionInformation[1];
        let [pc, watched, watched_len, first, second] = registers(context);
        if let Some((_, outcome)) = copy::intercept(*pc, (*watched, *watched_len), address, kind) {
            (*pc, *first, *second) = (leave_leaf(context), outcome.address, outcome.fault);
        } else if !handlers::offer(&handlers::Fault {
            kind,
            access,
            address,
            context: context.cast(),
        }) && !crate::sys::trap::spring(kind, access, address, context.cast())
        {
            return EXCEPTION_CONTINUE_SEARCH;
        }
        EXCEPTION_CONTINUE_EXECUTION
    }
}

/// An overflow has a code of its own, which no handler of ours gets.
pub(crate) fn is_stack_overflow(_: &handlers::Fault) -> bool {
    false
}
