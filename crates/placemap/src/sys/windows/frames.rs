//! Address Windowing Extensions.

use super::{HERE, check, machine, pointer};
use crate::model::Result;
use windows_sys::Win32::System::Memory::*;

pub(crate) fn allocate_frames(frames: &mut [usize], node: Option<u32>) -> Result<usize> {
    machine::enable_locking_privilege();
    let mut count = frames.len();
    // SAFETY: the array has room for `count` numbers.
    check(unsafe {
        match node {
            Some(node) => {
                AllocateUserPhysicalPagesNuma(HERE, &mut count, frames.as_mut_ptr(), node)
            }
            None => AllocateUserPhysicalPages(HERE, &mut count, frames.as_mut_ptr()),
        }
    })?;
    Ok(count)
}

pub(crate) unsafe fn map_frames(pairs: &[(usize, usize)]) -> Result<()> {
    let (addresses, frames): (Vec<_>, Vec<_>) =
        pairs.iter().map(|&(at, frame)| (pointer(at).cast_const(), frame)).unzip();
    // SAFETY: both arrays have that length, and the caller owns the pages.
    check(unsafe { MapUserPhysicalPagesScatter(addresses.as_ptr(), pairs.len(), frames.as_ptr()) })
}

pub(crate) unsafe fn free_frame(frame: usize) -> Result<()> {
    // SAFETY: there is one number, and the caller owns the frame.
    check(unsafe { FreeUserPhysicalPages(HERE, &mut 1, &frame) })
}
