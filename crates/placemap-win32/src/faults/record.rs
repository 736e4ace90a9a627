//! A fault, in the structures that Windows' handlers take.

use super::context::{self, Context};
use placemap::raw::{Fault, FaultAccess, FaultKind};
use windows_sys::Win32::Foundation::*;
use windows_sys::Win32::System::Diagnostics::Debug::*;

pub type Handler = unsafe extern "C" fn(*mut EXCEPTION_POINTERS) -> i32;

pub fn record_of(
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

/// Shows the fault to `judge`. If that returns `true`, the thread takes on the registers it has left.
pub fn present(fault: &Fault, judge: impl FnOnce(*mut EXCEPTION_POINTERS) -> bool) -> bool {
    let mut record = record_of(fault.kind, fault.access, fault.address, fault.instruction());
    let mut context = Context(CONTEXT::default());
    // SAFETY: a fault's context is the live `ucontext_t` of the signal that is being handled.
    unsafe {
        let machine = &raw mut (*fault.context().cast::<libc::ucontext_t>()).uc_mcontext;
        context::transfer(&mut context.0, &mut *machine, false);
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
