//! Making a descriptor beyond the soft `RLIMIT_NOFILE`.

use crate::sys::linux::kernel::syscall::{abi, syscall, through_libc};
use crate::sys::linux::kernel::{machine, sanitizer, signals::Blocked};
use rustix::io::Errno;
use rustix::mm::{self, MapFlags, ProtFlags};
use rustix::process::{Resource, Rlimit, getrlimit, prlimit, setrlimit};
use std::ffi::{c_int, c_void};
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

static RAISES: AtomicU32 = AtomicU32::new(0);
/// How often a [`Raise`] has begun to lower the limit, and has ended that.
static LOWERINGS_BEGUN: AtomicU32 = AtomicU32::new(0);
static LOWERINGS_ENDED: AtomicU32 = AtomicU32::new(0);

/// While it lasts the soft limit is one below the hard one, unless another thread's ends first.
///
/// Programs raise theirs to the hard one itself. So one that does so meanwhile is noticed, and that
/// limit stands, like any other that it sets.
struct Raise {
    before: Rlimit,
    raised: Rlimit,
    /// A later raise has started from a limit that the program has set since, and restores that.
    serial: u32,
    _blocked: Blocked,
}

fn exchange(limit: Rlimit) -> Result<Rlimit, Errno> {
    prlimit(None, Resource::Nofile, limit)
}

/// What a [`Raise`] would set now, unless the limit is that high.
fn higher_limit() -> Option<Rlimit> {
    let seen = getrlimit(Resource::Nofile);
    let raised = Rlimit { current: Some(seen.maximum?.checked_sub(1)?), ..seen };
    (seen.current < raised.current).then_some(raised)
}

impl Raise {
    /// Gives `None` if the limit is high already.
    fn new() -> Result<Option<Self>, Errno> {
        let Some(raised) = higher_limit() else { return Ok(None) };
        let _blocked = Blocked::new();
        let before = exchange(raised)?;
        // If another thread has been quicker, that one lowers it again.
        if before == raised {
            return Ok(None);
        }
        let serial = RAISES.fetch_add(1, SeqCst).wrapping_add(1);
        Ok(Some(Self { before, raised, serial, _blocked }))
    }
}

impl Drop for Raise {
    fn drop(&mut self) {
        if getrlimit(Resource::Nofile) != self.raised || RAISES.load(SeqCst) != self.serial {
            return;
        }
        LOWERINGS_BEGUN.fetch_add(1, SeqCst);
        // Either call fails only if the program has just lowered the hard limit, which then stands.
        if let Ok(replaced) = exchange(self.before)
            && replaced != self.raised
        {
            _ = exchange(replaced);
        }
        LOWERINGS_ENDED.fetch_add(1, SeqCst);
    }
}

/// Runs `work` with the soft limit raised. Other threads can see that for a moment.
///
/// It waits for none of them. If one has lowered the limit under `work`, that is run again.
pub fn raised<T>(mut work: impl FnMut() -> Result<T, Errno>) -> Result<T, Errno> {
    // At the hard limit, threads could keep each other trying for ever.
    const TRIES: usize = 100;
    for _ in 0..TRIES {
        let ended = LOWERINGS_ENDED.load(SeqCst);
        let Ok(_raise) = Raise::new() else { return work() };
        let raises = RAISES.load(SeqCst);
        // The program may have lowered it too, and another thread may have raised it since.
        let is_lowered = || {
            higher_limit().is_some()
                || RAISES.load(SeqCst) != raises
                || LOWERINGS_BEGUN.load(SeqCst) != ended
        };
        match work() {
            Err(Errno::MFILE) if is_lowered() => {}
            result => return result,
        }
    }
    Err(Errno::MFILE)
}

/// Like [`raised`], but in a short-lived task that shares the memory and the descriptors and has
/// limits of its own. So neither the program nor a child that it starts sees the change.
///
/// That task has a small stack with no guard, and another id. So `work` makes only system calls, and
/// calls nothing that a safe caller of the library has supplied.
#[cold]
pub fn raised_aside<T>(mut work: impl FnMut() -> Result<T, Errno>) -> Result<T, Errno> {
    let (limit, mut result) = (getrlimit(Resource::Nofile), None);
    let highest = Rlimit { current: limit.maximum, ..limit };
    if limit != highest {
        in_helper(&mut || {
            result = setrlimit(Resource::Nofile, highest).ok().map(|()| work());
        });
    }
    result.unwrap_or_else(|| raised(work))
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
