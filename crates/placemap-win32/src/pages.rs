//! Calls on pages that exist: protection, queries, write watch and the working set.

use crate::argument::Pointer;
use crate::error::{fail, require};
use crate::{handle::Handle, process};
use placemap::raw::{self, PageProtection};
use placemap::{Info, Kind, Result, State, page_size};
use std::ptr::with_exposed_provenance_mut as pointer;
use windows_sys::Win32::Foundation::*;
use windows_sys::Win32::System::Memory::*;
use windows_sys::Win32::System::Threading::{
    PROCESS_QUERY_LIMITED_INFORMATION, PROCESS_VM_OPERATION,
};

/// Applies the code-generation policy, as the FromApp calls do.
pub fn permitted(protect: u32) -> Result<u32> {
    if let Ok(protection) = PageProtection::from_bits(protect & 0xFF) {
        raw::check_code_generation(protection.base())?;
    }
    Ok(protect)
}

fn bits(protection: Option<PageProtection>) -> u32 {
    protection.map_or(0, PageProtection::bits)
}

#[cold]
fn current_bits(process: &raw::Process, address: usize) -> Result<u32> {
    Ok(bits(process.query(address)?.protection))
}

/// # Safety
/// The caller may change the protection of the pages.
#[inline(always)]
pub unsafe fn protect(
    process: Handle,
    address: usize,
    size: usize,
    protect: u32,
    old: Pointer<u32>,
) -> Result<()> {
    old.check()?;
    let protection = PageProtection::from_bits(protect)?;
    process::with(process, PROCESS_VM_OPERATION, |process| {
        // A variable in the pages themselves may not be writable afterwards.
        let page = page_size();
        let early = old.address().wrapping_add(3).wrapping_sub(address & !(page - 1))
            < size.saturating_add(2 * page)
            && (!protection.base().is_writable() || protection.is_guard());
        if early {
            old.set(current_bits(process, address)?)?;
        }
        // SAFETY: passed on to the caller.
        match unsafe { process.protect(address, size, protection) } {
            Ok(_) if early => Ok(()),
            Ok(before) => old.set(before.bits()),
            Err(error) if error.win32_code() == ERROR_INVALID_ADDRESS => {
                old.set(PAGE_NOACCESS).and(Err(error))
            }
            Err(error) => Err(error),
        }
    })
}

#[inline]
fn translate(info: &Info) -> MEMORY_BASIC_INFORMATION {
    MEMORY_BASIC_INFORMATION {
        BaseAddress: pointer(info.address),
        AllocationBase: pointer(info.allocation_base),
        AllocationProtect: bits(info.allocation_protection),
        PartitionId: 0,
        RegionSize: info.len,
        State: match info.state {
            State::Free => MEM_FREE,
            State::Reserved => MEM_RESERVE,
            State::Committed => MEM_COMMIT,
        },
        Protect: if info.state == State::Free { PAGE_NOACCESS } else { bits(info.protection) },
        Type: match info.kind {
            None => 0,
            Some(Kind::Mapped) => MEM_MAPPED,
            Some(Kind::Image) => MEM_IMAGE,
            Some(_) => MEM_PRIVATE,
        },
    }
}

#[inline(always)]
pub fn query(
    process: Handle,
    address: usize,
    out: Pointer<MEMORY_BASIC_INFORMATION>,
    room: usize,
) -> Result<usize> {
    const LEN: usize = size_of::<MEMORY_BASIC_INFORMATION>();
    require(room >= LEN, ERROR_BAD_LENGTH)?;
    process::with(
        process,
        PROCESS_QUERY_LIMITED_INFORMATION,
        #[inline(always)]
        |process| out.check()?.set(translate(&process.query(address)?)).map(|()| LEN),
    )
}

/// `GetWriteWatch`.
///
/// # Safety
/// The array has room for `*count` addresses.
pub unsafe fn written(
    flags: u32,
    (address, size): (usize, usize),
    out: Pointer<usize>,
    count: Pointer<usize>,
    granularity: Pointer<u32>,
) -> Result<u32> {
    granularity.check()?;
    let room = count.get()?;
    require(flags <= 1 && room != 0 && size != 0, ERROR_INVALID_PARAMETER)?;
    // SAFETY: passed on to the caller.
    let mut slots = unsafe { out.check()?.elements(room) };
    let mut found = 0;
    raw::written(address, size, flags == 1, room, |pages| {
        for (page, slot) in pages.step_by(page_size()).zip(&mut slots) {
            found += usize::from(slot.set(page).is_ok());
        }
    })?;
    count.set(found)?;
    granularity.set(page_size() as u32).map(|()| 0)
}

