//! One handle to a section: its object, its rights, and its share in a name.

use super::create;
use super::layout::{Backing, Layout};
use super::names::{holder::Hold, lookup};
use super::object::{Object, Open};
use crate::model::{
    Access, Error, ErrorKind, Name, Protection, Result, SectionKind, SectionRequest,
};
use crate::sys::linux::kernel::descriptor::kept::{Descriptor, Role};
use crate::sys::linux::kernel::descriptor::number;
use crate::sys::linux::kernel::{file, proc, syscall::os_error};
use crate::sys::set_once::SetOnce;
use rustix::fd::{AsFd, BorrowedFd, OwnedFd};
use rustix::fs::Mode;
use std::fs::File;

const OTHER_KIND: Error =
    Error::new(ErrorKind::InvalidHandle, "that is an event, a mutex or a semaphore, not a section");

#[derive(Debug)]
pub struct Section {
    /// It is dropped first, since it names the object's descriptor.
    pub name: Option<Hold>,
    pub object: Open,
    pub access: Access,
    /// What the program gets if the object's descriptor allows more than this handle does.
    read_only: SetOnce<Descriptor>,
}

impl Section {
    pub fn new(object: Open, access: Access, name: Option<Hold>) -> Self {
        Self { name, object, access, read_only: SetOnce::new() }
    }

    /// A handle with every right that the section's protection implies.
    fn of_creator(object: Open, name: Option<Hold>) -> Self {
        let access = object.layout.protection.access_given();
        Self::new(object, access, name)
    }

    /// Refuses the other kinds of object that names and descriptors can stand for.
    pub fn checked(self) -> Result<Self> {
        if self.object.layout.backing == Backing::Waitable { Err(OTHER_KIND) } else { Ok(self) }
    }

    /// Makes a handle from a descriptor of a section, or a section over any other file.
    pub fn from_descriptor(fd: BorrowedFd) -> Result<Self> {
        let is_writable = file::is_writable(fd)?;
        let Some(layout) = Layout::of_memory_file(fd)? else {
            let protection = if is_writable { Protection::ReadWrite } else { Protection::ReadOnly };
            return Ok(Self::of_creator(
                create::over_file(fd, &SectionRequest::new(0, protection))?,
                None,
            ));
        };
        let mut section = Self::of_creator(
            Object::adopt(number::duplicate(fd).map_err(os_error)?, layout)?,
            None,
        );
        if !section.object.is_writable {
            let execute = section.access.covers(Access::EXECUTE);
            section.access = Access::READ | if execute { Access::EXECUTE } else { Access::NONE };
        }
        Ok(section)
    }

    /// Like [`from_descriptor`](Self::from_descriptor), and closes it without harm to any lock.
    pub fn from_owned_descriptor(fd: OwnedFd) -> Result<Self> {
        Self::from_descriptor(Descriptor::new(fd, Role::ProgramFile)?.get()?)?.checked()
    }

    /// A descriptor with no more access than the handle has.
    pub fn descriptor(&self) -> Result<&Descriptor> {
        let object = &self.object;
        if !object.is_writable || self.access.covers(Access::WRITE) && object.layout.is_writable() {
            return Ok(&object.file);
        }
        self.read_only.get_or_make(|| self.reopen_read_only())
    }

    fn reopen_read_only(&self) -> Result<Descriptor> {
        let (fd, identity) = (self.object.fd()?, self.object.identity);
        let role = if self.object.is_file() { Role::ProgramFile } else { Role::Plain };
        if role == Role::ProgramFile {
            if let Some(parked) = Descriptor::unpark(identity, || Some(false)) {
                return Ok(parked);
            }
        } else if !self.object.is_public() {
            // Anyone may reopen a new memfd for writing, given any descriptor for it. Only its
            // owner can change that, and has done so before it gave out a read-only one.
            match rustix::fs::fchmod(fd, Mode::RUSR | Mode::WUSR) {
                Ok(()) | Err(rustix::io::Errno::PERM) => {}
                Err(errno) => return Err(os_error(errno)),
            }
        }
        number::check_streams();
        Descriptor::adopt(proc::reopen(fd, false).map_err(os_error)?, role, identity)
    }
}

