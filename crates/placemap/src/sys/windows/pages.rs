//! Calls on the pages of this process.

use super::{HERE, check, last_error, machine, pointer};
use crate::model::Advice;
use crate::model::{Error, ErrorKind, PageInfo, Result, Span};
use std::ffi::c_void;
use std::{sync::Mutex, time::Duration};
use windows_sys::Win32::Foundation::{ERROR_LOCK_VIOLATION, HANDLE};
use windows_sys::Win32::System::Diagnostics::Debug::FlushInstructionCache;
use windows_sys::Win32::System::LibraryLoader::{GetModuleHandleW, GetProcAddress};
use windows_sys::Win32::System::Memory::*;
use windows_sys::Win32::System::ProcessStatus::{
    K32QueryWorkingSetEx, PSAPI_WORKING_SET_EX_INFORMATION,
};
use windows_sys::Win32::System::Threading::{GetProcessWorkingSetSize, SetProcessWorkingSetSize};
use windows_sys::{s, w};

pub(crate) fn flush(span: Span) -> Result<()> {
    // NTFS refuses now and then, while it writes its own log.
    let mut nap = Duration::from_millis(1);
    loop {
        // SAFETY: writing pages to their file changes nothing in memory.
        match check(unsafe { FlushViewOfFile(pointer(span.start), span.len()) }) {
            Err(error) if error.win32_code() == ERROR_LOCK_VIOLATION && nap.as_secs() < 16 => {
                std::thread::sleep(nap)
            }
            result => return result,
        }
        nap *= 2;
    }
}

/// The call never waits for the disk's own cache.
pub(crate) fn start_flush(span: Span) -> Result<()> {
    flush(span)
}

/// Windows takes such hints only when a file is opened.
pub(crate) fn advise(_: Span, _: Advice) -> Result<()> {
    Ok(())
}

/// This only reads the pages ahead, in large pieces.
pub(crate) fn populate(span: Span, _write: bool) -> Result<bool> {
    prefetch(span);
    Ok(false)
}

pub(crate) fn flush_instruction_cache(span: Span) {
    // SAFETY: the call changes nothing in memory.
    unsafe { FlushInstructionCache(HERE, pointer(span.start), span.len()) };
}

pub(crate) fn lock(span: Span) -> Result<()> {
    static RAISING: Mutex<()> = Mutex::new(());
    // SAFETY: locking changes no contents.
    let attempt = || check(unsafe { VirtualLock(pointer(span.start), span.len()) });
    match attempt() {
        // The least working set is the quota. A few of its pages are the system's.
        Err(error) if error.kind() == ErrorKind::LockLimit => {
            let _one_at_a_time = RAISING.lock();
            let (mut least, mut most, more) = (0, 0, span.len() + 16 * machine::system().page_size);
            // SAFETY: the calls take numbers and these locals.
            unsafe {
                check(GetProcessWorkingSetSize(HERE, &mut least, &mut most))?;
                check(SetProcessWorkingSetSize(HERE, least + more, most + more))
                    .map_err(|_| error)?;
                attempt().inspect_err(|_| _ = SetProcessWorkingSetSize(HERE, least, most))
            }
        }
        result => result,
    }
}

pub(crate) fn unlock(span: Span) -> Result<()> {
    // SAFETY: unlocking changes no contents.
    check(unsafe { VirtualUnlock(pointer(span.start), span.len()) })
}

/// Windows tells only by trying.
pub(crate) fn check_reset(_: Span) -> Result<()> {
    Ok(())
}

pub(crate) unsafe fn discard(span: Span) -> Result<()> {
    // SAFETY: the caller gives the contents up.
    match unsafe { DiscardVirtualMemory(pointer(span.start), span.len()) } {
        0 => Ok(()),
        code => Err(Error::from_win32_code(code)),
    }
}

pub(crate) fn prefetch(span: Span) {
    let range =
        WIN32_MEMORY_RANGE_ENTRY { VirtualAddress: pointer(span.start), NumberOfBytes: span.len() };
    // SAFETY: there is one entry, and it is only a hint.
    unsafe { PrefetchVirtualMemory(HERE, 1, &range, 0) };
}

pub(crate) fn page_info(address: usize) -> Result<PageInfo> {
    let mut page =
        PSAPI_WORKING_SET_EX_INFORMATION { VirtualAddress: pointer(address), ..Default::default() };
    // SAFETY: the call fills the local, whose union is a word of flags.
    let bits = unsafe {
        check(K32QueryWorkingSetEx(HERE, (&raw mut page).cast(), size_of_val(&page) as u32))?;
        page.VirtualAttributes.Flags
    };
    let bit = |index: u32| bits >> index & 1 != 0;
    let node = Some((bits >> 16 & 0x3F) as u32);
    let resident =
        PageInfo { resident: true, shared: bit(15), node, locked: bit(22), large: bit(23) };
    Ok(if bit(0) { resident } else { PageInfo::default() })
}

pub(crate) fn written(
    mut rest: Span,
    reset: bool,
    mut budget: usize,
    receive: &mut dyn FnMut(Span),
) -> Result<()> {
    let page = machine::system().page_size;
    let mut found = [std::ptr::null_mut::<c_void>(); 1024];
    while rest.len() > 0 && budget > 0 {
        let room = found.len().min(budget);
        let (mut count, mut granularity) = (room, 0);
        // SAFETY: the array has room for `count` addresses.
        if unsafe {
            GetWriteWatch(
                reset.into(),
                pointer(rest.start),
                rest.len(),
                found.as_mut_ptr(),
                &mut count,
                &mut granularity,
            )
        } != 0
        {
            return Err(last_error());
        }
        for group in found[..count].chunk_by(|a, b| a.addr() + page == b.addr()) {
            receive(Span::at(group[0].addr(), group.len() * page));
        }
        budget -= count;
        rest.start = if count < room { rest.end } else { found[count - 1].addr() + page };
    }
    Ok(())
}

pub(crate) unsafe fn set_call_target(region: Span, address: usize, valid: bool) -> Result<()> {
    type Set = unsafe extern "system" fn(
        HANDLE,
        *mut c_void,
        usize,
        u32,
        *mut CFG_CALL_TARGET_INFO,
    ) -> i32;
    let mut target = CFG_CALL_TARGET_INFO { Offset: address - region.start, Flags: valid.into() };
    // SAFETY: the export has that signature, and the caller owns the region. It is looked up here
    // so that programs still start where it is missing.
    unsafe {
        let found = GetProcAddress(
            GetModuleHandleW(w!("kernelbase.dll")),
            s!("SetProcessValidCallTargets"),
        );
        let set = std::mem::transmute::<unsafe extern "system" fn() -> isize, Set>(
            found.ok_or(ErrorKind::Unsupported)?,
        );
        check(set(HERE, pointer(region.start), region.len(), 1, &mut target))
    }
}
