//! Shared locks in a zone far beyond any file, which say something of a range of its bytes.
//!
//! The zone has lanes, and each lane is a picture of the file. Locks of `LockFileEx` leave it out,
//! so those on a whole file disturb no mark. This is version 1; any other locks [`OTHER_VERSION`].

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
const ZONE: Range<u64> = 0x5A5A << 48..0x5A9A << 48;
const OTHER_VERSION: Range<u64> = ZONE.start + 1..ZONE.start + 2;
/// One more than the last byte that a lock of `LockFileEx` covers.
const LOCKS_END: u64 = byte_lock::END - 1;
/// The highest age of a waiter.
pub const OLDEST: u32 = 14;
/// How many lanes the waiters of one age and kind have.
const LAYERS: u32 = 32;
/// The two layers from this one on are for those who find no room below.
pub const OVERFLOW: u32 = LAYERS - 2;

/// A lane for those who wait for a lock.
///
/// Of two marks on a byte the kernel names only one. So below [`OVERFLOW`], the marks in a lane are
/// the same or apart: a waiter whose range would overlap another takes another layer.
#[derive(Clone, Copy, PartialEq)]
pub struct Wanted {
    /// From 1 to [`OLDEST`].
    pub age: u32,
    pub kind: Kind,
    pub layer: u32,
}

impl Wanted {
    fn index(self) -> u32 {
        (2 * self.age + u32::from(self.kind == Kind::Exclusive)) * LAYERS + self.layer
    }

    fn from_index(index: u32) -> Self {
        let (group, layer) = (index / LAYERS, index % LAYERS);
        let kind = if group % 2 == 1 { Kind::Exclusive } else { Kind::Shared };
        Self { age: group / 2, kind, layer }
    }

    /// The bytes of all lanes for those who are older.
    pub fn above(age: u32) -> Range<u64> {
        let start_of = |age| Lane::Wanted(Self { age, kind: Kind::Shared, layer: 0 }).start();
        start_of(age + 1)..start_of(OLDEST + 1)
    }

    /// One of those whole `lanes` in which another description has a mark, and the lanes around it.
    pub fn in_use(fd: BorrowedFd, lanes: Range<u64>) -> Option<(Self, [Range<u64>; 2])> {
        let mark = byte_lock::any(fd, &lanes)?.bytes;
        // Another program's lock may reach into them.
        if !lanes.contains(&mark.start) {
            return None;
        }
        let found = Self::from_index(((mark.start - ZONE.start) / LANE_LEN) as u32);
        let start = Lane::Wanted(found).start();
        Some((found, [lanes.start..start, start + LANE_LEN..lanes.end]))
    }

    /// Whether a mark for those bytes would hide no other, and be hidden by none.
    pub fn has_room(self, fd: BorrowedFd, bytes: &Range<u64>) -> bool {
        let lane = Lane::Wanted(self);
        lane.find(fd, bytes).is_none_or(|other| lane.picture(&other) == lane.picture(bytes))
    }
}

#[derive(Clone, Copy)]
pub enum Lane {
    /// The shared lock on these bytes stands for an exclusive one. Its holder may not write.
    Exclusive,
    /// For the moment, a waiter for these bytes lets no later call overtake it.
    Insists,
    /// Somebody waits for a lock on these bytes.
    Wanted(Wanted),
}

impl Lane {
    fn start(self) -> u64 {
        // The first has no pictures, since a mark there would merge with a lock that ends at the zone.
        let index = match self {
            Self::Exclusive => 1,
            Self::Insists => 2,
            Self::Wanted(wanted) => wanted.index(),
        };
        ZONE.start + u64::from(index) * LANE_LEN
    }

    /// Where the mark for those bytes lies.
    pub fn picture(self, bytes: &Range<u64>) -> Range<u64> {
        if bytes.is_empty() {
            return 0..0;
        }
        let (first, last) = (bytes.start.min(LAST_PICTURED), (bytes.end - 1).min(LAST_PICTURED));
        self.start() + first..self.start() + last + 1
    }

    /// All that another description's mark on some of those bytes may stand for.
    pub fn find(self, fd: BorrowedFd, bytes: &Range<u64>) -> Option<Range<u64>> {
        let is_mark = |lock: &Found| lock.kind == Kind::Shared && !lock.is_classic;
        let mark = byte_lock::any(fd, &self.picture(bytes)).filter(is_mark)?.bytes;
        let (start, end) = (mark.start.checked_sub(self.start())?, mark.end - self.start());
        // A lock that leaves the lane is another program's.
        (end < LANE_LEN).then_some(start..if end > LAST_PICTURED { LOCKS_END } else { end })
    }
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
        if kind == Kind::Exclusive || Lane::Exclusive.find(fd, part).is_some() {
            return Some(lock);
        }
        byte_lock::in_the_way(fd, kind, part)
    })
}
