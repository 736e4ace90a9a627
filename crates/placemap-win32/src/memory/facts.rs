//! Facts about the memory of a process and of the machine.

use super::query::{Extent, extent};
use crate::abi::argument::{Bool, Pointer};
use crate::abi::error::{self, fail, io_error, os_error, reply, require, succeeds};
use crate::abi::headroom;
use crate::abi::{export::companions, text::Unit};
use crate::machine::facts::memory_status;
use crate::objects::handle;
use crate::objects::object::{Handle, Object};
use placemap::{Kind, Result, State, os, page_size, raw};
use rustix::process::{Resource, getrlimit, setrlimit};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use windows_sys::Win32::Foundation::*;
use windows_sys::Win32::System::ProcessStatus::{PERFORMANCE_INFORMATION, PROCESS_MEMORY_COUNTERS};
use windows_sys::Win32::System::Threading::{
    PROCESS_QUERY_INFORMATION, PROCESS_QUERY_LIMITED_INFORMATION as QUERY,
};
use {
    EmptyWorkingSet as K32EmptyWorkingSet, GetMappedFileName as K32GetMappedFileName,
    GetPerformanceInfo as K32GetPerformanceInfo, GetProcessMemoryInfo as K32GetProcessMemoryInfo,
    IsBadReadPtr as IsBadHugeReadPtr, IsBadWritePtr as IsBadHugeWritePtr,
    SetProcessWorkingSetSize as SetProcessWorkingSetSizeEx,
};

companions!(GetProcessMemoryInfo, K32GetProcessMemoryInfo, GetPerformanceInfo, K32GetPerformanceInfo, GetPhysicallyInstalledSystemMemory, GlobalMemoryStatus, QueryVirtualMemoryInformation, IsBadReadPtr, IsBadWritePtr, IsBadHugeReadPtr, IsBadHugeWritePtr, IsBadCodePtr,
    GetProcessWorkingSetSize, GetProcessWorkingSetSizeEx, SetProcessWorkingSetSize, SetProcessWorkingSetSizeEx, EmptyWorkingSet, K32EmptyWorkingSet, CreateMemoryResourceNotification, QueryMemoryResourceNotification;
    text GetMappedFileName, K32GetMappedFileName, GetModuleFileName, IsBadStringPtr);

fn read(path: &str) -> Result<String> {
    headroom::check()?;
    let bytes = std::fs::read(path).map_err(io_error)?;
    headroom::of(3 * bytes.len())?;
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}

/// The numbers in a file of `name: number` lines.
fn fields(path: &str) -> Result<impl Fn(&str) -> usize + use<>> {
    let text = read(path)?;
    Ok(move |name: &str| {
        text.lines()
            .find_map(|line| {
                line.strip_prefix(name)?.strip_prefix(':')?.split_whitespace().next()?.parse().ok()
            })
            .unwrap_or(0)
    })
}

pub fn status_of(id: u32) -> Result<impl Fn(&str) -> usize> {
    headroom::check()?;
    fields(&format!("/proc/{id}/status"))
}

extern "C" fn GetProcessMemoryInfo(
    process: Handle,
    out: Pointer<PROCESS_MEMORY_COUNTERS>,
    room: u32,
) -> Bool {
    const SIZE: usize = size_of::<PROCESS_MEMORY_COUNTERS>();
    static PEAK: AtomicUsize = AtomicUsize::new(0);
    succeeds(|| {
        require(room as usize >= SIZE, ERROR_INSUFFICIENT_BUFFER)?;
        let id = handle::process(process, QUERY)?.id;
        let (status, stat) = (status_of(id)?, crate::time::usage::stat_of(&id.to_string())?);
        let (private, is_extended) =
            ((status("VmData") + status("VmStk")) << 10, room as usize >= SIZE + 8);
        let peak = if id == std::process::id() { PEAK.fetch_max(private, Relaxed) } else { 0 };
        let usage = out.cast::<usize>(SIZE).output(is_extended.into())?;
        out.set(PROCESS_MEMORY_COUNTERS {
            cb: SIZE as u32 + 8 * u32::from(is_extended),
            PageFaultCount: (stat(10) + stat(12)) as u32,
            PeakWorkingSetSize: status("VmHWM") << 10,
            WorkingSetSize: status("VmRSS") << 10,
            PagefileUsage: private,
            PeakPagefileUsage: peak.max(private),
            ..Default::default()
        })?;
        usage.put(private);
        Ok(())
    })
}

