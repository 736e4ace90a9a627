//! Facts about the machine, and its clocks.

use crate::argument::Pointer;
use crate::error::{fail, require};
use placemap::{GRANULARITY, Result, os::internal, raw};
use rustix::time::{ClockId, clock_gettime};
use std::ptr::with_exposed_provenance_mut as pointer;
use windows_sys::Win32::Foundation::ERROR_INVALID_PARAMETER;
use windows_sys::Win32::System::SystemInformation::*;

/// Allocators ask for this on their first call, so it must not allocate.
pub fn info() -> SYSTEM_INFO {
    const PROCESSOR_AMD_X8664: u32 = 8664;
    let system = raw::system_info();
    // Windows reports one group of 64 processors at most.
    let count = rustix::thread::sched_getaffinity(None).map_or(1, |set| set.count().clamp(1, 64));
    let x86 = cfg!(target_arch = "x86_64");
    let architecture =
        if x86 { PROCESSOR_ARCHITECTURE_AMD64 } else { PROCESSOR_ARCHITECTURE_ARM64 };
    SYSTEM_INFO {
        Anonymous: SYSTEM_INFO_0 { dwOemId: architecture.into() },
        dwPageSize: system.page_size as u32,
        lpMinimumApplicationAddress: pointer(system.lowest_address),
        lpMaximumApplicationAddress: pointer(system.highest_address),
        dwActiveProcessorMask: usize::MAX >> (64 - count),
        dwNumberOfProcessors: count,
        dwProcessorType: if x86 { PROCESSOR_AMD_X8664 } else { 0 },
        dwAllocationGranularity: GRANULARITY as u32,
        ..SYSTEM_INFO::default()
    }
}

pub fn memory_status(out: Pointer<MEMORYSTATUSEX>) -> Result<()> {
    let length = out.get()?.dwLength;
    require(length as usize == size_of::<MEMORYSTATUSEX>(), ERROR_INVALID_PARAMETER)?;
    let (kernel, system) = (rustix::system::sysinfo(), raw::system_info());
    let bytes = |units: u64| units * u64::from(kernel.mem_unit);
    let (total, space) =
        (bytes(kernel.totalram), system.highest_address + 1 - system.lowest_address);
    let available =
        internal::available_ram().map_or(bytes(kernel.freeram), |ram| ram as u64).min(total);
    out.set(MEMORYSTATUSEX {
        dwLength: length,
        dwMemoryLoad: (100 - available * 100 / total.max(1)) as u32,
        ullTotalPhys: total,
        ullAvailPhys: available,
        ullTotalPageFile: total + bytes(kernel.totalswap),
        ullAvailPageFile: (available + bytes(kernel.freeswap)).min(internal::commit_room() as u64),
        ullTotalVirtual: space as u64,
        ullAvailVirtual: space.saturating_sub(internal::mapped_bytes().unwrap_or(0)) as u64,
        ullAvailExtendedVirtual: 0,
    })
}

pub fn processor_node(processor: u8, out: Pointer<u8>) -> Result<()> {
    let node = raw::processor_node(processor.into());
    out.set(node.map_or(u8::MAX, |node| node as u8))?;
    node.map_or_else(|| fail(ERROR_INVALID_PARAMETER), |_| Ok(()))
}

/// Milliseconds since boot, sleep included.
pub fn ticks() -> u64 {
    let now = clock_gettime(ClockId::Boottime);
    (now.tv_sec * 1000 + now.tv_nsec / 1_000_000) as u64
}

pub fn now() -> u64 {
    let now = clock_gettime(ClockId::Realtime);
    crate::file_io::file_time(now.tv_sec, now.tv_nsec)
}

pub fn sleep(milliseconds: u32) {
    match milliseconds {
        0 => std::thread::yield_now(),
        u32::MAX => std::thread::sleep(std::time::Duration::MAX),
        _ => std::thread::sleep(std::time::Duration::from_millis(milliseconds.into())),
    }
}

pub fn exit(status: u32) {
    std::process::exit(status as i32)
}
