//! Handles that keep their value in a child after `exec`.
//!
//! Two descriptors stay open across it: one of the object, and an empty memfd whose name describes
//! the handle. The name is `placemap-handle`, the version, and the [`Ticket`]'s numbers, in
//! hexadecimal with colons between. A child looks for such names when it first uses a handle.
//! A file's handle has a third, of the folder that shows its sharing mode.

use super::object::{Handle, Object, section_rights};
use super::open_file::OpenFile;
use super::table;
use crate::abi::error::{fail, io_error, os_error};
use crate::abi::headroom;
use crate::abi::once::Once;
use crate::file_locks::{identity, sharing::Share};
use placemap::os::{Descriptor, Waitable};
use placemap::raw::{self, SectionRequest};
use placemap::{Access, Protection, Result, SectionKind};
use rustix::fs::MemfdFlags;
use rustix::io::FdFlags;
use std::ffi::CString;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::sync::{Arc, PoisonError};
use windows_sys::Win32::Foundation::ERROR_INVALID_HANDLE;
use windows_sys::Win32::System::Memory::{FILE_MAP_EXECUTE, FILE_MAP_READ, FILE_MAP_WRITE};

const VERSION: u64 = 1;

const SECTION: u64 = 1;
const FILE_SECTION: u64 = 2;
const FILE: u64 = 3;
const WAITABLE: u64 = 4;

/// A bit above a section's rights, which are 32 bits. A reader that does not know it drops it.
const HAS_UNTRUSTED_PEERS: u64 = 1 << 32;

/// The handle's value; the kind and its rights; a section's length, or the descriptor of a file's
/// folder or 0; and the object's descriptor, with its device and inode.
type Ticket = [u64; 7];

fn bequeath(handle: Handle, object: &Object) -> Result<Option<table::Bequest>> {
    let (kind, rights, len, fd) = match object {
        Object::Section(section) => {
            let all = [
                (Access::READ, FILE_MAP_READ),
                (Access::WRITE, FILE_MAP_WRITE),
                (Access::EXECUTE, FILE_MAP_EXECUTE),
            ];
            let mask = all
                .into_iter()
                .filter(|right| section.access().covers(right.0))
                .map(|right| right.1)
                .sum();
            let is_data_file = section.has_file() && section.kind() == SectionKind::Committed;
            (
                if is_data_file { FILE_SECTION } else { SECTION },
                mask,
                section.len(),
                section.as_fd(),
            )
        }
        Object::File(file, rights) => (FILE, *rights, 0, file.exposed_fd()?),
        Object::Waitable(waitable, rights) => (WAITABLE, *rights, 0, waitable.descriptor()?),
        // The others mean nothing in another process.
        _ => return Ok(None),
    };
    headroom::check()?;
    let copy = Descriptor::duplicate(fd)?;
    let folder = match object {
        Object::File(file, _) => file.share.bequeath().map(Descriptor::duplicate).transpose()?,
        _ => None,
    };
    let len = folder.as_ref().map_or(Ok(len), |it| it.get().map(|fd| fd.as_raw_fd() as u64))?;
    let (device, inode) = identity(&rustix::fs::fstat(fd).map_err(os_error)?);
    let mut rights = u64::from(rights);
    if matches!(object, Object::Section(section) if placemap::os::has_untrusted_peers(section)) {
        rights |= HAS_UNTRUSTED_PEERS;
    }
    let ticket: Ticket =
        [handle as u64, kind, rights, len, copy.get()?.as_raw_fd() as u64, device, inode];
    let name = ticket
        .iter()
        .fold(format!("placemap-handle:{VERSION:x}"), |name, word| format!("{name}:{word:x}"));
    // It is made of letters and digits, so it holds no zero.
    let name = CString::new(name).unwrap_or_default();
    let create = || Ok(rustix::fs::memfd_create(name.as_c_str(), MemfdFlags::CLOEXEC)?);
    // SAFETY: the closure makes one system call.
    let ticket = unsafe { Descriptor::open_aside(create) }.map_err(io_error)?;
    let all = [folder, Some(copy), Some(ticket)];
    for kept in all.iter().flatten() {
        rustix::io::fcntl_setfd(kept.get()?, FdFlags::empty()).map_err(os_error)?;
    }
    Ok(Some(all))
}

