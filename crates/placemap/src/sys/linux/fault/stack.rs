//! Room for fault handlers to run in.
//!
//! Rust gives each thread an alternate signal stack of a few KiB, and handlers written for Windows
//! expect a whole thread's stack. The interrupted stack is no way out, since it may be full or a
//! tiny fibre's. So the handler moves from a small alternate stack to one of these.

use crate::model::{Result, Span};
use crate::sys::linux::kernel::machine::{Probed, page_size};
use crate::sys::linux::kernel::memory::{self, READ_WRITE, Scratch};
use crate::sys::linux::kernel::syscall::{os_error, pointer, through_libc};
use crate::sys::linux::ledger::cover;
use std::arch::naked_asm;
use std::mem::zeroed;
use std::ptr::null_mut;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

/// An alternate stack of this size is used as it is.
const AMPLE: usize = 128 << 10;
/// With the guard page. Only the touched part takes RAM.
const LEN: usize = 1 << 20;

/// The starts of stacks that are not in use, or 0.
static SPARE: [AtomicUsize; 16] = [const { AtomicUsize::new(0) }; 16];

struct Stack(usize);

impl Stack {
    fn take() -> Result<Self> {
        let spare = SPARE.iter().map(|slot| slot.swap(0, SeqCst)).find(|&start| start != 0);
        spare.map_or_else(Self::map, Ok).map(Self)
    }

    fn map() -> Result<usize> {
        // So it takes no room from pages that are being opened or closed.
        let scratch = cover::with_addresses(|| Scratch::uncounted(0, LEN - page_size()))?;
        let above_guard = Span::new(scratch.span().start + page_size(), scratch.span().end);
        // SAFETY: the range is part of the mapping just made.
        unsafe { memory::protect(above_guard, READ_WRITE) }?;
        Ok(scratch.keep().start)
    }
}

impl Drop for Stack {
    fn drop(&mut self) {
        if !SPARE.iter().any(|slot| slot.compare_exchange(0, self.0, SeqCst, SeqCst).is_ok()) {
            // SAFETY: this value owns the stack, and nothing runs on it. Its guard page keeps it from
            // lying inside one mapping, so the kernel has no cause to refuse.
            unsafe { memory::unmap(Span::at(self.0, LEN)) }.unwrap_or(());
        }
    }
}

/// Maps one stack ahead of need, since a fault may come when no mapping can be made.
pub fn prepare() {
    drop(Stack::take());
}

fn alternate_stack(new: Option<&libc::stack_t>) -> Result<libc::stack_t> {
    // SAFETY: the structure holds only numbers, and callers give a stack that outlives its use.
    unsafe {
        let mut old = zeroed();
        let new = new.map_or(std::ptr::null(), std::ptr::from_ref);
        through_libc(|| libc::sigaltstack(new, &mut old) as isize).map(|_| old).map_err(os_error)
    }
}

/// Gives this thread an alternate stack until it ends, unless it has one. The kernel cannot
/// deliver a fault on the stack that has faulted.
pub fn equip_thread() -> Result<()> {
    /// A thread-local value with a destructor would call `malloc`.
    static KEY: Probed = Probed::new();
    extern "C" fn release(start: *mut libc::c_void) {
        let off = libc::stack_t {
            ss_sp: null_mut(),
            ss_flags: libc::SS_DISABLE,
            ss_size: libc::SIGSTKSZ,
        };
        let is_ours = alternate_stack(None)
            .is_ok_and(|now| now.ss_sp == start.wrapping_byte_add(page_size()));
        // A thread that ends inside a handler is still on it.
        if !is_ours || alternate_stack(Some(&off)).is_ok() {
            drop(Stack(start.addr()));
        }
    }
    if alternate_stack(None)?.ss_flags & libc::SS_DISABLE == 0 {
        return Ok(());
    }
    let mut key = 0;
    let create = || {
        // SAFETY: the destructor is a function of this library, which is pinned by now.
        if unsafe { libc::pthread_key_create(&mut key, Some(release)) } == 0 {
            key as usize
        } else {
            Probed::UNKNOWN
        }
    };
    let key = u32::try_from(KEY.get(create)).map_err(|_| os_error(rustix::io::Errno::AGAIN))?;
    // SAFETY: the key was made above, and its value is this thread's stack or null.
    unsafe {
        // Inside a handler, the thread's own stack may be switched off for the moment.
        if !libc::pthread_getspecific(key).is_null() {
            return Ok(());
        }
        let stack = Stack::take()?;
        alternate_stack(Some(&libc::stack_t {
            ss_sp: pointer(stack.0 + page_size()),
            ss_flags: 0,
            ss_size: LEN - page_size(),
        }))?;
        libc::pthread_setspecific(key, pointer(std::mem::ManuallyDrop::new(stack).0));
    }
    Ok(())
}