extern "C" fn GetPerformanceInfo(out: Pointer<PERFORMANCE_INFORMATION>, room: u32) -> Bool {
    static PEAK: AtomicUsize = AtomicUsize::new(0);
    succeeds(|| {
        require(room as usize >= size_of::<PERFORMANCE_INFORMATION>(), ERROR_BAD_LENGTH)?;
        // A hardened service is not shown the kernel's own use of memory.
        let is_shown = std::path::Path::new("/proc/meminfo").exists();
        let kernel = is_shown.then(|| fields("/proc/meminfo")).transpose()?;
        let (status, pages) = (memory_status(), |bytes: u64| bytes as usize / page_size());
        let (kernel, committed) = (
            |name| (kernel.as_ref().map_or(0, |field| field(name)) << 10) / page_size(),
            pages(status.ullTotalPageFile.saturating_sub(status.ullAvailPageFile)),
        );
        let number = |path, index| {
            read(path)
                .ok()
                .and_then(|text| text.split([' ', '\t', '/']).nth(index)?.parse().ok())
                .unwrap_or(0)
        };
        let processes = std::fs::read_dir("/proc")
            .map_err(io_error)?
            .flatten()
            .filter(|entry| entry.file_name().as_encoded_bytes()[0].is_ascii_digit());
        out.set(PERFORMANCE_INFORMATION {
            cb: size_of::<PERFORMANCE_INFORMATION>() as u32,
            CommitTotal: committed,
            CommitLimit: pages(status.ullTotalPageFile),
            CommitPeak: PEAK.fetch_max(committed, Relaxed).max(committed),
            PhysicalTotal: pages(status.ullTotalPhys),
            PhysicalAvailable: pages(status.ullAvailPhys),
            SystemCache: kernel("Cached"),
            KernelTotal: kernel("SReclaimable") + kernel("SUnreclaim"),
            KernelPaged: kernel("SReclaimable"),
            KernelNonpaged: kernel("SUnreclaim"),
            PageSize: page_size(),
            HandleCount: number("/proc/sys/fs/file-nr", 0),
            ProcessCount: processes.count() as u32,
            ThreadCount: number("/proc/loadavg", 4),
        })
    })
}

extern "C" fn GetPhysicallyInstalledSystemMemory(kilobytes: Pointer<u64>) -> Bool {
    succeeds(|| kilobytes.set(memory_status().ullTotalPhys.div_ceil(1024)))
}

/// A `MEMORYSTATUS` is the longer structure without its last field.
extern "C" fn GlobalMemoryStatus(out: Pointer<[u64; 7]>) {
    let all = memory_status();
    reply(|| {
        out.set([
            56 | u64::from(all.dwMemoryLoad) << 32,
            all.ullTotalPhys,
            all.ullAvailPhys,
            all.ullTotalPageFile,
            all.ullAvailPageFile,
            all.ullTotalVirtual,
            all.ullAvailVirtual,
        ])
    });
}

