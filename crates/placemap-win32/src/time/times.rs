//! Performance counters, and the times of processes and threads.

use crate::abi::argument::{Bool, Pointer};
use crate::abi::error::{io_error, succeeds};
use crate::abi::{export::companions, once::Once};
use crate::objects::{handle, object::Handle};
use crate::time::clock::{self, GetSystemTimeAsFileTime as GetSystemTimePreciseAsFileTime, STEPS};
use placemap::Result;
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

/// The numbers of a `stat` file, by the count that `proc(5)` gives them.
pub fn stat_of(path: &str) -> Result<impl Fn(usize) -> u64 + use<>> {
    let text =
        String::from_utf8_lossy(&std::fs::read(format!("/proc/{path}/stat")).map_err(io_error)?)
            .into_owned();
    Ok(move |field: usize| {
        text.rsplit(')')
            .next()
            .and_then(|rest| rest.split_whitespace().nth(field - 3)?.parse().ok())
            .unwrap_or(0)
    })
}

fn times(path: &str, outputs: [Pointer<u64>; 4]) -> Result<()> {
    // SAFETY: the call takes a number.
    let (field, tick) =
        (stat_of(path)?, (STEPS / unsafe { libc::sysconf(libc::_SC_CLK_TCK) }.max(1)) as u64);
    static BOOT: Once<u64> = Once::new();
    let boot = BOOT.get_or_init(|| clock::now() - (clock::GetTickCount64() + 1) * 10_000);
    let outputs = outputs.into_iter().map(|out| out.output(1)).collect::<Result<Vec<_>>>()?;
    outputs
        .iter()
        .zip([boot + field(22) * tick, 0, field(15) * tick, field(14) * tick])
        .for_each(|(out, time)| out.put(time));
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
        times(
            &handle::process(process, PROCESS_QUERY_LIMITED_INFORMATION)?.id.to_string(),
            [created, ended, kernel, user],
        )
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
        times(
            &format!(
                "self/task/{}",
                crate::threads::life::thread(thread)?.id.load(std::sync::atomic::Ordering::SeqCst)
            ),
            [created, ended, kernel, user],
        )
    })
}
