//! Telling the changes of a doomed file's holders from those of a program that comes after them.
//!
//! On Windows the file goes with a killed holder, so what `fopen` writes afterwards is a new file.
//! Here it is the same one. So the holders record how they leave it, and a file that looks otherwise
//! stays. If a record cannot be written or is lost in a race, the file stays too.
//!
//! A record is an extended attribute with the [`Bounds`] of one process, whose threads take turns.
//! It allows for a change while that is made. Afterwards it has the exact `mtime` and length. It cannot
//! have the exact `ctime`, since to write it changes that. Its version is that of the [note](super::doom).

use crate::abi::per_process::generation;
use crate::sync::futex;
use crate::time::clock;
use rustix::fs::{Stat, XattrFlags};
use std::ffi::CStr;
use std::os::fd::BorrowedFd;
use std::path::Path;
use std::sync::atomic::{AtomicI64, AtomicU32, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

/// A process has the one that its id chooses.
pub const RECORDS: [&CStr; 8] = [
    c"user.placemap.0",
    c"user.placemap.1",
    c"user.placemap.2",
    c"user.placemap.3",
    c"user.placemap.4",
    c"user.placemap.5",
    c"user.placemap.6",
    c"user.placemap.7",
];

/// An empty attribute of a file that a holder has mapped for writing.
pub const MAPPED: &CStr = c"user.placemap.mapped";

/// Times are in nanoseconds since 1970. Each of these is how long a record allows for a change.
const SECOND: i64 = 1_000_000_000;
const FOR_WRITES: i64 = 30_000_000;
/// An open file's further writes in that second leave the record as wide as it is, which is quicker.
const EXACT_WRITES: u32 = 256;

/// What a holder is about to do to the file.
#[derive(Clone, Copy)]
pub enum Change {
    /// It ends at that offset. That of an append is not known, and is given as the highest.
    Write {
        end: u64,
    },
    Length(u64),
    /// Anything else, after which the file is at least so long.
    AtLeast(u64),
}

/// In a record, it allows for any `mtime`.
const ANY_TIME: i64 = i64::MIN;

/// What a record allows for. The ends count.
#[derive(Clone, Copy)]
struct Bounds {
    /// For the file's `ctime`, which no program can set.
    earliest: i64,
    latest: i64,
    /// Its `mtime`, or [`ANY_TIME`].
    written: i64,
    shortest: i64,
    longest: i64,
}

fn nanoseconds(seconds: i64, rest: i64) -> i64 {
    seconds.saturating_mul(SECOND).saturating_add(rest)
}

fn now() -> i64 {
    let time = clock::read(libc::CLOCK_REALTIME);
    nanoseconds(time.tv_sec, time.tv_nsec)
}

fn time_of(file: &Stat) -> i64 {
    nanoseconds(file.st_ctime, file.st_ctime_nsec as i64)
}

fn time_of_write(file: &Stat) -> i64 {
    nanoseconds(file.st_mtime, file.st_mtime_nsec as i64)
}

/// A store through a view changes the time, with no call of ours.
fn is_mapped(file: &Stat) -> bool {
    placemap::os::file_use(file.st_dev, file.st_ino).writable
}

fn has_been_mapped(fd: BorrowedFd) -> bool {
    rustix::fs::fgetxattr(fd, MAPPED, &mut [0_u8; 0]).is_ok()
}

impl Bounds {
    /// The file keeps its contents. Its attributes may change for a second, as by this record.
    fn of(file: &Stat) -> Self {
        Self {
            earliest: time_of(file).min(now() - SECOND),
            latest: now() + SECOND,
            written: time_of_write(file),
            shortest: file.st_size,
            longest: file.st_size,
        }
    }

    fn before(file: &Stat, change: Change) -> Self {
        let length = |len| i64::try_from(len).unwrap_or(i64::MAX);
        let (time, len) = match change {
            Change::Write { end } => (FOR_WRITES, length(end).max(file.st_size)),
            Change::Length(len) => (SECOND, length(len)),
            Change::AtLeast(len) => (SECOND, length(len).max(file.st_size)),
        };
        let (shortest, longest) = (file.st_size.min(len), file.st_size.max(len));
        Self { latest: now() + time, written: ANY_TIME, shortest, longest, ..Self::of(file) }
    }

    fn has_time_of(&self, file: &Stat) -> bool {
        (self.earliest..=self.latest).contains(&time_of(file))
            && [ANY_TIME, time_of_write(file)].contains(&self.written)
    }

    fn allows(&self, file: &Stat) -> bool {
        self.has_time_of(file) && (self.shortest..=self.longest).contains(&file.st_size)
    }

    /// It is five little-endian numbers.
    fn write(self, fd: BorrowedFd) {
        let record = RECORDS[std::process::id() as usize % RECORDS.len()];
        let words = [self.earliest, self.latest, self.written, self.shortest, self.longest]
            .map(i64::to_le_bytes);
        // Without the record, the file stays.
        _ = rustix::fs::fsetxattr(fd, record, words.as_flattened(), XattrFlags::empty());
    }

    fn read(entry: &Path, record: &CStr) -> Option<Self> {
        let mut words = [[0; 8]; 5];
        rustix::fs::lgetxattr(entry, record, words.as_flattened_mut()).ok()?;
        let [earliest, latest, written, shortest, longest] = words.map(i64::from_le_bytes);
        Some(Self { earliest, latest, written, shortest, longest })
    }
}

/// Whether the file is as its holders may have left it.
pub fn covers(entry: &Path) -> bool {
    let Ok(file) = rustix::fs::lstat(entry) else { return false };
    let records = RECORDS.map(|record| Bounds::read(entry, record));
    let any = |test: &dyn Fn(&Bounds) -> bool| records.iter().flatten().any(test);
    // One holder may have set its length, and another its time. A new link changes the time too, and
    // the data then outlasts this name anyway.
    let has_time = any(&|it| it.has_time_of(&file))
        || file.st_nlink > 1
        || rustix::fs::lgetxattr(entry, MAPPED, &mut [0_u8; 0]).is_ok();
    let exact = records.iter().flatten().filter(|it| it.shortest == it.longest);
    let has_last_length =
        exact.max_by_key(|it| it.latest).is_some_and(|it| it.longest == file.st_size);
    has_time && has_last_length || any(&|it| it.allows(&file))
}

/// Records the file as it is.
pub fn settle(fd: BorrowedFd) {
    let Ok(file) = rustix::fs::fstat(fd) else { return };
    if is_mapped(&file) {
        // Without it, a store keeps the file.
        _ = rustix::fs::fsetxattr(fd, MAPPED, &[], XattrFlags::CREATE);
    }
    let bounds = Bounds::of(&file);
    bounds.write(fd);
    // This thread has been stopped before its record arrived.
    if now() > bounds.latest {
        Bounds::of(&file).write(fd);
    }
}

/// What this process's open files have in common whose inodes are equal modulo the number of these.
struct Desk {
    /// The thread that has it, under the low bits of its generation, or 0. Also [`WANTED`].
    turn: AtomicU32,
    /// Whose record allows for any write, and until when.
    file: AtomicU64,
    is_wide_until: AtomicI64,
}

static DESKS: [Desk; 61] = [const {
    Desk { turn: AtomicU32::new(0), file: AtomicU64::new(0), is_wide_until: AtomicI64::new(0) }
}; 61];

/// Somebody may wait for the turn.
const WANTED: u32 = 1 << 31;
const THREAD_BITS: u32 = 22;

impl Desk {
    fn in_turn<T>(&self, act: impl FnOnce() -> T) -> T {
        let me = ((generation() as u32) << THREAD_BITS | futex::thread_id()) & !WANTED;
        if self.turn.compare_exchange(0, me, SeqCst, SeqCst).is_err() {
            self.wait_for_turn(me);
        }
        let result = act();
        if self.turn.swap(0, SeqCst) & WANTED != 0 {
            futex::wake(&self.turn, 1);
        }
        result
    }

    /// It takes over a turn that a `fork` or a signal has interrupted, and any other after a second.
    #[cold]
    fn wait_for_turn(&self, me: u32) {
        let deadline = Instant::now() + Duration::from_secs(1);
        loop {
            let other = self.turn.fetch_or(WANTED, SeqCst) & !WANTED;
            let left = deadline.saturating_duration_since(Instant::now());
            let can_end = other != 0 && other != me && other >> THREAD_BITS == me >> THREAD_BITS;
            if can_end && !left.is_zero() {
                futex::sleep(&self.turn, other | WANTED, Some(left));
            } else if self
                .turn
                .compare_exchange(other | WANTED, me | WANTED, SeqCst, SeqCst)
                .is_ok()
            {
                return;
            }
        }
    }
}

/// One open file's part in the records.
#[derive(Default)]
pub struct Surety {
    /// A number for the file, or 0 while it has no note.
    file: AtomicU64,
    /// How many writes there have been since a time less than a second ago.
    writes: AtomicU32,
    counted_from: AtomicI64,
}

impl Surety {
    /// The file has a note from now on.
    pub fn begin(&self, (device, inode): super::Identity) {
        self.file.store((inode ^ device.rotate_left(40)).max(1), SeqCst);
    }

    /// Runs `act`, which makes the change.
    #[inline]
    pub fn during<T>(&self, fd: BorrowedFd, change: Change, act: impl FnOnce() -> T) -> T {
        let file = self.file.load(SeqCst);
        if file == 0 {
            return act();
        }
        let desk = &DESKS[file as usize % DESKS.len()];
        desk.in_turn(|| {
            let is_busy = matches!(change, Change::Write { .. }) && self.count_write();
            let until = desk.is_wide_until.swap(0, SeqCst);
            let is_covered = desk.file.swap(file, SeqCst) == file
                && (FOR_WRITES * 2 / 3..=FOR_WRITES).contains(&(until - now()));
            let until = match is_busy {
                true if is_covered => until,
                // Only its length tells a mapped file from another program's, so that stays exact.
                true if !has_been_mapped(fd) => announce(fd, Change::Write { end: u64::MAX }),
                _ => {
                    announce(fd, change);
                    0
                }
            };
            let result = act();
            if now() < until {
                desk.is_wide_until.store(until, SeqCst);
            } else {
                settle(fd);
            }
            result
        })
    }

    /// Tells whether it is beyond the exact ones.
    fn count_write(&self) -> bool {
        if !(0..SECOND).contains(&(now() - self.counted_from.load(SeqCst))) {
            self.counted_from.store(now(), SeqCst);
            self.writes.store(0, SeqCst);
        }
        self.writes.fetch_add(1, SeqCst) >= EXACT_WRITES
    }
}

/// Gives the time until which the record allows for the change.
fn announce(fd: BorrowedFd, change: Change) -> i64 {
    let Ok(file) = rustix::fs::fstat(fd) else { return 0 };
    let bounds = Bounds::before(&file, change);
    bounds.write(fd);
    bounds.latest
}