/// The path of the file that is mapped at the address.
fn path_at(id: u32, address: usize) -> Result<Option<String>> {
    headroom::check()?;
    let range_of = |line: &str| {
        let mut ends = line.split(['-', ' ']).map(|end| usize::from_str_radix(end, 16).ok());
        Some(ends.next()??..ends.next()??).filter(|range| range.contains(&address))
    };
    let Some(range) = read(&format!("/proc/{id}/maps"))?.split('\n').find_map(range_of) else {
        return Ok(None);
    };
    // In the list, a newline looks like the four characters that stand for it. A link has no escapes.
    let link =
        std::fs::read_link(format!("/proc/{id}/map_files/{:x}-{:x}", range.start, range.end));
    let Ok(path) = link else { return Ok(None) };
    let text = path.to_string_lossy();
    if ["/memfd:", "/dev/zero", "/anon_hugepage"].iter().any(|memory| text.starts_with(memory)) {
        return Ok(None);
    }
    let name = text.strip_suffix(" (deleted)").filter(|_| !path.exists()).unwrap_or(&text);
    Ok(Some(name.to_owned()).filter(|name| name.starts_with('/')))
}

/// Stores a path, cut to fit.
fn give<U: Unit>(path: &str, out: Pointer<U>, room: u32) -> Result<u32> {
    let len = out.fill_cut(room as usize, path)? as u32;
    error::set_last(if len < room { 0 } else { ERROR_INSUFFICIENT_BUFFER });
    Ok(len.min(room))
}

/// The path of the file that a view or an image at the address shows.
pub fn mapped_file_name(process: Handle, address: usize) -> Result<String> {
    let id = handle::process(process, QUERY)?.id;
    let info =
        (id == std::process::id()).then(|| raw::Process::current().outline(address)).transpose()?;
    require(
        info.is_none_or(|info| info.kind.is_some_and(|kind| kind != Kind::Private)),
        ERROR_UNEXP_NET_ERR,
    )?;
    let start = info
        .filter(|info| info.kind == Some(Kind::Image))
        .map_or(address, |info| info.allocation_base);
    path_at(id, start)?.map_or_else(|| fail(ERROR_FILE_INVALID), Ok)
}

extern "C" fn GetMappedFileName<U: Unit>(
    process: Handle,
    address: usize,
    out: Pointer<U>,
    room: u32,
) -> u32 {
    reply(|| give(&mapped_file_name(process, address)?, out, room))
}

extern "C" fn GetModuleFileName<U: Unit>(module: usize, out: Pointer<U>, room: u32) -> u32 {
    reply(|| {
        headroom::check()?;
        let path = if module == 0 {
            std::env::current_exe().ok().map(|path| path.to_string_lossy().into_owned())
        } else {
            path_at(std::process::id(), module)?
        };
        path.map_or_else(|| fail(ERROR_MOD_NOT_FOUND), |path| give(&path, out, room))
    })
}

/// The output is a `WIN32_MEMORY_REGION_INFORMATION`.
extern "C" fn QueryVirtualMemoryInformation(
    process: Handle,
    address: usize,
    class: u32,
    out: Pointer<[usize; 4]>,
    room: usize,
    written: Pointer<usize>,
) -> Bool {
    succeeds(|| {
        handle::in_process(process, PROCESS_QUERY_INFORMATION, |other| {
            require(class == 0, ERROR_INVALID_PARAMETER)
                .and(require(room >= 32, ERROR_BAD_LENGTH))?;
            let (out, written, first) =
                (out.output(1)?, written.optional_output()?, other.outline(address)?);
            require(first.state != State::Free, ERROR_INVALID_ADDRESS)?;
            let (base, Extent { len, committed }) = (first.allocation_base, extent(other, &first));
            let kind = match first.kind {
                Some(Kind::Private) => 1,
                Some(Kind::Image) => 4,
                _ if path_at(handle::process(process, 0)?.id, base)?.is_some() => 2,
                _ => 8,
            };
            out.put([
                base,
                first.allocation_protection.map_or(0, |protection| protection.bits() as usize)
                    | kind << 32,
                len,
                committed,
            ]);
            written.put(32);
            Ok(())
        })
    })
}

extern "C" fn IsBadReadPtr(address: usize, len: usize) -> Bool {
    os::probe(address, len, false).is_err().into()
}

extern "C" fn IsBadWritePtr(address: usize, len: usize) -> Bool {
    os::probe(address, len, true).is_err().into()
}

