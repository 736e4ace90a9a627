//! Telling the changes of a doomed file's holders from those of a program that comes after them.
//!
//! On Windows the file goes with a killed holder, so what `fopen` writes afterwards is a new file.
//! Here it is the same one. So the holders record how they leave it, and a file that looks otherwise
//! stays. If a record cannot be written or is lost in a race, the file stays too.
//!
//! The records are extended attributes, whose version is that of the [note](super::doom).

use crate::time::clock;
use rustix::fs::XattrFlags;
use std::ffi::CStr;
use std::os::fd::BorrowedFd;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU32, Ordering::SeqCst};

/// The [`Bounds`] that are exact after a change, and allow for it while it is made.
const LAST: &CStr = c"user.placemap.last";
/// Those that allow for any write in a short time. They spare a busy writer the cost of [`LAST`].
const BURST: &CStr = c"user.placemap.burst";
/// It is there if a view may store into the file. That changes its time unseen, but not its length.
const MAPPED: &CStr = c"user.placemap.mapped";
pub const RECORDS: [&CStr; 3] = [LAST, BURST, MAPPED];

/// Times are in nanoseconds since 1970. A change gets its time within one of these of its record.
const SECOND: i64 = 1_000_000_000;
const BURST_TIME: i64 = 10_000_000;
/// An open file's further writes in that second are a burst.
const EXACT_WRITES: u32 = 256;

/// What a holder is about to do to the file.
#[derive(Clone, Copy)]
pub enum Change {
    Write { end: u64 },
    Length(u64),
    Time(i64),
}

/// For the time of the file's last change, and for its length. The ends count.
#[derive(Clone, Copy, PartialEq)]
struct Bounds {
    earliest: i64,
    latest: i64,
    shortest: i64,
    longest: i64,
}

pub fn nanoseconds(seconds: i64, rest: i64) -> i64 {
    seconds.saturating_mul(SECOND).saturating_add(rest)
}

fn now(clock: libc::clockid_t) -> i64 {
    let time = clock::read(clock);
    nanoseconds(time.tv_sec, time.tv_nsec)
}

impl Bounds {
    fn exactly(file: rustix::fs::Stat) -> Self {
        let time = nanoseconds(file.st_mtime, file.st_mtime_nsec as i64);
        Self { earliest: time, latest: time, shortest: file.st_size, longest: file.st_size }
    }

    fn of(fd: BorrowedFd) -> Option<Self> {
        rustix::fs::fstat(fd).ok().map(Self::exactly)
    }

    fn with_time(self, time: i64) -> Self {
        Self { earliest: self.earliest.min(time), latest: self.latest.max(time), ..self }
    }

    fn with_length(self, len: u64) -> Self {
        let len = i64::try_from(len).unwrap_or(i64::MAX);
        Self { shortest: self.shortest.min(len), longest: self.longest.max(len), ..self }
    }

    /// A change gets a time from the kernel's last tick on.
    fn with_a_change_until(self, latest: i64) -> Self {
        self.with_time(now(libc::CLOCK_REALTIME_COARSE)).with_time(latest)
    }

    /// It is four little-endian numbers.
    fn write(self, fd: BorrowedFd, record: &CStr) {
        let words = [self.earliest, self.latest, self.shortest, self.longest].map(i64::to_le_bytes);
        // Without the record, the file stays.
        _ = rustix::fs::fsetxattr(fd, record, words.as_flattened(), XattrFlags::empty());
    }

    fn read(entry: &Path, record: &CStr) -> Option<Self> {
        let mut words = [[0; 8]; 4];
        rustix::fs::lgetxattr(entry, record, words.as_flattened_mut()).ok()?;
        let [earliest, latest, shortest, longest] = words.map(i64::from_le_bytes);
        Some(Self { earliest, latest, shortest, longest })
    }
}

