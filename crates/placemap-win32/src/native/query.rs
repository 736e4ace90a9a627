//! `NtQueryVirtualMemory`.

use super::answer::answer;
use super::export::natives;
use crate::abi::argument::Pointer;
use crate::memory::query;
use crate::objects::object::Handle;
use windows_sys::Win32::Foundation::*;
use windows_sys::Win32::System::Memory::*;

natives!(NtQueryVirtualMemory);

extern "C" fn NtQueryVirtualMemory(
    process: Handle,
    address: usize,
    class: u32,
    out: Pointer<MEMORY_BASIC_INFORMATION>,
    room: usize,
    written: Pointer<usize>,
) -> NTSTATUS {
    if class != 0 {
        return STATUS_INVALID_INFO_CLASS;
    }
    answer(&[], || {
        written.optional_output().and_then(|written| {
            query::query(process, address, out, room).map(|len| written.put(len))
        })
    })
}
