//! `CreateFileMapping` and `OpenFileMapping`, in all their forms, and sections as descriptors.

use super::parameters::{self, ANY_NODE, ExtendedParameters, Parameter};
use super::protect::permitted;
use crate::abi::argument::{Bool, Pointer, join_halves};
use crate::abi::error::{self, fail, os_error, reply, reply_or, require};
use crate::abi::{export::exports, text::Unit};
use crate::file_locks::surety::Change;
use crate::objects::handle::{self, CURRENT};
use crate::objects::object::{Handle, Object, section_rights};
use crate::objects::open_file::{EXECUTE, READ, WRITE};
use crate::objects::security::{self, Security};
use placemap::raw::{self, Caching, Name, PageProtection, SectionRequest};
use placemap::{Access, Protection, Result, Section, SectionKind, os};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::Arc;
use windows_sys::Win32::Foundation::*;
use windows_sys::Win32::System::Memory::{
    FILE_MAP_COPY, FILE_MAP_EXECUTE, FILE_MAP_READ, SEC_COMMIT, SEC_IMAGE, SEC_LARGE_PAGES,
    SEC_NOCACHE, SEC_RESERVE, SEC_WRITECOMBINE,
};

use OpenFileMapping as OpenFileMappingFromApp;

exports!(PlacemapGetDescriptor, PlacemapSectionFromDescriptor;
    text CreateFileMapping, CreateFileMappingNuma, OpenFileMapping;
    wide CreateFileMappingFromApp, CreateFileMapping2, OpenFileMappingFromApp);

pub fn request(flags: u32, len: u64) -> Result<SectionRequest> {
    let mut request = SectionRequest::new(len, PageProtection::from_bits(flags & 0xFF)?.base());
    require(
        ![Protection::NoAccess, Protection::Execute].contains(&request.protection),
        ERROR_INVALID_PARAMETER,
    )?;
    let attributes = flags & !0xFF;
    let caching = attributes & (SEC_NOCACHE | SEC_WRITECOMBINE);
    request.kind = match attributes - caching {
        0 if caching == 0 => SectionKind::Committed,
        SEC_COMMIT => SectionKind::Committed,
        SEC_RESERVE => SectionKind::Reserved,
        SEC_IMAGE if caching == 0 => SectionKind::Image,
        SEC_IMAGE if caching == SEC_NOCACHE => SectionKind::ImageNoExecute,
        rest if rest == SEC_COMMIT | SEC_LARGE_PAGES => SectionKind::LargePages,
        _ => return fail(ERROR_INVALID_PARAMETER),
    };
    request.caching = match caching {
        _ if attributes & SEC_IMAGE != 0 => Caching::Cached,
        0 => Caching::Cached,
        SEC_NOCACHE => Caching::Uncached,
        SEC_WRITECOMBINE => Caching::WriteCombined,
        _ => return fail(ERROR_INVALID_PARAMETER),
    };
    Ok(request)
}

/// Also tells whether the name was taken.
pub fn make(
    file: Handle,
    request: &SectionRequest,
    name: Option<&Name>,
) -> Result<(Section, bool)> {
    if file == 0 || file == CURRENT {
        return raw::create_section(None, request, name);
    }
    let given = request.protection.access_given();
    let needed = [(Access::WRITE, WRITE), (Access::EXECUTE, EXECUTE)]
        .into_iter()
        .filter(|&(right, _)| given.covers(right));
    let file = handle::file(file, needed.fold(READ, |rights, (_, right)| rights | right))?;
    let made = file.with_file(|source| {
        let create = || raw::create_section(Some(source), request, name);
        if !given.covers(Access::WRITE) {
            return create();
        }
        file.surety.during(source.as_fd(), Change::AtLeast(request.len), create)
    })?;
    // Otherwise that can wait for the file's close.
    if !file.keeps_writers_out() {
        os::announce_mappings(file.fd()?)?;
    }
    Ok(made)
}

pub fn insert(section: Section, inheritable: bool) -> Result<Handle> {
    handle::insert(Object::Section(Arc::new(section)), inheritable)
}

