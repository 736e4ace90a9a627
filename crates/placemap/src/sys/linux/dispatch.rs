//! Sends each call to the engine of this process, or to that of another. The safety conditions are
//! those of [`local`]; another process answers for its own memory.

use super::kernel::descriptor::number;
use super::kernel::syscall::os_error;
use super::remote::client::Target;
use super::remote::received_handles::{self, Received};
use super::section::handle::{Section, duplicate_section};
use super::{local, pages::query};
use crate::model::{
    AllocationRequest, Call, Error, ErrorKind, Info, Mapping, PageProtection, Result, Span,
    ViewRequest,
};
use rustix::fd::{BorrowedFd, OwnedFd};

/// `None` is the calling process, whichever that is.
#[derive(Debug)]
pub struct Process(Option<Target>);

impl Process {
    pub const CURRENT: Self = Self(None);

    pub fn is_current(&self) -> bool {
        self.0.is_none()
    }
}

pub fn open_process(id: u32) -> Result<Process> {
    Ok(Process(if id == std::process::id() { None } else { Some(Target::open(id)?) }))
}

#[inline]
pub unsafe fn allocate(process: &Process, request: &AllocationRequest) -> Result<Mapping> {
    match &process.0 {
        Some(target) => target.allocate(request),
        // SAFETY: the caller owns any placeholder.
        None => unsafe { local::allocate(request) },
    }
}

#[inline(always)]
pub unsafe fn call(process: &Process, call: &Call) -> Result<()> {
    match &process.0 {
        Some(target) => target.call(call),
        // SAFETY: the caller owns the pages, and no borrow needs what the operation takes.
        None => unsafe { local::call(call) },
    }
}

#[inline]
pub unsafe fn protect(
    process: &Process,
    span: Span,
    protection: PageProtection,
) -> Result<PageProtection> {
    match &process.0 {
        Some(target) => target.protect(span, protection),
        // SAFETY: no borrow needs an access that the protection lacks, as the caller promises.
        None => unsafe { local::protect(span, protection) },
    }
}

#[inline(always)]
pub fn query(process: &Process, address: usize) -> Result<Info> {
    match &process.0 {
        Some(target) => target.query(address).map(|(info, _)| info),
        None => query::query(address),
    }
}

pub fn outline(process: &Process, address: usize) -> Result<Info> {
    match &process.0 {
        Some(target) => target.outline(address).map(|(info, _)| info),
        None => query::outline(address),
    }
}

pub fn is_placeholder(process: &Process, address: usize) -> Result<bool> {
    match &process.0 {
        Some(target) => target.outline(address).map(|(_, placeholder)| placeholder),
        None => Ok(query::is_placeholder(address)),
    }
}

#[inline]
pub unsafe fn map(process: &Process, section: &Section, request: &ViewRequest) -> Result<Mapping> {
    match &process.0 {
        Some(target) => target.map(section, request),
        // SAFETY: the caller owns any placeholder.
        None => unsafe { local::map(section, request) },
    }
}

pub unsafe fn read_memory(process: &Process, address: usize, buffer: &mut [u8]) -> Result<()> {
    match &process.0 {
        Some(target) => target.read(address, buffer),
        // SAFETY: no `&mut` covers the source, as the caller promises.
        None => unsafe { local::read_memory(address, buffer) },
    }
}

pub unsafe fn write_memory(process: &Process, address: usize, bytes: &[u8]) -> Result<()> {
    match &process.0 {
        Some(target) => target.write(address, bytes),
        // SAFETY: nothing borrows the destination, as the caller promises.
        None => unsafe { local::write_memory(address, bytes) },
    }
}

pub fn give_section(process: &Process, section: &Section) -> Result<usize> {
    match &process.0 {
        Some(target) => target.give_section(section),
        None => {
            received_handles::keep(Received::Section(duplicate_section(section, section.access)?))
        }
    }
}

pub fn give_file(process: &Process, file: BorrowedFd, tag: u32) -> Result<usize> {
    match &process.0 {
        Some(target) => target.give_file(file, tag),
        None => received_handles::keep_file(number::duplicate(file).map_err(os_error)?, tag),
    }
}

fn no_such(handle: usize) -> Error {
    Error::from(ErrorKind::InvalidHandle).with_address(handle)
}

pub unsafe fn take_section(handle: usize) -> Result<Section> {
    received_handles::take_section(handle, false).ok_or(no_such(handle))
}

pub fn take_file(handle: usize) -> Result<(OwnedFd, u32)> {
    received_handles::take_file(handle).ok_or(no_such(handle))?
}
