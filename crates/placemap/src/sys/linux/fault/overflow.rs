//! Telling a stack overflow from other faults.

use super::context;
use crate::model::{FaultAccess, FaultKind};
use crate::sys::handlers::Fault;
use crate::sys::linux::kernel::syscall::{abi, syscall};
use crate::sys::linux::ledger::runs;
use rustix::io::Errno;

/// As far below the stack pointer as a push, a call or a compiler's probe reaches.
const BELOW: usize = 4096;
const LONGEST_FRAME: usize = 16 << 20;

/// The access is just below the stack pointer, or above one that has itself left the stack. A stack
/// that the program has made of our pages is its own to grow.
pub fn is_stack_overflow(fault: &Fault) -> bool {
    // SAFETY: a fault's context is live.
    let stack = unsafe { *context::stack_pointer(fault.context()) };
    // SAFETY: the kernel only tries to read the set, before it refuses the first argument. Unlike our
    // other probe, this one lets the main stack grow.
    let has_left = || unsafe { syscall(abi::__NR_rt_sigprocmask, [usize::MAX, stack, 0, 8, 0, 0]) } == Err(Errno::FAULT);
    fault.kind == FaultKind::AccessViolation
        && fault.access != FaultAccess::Execute
        && runs::get(fault.address).is_none()
        && match fault.address.checked_sub(stack) {
            None => stack - fault.address <= BELOW,
            Some(above) => above < LONGEST_FRAME && has_left(),
        }
}
