//! Sections: a descriptor, its layout, and the rights of one handle to it.

mod create;
#[cfg(feature = "image")]
mod image;
pub(super) mod names;
mod object;
pub(super) mod record;

pub(super) use create::{grow_file, memory_file};
pub(super) use object::{Backing, Layout, OBJECTS, Object};

use super::book::Shared;
use super::{kernel::os_error, proc};
use crate::model::{Access, Error, Name, Protection, Result, SectionRequest};
use rustix::fd::{AsFd, BorrowedFd, OwnedFd};
use rustix::fs::Mode;
use std::fs::File;

#[derive(Debug)]
pub(crate) struct Section {
    pub(super) object: Shared<Object>,
    pub(super) access: Access,
    /// Stands in for the object's descriptor if that allows more than this handle does.
    read_only: Option<OwnedFd>,
    pub(super) name: Option<names::Hold>,
}

impl Section {
    /// A handle with every right that the section's protection implies.
    fn of_creator(object: Shared<Object>, name: Option<names::Hold>) -> Self {
        Self { access: object.layout.protection.access_given(), object, read_only: None, name }
    }

    pub(super) fn new(
        object: Shared<Object>,
        access: Access,
        name: Option<names::Hold>,
    ) -> Result<Self> {
        let mut read_only = None;
        if object.is_writable && !access.covers(Access::WRITE) {
            if !object.is_file() {
                // Anyone may reopen a new memfd for writing, given any descriptor for it.
                _ = rustix::fs::fchmod(&object.fd, Mode::RUSR | Mode::WUSR);
            }
            read_only = Some(proc::reopen(&object.fd, false).map_err(os_error)?);
        }
        Ok(Self { object, access, read_only, name })
    }

    /// Takes over a section's descriptor, or makes a section over any other file.
    pub(super) fn from_descriptor(fd: OwnedFd) -> Result<Self> {
        let Some(layout) = Layout::of_memory_file(fd.as_fd())? else {
            let writable = object::is_writable(fd.as_fd())?;
            let protection = if writable { Protection::ReadWrite } else { Protection::ReadOnly };
            let object = create::over_file(fd, &SectionRequest::new(0, protection))?;
            return Ok(Self::of_creator(object, None));
        };
        let mut section = Self::of_creator(Object::adopt(fd, layout)?, None);
        if !section.object.is_writable {
            let execute = section.access.covers(Access::EXECUTE);
            section.access = Access::READ | if execute { Access::EXECUTE } else { Access::NONE };
        }
        Ok(section)
    }
}

impl AsFd for Section {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.read_only.as_ref().unwrap_or(&self.object.fd).as_fd()
    }
}

pub(crate) fn create_section(
    file: Option<&File>,
    request: &SectionRequest,
    name: Option<&Name>,
) -> Result<(Section, bool)> {
    let create = || create::create(file, request);
    let Some(name) = name else { return Ok((Section::of_creator(create()?, None), false)) };
    let (object, hold, existed) = names::open_or_create(name, Some(&create))?;
    if existed {
        return Ok((Section::new(object, request.protection.access_given(), Some(hold))?, true));
    }
    Ok((Section::of_creator(object, Some(hold)), false))
}

pub(crate) fn open_section(name: &Name, access: Access) -> Result<Section> {
    let (object, hold, _) = names::open_or_create(name, None)?;
    Section::new(object, access, Some(hold))
}

pub(crate) fn duplicate_section(section: &Section, access: Access) -> Result<Section> {
    let (object, name) = (section.object.clone(), section.name.clone());
    if access == section.access && section.read_only.is_none() {
        return Ok(Section { object, access, read_only: None, name });
    }
    let wants_write = access.covers(Access::WRITE)
        && object.layout.protection.access_given().covers(Access::WRITE);
    if wants_write && !object.is_writable {
        let why = "the section reached this process read-only";
        return Err(Error::new(crate::model::ErrorKind::AccessDenied, why));
    }
    Section::new(object, access, name)
}

pub(crate) fn section_len(section: &Section) -> u64 {
    section.object.len()
}

pub(crate) fn section_access(section: &Section) -> Access {
    section.access
}

pub(crate) fn section_is_memory(section: &Section) -> bool {
    matches!(section.object.layout.backing, Backing::Memory | Backing::Reserved | Backing::Large)
}
