//! TLS and FLS slots. A fibre is a thread here, so they differ only in the callbacks.

use super::block::{self, FLS, PLAIN, SLOTS, TLS, retire};
use crate::abi::argument::Bool;
use crate::abi::error::{self, fail, reply, reply_or, require, succeeds};
use crate::abi::export::companions;
use placemap::Result;
use std::ops::Range;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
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
        block::all().for_each(|block| retire(block, place));
        SLOTS[place].store(0, SeqCst);
        Ok(())
    })
}

#[inline]
fn get(kind: Range<usize>, index: u32) -> usize {
    error::set_last(0);
    reply(|| {
        place(kind, index)
            .map(|place| block::own().map_or(0, |block| block.value(place).load(Relaxed)))
    })
}

#[inline]
fn set(kind: Range<usize>, index: u32, value: usize) -> Bool {
    succeeds(|| {
        let place = place(kind, index)?;
        block::own_for_store()?.value(place).store(value, Relaxed);
        Ok(())
    })
}

extern "C" fn TlsAlloc() -> u32 {
    allocate(TLS, PLAIN)
}

extern "C" fn TlsFree(index: u32) -> Bool {
    free(TLS, index)
}

extern "C" fn TlsGetValue(index: u32) -> usize {
    get(TLS, index)
}

extern "C" fn TlsSetValue(index: u32, value: usize) -> Bool {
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