/// Runs `work` with room to spare. The alternate stack may be left switched off, until the signal
/// handler returns or calls [`restore`].
///
/// # Safety
/// `context` is that of the signal that this thread is handling, and `work` does not unwind.
pub unsafe fn with_room(context: *mut libc::ucontext_t, work: &mut dyn FnMut()) {
    // SAFETY: the context is a live `ucontext_t`, as the caller promises.
    let alternate = unsafe { (*context).uc_stack };
    let depth = (&raw const alternate).addr().wrapping_sub(alternate.ss_sp.addr());
    let is_cramped = depth < alternate.ss_size && alternate.ss_size < AMPLE;
    let Some(stack) = is_cramped.then(Stack::take).and_then(Result::ok) else { return work() };
    // Once this thread has left the alternate stack, the kernel would start the next signal at its
    // top, over our frames. So signals wait until it is switched off, which it can only be then.
    // SAFETY: the sets and the description are locals. The stack is ours, and its top is aligned.
    unsafe {
        let (mut all, mut before) = (zeroed(), zeroed());
        libc::sigfillset(&mut all);
        libc::pthread_sigmask(libc::SIG_BLOCK, &all, &mut before);
        let mut moved: &mut dyn FnMut() = &mut || {
            libc::sigaltstack(
                &libc::stack_t { ss_flags: libc::SS_DISABLE, ..zeroed() },
                null_mut(),
            );
            libc::pthread_sigmask(libc::SIG_SETMASK, &before, null_mut());
            work();
        };
        call_on(&mut moved, run, stack.0 + LEN);
    }
}

/// Switches the alternate stack on again, for a handler that may never return.
///
/// # Safety
/// `context` is that of the signal that this thread is handling.
pub unsafe fn restore(context: *mut libc::ucontext_t) {
    /// With this flag, the stack is meant to be off during a handler.
    const AUTODISARM: i32 = 1 << 31;
    // SAFETY: this is the thread's own stack. The call fails harmlessly if that is still in use.
    unsafe {
        let alternate = (*context).uc_stack;
        if alternate.ss_size != 0 && alternate.ss_flags & AUTODISARM == 0 {
            libc::sigaltstack(&libc::stack_t { ss_flags: 0, ..alternate }, null_mut());
        }
    }
}

type Work<'a> = &'a mut dyn FnMut();

extern "C" fn run(work: &mut Work) {
    work();
}

/// Calls `function(work)` with the stack pointer at `top`. Backtraces pass through it.
#[unsafe(naked)]
unsafe extern "C" fn call_on(work: &mut Work, function: extern "C" fn(&mut Work), top: usize) {
    #[cfg(target_arch = "x86_64")]
    naked_asm!(
        ".cfi_startproc",
        "push rbp",
        "mov rbp, rsp",
        ".cfi_def_cfa rbp, 16",
        ".cfi_offset rbp, -16",
        "mov rsp, rdx",
        "call rsi",
        "leave",
        ".cfi_def_cfa rsp, 8",
        "ret",
        ".cfi_endproc",
    );
    #[cfg(target_arch = "aarch64")]
    naked_asm!(
        ".cfi_startproc",
        "stp x29, x30, [sp, #-16]!",
        "mov x29, sp",
        ".cfi_def_cfa x29, 16",
        ".cfi_offset x29, -16",
        ".cfi_offset x30, -8",
        "mov sp, x2",
        "blr x1",
        "mov sp, x29",
        "ldp x29, x30, [sp], #16",
        ".cfi_def_cfa sp, 0",
        "ret",
        ".cfi_endproc",
    );
}
