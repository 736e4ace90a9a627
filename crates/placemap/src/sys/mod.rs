//! The system is chosen here, once, and held to one contract.
//!
//! `raw` has applied the model's rules to every argument before it calls down.
#![allow(unsafe_code, reason = "this layer makes the system calls")]

pub(crate) mod copy;
pub(crate) mod handlers;

#[cfg(target_os = "linux")]
#[path = "linux/mod.rs"]
mod chosen;
#[cfg(windows)]
#[path = "windows/mod.rs"]
mod chosen;
#[cfg(not(all(
    any(target_os = "linux", windows),
    any(target_arch = "x86_64", target_arch = "aarch64"),
)))]
compile_error!("placemap supports Linux and Windows, on x86-64 and AArch64");

use crate::model::{
    Access, AllocationRequest, Call, Info, Mapping, Mechanisms, Name, PageInfo, PageProtection,
    Result, SectionRequest, Span, SystemInfo, ViewRequest,
};
use std::{ffi::c_void, fs::File, sync::atomic::AtomicU32, time::Duration};

pub use chosen::os;
pub(crate) use chosen::{Endpoint, Process, Section};

/// Exports each function of the chosen system, if it has exactly the signature given.
macro_rules! contract {
    ($($(#[doc = $doc:literal])* $name:ident: $signature:ty;)*) => {$(
        pub(crate) use chosen::$name;
        #[allow(clippy::type_complexity, reason = "it is a function's signature")]
        const _: $signature = $name;
    )*};
}

contract! {
    system: fn() -> SystemInfo;
    large_page_size: fn() -> Option<usize>;
    highest_node: fn() -> u32;
    has_node: fn(u32) -> bool;
    processor_node: fn(u32) -> Option<u32>;
    mechanisms: fn() -> Mechanisms;

    open_process: fn(u32) -> Result<Process>;
    serve: fn() -> Result<()>;
    allocate: unsafe fn(&Process, &AllocationRequest) -> Result<Mapping>;
    call: unsafe fn(&Process, &Call) -> Result<()>;
    protect: unsafe fn(&Process, Span, PageProtection) -> Result<PageProtection>;
    query: fn(&Process, usize) -> Result<Info>;
    map: unsafe fn(&Process, &Section, &ViewRequest) -> Result<Mapping>;
    read_memory: unsafe fn(&Process, usize, &mut [u8]) -> Result<()>;
    write_memory: unsafe fn(&Process, usize, &[u8]) -> Result<()>;
    give_section: fn(&Process, &Section) -> Result<usize>;
    take_section: unsafe fn(usize) -> Result<Section>;

    /// With a name that is taken, this opens that section and also returns `true`.
    create_section: fn(Option<&File>, &SectionRequest, Option<&Name>) -> Result<(Section, bool)>;
    open_section: fn(&Name, Access) -> Result<Section>;
    duplicate_section: fn(&Section, Access) -> Result<Section>;
    section_len: fn(&Section) -> u64;
    section_access: fn(&Section) -> Access;
    /// Whether no file is behind the section, and no process can shrink it.
    section_is_memory: fn(&Section) -> bool;
    /// Maps a file, whose length is given, without keeping a handle to it.
    map_file: unsafe fn(&File, u64, &ViewRequest) -> Result<Mapping>;
    /// Arguments: the view's section, its span, its offset in the section, and the cut.
    split_view: unsafe fn(&Section, Span, u64, usize) -> Result<()>;
    vacate: unsafe fn(Span) -> Result<()>;
    flush: fn(Span) -> Result<()>;
    flush_instruction_cache: fn(Span);

    lock: fn(Span) -> Result<()>;
    unlock: fn(Span) -> Result<()>;
    discard: unsafe fn(Span) -> Result<()>;
    prefetch: fn(Span);
    page_info: fn(usize) -> Result<PageInfo>;
    /// Arguments: the range, whether to reset, the most pages to report, and their receiver.
    written: fn(Span, bool, usize, &mut dyn FnMut(Span)) -> Result<()>;
    set_call_target: unsafe fn(Span, usize, bool) -> Result<()>;

    allocate_frames: fn(&mut [usize], Option<u32>) -> Result<usize>;
    /// The pairs are address and frame, in ascending order, with no address or frame twice.
    map_frames: unsafe fn(&[(usize, usize)]) -> Result<()>;
    free_frame: unsafe fn(usize) -> Result<()>;

    /// Makes faults on this thread reach `copy` and `handlers`.
    catch_faults: fn() -> Result<()>;
    instruction_pointer: unsafe fn(*mut c_void) -> *mut usize;

    join_endpoint: fn(&Section, u64, bool) -> Result<Endpoint>;
    peer_is_present: fn(&Endpoint) -> bool;
    wait: fn(&Endpoint, &AtomicU32, u32, Duration);
    wake: fn(&Endpoint, &AtomicU32);
}
