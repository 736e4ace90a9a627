//! Counting and failing this thread's system calls, with no hook in the library.
//!
//! The kernel's syscall user dispatch turns each call into a signal, whose handler makes the call
//! or fakes its failure. It exists on x86-64 only.

use std::sync::atomic::{AtomicU8, AtomicUsize, Ordering::SeqCst};

const PR_SET_SYSCALL_USER_DISPATCH: i32 = 59;
static TRAPPING: AtomicU8 = AtomicU8::new(0);
/// Which calls fail after the victim.
pub static LATER: AtomicU8 = AtomicU8::new(0);
/// Those that map or protect, until room is made: the mapping limit.
pub const UNTIL_ROOM: u8 = 1;
/// All that map, protect or unmap.
pub const ALL: u8 = 2;
static COUNT: AtomicUsize = AtomicUsize::new(0);
static VICTIM: AtomicUsize = AtomicUsize::new(0);

#[cfg(target_arch = "x86_64")]
unsafe extern "C" fn handle(_: i32, _: *mut libc::siginfo_t, context: *mut libc::ucontext_t) {
    use libc::*;
    TRAPPING.store(0, SeqCst);
    // SAFETY: the context is live, and the call is the one that the thread was about to make.
    unsafe {
        let registers = &mut (*context).uc_mcontext.gregs;
        let [number, a, b, c, d, e, f] =
            [REG_RAX, REG_RDI, REG_RSI, REG_RDX, REG_R10, REG_R8, REG_R9]
                .map(|name| registers[name as usize]);
        // These cannot fail on a real kernel. A debug build makes the last before each `close`.
        let infallible = [
            SYS_close,
            SYS_getpid,
            SYS_geteuid,
            SYS_prlimit64,
            SYS_sysinfo,
            SYS_uname,
            SYS_getrandom,
            SYS_clock_gettime,
        ]
        .contains(&number)
            || number == SYS_fcntl && b == F_GETFD.into();
        let is_after = COUNT.load(SeqCst) > VICTIM.load(SeqCst);
        // Closing the library's spare pages, which lie above the tests' own, joins their mappings.
        let makes_room = number == SYS_munmap || number == SYS_mprotect && c == 0 && a > 1 << 44;
        if is_after && makes_room && LATER.load(SeqCst) == UNTIL_ROOM {
            LATER.store(0, SeqCst);
        }
        let is_later = is_after
            && LATER.load(SeqCst) != 0
            && [SYS_mmap, SYS_mprotect, SYS_mremap, SYS_munmap].contains(&number);
        let is_victim = !infallible && (is_later || COUNT.load(SeqCst) == VICTIM.load(SeqCst));
        COUNT.fetch_add(1, SeqCst);
        // The mask that counts is the one that this handler returns to.
        if number == SYS_rt_sigprocmask {
            let mask = (&raw mut (*context).uc_sigmask).cast::<u64>();
            let (old, given) = (*mask, (b as *const u64).as_ref().copied());
            let blocked = given.map_or(old, |given| [old | given, old & !given, given][a as usize]);
            *mask = blocked & !(1 << (SIGSYS - 1));
            (c as *mut u64).as_mut().into_iter().for_each(|out| *out = old);
            registers[REG_RAX as usize] = 0;
            return TRAPPING.store(1, SeqCst);
        }
        registers[REG_RAX as usize] =
            match if is_victim { None } else { Some(syscall(number, a, b, c, d, e, f)) } {
                None => -i64::from(ENOMEM),
                Some(-1) => -i64::from(*__errno_location()),
                Some(result) => result,
            };
    }
    TRAPPING.store(1, SeqCst);
}

#[cfg(not(target_arch = "x86_64"))]
extern "C" fn handle() {}

/// Prepares this thread, in an isolated test. It says so if the machine cannot do this.
pub fn start() -> bool {
    // SAFETY: the handler has the signature that the flags promise, and the flag is a static.
    let started = unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        (action.sa_sigaction, action.sa_flags) = (handle as *const () as usize, libc::SA_SIGINFO);
        libc::sigaction(libc::SIGSYS, &action, std::ptr::null_mut());
        // Only the kernel tells the restorer on musl. It is the third word.
        let mut installed = [0_usize; 4];
        libc::syscall(libc::SYS_rt_sigaction, libc::SIGSYS, 0_usize, &mut installed, 8_usize);
        // The code that returns from a handler makes a call of its own, which must go through.
        let exempt = installed[2];
        cfg!(target_arch = "x86_64")
            && libc::prctl(PR_SET_SYSCALL_USER_DISPATCH, 1, exempt, 16, TRAPPING.as_ptr()) == 0
    };
    crate::support::available("syscall-dispatch", started)
}

/// Runs `work`, whose call number `victim` fails with `ENOMEM`. Also gives its number of calls.
pub fn failing<T>(victim: usize, work: impl FnOnce() -> T) -> (T, usize) {
    COUNT.store(0, SeqCst);
    VICTIM.store(victim, SeqCst);
    TRAPPING.store(1, SeqCst);
    let result = work();
    TRAPPING.store(0, SeqCst);
    (result, COUNT.load(SeqCst))
}

#[track_caller]
pub fn exactly<T>(calls: usize, work: impl FnOnce() -> T) -> T {
    let (result, count) = failing(usize::MAX, work);
    assert_eq!(count, calls, "the number of system calls");
    result
}
