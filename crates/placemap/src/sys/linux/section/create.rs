//! Making the object behind a new section.

use super::layout::{Backing, Layout};
use super::object::{Object, Open};
use crate::model::{Access, Error, ErrorKind, Result, SectionKind, SectionRequest};
use crate::sys::linux::kernel::descriptor::{kept::Descriptor, kept::Role, number};
use crate::sys::linux::kernel::memory::{Contents, READ_WRITE, Scratch};
use crate::sys::linux::kernel::{file, large, machine, numa, syscall::os_error};
use crate::sys::linux::ledger::charge;
use rustix::fd::{AsFd, BorrowedFd, OwnedFd};
use rustix::fs::{MemfdFlags, OFlags, SealFlags};

/// Checks that the descriptor allows the section, and tells whether it is writable.
pub fn check_access(fd: BorrowedFd, request: &SectionRequest) -> Result<bool> {
    let mode = rustix::fs::fcntl_getfl(fd).map_err(os_error)? & OFlags::ACCMODE;
    let writes = request.protection.access_given().covers(Access::WRITE);
    if mode == OFlags::WRONLY || writes && mode != OFlags::RDWR {
        let why = "the file is not open for the access that the section needs";
        return Err(Error::new(ErrorKind::AccessDenied, why));
    }
    Ok(mode == OFlags::RDWR)
}

fn layout_of(backing: Backing, len: u64, request: &SectionRequest) -> Layout {
    Layout {
        caching: request.caching,
        node: request.node,
        ..Layout::new(backing, len, request.protection)
    }
}

/// The caller grows the file to the section's length, as the last step that can fail.
pub fn over_file(fd: BorrowedFd, request: &SectionRequest) -> Result<Open> {
    let (is_writable, stat) = (check_access(fd, request)?, file::stat(fd)?);
    let layout = layout_of(Backing::File, request.len_over(stat.st_size as u64)?, request);
    Object::over_file(
        Descriptor::duplicate(fd, file::identity_of(&stat), Role::ProgramFile)?,
        layout,
        &stat,
        is_writable,
    )?
    .open()
}

/// A memfd for `layout`, whose length nobody can change.
pub fn memory_file(layout: &Layout, flags: MemfdFlags) -> Result<OwnedFd> {
    file::check_size(layout.memory_file_len())?;
    let (name, flags) =
        (layout.memory_file_name(), flags | MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING);
    let fd = number::open(|| rustix::fs::memfd_create(name.get(), flags)).map_err(os_error)?;
    rustix::fs::ftruncate(&fd, layout.memory_file_len()).map_err(os_error)?;
    let seals = SealFlags::SHRINK | SealFlags::GROW | SealFlags::SEAL;
    rustix::fs::fcntl_add_seals(&fd, seals).map_err(os_error)?;
    Ok(fd)
}

pub fn in_memory(request: &SectionRequest) -> Result<Open> {
    let len = request.len.next_multiple_of(machine::page_size() as u64);
    let backing = match request.kind {
        SectionKind::Reserved => Backing::Reserved,
        SectionKind::LargePages => Backing::Large,
        _ => Backing::Memory,
    };
    with_layout(layout_of(backing, len, request))
}

pub fn with_layout(layout: Layout) -> Result<Open> {
    let len = layout.len as usize;
    let charged = match layout.backing {
        Backing::Reserved => 0,
        Backing::Waitable => machine::page_size(),
        _ => len,
    };
    // Large pages are filled before there is an object to hold the charge.
    charge::check(charged)?;
    let fd = match layout.backing {
        Backing::Large => large::make_file(len, layout.node, |flags| memory_file(&layout, flags))?,
        _ => memory_file(&layout, MemfdFlags::empty())?,
    };
    if layout.node.is_some() {
        // A policy that is set through a mapping of shared memory stays with the memory.
        let contents = Contents::file(fd.as_fd(), 0, READ_WRITE, false);
        if let Ok(scratch) = Scratch::anywhere(len, &contents) {
            numa::prefer(scratch.span(), layout.node);
        }
    }
    let object = Object::of_new_memory(fd, layout)?.open()?;
    object.charge.grow(charged)?;
    if matches!(layout.backing, Backing::Memory | Backing::Waitable) {
        object.back(0, charged as u64)?;
    }
    Ok(object)
}
