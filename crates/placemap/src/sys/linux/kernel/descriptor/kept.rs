//! Descriptors that outlast a call.
//!
//! The program may close one and reuse its number. So each has an entry in a table, and is checked
//! against that before each use and before it is closed.

use super::{limit, number};
use crate::model::{Error, ErrorKind, Result};
use crate::sys::linux::kernel::file::{self, Identity};
use crate::sys::linux::kernel::syscall::{abi, fcntl, os_error, syscall};
use crate::sys::linux::kernel::table::{Table, Zeroed};
use rustix::fd::{AsFd, AsRawFd, BorrowedFd, IntoRawFd, OwnedFd};
use rustix::fs::OFlags;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64, AtomicUsize};

const TAKEN_AWAY: Error =
    Error::new(ErrorKind::InvalidHandle, "the program has closed the object's descriptor");

#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    Plain = 1,
    /// It serves this process alone, and a forked child closes it at once.
    Private,
    /// The program may have `fcntl` locks on the file, which closing would release.
    ProgramFile,
}

/// In the place of a role: a `ProgramFile` that has no owner, and waits for those locks to go.
const PARKED: u8 = 4;

struct Entry {
    /// That of the owner, or 0. The kernel gives a number out anew only after it was closed.
    serial: AtomicU32,
    role: AtomicU8,
    /// If not 0, the description's `F_SETSIG` number. It has no effect on these files, is cheaper
    /// to read than the identity, and tells ours from another open of the same file.
    tag: AtomicU8,
    /// It counts in `LOW`.
    is_low: AtomicBool,
    identity: [AtomicU64; 2],
}

// SAFETY: it holds only numbers and a flag.
unsafe impl Zeroed for Entry {}

static ENTRIES: Table<Entry, 1024> = Table::new();
static SERIALS: AtomicU32 = AtomicU32::new(0);
/// How many have a number that the program could use.
static LOW: AtomicUsize = AtomicUsize::new(0);
/// Above the highest number that has been `Private`, and that has been parked.
static PRIVATE_END: AtomicUsize = AtomicUsize::new(0);
static PARKED_END: AtomicUsize = AtomicUsize::new(0);
static PARKED_COUNT: AtomicUsize = AtomicUsize::new(0);

#[derive(Debug)]
pub struct Descriptor {
    number: u32,
    serial: u32,
}

impl Descriptor {
    /// Takes over a description that the library has just opened, and nobody else has.
    pub fn own(fd: OwnedFd, role: Role, identity: Identity) -> Result<Self> {
        let kept = Self::adopt(fd, role, identity)?;
        // Emulators pass these numbers through unchanged.
        let tag = 34 + kept.serial % 27;
        // SAFETY: the command takes a number.
        if unsafe { fcntl(kept.unchecked(), abi::F_SETSIG, tag as usize) }.is_ok() {
            kept.entry()?.tag.store(tag as u8, Relaxed);
        }
        Ok(kept)
    }

    /// Like [`own`](Self::own). The program may have locks on the file, which this call must leave.
    pub fn own_beside_program(fd: OwnedFd, role: Role, identity: Identity) -> Result<Self> {
        Self::own(fd, Role::ProgramFile, identity).inspect(|kept| kept.set_role(role))
    }

    /// Takes over any descriptor of the file with that identity.
    pub fn adopt(fd: OwnedFd, role: Role, identity: Identity) -> Result<Self> {
        let low = Self::enter(number::lift(fd).map_err(os_error)?, role, identity, true)?;
        let soft = number::crowded(LOW.load(Relaxed) - 1);
        let soft = soft.filter(|&soft| number::is_missed(low.number as i32, soft));
        match soft.and_then(|soft| number::duplicate_high(low.unchecked(), soft)) {
            Some(high) => Ok(Self::enter(high, role, identity, false).unwrap_or(low)),
            None => Ok(low),
        }
    }

    /// [`adopt`](Self::adopt) for a descriptor whose identity is not known yet.
    pub fn new(fd: OwnedFd, role: Role) -> Result<Self> {
        let identity = file::identity(fd.as_fd())?;
        Self::adopt(fd, role, identity)
    }

