//! The calls that add vectored handlers, `PlacemapTry`, and their like.

use super::record::{self, Handler};
use super::{blocks, dispatch, vectored};
use crate::abi::argument::{Bool, Pointer};
use crate::abi::error::{fail, reply, succeeds};
use crate::abi::export::exports;
use placemap::raw;
use windows_sys::Win32::Foundation::*;
use windows_sys::Win32::System::Diagnostics::Debug::*;

exports!(
    AddVectoredExceptionHandler,
    RemoveVectoredExceptionHandler,
    PlacemapTry,
    PlacemapCallHost,
    PlacemapPrepareThread
);

unsafe extern "C" fn AddVectoredExceptionHandler(first: u32, handler: Option<Handler>) -> isize {
    reply(|| {
        let Some(handler) = handler else { return fail(ERROR_INVALID_PARAMETER) };
        dispatch::ask_for_exceptions()?;
        // SAFETY: Windows too demands a handler that is fit to interrupt any code.
        unsafe { vectored::add(first != 0, handler) }
    })
}

extern "C" fn RemoveVectoredExceptionHandler(token: isize) -> u32 {
    vectored::remove(token).into()
}

unsafe extern "C" fn PlacemapTry(
    callback: Option<unsafe extern "C" fn(usize)>,
    argument: usize,
    out: Pointer<EXCEPTION_RECORD>,
) -> Bool {
    succeeds(|| {
        out.set_if_given(EXCEPTION_RECORD::default())?;
        let Some(callback) = callback else { return fail(ERROR_INVALID_PARAMETER) };
        // SAFETY: the header asks for a callback that can be left at any faulting instruction.
        let Err(trap) = blocks::hide(|| unsafe { raw::catch(|| callback(argument)) })? else {
            return Ok(());
        };
        let record = record::of_access(trap.kind, trap.access, trap.address, trap.instruction);
        out.set_if_given(record)?;
        fail(crate::abi::status::to_code(record.ExceptionCode))
    })
}

unsafe extern "C-unwind" fn PlacemapCallHost(
    callback: Option<unsafe extern "C-unwind" fn(usize)>,
    argument: usize,
) {
    if let Some(callback) = callback {
        // SAFETY: the callback and its argument are the program's.
        blocks::hide(|| unsafe { callback(argument) });
    }
}

extern "C" fn PlacemapPrepareThread() -> Bool {
    succeeds(raw::prepare_thread)
}