fn create<U: Unit>(
    file: Handle,
    security: Security,
    request: &SectionRequest,
    name: Pointer<U>,
    access: Option<Access>,
) -> Result<Handle> {
    let wishes = security::check(security)?;
    let (mut section, existed) = make(file, request, wishes.applied_to(name.name()?).as_ref())?;
    if let Some(access) = access {
        section = section.with_access(access)?;
    }
    error::set_last(if existed { ERROR_ALREADY_EXISTS } else { 0 });
    insert(section, wishes.is_inheritable)
}

extern "C" fn CreateFileMapping<U: Unit>(
    file: Handle,
    security: Security,
    flags: u32,
    high: u32,
    low: u32,
    name: Pointer<U>,
) -> Handle {
    CreateFileMappingNuma(file, security, flags, high, low, name, ANY_NODE)
}

extern "C" fn CreateFileMappingNuma<U: Unit>(
    file: Handle,
    security: Security,
    flags: u32,
    high: u32,
    low: u32,
    name: Pointer<U>,
    node: u32,
) -> Handle {
    reply(|| {
        let mut request = request(flags, join_halves(high, low))?;
        request.node = parameters::node(node);
        create(file, security, &request, name, None)
    })
}

extern "C" fn CreateFileMappingFromApp<U: Unit>(
    file: Handle,
    security: Security,
    flags: u32,
    size: u64,
    name: Pointer<U>,
) -> Handle {
    reply(|| create(file, security, &request(permitted(flags)?, size)?, name, None))
}

extern "C" fn CreateFileMapping2<U: Unit>(
    file: Handle,
    security: Security,
    access: u32,
    protect: u32,
    attributes: u32,
    size: u64,
    name: Pointer<U>,
    parameters: Pointer<Parameter>,
    count: u32,
) -> Handle {
    reply(|| {
        let ExtendedParameters { placement, locked, large_pages, machine } =
            ExtendedParameters::read(parameters, count)?;
        let only_node = placement.lowest | placement.highest | placement.align == 0
            && !locked
            && !large_pages
            && machine.is_none();
        require(only_node && protect <= 0xFF && attributes & 0xFF == 0, ERROR_INVALID_PARAMETER)?;
        let mut request = request(protect | attributes, size)?;
        request.node = placement.node;
        create(file, security, &request, name, Some(section_rights(access)))
    })
}

extern "C" fn OpenFileMapping<U: Unit>(access: u32, inherit: Bool, name: Pointer<U>) -> Handle {
    reply(|| {
        let Some(name) = name.name()? else { return fail(ERROR_INVALID_PARAMETER) };
        let access = if access & !FILE_MAP_EXECUTE == FILE_MAP_COPY {
            access | FILE_MAP_READ
        } else {
            access
        };
        insert(raw::open_section(&name, section_rights(access))?, inherit != 0)
    })
}

/// The number, if it is open.
pub fn descriptor(fd: BorrowedFd) -> Result<i32> {
    rustix::io::fcntl_getfd(fd).map(|_| fd.as_raw_fd()).map_err(os_error)
}

/// The descriptor stays the handle's.
extern "C" fn PlacemapGetDescriptor(handle: Handle) -> i32 {
    reply_or(-1, || match handle::get(handle)? {
        Object::Section(section) => {
            // It may have the description of the file's handle.
            if section.has_file() {
                handle::expose_positions();
            }
            descriptor(section.as_fd())
        }
        Object::File(file, _) => descriptor(file.exposed_fd()?),
        _ => fail(ERROR_INVALID_HANDLE),
    })
}

/// The descriptor stays the caller's.
pub fn from_descriptor(fd: i32) -> Result<Section> {
    require(fd >= 0, ERROR_INVALID_HANDLE)?;
    crate::abi::headroom::check()?;
    // SAFETY: the number is not negative, and the kernel checks that it is open.
    os::section_from_descriptor(unsafe { BorrowedFd::borrow_raw(fd) })
}

extern "C" fn PlacemapSectionFromDescriptor(fd: i32) -> Handle {
    reply(|| insert(from_descriptor(fd)?, false))
}
