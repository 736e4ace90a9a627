//! The calls of `ntdll`. Programs declare these themselves, so the symbols have their plain names.
//! Those lie in a module that nothing here refers to, so they give way to a port's own.

use crate::abi::argument::Pointer;
use crate::abi::error::{as_code, fail, require};
use crate::abi::{status, text::Unit};
use crate::memory::parameters::{ANY_NODE, ExtendedParameters, Parameter};
use crate::memory::{allocate, protect, query, section, view};
use crate::objects::handle;
use crate::objects::object::{Handle, Object, section_rights};
use placemap::{Access, GRANULARITY, Result, SectionKind, page_size, raw, raw::Name};
use windows_sys::Win32::Foundation::*;
use windows_sys::Win32::System::Memory::*;
use windows_sys::Win32::System::Threading::PROCESS_VM_OPERATION;

macro_rules! natives {
    ($($list:tt)*) => {
        crate::abi::export::companions!($($list)*);

        #[allow(dead_code, reason = "only its symbols are wanted")]
        mod plain {
            use super::*;
            crate::abi::export::exports!($($list)*);
        }
    };
}

natives!(NtQuerySection, NtMapViewOfSection, NtMapViewOfSectionEx, NtUnmapViewOfSection, NtUnmapViewOfSectionEx, NtClose, NtAllocateVirtualMemory, NtAllocateVirtualMemoryEx, NtProtectVirtualMemory, NtFreeVirtualMemory, NtQueryVirtualMemory, RtlNtStatusToDosError; wide NtCreateSection, NtOpenSection, RtlGetVersion, RtlInitUnicodeString);

/// Several statuses share a Win32 code. `meanings` has those that this call gives instead.
fn answer(meanings: &[(u32, NTSTATUS)], call: impl FnOnce() -> Result<()>) -> NTSTATUS {
    let code = as_code(call());
    meanings
        .iter()
        .find(|meaning| meaning.0 == code)
        .map_or_else(|| status::of_code(code), |meaning| meaning.1)
}

#[repr(C)]
struct CountedString<U> {
    bytes: u16,
    room: u16,
    units: Pointer<U>,
}

#[repr(C)]
struct Attributes<U> {
    length: u32,
    root: Handle,
    name: Pointer<CountedString<U>>,
    flags: u32,
}

const INHERIT: u32 = 2;
const OPEN_IF_THERE: u32 = 0x80;

extern "C" fn RtlInitUnicodeString<U: Unit>(out: Pointer<CountedString<U>>, units: Pointer<U>) {
    let bytes = units.units().map_or(0, |units| size_of_val(&units[..]).min(0xFFF8) as u16);
    crate::abi::error::reply(|| {
        out.set(CountedString {
            bytes,
            room: if units.is_null() { 0 } else { bytes + size_of::<U>() as u16 },
            units,
        })
    });
}

/// The name within a `BaseNamedObjects` directory, and the flags.
fn named<U: Unit>(attributes: Pointer<Attributes<U>>) -> Result<(Option<Name>, u32)> {
    let Some(attributes) = attributes.get_if_given()? else { return Ok((None, 0)) };
    require(attributes.root == 0, ERROR_INVALID_HANDLE)?;
    let Some(name) = attributes.name.get_if_given()?.filter(|name| name.bytes != 0) else {
        return Ok((None, attributes.flags));
    };
    let path = crate::abi::text::lossy(&Vec::from_iter(
        name.units.input(usize::from(name.bytes) / size_of::<U>())?.iter(),
    ));
    let name = match path.split_once("\\BaseNamedObjects\\") {
        Some(("", name)) => format!("Global\\{name}"),
        Some((_, name)) => name.to_owned(),
        None => return fail(ERROR_PATH_NOT_FOUND),
    };
    Ok((Some(Name::from_utf16(&u16::encode(&name))?), attributes.flags))
}

extern "C" fn NtCreateSection<U: Unit>(
    out: Pointer<Handle>,
    access: u32,
    attributes: Pointer<Attributes<U>>,
    size: Pointer<u64>,
    protect: u32,
    kind: u32,
    file: Handle,
) -> NTSTATUS {
    let mut existed = false;
    let status = answer(&[(ERROR_NOT_ENOUGH_MEMORY, STATUS_SECTION_TOO_BIG)], || {
        let (out, (name, flags)) = (out.output(1)?, named(attributes)?);
        let made;
        (made, existed) = section::make(
            file,
            &section::request(protect | kind, size.get_if_given()?.unwrap_or(0))?,
            name.as_ref(),
        )?;
        require(!existed || flags & OPEN_IF_THERE != 0, ERROR_ALREADY_EXISTS)?;
        let shared = [Access::READ, Access::WRITE, Access::EXECUTE]
            .into_iter()
            .filter(|&right| made.access().covers(right) && section_rights(access).covers(right));
        let made = made.with_access(shared.fold(Access::NONE, |all, right| all | right))?;
        section::insert(made, flags & INHERIT != 0).map(|made| out.put(made))
    });
    if status == 0 && existed { STATUS_OBJECT_NAME_EXISTS } else { status }
}

