//! The handler for `SIGSEGV` and `SIGBUS`. It is installed when a feature first needs it.

use super::context::{self, Register, register};
use super::stack;
use crate::model::{FaultAccess, FaultKind, Result};
use crate::sys::linux::kernel::module;
use crate::sys::linux::kernel::syscall::{os_error, through_libc};
use crate::sys::linux::{ledger::lock::Lock, pages::touch};
use crate::sys::{copy, handlers};
use libc::{SIGBUS, SIGSEGV, c_int, c_void, sigaction, siginfo_t};
use std::cell::{Cell, UnsafeCell};
use std::mem::zeroed;
use std::ptr::{null, null_mut};
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};

static INSTALLING: Lock = Lock::new();

/// The action that a signal had before ours.
struct Earlier {
    action: UnsafeCell<sigaction>,
    /// Ours is installed, and `action` no longer changes.
    installed: AtomicBool,
    /// The action was for one signal only, and has had it.
    spent: AtomicBool,
}

// SAFETY: `action` is written only under `INSTALLING`, before our handler can run.
unsafe impl Sync for Earlier {}

// SAFETY: all zeros is the default action, and `false` twice.
static EARLIER: [Earlier; 2] = unsafe { zeroed() };
const SIGNALS: [c_int; 2] = [SIGSEGV, SIGBUS];

#[inline]
pub fn install() -> Result<()> {
    if EARLIER[1].installed.load(Ordering::Acquire) { Ok(()) } else { install_now() }
}

#[cfg(target_arch = "aarch64")]
use handle as entry;

/// Some versions of qemu-user start a handler on a misaligned stack.
#[cfg(target_arch = "x86_64")]
#[unsafe(naked)]
unsafe extern "C" fn entry(signal: c_int, info: *mut siginfo_t, context: *mut c_void) {
    std::arch::naked_asm!(
        ".cfi_startproc",
        "push rbp; mov rbp, rsp",
        ".cfi_def_cfa rbp, 16; .cfi_offset rbp, -16",
        "and rsp, -16; call {}; leave",
        ".cfi_def_cfa rsp, 8",
        "ret",
        ".cfi_endproc",
        sym handle,
    )
}

fn ours() -> usize {
    entry as *const () as usize
}

fn current_action(signal: c_int) -> Result<sigaction> {
    // SAFETY: the call fills the local, for which all zeros is valid.
    unsafe {
        let mut action = zeroed();
        through_libc(|| libc::sigaction(signal, null(), &mut action) as isize)
            .map(|_| action)
            .map_err(os_error)
    }
}

fn set_our_action(signal: c_int) -> Result<()> {
    // SAFETY: the handler has the signature that the flags promise, and its module is pinned.
    unsafe {
        // A handler may itself touch a guard page or watched memory.
        let action = sigaction {
            sa_sigaction: ours(),
            sa_flags: libc::SA_SIGINFO | libc::SA_ONSTACK | libc::SA_NODEFER,
            ..zeroed()
        };
        through_libc(|| libc::sigaction(signal, &action, null_mut()) as isize)
            .map(drop)
            .map_err(os_error)
    }
}

#[cold]
fn install_now() -> Result<()> {
    module::pin();
    copy::tune();
    let _held = INSTALLING.take()?;
    stack::prepare();
    for (signal, earlier) in SIGNALS.into_iter().zip(&EARLIER) {
        // A `fork` may have come between the two steps.
        let action = current_action(signal)?;
        if !earlier.installed.load(Ordering::Acquire) && action.sa_sigaction != ours() {
            // SAFETY: the lock is held, and our handler cannot run yet.
            unsafe { *earlier.action.get() = action };
            set_our_action(signal)?;
        }
        earlier.installed.store(true, Ordering::Release);
    }
    Ok(())
}

/// Like [`catch_faults`], and also for a fault in the stack that this thread runs on.
pub fn prepare_thread() -> Result<()> {
    thread_local! {
        static READY: Cell<bool> = const { Cell::new(false) };
    }
    if !READY.get() {
        catch_faults()?;
        stack::equip_thread()?;
        READY.set(true);
    }
    Ok(())
}

/// How a signal was delivered.
enum Delivery {
    Described,
    /// The program saved and restored our handler with `signal`, which drops `SA_SIGINFO`. The
    /// action is whole again, so an instruction that is run again brings its details.
    Bare,
    /// A later handler with no details of its own has called ours.
    Relayed,
}

fn delivery(signal: c_int) -> Delivery {
    static REPAIRS: AtomicU32 = AtomicU32::new(0);
    thread_local! {
        static REPAIRS_SEEN: Cell<u32> = const { Cell::new(0) };
    }
    let action =
        current_action(signal).ok().filter(|action| action.sa_flags & libc::SA_SIGINFO == 0);
    // A later handler that has put the default back still passes on what it got.
    let action = action.filter(|action| action.sa_sigaction != libc::SIG_DFL);
    if let Some(action) = action {
        REPAIRS.fetch_add(1, Ordering::SeqCst);
        if action.sa_sigaction != ours() || set_our_action(signal).is_err() {
            return Delivery::Relayed;
        }
    }
    // Another thread may have mended the action after this signal was delivered.
    let repairs = REPAIRS.load(Ordering::SeqCst);
    if REPAIRS_SEEN.replace(repairs) == repairs { Delivery::Described } else { Delivery::Bare }
}

#[inline]
pub fn catch_faults() -> Result<()> {
    thread_local! {
        static READY: Cell<bool> = const { Cell::new(false) };
    }
    if !READY.get() {
        install()?;
        unblock();
        READY.set(true);
    }
    Ok(())
}

