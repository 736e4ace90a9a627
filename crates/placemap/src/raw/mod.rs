//! The engine's interface: calls by address, with typed arguments and no owners.
//!
//! Each call has the meaning, the rounding and the error codes of its Windows namesake. On Linux,
//! allocating, freeing, protecting and querying never call `malloc` or the global allocator, so
//! they can be used in an allocator and in a [fault handler](FaultHandler).
//!
//! ```
//! use placemap::raw::{self, AllocationKind, AllocationRequest};
//! use placemap::{Protection, State};
//!
//! let request = AllocationRequest::new(AllocationKind::Reserved, 1 << 20, Protection::NoAccess);
//! // SAFETY: the allocation is ours, and nothing borrows it.
//! unsafe {
//!     let base = raw::allocate(&request)?.address;
//!     raw::commit(base, 1, Protection::ReadWrite.into())?;
//!     assert_eq!(raw::query(base)?.state, State::Committed);
//!     raw::release(base)?;
//! }
//! # Ok::<(), placemap::Error>(())
//! ```
//!
//! # Safety
//!
//! Beyond what each function states, a caller must own the memory that it names. In particular
//! it must not change memory that belongs to a [`Region`](crate::Region) or another safe owner.
#![allow(unsafe_code, reason = "addresses carry no proof of ownership")]

mod advice;
mod atomic;
mod code;
mod endpoint;
mod fault;
mod frames;
pub(crate) mod machine;
mod pages;
mod process;
pub(crate) mod section;

pub use crate::model::{
    AllocationKind, AllocationRequest, Caching, FaultAccess, FaultKind, Mapping, Name,
    PageProtection, Placement, SectionRequest, SystemInfo, ViewRequest,
};
pub use crate::sys::handlers::{Fault, HandlerOrder};
#[cfg(target_os = "linux")]
pub(crate) use crate::sys::native::Bell;
pub(crate) use crate::sys::set_once::SetOnce;
pub use crate::sys::trap::Trap;
pub(crate) use crate::sys::{
    Event, FileClaim, FileEnd, allot_file, claim_file, close_file, create_event, file_identity,
    from_io, is_beyond_file, is_sealed, live_identity, open_event, read_note, reopen_to_write,
    set_event, wait_for_either, wait_for_event, write_file, write_note,
};
pub(crate) use advice::advise;
pub(crate) use atomic::{load, update};
pub use code::{
    check_code_generation, flush_instruction_cache, give_up_code_generation, set_call_target,
};
pub use endpoint::Endpoint;
pub use fault::{FaultHandler, catch, prepare_thread, read, write};
pub use frames::{allocate_frames, free_frame, map_frames};
pub use machine::{check_placement, processor_node, system_info};
pub use pages::{
    discard, flush, lock, offer, page_info, prefetch, reclaim, unlock, vacate, written,
};
pub(crate) use pages::{dispose, lendable, protect_all, start_flush};
pub use process::{Process, serve};
pub use section::{create_section, open_section, split_view, take_section};

use crate::model::{Info, Result};
use section::Section;

/// Defines the short form of each method of [`Process`].
macro_rules! in_this_process {
    ($($name:ident($($argument:ident: $type:ty),*) -> $result:ty;)*) => {$(
        #[doc = concat!("[`Process::", stringify!($name), "`] in this process.")]
        ///
        /// # Safety
        /// As for that method.
        #[inline]
        pub unsafe fn $name($($argument: $type),*) -> Result<$result> {
            // SAFETY: the caller meets that method's conditions for this process.
            unsafe { Process::current().$name($($argument),*) }
        }
    )*};
}

in_this_process! {
    allocate(request: &AllocationRequest) -> Mapping;
    commit(address: usize, len: usize, protection: PageProtection) -> ();
    decommit(address: usize, len: usize) -> ();
    release(address: usize) -> ();
    protect(address: usize, len: usize, protection: PageProtection) -> PageProtection;
    split(address: usize, len: usize) -> ();
    coalesce(address: usize, len: usize) -> ();
    reset(address: usize, len: usize) -> ();
    undo_reset(address: usize, len: usize) -> bool;
    map(section: &Section, request: &ViewRequest) -> Mapping;
    unmap(address: usize) -> ();
    unmap_to_placeholder(address: usize) -> ();
}

/// [`Process::query`] in this process.
#[inline]
pub fn query(address: usize) -> Result<Info> {
    Process::current().query(address)
}

/// The pages that hold at least one of the `len` bytes at `address`.
#[inline]
fn covering(address: usize, len: usize) -> Result<crate::model::Span> {
    crate::model::Span::covering(address, len, &crate::sys::system())
}
