//! TLS and FLS slots. A fibre is a thread here, so they differ only in the callbacks.

use super::block::{self, FLS, PLAIN, SLOTS, TLS};
use super::teb;
use crate::abi::argument::Bool;
use crate::abi::error::{self, fail, reply, reply_or, require, succeeds};
use crate::abi::export::companions;
use placemap::Result;
use std::ops::Range;
use std::sync::atomic::Ordering::SeqCst;
use windows_sys::Win32::Foundation::*;

companions!(
    TlsAlloc,
    TlsFree,
    TlsGetValue,
    TlsSetValue,
    FlsAlloc,
    FlsFree,
    FlsGetValue,
    FlsSetValue
);

#[inline]
fn place(kind: Range<usize>, index: u32) -> Result<usize> {
    let is_missing = index == 0 && kind == FLS;
    require((index as usize) < kind.len() && !is_missing, ERROR_INVALID_PARAMETER)
        .map(|()| kind.start + index as usize)
}

/// Index 0 is never given out: ports take it for none.
fn allocate(kind: Range<usize>, callback: usize) -> u32 {
    let free = SLOTS[kind]
        .iter()
        .skip(1)
        .position(|slot| slot.compare_exchange(0, callback.max(PLAIN), SeqCst, SeqCst).is_ok());
    reply_or(u32::MAX, || {
        free.map_or_else(|| fail(ERROR_NO_MORE_ITEMS), |index| Ok(index as u32 + 1))
    })
}

fn free(kind: Range<usize>, index: u32) -> Bool {
    succeeds(|| {
        let place = place(kind, index)?;
        require(SLOTS[place].load(SeqCst) != 0, ERROR_INVALID_PARAMETER)?;
        block::retire_everywhere(place);
        SLOTS[place].store(0, SeqCst);
        Ok(())
    })
}

#[inline]
fn get(kind: Range<usize>, index: u32) -> usize {
    error::set_last(0);
    reply(|| place(kind, index).map(block::load))
}

#[inline]
fn set(kind: Range<usize>, index: u32, value: usize) -> Bool {
    succeeds(|| block::store(place(kind, index)?, value))
}

extern "C" fn TlsAlloc() -> u32 {
    let index = allocate(TLS, PLAIN);
    // The caller may go on to use the slot through a `TEB` that it already has.
    teb::catch_up();
    index
}

extern "C" fn TlsFree(index: u32) -> Bool {
    free(TLS, index)
}

extern "C" fn TlsGetValue(index: u32) -> usize {
    teb::catch_up();
    get(TLS, index)
}

extern "C" fn TlsSetValue(index: u32, value: usize) -> Bool {
    teb::catch_up();
    set(TLS, index, value)
}

unsafe extern "C" fn FlsAlloc(callback: usize) -> u32 {
    allocate(FLS, callback)
}

extern "C" fn FlsFree(index: u32) -> Bool {
    free(FLS, index)
}

extern "C" fn FlsGetValue(index: u32) -> usize {
    get(FLS, index)
}

extern "C" fn FlsSetValue(index: u32, value: usize) -> Bool {
    set(FLS, index, value)
}
