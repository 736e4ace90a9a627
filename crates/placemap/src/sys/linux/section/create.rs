//! Making the object behind a new section.

use super::object::{Backing, Layout, OBJECTS, Object};
use crate::model::{Access, Error, ErrorKind, Result, SectionKind, SectionRequest};
use crate::sys::chosen::book::Shared;
use crate::sys::chosen::kernel::{Contents, READ_WRITE, Scratch, os_error};
use crate::sys::chosen::{charge::Charge, engine, large, machine, numa};
use rustix::fd::{AsFd, BorrowedFd, OwnedFd};
use rustix::fs::{FallocateFlags, MemfdFlags, OFlags, SealFlags};
use rustix::io::Errno;
use rustix::process::{Resource, getrlimit};
use std::fs::File;

pub(super) fn create(file: Option<&File>, request: &SectionRequest) -> Result<Shared<Object>> {
    let Some(file) = file else { return in_memory(request) };
    let mode = rustix::fs::fcntl_getfl(file).map_err(os_error)? & OFlags::ACCMODE;
    let writes = request.protection.access_given().covers(Access::WRITE);
    if mode == OFlags::WRONLY || writes && mode != OFlags::RDWR {
        let why = "the file is not open for the access that the section needs";
        return Err(Error::new(ErrorKind::AccessDenied, why));
    }
    if request.kind.is_image() {
        #[cfg(feature = "image")]
        return super::image::create(file, request);
        #[cfg(not(feature = "image"))]
        return Err(Error::new(ErrorKind::Unsupported, "images need placemap's `image` feature"));
    }
    over_file(rustix::io::fcntl_dupfd_cloexec(file, 0).map_err(os_error)?, request)
}

fn layout_of(backing: Backing, len: u64, request: &SectionRequest) -> Layout {
    Layout {
        caching: request.caching,
        node: request.node,
        ..Layout::new(backing, len, request.protection)
    }
}

pub(super) fn over_file(fd: OwnedFd, request: &SectionRequest) -> Result<Shared<Object>> {
    let file_len = rustix::fs::fstat(&fd).map_err(os_error)?.st_size as u64;
    let len = request.len_over(file_len)?;
    // Growing the file comes last, since it cannot be taken back safely.
    let object = Object::adopt(fd, layout_of(Backing::File, len, request))?;
    if len > file_len {
        grow_file(object.fd.as_fd(), len)?;
    }
    Ok(object)
}

/// Beyond the limit the kernel would not just fail, but end the process with `SIGXFSZ`.
fn check_file_size(len: u64) -> Result<()> {
    if len > getrlimit(Resource::Fsize).current.unwrap_or(i64::MAX as u64) {
        return Err(Error::from(ErrorKind::DiskFull).with_value(len as usize));
    }
    Ok(())
}

/// Makes the file at least `len` bytes long, with disk space for the new bytes.
pub(crate) fn grow_file(fd: BorrowedFd, len: u64) -> Result<()> {
    let size = || rustix::fs::fstat(fd).map(|stat| stat.st_size as u64).map_err(os_error);
    let old = size()?;
    if old >= len {
        return Ok(());
    }
    check_file_size(len)?;
    // Otherwise a hopeless request fills the disk for a moment before it fails.
    let disk = rustix::fs::fstatvfs(fd).map_err(os_error)?;
    if disk.f_blocks != 0 && len - old > disk.f_bfree.saturating_mul(disk.f_frsize) {
        return Err(Error::from(ErrorKind::DiskFull).with_value(len as usize));
    }
    let allocate =
        |flags| rustix::io::retry_on_intr(|| rustix::fs::fallocate(fd, flags, old, len - old));
    // Space first, length second: running out of space then leaves the length as it was.
    match allocate(FallocateFlags::KEEP_SIZE).and_then(|()| allocate(FallocateFlags::empty())) {
        Err(Errno::OPNOTSUPP) => rustix::fs::ftruncate(fd, len),
        other => other,
    }
    .map_err(os_error)
}

/// A memfd for `layout`, whose length nobody can change.
pub(crate) fn memory_file(layout: &Layout, flags: MemfdFlags) -> Result<OwnedFd> {
    check_file_size(layout.memory_file_len())?;
    let flags = flags | MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING;
    let fd = rustix::fs::memfd_create(layout.memory_file_name().get(), flags).map_err(os_error)?;
    rustix::fs::ftruncate(&fd, layout.memory_file_len()).map_err(os_error)?;
    let seals = SealFlags::SHRINK | SealFlags::GROW | SealFlags::SEAL;
    rustix::fs::fcntl_add_seals(&fd, seals).map_err(os_error)?;
    Ok(fd)
}

fn in_memory(request: &SectionRequest) -> Result<Shared<Object>> {
    let len = request.len.next_multiple_of(machine::page_size() as u64);
    let backing = match request.kind {
        SectionKind::Reserved => Backing::Reserved,
        SectionKind::LargePages => Backing::Large,
        _ => Backing::Memory,
    };
    let layout = layout_of(backing, len, request);
    let charge = Charge::new();
    if backing != Backing::Reserved {
        charge.grow(&engine::write().ledger, len as usize)?;
    }
    let fd = match backing {
        Backing::Large => large::make_file(&layout)?,
        _ => memory_file(&layout, MemfdFlags::empty())?,
    };
    if layout.node.is_some() {
        // A policy that is set through a mapping of shared memory stays with the memory.
        let contents = Contents::file(fd.as_fd(), 0, READ_WRITE, false);
        if let Ok(scratch) = Scratch::anywhere(len as usize, &contents) {
            numa::prefer(scratch.span(), layout.node);
        }
    }
    let mut object = Object::new(fd, layout)?;
    object.charge = charge;
    OBJECTS.share(object)
}
