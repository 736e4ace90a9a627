//! The handler for `SIGSEGV` and `SIGBUS`. It is installed when a feature first needs it.

use super::book::{Lock, Traits};
use super::context::{self, Register, register};
use super::kernel::{self, Hint, os_error};
use super::{engine, fault_stack, machine::page_size, pages, proc::Maps, reserved_view, watch};
use crate::model::{FaultAccess, FaultKind, Result, Span, align_down};
use crate::sys::{copy, handlers};
use libc::{SIGBUS, SIGSEGV, c_int, c_void, sigaction, siginfo_t};
use rustix::{io::Errno, mm::ProtFlags};
use std::cell::{Cell, UnsafeCell};
use std::mem::zeroed;
use std::ptr::{null, null_mut};
use std::sync::atomic::{AtomicBool, Ordering};

pub(super) static INSTALLING: Lock = Lock::new();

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
pub(super) fn install() -> Result<()> {
    if EARLIER[1].installed.load(Ordering::Acquire) { Ok(()) } else { install_now() }
}

#[cold]
fn install_now() -> Result<()> {
    let _held = INSTALLING.take();
    fault_stack::prepare();
    for (signal, earlier) in SIGNALS.into_iter().zip(&EARLIER) {
        if earlier.installed.load(Ordering::Acquire) {
            continue;
        }
        // SAFETY: the lock is held, and the old action is saved before ours can run.
        let failed = unsafe {
            let mut action: sigaction = zeroed();
            action.sa_sigaction = handle as *const () as usize;
            // A handler may itself touch a guard page or watched memory.
            action.sa_flags = libc::SA_SIGINFO | libc::SA_ONSTACK | libc::SA_NODEFER;
            libc::sigaction(signal, null(), earlier.action.get()) != 0
                || libc::sigaction(signal, &action, null_mut()) != 0
        };
        if failed {
            return Err(os_error(
                Errno::from_io_error(&std::io::Error::last_os_error()).unwrap_or(Errno::INVAL),
            ));
        }
        earlier.installed.store(true, Ordering::Release);
    }
    Ok(())
}

#[inline]
pub(crate) fn catch_faults() -> Result<()> {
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
        SIGNALS.iter().for_each(|&signal| _ = libc::sigaddset(&mut set, signal));
        libc::pthread_sigmask(libc::SIG_UNBLOCK, &set, null_mut());
    }
}

/// Does the engine's part. `None` means that the instruction will now succeed.
fn resolve(address: usize, access: FaultAccess) -> Option<FaultKind> {
    const VIOLATION: Option<FaultKind> = Some(FaultKind::AccessViolation);
    if engine::is_held_here() {
        return VIOLATION;
    }
    let ledger = &mut engine::write().ledger;
    let page = Span::at(align_down(address, page_size()), 0);
    let Some(run) = ledger.get(page.start) else { return VIOLATION };
    let page = Span::at(page.start, page_size());
    if run.allocation.traits.contains(Traits::RESERVED_VIEW) && !run.is_committed() {
        _ = reserved_view::refresh(ledger, &run.allocation, Span::new(page.start, run.span.end));
    }
    let run = ledger.get(page.start).unwrap_or(run);
    let Some(protection) = run.pages.protection else { return VIOLATION };
    if protection.is_guard() {
        return pages::clear_guard(ledger, page).map_or(VIOLATION, |()| Some(FaultKind::GuardPage));
    }
    // Another thread may have opened the page since the fault. The kernel is asked, not the
    // ledger, or a page that the program closed with `mprotect` would fault for ever.
    let base = protection.base();
    let open = match access {
        FaultAccess::Write if !base.is_writable() => false,
        FaultAccess::Write if run.pages.traps_writes(&run.allocation) => {
            watch::disarm(ledger, &run, page).is_ok()
        }
        FaultAccess::Write => kernel::hint(page, Hint::PopulateWrite).is_ok(),
        FaultAccess::Read => base.is_readable() && kernel::hint(page, Hint::PopulateRead).is_ok(),
        FaultAccess::Execute => {
            let mapped = || Maps::open().and_then(|maps| maps.at(address)).ok().flatten();
            base.is_executable() && mapped().is_some_and(|vma| vma.prot.contains(ProtFlags::EXEC))
        }
    };
    if open { None } else { VIOLATION }
}

unsafe extern "C" fn handle(signal: c_int, info: *mut siginfo_t, context: *mut c_void) {
    // SAFETY: the kernel passes a live `siginfo_t` and `ucontext_t`, and `errno` is this thread's.
    unsafe {
        let errno = *libc::__errno_location();
        let (code, address) = ((*info).si_code, (*info).si_addr().addr());
        let sent = code <= 0;
        let mut outcome = Err(None);
        fault_stack::with_room(context.cast(), &mut || {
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
                    resolve(address, access)
                        .map_or(Ok(()), |kind| deliver(kind, access, address, context))
                }
            }
        });
        if outcome.is_err() {
            fault_stack::restore(context.cast());
        }
        *libc::__errno_location() = errno;
        if let Err(kind) = outcome {
            pass_on(signal, info, context, !sent && kind != Some(FaultKind::GuardPage));
        }
    }
}

/// Gives the fault back if nobody takes it.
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
    let handled = !engine::is_held_here()
        && handlers::dispatch(&handlers::Fault { kind, access, address, context });
    if handled { Ok(()) } else { Err(Some(kind)) }
}

/// Does what would have happened without our handler. `repeats` says that the instruction will
/// fault again, which lets the kernel end the process with the original details.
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
            _ => _ = libc::signal(signal, libc::SIG_DFL),
        }
        if !repeats {
            libc::raise(signal);
        }
    }
}
