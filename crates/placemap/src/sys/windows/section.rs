//! Section handles.

use super::process::{Process, flag};
use super::{HERE, check, last_error, machine, own, pointer, security, terminated};
use crate::model::{
    Access, Caching, Error, ErrorKind, Name, Result, SectionFacts, SectionKind, SectionRequest,
};
use std::ffi::c_void;
use std::fs::File;
use std::os::windows::io::{AsHandle, AsRawHandle, BorrowedHandle, OwnedHandle};
use std::ptr::{null, null_mut};
use windows_sys::Win32::Foundation::*;
use windows_sys::Win32::Storage::FileSystem::{
    FILE_SHARE_DELETE, FILE_SHARE_READ, FILE_SHARE_WRITE, ReOpenFile,
};
use windows_sys::Win32::System::Memory::*;

#[link(name = "ntdll")]
unsafe extern "system" {
    fn NtQuerySection(
        section: HANDLE,
        class: u32,
        out: *mut c_void,
        len: usize,
        written: *mut usize,
    ) -> i32;
    fn NtQueryObject(
        object: HANDLE,
        class: u32,
        out: *mut c_void,
        len: u32,
        written: *mut u32,
    ) -> i32;
}

/// What `NtQuerySection` fills for class 0.
#[derive(Default)]
#[repr(C)]
struct BasicInformation {
    base: usize,
    attributes: u32,
    len: u64,
}

const RIGHTS: [(Access, u32); 3] = [
    (Access::READ, SECTION_MAP_READ),
    (Access::WRITE, SECTION_MAP_WRITE),
    (Access::EXECUTE, SECTION_MAP_EXECUTE),
];

/// Every handle can be asked for its length.
fn mask_of(access: Access) -> u32 {
    RIGHTS.iter().fold(SECTION_QUERY, |mask, &(right, bit)| mask | flag(access.covers(right), bit))
}

pub(super) fn granted_access(handle: BorrowedHandle) -> Result<u32> {
    // It is the second word of class 0.
    let mut words = [0_u32; 14];
    // SAFETY: the call fills the local, whose size it is given.
    let status = unsafe {
        NtQueryObject(handle.as_raw_handle(), 0, words.as_mut_ptr().cast(), 56, null_mut())
    };
    if status < 0 { Err(ErrorKind::InvalidHandle.into()) } else { Ok(words[1]) }
}

#[derive(Debug)]
pub(crate) struct Section {
    pub(crate) handle: OwnedHandle,
    access: Access,
    attributes: u32,
    /// What the section's protection allows, or everything if this process did not make it.
    allowed: Access,
    is_own: bool,
}

impl Section {
    fn new(handle: OwnedHandle, access: Access, allowed: Access) -> Result<Self> {
        let attributes = basic_information(&handle)?.attributes;
        Ok(Self { handle, access, attributes, allowed, is_own: false })
    }

    pub(crate) fn from_handle(handle: OwnedHandle) -> Result<Self> {
        let granted = granted_access(handle.as_handle())?;
        let held = RIGHTS.iter().filter(|&&(_, bit)| granted & bit != 0);
        Self::new(
            handle,
            held.fold(Access::NONE, |access, &(right, _)| access | right),
            Access::ALL,
        )
    }

    pub(super) fn facts(&self) -> SectionFacts {
        let is_image = self.attributes & SEC_IMAGE != 0;
        SectionFacts {
            len: section_len(self),
            access: self.access,
            allowed: self.allowed,
            is_file: self.attributes & SEC_FILE != 0 && !is_image,
            is_image,
            // Nothing says that a query reports the attribute. Of a section that another process
            // has made, the system is the judge.
            is_large: self.attributes & SEC_LARGE_PAGES != 0
                || !self.is_own && self.attributes & SEC_FILE == 0,
        }
    }
}

fn basic_information(handle: &OwnedHandle) -> Result<BasicInformation> {
    let mut info = BasicInformation::default();
    // SAFETY: the call fills the local, whose size it is given.
    unsafe {
        match NtQuerySection(
            handle.as_raw_handle(),
            0,
            (&raw mut info).cast(),
            size_of_val(&info),
            null_mut(),
        ) {
            0.. => Ok(info),
            status => Err(Error::from_win32_code(RtlNtStatusToDosError(status))),
        }
    }
}

/// Rust opens files without the right to execute, which Linux does not ask for either.
fn reopen_to_execute(file: &File, access: Access) -> Result<OwnedHandle> {
    let rights = GENERIC_READ | GENERIC_EXECUTE | flag(access.covers(Access::WRITE), GENERIC_WRITE);
    let sharing = FILE_SHARE_READ | FILE_SHARE_WRITE | FILE_SHARE_DELETE;
    // SAFETY: the file is open, and both calls make handles.
    unsafe {
        // The new handle must not have more of the other rights than the old one.
        let protection = if access.covers(Access::WRITE) { PAGE_READWRITE } else { PAGE_READONLY };
        if let Err(error) =
            own(CreateFileMappingW(file.as_raw_handle(), null(), protection, 0, 0, null()))
            && error.kind() == ErrorKind::AccessDenied
        {
            return Err(error);
        }
        own(ReOpenFile(file.as_raw_handle(), rights, sharing, 0))
    }
}