extern "C" fn NtOpenSection<U: Unit>(
    out: Pointer<Handle>,
    access: u32,
    attributes: Pointer<Attributes<U>>,
) -> NTSTATUS {
    answer(&[], || {
        let (out, (Some(name), flags)) = (out.output(1)?, named(attributes)?) else {
            return fail(ERROR_INVALID_PARAMETER);
        };
        section::insert(raw::open_section(&name, section_rights(access))?, flags & INHERIT != 0)
            .map(|made| out.put(made))
    })
}

/// The output is a `SECTION_BASIC_INFORMATION`.
extern "C" fn NtQuerySection(
    section: Handle,
    class: u32,
    out: Pointer<[u64; 3]>,
    room: usize,
    written: Pointer<usize>,
) -> NTSTATUS {
    answer(&[(ERROR_INVALID_PARAMETER, STATUS_INVALID_INFO_CLASS)], || {
        require(class == 0, ERROR_INVALID_PARAMETER).and(require(room >= 24, ERROR_BAD_LENGTH))?;
        let Object::Section(section) = handle::get(section)? else {
            return fail(ERROR_INVALID_HANDLE);
        };
        let attributes = match section.kind() {
            SectionKind::Image | SectionKind::ImageNoExecute => SEC_FILE | SEC_IMAGE,
            _ if section.has_file() => SEC_FILE,
            SectionKind::Reserved => SEC_RESERVE,
            SectionKind::LargePages => SEC_COMMIT | SEC_LARGE_PAGES,
            _ => SEC_COMMIT,
        };
        let written = written.optional_output()?;
        out.set([
            0,
            attributes.into(),
            if section.has_file() {
                section.len()
            } else {
                section.len().next_multiple_of(page_size() as u64)
            },
        ])
        .map(|()| written.put(24))
    })
}

/// Runs `act` on a base and a size, and stores the two that it gives.
fn in_place(
    base: Pointer<usize>,
    size: Pointer<usize>,
    act: impl FnOnce(usize, usize) -> Result<(usize, usize)>,
) -> Result<()> {
    let (base, size) = (base.output(1)?, size.output(1)?);
    let done = act(base.get(0), size.get(0))?;
    base.put(done.0);
    size.put(done.1);
    Ok(())
}

fn pages(address: usize, len: usize) -> (usize, usize) {
    let start = address - address % page_size();
    (start, (address + len).next_multiple_of(page_size()) - start)
}

/// `zero_bits` is a count of the high bits of 32 that are to be clear, or else a mask.
fn below(zero_bits: usize) -> Result<ExtendedParameters> {
    let mut parameters = ExtendedParameters::on_node(ANY_NODE);
    parameters.placement.highest = match zero_bits {
        0 => 0,
        1..=15 => (u32::MAX >> zero_bits) as usize,
        GRANULARITY.. => {
            (usize::MAX >> zero_bits.leading_zeros()).min(raw::system_info().highest_address)
        }
        _ => return fail(ERROR_INVALID_PARAMETER),
    };
    Ok(parameters)
}

/// # Safety
/// If it replaces a placeholder, the caller owns that.
#[allow(clippy::too_many_arguments, reason = "they are those of the two calls")]
unsafe fn map(
    section: Handle,
    process: Handle,
    base: Pointer<usize>,
    offset: Pointer<u64>,
    size: Pointer<usize>,
    flags: u32,
    protect: u32,
    parameters: Result<ExtendedParameters>,
) -> NTSTATUS {
    answer(&[], || {
        in_place(base, size, |address, size| {
            let offset = offset.get_if_given()?.unwrap_or(0);
            let call = view::MapCall { section, process, address, offset, size, flags, protect };
            // SAFETY: the caller owns any placeholder.
            unsafe { view::map(call, &parameters?) }.map(|made| (made.address, made.len))
        })
    })
}

unsafe extern "C" fn NtMapViewOfSection(
    section: Handle,
    process: Handle,
    base: Pointer<usize>,
    zero_bits: usize,
    _commit: usize,
    offset: Pointer<u64>,
    size: Pointer<usize>,
    _inherit: u32,
    flags: u32,
    protect: u32,
) -> NTSTATUS {
    // SAFETY: the caller owns any placeholder.
    unsafe { map(section, process, base, offset, size, flags, protect, below(zero_bits)) }
}

