//! Not part of the API: what placemap's own C library and command need. It changes with them.
#![allow(missing_docs, reason = "hidden from the documentation")]

use super::book::{Marks, Shape, Traits};
use super::gift::{self, Gift};
use super::kernel::{self, Hint};
use super::{charge, describe, engine, machine, proc, section, watch};
use crate::Section;
use crate::model::{Access, Error, Result, Span};
use crate::raw::{FaultHandler, Process};
use std::os::fd::{BorrowedFd, OwnedFd};

pub const FIRST_GIFT: usize = gift::FIRST_HANDLE;

pub enum Received {
    Section(Section),
    File(OwnedFd, u32),
}

pub fn take_gift(handle: usize) -> Option<Received> {
    gift::take(handle).map(|gift| match gift {
        Gift::Section(section) => Received::Section(Section(section)),
        Gift::File(file, tag) => Received::File(file, tag),
    })
}

pub fn give_file(process: &Process, file: BorrowedFd, tag: u32) -> Result<usize> {
    match &process.0.0 {
        Some(target) => target.give_file(file, tag),
        None => {
            gift::keep(Gift::File(rustix::io::fcntl_dupfd_cloexec(file, 0).map_err(os_error)?, tag))
        }
    }
}

pub fn is_current(process: &Process) -> bool {
    process.0.0.is_none()
}

pub fn is_placeholder(process: &Process, address: usize) -> Result<bool> {
    match &process.0.0 {
        Some(target) => target.query(address).map(|(_, placeholder)| placeholder),
        None => Ok(describe::is_placeholder(address)),
    }
}

pub fn os_error(errno: rustix::io::Errno) -> Error {
    kernel::os_error(errno)
}

/// How this process's sections and their views use a file.
#[derive(Default)]
pub struct FileUse {
    pub mapped: bool,
    pub writable: bool,
    pub image: bool,
}

pub fn file_use(identity: (u64, u64)) -> FileUse {
    let mut usage = FileUse::default();
    section::OBJECTS.for_each(|object| {
        let data = object.identity == identity;
        usage.mapped |= data;
        usage.writable |= data && object.layout.protection.access_given().covers(Access::WRITE);
        usage.image |= object.source == Some(identity);
    });
    usage
}

/// Marks any watched pages in the range as written.
pub fn mark_written(address: usize, len: usize) {
    let run = engine::read().ledger.get(address);
    if run.is_some_and(|run| run.allocation.traits.intersects(Traits::WATCHED))
        && let Ok(span) = Span::covering(address, len, &machine::system())
    {
        _ = watch::mark_written(&mut engine::write().ledger, span);
    }
}

/// Asks the kernel, so no signal handler is needed.
pub fn is_readable(address: usize, len: usize) -> bool {
    Span::covering(address, len, &machine::system())
        .is_ok_and(|span| kernel::hint(span, Hint::PopulateRead).is_ok())
}

/// Lets faults on this thread reach the handlers.
pub fn catch_faults() -> Result<()> {
    super::catch_faults()
}

/// Keeps the handler until the number, which is never 0, is given to [`remove_handler`].
pub fn handler_into_token(handler: FaultHandler) -> isize {
    std::mem::ManuallyDrop::new(handler).0 as isize
}

pub fn remove_handler(token: isize) -> bool {
    crate::sys::handlers::remove(token as i64)
}

/// The node that the kernel agreed to prefer at `address`.
pub fn preferred_node(address: usize) -> Option<u32> {
    let run = engine::read().ledger.get(address)?;
    let page_cache = run.allocation.shape == Shape::FileView && !run.has(Marks::COPYING);
    run.allocation.node.filter(|_| !page_cache).map(u32::from)
}

/// The bytes that this process can still commit.
pub fn commit_room() -> usize {
    charge::room(&engine::read().ledger)
}

pub fn available_ram() -> Option<usize> {
    proc::available_ram()
}

/// The bytes of address space in use.
pub fn mapped_bytes() -> Option<usize> {
    proc::number(c"/proc/self/statm").map(|pages| pages * machine::page_size())
}

/// Makes the file at least `len` bytes long, with disk space for the new bytes.
pub fn grow_file(file: BorrowedFd, len: u64) -> Result<()> {
    section::grow_file(file, len)
}
