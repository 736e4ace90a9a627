//! Every symbol of the library, and the call that it stands for.
//!
//! A function that takes text has a form for each of its units: `A` for UTF-8, `W` for UTF-16, and
//! `_utf32` for Linux's `wchar_t`, which the headers select. Pointers to memory are `usize`.
#![allow(non_snake_case, reason = "they are Windows' names")]

use crate::argument::{Bool, Pointer, join_halves};
use crate::error::{self, as_code, require};
use crate::handle::{self, CURRENT, Handle};
use crate::parameters::{Extras, Parameter};
use crate::process::{self, or_current};
use crate::ring::{self, CONSUMER, PRODUCER};
use crate::section::{self, Security};
use crate::{
    allocate, awe, context, exception, extension, file, file_io, heap, message, module, pages,
    privilege, system, text, view,
};
use placemap::os::{self, internal};
use placemap::{Result, Ring, raw};
use windows_sys::Win32::Foundation::{ERROR_BUSY, ERROR_INVALID_PARAMETER};
use windows_sys::Win32::Globalization::MB_ERR_INVALID_CHARS;
use windows_sys::Win32::System::Diagnostics::Debug::EXCEPTION_RECORD;
use windows_sys::Win32::System::Memory::MEMORY_BASIC_INFORMATION;
use windows_sys::Win32::System::SystemInformation::{MEMORYSTATUSEX, SYSTEM_INFO};

const ANY_NODE: u32 = u32::MAX;

/// One entry is: the names, each with its text unit if it has one; the arguments and the result;
/// an expression that gives a `Result`; and what a failure returns, if that is not zero.
macro_rules! exports {
    ($($($name:ident $(<$unit:ty>)?)|+ , $arguments:tt -> $result:ty = $body:expr $(, else $failure:expr)?;)*) => {
        $(exports!(@forms [$($name ($($unit)?))+] $arguments $result, $body, ($($failure)?));)*

        pub fn address_of(name: &str) -> Option<usize> {
            match name {
                $($(stringify!($name) => Some($name as *const () as usize),)+)*
                _ => None,
            }
        }
    };
    (@forms [$($name:ident $unit:tt)+] $arguments:tt $result:ty, $body:expr, $failure:tt) => {
        $(exports!(@one $name $unit $arguments $result, $body, $failure);)+
    };
    (@one $name:ident $unit:tt ($($argument:ident: $type:tt $(<$inner:tt>)?),*) $result:ty, $body:expr, $failure:tt) => {
        #[unsafe(no_mangle)]
        #[allow(unused_unsafe, clippy::redundant_closure_call, clippy::useless_conversion, clippy::unit_arg)]
        unsafe extern "C" fn $name($($argument: exports!(@type $unit $type $(<$inner>)?)),*) -> $result {
            // SAFETY: the caller meets the conditions of the Windows function of this name, and
            // those are the conditions of the call that it stands for.
            let result: Result<_> = (|| unsafe { $body })();
            result.map(Into::into).unwrap_or_else(|failure| {
                error::record(failure);
                exports!(@failure $failure)
            })
        }
    };
    (@type ($unit:ty) Text) => { Pointer<$unit> };
    (@type $unit:tt $type:ty) => { $type };
    (@failure ()) => { Default::default() };
    (@failure ($failure:expr)) => { $failure };
}

type Pair = [usize; 2];
type Handler = Option<exception::Handler>;
type Callback = Option<context::Callback>;
type RingEnd<'a> = ring::Borrowed<'a>;
type OwnedRingEnd = ring::Owned;
type Overlapped = file_io::Overlapped;

