//! Clocks.

use crate::abi::{argument::Pointer, error::reply, export::exports};
use rustix::time::Timespec;
use std::time::Duration;

exports!(GetTickCount, GetTickCount64, GetSystemTimeAsFileTime, Sleep);

/// A `FILETIME` counts 100 ns steps from 1601.
pub const STEPS: i64 = 10_000_000;
const SECONDS_TO_1970: i64 = 11_644_473_600;

pub fn file_time(seconds: i64, nanoseconds: i64) -> u64 {
    seconds
        .saturating_add(SECONDS_TO_1970)
        .saturating_mul(STEPS)
        .saturating_add(nanoseconds / 100)
        .max(0) as u64
}

pub fn timespec(steps: i64) -> Timespec {
    Timespec { tv_sec: steps / STEPS - SECONDS_TO_1970, tv_nsec: steps % STEPS * 100 }
}

/// `None` for `INFINITE`.
pub fn timeout(milliseconds: u32) -> Option<Duration> {
    (milliseconds != u32::MAX).then(|| Duration::from_millis(milliseconds.into()))
}

pub fn read(clock: libc::clockid_t) -> libc::timespec {
    let mut now = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: it fills the local, and callers name clocks that every kernel has.
    unsafe { libc::clock_gettime(clock, &mut now) };
    now
}

extern "C" fn GetTickCount() -> u32 {
    GetTickCount64() as u32
}

/// Milliseconds since boot, sleep included.
pub extern "C" fn GetTickCount64() -> u64 {
    let now = read(libc::CLOCK_BOOTTIME);
    (now.tv_sec * 1000 + now.tv_nsec / 1_000_000) as u64
}

pub fn now() -> u64 {
    let now = read(libc::CLOCK_REALTIME);
    file_time(now.tv_sec, now.tv_nsec)
}

pub extern "C" fn GetSystemTimeAsFileTime(out: Pointer<u64>) {
    reply(|| out.set(now()));
}

pub extern "C" fn Sleep(milliseconds: u32) {
    match milliseconds {
        0 => std::thread::yield_now(),
        _ => std::thread::sleep(timeout(milliseconds).unwrap_or(Duration::MAX)),
    }
}
