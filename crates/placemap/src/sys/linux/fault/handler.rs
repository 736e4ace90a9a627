//! The handler for the signals of faults. It is installed when a feature first needs it.

use super::actions::{self, Entries, SIGNALS};
use super::context::{self, Register, Signal, register};
use super::exception::{self, Chance};
use super::{moving, stack};
use crate::model::{FaultAccess, FaultKind, Result};
use crate::sys::handlers::{self, Fault};
use crate::sys::linux::kernel::module;
use crate::sys::linux::pages::{rescue::rescue, touch};
use crate::sys::{copy, trap};
use libc::{SIGBUS, SIGSEGV, c_int, c_void, siginfo_t};
use std::cell::Cell;
use std::mem::zeroed;
use std::ptr::null_mut;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};

const OF_MEMORY: &[c_int] = SIGNALS.split_at(2).0;
const OF_INSTRUCTIONS: &[c_int] = SIGNALS.split_at(2).1;

static ENTRIES: Entries = [
    entry::<0>, entry::<1>, entry::<2>, entry::<3>, entry::<4>, entry::<5>, entry::<6>, entry::<7>,
];

#[cfg(target_arch = "aarch64")]
unsafe extern "C" fn entry<const LAYER: usize>(
    signal: c_int,
    info: *mut siginfo_t,
    context: *mut c_void,
) {
    // SAFETY: the arguments are those of a signal handler.
    unsafe { handle(signal, info, context, LAYER) }
}

/// Some versions of qemu-user start a handler on a misaligned stack.
#[cfg(target_arch = "x86_64")]
#[unsafe(naked)]
unsafe extern "C" fn entry<const LAYER: usize>(
    signal: c_int,
    info: *mut siginfo_t,
    context: *mut c_void,
) {
    std::arch::naked_asm!(
        ".cfi_startproc",
        "push rbp; mov rbp, rsp",
        ".cfi_def_cfa rbp, 16; .cfi_offset rbp, -16",
        "and rsp, -16; mov ecx, {}; call {}; leave",
        ".cfi_def_cfa rsp, 8",
        "ret",
        ".cfi_endproc",
        const LAYER,
        sym handle,
    )
}

/// Takes the signals, unless `is_done` says that this has been done.
#[inline]
fn take_once(signals: &[c_int], is_done: &AtomicBool) -> Result<()> {
    #[cold]
    fn take(signals: &[c_int]) -> Result<()> {
        module::pin();
        copy::tune();
        stack::prepare();
        signals.iter().try_for_each(|&signal| actions::take(signal, &ENTRIES))
    }
    if !is_done.load(Ordering::Acquire) {
        take(signals)?;
        is_done.store(true, Ordering::Release);
    }
    Ok(())
}

#[inline]
pub fn install() -> Result<()> {
    static IS_DONE: AtomicBool = AtomicBool::new(false);
    take_once(OF_MEMORY, &IS_DONE)
}

