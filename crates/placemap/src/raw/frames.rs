//! Physical frames, which are mapped into [windows](super::AllocationKind::Window).

use super::{covering, machine::check_node};
use crate::model::{Error, Result};
use crate::sys;

/// Allocates zeroed frames, stores their numbers, and tells how many there are: perhaps fewer
/// than were asked for. A number is opaque, and never 0.
#[doc(alias = "AllocateUserPhysicalPages", alias = "AllocateUserPhysicalPagesNuma")]
pub fn allocate_frames(frames: &mut [usize], node: Option<u32>) -> Result<usize> {
    check_node(node)?;
    if frames.is_empty() { Ok(0) } else { sys::allocate_frames(frames, node) }
}

/// Maps each frame at its address, all or nothing. Frame 0 unmaps. A frame that was there before
/// keeps its data, and a frame has one address at most.
///
/// # Safety
/// The caller owns the windows and the frames, and nothing borrows those pages.
#[doc(alias = "MapUserPhysicalPages", alias = "MapUserPhysicalPagesScatter")]
pub unsafe fn map_frames(
    addresses_and_frames: impl IntoIterator<Item = (usize, usize)>,
) -> Result<()> {
    let paged = addresses_and_frames
        .into_iter()
        .map(|(address, frame)| Ok((covering(address, 1)?.start, frame)));
    let mut pairs = paged.collect::<Result<Vec<_>>>()?;
    pairs.sort_unstable_by_key(|pair| pair.1);
    let frame_twice = pairs.windows(2).any(|two| two[0].1 == two[1].1 && two[0].1 != 0);
    pairs.sort_unstable();
    if frame_twice || pairs.windows(2).any(|two| two[0].0 == two[1].0) {
        return Err(Error::invalid("a frame or an address is given twice"));
    }
    // SAFETY: the caller owns the windows and the frames, and nothing borrows those pages.
    if pairs.is_empty() { Ok(()) } else { unsafe { sys::map_frames(&pairs) } }
}

/// Frees a frame, and unmaps it if it is mapped.
///
/// # Safety
/// The caller owns the frame, and nothing borrows it.
#[doc(alias = "FreeUserPhysicalPages")]
pub unsafe fn free_frame(frame: usize) -> Result<()> {
    // SAFETY: the caller owns the frame, and nothing borrows it.
    unsafe { sys::free_frame(frame) }
}
