//! Names that live exactly as long as some process holds a handle, with no daemon.
//!
//! An opener asks the [record](super::record) for the holders, and reopens one's descriptor
//! through `/proc`. The holder takes no part, so it may be stopped.

use super::object::{Backing, Object, identity_of};
use super::record::{self, Directory, Record};
use crate::model::{Access, Error, ErrorKind, Name, Result};
use crate::sys::chosen::book::{Lock, Registry, Shared};
use crate::sys::chosen::kernel::{self, abi, os_error};
use crate::sys::chosen::proc::{self, ShortPath};
use rustix::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// How long an opener waits for a holder that is dying, or forking, or cannot be reached.
const PATIENCE: Duration = Duration::from_secs(2);

/// Held while a record is open but not in `HOLDERS`, so that `fork` never copies it unnoticed.
pub(crate) static LOCK: Lock = Lock::new();
pub(crate) static HOLDERS: Registry<Holder> = Registry::new();

#[derive(Debug)]
pub(crate) struct Holder {
    record: Option<OwnedFd>,
    /// Keeps open the descriptor that the lock points to.
    object: Shared<Object>,
}

impl Drop for Holder {
    fn drop(&mut self) {
        let Some(file) = self.record.take() else { return };
        let record = Record::read(file.as_fd());
        drop(file);
        // This only tidies up: a record with no holder is no name, and its next user removes it.
        if let (Ok(record), Ok(directory)) = (record, Directory::open()) {
            let key = Directory::key(record.name());
            if let Ok(Some(file)) = directory.open_record(key.get()) {
                _ = directory.retire(key.get(), file);
            }
        }
    }
}

/// One handle's share in keeping a name alive.
#[derive(Clone, Debug)]
pub(crate) struct Hold(Option<Shared<Holder>>);

impl Hold {
    fn new(record: OwnedFd, object: &Shared<Object>) -> Result<Self> {
        HOLDERS.share(Holder { record: Some(record), object: object.clone() }).map(Some).map(Self)
    }

    /// Joins the holders of a record that another process has sent.
    pub fn join(record: BorrowedFd, object: &Shared<Object>) -> Result<Self> {
        let _held = LOCK.take();
        let own = proc::reopen(record, true).map_err(os_error)?;
        Record::read(own.as_fd())?;
        record::enrol(own.as_fd(), object)?;
        Self::new(own, object)
    }

    pub fn record(&self) -> Option<BorrowedFd<'_>> {
        Some(self.0.as_ref()?.record.as_ref()?.as_fd())
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        let _held = LOCK.take();
        self.0 = None;
    }
}

enum Attempt {
    Held(Shared<Object>, Hold),
    Absent,
    Again,
}

/// Reopens a holder's descriptor, unless that is gone, out of reach, or another file by now.
fn reach(record: &Record, pid: u32, fd: u32) -> Result<Option<Shared<Object>>> {
    let path = ShortPath::new(format_args!("/proc/{pid}/fd/{fd}"));
    // Opening only the path is harmless, whatever the number stands for now.
    let found = match rustix::fs::open(path.get(), OFlags::PATH | OFlags::CLOEXEC, Mode::empty()) {
        Err(errno @ (Errno::MFILE | Errno::NFILE | Errno::NOMEM)) => return Err(os_error(errno)),
        Err(_) => return Ok(None),
        Ok(found) => found,
    };
    if identity_of(&rustix::fs::fstat(&found).map_err(os_error)?) != record.identity() {
        return Ok(None);
    }
    let layout = record.layout()?;
    let writable =
        layout.backing != Backing::File || layout.protection.access_given().covers(Access::WRITE);
    Object::adopt(proc::reopen(found, writable).map_err(os_error)?, layout).map(Some)
}

fn try_open(directory: &Directory, key: &ShortPath, name: &Name) -> Result<Attempt> {
    let Some(file) = directory.open_record(key.get())? else { return Ok(Attempt::Absent) };
    let record = Record::read(file.as_fd())?;
    let Some(object) = record::find_holder(file.as_fd(), |pid, fd| reach(&record, pid, fd))? else {
        return Ok(if directory.retire(key.get(), file)? {
            Attempt::Absent
        } else {
            Attempt::Again
        });
    };
    if record.name() != name.units() {
        return Err(Error::new(ErrorKind::Busy, "another live name has the same hash"));
    }
    if !record::enrol(file.as_fd(), &object)? || !record::is_linked(file.as_fd())? {
        return Ok(Attempt::Again);
    }
    let hold = Hold::new(file, &object)?;
    Ok(Attempt::Held(object, hold))
}

/// Opens the section called `name`, or with `create` makes it. Also tells whether it existed.
pub(super) fn open_or_create(
    name: &Name,
    create: Option<&dyn Fn() -> Result<Shared<Object>>>,
) -> Result<(Shared<Object>, Hold, bool)> {
    static SWEPT: AtomicBool = AtomicBool::new(false);
    let (directory, key) = (Directory::open()?, Directory::key(name.units()));
    if create.is_some() && !SWEPT.swap(true, Relaxed) {
        let _held = LOCK.take();
        _ = directory.sweep(|_, _| {});
    }
    let mut fresh = None;
    let deadline = Instant::now() + PATIENCE;
    loop {
        let held = LOCK.take();
        let attempt = try_open(&directory, &key, name)?;
        drop(held);
        match attempt {
            Attempt::Held(object, hold) => return Ok((object, hold, true)),
            Attempt::Again if Instant::now() < deadline => {
                std::thread::sleep(Duration::from_micros(200))
            }
            Attempt::Again => {
                let why = "no holder of the name can be reached: it is in another PID namespace, or not dumpable";
                return Err(Error::new(ErrorKind::AccessDenied, why));
            }
            Attempt::Absent => {
                let object = fresh.take().map_or_else(create.ok_or(ErrorKind::NotFound)?, Ok)?;
                let _held = LOCK.take();
                if let Some(file) =
                    directory.publish(key.get(), &Record::new(name, &object), &object)?
                {
                    let hold = Hold::new(file, &object)?;
                    return Ok((object, hold, false));
                }
                fresh = Some(object);
            }
        }
    }
}

/// A child shares its parent's locks, which carry the parent's process id. This gives it its own.
pub(crate) fn rejoin_in_child() {
    HOLDERS.for_each(|holder| {
        if let Some(inherited) = &holder.record
            && let Ok(own) = proc::reopen(inherited, true)
            && record::enrol(own.as_fd(), &holder.object) == Ok(true)
        {
            let [from, to] = [&own, inherited].map(|fd| fd.as_raw_fd() as usize);
            // SAFETY: the holder's descriptor stays open, and refers to the same file.
            _ = unsafe {
                kernel::syscall(abi::__NR_dup3, [from, to, abi::O_CLOEXEC as usize, 0, 0, 0])
            };
        }
    });
}