extern "C" fn IsBadCodePtr(address: usize) -> Bool {
    IsBadReadPtr(address, 1)
}

extern "C" fn IsBadStringPtr<U: Unit>(text: Pointer<U>, most: usize) -> Bool {
    let mut units = (0..most).map(|index| text.cast::<U>(index * size_of::<U>()).get());
    units
        .find(|unit| !matches!(unit, Ok(unit) if *unit != U::default()))
        .is_some_and(|end| end.is_err())
        .into()
}

/// The least and the most, as last set; at first Windows' 50 and 345 pages of 4 KiB.
static WORKING_SET: [AtomicUsize; 2] = [AtomicUsize::new(50 << 12), AtomicUsize::new(345 << 12)];

extern "C" fn GetProcessWorkingSetSize(
    process: Handle,
    least: Pointer<usize>,
    most: Pointer<usize>,
) -> Bool {
    GetProcessWorkingSetSizeEx(process, least, most, Pointer::NULL)
}

extern "C" fn GetProcessWorkingSetSizeEx(
    process: Handle,
    least: Pointer<usize>,
    most: Pointer<usize>,
    flags: Pointer<u32>,
) -> Bool {
    const BOTH_SOFT: u32 = 2 | 8;
    succeeds(|| {
        handle::require_current(process, QUERY)?;
        let (outputs, flags) = ([least.output(1)?, most.output(1)?], flags.optional_output()?);
        outputs.iter().zip(&WORKING_SET).for_each(|(out, size)| out.put(size.load(Relaxed)));
        flags.put(BOTH_SOFT);
        Ok(())
    })
}

/// The least size bounds `VirtualLock` on Windows, so it raises `RLIMIT_MEMLOCK` as far as allowed.
extern "C" fn SetProcessWorkingSetSize(process: Handle, least: usize, most: usize) -> Bool {
    if least & most == usize::MAX {
        return EmptyWorkingSet(process);
    }
    succeeds(|| {
        handle::require_current(process, 0).and(require(least <= most, ERROR_INVALID_PARAMETER))?;
        require(least as u64 <= memory_status().ullTotalPhys, ERROR_NO_SYSTEM_RESOURCES)?;
        let mut limit = getrlimit(Resource::Memlock);
        limit.current =
            limit.current.map(|now| now.max(least as u64).min(limit.maximum.unwrap_or(u64::MAX)));
        setrlimit(Resource::Memlock, limit).map_err(os_error)?;
        WORKING_SET.iter().zip([least, most]).for_each(|(slot, size)| slot.store(size, Relaxed));
        Ok(())
    })
}

extern "C" fn EmptyWorkingSet(process: Handle) -> Bool {
    succeeds(|| {
        handle::require_current(process, 0)?;
        let mut at = 0;
        while let Ok(run) = raw::Process::current().outline(at) {
            if run.state == State::Committed {
                // SAFETY: the advice changes no contents. The kernel refuses it for locked pages.
                unsafe {
                    libc::madvise(
                        crate::abi::argument::pointer(run.address),
                        run.len,
                        libc::MADV_PAGEOUT,
                    )
                };
            }
            at = run.address + run.len;
        }
        Ok(())
    })
}

/// Less than a thirty-second of the machine's or the container's memory is left.
pub fn is_memory_low() -> bool {
    let status = os::memory_status();
    status.available_ram < status.total_ram / 32
}

extern "C" fn CreateMemoryResourceNotification(kind: u32) -> Handle {
    reply(|| {
        require(kind < 2, ERROR_INVALID_PARAMETER)
            .and_then(|()| headroom::check())
            .and_then(|()| handle::insert(Object::MemoryNotification(kind == 0), false))
    })
}

extern "C" fn QueryMemoryResourceNotification(notification: Handle, out: Pointer<Bool>) -> Bool {
    succeeds(|| {
        let Ok(Object::MemoryNotification(low)) = handle::get(notification) else {
            return fail(ERROR_INVALID_PARAMETER);
        };
        out.set((is_memory_low() == low).into())
    })
}
