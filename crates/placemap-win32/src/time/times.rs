//! Performance counters, and the times of processes and threads.

use crate::abi::argument::{Bool, Pointer};
use crate::abi::error::succeeds;
use crate::abi::export::companions;
use crate::abi::headroom;
use crate::objects::{handle, object::Handle};
use crate::time::clock::{self, GetSystemTimeAsFileTime as GetSystemTimePreciseAsFileTime, STEPS};
use crate::time::usage::Times;
use placemap::Result;
use std::sync::atomic::Ordering::SeqCst;
use windows_sys::Win32::System::Threading::PROCESS_QUERY_LIMITED_INFORMATION;

companions!(
    QueryPerformanceCounter,
    QueryPerformanceFrequency,
    GetSystemTimePreciseAsFileTime,
    GetProcessTimes,
    GetThreadTimes
);

extern "C" fn QueryPerformanceCounter(out: Pointer<i64>) -> Bool {
    let now = clock::read(libc::CLOCK_MONOTONIC);
    succeeds(|| out.trusted_output().map(|out| out.put(now.tv_sec * STEPS + now.tv_nsec / 100)))
}

extern "C" fn QueryPerformanceFrequency(out: Pointer<i64>) -> Bool {
    succeeds(|| out.set(STEPS))
}

fn give(times: Times, outputs: [Pointer<u64>; 4]) -> Result<()> {
    let outputs = outputs.into_iter().map(|out| out.output(1)).collect::<Result<Vec<_>>>()?;
    for (out, time) in outputs.iter().zip([times.created, times.ended, times.kernel, times.user]) {
        out.put(time);
    }
    Ok(())
}

extern "C" fn GetProcessTimes(
    process: Handle,
    created: Pointer<u64>,
    ended: Pointer<u64>,
    kernel: Pointer<u64>,
    user: Pointer<u64>,
) -> Bool {
    succeeds(|| {
        let id = handle::process(process, PROCESS_QUERY_LIMITED_INFORMATION)?.id;
        headroom::check()?;
        give(Times::of(&id.to_string())?, [created, ended, kernel, user])
    })
}

extern "C" fn GetThreadTimes(
    thread: Handle,
    created: Pointer<u64>,
    ended: Pointer<u64>,
    kernel: Pointer<u64>,
    user: Pointer<u64>,
) -> Bool {
    succeeds(|| {
        let thread = crate::threads::record::thread(thread)?;
        headroom::check()?;
        let running = Times::of(&format!("self/task/{}", thread.id.load(SeqCst)));
        // Once it has ended, its id may be another's.
        let times = thread.last_times.get().copied().map_or(running, Ok)?;
        give(Times { created: thread.created, ..times }, [created, ended, kernel, user])
    })
}
