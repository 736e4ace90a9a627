//! Opening, making and listing names.
//!
//! An opener asks the [record](super::record) for the holders, and reopens one's descriptor
//! through `/proc`. The holder takes no part, so it may be stopped.

use super::directory::{Directory, RecordFile, is_linked};
use super::holder::{self, Hold};
use super::orphans;
use super::record::{self, Record};
use crate::model::{Access, Error, ErrorKind, Name, Result};
use crate::sys::linux::kernel::proc::{self, ShortPath};
use crate::sys::linux::kernel::{descriptor::number, file, syscall::os_error};
use crate::sys::linux::section::layout::{Backing, Layout};
use crate::sys::linux::section::object::{Object, Open};
use rustix::fd::{AsFd, BorrowedFd};
use rustix::io::Errno;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// Why no holder could be reached.
#[derive(Clone, Copy)]
struct Obstacle {
    /// How long it may take to pass by itself.
    patience: Duration,
    why: &'static str,
}

/// The holder may also be dying, or forking.
const UNSEEN: Obstacle = Obstacle {
    patience: Duration::from_secs(2),
    why: "no holder of the name can be reached: it is in another PID namespace, or has closed its descriptor",
};

/// A holder looks like this for a moment while it starts another program.
const FORBIDDEN: Obstacle = Obstacle {
    patience: Duration::from_millis(30),
    why: "the kernel forbids reaching the holder of the name: it has another group id, or is not dumpable",
};

enum Attempt {
    Held(Open, Hold),
    Absent,
    Again(Obstacle),
}

/// Reopens a holder's descriptor, unless that is gone, out of reach, or another file by now.
fn reach(record: &Record, pid: u32, fd: u32, obstacle: &mut Obstacle) -> Result<Option<Open>> {
    let mut found = orphans::find_descriptor(pid, fd);
    if matches!(found, Err(Errno::NOENT | Errno::ACCESS | Errno::PERM)) {
        let Some(thread) = orphans::live_thread(pid) else { return Ok(None) };
        found = orphans::find_descriptor(thread, fd);
    }
    let found = match found {
        Ok(found) => found,
        Err(errno @ (Errno::MFILE | Errno::NFILE | Errno::NOMEM)) => return Err(os_error(errno)),
        Err(errno) => {
            if matches!(errno, Errno::ACCESS | Errno::PERM) {
                *obstacle = FORBIDDEN;
            }
            return Ok(None);
        }
    };
    if !file::is_file(found.as_fd(), record.identity())? {
        return Ok(None);
    }
    let layout = record.layout()?;
    let is_file = layout.backing == Backing::File;
    if is_file {
        number::check_streams();
    }
    let writable = !is_file || layout.protection.access_given().covers(Access::WRITE);
    Object::adopt(proc::reopen(found, writable).map_err(os_error)?, layout).map(Some)
}

fn try_open(directory: &Directory, key: &ShortPath, name: &Name) -> Result<Attempt> {
    let (kept, is_orphan) = match directory.open_record(key.get())? {
        Some(kept) => (kept, false),
        None => {
            let is_held = |kept: &RecordFile| {
                kept.0.get().and_then(|fd| file::find_lock(fd, 1 << 32, 0)) != Ok(None)
            };
            let found = orphans::find(directory, |record, kept| {
                (record.name() == name.units() && is_held(&kept)).then_some(kept)
            })?;
            let Some(kept) = found else { return Ok(Attempt::Absent) };
            (kept, true)
        }
    };
    let (fd, mut obstacle) = (kept.0.get()?, UNSEEN);
    let record = Record::read(fd)?;
    let Some(object) = record::find_holder(fd, |pid, fd| reach(&record, pid, fd, &mut obstacle))?
    else {
        return Ok(if directory.retire(key.get(), fd)? {
            Attempt::Absent
        } else {
            Attempt::Again(obstacle)
        });
    };
    if record.name() != name.units() {
        return Err(Error::new(ErrorKind::Busy, "another live name has the same hash"));
    }
    if !record::enrol(fd, &object)? || !is_orphan && !is_linked(fd)? {
        return Ok(Attempt::Again(UNSEEN));
    }
    let hold = holder::hold(kept, *key, &object)?;
    Ok(Attempt::Held(object, hold))
}

/// Opens the section called `name`, or with `create` makes it. Also tells whether it existed.
pub fn open_or_create(
    name: &Name,
    create: Option<&dyn Fn() -> Result<Open>>,
) -> Result<(Open, Hold, bool)> {
    static SWEPT: AtomicBool = AtomicBool::new(false);
    let (key, start, mut fresh) = (Directory::key(name.units()), Instant::now(), None);
    loop {
        let directory = Directory::open()?;
        if create.is_some() && !SWEPT.swap(true, Relaxed) {
            // This only tidies up.
            directory.sweep(|_, _| {}).unwrap_or(());
        }
        match try_open(&directory, &key, name)? {
            Attempt::Held(object, hold) => return Ok((object, hold, true)),
            Attempt::Again(obstacle) if start.elapsed() < obstacle.patience => {
                std::thread::sleep(Duration::from_micros(200))
            }
            Attempt::Again(obstacle) => {
                return Err(Error::new(ErrorKind::AccessDenied, obstacle.why));
            }
            Attempt::Absent => {
                let object = fresh.take().map_or_else(create.ok_or(ErrorKind::NotFound)?, Ok)?;
                if let Some(kept) =
                    directory.publish(key.get(), &Record::new(name, &object), &object)?
                {
                    let hold = holder::hold(kept, key, &object)?;
                    return Ok((object, hold, false));
                }
                fresh = Some(object);
            }
        }
    }
}

/// Joins the holders of a record that another process has sent.
pub fn join(sent: BorrowedFd, object: &Open) -> Result<Hold> {
    let kept = RecordFile::new(proc::reopen(sent, true).map_err(os_error)?)?;
    let key = Directory::key(Record::read(kept.0.get()?)?.name());
    record::enrol(kept.0.get()?, object)?;
    holder::hold(kept, key, object)
}

/// A live name.
pub struct Listed {
    pub name: Name,
    pub layout: Layout,
    pub identity: file::Identity,
    /// In ascending order.
    pub holders: Vec<u32>,
}

pub fn list() -> Result<Vec<Listed>> {
    let (directory, mut all) = (Directory::open()?, Vec::new());
    let mut add = |record: &Record, fd: BorrowedFd| {
        let mut holders = Vec::new();
        let listed = record::find_holder(fd, |pid, _| {
            holders.push(pid);
            Ok(None::<()>)
        });
        holders.sort_unstable();
        holders.dedup();
        if let (Ok(name), Ok(layout), Ok(_), false) =
            (Name::from_utf16(record.name()), record.layout(), listed, holders.is_empty())
        {
            all.push(Listed { name, layout, identity: record.identity(), holders });
        }
    };
    directory.sweep(&mut add)?;
    let mut seen = std::collections::HashSet::new();
    orphans::find(&directory, |record, kept| {
        if seen.insert(record.identity()) {
            add(record, kept.0.get().ok()?);
        }
        None::<()>
    })?;
    Ok(all)
}
