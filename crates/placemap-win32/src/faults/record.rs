//! A signal, in the structures that Windows' handlers take.

use super::context::{self, Context};
use libc::{c_void, ucontext_t};
use placemap::os::Exception;
use placemap::raw::{Fault, FaultAccess, FaultKind};
use windows_sys::Win32::Foundation::*;
use windows_sys::Win32::System::Diagnostics::Debug::*;

pub type Handler = unsafe extern "C" fn(*mut EXCEPTION_POINTERS) -> i32;

pub fn of_access(
    kind: FaultKind,
    access: FaultAccess,
    address: usize,
    instruction: usize,
) -> EXCEPTION_RECORD {
    let mut record = EXCEPTION_RECORD {
        ExceptionCode: match kind {
            FaultKind::GuardPage => EXCEPTION_GUARD_PAGE,
            FaultKind::InPage => EXCEPTION_IN_PAGE_ERROR,
            _ => EXCEPTION_ACCESS_VIOLATION,
        },
        ExceptionAddress: std::ptr::with_exposed_provenance_mut(instruction),
        NumberParameters: 2,
        ..EXCEPTION_RECORD::default()
    };
    record.ExceptionInformation[0] = match access {
        FaultAccess::Read => 0,
        FaultAccess::Write => 1,
        FaultAccess::Execute => 8,
    };
    record.ExceptionInformation[1] = address;
    if kind == FaultKind::InPage {
        // Linux does not say why the page could not be had.
        record.NumberParameters = 3;
        record.ExceptionInformation[2] = STATUS_UNEXPECTED_IO_ERROR as u32 as usize;
    }
    record
}

pub fn of_fault(fault: &Fault) -> EXCEPTION_RECORD {
    let mut record = of_access(fault.kind, fault.access, fault.address, fault.instruction());
    if fault.is_stack_overflow() {
        record.ExceptionCode = EXCEPTION_STACK_OVERFLOW;
    }
    record
}

/// Gives `None` for a signal that Windows has no exception for.
pub fn of_exception(exception: &Exception) -> Option<EXCEPTION_RECORD> {
    use libc::{SI_KERNEL, SIGBUS, SIGFPE, SIGILL, SIGTRAP};
    if let Some(fault) = exception.fault {
        return Some(of_fault(fault));
    }
    // The kernel's values of `si_code`.
    const ILL_PRVOPC: i32 = 5;
    const ARITHMETIC: [i32; 7] = [
        EXCEPTION_INT_DIVIDE_BY_ZERO,
        EXCEPTION_INT_OVERFLOW,
        EXCEPTION_FLT_DIVIDE_BY_ZERO,
        EXCEPTION_FLT_OVERFLOW,
        EXCEPTION_FLT_UNDERFLOW,
        EXCEPTION_FLT_INEXACT_RESULT,
        EXCEPTION_FLT_INVALID_OPERATION,
    ];
    let code = match (exception.signal, exception.code) {
        (SIGILL, ILL_PRVOPC) => EXCEPTION_PRIV_INSTRUCTION,
        (SIGILL, _) => EXCEPTION_ILLEGAL_INSTRUCTION,
        (SIGFPE, cause) => *ARITHMETIC.get(cause as usize - 1)?,
        (SIGTRAP, SI_KERNEL | libc::TRAP_BRKPT) => EXCEPTION_BREAKPOINT,
        (SIGTRAP, libc::TRAP_TRACE) => EXCEPTION_SINGLE_STEP,
        (SIGBUS, _) => EXCEPTION_DATATYPE_MISALIGNMENT,
        _ => return None,
    };
    // SAFETY: an exception's context is live.
    let instruction = unsafe { context::instruction_pointer(exception.context().cast()) };
    // Linux reports the address after an `int3`, and Windows its own.
    let is_behind = cfg!(target_arch = "x86_64") && code == EXCEPTION_BREAKPOINT;
    Some(EXCEPTION_RECORD {
        ExceptionCode: code,
        ExceptionAddress: std::ptr::with_exposed_provenance_mut(
            instruction - usize::from(is_behind),
        ),
        NumberParameters: (code == EXCEPTION_BREAKPOINT).into(),
        ..EXCEPTION_RECORD::default()
    })
}

/// Shows the exception to `judge`. If that returns `true`, the thread takes on the registers it has left.
///
/// # Safety
/// `signal` is the context of the signal that this thread is handling.
pub unsafe fn present(
    mut record: EXCEPTION_RECORD,
    signal: *mut c_void,
    judge: impl FnOnce(*mut EXCEPTION_POINTERS) -> bool,
) -> bool {
    let mut context = Context(CONTEXT::default());
    // SAFETY: the signal's context is a live `ucontext_t`.
    unsafe {
        let machine = &raw mut (*signal.cast::<ucontext_t>()).uc_mcontext;
        context::transfer(&mut context.0, &mut *machine, false);
        context.start_at(record.ExceptionAddress.addr());
        let _modes = context.lend_float_modes();
        let resumes = judge(&mut EXCEPTION_POINTERS {
            ExceptionRecord: &mut record,
            ContextRecord: &mut context.0,
        });
        if resumes {
            context::transfer(&mut context.0, &mut *machine, true);
        }
        resumes
    }
}
