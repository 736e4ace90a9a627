//! The holders for the handles of `_get_osfhandle`.
//!
//! The program closes such a descriptor unseen, and its locks must go then. So they are locks of its
//! own description. One process only can use that; the others that share it open their own, and
//! notice later that the program has closed it.

use super::holder::{self, Holder};
use super::{F_SETSIG, Identity, identity, tag};
use crate::abi::{error::require, headroom, per_process::PerProcess};
use placemap::Result;
use std::collections::BTreeMap;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use windows_sys::Win32::Foundation::ERROR_NOT_SUPPORTED;

/// The [`tag`] of a description for which a process has a holder.
const KNOWN: i32 = 61;
/// A holder has its locks in the description itself.
const IN_USE: i32 = 62;

struct Entry {
    file: Identity,
    tag: i32,
    holder: Arc<Holder>,
}

type Entries = BTreeMap<i32, Entry>;

static ENTRIES: PerProcess<Mutex<Entries>> = PerProcess::new();

fn locked(entries: &Mutex<Entries>) -> MutexGuard<'_, Entries> {
    entries.lock().unwrap_or_else(PoisonError::into_inner)
}

fn set_tag(number: i32, tag: i32) -> Result<()> {
    // SAFETY: the command takes a number.
    require(unsafe { libc::fcntl(number, F_SETSIG, tag) } == 0, ERROR_NOT_SUPPORTED)
}

/// Whether this process was the last to try for the description. Like the tag, that has no effect.
fn was_last(number: i32) -> bool {
    // SAFETY: the command takes no argument, and changes nothing.
    unsafe { libc::fcntl(number, libc::F_GETOWN) == std::process::id() as i32 }
}

/// Of processes that share the description and try together, one at most gets it.
fn try_to_use(number: i32) -> bool {
    let is_unused = || matches!(tag(number), 0 | KNOWN);
    // SAFETY: the command takes a number.
    let sign = || unsafe { libc::fcntl(number, libc::F_SETOWN, std::process::id()) } == 0;
    is_unused() && sign() && is_unused() && set_tag(number, IN_USE).is_ok() && was_last(number)
}

fn file_of(number: i32) -> Option<Identity> {
    // SAFETY: the number is not negative, and the call only asks what it is.
    rustix::fs::fstat(unsafe { BorrowedFd::borrow_raw(number) }).ok().map(|stat| identity(&stat))
}

impl Entry {
    fn is_still_for(&self, number: i32) -> bool {
        [self.tag, KNOWN, IN_USE].contains(&tag(number)) && file_of(number) == Some(self.file)
    }
}

/// Whether the parent has the same description. Where the kernel will not say, the same file does.
fn is_inherited(number: i32, file: Identity) -> bool {
    const KCMP_FILE: usize = 0;
    let Some(parent) = rustix::process::getppid().map(|id| id.as_raw_pid()) else { return false };
    let in_parent = rustix::fs::stat(format!("/proc/{parent}/fd/{number}"));
    let (own, number) = (std::process::id(), number as usize);
    // SAFETY: the call takes numbers, and changes nothing.
    let compare =
        || unsafe { libc::syscall(libc::SYS_kcmp, own, parent, KCMP_FILE, number, number) };
    in_parent.is_ok_and(|stat| identity(&stat) == file) && compare() <= 0
}

/// Through the description itself, the locks of another process that uses it would not be seen.
pub fn find(fd: BorrowedFd) -> Result<Option<Arc<Holder>>> {
    let number = fd.as_raw_fd();
    if let Some(entries) = ENTRIES.get().map(locked)
        && let Some(entry) = entries.get(&number).filter(|entry| entry.is_still_for(number))
    {
        return Ok(Some(entry.holder.clone()));
    }
    (tag(number) == IN_USE && !was_last(number)).then(|| find_or_make(fd)).transpose()
}

pub fn find_or_make(fd: BorrowedFd) -> Result<Arc<Holder>> {
    let number = fd.as_raw_fd();
    let mut entries = locked(ENTRIES.get_or_make(|| Ok(Mutex::default()))?);
    if let Some(entry) = entries.get(&number).filter(|entry| entry.is_still_for(number)) {
        return Ok(entry.holder.clone());
    }
    let file = holder::require_disk(fd)?;
    headroom::check()?;
    let holder = if !is_inherited(number, file) && try_to_use(number) {
        Holder::borrowing(fd)?
    } else {
        Holder::apart_from(fd)?
    };
    // Any other tag is the program's, and stays.
    if tag(number) == 0 {
        set_tag(number, KNOWN)?;
    }
    entries.insert(number, Entry { file, tag: tag(number), holder: holder.clone() });
    Ok(holder)
}

/// Gives up the locks that have outlasted their descriptor. Tells whether there may have been some.
pub fn forget_closed() -> bool {
    let Some(mut entries) = ENTRIES.get().map(locked) else { return false };
    let before = entries.len();
    entries.retain(|&number, entry| !entry.holder.has_descriptors() || entry.is_still_for(number));
    entries.len() < before
}
