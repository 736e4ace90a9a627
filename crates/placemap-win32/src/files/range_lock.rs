//! Locks on ranges of an open file, and the transfers that they refuse.

use crate::abi::error::{fail, require};
use crate::file_locks::holder::{Holder, Lock};
use crate::file_locks::{borrowed, byte_lock, byte_lock::Kind, marks, queue};
use crate::objects::open_file::{OpenFile, Source};
use placemap::Result;
use std::{ops::Range, os::fd::AsRawFd, os::fd::BorrowedFd, sync::Arc};
use windows_sys::Win32::Foundation::{ERROR_LOCK_VIOLATION, ERROR_NOT_LOCKED};

/// The holder, if this process has tried to lock through the file.
fn holder_of(file: &OpenFile) -> Result<Option<Arc<Holder>>> {
    match file.source {
        Source::Kept(_) => Ok(file.locks.get().cloned()),
        Source::Borrowed(_) => borrowed::find(file.fd()?),
    }
}

pub fn lock(file: &OpenFile, range: Range<u64>, kind: Kind, waits: bool) -> Result<()> {
    let holder = match file.source {
        Source::Kept(_) => file.locks.get_or_make(|| Holder::apart_from(file.fd()?))?.clone(),
        Source::Borrowed(_) => borrowed::find_or_make(file.fd()?)?,
    };
    queue::lock(&holder, &Lock::new(range, kind), waits)
}

pub fn unlock(file: &OpenFile, range: Range<u64>) -> Result<()> {
    holder_of(file)?.map_or_else(|| fail(ERROR_NOT_LOCKED), |holder| holder.unlock(&range))
}

/// The file's descriptor, if one call shows both that it is still ours and that no lock is in the way.
pub fn admit_quickly<'a>(file: &'a OpenFile, bytes: &Range<u64>) -> Option<BorrowedFd<'a>> {
    let Source::Kept(kept) = &file.source else { return None };
    let number = kept.as_raw_fd();
    // A holder may have this very description, whose own locks the look does not show.
    let is_free = file.position.is_anchored()
        && !file.locks.get().is_some_and(|holder| holder.has_shared(bytes))
        && byte_lock::is_anchored_and_free(number, bytes)
        && file.position.is_anchored();
    // SAFETY: the look has shown that the number is open, and is this file's.
    is_free.then(|| unsafe { BorrowedFd::borrow_raw(number) })
}

/// Windows holds reads and writes to the locks. A read needs what a shared lock does. `fd` is the file's.
pub fn admit(file: &OpenFile, fd: BorrowedFd, bytes: Range<u64>, reading: bool) -> Result<()> {
    let holder = holder_of(file)?;
    let fd = holder.as_ref().map_or(Ok(fd), |holder| holder.fd())?;
    let kind = if reading { Kind::Shared } else { Kind::Exclusive };
    // Classic `fcntl` locks stay advisory.
    let is_locked = marks::in_the_way(fd, kind, &bytes).is_some_and(|lock| !lock.is_classic);
    // A shared lock keeps its own handle from writing too.
    let is_shared = || holder.as_ref().is_some_and(|holder| holder.has_shared(&bytes));
    require(!is_locked && (reading || !is_shared()), ERROR_LOCK_VIOLATION)
}