pub(crate) fn create_section(
    file: Option<&File>,
    request: &SectionRequest,
    name: Option<&Name>,
) -> Result<(Section, bool)> {
    let access = request.protection.access_given();
    let executes = access.covers(Access::EXECUTE);
    let reopened =
        file.filter(|_| executes).map(|file| reopen_to_execute(file, access)).transpose()?;
    let backing =
        reopened.as_ref().map(AsRawHandle::as_raw_handle).or(file.map(AsRawHandle::as_raw_handle));
    let kind = match request.kind {
        SectionKind::Committed => SEC_COMMIT,
        SectionKind::Reserved => SEC_RESERVE,
        SectionKind::LargePages => {
            machine::enable_locking_privilege();
            SEC_COMMIT | SEC_LARGE_PAGES
        }
        SectionKind::Image => SEC_IMAGE,
        SectionKind::ImageNoExecute => SEC_IMAGE_NO_EXECUTE,
    };
    let caching = flag(request.caching == Caching::Uncached, SEC_NOCACHE)
        | flag(request.caching == Caching::WriteCombined, SEC_WRITECOMBINE);
    let (flags, len) = (request.protection as u32 | kind | caching, request.len);
    let units = name.map(|name| terminated(name.units().iter().copied()));
    let text = units.as_ref().map_or(null(), |units| units.as_ptr());
    let (backing, node) =
        (backing.unwrap_or(INVALID_HANDLE_VALUE), request.node.unwrap_or(u32::MAX));
    // SAFETY: the file is open, the name is terminated, and the call makes a handle.
    let handle = security::with_attributes(name, |attributes| unsafe {
        SetLastError(0);
        own(CreateFileMappingNumaW(
            backing,
            attributes,
            flags,
            (len >> 32) as u32,
            len as u32,
            text,
            node,
        ))
    })?;
    let existed = last_error().kind() == ErrorKind::AlreadyExists;
    let mut section = Section::new(handle, access, if existed { Access::ALL } else { access })?;
    if !existed {
        (section.attributes, section.is_own) = (section.attributes | kind & SEC_LARGE_PAGES, true);
    }
    Ok((section, existed))
}

pub(crate) fn open_section(name: &Name, access: Access) -> Result<Section> {
    let name = terminated(name.units().iter().copied());
    // SAFETY: the name is terminated, and the call makes a handle.
    let opened =
        unsafe { own(OpenFileMappingW(mask_of(access | Access::READ), 0, name.as_ptr())) }?;
    // The query right alone would be taken for the flag that shares its bit, hence two steps.
    duplicate_section(&Section::new(opened, access, Access::ALL)?, access)
}

fn duplicate(section: &Section, into: HANDLE, access: Access) -> Result<HANDLE> {
    let mut handle = null_mut();
    // SAFETY: both handles are open, and the result goes to the local.
    check(unsafe {
        DuplicateHandle(
            HERE,
            section.handle.as_raw_handle(),
            into,
            &mut handle,
            mask_of(access),
            0,
            0,
        )
    })?;
    Ok(handle)
}

pub(crate) fn duplicate_section(section: &Section, access: Access) -> Result<Section> {
    // SAFETY: the handle is new, and belongs to this process.
    Ok(Section { handle: unsafe { own(duplicate(section, HERE, access)?) }?, access, ..*section })
}

pub(crate) fn give_section(process: &Process, section: &Section) -> Result<usize> {
    duplicate(section, process.handle(), section.access).map(|handle| handle.addr())
}

pub(crate) unsafe fn take_section(handle: usize) -> Result<Section> {
    // SAFETY: the caller says that the handle was made for this process, and has no owner.
    Section::from_handle(unsafe { own(pointer(handle)) }.map_err(|_| ErrorKind::InvalidHandle)?)
}

pub(crate) fn section_len(section: &Section) -> u64 {
    basic_information(&section.handle).map_or(0, |info| info.len)
}

pub(crate) fn section_access(section: &Section) -> Access {
    section.access
}

pub(crate) fn section_kind(section: &Section) -> (SectionKind, bool) {
    let kinds = [
        (SEC_IMAGE, SectionKind::Image),
        (SEC_LARGE_PAGES, SectionKind::LargePages),
        (SEC_RESERVE, SectionKind::Reserved),
    ];
    let kind = kinds.into_iter().find(|kind| section.attributes & kind.0 != 0);
    (
        kind.map_or(SectionKind::Committed, |kind| kind.1),
        section.attributes & (SEC_FILE | SEC_IMAGE) != 0,
    )
}
