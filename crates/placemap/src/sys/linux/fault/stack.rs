//! Stacks for fault handlers to run on.

use crate::model::{Result, Span};
use crate::sys::linux::kernel::machine::{Probed, page_size};
use crate::sys::linux::kernel::memory::{self, READ_WRITE, Scratch};
use crate::sys::linux::kernel::syscall::{os_error, pointer, through_libc};
use crate::sys::linux::ledger::cover;
use std::mem::zeroed;
use std::ptr::null_mut;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

/// With the guard page. Only the touched part takes RAM.
pub const LEN: usize = 1 << 20;

/// The starts of stacks that are not in use, or 0.
static SPARE: [AtomicUsize; 16] = [const { AtomicUsize::new(0) }; 16];

pub struct Stack(usize);

impl Stack {
    pub fn top(&self) -> usize {
        self.0 + LEN
    }

    pub fn take() -> Result<Self> {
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

/// The bytes below an alternate stack of ours: the guard page, and on AArch64 one more. A store that
/// overflows then faults only once the stack pointer has left. Otherwise the kernel there would find no
/// room for the signal, and end the process.
pub fn brink() -> usize {
    if cfg!(target_arch = "aarch64") { 2 * page_size() } else { page_size() }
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
        let is_ours =
            alternate_stack(None).is_ok_and(|now| now.ss_sp == start.wrapping_byte_add(brink()));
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
        // A host may have put its own in the place of ours, and then have switched that off.
        let mut start = libc::pthread_getspecific(key).addr();
        if start == 0 {
            start = std::mem::ManuallyDrop::new(Stack::take()?).0;
            libc::pthread_setspecific(key, pointer(start));
        }
        let (ss_sp, ss_size) = (pointer(start + brink()), LEN - brink());
        alternate_stack(Some(&libc::stack_t { ss_sp, ss_flags: 0, ss_size })).map(drop)
    }
}