exports! {
    // Private memory.
    VirtualAlloc, (at: usize, size: usize, flags: u32, protect: u32) -> usize
        = allocate::classic(CURRENT, at, size, flags, protect, ANY_NODE);
    VirtualAllocFromApp, (at: usize, size: usize, flags: u32, protect: u32) -> usize
        = allocate::classic(CURRENT, at, size, flags, allocate::not_executable(protect)?, ANY_NODE);
    VirtualAllocEx, (process: Handle, at: usize, size: usize, flags: u32, protect: u32) -> usize
        = allocate::classic(process, at, size, flags, protect, ANY_NODE);
    VirtualAllocExNuma, (process: Handle, at: usize, size: usize, flags: u32, protect: u32, node: u32) -> usize
        = allocate::classic(process, at, size, flags, protect, node);
    VirtualAlloc2, (process: Handle, at: usize, size: usize, flags: u32, protect: u32, more: Pointer<Parameter>, count: u32) -> usize
        = allocate::extended(or_current(process), at, size, flags, protect, &Extras::read(more, count)?);
    VirtualAlloc2FromApp, (process: Handle, at: usize, size: usize, flags: u32, protect: u32, more: Pointer<Parameter>, count: u32) -> usize
        = allocate::extended(or_current(process), at, size, flags, allocate::not_executable(protect)?, &Extras::read(more, count)?);
    VirtualFree, (at: usize, size: usize, flags: u32) -> Bool = allocate::free(CURRENT, at, size, flags);
    VirtualFreeEx, (process: Handle, at: usize, size: usize, flags: u32) -> Bool = allocate::free(process, at, size, flags);

    // Pages.
    VirtualProtect, (at: usize, size: usize, protect: u32, old: Pointer<u32>) -> Bool
        = pages::protect(CURRENT, at, size, protect, old);
    VirtualProtectFromApp, (at: usize, size: usize, protect: u32, old: Pointer<u32>) -> Bool
        = pages::protect(CURRENT, at, size, pages::permitted(protect)?, old);
    VirtualProtectEx, (process: Handle, at: usize, size: usize, protect: u32, old: Pointer<u32>) -> Bool
        = pages::protect(process, at, size, protect, old);
    VirtualQuery, (at: usize, out: Pointer<MEMORY_BASIC_INFORMATION>, room: usize) -> usize
        = pages::query(CURRENT, at, out, room);
    VirtualQueryEx, (process: Handle, at: usize, out: Pointer<MEMORY_BASIC_INFORMATION>, room: usize) -> usize
        = pages::query(process, at, out, room);
    VirtualLock, (at: usize, size: usize) -> Bool = raw::lock(at, size);
    VirtualUnlock, (at: usize, size: usize) -> Bool = raw::unlock(at, size);
    GetWriteWatch, (flags: u32, at: usize, size: usize, out: Pointer<usize>, count: Pointer<usize>, unit: Pointer<u32>) -> u32
        = pages::written(flags, (at, size), out, count, unit), else u32::MAX;
    ResetWriteWatch, (at: usize, size: usize) -> u32
        = raw::written(at, size, true, usize::MAX, drop).map(|()| 0_u32), else u32::MAX;
    OfferVirtualMemory, (at: usize, size: usize, priority: u32) -> u32 = as_code(pages::offer(at, size, priority));
    ReclaimVirtualMemory, (at: usize, size: usize) -> u32
        = as_code(raw::reclaim(at, size).and_then(|intact| require(intact, ERROR_BUSY)));
    DiscardVirtualMemory, (at: usize, size: usize) -> u32 = as_code(raw::discard(at, size));
    PrefetchVirtualMemory, (process: Handle, count: usize, ranges: Pointer<Pair>, flags: u32) -> Bool
        = pages::prefetch(process, count, ranges, flags);
    QueryWorkingSetEx | K32QueryWorkingSetEx, (process: Handle, entries: Pointer<Pair>, len: u32) -> Bool
        = pages::working_set(process, entries, len);
    SetProcessValidCallTargets, (process: Handle, at: usize, size: usize, count: u32, targets: Pointer<Pair>) -> Bool
        = pages::call_targets(process, (at, size), count, targets);
    FlushInstructionCache, (process: Handle, at: usize, size: usize) -> Bool = pages::flush_code(process, at, size);

    // Physical frames.
    AllocateUserPhysicalPages, (process: Handle, count: Pointer<usize>, frames: Pointer<usize>) -> Bool
        = awe::allocate(process, count, frames, ANY_NODE);
    AllocateUserPhysicalPagesNuma, (process: Handle, count: Pointer<usize>, frames: Pointer<usize>, node: u32) -> Bool
        = awe::allocate(process, count, frames, node);
    MapUserPhysicalPages, (at: usize, count: usize, frames: Pointer<usize>) -> Bool = awe::map(at, count, frames);
    MapUserPhysicalPagesScatter, (at: Pointer<usize>, count: usize, frames: Pointer<usize>) -> Bool
        = awe::scatter(at, count, frames);
    FreeUserPhysicalPages, (process: Handle, count: Pointer<usize>, frames: Pointer<usize>) -> Bool
        = awe::free(process, count, frames);

    // Sections.
    CreateFileMappingA<u8> | CreateFileMappingW<u16> | CreateFileMappingW_utf32<u32>,
        (file: Handle, security: Security, flags: u32, high: u32, low: u32, name: Text) -> Handle
        = section::create(file, security, flags, join_halves(high, low), name, ANY_NODE);
    CreateFileMappingNumaA<u8> | CreateFileMappingNumaW<u16> | CreateFileMappingNumaW_utf32<u32>,
        (file: Handle, security: Security, flags: u32, high: u32, low: u32, name: Text, node: u32) -> Handle
        = section::create(file, security, flags, join_halves(high, low), name, node);
    CreateFileMappingFromApp<u16> | CreateFileMappingFromApp_utf32<u32>,
        (file: Handle, security: Security, flags: u32, size: u64, name: Text) -> Handle
        = section::create(file, security, pages::permitted(flags)?, size, name, ANY_NODE);
    CreateFileMapping2<u16> | CreateFileMapping2_utf32<u32>,
        (file: Handle, security: Security, access: u32, protect: u32, attributes: u32, size: u64, name: Text, more: Pointer<Parameter>, count: u32) -> Handle
        = section::create_extended((file, security), (access, protect, attributes), size, name, &Extras::read(more, count)?);
    OpenFileMappingA<u8> | OpenFileMappingW<u16> | OpenFileMappingW_utf32<u32>
        | OpenFileMappingFromApp<u16> | OpenFileMappingFromApp_utf32<u32>,
        (access: u32, _inherit: i32, name: Text) -> Handle = section::open(access, name);

    // Views.
    MapViewOfFile, (section: Handle, access: u32, high: u32, low: u32, size: usize) -> usize
        = view::classic(section, access, join_halves(high, low), size, 0, ANY_NODE);
    MapViewOfFileEx, (section: Handle, access: u32, high: u32, low: u32, size: usize, at: usize) -> usize
        = view::classic(section, access, join_halves(high, low), size, at, ANY_NODE);
    MapViewOfFileExNuma, (section: Handle, access: u32, high: u32, low: u32, size: usize, at: usize, node: u32) -> usize
        = view::classic(section, access, join_halves(high, low), size, at, node);
    MapViewOfFileFromApp, (section: Handle, access: u32, offset: u64, size: usize) -> usize
        = view::from_app(section, access, offset, size);
    MapViewOfFileNuma2, (section: Handle, process: Handle, offset: u64, at: usize, size: usize, flags: u32, protect: u32, node: u32) -> usize
        = view::extended((section, process), (at, offset, size), (flags, protect), &Extras::on_node(node));
    MapViewOfFile3, (section: Handle, process: Handle, at: usize, offset: u64, size: usize, flags: u32, protect: u32, more: Pointer<Parameter>, count: u32) -> usize
        = view::extended((section, process), (at, offset, size), (flags, protect), &Extras::read(more, count)?);
    MapViewOfFile3FromApp, (section: Handle, process: Handle, at: usize, offset: u64, size: usize, flags: u32, protect: u32, more: Pointer<Parameter>, count: u32) -> usize
        = view::extended((section, process), (at, offset, size), (flags, pages::permitted(protect)?), &Extras::read(more, count)?);
    UnmapViewOfFile, (at: usize) -> Bool = view::unmap(CURRENT, at, 0);
    UnmapViewOfFileEx, (at: usize, flags: u32) -> Bool = view::unmap(CURRENT, at, flags);
    UnmapViewOfFile2, (process: Handle, at: usize, flags: u32) -> Bool = view::unmap(process, at, flags);
    FlushViewOfFile, (at: usize, size: usize) -> Bool = raw::flush(at, size);

    // Handles and processes.
    CloseHandle, (object: Handle) -> Bool = handle::close(object);
    DuplicateHandle, (from: Handle, source: Handle, to: Handle, out: Pointer<Handle>, access: u32, _inherit: i32, options: u32) -> Bool
        = handle::duplicate((from, source), (to, out), access, options);
    GetCurrentProcess, () -> Handle = Ok(CURRENT);
    GetCurrentProcessId, () -> u32 = Ok(std::process::id());
    OpenProcess, (access: u32, _inherit: i32, id: u32) -> Handle = process::open(access, id);
    ReadProcessMemory, (process: Handle, at: usize, buffer: Pointer<u8>, size: usize, done: Pointer<usize>) -> Bool
        = process::read(process, at, (buffer, size), done);
    WriteProcessMemory, (process: Handle, at: usize, buffer: Pointer<u8>, size: usize, done: Pointer<usize>) -> Bool
        = process::write(process, at, (buffer, size), done);
    ExitProcess, (status: u32) -> () = Ok(system::exit(status));
    OpenProcessToken, (process: Handle, access: u32, out: Pointer<Handle>) -> Bool = privilege::open_token(process, access, out);
    LookupPrivilegeValueA<u8> | LookupPrivilegeValueW<u16> | LookupPrivilegeValueW_utf32<u32>,
        (_machine: usize, name: Text, out: Pointer<u64>) -> Bool = privilege::look_up(name, out);
    AdjustTokenPrivileges, (token: Handle, disable_all: i32, wanted: Pointer<u32>, room: u32, previous: Pointer<u32>, needed: Pointer<u32>) -> Bool
        = privilege::adjust(token, disable_all != 0, wanted, (previous, room, needed));

    // Errors and faults.
    GetLastError, () -> u32 = Ok(error::last());
    SetLastError, (code: u32) -> () = Ok(error::set_last(code));
    FormatMessageA<u8> | FormatMessageW<u16> | FormatMessageW_utf32<u32>,
        (flags: u32, _source: usize, code: u32, _language: u32, buffer: Text, room: u32, _inserts: usize) -> u32
        = message::format(flags, code, buffer, room);
    AddVectoredExceptionHandler, (first: u32, handler: Handler) -> isize = exception::add(first, handler);
    RemoveVectoredExceptionHandler, (token: isize) -> u32 = Ok(internal::remove_handler(token));

    // Files.
    CreateFileA<u8> | CreateFileW<u16> | CreateFileW_utf32<u32>,
        (name: Text, access: u32, share: u32, security: Security, disposition: u32, flags: u32, _template: Handle) -> Handle
        = file::create(name, (access, share), security, (disposition, flags)), else usize::MAX;
    DeleteFileA<u8> | DeleteFileW<u16> | DeleteFileW_utf32<u32>, (name: Text) -> Bool = file::delete(name);
    _get_osfhandle, (fd: i32) -> Handle = Ok(file::handle_of_descriptor(fd));
    ReadFile, (file: Handle, buffer: usize, size: u32, done: Pointer<u32>, position: Pointer<Overlapped>) -> Bool
        = file_io::transfer(true, file, (buffer, size), done, position);
    WriteFile, (file: Handle, buffer: usize, size: u32, done: Pointer<u32>, position: Pointer<Overlapped>) -> Bool
        = file_io::transfer(false, file, (buffer, size), done, position);
    GetFileSize, (file: Handle, high: Pointer<u32>) -> u32 = file_io::split_halves(file_io::size(file)?, high), else u32::MAX;
    GetFileSizeEx, (file: Handle, out: Pointer<u64>) -> Bool = out.set(file_io::size(file)?);
    SetFilePointer, (file: Handle, low: i32, high: Pointer<u32>, method: u32) -> u32
        = file_io::seek_by_halves(file, low, high, method), else u32::MAX;
    SetFilePointerEx, (file: Handle, distance: i64, out: Pointer<u64>, method: u32) -> Bool
        = out.set_if_given(file_io::seek(file, distance, method, u64::MAX)?);
    SetEndOfFile, (file: Handle) -> Bool = file_io::set_end(file);
    FlushFileBuffers, (file: Handle) -> Bool = file_io::flush(file);
    SetFileTime, (file: Handle, _created: usize, accessed: Pointer<i64>, written: Pointer<i64>) -> Bool
        = file_io::set_times(file, accessed, written);
    GetFileTime, (file: Handle, created: Pointer<u64>, accessed: Pointer<u64>, written: Pointer<u64>) -> Bool
        = file_io::get_times(file, [created, accessed, written]);
    MultiByteToWideChar<u16> | MultiByteToWideChar_utf32<u32>,
        (page: u32, flags: u32, from: Pointer<u8>, len: i32, to: Text, room: i32) -> i32
        = text::convert((page, flags, MB_ERR_INVALID_CHARS), (from, len), (to, room));
    WideCharToMultiByte<u16> | WideCharToMultiByte_utf32<u32>,
        (page: u32, flags: u32, from: Text, len: i32, to: Pointer<u8>, room: i32, default: usize, used: Pointer<i32>) -> i32
        = text::narrow((page, flags), (from, len), (to, room), (default, used));

    // The machine.
    GetSystemInfo | GetNativeSystemInfo, (out: Pointer<SYSTEM_INFO>) -> () = out.set(system::info());
    GlobalMemoryStatusEx, (out: Pointer<MEMORYSTATUSEX>) -> Bool = system::memory_status(out);
    GetLargePageMinimum, () -> usize = Ok(placemap::large_page_size().unwrap_or(0));
    GetNumaHighestNodeNumber, (out: Pointer<u32>) -> Bool = out.set(placemap::highest_node());
    GetNumaProcessorNode, (processor: u8, out: Pointer<u8>) -> Bool = system::processor_node(processor, out);
    GetTickCount, () -> u32 = Ok(system::ticks() as u32);
    GetTickCount64, () -> u64 = Ok(system::ticks());
    GetSystemTimeAsFileTime, (out: Pointer<u64>) -> () = out.set(system::now());
    Sleep, (milliseconds: u32) -> () = Ok(system::sleep(milliseconds));

    // The heap.
    GetProcessHeap, () -> Handle = Ok(heap::PROCESS_HEAP);
    HeapAlloc, (owner: Handle, flags: u32, size: usize) -> usize = heap::check(owner, flags).and_then(|()| heap::zeroed(size));
    HeapFree, (owner: Handle, flags: u32, block: usize) -> Bool = heap::check(owner, flags).map(|()| heap::free(block));
    LocalFree, (block: usize) -> usize = { heap::free(block); Ok(0_usize) };

    // Run-time lookup.
    GetModuleHandleA<u8> | GetModuleHandleW<u16> | GetModuleHandleW_utf32<u32>, (name: Text) -> usize = module::find(name);
    LoadLibraryA<u8> | LoadLibraryW<u16> | LoadLibraryW_utf32<u32>, (name: Text) -> usize = module::load(name);
    LoadLibraryExA<u8> | LoadLibraryExW<u16> | LoadLibraryExW_utf32<u32>, (name: Text, file: Handle, _search: u32) -> usize
        = require(file == 0, ERROR_INVALID_PARAMETER).and_then(|()| module::load(name));
    FreeLibrary, (library: usize) -> Bool = module::check(library);
    GetProcAddress, (library: usize, name: Pointer<u8>) -> usize = module::symbol(library, name, "");
    GetProcAddress_utf32, (library: usize, name: Pointer<u8>) -> usize = module::symbol(library, name, "_utf32");
    IsApiSetImplemented, (name: Pointer<u8>) -> Bool = Ok(module::has_api_set(name));

    // placemap.h
    PlacemapTry, (callback: Callback, argument: usize, out: Pointer<EXCEPTION_RECORD>) -> Bool
        = exception::attempt(callback, argument, out);
    PlacemapDescribeLastError, (buffer: Pointer<u8>, room: usize) -> usize = Ok(message::describe_last(buffer, room));
    PlacemapServe, () -> Bool = raw::serve();
    PlacemapGiveUpCodeGeneration, () -> () = Ok(raw::give_up_code_generation());
    PlacemapIsValidCallTarget, (at: usize) -> Bool = os::is_valid_call_target(at);
    PlacemapCheckCallTarget, (at: usize) -> () = Ok(os::check_call_target(at));
    PlacemapGetPreferredNode, (at: usize) -> u32 = Ok(internal::preferred_node(at).unwrap_or(ANY_NODE));
    PlacemapGetDescriptor, (object: Handle) -> i32 = extension::descriptor(object), else -1;
    PlacemapSectionFromDescriptor, (fd: i32) -> Handle = extension::section(fd).map(section::insert);
    PlacemapRingCreate, (name: Pointer<u8>, capacity: usize, side: u32) -> OwnedRingEnd
        = ring::join(side, || ring::create(name, capacity));
    PlacemapRingOpen, (name: Pointer<u8>, side: u32) -> OwnedRingEnd = ring::join(side, || Ring::open(&name.string()?));
    PlacemapRingFromDescriptor, (fd: i32, side: u32) -> OwnedRingEnd
        = ring::join(side, || Ring::from_section(extension::section(fd)?));
    PlacemapRingGetDescriptor, (end: RingEnd) -> i32 = ring::descriptor(end), else -1;
    PlacemapRingGetCapacity, (end: RingEnd) -> usize = ring::capacity(end);
    PlacemapRingSpace, (end: RingEnd, size: usize, timeout: u32, available: Pointer<usize>) -> usize
        = ring::lend(end, PRODUCER, size, timeout, available);
    PlacemapRingPublish, (end: RingEnd, size: usize) -> Bool = ring::hand_over(end, PRODUCER, size);
    PlacemapRingData, (end: RingEnd, size: usize, timeout: u32, available: Pointer<usize>) -> usize
        = ring::lend(end, CONSUMER, size, timeout, available);
    PlacemapRingConsume, (end: RingEnd, size: usize) -> Bool = ring::hand_over(end, CONSUMER, size);
    PlacemapRingClose, (end: OwnedRingEnd) -> () = Ok(drop(end));
}
