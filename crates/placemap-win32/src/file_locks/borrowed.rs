//! The holders for the handles of `_get_osfhandle`.
//!
//! The program closes such a descriptor unseen, and its locks must go then. So they are locks of its
//! own description. One process only can use that; the others that share it open their own, and
//! notice later that the program has closed it.

use super::holder::{self, Holder};
use super::{Identity, identity};
use crate::abi::{error::require, headroom, per_process::PerProcess};
use placemap::Result;
use std::collections::BTreeMap;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use windows_sys::Win32::Foundation::ERROR_NOT_SUPPORTED;

const F_SETSIG: i32 = 10;
const F_GETSIG: i32 = 11;
/// Numbers for `F_SETSIG`, which has no effect on these files. A new description has 0. This one
/// says that a process has a holder for it.
const KNOWN: i32 = 61;
/// A holder has its locks in the description itself.
const IN_USE: i32 = 62;

struct Entry {
    file: Identity,
    holder: Arc<Holder>,
}

type Entries = BTreeMap<i32, Entry>;

static ENTRIES: PerProcess<Mutex<Entries>> = PerProcess::new();

fn locked(entries: &Mutex<Entries>) -> MutexGuard<'_, Entries> {
    entries.lock().unwrap_or_else(PoisonError::into_inner)
}

fn tag(number: i32) -> i32 {
    // SAFETY: the command takes no argument, and changes nothing.
    unsafe { libc::fcntl(number, F_GETSIG) }
}

fn file_of(number: i32) -> Option<Identity> {
    // SAFETY: the number is not negative, and the call only asks what it is.
    rustix::fs::fstat(unsafe { BorrowedFd::borrow_raw(number) }).ok().map(|stat| identity(&stat))
}

impl Entry {
    fn is_still_for(&self, number: i32) -> bool {
        tag(number) > 0 && file_of(number) == Some(self.file)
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

pub fn find(fd: BorrowedFd) -> Option<Arc<Holder>> {
    let entries = locked(ENTRIES.get()?);
    let entry = entries.get(&fd.as_raw_fd())?;
    entry.is_still_for(fd.as_raw_fd()).then(|| entry.holder.clone())
}

pub fn find_or_make(fd: BorrowedFd) -> Result<Arc<Holder>> {
    let number = fd.as_raw_fd();
    let mut entries = locked(ENTRIES.get_or_make(|| Ok(Mutex::default()))?);
    if let Some(entry) = entries.get(&number).filter(|entry| entry.is_still_for(number)) {
        return Ok(entry.holder.clone());
    }
    let file = holder::require_disk(fd)?;
    headroom::check()?;
    // Any other number is the program's, and stays.
    let (before, is_ours) = (tag(number), !is_inherited(number, file));
    let (holder, after) = match before {
        0 | KNOWN if is_ours => (Holder::borrowing(fd)?, IN_USE),
        0 => (Holder::apart_from(fd)?, KNOWN),
        _ => (Holder::apart_from(fd)?, before),
    };
    if after != before {
        // SAFETY: the command takes a number.
        let is_tagged = unsafe { libc::fcntl(number, F_SETSIG, after) } == 0;
        require(is_tagged, ERROR_NOT_SUPPORTED)?;
    }
    entries.insert(number, Entry { file, holder: holder.clone() });
    Ok(holder)
}

/// Gives up the locks that have outlasted their descriptor. Tells whether there may have been some.
pub fn forget_closed() -> bool {
    let Some(mut entries) = ENTRIES.get().map(locked) else { return false };
    let before = entries.len();
    entries.retain(|&number, entry| entry.holder.is_borrowing() || entry.is_still_for(number));
    entries.len() < before
}
