//! Critical sections, slim reader-writer locks and condition variables.

use crate::abi::argument::{Bool, pointer};
use crate::abi::error::{require, succeeds};
use crate::abi::export::companions;
use crate::sync::futex::{ALL, CriticalSection, sleep, wake};
use crate::sync::slim::{Mode, SlimLock};
use crate::time::clock::timeout;
use std::mem::MaybeUninit;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use windows_sys::Win32::Foundation::ERROR_TIMEOUT;
use {
    InitializeCriticalSection as DeleteCriticalSection,
    InitializeCriticalSectionAndSpinCount as InitializeCriticalSectionEx,
    InitializeSRWLock as InitializeConditionVariable, InitializeSRWLock as InitOnceInitialize,
};

companions!(
    InitializeCriticalSection,
    InitializeCriticalSectionAndSpinCount,
    InitializeCriticalSectionEx,
    DeleteCriticalSection,
    SetCriticalSectionSpinCount,
    EnterCriticalSection,
    TryEnterCriticalSection,
    LeaveCriticalSection,
    InitializeSRWLock,
    AcquireSRWLockExclusive,
    AcquireSRWLockShared,
    TryAcquireSRWLockExclusive,
    TryAcquireSRWLockShared,
    ReleaseSRWLockExclusive,
    ReleaseSRWLockShared,
    InitializeConditionVariable,
    SleepConditionVariableCS,
    SleepConditionVariableSRW,
    WakeConditionVariable,
    WakeAllConditionVariable,
    InitOnceInitialize
);

extern "C" fn InitializeCriticalSection(section: &mut MaybeUninit<CriticalSection>) {
    section.write(CriticalSection::new(0));
}

extern "C" fn InitializeCriticalSectionAndSpinCount(
    section: &mut MaybeUninit<CriticalSection>,
    spins: u32,
) -> Bool {
    section.write(CriticalSection::new(spins));
    1
}

extern "C" fn SetCriticalSectionSpinCount(section: &CriticalSection, spins: u32) -> u32 {
    section.spins.swap(spins as usize, Relaxed) as u32
}

extern "C" fn EnterCriticalSection(section: &CriticalSection) {
    section.enter();
}

extern "C" fn TryEnterCriticalSection(section: &CriticalSection) -> Bool {
    section.try_enter().into()
}

extern "C" fn LeaveCriticalSection(section: &CriticalSection) {
    section.leave();
}

extern "C" fn InitializeSRWLock(bytes: &mut MaybeUninit<[u8; 8]>) {
    bytes.write([0; 8]);
}

extern "C" fn TryAcquireSRWLockExclusive(lock: &SlimLock) -> bool {
    lock.try_acquire(Mode::Exclusive)
}

extern "C" fn TryAcquireSRWLockShared(lock: &SlimLock) -> bool {
    lock.try_acquire(Mode::Shared)
}

extern "C" fn AcquireSRWLockExclusive(lock: &SlimLock) {
    lock.acquire(Mode::Exclusive);
}

extern "C" fn AcquireSRWLockShared(lock: &SlimLock) {
    lock.acquire(Mode::Shared);
}

extern "C" fn ReleaseSRWLockExclusive(lock: &SlimLock) {
    lock.release(Mode::Exclusive);
}

extern "C" fn ReleaseSRWLockShared(lock: &SlimLock) {
    lock.release(Mode::Shared);
}

/// The words of a condition variable.
struct Condition<'a> {
    wakes: &'a AtomicU32,
    /// It may be too high, since a woken thread must not touch the variable again. A variable in a
    /// packed structure has only one word that a futex accepts, so each wake is a system call.
    sleepers: Option<&'a AtomicU32>,
}

impl Condition<'_> {
    /// # Safety
    /// The address is that of a condition variable, which outlasts each use of the result.
    unsafe fn at(address: usize) -> Self {
        let first = address.next_multiple_of(4);
        // SAFETY: each word is aligned, and lies within the variable's eight bytes.
        let word = |at| unsafe { AtomicU32::from_ptr(pointer(at)) };
        Self { wakes: word(first), sleepers: (first == address).then(|| word(first + 4)) }
    }

    fn sleep(&self, milliseconds: u32, unlock: impl FnOnce(), lock: impl FnOnce()) -> Bool {
        let seen = self.wakes.load(SeqCst);
        if let Some(sleepers) = self.sleepers {
            // At its highest it stays too high.
            _ = sleepers.fetch_update(SeqCst, SeqCst, |count| count.checked_add(1));
        }
        unlock();
        let woken = sleep(self.wakes, seen, timeout(milliseconds));
        lock();
        succeeds(|| require(woken, ERROR_TIMEOUT))
    }

    fn wake(&self, count: u32) {
        let take = |sleepers: u32| (sleepers > 0).then(|| sleepers.saturating_sub(count));
        if self.sleepers.is_none_or(|it| it.fetch_update(SeqCst, SeqCst, take).is_ok()) {
            self.wakes.fetch_add(1, SeqCst);
            wake(self.wakes, count);
        }
    }
}

unsafe extern "C" fn SleepConditionVariableCS(
    condition: usize,
    section: &CriticalSection,
    milliseconds: u32,
) -> Bool {
    // SAFETY: the caller lends the variable.
    unsafe { Condition::at(condition) }.sleep(milliseconds, || section.leave(), || section.enter())
}

unsafe extern "C" fn SleepConditionVariableSRW(
    condition: usize,
    lock: &SlimLock,
    milliseconds: u32,
    shared: u32,
) -> Bool {
    let mode = if shared & 1 == 0 { Mode::Exclusive } else { Mode::Shared };
    // SAFETY: the caller lends the variable.
    unsafe { Condition::at(condition) }.sleep(
        milliseconds,
        || lock.release(mode),
        || lock.acquire(mode),
    )
}

unsafe extern "C" fn WakeConditionVariable(condition: usize) {
    // SAFETY: the caller lends the variable.
    unsafe { Condition::at(condition) }.wake(1);
}

unsafe extern "C" fn WakeAllConditionVariable(condition: usize) {
    // SAFETY: the caller lends the variable.
    unsafe { Condition::at(condition) }.wake(ALL);
}
