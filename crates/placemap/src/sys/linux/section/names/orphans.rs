//! Reaching other processes' descriptors, and finding records whose folder was deleted.
//!
//! Holders keep their locks on a deleted record. `/proc/locks` names those processes, and their
//! descriptors lead to the record, which then goes on serving its name without a file name.

use super::directory::{Directory, RecordFile};
use super::record::Record;
use crate::model::{ErrorKind, Result};
use crate::sys::linux::kernel::descriptor::number;
use crate::sys::linux::kernel::lock_list;
use crate::sys::linux::kernel::proc::{self, ShortPath};
use crate::sys::linux::kernel::syscall::os_error;
use rustix::fd::{AsFd, OwnedFd};
use rustix::fs::{CWD, Mode, OFlags};
use rustix::io::Errno;

/// The numbers in a folder of `/proc`.
fn numbers_in(path: &ShortPath) -> Vec<usize> {
    let opened = proc::open_folder(CWD, path.get());
    let entries =
        opened.and_then(rustix::fs::Dir::new).into_iter().flatten().map_while(|entry| entry.ok());
    entries.filter_map(|entry| proc::parse(entry.file_name().to_bytes(), 10)).collect()
}

/// A thread of the process that has not ended. A main thread that has left shows no descriptors.
pub fn live_thread(pid: u32) -> Option<u32> {
    let has_memory = |&thread: &usize| {
        proc::number(ShortPath::new(format_args!("/proc/{pid}/task/{thread}/statm")).get())
            .is_some_and(|pages| pages != 0)
    };
    numbers_in(&ShortPath::new(format_args!("/proc/{pid}/task")))
        .into_iter()
        .find(has_memory)
        .map(|thread| thread as u32)
}

/// Whether the process's main thread has begun to end.
pub fn is_exiting(pid: u32) -> bool {
    const EXITING: usize = 4;
    // The command's name may hold any bytes. The flags are the seventh field after it.
    let flags = |line: &[u8]| {
        proc::parse(
            line.rsplit(|&byte| byte == b')').next()?.split(|&byte| byte == b' ').nth(7)?,
            10,
        )
    };
    let stat = proc::open(ShortPath::new(format_args!("/proc/{pid}/stat")).get());
    stat.and_then(|stat| proc::find_in_lines(stat.as_fd(), flags))
        .is_ok_and(|flags| flags.is_some_and(|flags| flags & EXITING != 0))
}

/// Opens only the path, which is harmless whatever the number stands for.
pub fn find_descriptor(thread: u32, fd: u32) -> Result<OwnedFd, Errno> {
    let path = ShortPath::new(format_args!("/proc/{thread}/fd/{fd}"));
    number::open(|| rustix::fs::open(path.get(), OFlags::PATH | OFlags::CLOEXEC, Mode::empty()))
}

/// The processes that have a lock like a holder's on any file.
fn possible_holders() -> Result<Vec<u32>> {
    let mut pids = Vec::new();
    let listed = lock_list::find(|lock| {
        let pid = lock.only_byte? >> 32;
        pids.extend((1..=1 << 22).contains(&pid).then_some(pid as u32));
        None::<()>
    });
    match listed {
        // Without the whole list, any process may be one.
        Err(error) if error.kind() == ErrorKind::Unsupported => {
            let all = numbers_in(&ShortPath::new(format_args!("/proc")));
            return if all.is_empty() {
                Err(error)
            } else {
                Ok(all.into_iter().map(|pid| pid as u32).collect())
            };
        }
        other => other?,
    };
    pids.sort_unstable();
    pids.dedup();
    Ok(pids)
}

/// Offers each deleted record of this folder that is still held to `visit`, until it answers.
pub fn find<T>(
    directory: &Directory,
    mut visit: impl FnMut(&Record, RecordFile) -> Option<T>,
) -> Result<Option<T>> {
    let directory = directory.opened()?;
    if directory.is_complete {
        return Ok(None);
    }
    let link = |path: ShortPath| {
        rustix::fs::readlinkat(CWD, path.get(), Vec::new()).map(std::ffi::CString::into_bytes)
    };
    let mut folder = link(ShortPath::of(directory.fd.as_fd())).map_err(os_error)?;
    folder.push(b'/');
    let mut is_complete = true;
    for thread in possible_holders()?.into_iter().filter_map(live_thread) {
        for fd in numbers_in(&ShortPath::new(format_args!("/proc/{thread}/fd"))) {
            let is_inside = link(ShortPath::new(format_args!("/proc/{thread}/fd/{fd}")))
                .is_ok_and(|path| path.starts_with(&folder));
            let is_deleted = |found: &OwnedFd| {
                rustix::fs::fstat(found).is_ok_and(|stat| stat.st_nlink == 0 && stat.st_size > 0)
            };
            let Some(found) = is_inside
                .then(|| find_descriptor(thread, fd as u32).ok())
                .flatten()
                .filter(is_deleted)
            else {
                continue;
            };
            let file = RecordFile::new(proc::reopen(found, true).map_err(os_error)?)?;
            is_complete = false;
            if let Ok(record) = Record::read(file.file.get()?)
                && let Some(answer) = visit(&record, file)
            {
                return Ok(Some(answer));
            }
        }
    }
    if is_complete {
        directory.mark_complete();
    }
    Ok(None)
}
