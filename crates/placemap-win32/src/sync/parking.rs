//! Waiting on an address, one-time initialisation, and the barrier for all threads.

use crate::abi::argument::{Bool, Pointer, pointer};
use crate::abi::error::{fail, require, succeeds};
use crate::abi::export::companions;
use crate::sync::futex::{ALL, sleep, wake};
use crate::sync::sanitizer::{acquired, releasing};
use crate::time::clock::timeout;
use WakeByAddressAll as WakeByAddressSingle;
use rustix::thread::{MembarrierCommand, membarrier};
use std::sync::atomic::{
    AtomicU8, AtomicU16, AtomicU32, AtomicU64, AtomicUsize, Ordering::SeqCst, fence,
};
use std::time::Duration;
use windows_sys::Win32::Foundation::*;
use windows_sys::Win32::System::Threading::{
    INIT_ONCE_ASYNC, INIT_ONCE_CHECK_ONLY, INIT_ONCE_INIT_FAILED,
};

companions!(
    WaitOnAddress,
    WakeByAddressSingle,
    WakeByAddressAll,
    InitOnceBeginInitialize,
    InitOnceComplete,
    InitOnceExecuteOnce,
    FlushProcessWriteBuffers
);

/// The counts of wakes and of sleepers, for the addresses that share a hash. A wake rouses them
/// all, which Windows allows.
fn bucket(address: usize) -> &'static [AtomicU32; 2] {
    static BUCKETS: [[AtomicU32; 2]; 1024] = [const { [const { AtomicU32::new(0) }; 2] }; 1024];
    &BUCKETS[address.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 54]
}

fn park(address: usize, is_unchanged: impl FnOnce() -> bool, timeout: Option<Duration>) -> bool {
    let [wakes, sleepers] = bucket(address);
    sleepers.fetch_add(1, SeqCst);
    let seen = wakes.load(SeqCst);
    let woken = !is_unchanged() || sleep(wakes, seen, timeout);
    sleepers.fetch_sub(1, SeqCst);
    woken
}

unsafe extern "C" fn WaitOnAddress(
    address: usize,
    unwanted: usize,
    size: usize,
    milliseconds: u32,
) -> Bool {
    // SAFETY: the caller lends two values of that size, and the one that changes is aligned.
    let is_unchanged = || unsafe {
        let now = match size {
            1 => AtomicU8::from_ptr(pointer(address)).load(SeqCst).into(),
            2 => AtomicU16::from_ptr(pointer(address)).load(SeqCst).into(),
            4 => AtomicU32::from_ptr(pointer(address)).load(SeqCst).into(),
            _ => AtomicU64::from_ptr(pointer(address)).load(SeqCst),
        };
        now.to_le_bytes()[..size] == *std::slice::from_raw_parts(pointer::<u8>(unwanted), size)
    };
    succeeds(|| {
        require([1, 2, 4, 8].contains(&size), ERROR_INVALID_PARAMETER)?;
        require(park(address, is_unchanged, timeout(milliseconds)), ERROR_TIMEOUT)
    })
}

extern "C" fn WakeByAddressAll(address: usize) {
    let [wakes, sleepers] = bucket(address);
    fence(SeqCst);
    if sleepers.load(SeqCst) != 0 {
        wakes.fetch_add(1, SeqCst);
        wake(wakes, ALL);
    }
}

/// The low bits of an `INIT_ONCE`. Once it is done, the others are its context.
const RUNNING: usize = 1;
const DONE: usize = 2;
const RACING: usize = 3;

/// Gives the context, or `None` if the caller is to initialise.
fn begin(once: &AtomicUsize, flags: u32) -> placemap::Result<Option<usize>> {
    require([0, INIT_ONCE_CHECK_ONLY, INIT_ONCE_ASYNC].contains(&flags), ERROR_INVALID_PARAMETER)?;
    let started = if flags == INIT_ONCE_ASYNC { RACING } else { RUNNING };
    loop {
        match once.load(SeqCst) {
            state if state & 3 == DONE => {
                acquired(once);
                return Ok(Some(state & !3));
            }
            _ if flags == INIT_ONCE_CHECK_ONLY => return fail(ERROR_GEN_FAILURE),
            0 if once.compare_exchange(0, started, SeqCst, SeqCst).is_ok() => return Ok(None),
            0 => {}
            state if state != started => return fail(ERROR_INVALID_PARAMETER),
            RACING => return Ok(None),
            _ => _ = park(once.as_ptr().addr(), || once.load(SeqCst) == RUNNING, None),
        }
    }
}

extern "C" fn InitOnceBeginInitialize(
    once: &AtomicUsize,
    flags: u32,
    pending: Pointer<Bool>,
    context: Pointer<usize>,
) -> Bool {
    succeeds(|| {
        let (pending, found) = (pending.trusted_output()?, begin(once, flags)?);
        pending.put(found.is_none().into());
        found
            .filter(|_| !context.is_null())
            .map_or(Ok(()), |found| context.trusted_output().map(|out| out.put(found)))
    })
}

extern "C" fn InitOnceComplete(once: &AtomicUsize, flags: u32, context: usize) -> Bool {
    succeeds(|| {
        let (before, after) = match flags {
            _ if context & 3 != 0 => return fail(ERROR_INVALID_PARAMETER),
            0 => (RUNNING, context | DONE),
            INIT_ONCE_ASYNC => (RACING, context | DONE),
            INIT_ONCE_INIT_FAILED if context == 0 => (RUNNING, 0),
            _ => return fail(ERROR_INVALID_PARAMETER),
        };
        releasing(once);
        once.compare_exchange(before, after, SeqCst, SeqCst).or_else(|state| {
            fail(if state & 1 == 0 { ERROR_GEN_FAILURE } else { ERROR_INVALID_PARAMETER })
        })?;
        WakeByAddressAll(once.as_ptr().addr());
        Ok(())
    })
}

type Initialiser = unsafe extern "C" fn(&AtomicUsize, usize, Pointer<usize>) -> Bool;

unsafe extern "C" fn InitOnceExecuteOnce(
    once: &AtomicUsize,
    function: Initialiser,
    argument: usize,
    context: Pointer<usize>,
) -> Bool {
    let mut pending = 0;
    // SAFETY: the local outlives the call, and the function is the caller's to run.
    unsafe {
        let begun = InitOnceBeginInitialize(once, 0, Pointer::to(&raw mut pending), context);
        if pending == 0 {
            return begun;
        }
        if function(once, argument, context) != 0
            && InitOnceComplete(once, 0, context.trusted_output().map_or(0, |out| out.get(0))) != 0
        {
            return 1;
        }
    }
    InitOnceComplete(once, INIT_ONCE_INIT_FAILED, 0);
    0
}

extern "C" fn FlushProcessWriteBuffers() {
    let expedited = || membarrier(MembarrierCommand::PrivateExpedited);
    let done = expedited().or_else(|_| {
        membarrier(MembarrierCommand::RegisterPrivateExpedited).and_then(|()| expedited())
    });
    // Without the call, taking a written page away interrupts each processor that runs a thread.
    if done.is_err()
        && let Ok(mut page) = placemap::Region::new(1)
    {
        crate::abi::error::reply(|| {
            page.bytes_mut(..1).map(|byte| std::hint::black_box(byte).fill(1))
        });
    }
}
