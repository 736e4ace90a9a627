//! Stopping a thread after each of its instructions, with the trap flag of x86-64.

use crate::support::{available, rounds};
use std::cell::Cell;

/// A point between two instructions.
#[derive(Clone, Copy, Debug)]
pub struct Stop {
    pub number: usize,
    /// It is the last before a system call, or the first after one. The processor runs one more
    /// instruction after a system call before it traps.
    pub is_by_system_call: bool,
    /// No handler of an asynchronous signal could run here.
    pub are_signals_blocked: bool,
}

/// How the thread goes on from a stop.
#[derive(PartialEq)]
pub enum Next {
    Step,
    Run,
}

/// Gets the address of the next instruction, and whether signals are blocked.
type OnTrap<'a> = &'a mut dyn FnMut(*const u8, bool) -> Next;

thread_local! {
    /// While this thread is in `step`, it points to an `OnTrap` there.
    static ON_TRAP: Cell<*mut ()> = const { Cell::new(std::ptr::null_mut()) };
}

#[cfg(target_arch = "x86_64")]
mod processor {
    use super::{Next, ON_TRAP, OnTrap};

    const TRAP_FLAG: i64 = 0x100;

    extern "C" fn handle(_: i32, _: *mut libc::siginfo_t, context: *mut libc::ucontext_t) {
        // SAFETY: the context and `errno` are this thread's. The flag is set only inside `step`,
        // which keeps its `OnTrap` alive and leaves it alone meanwhile.
        unsafe {
            let (context, errno) = (&mut *context, *libc::__errno_location());
            let is_blocked = libc::sigismember(&context.uc_sigmask, libc::SIGUSR1) == 1;
            let registers = &mut context.uc_mcontext.gregs;
            let on_trap = &mut *ON_TRAP.get().cast::<OnTrap>();
            if on_trap(registers[libc::REG_RIP as usize] as *const u8, is_blocked) == Next::Run {
                registers[libc::REG_EFL as usize] &= !TRAP_FLAG;
            }
            *libc::__errno_location() = errno;
        }
    }

    pub fn with_trap_flag<T>(call: impl FnOnce() -> T) -> T {
        // SAFETY: the handler has the signature that the flags promise, and is in place before
        // the flag is set. The assembly changes only that flag, and leaves the stack as it was.
        unsafe {
            let mut action: libc::sigaction = std::mem::zeroed();
            action.sa_sigaction = handle as *const () as usize;
            action.sa_flags = libc::SA_SIGINFO;
            libc::sigaction(libc::SIGTRAP, &action, std::ptr::null_mut());
            std::arch::asm!("pushfq", "or qword ptr [rsp], {}", "popfq", const TRAP_FLAG);
            let result = std::hint::black_box(call());
            std::arch::asm!("pushfq", "and qword ptr [rsp], {}", "popfq", const !TRAP_FLAG);
            result
        }
    }
}

#[cfg(not(target_arch = "x86_64"))]
mod processor {
    pub fn with_trap_flag<T>(call: impl FnOnce() -> T) -> T {
        call()
    }
}

/// Runs `call`, and `at_stop` in a signal handler between each two of its instructions.
/// `at_stop` may use the heap as long as `call` does not.
pub fn step<T>(call: impl FnOnce() -> T, mut at_stop: impl FnMut(Stop) -> Next) -> T {
    let (mut count, mut is_after_system_call) = (0, false);
    let mut on_trap: OnTrap = &mut |code, are_signals_blocked| {
        // SAFETY: code is readable, and an instruction that starts with 0x0F has a second byte.
        let is_before_system_call = unsafe { *code == 0x0F && *code.add(1) == 0x05 };
        let is_by_system_call = is_before_system_call || is_after_system_call;
        let stop = Stop { number: count, is_by_system_call, are_signals_blocked };
        count += 1;
        is_after_system_call = is_before_system_call;
        at_stop(stop)
    };
    ON_TRAP.set((&raw mut on_trap).cast());
    processor::with_trap_flag(call)
}

/// Tells whether the flag works here, and says so if not. It installs a handler, so it is for
/// isolated tests.
pub fn is_available() -> bool {
    let mut stops_by_system_call = 0;
    step(rustix::process::getppid, |stop| {
        stops_by_system_call += usize::from(stop.is_by_system_call);
        Next::Step
    });
    // A divisor above the usual one is for an emulated machine, where each step takes too long.
    let is_emulated = std::env::var_os("PLACEMAP_TEST_RUNNER").is_some() || rounds(1000) < 100;
    available("trap-flag", stops_by_system_call == 2 && !is_emulated)
}
