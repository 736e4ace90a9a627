//! Processors and their nodes. Group `g` holds the kernel's processors from `64 * g`.

use crate::abi::argument::{Bool, Pointer};
use crate::abi::error::{fail, io_error, os_error, reply, require, succeeds};
use crate::abi::export::companions;
use crate::objects::{handle, object::Handle};
use crate::sync::futex::thread_id;
use placemap::{Result, raw};
use rustix::thread::{CpuSet, Pid, sched_getaffinity, sched_setaffinity};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use windows_sys::Win32::Foundation::*;
use windows_sys::Win32::System::Kernel::PROCESSOR_NUMBER;
use windows_sys::Win32::System::SystemInformation::GROUP_AFFINITY;
use {
    GetActiveProcessorCount as GetMaximumProcessorCount,
    GetActiveProcessorGroupCount as GetMaximumProcessorGroupCount,
};

companions!(
    GetCurrentProcessorNumber,
    GetCurrentProcessorNumberEx,
    GetActiveProcessorCount,
    GetActiveProcessorGroupCount,
    GetMaximumProcessorCount,
    GetMaximumProcessorGroupCount,
    GetNumaProcessorNodeEx,
    GetNumaNodeProcessorMask,
    GetNumaNodeProcessorMaskEx,
    GetNumaAvailableMemoryNode,
    GetNumaAvailableMemoryNodeEx,
    GetProcessAffinityMask,
    SetThreadAffinityMask,
    GetThreadGroupAffinity,
    SetThreadGroupAffinity,
    IsProcessorFeaturePresent
);

fn count() -> u32 {
    // SAFETY: the call takes a number.
    unsafe { libc::sysconf(libc::_SC_NPROCESSORS_ONLN) }.max(1) as u32
}

fn mask(group: u32, is_in: impl Fn(u32) -> bool) -> usize {
    (0..64)
        .filter(|bit| 64 * group + bit < count() && is_in(64 * group + bit))
        .map(|bit| 1 << bit)
        .sum()
}

/// The first group that has such a processor.
fn first_group(is_in: impl Fn(u32) -> bool) -> GROUP_AFFINITY {
    let found = (0..count().div_ceil(64))
        .map(|group| (group, mask(group, &is_in)))
        .find(|found| found.1 != 0)
        .unwrap_or_default();
    GROUP_AFFINITY { Mask: found.1, Group: found.0 as u16, Reserved: [0; 3] }
}

/// The C library's call also works under Valgrind, and rustix's does not.
fn current_processor() -> u32 {
    // SAFETY: it takes no argument.
    unsafe { libc::sched_getcpu() }.max(0) as u32
}

extern "C" fn GetCurrentProcessorNumber() -> u32 {
    current_processor() % 64
}

extern "C" fn GetCurrentProcessorNumberEx(out: Pointer<PROCESSOR_NUMBER>) {
    let cpu = current_processor();
    reply(|| {
        out.set(PROCESSOR_NUMBER {
            Group: (cpu / 64) as u16,
            Number: (cpu % 64) as u8,
            Reserved: 0,
        })
    });
}

extern "C" fn GetActiveProcessorCount(group: u16) -> u32 {
    let found = if group == u16::MAX { count() } else { mask(group.into(), |_| true).count_ones() };
    reply(|| require(found != 0, ERROR_INVALID_PARAMETER).map(|()| found))
}

extern "C" fn GetActiveProcessorGroupCount() -> u16 {
    count().div_ceil(64) as u16
}

extern "C" fn GetNumaProcessorNodeEx(
    processor: Pointer<PROCESSOR_NUMBER>,
    out: Pointer<u16>,
) -> Bool {
    succeeds(|| {
        let PROCESSOR_NUMBER { Group, Number, .. } = processor.get()?;
        let node =
            raw::processor_node(64 * u32::from(Group) + u32::from(Number)).filter(|_| Number < 64);
        out.set(node.map_or(u16::MAX, |node| node as u16))
            .and(require(node.is_some(), ERROR_INVALID_PARAMETER))
    })
}

fn processors_of(node: u32) -> Result<GROUP_AFFINITY> {
    require(node <= placemap::highest_node(), ERROR_INVALID_PARAMETER)
        .map(|()| first_group(|cpu| raw::processor_node(cpu) == Some(node)))
}

extern "C" fn GetNumaNodeProcessorMask(node: u8, out: Pointer<usize>) -> Bool {
    succeeds(|| out.set(processors_of(node.into())?.Mask))
}

extern "C" fn GetNumaNodeProcessorMaskEx(node: u16, out: Pointer<GROUP_AFFINITY>) -> Bool {
    succeeds(|| out.set(processors_of(node.into())?))
}

extern "C" fn GetNumaAvailableMemoryNode(node: u8, out: Pointer<usize>) -> Bool {
    GetNumaAvailableMemoryNodeEx(node.into(), out)
}

extern "C" fn GetNumaAvailableMemoryNodeEx(node: u16, out: Pointer<usize>) -> Bool {
    succeeds(|| {
        processors_of(node.into())?;
        let all = placemap::os::memory_status().available_ram;
        if placemap::highest_node() == 0 {
            return out.set(all);
        }
        let text = std::fs::read_to_string(format!("/sys/devices/system/node/node{node}/meminfo"))
            .map_err(io_error)?;
        let free = text
            .split_whitespace()
            .skip_while(|&word| word != "MemFree:")
            .nth(1)
            .and_then(|number| number.parse::<usize>().ok());
        free.map_or_else(|| fail(ERROR_INVALID_DATA), |free| out.set(all.min(free << 10)))
    })
}

