//! Hearing of the end of a thread that owns mutexes.
//!
//! The destructor of a POSIX key does not run at `exit`, so a mutex stays its owner's through the
//! `atexit` handlers.

use crate::model::{Error, ErrorKind, Result};
use crate::sys::linux::kernel::module;
use std::cell::Cell;
use std::ffi::c_void;
use std::sync::atomic::{AtomicU64, Ordering::AcqRel, Ordering::Acquire};

const NO_KEY: u64 = u64::MAX;
static KEY: AtomicU64 = AtomicU64::new(NO_KEY);

thread_local! {
    static LAST_DUTY: Cell<Option<fn()>> = const { Cell::new(None) };
}

/// The key's values. The destructor puts itself off once, so that the others can still release.
const FIRST_ROUND: usize = 1;
const SECOND_ROUND: usize = 2;

fn arm(key: u64, round: usize) -> bool {
    // SAFETY: the key is never deleted, and its value is never read through.
    unsafe { libc::pthread_setspecific(key as _, std::ptr::without_provenance(round)) == 0 }
}

unsafe extern "C" fn thread_ends(round: *mut c_void) {
    if round.addr() == FIRST_ROUND && arm(KEY.load(Acquire), SECOND_ROUND) {
        return;
    }
    if let Some(duty) = LAST_DUTY.take() {
        duty();
    }
}

fn key() -> Option<u64> {
    if KEY.load(Acquire) == NO_KEY {
        module::pin();
        let mut key = 0;
        // SAFETY: the key is a local, and the destructor's module is pinned.
        (unsafe { libc::pthread_key_create(&mut key, Some(thread_ends)) } == 0).then_some(())?;
        if KEY.compare_exchange(NO_KEY, key.into(), AcqRel, Acquire).is_err() {
            // SAFETY: nobody else has seen this key.
            unsafe { libc::pthread_key_delete(key) };
        }
    }
    Some(KEY.load(Acquire))
}

/// Has this thread call `duty` at its end.
#[inline]
pub fn at_thread_end(duty: fn()) -> Result<()> {
    if LAST_DUTY.get().is_none() {
        if !key().is_some_and(|key| arm(key, FIRST_ROUND)) {
            return Err(Error::new(
                ErrorKind::OutOfAddressSpace,
                "no memory to record a mutex's owner",
            ));
        }
        LAST_DUTY.set(Some(duty));
    }
    Ok(())
}
