//! Abandoning a call that faults.

use crate::model::{FaultAccess, FaultKind};
use std::cell::Cell;
use std::ffi::c_void;

/// A fault that has ended a call.
#[doc(alias = "EXCEPTION_RECORD")]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Trap {
    /// Why the access faulted.
    pub kind: FaultKind,
    /// What the instruction tried to do.
    pub access: FaultAccess,
    /// The address that it tried to reach.
    pub address: usize,
    /// The address of the instruction.
    pub instruction: usize,
}

/// One running call of [`run`]. The first two words say where the thread goes on. A fault clears the first.
#[repr(C)]
struct Landing {
    stack: usize,
    instruction: usize,
    caught: Option<Trap>,
}

thread_local! {
    #[allow(clippy::missing_const_for_thread_local, reason = "it is const; the lint errs for MinGW")]
    static INNERMOST: Cell<*mut Landing> = const { Cell::new(std::ptr::null_mut()) };
}

/// # Safety
/// This thread catches faults. `work` does not unwind, and can be left at any faulting instruction.
pub(crate) unsafe fn run(mut work: &mut dyn FnMut()) -> Option<Trap> {
    let mut landing = Landing { stack: 0, instruction: 0, caught: None };
    let shared = &raw mut landing;
    let outer = INNERMOST.replace(shared);
    // SAFETY: the landing outlives the call, and the caller allows `work` to be abandoned.
    unsafe { call_with_landing(&mut work, enter, shared) };
    INNERMOST.set(outer);
    landing.caught
}

/// Sends the thread to the landing of its innermost call, if it is in one.
///
/// # Safety
/// `context` is that of the fault that this thread is handling.
pub(super) unsafe fn spring(
    kind: FaultKind,
    access: FaultAccess,
    address: usize,
    context: *mut c_void,
) -> bool {
    // SAFETY: the pointer is null, or to the landing of a call that this thread is inside.
    unsafe {
        let Some(landing) = INNERMOST.get().as_mut() else { return false };
        let instruction = super::instruction_pointer(context).replace(landing.instruction);
        landing.caught = Some(Trap { kind, access, address, instruction });
        *super::stack_pointer(context) = std::mem::take(&mut landing.stack);
    }
    true
}

type Work<'a> = &'a mut dyn FnMut();

#[cfg(target_arch = "x86_64")]
extern "sysv64" fn enter(work: &mut Work) {
    work();
}

/// Saves the registers that a callee must keep, fills `landing`, and calls `function(work)`. The
/// landing is that call's return address, which a shadow stack allows, and restores them.
#[cfg(target_arch = "x86_64")]
#[unsafe(naked)]
unsafe extern "sysv64" fn call_with_landing(
    work: &mut Work,
    function: extern "sysv64" fn(&mut Work),
    landing: *mut Landing,
) {
    std::arch::naked_asm!(
        "push rbp; push rbx; push r12; push r13; push r14; push r15; push rdx",
        "mov [rdx], rsp",
        "lea rax, [rip + 2f]",
        "mov [rdx + 8], rax",
        "call rsi",
        // After a fault, the direction flag and the x87 registers are as some instruction left them.
        "2: pop rax; cmp qword ptr [rax], 0; jne 3f; cld; fnclex; emms",
        "3: pop r15; pop r14; pop r13; pop r12; pop rbx; pop rbp",
        "ret",
    )
}

#[cfg(target_arch = "aarch64")]
extern "C" fn enter(work: &mut Work) {
    work();
}

/// Saves the registers that a callee must keep, fills `landing`, and calls `function(work)`. The
/// landing is that call's return address, and restores them.
#[cfg(target_arch = "aarch64")]
#[unsafe(naked)]
unsafe extern "C" fn call_with_landing(
    work: &mut Work,
    function: extern "C" fn(&mut Work),
    landing: *mut Landing,
) {
    std::arch::naked_asm!(
        "stp x29, x30, [sp, #-16]!",
        "stp x19, x20, [sp, #-16]!",
        "stp x21, x22, [sp, #-16]!",
        "stp x23, x24, [sp, #-16]!",
        "stp x25, x26, [sp, #-16]!",
        "stp x27, x28, [sp, #-16]!",
        "stp d8, d9, [sp, #-16]!",
        "stp d10, d11, [sp, #-16]!",
        "stp d12, d13, [sp, #-16]!",
        "stp d14, d15, [sp, #-16]!",
        "mov x9, sp",
        "adr x10, 2f",
        "stp x9, x10, [x2]",
        "blr x1",
        "2: ldp d14, d15, [sp], #16",
        "ldp d12, d13, [sp], #16",
        "ldp d10, d11, [sp], #16",
        "ldp d8, d9, [sp], #16",
        "ldp x27, x28, [sp], #16",
        "ldp x25, x26, [sp], #16",
        "ldp x23, x24, [sp], #16",
        "ldp x21, x22, [sp], #16",
        "ldp x19, x20, [sp], #16",
        "ldp x29, x30, [sp], #16",
        "ret",
    )
}