fn affinity(id: u32) -> Result<GROUP_AFFINITY> {
    sched_getaffinity(Pid::from_raw(id as i32))
        .map(|set| first_group(|cpu| set.is_set(cpu as usize)))
        .map_err(os_error)
}

fn id_of(thread: Handle) -> Result<u32> {
    if thread == handle::CURRENT_THREAD {
        Ok(0)
    } else {
        // Once it has ended, its id may be another's.
        let thread = crate::threads::life::thread(thread)?;
        require(thread.last_times.get().is_none(), ERROR_ACCESS_DENIED)?;
        Ok(thread.id.load(std::sync::atomic::Ordering::SeqCst))
    }
}

/// The mask that the first thread was last bound to, and the process's at that time.
static FIRST_BOUND: AtomicUsize = AtomicUsize::new(0);
static BEFORE_FIRST_BOUND: AtomicUsize = AtomicUsize::new(0);

/// Linux keeps no mask for a process. It is that of the first thread, unless the program has bound that.
fn mask_of_process() -> Result<usize> {
    let now = affinity(std::process::id())?.Mask;
    Ok(if now == FIRST_BOUND.load(Relaxed) { BEFORE_FIRST_BOUND.load(Relaxed) } else { now })
}

/// Gives the affinity before. A mask of all ones stands for the processors of the process.
fn bind(thread: Handle, group: Option<u16>, wanted: usize) -> Result<GROUP_AFFINITY> {
    let (id, mut set) = (id_of(thread)?, CpuSet::new());
    let before = affinity(id)?;
    let group = usize::from(group.unwrap_or(before.Group));
    let own = mask_of_process()?;
    let wanted = if wanted == usize::MAX { own } else { wanted };
    require(wanted != 0 && wanted & !mask(group as u32, |_| true) == 0, ERROR_INVALID_PARAMETER)?;
    (0..64).filter(|bit| wanted >> bit & 1 != 0).for_each(|bit| set.set(64 * group + bit));
    sched_setaffinity(Pid::from_raw(id as i32), &set).map_err(os_error)?;
    if (if id == 0 { thread_id() } else { id }) == std::process::id() {
        BEFORE_FIRST_BOUND.store(own, Relaxed);
        FIRST_BOUND.store(wanted, Relaxed);
    }
    Ok(before)
}

extern "C" fn GetProcessAffinityMask(
    process: Handle,
    own: Pointer<usize>,
    system: Pointer<usize>,
) -> Bool {
    succeeds(|| {
        let (own, system, found) =
            (own.output(1)?, system.output(1)?, affinity(handle::process(process, 0)?.id)?);
        own.put(found.Mask);
        system.put(mask(found.Group.into(), |_| true));
        Ok(())
    })
}

extern "C" fn SetThreadAffinityMask(thread: Handle, wanted: usize) -> usize {
    reply(|| Ok(bind(thread, None, wanted)?.Mask))
}

extern "C" fn GetThreadGroupAffinity(thread: Handle, out: Pointer<GROUP_AFFINITY>) -> Bool {
    succeeds(|| out.set(affinity(id_of(thread)?)?))
}

extern "C" fn SetThreadGroupAffinity(
    thread: Handle,
    wanted: Pointer<GROUP_AFFINITY>,
    before: Pointer<GROUP_AFFINITY>,
) -> Bool {
    succeeds(|| {
        let (wanted, before) = (wanted.get()?, before.optional_output()?);
        bind(thread, Some(wanted.Group), wanted.Mask).map(|found| before.put(found))
    })
}

extern "C" fn IsProcessorFeaturePresent(feature: u32) -> Bool {
    #[cfg(target_arch = "aarch64")]
    use std::arch::is_aarch64_feature_detected as has;
    #[cfg(target_arch = "x86_64")]
    use std::arch::is_x86_feature_detected as has;
    use windows_sys::Win32::System::Threading::*;
    Bool::from(match feature {
        PF_COMPARE_EXCHANGE_DOUBLE | PF_NX_ENABLED => true,
        #[cfg(target_arch = "x86_64")]
        _ => [
            (PF_MMX_INSTRUCTIONS_AVAILABLE, true),
            (PF_XMMI_INSTRUCTIONS_AVAILABLE, true),
            (PF_XMMI64_INSTRUCTIONS_AVAILABLE, true),
            (PF_RDTSC_INSTRUCTION_AVAILABLE, true),
            (PF_SSE3_INSTRUCTIONS_AVAILABLE, has!("sse3")),
            (PF_COMPARE_EXCHANGE128, has!("cmpxchg16b")),
            (PF_SSSE3_INSTRUCTIONS_AVAILABLE, has!("ssse3")),
            (PF_SSE4_1_INSTRUCTIONS_AVAILABLE, has!("sse4.1")),
            (PF_SSE4_2_INSTRUCTIONS_AVAILABLE, has!("sse4.2")),
            (PF_AVX_INSTRUCTIONS_AVAILABLE, has!("avx")),
            (PF_AVX2_INSTRUCTIONS_AVAILABLE, has!("avx2")),
            (PF_AVX512F_INSTRUCTIONS_AVAILABLE, has!("avx512f")),
        ]
        .contains(&(feature, true)),
        #[cfg(target_arch = "aarch64")]
        _ => [
            (PF_ARM_NEON_INSTRUCTIONS_AVAILABLE, true),
            (PF_ARM_V8_INSTRUCTIONS_AVAILABLE, true),
            (PF_ARM_V8_CRYPTO_INSTRUCTIONS_AVAILABLE, has!("aes")),
            (PF_ARM_V8_CRC32_INSTRUCTIONS_AVAILABLE, has!("crc")),
            (PF_ARM_V81_ATOMIC_INSTRUCTIONS_AVAILABLE, has!("lse")),
        ]
        .contains(&(feature, true)),
    })
}
