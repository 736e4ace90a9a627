//! Allocating, protecting and freeing pages.

use super::answer::{Outcome, Refusal, Status, answer, demand, in_process, protection_of};
use super::export::natives;
use super::range::{InOut, Range, ZeroBits};
use crate::abi::argument::Pointer;
use crate::memory::parameters::{ExtendedParameters, Parameter};
use crate::memory::{allocate, protect, query};
use crate::objects::object::Handle;
use placemap::raw::{PageProtection, Process};
use placemap::{Error, ErrorKind, Info, Kind, Result, State, os};
use windows_sys::Win32::Foundation::*;
use windows_sys::Win32::System::Memory::*;
use windows_sys::Win32::System::SystemServices::MEM_COALESCE_PLACEHOLDERS;
use windows_sys::Win32::System::Threading::PROCESS_VM_OPERATION;

natives!(
    NtAllocateVirtualMemory,
    NtAllocateVirtualMemoryEx,
    NtProtectVirtualMemory,
    NtFreeVirtualMemory
);

const SPLIT: u32 = MEM_RELEASE | MEM_PRESERVE_PLACEHOLDER;
const COALESCE: u32 = MEM_RELEASE | MEM_COALESCE_PLACEHOLDERS;

/// The first run of the range, unless that is free or the range leaves the address space.
fn first_run(process: &Process, range: Range) -> Option<Info> {
    process.outline(range.end().saturating_sub(1)).ok()?;
    process.outline(range.address).ok().filter(|run| run.state != State::Free)
}

/// Whether the range, which starts in `first`, ends in the same allocation.
fn is_in_one_allocation(process: &Process, first: &Info, range: Range) -> bool {
    let last = process.outline(range.end() - 1);
    last.is_ok_and(|last| last.allocation_base == first.allocation_base)
}

/// The refusal, if the allocation of `run` can never have that protection.
fn refuse_protection(run: Option<Info>, wanted: PageProtection) -> Option<Refusal> {
    let wanted = wanted.base();
    let Some(view) = run.filter(|run| run.kind != Some(Kind::Private)) else {
        return wanted.is_copy_on_write().then_some(Refusal(STATUS_INVALID_PAGE_PROTECTION));
    };
    let given = view.allocation_protection?.base().access_given();
    (!given.covers(wanted.access_needed())).then_some(Refusal(STATUS_SECTION_PROTECTION))
}

/// Explains an error of an allocation or a commit.
fn refuse_allocation(
    error: Error,
    process: &Process,
    range: Range,
    flags: u32,
    protection: PageProtection,
) -> Refusal {
    let is_commit = flags & (MEM_RESERVE | MEM_COMMIT) == MEM_COMMIT;
    let first = if is_commit { first_run(process, range) } else { None };
    match error.kind() {
        ErrorKind::InvalidParameter => refuse_protection(first, protection).unwrap_or(error.into()),
        ErrorKind::AccessDenied if first.is_some_and(|run| run.kind != Some(Kind::Private)) => {
            Refusal(STATUS_ALREADY_COMMITTED)
        }
        _ => error.into(),
    }
}

/// What the two calls that allocate have in common. `make` gives the first address that it took.
fn allocate_by(
    process: Handle,
    range: Range,
    flags: u32,
    protect: u32,
    make: impl FnOnce() -> Result<usize>,
) -> Outcome<Range> {
    let protection = protection_of(protect)?;
    let address = in_process(process, PROCESS_VM_OPERATION, |process| {
        make().map_err(|error| refuse_allocation(error, process, range, flags, protection))
    })?;
    let rounded_off = range.address.saturating_sub(address);
    Ok(Range { address, len: range.len + rounded_off }.pages())
}

unsafe extern "C" fn NtAllocateVirtualMemory(
    process: Handle,
    base: Pointer<usize>,
    zero_bits: usize,
    size: Pointer<usize>,
    flags: u32,
    protect: u32,
) -> Status {
    answer(|| {
        let is_tiny_mask = (33..0xFFFF).contains(&zero_bits);
        let zero_bits = ZeroBits(zero_bits);
        demand(!zero_bits.is_excessive() && !is_tiny_mask, STATUS_INVALID_PARAMETER_3)?;
        InOut { base, size }.update(|range| {
            let bound = zero_bits.bound(range.address)?;
            // SAFETY: the caller owns any memory that it names.
            allocate_by(process, range, flags, protect, || unsafe {
                allocate::classic(process, range.address, range.len, flags, protect, &bound)
            })
        })?;
        Ok(())
    })
}

