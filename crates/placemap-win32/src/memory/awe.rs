//! Address Windowing Extensions.

use super::parameters::{self, ANY_NODE};
use crate::abi::argument::{Bool, Pointer};
use crate::abi::error::{require, succeeds};
use crate::abi::export::exports;
use crate::abi::headroom;
use crate::objects::{handle, object::Handle};
use placemap::{Result, os, page_size, raw};
use windows_sys::Win32::Foundation::ERROR_INVALID_PARAMETER;
use windows_sys::Win32::System::Threading::PROCESS_VM_OPERATION;

exports!(
    AllocateUserPhysicalPages,
    AllocateUserPhysicalPagesNuma,
    MapUserPhysicalPages,
    MapUserPhysicalPagesScatter,
    FreeUserPhysicalPages
);

extern "C" fn AllocateUserPhysicalPages(
    process: Handle,
    count: Pointer<usize>,
    frames: Pointer<usize>,
) -> Bool {
    AllocateUserPhysicalPagesNuma(process, count, frames, ANY_NODE)
}

extern "C" fn AllocateUserPhysicalPagesNuma(
    process: Handle,
    count: Pointer<usize>,
    frames: Pointer<usize>,
    node: u32,
) -> Bool {
    succeeds(|| {
        handle::require_current(process, PROCESS_VM_OPERATION)?;
        let count = count.output(1)?;
        let most = count.get(0).min(os::memory_status().available_ram / page_size() + 1);
        let out = frames.output(most.max(1))?;
        headroom::for_units(most)?;
        let mut frames = vec![0; most];
        let granted = raw::allocate_frames(&mut frames, parameters::node(node))?;
        (0..granted).for_each(|index| out.set(index, frames[index]));
        count.put(granted);
        Ok(())
    })
}

/// A null array of frames unmaps.
///
/// # Safety
/// The caller owns the frames and the windows.
unsafe fn map_each(
    addresses: impl Iterator<Item = usize>,
    count: usize,
    frames: Pointer<usize>,
) -> Result<()> {
    let frames = frames.input(if frames.is_null() { 0 } else { count })?;
    // Each page takes a pair of numbers, in a vector that doubles.
    headroom::for_units(count.saturating_mul(3))?;
    // SAFETY: the frames and the windows are the caller's, and C borrows nothing.
    unsafe { raw::map_frames(addresses.take(count).zip(frames.iter().chain(std::iter::repeat(0)))) }
}

unsafe extern "C" fn MapUserPhysicalPages(at: usize, count: usize, frames: Pointer<usize>) -> Bool {
    succeeds(|| {
        let window = raw::query(at)?;
        require(count <= window.len / page_size(), ERROR_INVALID_PARAMETER)?;
        // SAFETY: the caller owns the frames and the window.
        unsafe { map_each((window.address..).step_by(page_size()), count, frames) }
    })
}

unsafe extern "C" fn MapUserPhysicalPagesScatter(
    addresses: Pointer<usize>,
    count: usize,
    frames: Pointer<usize>,
) -> Bool {
    // SAFETY: the caller owns the frames and the windows.
    succeeds(|| unsafe { map_each(addresses.input(count)?.iter(), count, frames) })
}

unsafe extern "C" fn FreeUserPhysicalPages(
    process: Handle,
    count: Pointer<usize>,
    frames: Pointer<usize>,
) -> Bool {
    succeeds(|| {
        handle::require_current(process, PROCESS_VM_OPERATION)?;
        let count = count.output(1)?;
        let frames = frames.input(count.get(0)).inspect_err(|_| count.put(0))?;
        // SAFETY: the caller gives the frames up.
        let free =
            |(freed, frame)| unsafe { raw::free_frame(frame) }.inspect_err(|_| count.put(freed));
        frames.iter().enumerate().try_for_each(free)
    })
}
