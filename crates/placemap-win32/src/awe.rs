//! Address Windowing Extensions.

use crate::argument::Pointer;
use crate::error::require;
use crate::{handle::Handle, parameters, process};
use placemap::{Result, page_size, raw};
use windows_sys::Win32::Foundation::ERROR_INVALID_PARAMETER;
use windows_sys::Win32::System::Threading::PROCESS_VM_OPERATION;

/// # Safety
/// The array has room for `*count` frames.
pub unsafe fn allocate(
    process: Handle,
    count: Pointer<usize>,
    out: Pointer<usize>,
    node: u32,
) -> Result<()> {
    process::require_current(process, PROCESS_VM_OPERATION)?;
    out.check()?;
    let mut frames =
        vec![0; count.get()?.min(placemap::os::internal::commit_room() / page_size() + 1)];
    let granted = raw::allocate_frames(&mut frames, parameters::node(node))?;
    // SAFETY: no more were granted than were asked for.
    unsafe { out.elements(granted) }.zip(frames).try_for_each(|(slot, frame)| slot.set(frame))?;
    count.set(granted)
}

/// A null array of frames unmaps.
unsafe fn map_each(
    addresses: impl Iterator<Item = Result<usize>>,
    count: usize,
    frames: Pointer<usize>,
) -> Result<()> {
    // SAFETY: the caller gave `count` frames or null, and owns them and the windows.
    unsafe {
        let pairs = addresses.zip(frames.elements(count));
        let pairs =
            pairs.map(|(address, frame)| Ok((address?, frame.get_if_given()?.unwrap_or(0))));
        raw::map_frames(pairs.collect::<Result<Vec<_>>>()?)
    }
}

/// # Safety
/// There are `count` frames or none, and the caller owns them and the window.
pub unsafe fn map(address: usize, count: usize, frames: Pointer<usize>) -> Result<()> {
    let window = raw::query(address)?;
    require(count <= window.len / page_size(), ERROR_INVALID_PARAMETER)?;
    // SAFETY: passed on to the caller.
    unsafe { map_each((window.address..).step_by(page_size()).map(Ok), count, frames) }
}

/// # Safety
/// As for [`map`], and there are `count` addresses.
pub unsafe fn scatter(
    addresses: Pointer<usize>,
    count: usize,
    frames: Pointer<usize>,
) -> Result<()> {
    // SAFETY: passed on to the caller.
    unsafe { map_each(addresses.elements(count).map(Pointer::get), count, frames) }
}

/// # Safety
/// There are `*count` frames, which the caller gives up.
pub unsafe fn free(process: Handle, count: Pointer<usize>, frames: Pointer<usize>) -> Result<()> {
    process::require_current(process, PROCESS_VM_OPERATION)?;
    // SAFETY: passed on to the caller.
    unsafe {
        for (freed, frame) in frames.elements(count.get()?).enumerate() {
            if let Err(error) = frame.get().and_then(|frame| raw::free_frame(frame)) {
                return count.set(freed).and(Err(error));
            }
        }
    }
    Ok(())
}
