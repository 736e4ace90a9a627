//! The one handler that sees every signal of an instruction, before the host's handler and after it.

use super::context::{self, Signal};
use super::moving;
use crate::model::FaultAccess;
use crate::sys::handlers::Fault;
use crate::sys::linux::kernel::maps::{Maps, Vma};
use crate::sys::linux::ledger::runs;
use std::ffi::c_void;
use std::sync::atomic::{AtomicPtr, Ordering::SeqCst};

/// No stack is longer.
const LONGEST_STACK: usize = 64 << 30;

pub type Handler = fn(&Exception) -> bool;

static HANDLER: AtomicPtr<()> = AtomicPtr::new(std::ptr::null_mut());

#[derive(Clone, Copy, PartialEq)]
pub enum Chance {
    First,
    Last,
}

/// A signal that an instruction has raised.
#[derive(Debug)]
pub struct Exception<'a> {
    /// The signal's number.
    pub signal: i32,
    /// Its `si_code`.
    pub code: i32,
    /// The fault, if an access to memory has raised it.
    pub fault: Option<&'a Fault>,
    /// Nobody has taken it, and the process is about to end.
    pub is_last_chance: bool,
    context: *mut c_void,
    has_host: bool,
}

impl Exception<'_> {
    /// The thread's `ucontext_t`. Changes take effect when the thread resumes.
    pub fn context(&self) -> *mut c_void {
        self.context
    }

    /// Whether it seems to come from a runtime's managed code, and not from a call that was made with
    /// the stack pointer at `frame`.
    ///
    /// So it does if the process had a handler before ours, the memory is not the library's, and the
    /// thread is on another stack, or runs code that neither a file nor the library has supplied.
    pub fn seems_managed(&self, frame: usize) -> bool {
        let is_ours = |address| runs::get(address).is_some();
        let is_our_fault =
            |fault: &Fault| fault.access == FaultAccess::Execute || is_ours(fault.address);
        if !self.has_host || self.fault.is_some_and(is_our_fault) {
            return false;
        }
        // SAFETY: an `Exception` exists only while its context is live.
        let (instruction, stack, alternate) = unsafe {
            let alternate = (*self.context.cast::<libc::ucontext_t>()).uc_stack;
            (
                *context::instruction_pointer(self.context),
                *context::stack_pointer(self.context),
                alternate,
            )
        };
        let is_in_a_handler = stack.wrapping_sub(alternate.ss_sp.addr()) < alternate.ss_size
            || moving::is_on_lent_stack(stack);
        let is_on_another_stack =
            frame.abs_diff(stack) > LONGEST_STACK && !is_in_a_handler && !is_ours(stack);
        let mapping = || Maps::open().and_then(|maps| maps.at(instruction)).ok().flatten();
        // SAFETY: the call takes a number.
        let kernels_code = unsafe { libc::getauxval(libc::AT_SYSINFO_EHDR) } as usize;
        let is_generated = |it: Vma| it.shared || it.inode == 0 && !it.span.contains(kernels_code);
        is_on_another_stack || !is_ours(instruction) && mapping().is_some_and(is_generated)
    }
}

pub fn set_handler(handler: Handler) {
    // A later one does not count.
    _ = HANDLER.compare_exchange(std::ptr::null_mut(), handler as *mut (), SeqCst, SeqCst);
}

/// Tells whether the handler has taken it.
///
/// # Safety
/// This thread is handling the signal.
pub unsafe fn offer(signal: Signal, fault: Option<&Fault>, chance: Chance, has_host: bool) -> bool {
    // SAFETY: the value is null or a `Handler`, and the details are live.
    let (handler, code) = unsafe {
        (
            std::mem::transmute::<*mut (), Option<Handler>>(HANDLER.load(SeqCst)),
            (*signal.info).si_code,
        )
    };
    let (context, is_last_chance) = (signal.context.cast(), chance == Chance::Last);
    handler.is_some_and(|handler| {
        handler(&Exception {
            signal: signal.number,
            code,
            fault,
            is_last_chance,
            context,
            has_host,
        })
    })
}
