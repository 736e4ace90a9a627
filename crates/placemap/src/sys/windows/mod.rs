//! Thin calls into Windows, which keeps all the state itself.

mod endpoint;
mod event;
mod fault;
mod file;
mod frames;
mod machine;
mod narrow;
mod pages;
mod process;
mod remap;
mod section;
mod security;
mod view;

pub(crate) use endpoint::{
    Endpoint, allow_heirs, join_endpoint, peer_has_heir, peer_is_present, wait, wake,
};
pub(crate) use event::{
    Event, create_event, open_event, set_event, wait_for_either, wait_for_event,
};
pub(crate) use fault::{
    catch_faults, catch_faults as prepare_thread, catch_faults as prepare_thread_anew,
    instruction_pointer, is_stack_overflow, stack_pointer,
};
pub(crate) use file::{
    FileClaim, FileEnd, allot_file, claim_file, close_file, file_identity, is_beyond_file,
    is_sealed, live_identity, read_note, reopen_to_write, write_file, write_note,
};
pub(crate) use frames::{allocate_frames, free_frame, map_frames};
pub(crate) use machine::{
    has_node, highest_node, large_page_size, mechanisms, processor_node, system,
};
pub(crate) use pages::{advise, populate, start_flush};
pub(crate) use pages::{
    check_reset, discard, flush, flush_instruction_cache, lock, page_info, prefetch,
    set_call_target, unlock, written,
};
pub(crate) use process::{
    Process, allocate, open_process, query, query as outline, read_memory, serve, write_memory,
};
pub(crate) use remap::{call, protect, protect_all, split_view};
pub(crate) use section::{
    Section, create_section, duplicate_section, give_section, open_section, section_access,
    section_kind, section_len, take_section,
};
pub(crate) use view::{dispose, lendable, map, map_file, vacate};

use crate::model::{Error, Result};
use std::ffi::c_void;
use std::os::windows::io::{FromRawHandle, OwnedHandle};
use windows_sys::Win32::Foundation::{GetLastError, HANDLE, INVALID_HANDLE_VALUE};

/// The pseudo-handle of the calling process.
const HERE: HANDLE = INVALID_HANDLE_VALUE;

fn pointer(address: usize) -> *mut c_void {
    std::ptr::with_exposed_provenance_mut(address)
}

pub(crate) fn error_of_code(code: i32) -> Error {
    Error::from_win32_code(code as u32).with_os_error(code)
}

/// Windows has no `fork`.
pub(crate) fn generation() -> usize {
    0
}

fn last_error() -> Error {
    // SAFETY: the call has no conditions.
    error_of_code(unsafe { GetLastError() } as i32)
}

fn milliseconds(timeout: Option<std::time::Duration>) -> u32 {
    timeout.map_or(u32::MAX, |time| {
        time.as_nanos().div_ceil(1_000_000).min(u128::from(u32::MAX - 1)) as u32
    })
}

/// The result of a call that returns `BOOL`.
fn check(succeeded: i32) -> Result<()> {
    if succeeded != 0 { Ok(()) } else { Err(last_error()) }
}

/// The result of a call that returns an address, or null.
fn check_address(address: *mut c_void) -> Result<usize> {
    check((!address.is_null()).into()).map(|()| address.expose_provenance())
}

/// # Safety
/// `handle` is the result of a call that makes a handle, or fails with null or -1.
unsafe fn own(handle: HANDLE) -> Result<OwnedHandle> {
    check((!handle.is_null() && handle != INVALID_HANDLE_VALUE).into())?;
    // SAFETY: the handle is new, so it has no other owner.
    Ok(unsafe { OwnedHandle::from_raw_handle(handle) })
}

fn terminated(units: impl IntoIterator<Item = u16>) -> Vec<u16> {
    units.into_iter().chain([0]).collect()
}
