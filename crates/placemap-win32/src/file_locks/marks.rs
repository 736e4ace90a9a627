//! Shared locks in a zone far beyond any file, which say something of a range of its bytes.
//!
//! The zone starts with lanes, each a picture of the file, and the waiters' wishes follow. Locks of
//! `LockFileEx` leave it out, so those on a whole file disturb no mark. This is version 1; any other
//! locks [`OTHER_VERSION`].

use super::byte_lock::{self, Found, Kind};
use placemap::{ErrorKind, Result};
use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

const LANE_LEN: u64 = 1 << 44;
/// Higher offsets all have this place in a lane. So the marks of two lanes never touch.
const LAST_PICTURED: u64 = LANE_LEN - 2;
/// It lies off the round numbers that programs lock.
pub const ZONE: Range<u64> = 0x5A5A << 48..0x5A9A << 48;
const OTHER_VERSION: Range<u64> = ZONE.start + 1..ZONE.start + 2;
/// One more than the last byte that a lock of `LockFileEx` covers.
const LOCKS_END: u64 = byte_lock::END - 1;

/// The number is the lane's place in the zone. The first place has no pictures, since a mark there
/// would merge with a lock that ends at the zone.
#[derive(Clone, Copy)]
pub enum Lane {
    /// The shared lock on these bytes stands for an exclusive one. Its holder may not write.
    Exclusive = 1,
    /// Somebody waits for a lock on these bytes. Calls for other bytes need not read the wishes.
    Wanted = 2,
}

impl Lane {
    fn start(self) -> u64 {
        ZONE.start + self as u64 * LANE_LEN
    }

    /// Where the mark for those bytes lies.
    pub fn picture(self, bytes: &Range<u64>) -> Range<u64> {
        if bytes.is_empty() {
            return 0..0;
        }
        let (first, last) = (bytes.start.min(LAST_PICTURED), (bytes.end - 1).min(LAST_PICTURED));
        self.start() + first..self.start() + last + 1
    }

    /// Whether another description has a mark that may stand for some of those bytes.
    pub fn has_mark(self, fd: BorrowedFd, bytes: &Range<u64>) -> bool {
        // A lock that leaves the lane is another program's.
        let is_in_lane =
            |lock: &Range<u64>| self.start() <= lock.start && lock.end < self.start() + LANE_LEN;
        find(fd, &self.picture(bytes)).is_some_and(|mark| is_in_lane(&mark))
    }
}

/// The lock that the kernel names on those bytes of the zone, if it is of the sort that marks are.
pub fn find(fd: BorrowedFd, bytes: &Range<u64>) -> Option<Range<u64>> {
    let lock = byte_lock::any(fd, bytes)?;
    (lock.kind == Kind::Shared && !lock.is_classic).then_some(lock.bytes)
}

/// A holder that has found no mark takes shared locks for so long with no other look. So whoever
/// sets an [exclusive](Lane::Exclusive) mark lets this time pass, and then sees those locks.
pub const CALM: Duration = Duration::from_micros(200);

/// Until when a holder goes by its last look, in nanoseconds of the monotonic clock.
#[derive(Default)]
pub struct Calm(AtomicU64);

fn now() -> u64 {
    let time = crate::time::clock::read(libc::CLOCK_MONOTONIC);
    time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64
}

impl Calm {
    pub fn lasts(&self) -> bool {
        now() < self.0.load(Relaxed)
    }

    /// Whether another description may have a mark. Most often none has, and one call tells.
    pub fn look(&self, fd: BorrowedFd) -> Result<bool> {
        let before = now();
        if byte_lock::any(fd, &ZONE).is_none() {
            self.0.store(before + CALM.as_nanos() as u64, Relaxed);
            return Ok(false);
        }
        match byte_lock::any(fd, &OTHER_VERSION) {
            Some(lock) if lock.bytes == OTHER_VERSION => Err(ErrorKind::UnknownVersion.into()),
            _ => Ok(true),
        }
    }
}

/// The bytes that stand for a range of `LockFileEx`. Offsets in the zone share the byte after it.
pub fn bytes_for(range: &Range<u64>) -> Range<u64> {
    if range.is_empty() {
        return 0..0;
    }
    let byte_for =
        |offset| if ZONE.contains(&offset) { ZONE.end } else { offset.min(LOCKS_END - 1) };
    byte_for(range.start)..byte_for(range.end - 1) + 1
}

/// The parts before and after the zone. Either may be empty.
pub fn around_zone(bytes: &Range<u64>) -> [Range<u64>; 2] {
    [bytes.start..bytes.end.min(ZONE.start), bytes.start.max(ZONE.end)..bytes.end]
}

/// Like [`byte_lock::in_the_way`], with the locks that a mark makes exclusive.
pub fn in_the_way(fd: BorrowedFd, kind: Kind, bytes: &Range<u64>) -> Option<Found> {
    around_zone(bytes).iter().find_map(|part| {
        let lock = byte_lock::any(fd, part)?;
        if kind == Kind::Exclusive || Lane::Exclusive.has_mark(fd, part) {
            return Some(lock);
        }
        byte_lock::in_the_way(fd, kind, part)
    })
}