unsafe extern "C" fn NtMapViewOfSectionEx(
    section: Handle,
    process: Handle,
    base: Pointer<usize>,
    offset: Pointer<u64>,
    size: Pointer<usize>,
    flags: u32,
    protect: u32,
    parameters: Pointer<Parameter>,
    count: u32,
) -> NTSTATUS {
    // SAFETY: the caller owns any placeholder.
    unsafe {
        map(
            section,
            process,
            base,
            offset,
            size,
            flags,
            protect,
            ExtendedParameters::read(parameters, count),
        )
    }
}

unsafe extern "C" fn NtUnmapViewOfSection(process: Handle, address: usize) -> NTSTATUS {
    // SAFETY: the caller gives the view up.
    unsafe { NtUnmapViewOfSectionEx(process, address, 0) }
}

unsafe extern "C" fn NtUnmapViewOfSectionEx(
    process: Handle,
    address: usize,
    flags: u32,
) -> NTSTATUS {
    // SAFETY: the caller gives the view up.
    answer(&[(ERROR_INVALID_ADDRESS, STATUS_NOT_MAPPED_VIEW)], || unsafe {
        view::unmap(process, address, flags)
    })
}

extern "C" fn NtClose(object: Handle) -> NTSTATUS {
    answer(&[], || handle::close(object))
}

/// # Safety
/// The caller owns any memory that it names.
unsafe fn allocate(
    process: Handle,
    base: Pointer<usize>,
    size: Pointer<usize>,
    flags: u32,
    protect: u32,
    parameters: Result<ExtendedParameters>,
) -> NTSTATUS {
    answer(&[], || {
        in_place(base, size, |address, len| {
            // SAFETY: the caller owns the memory.
            let start =
                unsafe { allocate::extended(process, address, len, flags, protect, &parameters?) }?;
            Ok(pages(start, len + address.saturating_sub(start)))
        })
    })
}

unsafe extern "C" fn NtAllocateVirtualMemory(
    process: Handle,
    base: Pointer<usize>,
    zero_bits: usize,
    size: Pointer<usize>,
    flags: u32,
    protect: u32,
) -> NTSTATUS {
    // SAFETY: the caller owns any memory that it names.
    unsafe { allocate(process, base, size, flags, protect, below(zero_bits)) }
}

unsafe extern "C" fn NtAllocateVirtualMemoryEx(
    process: Handle,
    base: Pointer<usize>,
    size: Pointer<usize>,
    flags: u32,
    protect: u32,
    parameters: Pointer<Parameter>,
    count: u32,
) -> NTSTATUS {
    // SAFETY: the caller owns any memory that it names.
    unsafe {
        allocate(process, base, size, flags, protect, ExtendedParameters::read(parameters, count))
    }
}

unsafe extern "C" fn NtProtectVirtualMemory(
    process: Handle,
    base: Pointer<usize>,
    size: Pointer<usize>,
    wanted: u32,
    old: Pointer<u32>,
) -> NTSTATUS {
    answer(&[(ERROR_INVALID_ADDRESS, STATUS_NOT_COMMITTED)], || {
        in_place(base, size, |address, len| {
            // SAFETY: the caller owns the memory.
            unsafe { protect::protect(process, address, len, wanted, old) }
                .map(|()| pages(address, len))
        })
    })
}

unsafe extern "C" fn NtFreeVirtualMemory(
    process: Handle,
    base: Pointer<usize>,
    size: Pointer<usize>,
    flags: u32,
) -> NTSTATUS {
    answer(&[(ERROR_INVALID_ADDRESS, STATUS_FREE_VM_NOT_AT_BASE)], || {
        in_place(base, size, |address, len| {
            let (start, mut whole) = (pages(address, 0).0, 0);
            while let Ok(run) = handle::in_process(process, PROCESS_VM_OPERATION, |process| {
                process.query(start + whole)
            }) && run.allocation_base == start
                && run.kind.is_some()
            {
                whole += run.len;
            }
            // Unlike `VirtualFree`, this takes an allocation's size as well as none.
            let is_whole = flags == MEM_RELEASE && len <= whole && pages(address, len).1 == whole;
            // SAFETY: the caller gives the memory up.
            unsafe { allocate::free(process, address, if is_whole { 0 } else { len }, flags) }?;
            Ok(pages(address, if len == 0 { whole - (address - start) } else { len }))
        })
    })
}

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

/// The size tells which unit the caller's structure has.
extern "C" fn RtlGetVersion<U: Unit>(out: Pointer<u32>) -> NTSTATUS {
    answer(&[], || {
        crate::process::environment::version(out, size_of::<U>())
            .or_else(|_| crate::process::environment::version(out, 6 - size_of::<U>()))
    })
}

extern "C" fn RtlNtStatusToDosError(status: NTSTATUS) -> u32 {
    status::to_code(status)
}