/// Whether the file is as its holders may have left it.
pub fn covers(entry: &Path) -> bool {
    let Ok(file) = rustix::fs::lstat(entry).map(Bounds::exactly) else { return false };
    let has_time = |bounds: Bounds| (bounds.earliest..=bounds.latest).contains(&file.latest);
    let has_length = |bounds: Bounds| (bounds.shortest..=bounds.longest).contains(&file.longest);
    let is_mapped = rustix::fs::lgetxattr(entry, MAPPED, &mut [0; 1]).is_ok();
    Bounds::read(entry, LAST).is_some_and(|it| has_length(it) && (has_time(it) || is_mapped))
        || Bounds::read(entry, BURST).is_some_and(|it| has_length(it) && has_time(it))
}

/// Records the file as it is.
pub fn settle(fd: BorrowedFd) {
    let mut written = None;
    // It may have replaced a newer record. A holder that keeps changing the file settles it later.
    for _ in 0..4 {
        let Some(file) = Bounds::of(fd).filter(|&file| Some(file) != written) else { return };
        file.write(fd, LAST);
        written = Some(file);
    }
}

fn announce(fd: BorrowedFd, change: Change) {
    let Some(file) = Bounds::of(fd) else { return };
    let changed = match change {
        Change::Write { end } => file.with_length(end.max(file.longest as u64)),
        Change::Length(len) => file.with_length(len),
        Change::Time(time) => file.with_time(time),
    };
    changed.with_a_change_until(now(libc::CLOCK_REALTIME) + SECOND).write(fd, LAST);
}

/// One open file's part in the records.
#[derive(Default)]
pub struct Surety {
    is_doomed: AtomicBool,
    /// How many writes there have been since a time less than a second ago.
    writes: AtomicU32,
    counted_from: AtomicI64,
    /// The end of the [`BURST`] that it has recorded.
    burst_end: AtomicI64,
}

impl Surety {
    /// The file has a note from now on.
    pub fn begin(&self) {
        self.is_doomed.store(true, SeqCst);
    }

    /// It comes before a writable view can be made.
    pub fn allow_stores(&self, fd: BorrowedFd) {
        if self.is_doomed.load(SeqCst) {
            self.burst_end.store(0, SeqCst);
            // Without the record, the file stays.
            _ = rustix::fs::fsetxattr(fd, MAPPED, b"1", XattrFlags::empty());
            settle(fd);
        }
    }

    /// Runs `act`, which makes the change.
    #[inline]
    pub fn during<T>(&self, fd: BorrowedFd, change: Change, act: impl FnOnce() -> T) -> T {
        if !self.is_doomed.load(SeqCst) {
            return act();
        }
        let burst_end = self.burst_for(fd, change);
        if burst_end.is_none() {
            announce(fd, change);
        }
        let result = act();
        if burst_end.is_none_or(|end| now(libc::CLOCK_REALTIME) > end) {
            settle(fd);
        }
        result
    }

    /// The end of a recorded burst that allows for the change, if it may be part of one.
    fn burst_for(&self, fd: BorrowedFd, change: Change) -> Option<i64> {
        let start = now(libc::CLOCK_REALTIME);
        if !matches!(change, Change::Write { .. }) {
            self.burst_end.store(0, SeqCst);
            return None;
        }
        let end = self.burst_end.load(SeqCst);
        if (BURST_TIME / 2..=BURST_TIME).contains(&(end - start)) {
            return Some(end);
        }
        if !(0..SECOND).contains(&(start - self.counted_from.load(SeqCst))) {
            self.counted_from.store(start, SeqCst);
            self.writes.store(0, SeqCst);
        }
        // Only its length tells a mapped file from another program's, so that stays exact.
        let is_mapped = || rustix::fs::fgetxattr(fd, MAPPED, &mut [0; 1]).is_ok();
        if self.writes.fetch_add(1, SeqCst) < EXACT_WRITES || is_mapped() {
            return None;
        }
        // A thread that has been held up may have replaced a later end. It then records a new one.
        for _ in 0..4 {
            let end = now(libc::CLOCK_REALTIME) + BURST_TIME;
            Bounds::of(fd)?.with_length(u64::MAX).with_a_change_until(end).write(fd, BURST);
            if end - now(libc::CLOCK_REALTIME) > BURST_TIME / 2 {
                self.burst_end.store(end, SeqCst);
                return Some(end);
            }
        }
        None
    }
}
