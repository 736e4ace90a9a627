//! The locks that one process has through one open file.
//!
//! Windows stacks them, and unlocks only what was locked. The kernel knows one kind for each byte.
//! So they are listed here, and the kernel is told the strongest for each byte.

use super::byte_lock::{self, Kind};
use super::marks::{self, CALM, Calm, Lane};
use super::{Identity, identity, link_to};
use crate::abi::descriptor;
use crate::abi::error::{fail, io_error, os_error, require};
use crate::abi::{headroom, per_process::apart_from_forks};
use placemap::{Result, os::Descriptor};
use rustix::fs::{FileType, OFlags};
use std::ops::Range;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use windows_sys::Win32::Foundation::{ERROR_INVALID_FUNCTION, ERROR_NOT_LOCKED};

#[derive(Clone)]
pub struct Lock {
    /// As the program has given it.
    range: Range<u64>,
    /// As the kernel is told it.
    pub bytes: Range<u64>,
    pub kind: Kind,
}

impl Lock {
    pub fn new(range: Range<u64>, kind: Kind) -> Self {
        Self { bytes: marks::bytes_for(&range), range, kind }
    }
}

/// The open file description that has the kernel's locks.
enum Description {
    /// No section and no child shares it, so its locks go with the handle or the process.
    Own(Descriptor),
    /// The program's, whose locks go when the program closes it.
    Borrowed(i32),
}

pub struct Holder {
    description: Description,
    /// That of the description.
    access: OFlags,
    is_anchored: bool,
    calm: Calm,
    /// While nobody has the mutex, the kernel's locks are those that [`Holder::tell_kernel`] sets.
    locks: Mutex<Vec<Lock>>,
    /// Descriptions that waiters have used. Closing one would end the program's `fcntl` locks.
    spares: Mutex<Vec<Descriptor>>,
}

pub fn overlap(a: &Range<u64>, b: &Range<u64>) -> bool {
    a.start.max(b.start) < a.end.min(b.end)
}

/// Another description of the same file, which a forked child closes.
fn reopen(fd: BorrowedFd, access: OFlags) -> Result<Descriptor> {
    headroom::check()?;
    let path = link_to(fd);
    let how = access | OFlags::CLOEXEC | OFlags::NONBLOCK;
    apart_from_forks(|| {
        let own = descriptor::open(path.as_ref(), how);
        own.inspect(Descriptor::close_on_fork).map_err(io_error)
    })
}

/// Splits `whole` where one of `locks` starts or ends, and gives the strongest kind for each part.
fn parts(
    whole: Range<u64>,
    locks: impl Iterator<Item = (Range<u64>, Kind)> + Clone,
) -> impl Iterator<Item = (Range<u64>, Option<Kind>)> {
    let mut start = whole.start;
    std::iter::from_fn(move || {
        let edges = locks.clone().flat_map(|(bytes, _)| [bytes.start, bytes.end]);
        let part = start..edges.filter(|&edge| edge > start).fold(whole.end, u64::min);
        let over_it = locks.clone().filter(|(bytes, _)| overlap(bytes, &part));
        let strongest = over_it.map(|(_, kind)| kind).max();
        start = part.end;
        (!part.is_empty()).then_some((part, strongest))
    })
}

impl Holder {
    /// One with a description of its own, if the file can be opened anew.
    pub fn apart_from(fd: BorrowedFd) -> Result<Arc<Self>> {
        require_disk(fd)?;
        let reopened = [OFlags::RDWR, OFlags::RDONLY, OFlags::WRONLY]
            .into_iter()
            .find_map(|access| reopen(fd, access).ok());
        let is_anchored =
            reopened.as_ref().is_some_and(|own| own.get().is_ok_and(byte_lock::anchor));
        let own = match reopened {
            Some(own) => own,
            None => Descriptor::duplicate(fd).inspect(Descriptor::close_on_fork)?,
        };
        Self::new(access_of(own.get()?)?, Description::Own(own), is_anchored)
    }

    /// The caller uses the result only while that number stands for this description.
    pub fn borrowing(fd: BorrowedFd) -> Result<Arc<Self>> {
        let is_anchored = false;
        Self::new(access_of(fd)?, Description::Borrowed(fd.as_raw_fd()), is_anchored)
    }

    fn new(access: OFlags, description: Description, is_anchored: bool) -> Result<Arc<Self>> {
        headroom::check()?;
        Ok(Arc::new(Self {
            description,
            access,
            is_anchored,
            calm: Calm::default(),
            locks: Mutex::default(),
            spares: Mutex::default(),
        }))
    }

    fn is_borrowing(&self) -> bool {
        matches!(self.description, Description::Borrowed(_))
    }

    fn spares(&self) -> MutexGuard<'_, Vec<Descriptor>> {
        self.spares.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn has_descriptors(&self) -> bool {
        !self.is_borrowing() || !self.spares().is_empty()
    }

    /// Another description of the file, which has no locks.
    pub fn take_spare(&self) -> Result<Descriptor> {
        let spare = self.spares().pop();
        spare.map_or_else(|| reopen(self.fd()?, OFlags::RDONLY), Ok)
    }

    pub fn keep_spare(&self, spare: Descriptor) {
        let mut spares = self.spares();
        if spares.try_reserve(1).is_ok() {
            spares.push(spare);
        }
    }