/// The kernel ends a process whose thread faults with the signal blocked.
#[cold]
fn unblock() {
    // SAFETY: the set is a local, and an empty set is all zeros.
    unsafe {
        let mut set = zeroed();
        libc::sigaddset(&mut set, SIGSEGV);
        libc::sigaddset(&mut set, SIGBUS);
        libc::pthread_sigmask(libc::SIG_UNBLOCK, &set, null_mut());
    }
}

unsafe extern "C" fn handle(signal: c_int, info: *mut siginfo_t, context: *mut c_void) {
    // SAFETY: the kernel passes a live `siginfo_t` and `ucontext_t`, and `errno` is this thread's.
    unsafe {
        let errno = *libc::__errno_location();
        match delivery(signal) {
            Delivery::Described => {}
            Delivery::Bare if context::may_be_a_fault(context) => return,
            // It was sent, so it comes again only if it is sent again.
            Delivery::Bare => {
                libc::raise(signal);
                return;
            }
            Delivery::Relayed => {
                return relay(signal);
            }
        }
        let (code, address) = ((*info).si_code, (*info).si_addr().addr());
        let sent = code <= 0;
        let mut outcome = Err(None);
        stack::with_room(context.cast(), &mut || {
            outcome = match (signal, code) {
                _ if sent => Err(None),
                (SIGBUS, libc::BUS_ADRALN) => Err(None),
                // The processor gives no address for a protection fault. Windows reports all ones.
                (_, libc::SI_KERNEL) => {
                    deliver(FaultKind::AccessViolation, FaultAccess::Read, usize::MAX, context)
                }
                (SIGBUS, _) => {
                    deliver(FaultKind::InPage, context::access(context, address), address, context)
                }
                _ => {
                    let access = context::access(context, address);
                    touch::resolve(address, access)
                        .map_or(Ok(()), |kind| deliver(kind, access, address, context))
                }
            }
        });
        if outcome.is_err() {
            stack::restore(context.cast());
        }
        *libc::__errno_location() = errno;
        if let Err(kind) = outcome {
            pass_on(signal, info, context, !sent && kind != Some(FaultKind::GuardPage));
        }
    }
}

/// Passes on a signal whose details are lost. Its frame is large, so it stands apart.
#[cold]
#[inline(never)]
fn relay(signal: c_int) {
    // SAFETY: all zeros is valid for both structures, which outlive the call.
    unsafe {
        let (mut info, mut context) = (zeroed::<siginfo_t>(), zeroed::<libc::ucontext_t>());
        (info.si_signo, info.si_code) = (signal, libc::SI_KERNEL);
        pass_on(signal, &mut info, (&raw mut context).cast(), false);
    }
}

/// Gives the fault back if nobody takes it.
///
/// # Safety
/// `context` is that of the fault that this thread is handling.
unsafe fn deliver(
    kind: FaultKind,
    access: FaultAccess,
    address: usize,
    context: *mut c_void,
) -> Result<(), Option<FaultKind>> {
    // SAFETY: the context is live, and `intercept` matches only inside the copy routine.
    unsafe {
        let watched =
            (*register(context, Register::Watched), *register(context, Register::WatchedLen));
        if let Some((resume, outcome)) =
            copy::intercept(*register(context, Register::Pc), watched, address, kind)
        {
            *register(context, Register::Pc) = resume;
            *register(context, Register::FirstResult) = outcome.address;
            *register(context, Register::SecondResult) = outcome.fault;
            return Ok(());
        }
    }
    let handled = handlers::dispatch(&handlers::Fault { kind, access, address, context });
    if handled { Ok(()) } else { Err(Some(kind)) }
}

/// Does what would have happened without our handler. `repeats` says that the instruction will
/// fault again, which lets the kernel end the process with the original details.
///
/// # Safety
/// `info` and `context` are live, and describe the signal.
unsafe fn pass_on(signal: c_int, info: *mut siginfo_t, context: *mut c_void, repeats: bool) {
    let earlier = &EARLIER[usize::from(signal == SIGBUS)];
    // SAFETY: the saved action no longer changes, and its flags say which signature it has.
    unsafe {
        let action = &*earlier.action.get();
        let spent =
            action.sa_flags & libc::SA_RESETHAND != 0 && earlier.spent.swap(true, Ordering::SeqCst);
        match action.sa_sigaction {
            libc::SIG_IGN if (*info).si_code <= 0 => return,
            function if !spent && ![libc::SIG_DFL, libc::SIG_IGN].contains(&function) => {
                let mut mask = action.sa_mask;
                if action.sa_flags & libc::SA_NODEFER == 0 {
                    libc::sigaddset(&mut mask, signal);
                }
                libc::pthread_sigmask(libc::SIG_BLOCK, &mask, null_mut());
                if action.sa_flags & libc::SA_SIGINFO != 0 {
                    std::mem::transmute::<usize, extern "C" fn(c_int, *mut siginfo_t, *mut c_void)>(
                        function,
                    )(signal, info, context);
                } else {
                    std::mem::transmute::<usize, extern "C" fn(c_int)>(function)(signal);
                }
                // A handler that declines a fault restores the default, and expects a repeat.
                let mut now: sigaction = zeroed();
                if repeats
                    || libc::sigaction(signal, null(), &mut now) != 0
                    || now.sa_sigaction != libc::SIG_DFL
                {
                    return;
                }
            }
            _ => {
                libc::signal(signal, libc::SIG_DFL);
            }
        }
        if !repeats {
            libc::raise(signal);
        }
    }
}
