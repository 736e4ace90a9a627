//! Making, opening, describing and closing sections.

use super::answer::{Outcome, Refusal, Status, answer, demand, inform, refuse_handle, section_of};
use super::export::natives;
use super::names::{Attributes, Naming, naming};
use crate::abi::{argument::Pointer, error::io_error, text::Unit};
use crate::memory::section;
use crate::objects::handle;
use crate::objects::object::{Handle, section_rights};
use placemap::raw::{self, Caching, SectionRequest};
use placemap::{Error, ErrorKind, Section, SectionKind, os};
use std::os::unix::fs::FileExt;
use windows_sys::Win32::Foundation::*;
use windows_sys::Win32::System::Memory::*;

natives!(NtQuerySection, NtClose; wide NtCreateSection, NtOpenSection);

/// No section is this long.
const TOO_BIG: u64 = 1 << 54;
/// The pseudo-handles are those from here on: the process, the thread, and their tokens.
const FIRST_PSEUDO_HANDLE: Handle = -6_isize as Handle;

/// Unlike the Win32 call, this takes `PAGE_EXECUTE`, and has no default kind.
fn request(protect: u32, kind: u32, len: u64) -> Outcome<SectionRequest> {
    demand(kind != 0 && kind & 0xFF == 0, STATUS_INVALID_PARAMETER)?;
    let is_valid =
        protect.is_power_of_two() && (PAGE_READONLY..=PAGE_EXECUTE_WRITECOPY).contains(&protect);
    demand(is_valid, STATUS_INVALID_PAGE_PROTECTION)?;
    demand(len < TOO_BIG, STATUS_SECTION_TOO_BIG)?;
    let protect = if protect == PAGE_EXECUTE { PAGE_EXECUTE_READ } else { protect };
    Ok(section::request(protect | kind, len)?)
}

/// Why the file is no image.
fn fault_of_image(file: Handle) -> NTSTATUS {
    let mut magic = [0; 2];
    let read = handle::file(file, 0)
        .and_then(|file| file.with_file(|file| file.read_at(&mut magic, 0).map_err(io_error)));
    match read {
        Ok(0) | Err(_) => STATUS_INVALID_FILE_FOR_SECTION,
        Ok(_) if magic != *b"MZ" => STATUS_INVALID_IMAGE_NOT_MZ,
        Ok(_) => STATUS_INVALID_IMAGE_FORMAT,
    }
}

/// Explains an error of making a section over `file`, which is a file or null.
fn refuse_section(error: Error, file: Handle, naming: &Naming) -> Refusal {
    match error.kind() {
        ErrorKind::FileTooShort => Refusal(STATUS_SECTION_TOO_BIG),
        ErrorKind::BadImage => Refusal(fault_of_image(file)),
        // The name is that of another kind of object.
        ErrorKind::InvalidHandle if naming.name.is_some() => Refusal(if naming.may_exist {
            STATUS_OBJECT_TYPE_MISMATCH
        } else {
            STATUS_OBJECT_NAME_COLLISION
        }),
        _ => error.into(),
    }
}

extern "C" fn NtCreateSection<U: Unit>(
    out: Pointer<Handle>,
    access: u32,
    attributes: Pointer<Attributes<U>>,
    size: Pointer<u64>,
    protect: u32,
    kind: u32,
    file: Handle,
) -> Status {
    inform(|| {
        let out = out.output(1)?;
        out.put(0);
        let request = request(protect, kind, size.get_if_given()?.unwrap_or(0))?;
        let naming = naming(attributes)?;
        if file != 0 {
            handle::file(file, 0).map_err(|error| refuse_handle(error, file))?;
        }
        let (made, existed) = section::make(file, &request, naming.name.as_ref())
            .map_err(|error| refuse_section(error, file, &naming))?;
        demand(!existed || naming.may_exist, STATUS_OBJECT_NAME_COLLISION)?;
        out.put(section::insert(made.with_access(section_rights(access))?, naming.is_inheritable)?);
        Ok(if existed { STATUS_OBJECT_NAME_EXISTS } else { STATUS_SUCCESS })
    })
}

extern "C" fn NtOpenSection<U: Unit>(
    out: Pointer<Handle>,
    access: u32,
    attributes: Pointer<Attributes<U>>,
) -> Status {
    answer(|| {
        let out = out.output(1)?;
        out.put(0);
        demand(!attributes.is_null(), STATUS_INVALID_PARAMETER)?;
        let Naming { name, is_inheritable, .. } = naming(attributes)?;
        let name = name.ok_or(Refusal(STATUS_OBJECT_PATH_SYNTAX_BAD))?;
        let opened =
            raw::open_section(&name, section_rights(access)).map_err(|error| {
                match error.kind() {
                    ErrorKind::InvalidHandle => Refusal(STATUS_OBJECT_TYPE_MISMATCH),
                    _ => error.into(),
                }
            })?;
        out.put(section::insert(opened, is_inheritable)?);
        Ok(())
    })
}

/// The `SEC_*` flags of a section.
fn attributes_of(section: &Section) -> u32 {
    let kind = match section.kind() {
        SectionKind::Image | SectionKind::ImageNoExecute => SEC_FILE | SEC_IMAGE,
        _ if section.has_file() => SEC_FILE,
        SectionKind::Reserved => SEC_RESERVE,
        SectionKind::LargePages => SEC_COMMIT | SEC_LARGE_PAGES,
        _ => SEC_COMMIT,
    };
    match os::section_protection(section).caching() {
        Caching::Uncached => kind | SEC_NOCACHE,
        Caching::WriteCombined => kind | SEC_WRITECOMBINE,
        _ => kind,
    }
}

/// The output is a `SECTION_BASIC_INFORMATION`.
extern "C" fn NtQuerySection(
    section: Handle,
    class: u32,
    out: Pointer<[u64; 3]>,
    room: usize,
    written: Pointer<usize>,
) -> Status {
    const BASIC: u32 = 0;
    const IMAGE: u32 = 1;
    const BASIC_LEN: usize = size_of::<[u64; 3]>();
    const IMAGE_LEN: usize = 64;
    answer(|| {
        demand(class == BASIC || class == IMAGE, STATUS_INVALID_INFO_CLASS)?;
        let needed = if class == BASIC { BASIC_LEN } else { IMAGE_LEN };
        demand(room >= needed, STATUS_INFO_LENGTH_MISMATCH)?;
        let (out, written) = (out.output(1)?, written.optional_output()?);
        let section = section_of(section)?;
        let attributes = attributes_of(&section);
        if class == IMAGE {
            demand(attributes & SEC_IMAGE != 0, STATUS_SECTION_NOT_IMAGE)?;
            return Err(Refusal(STATUS_NOT_SUPPORTED));
        }
        out.put([0, attributes.into(), section.len()]);
        written.put(BASIC_LEN);
        Ok(())
    })
}

extern "C" fn NtClose(object: Handle) -> Status {
    if object >= FIRST_PSEUDO_HANDLE {
        return STATUS_SUCCESS.into();
    }
    answer(|| Ok(handle::close(object)?))
}