unsafe extern "C" fn NtAllocateVirtualMemoryEx(
    process: Handle,
    base: Pointer<usize>,
    size: Pointer<usize>,
    flags: u32,
    protect: u32,
    parameters: Pointer<Parameter>,
    count: u32,
) -> Status {
    answer(|| {
        InOut { base, size }.update(|range| {
            let parameters = ExtendedParameters::read(parameters, count)?;
            // SAFETY: the caller owns any memory that it names.
            allocate_by(process, range, flags, protect, || unsafe {
                allocate::extended(process, range.address, range.len, flags, protect, &parameters)
            })
        })?;
        Ok(())
    })
}

/// Explains an error of a protect.
fn refuse_change(error: Error, process: &Process, range: Range, wanted: PageProtection) -> Refusal {
    let Some(first) = first_run(process, range) else { return error.into() };
    match error.kind() {
        ErrorKind::InvalidParameter => {
            refuse_protection(Some(first), wanted).unwrap_or(error.into())
        }
        ErrorKind::InvalidAddress if is_in_one_allocation(process, &first, range) => {
            Refusal(STATUS_NOT_COMMITTED)
        }
        _ => error.into(),
    }
}

unsafe extern "C" fn NtProtectVirtualMemory(
    process: Handle,
    base: Pointer<usize>,
    size: Pointer<usize>,
    wanted: u32,
    old: Pointer<u32>,
) -> Status {
    answer(|| {
        let protection = protection_of(wanted)?;
        InOut { base, size }.update(|range| {
            in_process(process, PROCESS_VM_OPERATION, |found| {
                // SAFETY: the caller owns the memory.
                unsafe { protect::protect(process, range.address, range.len, wanted, old) }
                    .map_err(|error| refuse_change(error, found, range, protection))
            })?;
            Ok(range.pages())
        })?;
        Ok(())
    })
}

/// Explains an error of a free.
fn refuse_free(error: Error, process: &Process, range: Range, flags: u32) -> Refusal {
    let is_about_pages =
        matches!(error.kind(), ErrorKind::InvalidAddress | ErrorKind::InvalidParameter);
    if !is_about_pages || process.outline(range.end().saturating_sub(1)).is_err() {
        return error.into();
    }
    let Some(first) = first_run(process, range) else {
        return Refusal(STATUS_MEMORY_NOT_ALLOCATED);
    };
    let is_on_placeholders = flags == SPLIT || flags == COALESCE;
    Refusal(match error.kind() {
        _ if first.kind != Some(Kind::Private) => STATUS_UNABLE_TO_DELETE_SECTION,
        _ if is_on_placeholders && range.len == 0 => STATUS_INVALID_PARAMETER_3,
        ErrorKind::InvalidParameter => STATUS_UNABLE_TO_FREE_VM,
        _ if is_on_placeholders => STATUS_CONFLICTING_ADDRESSES,
        _ if range.len == 0 && first.address != first.allocation_base => STATUS_FREE_VM_NOT_AT_BASE,
        // Such as a stack, which is not the library's to free.
        _ => STATUS_MEMORY_NOT_ALLOCATED,
    })
}

/// Frees the range, or with no length the allocation that it starts. It gives the bytes freed.
///
/// # Safety
/// The caller owns the memory, and gives it up.
unsafe fn release(process: &Process, range: Range) -> Result<usize> {
    if process.is_current() {
        // SAFETY: the caller gives the pages up.
        return unsafe { os::release_part(range.address, range.len) };
    }
    // Another process frees only whole allocations.
    let first = process.outline(range.address)?;
    let len = query::extent(process, &first).len;
    if range.len != 0 && first.state != State::Free {
        let end = first.allocation_base + len;
        if range.end() > end || first.kind != Some(Kind::Private) {
            return Err(ErrorKind::InvalidParameter.into());
        }
        if range.pages().len != len {
            return Err(ErrorKind::Unsupported.into());
        }
    }
    // SAFETY: the caller gives all of the allocation up.
    unsafe { process.release(range.address) }.map(|()| len)
}

unsafe extern "C" fn NtFreeVirtualMemory(
    process: Handle,
    base: Pointer<usize>,
    size: Pointer<usize>,
    flags: u32,
) -> Status {
    answer(|| {
        demand(flags != MEM_COALESCE_PLACEHOLDERS, STATUS_INVALID_PARAMETER_4)?;
        let is_known = matches!(flags, MEM_RELEASE | MEM_DECOMMIT | SPLIT | COALESCE);
        demand(is_known, STATUS_INVALID_PARAMETER)?;
        InOut { base, size }.update(|range| {
            in_process(process, PROCESS_VM_OPERATION, |found| {
                // SAFETY: the caller gives the memory up.
                let freed = unsafe {
                    if flags == MEM_RELEASE {
                        release(found, range).map(|len| Range { len, ..range.pages() })
                    } else {
                        allocate::free(process, range.address, range.len, flags)
                            .map(|()| range.pages())
                    }
                };
                freed.map_err(|error| refuse_free(error, found, range, flags))
            })
        })?;
        Ok(())
    })
}
