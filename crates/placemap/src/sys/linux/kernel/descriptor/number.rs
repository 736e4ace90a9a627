//! Choosing a descriptor's number: never a standard stream's, and not limited by the program's use.

use super::limit;
use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::fd::{AsRawFd, BorrowedFd, OwnedFd};
use rustix::fs::{Mode, OFlags};
use rustix::io::{Errno, fcntl_dupfd_cloexec};
use rustix::process::{Resource, getrlimit};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

const FIRST: i32 = 3;
/// `select` takes only the numbers below this.
const SELECTABLE: i32 = 1024;
/// With this soft limit, the program does not miss the numbers that `select` cannot take.
const AMPLE: i32 = 16 * SELECTABLE;

static LACKS_A_STREAM: AtomicBool = AtomicBool::new(false);

/// Looks for a closed standard stream, before an open that must not be repeated or closed again.
pub fn check_streams() {
    // SAFETY: `poll` only reports on the numbers, open or not.
    let streams = [0, 1, 2].map(|number| unsafe { BorrowedFd::borrow_raw(number) });
    let mut polled = streams.map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::empty()));
    let all_open = rustix::event::poll(&mut polled, Some(&Timespec::default())).is_ok()
        && !polled.iter().any(|fd| fd.revents().contains(PollFlags::NVAL));
    if !all_open {
        LACKS_A_STREAM.store(true, Relaxed);
    }
}

/// Runs `make` while each closed stream's number is held by a descriptor that nothing can use.
pub fn beyond_streams<T>(make: impl FnOnce() -> T) -> T {
    let plug = || {
        let root = rustix::fs::open(c"/", OFlags::PATH | OFlags::CLOEXEC, Mode::empty());
        root.ok().filter(|fd| fd.as_raw_fd() < FIRST)
    };
    let _plugs = LACKS_A_STREAM.load(Relaxed).then(|| [plug(), plug(), plug()]);
    make()
}

/// Like [`open`], for a caller's code, or a file of `/proc` that must describe this very thread.
pub fn open_here(mut make: impl FnMut() -> Result<OwnedFd, Errno>) -> Result<OwnedFd, Errno> {
    match attempt(&mut make) {
        Err(Errno::MFILE) => limit::raised(make),
        other => other,
    }
}

/// Makes a descriptor with `make`, which may be called again, and by [`limit::raised_aside`].
pub fn open(mut make: impl FnMut() -> Result<OwnedFd, Errno>) -> Result<OwnedFd, Errno> {
    match attempt(&mut make) {
        Err(Errno::MFILE) => limit::raised_aside(make),
        other => other,
    }
}

/// Like [`open`], after [`check_streams`]: `make` is called again only if it has failed.
pub fn open_once(mut make: impl FnMut() -> Result<OwnedFd, Errno>) -> Result<OwnedFd, Errno> {
    open(|| make().and_then(lift))
}

fn attempt(make: &mut impl FnMut() -> Result<OwnedFd, Errno>) -> Result<OwnedFd, Errno> {
    let fd = beyond_streams(&mut *make)?;
    if fd.as_raw_fd() >= FIRST {
        return Ok(fd);
    }
    // Another thread may have logged into it already, so it is not used.
    drop(fd);
    LACKS_A_STREAM.store(true, Relaxed);
    beyond_streams(make).and_then(lift)
}

/// Moves a descriptor off the number of a standard stream.
pub fn lift(fd: OwnedFd) -> Result<OwnedFd, Errno> {
    if fd.as_raw_fd() >= FIRST {
        return Ok(fd);
    }
    LACKS_A_STREAM.store(true, Relaxed);
    fcntl_dupfd_cloexec(fd, FIRST)
}

/// Runs `work`, which may receive two descriptors, and cannot be repeated if it finds no room.
pub fn with_room_for_two<T>(
    any: BorrowedFd,
    mut work: impl FnMut() -> Result<T, Errno>,
) -> Result<T, Errno> {
    let has_room = [(); 2].map(|()| fcntl_dupfd_cloexec(any, FIRST)).iter().all(Result::is_ok);
    let mut work = || beyond_streams(&mut work);
    if has_room { work() } else { limit::raised_aside(work) }
}

pub fn duplicate(fd: BorrowedFd) -> Result<OwnedFd, Errno> {
    open(|| fcntl_dupfd_cloexec(fd, FIRST))
}

/// The soft limit, if the library has its share of the low numbers already with `taken` of them.
pub fn crowded(taken: usize) -> Option<i32> {
    let soft = (taken >= 8).then(|| getrlimit(Resource::Nofile).current)?;
    let soft = soft.unwrap_or(u64::MAX).min(i32::MAX as u64) as i32;
    (taken >= soft.min(SELECTABLE) as usize / 8).then_some(soft)
}

pub fn is_missed(number: i32, soft_limit: i32) -> bool {
    number < if soft_limit >= AMPLE { SELECTABLE } else { soft_limit }
}

/// A duplicate with a number that the program does not miss, if there is one.
pub fn duplicate_high(fd: BorrowedFd, soft_limit: i32) -> Option<OwnedFd> {
    let unselectable = || fcntl_dupfd_cloexec(fd, SELECTABLE).ok();
    let beyond = || limit::raised_aside(|| fcntl_dupfd_cloexec(fd, soft_limit)).ok();
    if soft_limit >= AMPLE {
        unselectable().or_else(beyond)
    } else {
        beyond().or_else(unselectable)
    }
}