/// Like [`prepare_thread`], and also takes the signals of instructions, for `handler`.
pub fn handle_exceptions(handler: exception::Handler) -> Result<()> {
    static IS_DONE: AtomicBool = AtomicBool::new(false);
    exception::set_handler(handler);
    prepare_thread()?;
    take_once(OF_INSTRUCTIONS, &IS_DONE).map(|()| unblock(OF_INSTRUCTIONS))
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

/// Like [`prepare_thread`], and puts back what a host has displaced since.
pub fn prepare_thread_anew() -> Result<()> {
    prepare_thread()?;
    for signal in SIGNALS.into_iter().filter(|&signal| actions::is_taken(signal)) {
        actions::take(signal, &ENTRIES)?;
        unblock(&[signal]);
    }
    stack::equip_thread()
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

fn delivery(signal: Signal) -> Delivery {
    static REPAIRS: AtomicU32 = AtomicU32::new(0);
    thread_local! {
        static REPAIRS_SEEN: Cell<u32> = const { Cell::new(0) };
    }
    if signal.is_described_page_fault() {
        return Delivery::Described;
    }
    let action = actions::current(signal.number).ok();
    let action = action.filter(|action| action.sa_flags & libc::SA_SIGINFO == 0);
    // A later handler that has put the default back still passes on what it got.
    let action = action.filter(|action| action.sa_sigaction != libc::SIG_DFL);
    if let Some(action) = action {
        REPAIRS.fetch_add(1, Ordering::SeqCst);
        let own = ENTRIES.iter().find(|&&entry| entry as usize == action.sa_sigaction);
        // A breakpoint does not come again.
        if own.is_none_or(|&own| actions::set_ours(signal.number, own).is_err())
            || signal.number == libc::SIGTRAP
        {
            return Delivery::Relayed;
        }
    }
    // Another thread may have mended the action after this signal was delivered.
    let repairs = REPAIRS.load(Ordering::SeqCst);
    let is_seen = signal.number == libc::SIGTRAP || REPAIRS_SEEN.replace(repairs) == repairs;
    if is_seen { Delivery::Described } else { Delivery::Bare }
}

#[inline]
pub fn catch_faults() -> Result<()> {
    thread_local! {
        static READY: Cell<bool> = const { Cell::new(false) };
    }
    if !READY.get() {
        install()?;
        unblock(OF_MEMORY);
        READY.set(true);
    }
    Ok(())
}

/// The kernel ends a process whose thread faults with the signal blocked.
#[cold]
fn unblock(signals: &[c_int]) {
    // SAFETY: the set is a local, and an empty set is all zeros.
    unsafe {
        let mut set = zeroed();
        for &signal in signals {
            libc::sigaddset(&mut set, signal);
        }
        libc::pthread_sigmask(libc::SIG_UNBLOCK, &set, null_mut());
    }
}

/// A signal that none of ours has taken.
#[derive(Clone, Copy)]
enum Left {
    /// It was sent, or its details are lost.
    Foreign,
    /// Another layer has passed it to a host, and goes on if the default is put back.
    Returned,
    Instruction,
    Memory {
        kind: FaultKind,
        access: FaultAccess,
        address: usize,
    },
}

impl Left {
    fn fault(self, signal: Signal) -> Option<Fault> {
        let Self::Memory { kind, access, address } = self else { return None };
        Some(Fault { kind, access, address, context: signal.context.cast() })
    }
}

unsafe extern "C" fn handle(
    number: c_int,
    info: *mut siginfo_t,
    context: *mut c_void,
    layer: usize,
) {
    let signal = Signal { number, info, context: context.cast() };
    // SAFETY: the kernel passes a live `siginfo_t` and `ucontext_t`, and `errno` is this thread's.
    unsafe {
        let errno = *libc::__errno_location();
        match delivery(signal) {
            Delivery::Described => {}
            Delivery::Bare if context::may_be_a_fault(context) => return,
            // It was sent, so it comes again only if it is sent again.
            Delivery::Bare => {
                libc::raise(number);
                return;
            }
            Delivery::Relayed => return relay(number, layer),
        }
        if let passed_by @ 1.. = actions::passed_by(signal) {
            // A host that has installed itself twice passes it back to the layer that it came from.
            let next = (0..=layer).rev().find(|layer| passed_by >> layer & 1 == 0);
            return pass_on(signal, next, Left::Returned);
        }
        if moving::has_overrun_alternate_stack(signal) {
            // A handler would only do the same again. A filter's fault goes to the next block.
            let (kind, address) = (FaultKind::AccessViolation, (*info).si_addr().addr());
            let left = Left::Memory { kind, access: FaultAccess::Write, address };
            if !offer_to_blocks(signal, (left, layer)) {
                pass_on(signal, None, left);
            }
            return;
        }
        let left = match (*info).si_code {
            ..=0 => Some(Left::Foreign),
            _ => moving::with_room(signal, offer_to_handlers, ()).filter(|&left| {
                !moving::with_room_for_a_visit(signal, offer_to_blocks, (left, layer))
            }),
        };
        *libc::__errno_location() = errno;
        if let Some(left) = left {
            pass_on(signal, Some(layer), left);
        }
    }
}

/// Passes on a signal whose details are lost. Its frame is large, so it stands apart.
#[cold]
#[inline(never)]
fn relay(number: c_int, layer: usize) {
    // SAFETY: all zeros is valid for both structures, which outlive the call.
    unsafe {
        let (mut info, mut context) = (zeroed::<siginfo_t>(), zeroed::<libc::ucontext_t>());
        (info.si_signo, info.si_code) = (number, libc::SI_KERNEL);
        pass_on(
            Signal { number, info: &mut info, context: &mut context },
            Some(layer),
            Left::Foreign,
        );
    }
}

/// Gives the signal back unless the engine, a copy or a fault handler takes it.
///
/// # Safety
/// This thread is handling the signal, which an instruction has raised.
unsafe fn offer_to_handlers(signal: Signal, (): ()) -> Option<Left> {
    let context = signal.context.cast();
    // SAFETY: the details and the context are live.
    let (kind, access, address) = unsafe {
        let address = (*signal.info).si_addr().addr();
        match (signal.number, (*signal.info).si_code) {
            // The processor gives no address for a protection fault. Windows reports all ones.
            (SIGSEGV | SIGBUS, libc::SI_KERNEL) => {
                (FaultKind::AccessViolation, FaultAccess::Read, usize::MAX)
            }
            (SIGSEGV, _) => {
                let access = context::access(context, address);
                (touch::resolve(address, access)?, access, address)
            }
            (SIGBUS, code) if code != libc::BUS_ADRALN => {
                (FaultKind::InPage, context::access(context, address), address)
            }
            _ => return Some(Left::Instruction),
        }
    };
    let fault = Fault { kind, access, address, context };
    (!ends_a_copy(&fault) && !handlers::offer(&fault)).then_some(Left::Memory {
        kind,
        access,
        address,
    })
}

/// Tells whether the handler of exceptions or the thread's trap takes it, or else a rescue.
///
/// # Safety
/// This thread is handling the signal.
unsafe fn offer_to_blocks(signal: Signal, (left, layer): (Left, usize)) -> bool {
    let (fault, has_host) = (left.fault(signal), actions::has_host(signal.number, layer));
    // SAFETY: the conditions are the same.
    unsafe {
        exception::offer(signal, fault.as_ref(), Chance::First, has_host)
            || fault.is_some_and(|it| {
                trap::spring(it.kind, it.access, it.address, it.context)
                    || rescue(&it, Chance::First)
            })
    }
}

/// Sends a fault-safe copy to its end, if the fault is in one.
fn ends_a_copy(fault: &Fault) -> bool {
    // SAFETY: a fault's context is live, and `intercept` matches only inside the copy routine.
    unsafe {
        let at = |name| register(fault.context, name);
        let watched = (*at(Register::Watched), *at(Register::WatchedLen));
        let Some((resume, outcome)) =
            copy::intercept(*at(Register::Pc), watched, fault.address, fault.kind)
        else {
            return false;
        };
        *at(Register::Pc) = resume;
        *at(Register::FirstResult) = outcome.address;
        *at(Register::SecondResult) = outcome.fault;
    }
    true
}

/// # Safety
/// This thread is handling the signal.
unsafe fn offer_last_chance(signal: Signal, (left, has_host): (Left, bool)) -> bool {
    let is_first_to_pass_it = matches!(left, Left::Instruction | Left::Memory { .. });
    if !is_first_to_pass_it {
        return false;
    }
    let fault = left.fault(signal);
    // SAFETY: the conditions are the same.
    let is_taken = unsafe { exception::offer(signal, fault.as_ref(), Chance::Last, has_host) };
    is_taken || fault.is_some_and(|it| rescue(&it, Chance::Last))
}

/// Does what would have happened without that layer. With none, the signal ends the process.
///
/// # Safety
/// The details and the context are live.
unsafe fn pass_on(signal: Signal, layer: Option<usize>, left: Left) {
    let number = signal.number;
    // SAFETY: the conditions are the same.
    unsafe {
        if let Some(layer) = layer {
            let is_ignored = (*signal.info).si_code <= 0 && actions::is_ignored(number, layer);
            if is_ignored || actions::call_host(signal, layer) {
                return;
            }
            let errno = *libc::__errno_location();
            if moving::with_room(
                signal,
                offer_last_chance,
                (left, actions::has_host(number, layer)),
            ) {
                // A host that has declined has put the default back.
                if actions::current(number).is_ok_and(|now| now.sa_sigaction == libc::SIG_DFL) {
                    // It fails only for a bad number.
                    _ = actions::set_ours(number, ENTRIES[layer]);
                }
                return *libc::__errno_location() = errno;
            }
        }
        libc::signal(number, libc::SIG_DFL);
        // An instruction that faults again lets the kernel end the process with the original details.
        let repeats = match left {
            Left::Foreign => false,
            Left::Returned => true,
            Left::Instruction => number != libc::SIGTRAP,
            Left::Memory { kind, .. } => kind != FaultKind::GuardPage,
        };
        if !repeats {
            libc::raise(number);
        }
    }
}