impl AsFd for Section {
    fn as_fd(&self) -> BorrowedFd<'_> {
        Descriptor::get_or_invalid(self.descriptor())
    }
}

fn create(file: Option<&File>, request: &SectionRequest) -> Result<Open> {
    match file {
        None => create::in_memory(request),
        #[cfg(feature = "image")]
        Some(file) if request.kind.is_image() => super::image::create(file, request),
        #[cfg(not(feature = "image"))]
        Some(_) if request.kind.is_image() => {
            Err(Error::new(ErrorKind::Unsupported, "images need placemap's `image` feature"))
        }
        Some(file) => create::over_file(file.as_fd(), request),
    }
}

/// On Windows only a privileged process can make a global section. So no other user slips one to a
/// program that wants its own. Nor does it get another kind than it wants: a file can be cut, and a
/// reserved page faults.
fn refuse_impostor(
    found: &Section,
    wanted: SectionKind,
    wants_file: bool,
    name: Option<&Name>,
) -> Result<()> {
    let why = match found.object.layout.backing {
        _ if !name.is_some_and(Name::is_for_all_users) => {
            "another user shares a section of that name; open it, or create it for all users"
        }
        Backing::File if !wants_file => "another user shares a file under that name",
        Backing::Reserved if wanted != SectionKind::Reserved => {
            "another user shares a reserved section under that name"
        }
        _ => return Ok(()),
    };
    Err(Error::new(ErrorKind::AccessDenied, why))
}

pub fn create_section(
    file: Option<&File>,
    request: &SectionRequest,
    name: Option<&Name>,
) -> Result<(Section, bool)> {
    let create = || create(file, request);
    let (object, hold, existed) = match name {
        Some(name) => lookup::open_or_create(name, Some(&create))
            .map(|(object, hold, existed)| (object, Some(hold), existed))?,
        None => (create()?, None, false),
    };
    let section = Section::new(object, request.protection.access_given(), hold).checked()?;
    if section.name.as_ref().is_some_and(|hold| hold.is_foreign()) {
        refuse_impostor(&section, request.kind, file.is_some(), name)?;
    }
    // Growing a file comes last, since it cannot be taken back safely.
    if !existed && section.object.is_file() && request.len != 0 {
        super::object::grow_file(section.object.fd()?, request.len)?;
    }
    Ok((section, existed))
}

pub fn open_section(name: &Name, access: Access) -> Result<Section> {
    let (object, hold, _) = lookup::open_or_create(name, None)?;
    Section::new(object, access, Some(hold)).checked()
}

pub fn duplicate_section(section: &Section, access: Access) -> Result<Section> {
    let object = section.object.clone();
    let wants_write = access.covers(Access::WRITE) && object.layout.is_writable();
    if wants_write && !object.is_writable && access != section.access {
        return Err(Error::new(
            ErrorKind::AccessDenied,
            "the section reached this process read-only",
        ));
    }
    object.fd()?;
    let copy = Section::new(object, access, section.name.clone());
    // A program that gives up rights may next give up the means to reopen the file.
    if access != section.access {
        copy.descriptor()?;
    }
    Ok(copy)
}

pub fn section_len(section: &Section) -> u64 {
    section.object.len()
}

pub fn section_access(section: &Section) -> Access {
    section.access
}

/// What it holds, and whether a file is behind it.
pub fn section_kind(section: &Section) -> (SectionKind, bool) {
    match section.object.layout.backing {
        Backing::Memory | Backing::Waitable => (SectionKind::Committed, false),
        Backing::Reserved => (SectionKind::Reserved, false),
        Backing::Large => (SectionKind::LargePages, false),
        Backing::File => (SectionKind::Committed, true),
        Backing::Image => (SectionKind::Image, true),
        Backing::ImageNoExecute => (SectionKind::ImageNoExecute, true),
    }
}
