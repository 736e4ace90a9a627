//! Facts about the machine.

use crate::abi::argument::{Bool, Pointer, pointer};
use crate::abi::error::{reply, require, succeeds};
use crate::abi::export::exports;
use placemap::{GRANULARITY, os, raw};
use windows_sys::Win32::Foundation::ERROR_INVALID_PARAMETER;
use windows_sys::Win32::System::SystemInformation::*;

use GetSystemInfo as GetNativeSystemInfo;

exports!(
    GetSystemInfo,
    GetNativeSystemInfo,
    GlobalMemoryStatusEx,
    GetLargePageMinimum,
    GetNumaHighestNodeNumber,
    GetNumaProcessorNode,
    ExitProcess
);

extern "C" fn GetSystemInfo(out: Pointer<SYSTEM_INFO>) {
    reply(|| out.set(info()));
}

/// Allocators ask for this on their first call, so it must not allocate.
fn info() -> SYSTEM_INFO {
    const PROCESSOR_AMD_X8664: u32 = 8664;
    let system = raw::system_info();
    // Windows reports one group of 64 processors at most.
    let count = super::set::of_process().map_or(1, |set| set.count().clamp(1, 64));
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

pub fn memory_status() -> MEMORYSTATUSEX {
    let (status, system) = (os::memory_status(), raw::system_info());
    let space = system.highest_address + 1 - system.lowest_address;
    let room = status.commit_limit.saturating_sub(status.committed);
    MEMORYSTATUSEX {
        dwLength: size_of::<MEMORYSTATUSEX>() as u32,
        dwMemoryLoad: (100 - status.available_ram * 100 / status.total_ram.max(1)) as u32,
        ullTotalPhys: status.total_ram as u64,
        ullAvailPhys: status.available_ram as u64,
        ullTotalPageFile: (status.total_ram + status.total_swap).min(status.commit_limit) as u64,
        ullAvailPageFile: (status.available_ram + status.free_swap).min(room) as u64,
        ullTotalVirtual: space as u64,
        ullAvailVirtual: space.saturating_sub(status.mapped) as u64,
        ullAvailExtendedVirtual: 0,
    }
}

extern "C" fn GlobalMemoryStatusEx(out: Pointer<MEMORYSTATUSEX>) -> Bool {
    succeeds(|| {
        require(
            out.get()?.dwLength as usize == size_of::<MEMORYSTATUSEX>(),
            ERROR_INVALID_PARAMETER,
        )?;
        out.set(memory_status())
    })
}

extern "C" fn GetLargePageMinimum() -> usize {
    placemap::large_page_size().unwrap_or(0)
}

extern "C" fn GetNumaHighestNodeNumber(out: Pointer<u32>) -> Bool {
    succeeds(|| out.set(placemap::highest_node()))
}

extern "C" fn GetNumaProcessorNode(processor: u8, out: Pointer<u8>) -> Bool {
    let node = raw::processor_node(processor.into());
    succeeds(|| {
        out.set(node.map_or(u8::MAX, |node| node as u8))
            .and(require(node.is_some(), ERROR_INVALID_PARAMETER))
    })
}

extern "C" fn ExitProcess(status: u32) -> ! {
    std::process::exit(status as i32)
}
