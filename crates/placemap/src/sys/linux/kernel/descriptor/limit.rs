//! Making a descriptor beyond the soft `RLIMIT_NOFILE`.

use crate::sys::linux::kernel::syscall::{abi, syscall, through_libc};
use crate::sys::linux::kernel::{machine, sanitizer, signals::Blocked};
use rustix::mm::{self, MapFlags, ProtFlags};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use std::ffi::{c_int, c_void};

/// Runs `work` while the soft limit is the hard one. Other threads can see that for a moment.
pub fn raised<T>(work: impl FnOnce() -> T) -> Option<T> {
    let (_blocked, limit) = (Blocked::new(), getrlimit(Resource::Nofile));
    if limit.current == limit.maximum {
        return None;
    }
    setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }).ok()?;
    let result = work();
    // Lowering fails only if the program has just set a limit of its own, which then stands.
    setrlimit(Resource::Nofile, limit).unwrap_or(());
    Some(result)
}

/// Like [`raised`], but in a short-lived task that shares the memory and the descriptors and has
/// limits of its own. So neither the program nor a child that it starts sees the change.
#[cold]
pub fn raised_aside<T>(mut work: impl FnMut() -> T) -> Option<T> {
    let limit = getrlimit(Resource::Nofile);
    if limit.current == limit.maximum {
        return None;
    }
    let mut result = None;
    in_helper(&mut || result = raised(&mut work));
    result.or_else(|| raised(work))
}

/// Does nothing where the task cannot be made.
fn in_helper(mut work: &mut dyn FnMut()) {
    const STACK: usize = 1 << 16;
    extern "C" fn run(work: *mut c_void) -> c_int {
        // SAFETY: the argument is the closure below, whose thread sleeps until this task ends.
        unsafe { (*work.cast::<&mut dyn FnMut()>())() };
        0
    }
    // These two tools take such a task for a forked child, or end the program.
    let preloaded = machine::environment(c"LD_PRELOAD").map_or(&[][..], |text| text.to_bytes());
    if sanitizer::tracks_threads() || preloaded.windows(9).any(|word| word == b"vgpreload") {
        return;
    }
    let (_blocked, prot) = (Blocked::new(), ProtFlags::READ | ProtFlags::WRITE);
    // With no exit signal, the program's `wait` and `SIGCHLD` handler do not see the task.
    let flags = libc::CLONE_VM | libc::CLONE_FILES | libc::CLONE_VFORK;
    // SAFETY: the stack is new, and `clone` returns only once the task has left it.
    unsafe {
        let Ok(stack) = mm::mmap_anonymous(std::ptr::null_mut(), STACK, prot, MapFlags::PRIVATE)
        else {
            return;
        };
        let mut start = || libc::clone(run, stack.byte_add(STACK), flags, (&raw mut work).cast());
        if let Ok(task) = through_libc(|| start() as isize) {
            // This fails only if the program has reaped the task.
            syscall(abi::__NR_wait4, [task, 0, libc::__WCLONE as u32 as usize, 0, 0, 0])
                .unwrap_or(0);
        }
        // At the mapping limit, this may leave a little address space taken.
        mm::munmap(stack, STACK).unwrap_or(());
    }
}
