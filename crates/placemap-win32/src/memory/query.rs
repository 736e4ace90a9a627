//! Asking about pages: their state, their place, and whether they were written.

use super::parameters::ANY_NODE;
use crate::abi::argument::{Bool, Pointer, pointer};
use crate::abi::error::{reply, reply_or, require, succeeds};
use crate::abi::export::exports;
use crate::objects::handle::{self, CURRENT};
use crate::objects::object::Handle;
use placemap::raw::{self, PageProtection, Process};
use placemap::{Info, Kind, Result, State, os, page_size};
use windows_sys::Win32::Foundation::*;
use windows_sys::Win32::System::Memory::{self as win, MEMORY_BASIC_INFORMATION};
use windows_sys::Win32::System::ProcessStatus::{
    PSAPI_WORKING_SET_EX_BLOCK, PSAPI_WORKING_SET_EX_INFORMATION,
};
use windows_sys::Win32::System::Threading::PROCESS_QUERY_LIMITED_INFORMATION;

use QueryWorkingSetEx as K32QueryWorkingSetEx;

exports!(
    VirtualQuery,
    VirtualQueryEx,
    GetWriteWatch,
    ResetWriteWatch,
    QueryWorkingSetEx,
    K32QueryWorkingSetEx,
    PlacemapGetPreferredNode
);

fn bits(protection: Option<PageProtection>) -> u32 {
    protection.map_or(0, PageProtection::bits)
}

/// Those of a page that has been written, which is no longer copy-on-write.
fn bits_once_written(protection: Option<PageProtection>) -> u32 {
    let copying = bits(protection) & (win::PAGE_WRITECOPY | win::PAGE_EXECUTE_WRITECOPY);
    // Each plain protection is the bit below its copying one.
    (bits(protection) - copying) | (copying >> 1)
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
            State::Free => win::MEM_FREE,
            State::Reserved => win::MEM_RESERVE,
            State::Committed => win::MEM_COMMIT,
        },
        Protect: if info.state == State::Free { win::PAGE_NOACCESS } else { bits(info.protection) },
        Type: match info.kind {
            None => 0,
            Some(Kind::Mapped) => win::MEM_MAPPED,
            Some(Kind::Image) => win::MEM_IMAGE,
            Some(_) => win::MEM_PRIVATE,
        },
    }
}

#[inline(always)]
pub fn query(
    process: Handle,
    at: usize,
    out: Pointer<MEMORY_BASIC_INFORMATION>,
    room: usize,
) -> Result<usize> {
    const LEN: usize = size_of::<MEMORY_BASIC_INFORMATION>();
    require(room >= LEN, ERROR_BAD_LENGTH)?;
    let out = out.output(1)?;
    let info = match process {
        CURRENT => raw::query(at),
        _ => handle::in_process(process, PROCESS_QUERY_LIMITED_INFORMATION, |process| {
            process.query(at)
        }),
    };
    out.put(translate(&info?));
    Ok(LEN)
}

/// The bytes of an allocation.
pub struct Extent {
    pub len: usize,
    /// Only private pages count.
    pub committed: usize,
}

/// Measures the allocation that `part` lies in.
pub fn extent(process: &Process, part: &Info) -> Extent {
    let (base, mut extent) = (part.allocation_base, Extent { len: 0, committed: 0 });
    while let Ok(run) = process.outline(base + extent.len)
        && run.state != State::Free
        && run.allocation_base == base
    {
        extent.len += run.len;
        if run.state == State::Committed && part.kind == Some(Kind::Private) {
            extent.committed += run.len;
        }
    }
    extent
}

extern "C" fn VirtualQuery(
    at: usize,
    out: Pointer<MEMORY_BASIC_INFORMATION>,
    room: usize,
) -> usize {
    reply(
        #[inline(always)]
        || query(CURRENT, at, out, room),
    )
}

extern "C" fn VirtualQueryEx(
    process: Handle,
    at: usize,
    out: Pointer<MEMORY_BASIC_INFORMATION>,
    room: usize,
) -> usize {
    reply(|| query(process, at, out, room))
}

extern "C" fn GetWriteWatch(
    flags: u32,
    at: usize,
    size: usize,
    pages: Pointer<usize>,
    count: Pointer<usize>,
    granularity: Pointer<u32>,
) -> u32 {
    reply_or(u32::MAX, || {
        let (granularity, count) = (granularity.output(1)?, count.output(1)?);
        require(flags <= 1 && count.get(0) != 0 && size != 0, ERROR_INVALID_PARAMETER)?;
        let room = count.get(0).min(size / page_size() + 2);
        let (out, mut found) = (pages.output(room)?, 0);
        raw::written(at, size, flags == 1, room, |pages| {
            for page in pages.step_by(page_size()) {
                out.set(found, page);
                found += 1;
            }
        })?;
        count.put(found);
        granularity.put(page_size() as u32);
        Ok(0)
    })
}

extern "C" fn ResetWriteWatch(at: usize, size: usize) -> u32 {
    reply_or(u32::MAX, || raw::written(at, size, true, usize::MAX, drop).map(|()| 0))
}

/// Fills in the entries, which take `len` bytes.
pub fn working_set(
    process: Handle,
    entries: Pointer<PSAPI_WORKING_SET_EX_INFORMATION>,
    len: usize,
) -> Result<()> {
    handle::require_current(process, PROCESS_QUERY_LIMITED_INFORMATION)?;
    require(len >= 16, ERROR_BAD_LENGTH)?;
    let entries = entries.output(len / 16)?;
    for (index, mut entry) in entries.iter().enumerate() {
        let (address, mut word) = (entry.VirtualAddress.addr(), 0);
        // An address beyond the address space is no error, but a page whose state is unknown is.
        let is_inside = address <= raw::system_info().highest_address;
        let info = is_inside.then(|| Process::current().outline(address));
        if let Some(info) = info.transpose()?
            && let page = raw::page_info(address)?
            && page.resident
            && info.protection.is_none_or(|now| now.base().is_readable() && !now.is_guard())
        {
            let shown = if page.shared {
                bits(info.protection)
            } else {
                bits_once_written(info.protection)
            };
            word = 1
                | usize::from(page.shared) << 1
                | (shown as usize & 0x7FF) << 4
                | usize::from(page.shared) << 15
                | (page.node.unwrap_or(0) as usize & 0x3F) << 16
                | usize::from(page.locked || page.large) << 22
                | usize::from(page.large) << 23;
        }
        entry.VirtualAttributes = PSAPI_WORKING_SET_EX_BLOCK { Flags: word };
        entries.set(index, entry);
    }
    Ok(())
}

extern "C" fn QueryWorkingSetEx(
    process: Handle,
    entries: Pointer<PSAPI_WORKING_SET_EX_INFORMATION>,
    len: u32,
) -> Bool {
    succeeds(|| working_set(process, entries, len as usize))
}

extern "C" fn PlacemapGetPreferredNode(at: usize) -> u32 {
    os::preferred_node(at).unwrap_or(ANY_NODE)
}