/// # Safety
/// The caller gives up the pages until it reclaims them.
pub unsafe fn offer(address: usize, size: usize, priority: u32) -> Result<()> {
    require((1..=4).contains(&priority), ERROR_INVALID_PARAMETER)?;
    // SAFETY: passed on to the caller.
    unsafe { raw::offer(address, size) }
}

/// # Safety
/// There are `count` ranges.
pub unsafe fn prefetch(
    process: Handle,
    count: usize,
    ranges: Pointer<[usize; 2]>,
    flags: u32,
) -> Result<()> {
    process::require_current(process, 0)?;
    require(count != 0 && flags <= 1, ERROR_INVALID_PARAMETER)?;
    // SAFETY: passed on to the caller.
    unsafe { ranges.elements(count) }
        .try_for_each(|range| range.get().and_then(|[address, len]| raw::prefetch(address, len)))
}

/// `QueryWorkingSetEx`. Each entry is an address and its word of bit fields.
///
/// # Safety
/// The entries take `len` bytes.
pub unsafe fn working_set(process: Handle, entries: Pointer<[usize; 2]>, len: u32) -> Result<()> {
    process::require_current(process, PROCESS_QUERY_LIMITED_INFORMATION)?;
    require(len >= 16, ERROR_BAD_LENGTH)?;
    // SAFETY: passed on to the caller.
    for entry in unsafe { entries.elements(len as usize / 16) } {
        let [address, _] = entry.get()?;
        let mut word = 0;
        if let Ok(info) = raw::query(address)
            && let page = raw::page_info(address)?
            && page.resident
        {
            word = 1
                | usize::from(page.shared) << 1
                | (bits(info.protection) as usize & 0x7FF) << 4
                | usize::from(page.shared) << 15
                | (page.node.unwrap_or(0) as usize & 0x3F) << 16
                | usize::from(page.locked || page.large) << 22
                | usize::from(page.large) << 23;
        }
        entry.set([address, word])?;
    }
    Ok(())
}

/// `SetProcessValidCallTargets`. Each target is an offset and its flags.
///
/// # Safety
/// The caller owns the region, and there are `count` targets.
pub unsafe fn call_targets(
    process: Handle,
    (address, size): (usize, usize),
    count: u32,
    targets: Pointer<[usize; 2]>,
) -> Result<()> {
    const VALID: usize = 1;
    const PROCESSED: usize = 2;
    process::require_current(process, PROCESS_VM_OPERATION)?;
    let Some(end) = address.checked_add(size).filter(|_| count != 0) else {
        return fail(ERROR_INVALID_PARAMETER);
    };
    // SAFETY: passed on to the caller.
    let targets = unsafe { targets.elements(count as usize) };
    let mut lowest = 0;
    for target in targets.clone() {
        let [offset, flags] = target.get()?;
        let valid = (lowest..size).contains(&offset) && (address + offset) % 16 == 0;
        require(valid && flags & !(VALID | PROCESSED) == 0, ERROR_INVALID_PARAMETER)?;
        lowest = offset + 1;
    }
    for target in targets {
        let [offset, flags] = target.get()?;
        // SAFETY: the caller owns the region.
        unsafe { raw::set_call_target(address..end, offset, flags & VALID != 0) }?;
        target.set([offset, flags | PROCESSED])?;
    }
    Ok(())
}

/// Writes to another process flush its cache themselves.
pub fn flush_code(process: Handle, address: usize, size: usize) -> Result<()> {
    process::with(process::or_current(process), 0, |process| {
        let system = raw::system_info();
        let (address, size) =
            if address == 0 { (0, system.highest_address) } else { (address, size) };
        if size == 0 || !placemap::os::internal::is_current(process) {
            return Ok(());
        }
        raw::flush_instruction_cache(address, size)
    })
}
