//! The system is chosen here, once, and held to one contract.
//!
//! `raw` has applied the model's rules to every argument before it calls down.
#![allow(unsafe_code, reason = "this layer makes the system calls")]

pub(crate) mod copy;
pub(crate) mod handlers;
pub(crate) mod set_once;
pub(crate) mod trap;

#[cfg(target_os = "linux")]
mod linux;
#[cfg(windows)]
mod windows;

#[cfg(target_os = "linux")]
use linux as chosen;
#[cfg(windows)]
use windows as chosen;

use crate::model::Protection;
use crate::model::{
    Access, AllocationRequest, Call, Info, Mapping, Mechanisms, Name, PageInfo, PageProtection,
    Result, SectionRequest, Span, SystemInfo, ViewRequest,
};
use std::{ffi::c_void, fs::File, fs::Metadata, sync::atomic::AtomicU32, time::Duration};

#[cfg(target_os = "linux")]
pub(crate) use chosen::native;
pub(crate) use chosen::{Endpoint, Event, FileClaim, FileEnd, Process, Section};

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
    error_of_code: fn(i32) -> crate::model::Error;
    /// A number that differs from that of every ancestor by `fork`.
    generation: fn() -> usize;

    open_process: fn(u32) -> Result<Process>;
    serve: fn() -> Result<()>;
    allocate: unsafe fn(&Process, &AllocationRequest) -> Result<Mapping>;
    call: unsafe fn(&Process, &Call) -> Result<()>;
    protect: unsafe fn(&Process, Span, PageProtection) -> Result<PageProtection>;
    query: fn(&Process, usize) -> Result<Info>;
    outline: fn(&Process, usize) -> Result<Info>;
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
    /// What it holds, and whether a file is behind it. If none is, no process can shrink it.
    section_kind: fn(&Section) -> (crate::model::SectionKind, bool);
    /// Maps a file without keeping a handle to it.
    map_file: unsafe fn(&File, &Metadata, &ViewRequest) -> Result<Mapping>;
    /// Arguments: the view's section, its span, its offset in the section, and the cut.
    split_view: unsafe fn(&Section, Span, u64, usize) -> Result<()>;
    vacate: unsafe fn(Span) -> Result<()>;
    /// Frees every allocation that the span touches, for an owner that cannot report a failure.
    dispose: unsafe fn(Span);
    /// Protects any number of allocations, all or none. Each stays shared or copy-on-write.
    protect_all: unsafe fn(Span, Protection) -> Result<()>;
    /// A query whose answer the kernel is sure to honour. It may give a part of a region.
    lendable: fn(usize) -> Result<Info>;
    flush: fn(Span) -> Result<()>;
    start_flush: fn(Span) -> Result<()>;
    /// For pages that are alike, and advice that populates nothing.
    advise: fn(Span, crate::model::Advice) -> Result<()>;
    /// Brings in pages that allow the access, which is a write with `true`. If it gives `false`,
    /// the caller must touch them.
    populate: fn(Span, bool) -> Result<bool>;
    flush_instruction_cache: fn(Span);

    /// Fails unless the file may be read, and written or appended to. It gives another handle if
    /// this one cannot map the file for writing.
    reopen_to_write: fn(&File) -> Result<Option<File>>;
    /// Fails while another claim on the file lives, through any handle in any process.
    claim_file: fn(&File) -> Result<FileClaim>;
    /// Takes room on the disk for the file to grow to that length, if that can be done in advance.
    allot_file: fn(&FileClaim, u64) -> Result<()>;
    /// Writes a few bytes at an offset, in one step. Just before, it looks whether the file has the
    /// size in the second argument, and gives `false` if not.
    write_file: fn(&FileClaim, u64, u64, &[u8]) -> Result<bool>;
    /// Closes it, and keeps the locks that the process has through other handles.
    close_file: fn(File);
    /// Numbers that stay with the file, and that a copy does not have.
    file_identity: fn(&File) -> Result<[u64; 2]>;
    /// Numbers that no other file has, while this one is open or mapped.
    live_identity: fn(&File, &Metadata) -> Result<[u64; 2]>;
    /// Reads the few bytes that are kept beside the file, and gives their count.
    read_note: fn(&File, &mut [u8]) -> Result<Option<usize>>;
    /// Sets or removes those, and tells whether it could.
    write_note: fn(&File, Option<&[u8]>) -> bool;
    is_sealed: fn(&File) -> bool;
    /// Whether a byte of a view is known to lie beyond the end of its file.
    is_beyond_file: fn(&FileEnd, usize) -> bool;

    lock: fn(Span) -> Result<()>;
    unlock: fn(Span) -> Result<()>;
    discard: unsafe fn(Span) -> Result<()>;
    /// Gives the error that a reset would, if that is known beforehand. It changes nothing.
    check_reset: fn(Span) -> Result<()>;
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
    /// Does that, also for faults in the stack that this thread runs on.
    prepare_thread: fn() -> Result<()>;
    /// Does that, even if it has been done and somebody has undone it.
    prepare_thread_anew: fn() -> Result<()>;
    is_stack_overflow: fn(&handlers::Fault) -> bool;
    instruction_pointer: unsafe fn(*mut c_void) -> *mut usize;
    stack_pointer: unsafe fn(*mut c_void) -> *mut usize;

    /// With `true` a wait leaves the event set. With a name that is taken, this opens that event
    /// and also returns `true`.
    create_event: fn(Option<&Name>, bool) -> Result<(Event, bool)>;
    open_event: fn(&Name) -> Result<Event>;
    set_event: fn(&Event, bool) -> Result<()>;
    wait_for_event: fn(&Event, Option<Duration>) -> Result<bool>;
    /// Gives the index of the one that it has taken: the first if both are set. If it must
    /// wait, it calls the function, where it can once it has its place among the waiters.
    wait_for_either: fn(&Event, &Event, &dyn Fn()) -> Result<usize>;

    join_endpoint: fn(&Section, u64, bool) -> Result<Endpoint>;
    peer_is_present: fn(&Endpoint) -> bool;
    allow_heirs: fn(&mut Endpoint);
    peer_has_heir: fn(&Endpoint) -> bool;
    wait: fn(&Endpoint, &AtomicU32, u32, Duration);
    wake: fn(&Endpoint, &AtomicU32);
}

pub(crate) fn from_io(error: std::io::Error) -> crate::model::Error {
    error.raw_os_error().map_or(crate::model::ErrorKind::Other.into(), error_of_code)
}