    /// A descriptor of our own for a file of the program's. For a `ProgramFile` it may be another
    /// description with the same access.
    pub fn duplicate(fd: BorrowedFd, identity: Identity, role: Role) -> Result<Self> {
        if role == Role::ProgramFile
            && let Some(parked) = Self::unpark(identity, || file::is_writable(fd).ok())
        {
            return Ok(parked);
        }
        match number::crowded(LOW.load(Relaxed)).and_then(|soft| number::duplicate_high(fd, soft)) {
            Some(high) => Self::enter(high, role, identity, false),
            None => Self::enter(number::duplicate(fd).map_err(os_error)?, role, identity, true),
        }
    }

    /// Takes a parked descriptor of the file, with that access. Reuse keeps their number small.
    pub fn unpark(identity: Identity, writable: impl Fn() -> Option<bool>) -> Option<Self> {
        parked().filter(|(_, entry)| entry.identity() == identity).find_map(|(number, entry)| {
            let kept = Self::take_parked(number, entry)?;
            let wanted = if writable()? { OFlags::RDWR } else { OFlags::RDONLY };
            (rustix::fs::fcntl_getfl(kept.get().ok()?).ok()? & OFlags::ACCMODE == wanted)
                .then_some(kept)
        })
    }

    fn take_parked(number: usize, entry: &Entry) -> Option<Self> {
        entry.role.compare_exchange(PARKED, Role::ProgramFile as u8, AcqRel, Relaxed).ok()?;
        PARKED_COUNT.fetch_sub(1, Relaxed);
        Some(Self { number: number as u32, serial: entry.serial.load(Acquire) })
    }

    fn enter(fd: OwnedFd, role: Role, identity: Identity, is_low: bool) -> Result<Self> {
        let entry = ENTRIES.make(fd.as_raw_fd() as usize)?;
        let number = fd.into_raw_fd() as u32;
        let serial = SERIALS.fetch_add(1, Relaxed).wrapping_add(1).max(1);
        entry.vacate(entry.serial.load(Acquire));
        if entry.role.swap(role as u8, Relaxed) == PARKED {
            PARKED_COUNT.fetch_sub(1, Relaxed);
        }
        entry.tag.store(0, Relaxed);
        entry.identity[0].store(identity.0, Relaxed);
        entry.identity[1].store(identity.1, Relaxed);
        entry.is_low.store(is_low, Relaxed);
        LOW.fetch_add(is_low.into(), Relaxed);
        if role == Role::Private {
            PRIVATE_END.fetch_max(number as usize + 1, Relaxed);
        }
        entry.serial.store(serial, Release);
        Ok(Self { number, serial })
    }