pub fn set(handle: Handle, inherit: bool) -> Result<()> {
    let Some(entry) = table::get(handle) else { return fail(ERROR_INVALID_HANDLE) };
    let mut bequest = entry.bequest.lock().unwrap_or_else(PoisonError::into_inner);
    if inherit != bequest.is_some() {
        *bequest = if inherit { bequeath(handle, &entry.object)? } else { None };
    }
    Ok(())
}

fn take_share(number: u64) -> Result<Share> {
    let Ok(number @ 3..) = i32::try_from(number) else { return Ok(Share::default()) };
    // SAFETY: the number is not negative, and the next steps only ask what it is.
    let fd = unsafe { BorrowedFd::borrow_raw(number) };
    // The program may have closed it and reused the number.
    if !Share::is_bequest(fd) {
        return Ok(Share::default());
    }
    // SAFETY: the parent's library left the descriptor for this one, which is done with it.
    Share::inherit(fd).inspect(|_| drop(unsafe { OwnedFd::from_raw_fd(number) }))
}

fn revive([_, kind, rights, len, ..]: Ticket, fd: BorrowedFd) -> Result<Object> {
    let has_untrusted_peers = rights & HAS_UNTRUSTED_PEERS != 0;
    let (rights, access) = (rights as u32, section_rights(rights as u32));
    let section = match kind {
        FILE => {
            let mut file = OpenFile::duplicate(fd)?;
            file.share = take_share(len)?;
            return Ok(Object::File(Arc::new(file), rights));
        }
        WAITABLE => return Ok(Object::Waitable(Waitable::from_descriptor(fd)?, rights)),
        SECTION => placemap::os::section_from_descriptor(fd)?,
        _ => {
            let writes = access.covers(Access::WRITE)
                && rustix::fs::fcntl_getfl(fd)
                    .map_err(os_error)?
                    .contains(rustix::fs::OFlags::RDWR);
            let protection = match (writes, access.covers(Access::EXECUTE)) {
                (true, true) => Protection::ExecuteReadWrite,
                (true, false) => Protection::ReadWrite,
                (false, true) => Protection::ExecuteRead,
                (false, false) => Protection::ReadOnly,
            };
            OpenFile::duplicate(fd)?
                .with_file(|file| {
                    raw::create_section(Some(file), &SectionRequest::new(len, protection), None)
                })?
                .0
        }
    };
    if has_untrusted_peers {
        placemap::os::expect_untrusted_peers(&section);
    }
    Ok(Object::Section(Arc::new(section.with_access(access)?)))
}

/// Takes over one inherited handle. A ticket of an unknown version leaves its handle invalid.
fn claim(number: i32, link: &str) -> Option<()> {
    let text = link.strip_prefix("/memfd:placemap-handle:")?.split(' ').next()?;
    let words = text
        .split(':')
        .map(|word| u64::from_str_radix(word, 16).ok())
        .collect::<Option<Vec<_>>>()?;
    let ticket @ [handle, .., fd, device, inode] =
        Ticket::try_from(words.strip_prefix(&[VERSION])?).ok()?;
    // SAFETY: the number is not negative, and the next step only asks what it is.
    let fd = unsafe { BorrowedFd::borrow_raw(i32::try_from(fd).ok()?) };
    // The program may have closed it and reused the number.
    rustix::fs::fstat(fd).ok().filter(|stat| identity(stat) == (device, inode))?;
    let handle = table::insert_at(handle as Handle, revive(ticket, fd).ok()?)?;
    // SAFETY: the parent's library left both descriptors for this one, which is done with them.
    drop([number, fd.as_raw_fd()].map(|number| unsafe { OwnedFd::from_raw_fd(number) }));
    set(handle, true).ok()
}

/// Enters the handles that this process has inherited, the first time that it is called.
#[inline]
pub fn receive() -> Result<()> {
    static RECEIVED: Once<()> = Once::new();
    if RECEIVED.get().is_none() {
        // After a failure a later call tries again.
        headroom::check()?;
        claim_all(&RECEIVED);
    }
    Ok(())
}

#[cold]
fn claim_all(once: &Once<()>) {
    // This may start an allocator that makes a handle, so it comes before the one-time step.
    let entries = std::fs::read_dir("/proc/thread-self/fd").into_iter().flatten().flatten();
    let links: Vec<_> = entries
        .filter_map(|entry| {
            Some((entry.file_name().to_str()?.parse().ok()?, entry.path().read_link().ok()?))
        })
        .collect();
    once.get_or_init(|| {
        for (number, link) in links {
            link.to_str().and_then(|link| claim(number, link));
        }
    });
}