    pub fn fd(&self) -> Result<BorrowedFd<'_>> {
        match &self.description {
            Description::Own(own) => own.get(),
            // SAFETY: the number is not negative, and the program keeps it open during its call.
            Description::Borrowed(number) => Ok(unsafe { BorrowedFd::borrow_raw(*number) }),
        }
    }

    /// Whether another description may have a mark that matters to this one.
    pub fn sees_marks(&self) -> Result<bool> {
        Ok(!self.calm.lasts() && self.calm.look(self.fd()?)?)
    }

    fn set(&self, kind: Option<Kind>, bytes: &Range<u64>) -> Result<bool> {
        if let (Description::Own(own), true) = (&self.description, self.is_anchored)
            && let Some(is_granted) = byte_lock::set_if_anchored(own.as_raw_fd(), kind, bytes)
        {
            return Ok(is_granted);
        }
        byte_lock::set(self.fd()?, kind, bytes)
    }

    fn list(&self) -> MutexGuard<'_, Vec<Lock>> {
        self.locks.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn has_shared(&self, bytes: &Range<u64>) -> bool {
        self.list().iter().any(|held| held.kind == Kind::Shared && overlap(&held.bytes, bytes))
    }

    /// Whether one of these locks would refuse such a lock to another holder.
    pub fn excludes(&self, kind: Kind, bytes: &Range<u64>) -> bool {
        let clashes = |held: &Lock| self.to_others(held.kind).max(kind) == Kind::Exclusive;
        self.list().iter().any(|held| clashes(held) && overlap(&held.bytes, bytes))
    }

    /// How other holders see a lock of that kind. Linux gives no shared lock to a description that
    /// cannot read.
    pub fn to_others(&self, kind: Kind) -> Kind {
        if self.access == OFlags::WRONLY { Kind::Exclusive } else { kind }
    }

    /// Makes the kernel's locks on `bytes` agree with `locks`. Gives `false` if it refuses one.
    fn tell_kernel(&self, locks: &[Lock], bytes: &Range<u64>) -> Result<bool> {
        let cannot_write = self.access == OFlags::RDONLY;
        let in_kernel = |kind| if cannot_write { Kind::Shared } else { self.to_others(kind) };
        let all = locks.iter().map(|lock| (lock.bytes.clone(), in_kernel(lock.kind)));
        let on_bytes = marks::around_zone(bytes).into_iter().flat_map(|it| parts(it, all.clone()));

        let to_mark = if cannot_write { Lane::Exclusive.picture(bytes) } else { 0..0 };
        let exclusive = locks.iter().filter(|lock| lock.kind == Kind::Exclusive);
        let marks = exclusive.map(|lock| (Lane::Exclusive.picture(&lock.bytes), Kind::Shared));

        for (part, kind) in on_bytes.chain(parts(to_mark, marks)) {
            if !self.set(kind, &part)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    pub fn try_lock(&self, lock: &Lock) -> Result<bool> {
        let mut locks = self.list();
        // An exclusive lock excludes those of its own handle too.
        if lock.kind == Kind::Exclusive && locks.iter().any(|it| overlap(&it.range, &lock.range)) {
            return Ok(false);
        }
        if locks.len() == locks.capacity() {
            headroom::of(2 * size_of_val(&locks[..]))?;
        }
        // The kernel lets two shared locks in, though a mark makes one exclusive. So each holder
        // locks first and looks second: of two that come together, one at least sees the other.
        let needs_mark = self.access == OFlags::RDONLY && lock.kind == Kind::Exclusive;
        let has_rival = || {
            let is_shared = self.to_others(lock.kind) == Kind::Shared;
            (needs_mark || is_shared && !self.calm.lasts())
                && self.fd().is_ok_and(|fd| marks::in_the_way(fd, lock.kind, &lock.bytes).is_some())
        };
        // Only this look refuses, so that one of those two gets the lock in the end.
        while !has_rival() {
            locks.push(lock.clone());
            let is_granted = self.tell_kernel(&locks, &lock.bytes);
            if is_granted == Ok(true) && needs_mark {
                std::thread::sleep(CALM);
            }
            if is_granted == Ok(true) && !has_rival() {
                return Ok(true);
            }
            locks.pop();
            self.tell_kernel(&locks, &lock.bytes)?;
            if !is_granted? {
                break;
            }
            byte_lock::pause_at_random(Duration::ZERO);
        }
        Ok(false)
    }

    /// Removes one lock of exactly that range: an exclusive one first.
    pub fn unlock(&self, range: &Range<u64>) -> Result<()> {
        let mut locks = self.list();
        let matching = (0..locks.len()).filter(|&index| locks[index].range == *range);
        let Some(index) = matching.max_by_key(|&index| locks[index].kind) else {
            return fail(ERROR_NOT_LOCKED);
        };
        let gone = locks.swap_remove(index);
        self.tell_kernel(&locks, &gone.bytes).map(drop)
    }
}

/// A child that another thread is just starting shares the description, so closing is not enough.
impl Drop for Holder {
    fn drop(&mut self) {
        if self.is_borrowing() {
            return;
        }
        for lock in self.list().iter() {
            // If this fails, the lock goes with the description.
            _ = self.tell_kernel(&[], &lock.bytes);
        }
    }
}

pub fn require_disk(fd: BorrowedFd) -> Result<Identity> {
    let stat = rustix::fs::fstat(fd).map_err(os_error)?;
    require(FileType::from_raw_mode(stat.st_mode).is_file(), ERROR_INVALID_FUNCTION)?;
    Ok(identity(&stat))
}

fn access_of(fd: BorrowedFd) -> Result<OFlags> {
    Ok(rustix::fs::fcntl_getfl(fd).map_err(os_error)? & OFlags::RWMODE)
}
