//! The actions that our handler has displaced, and passing a signal on to them.
//!
//! A host may displace our handler in turn, and pass on to it what it does not know. If ours is then
//! put back on top, it must not pass that to the host again. So the handler has an entry for each
//! *layer*, and each layer remembers one action.

use super::context::Signal;
use super::moving;
use crate::model::{Error, ErrorKind, Result};
use crate::sys::linux::kernel::syscall::{os_error, through_libc};
use crate::sys::linux::ledger::lock::Lock;
use libc::{SIG_DFL, SIG_IGN, c_int, c_void, sigaction, siginfo_t};
use std::cell::UnsafeCell;
use std::mem::{transmute, zeroed};
use std::ptr::{null, null_mut};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

pub const LAYERS: usize = 8;
/// The first two are those of memory faults.
pub const SIGNALS: [c_int; 5] =
    [libc::SIGSEGV, libc::SIGBUS, libc::SIGILL, libc::SIGFPE, libc::SIGTRAP];
/// While layers pass a signal on, its `si_errno` is this, with a bit for each of them. The kernel gives 0.
const PASSED_BY: c_int = 0x706D_0000;

pub type Entry = unsafe extern "C" fn(c_int, *mut siginfo_t, *mut c_void);
pub type Entries = [Entry; LAYERS];

/// The action that a signal had before ours.
struct Earlier {
    action: UnsafeCell<sigaction>,
    /// From now on `action` does not change.
    is_filled: AtomicBool,
    /// The action was for one signal only, and has had it.
    is_spent: AtomicBool,
}

// SAFETY: `action` is written only under `TAKING`, before it is filled.
unsafe impl Sync for Earlier {}

// SAFETY: all zeros is the default action, and `false` twice.
static EARLIER: [[Earlier; LAYERS]; SIGNALS.len()] = unsafe { zeroed() };
static TAKING: Lock = Lock::new();

fn layers(signal: c_int) -> &'static [Earlier; LAYERS] {
    &EARLIER[SIGNALS.iter().position(|&it| it == signal).unwrap_or(0)]
}

impl Earlier {
    fn get(&self) -> Option<&sigaction> {
        // SAFETY: once it is filled, it does not change.
        self.is_filled.load(SeqCst).then(|| unsafe { &*self.action.get() })
    }

    fn function(&self) -> Option<&sigaction> {
        self.get().filter(|it| ![SIG_DFL, SIG_IGN].contains(&it.sa_sigaction))
    }
}

pub fn current(signal: c_int) -> Result<sigaction> {
    // SAFETY: the call fills the local, for which all zeros is valid.
    unsafe {
        let mut action = zeroed();
        through_libc(|| libc::sigaction(signal, null(), &mut action) as isize)
            .map(|_| action)
            .map_err(os_error)
    }
}

pub fn set_ours(signal: c_int, entry: Entry) -> Result<()> {
    // SAFETY: the handler has the signature that the flags promise, and its module is pinned.
    unsafe {
        // A handler may itself touch a guard page or watched memory.
        let action = sigaction {
            sa_sigaction: entry as usize,
            sa_flags: libc::SA_SIGINFO | libc::SA_ONSTACK | libc::SA_NODEFER,
            ..zeroed()
        };
        through_libc(|| libc::sigaction(signal, &action, null_mut()) as isize)
            .map(drop)
            .map_err(os_error)
    }
}

pub fn is_taken(signal: c_int) -> bool {
    layers(signal)[0].get().is_some()
}

/// Makes one of `entries` the signal's handler.
pub fn take(signal: c_int, entries: &Entries) -> Result<()> {
    let _held = TAKING.take()?;
    let action = current(signal)?;
    if let Some(&own) = entries.iter().find(|&&entry| entry as usize == action.sa_sigaction) {
        // A round trip through `signal` loses the flags.
        return set_ours(signal, own);
    }
    let is_same =
        |it: &sigaction| (it.sa_sigaction, it.sa_flags) == (action.sa_sigaction, action.sa_flags);
    let layer = layers(signal).iter().position(|layer| layer.get().is_none_or(is_same));
    let layer =
        layer.ok_or(Error::new(ErrorKind::Busy, "eight different handlers have displaced ours"))?;
    let earlier = &layers(signal)[layer];
    if earlier.get().is_none() {
        // SAFETY: the lock is held, and nobody reads it yet.
        unsafe { *earlier.action.get() = action };
        earlier.is_filled.store(true, SeqCst);
    }
    earlier.is_spent.store(false, SeqCst);
    set_ours(signal, entries[layer])
}

/// A bit for each layer that has passed this signal to a host, which has passed it back.
///
/// # Safety
/// The signal is being handled.
pub unsafe fn passed_by(signal: Signal) -> u8 {
    // SAFETY: the details are live.
    u8::try_from(unsafe { (*signal.info).si_errno } ^ PASSED_BY).unwrap_or(0)
}

pub fn has_host(signal: c_int, layer: usize) -> bool {
    layers(signal)[layer].function().is_some()
}

pub fn is_ignored(signal: c_int, layer: usize) -> bool {
    layers(signal)[layer].get().is_some_and(|it| it.sa_sigaction == SIG_IGN)
}

/// Calls the handler that the layer has displaced, as the kernel would have. Tells whether that has
/// taken the signal. One that declines a fault restores the default, and expects a repeat.
///
/// # Safety
/// The signal is being handled.
pub unsafe fn call_host(signal: Signal, layer: usize) -> bool {
    unsafe fn call(signal: Signal, action: &sigaction) {
        // SAFETY: the action is a handler. One that takes only the number ignores the rest.
        unsafe {
            transmute::<usize, Entry>(action.sa_sigaction)(
                signal.number,
                signal.info,
                signal.context.cast(),
            )
        }
    }
    let earlier = &layers(signal.number)[layer];
    let Some(action) = earlier.function() else { return false };
    if action.sa_flags & libc::SA_RESETHAND != 0 && earlier.is_spent.swap(true, SeqCst) {
        return false;
    }
    // SAFETY: the details are live, and the sets are locals.
    unsafe {
        let (mut mask, before) = (action.sa_mask, (*signal.info).si_errno);
        if action.sa_flags & libc::SA_NODEFER == 0 {
            libc::sigaddset(&mut mask, signal.number);
        }
        let mut unmasked = zeroed();
        libc::pthread_sigmask(libc::SIG_BLOCK, &mask, &mut unmasked);
        if layers(signal.number)[1].get().is_some() {
            (*signal.info).si_errno = PASSED_BY | c_int::from(passed_by(signal)) | 1 << layer;
        }
        if action.sa_flags & libc::SA_ONSTACK != 0 {
            call(signal, action);
        } else {
            moving::on_interrupted_stack(signal, call, action);
        }
        (*signal.info).si_errno = before;
        if current(signal.number).is_ok_and(|now| now.sa_sigaction == SIG_DFL) {
            libc::pthread_sigmask(libc::SIG_SETMASK, &unmasked, null_mut());
            return false;
        }
    }
    true
}
