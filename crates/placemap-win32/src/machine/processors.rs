//! Processors and their nodes. Group `g` holds the kernel's processors from `64 * g`.

use super::set::Processors;
use crate::abi::argument::{Bool, Pointer};
use crate::abi::error::{fail, io_error, reply, require, succeeds};
use crate::abi::export::companions;
use crate::abi::headroom;
use placemap::{Result, raw};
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
    IsProcessorFeaturePresent
);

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
    let online = Processors::online();
    let found =
        if group == u16::MAX { online.count() } else { online.mask(group.into()).count_ones() };
    reply(|| require(found != 0, ERROR_INVALID_PARAMETER).map(|()| found))
}

extern "C" fn GetActiveProcessorGroupCount() -> u16 {
    Processors::online().group_count() as u16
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
    require(node <= placemap::highest_node(), ERROR_INVALID_PARAMETER)?;
    let is_in_node = |&cpu: &usize| raw::processor_node(cpu as u32) == Some(node);
    Ok(Processors::from_iter(Processors::online().iter().filter(is_in_node)).first_group())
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
        headroom::check()?;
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