    #[inline]
    fn entry(&self) -> Result<&'static Entry> {
        let entry = ENTRIES.get(self.number as usize);
        entry.filter(|entry| entry.serial.load(Acquire) == self.serial).ok_or(TAKEN_AWAY)
    }

    #[inline]
    pub fn unchecked(&self) -> BorrowedFd<'_> {
        // SAFETY: the number is not negative. Callers have just made it, or only ask what it is.
        unsafe { BorrowedFd::borrow_raw(self.number as i32) }
    }

    /// The descriptor, if its number still stands for it.
    #[inline]
    pub fn get(&self) -> Result<BorrowedFd<'_>> {
        let (entry, fd) = (self.entry()?, self.unchecked());
        let is_ours = match entry.tag.load(Relaxed) {
            0 => file::is_file(fd, entry.identity())?,
            // SAFETY: the command takes no argument.
            tag => unsafe { fcntl(fd, abi::F_GETSIG, 0) }.map_err(os_error)? == tag.into(),
        };
        if is_ours { Ok(fd) } else { Err(TAKEN_AWAY) }
    }

    /// For callers that cannot fail: a number that no descriptor can have stands for a lost one.
    pub fn get_or_invalid(kept: Result<&Self>) -> BorrowedFd<'_> {
        // SAFETY: the kernel never gives this number out, so each use of it fails with `EBADF`.
        kept.and_then(Self::get).unwrap_or(unsafe { BorrowedFd::borrow_raw(i32::MAX) })
    }

    pub fn set_role(&self, role: Role) {
        if let Ok(entry) = self.entry() {
            if role == Role::Private {
                PRIVATE_END.fetch_max(self.number as usize + 1, Relaxed);
            }
            entry.role.store(role as u8, Relaxed);
        }
    }

    /// Makes the number stand for another description of the same file, or closes it.
    ///
    /// # Safety
    /// No borrow from [`get`](Self::get) is in use.
    pub unsafe fn replace(&self, other: Option<OwnedFd>) {
        let replaced = other.zip(self.entry().ok()).is_some_and(|(other, entry)| {
            let (from, to) = (other.as_raw_fd() as usize, self.number as usize);
            // SAFETY: the tag is a number, and the descriptor that is replaced is ours.
            let place = || unsafe {
                fcntl(other.as_fd(), abi::F_SETSIG, entry.tag.load(Relaxed).into())?;
                syscall(abi::__NR_dup3, [from, to, abi::O_CLOEXEC as usize, 0, 0, 0])
            };
            // The number may lie beyond the soft limit. Only the slowest way reaches the last one.
            place().is_ok() || limit::raised(place).is_ok() || limit::raised_aside(place).is_ok()
        });
        if !replaced {
            // SAFETY: the caller has no borrow.
            unsafe { self.close() };
        }
    }

    /// The number, unless the library itself has been given that again.
    #[inline]
    pub fn unchecked_number(&self) -> Option<i32> {
        self.entry().ok().map(|_| self.number as i32)
    }

    pub fn number(&self) -> u32 {
        self.number
    }

    /// One word that stands for the descriptor, and is never 0.
    pub fn to_word(&self) -> u64 {
        u64::from(self.serial) << 32 | u64::from(self.number)
    }

    /// # Safety
    /// The word is from [`to_word`](Self::to_word). Of the values that stand for one descriptor,
    /// none is dropped while another is in use.
    pub unsafe fn from_word(word: u64) -> Self {
        Self { number: word as u32, serial: (word >> 32) as u32 }
    }

    /// Closes it now, or parks it. Later uses fail. Tells whether a file of the program's closed.
    ///
    /// # Safety
    /// No borrow from [`get`](Self::get) is in use.
    pub unsafe fn close(&self) -> bool {
        let Ok(entry) = self.entry() else { return false };
        let is_ours =
            self.get().map_or_else(|error| error.kind() != ErrorKind::InvalidHandle, |_| true);
        let is_file = is_ours && entry.role.load(Relaxed) == Role::ProgramFile as u8;
        if is_file && file::is_locked_by_this_process(self.unchecked(), entry.identity()) {
            // A new serial takes it away from its owner.
            entry.serial.store(SERIALS.fetch_add(1, Relaxed).wrapping_add(1).max(1), Release);
            PARKED_END.fetch_max(self.number as usize + 1, Relaxed);
            PARKED_COUNT.fetch_add(1, Relaxed);
            entry.role.store(PARKED, Release);
            return false;
        }
        if entry.vacate(self.serial) && is_ours {
            // SAFETY: the number is still ours, and the entry lets only one caller get here.
            unsafe { rustix::io::close(self.number as i32) };
        }
        is_file
    }
}

impl Drop for Descriptor {
    fn drop(&mut self) {
        // SAFETY: no borrow outlives its descriptor.
        if unsafe { self.close() } {
            close_parked();
        }
    }
}

impl Entry {
    fn identity(&self) -> Identity {
        (self.identity[0].load(Relaxed), self.identity[1].load(Relaxed))
    }

    fn vacate(&self, serial: u32) -> bool {
        let is_low = self.is_low.load(Relaxed);
        let done = serial != 0 && self.serial.compare_exchange(serial, 0, AcqRel, Relaxed).is_ok();
        LOW.fetch_sub(usize::from(done && is_low), Relaxed);
        done
    }
}

fn entries(end: usize, role: u8) -> impl Iterator<Item = (usize, &'static Entry)> {
    let all = (0..end).filter_map(|number| Some((number, ENTRIES.get(number)?)));
    all.filter(move |(_, entry)| entry.role.load(Acquire) == role)
}

fn parked() -> impl Iterator<Item = (usize, &'static Entry)> {
    entries(if PARKED_COUNT.load(Relaxed) == 0 { 0 } else { PARKED_END.load(Relaxed) }, PARKED)
}

/// Closes the parked descriptors whose locks have gone.
pub fn close_parked() {
    for kept in parked().filter_map(|(number, entry)| Descriptor::take_parked(number, entry)) {
        // SAFETY: a parked descriptor has no users.
        unsafe { std::mem::ManuallyDrop::new(kept).close() };
    }
}

/// In a forked child, closes what serves only the parent. The child has no `fcntl` locks.
pub fn close_in_child() {
    for (number, entry) in entries(PRIVATE_END.load(Relaxed), Role::Private as u8) {
        let serial = entry.serial.load(Acquire);
        if serial != 0 {
            drop(Descriptor { number: number as u32, serial });
        }
    }
    close_parked();
}
