//! Making, opening, describing and closing sections.

use super::answer::answer;
use super::export::natives;
use super::names::{Attributes, INHERIT, OPEN_IF_THERE, named};
use crate::abi::argument::Pointer;
use crate::abi::error::{fail, require};
use crate::abi::text::Unit;
use crate::memory::section;
use crate::objects::handle;
use crate::objects::object::{Handle, Object, section_rights};
use placemap::{Access, SectionKind, page_size, raw};
use windows_sys::Win32::Foundation::*;
use windows_sys::Win32::System::Memory::*;

natives!(NtQuerySection, NtClose; wide NtCreateSection, NtOpenSection);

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

extern "C" fn NtClose(object: Handle) -> NTSTATUS {
    answer(&[], || handle::close(object))
}
