//! `CreateFileMapping` and `OpenFileMapping`, in all their forms.

use crate::argument::Pointer;
use crate::error::{self, fail, require};
use crate::handle::{self, CURRENT, Handle, Object};
use crate::{file, parameters::Extras, text::Unit};
use placemap::raw::{self, Caching, Name, PageProtection, SectionRequest};
use placemap::{Access, Result, Section, SectionKind};
use std::sync::Arc;
use windows_sys::Win32::Foundation::*;
use windows_sys::Win32::Security::SECURITY_ATTRIBUTES;
use windows_sys::Win32::System::Memory::*;
use windows_sys::Win32::System::SystemServices::MAXIMUM_ALLOWED;

pub type Security = Pointer<SECURITY_ATTRIBUTES>;

/// Objects belong to one user here, so a descriptor that says otherwise could not be honoured.
pub fn check_security(security: Security) -> Result<()> {
    let plain = security.get_if_given()?.is_none_or(|given| given.lpSecurityDescriptor.is_null());
    require(plain, ERROR_NOT_SUPPORTED)
}

/// The rights that an access mask asks for.
pub fn rights(mask: u32) -> Access {
    let all = [
        (GENERIC_ALL | MAXIMUM_ALLOWED, Access::ALL),
        (FILE_MAP_READ | GENERIC_READ, Access::READ),
        (FILE_MAP_WRITE | GENERIC_WRITE, Access::WRITE),
        (FILE_MAP_EXECUTE | SECTION_MAP_EXECUTE | GENERIC_EXECUTE, Access::EXECUTE),
    ];
    let asked = all.into_iter().filter(|(bits, _)| mask & bits != 0);
    asked.fold(Access::NONE, |access, (_, right)| access | right)
}

#[inline]
pub fn get(handle: Handle) -> Result<Arc<Section>> {
    match handle::get(handle)? {
        Object::Section(section) => Ok(section),
        _ => fail(ERROR_INVALID_HANDLE),
    }
}

pub fn insert(section: Section) -> Handle {
    handle::insert(Object::Section(Arc::new(section)))
}

fn name_of<U: Unit>(name: Pointer<U>) -> Result<Option<Name>> {
    let units = if name.is_null() { Vec::new() } else { name.utf16()? };
    (!units.is_empty()).then(|| Name::from_utf16(&units)).transpose()
}

fn request(flags: u32, len: u64) -> Result<SectionRequest> {
    let mut request = SectionRequest::new(len, PageProtection::from_bits(flags & 0xFF)?.base());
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

fn make<U: Unit>(
    file: Handle,
    security: Security,
    request: &SectionRequest,
    name: Pointer<U>,
) -> Result<(Section, bool)> {
    check_security(security)?;
    let given = request.protection.access_given();
    let needed = [(Access::WRITE, file::WRITE), (Access::EXECUTE, file::EXECUTE)];
    let needed = needed.into_iter().filter(|&(right, _)| given.covers(right));
    let needed = needed.fold(file::READ, |rights, (_, right)| rights | right);
    let file = (file != 0 && file != CURRENT).then(|| file::get(file, needed)).transpose()?;
    raw::create_section(file.as_deref().map(|open| &**open), request, name_of(name)?.as_ref())
}

fn finish(section: Section, existed: bool) -> Handle {
    error::set_last(if existed { ERROR_ALREADY_EXISTS } else { 0 });
    insert(section)
}

pub fn create<U: Unit>(
    file: Handle,
    security: Security,
    flags: u32,
    len: u64,
    name: Pointer<U>,
    node: u32,
) -> Result<Handle> {
    let mut request = request(flags, len)?;
    request.node = crate::parameters::node(node);
    make(file, security, &request, name).map(|(section, existed)| finish(section, existed))
}

/// `CreateFileMapping2`.
pub fn create_extended<U: Unit>(
    (file, security): (Handle, Security),
    (access, protect, attributes): (u32, u32, u32),
    len: u64,
    name: Pointer<U>,
    extras: &Extras,
) -> Result<Handle> {
    let placement = &extras.placement;
    let only_node = placement.lowest | placement.highest | placement.align == 0
        && !extras.locked
        && !extras.large_pages;
    require(only_node && protect <= 0xFF && attributes & 0xFF == 0, ERROR_INVALID_PARAMETER)?;
    let mut request = request(protect | attributes, len)?;
    request.node = placement.node;
    let (section, existed) = make(file, security, &request, name)?;
    Ok(finish(section.with_access(rights(access))?, existed))
}

pub fn open<U: Unit>(access: u32, name: Pointer<U>) -> Result<Handle> {
    let Some(name) = name_of(name)? else { return fail(ERROR_INVALID_PARAMETER) };
    let access =
        if access & !FILE_MAP_EXECUTE == FILE_MAP_COPY { access | FILE_MAP_READ } else { access };
    raw::open_section(&name, rights(access)).map(insert)
}
