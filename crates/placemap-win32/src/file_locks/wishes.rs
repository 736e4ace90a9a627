//! What each waiter wants, written as shared locks in the zone of [`marks`].
//!
//! Of two locks on a byte the kernel names only one, so a picture cannot tell waiters apart. Each
//! different wish therefore has a slot, with a field for either end of its range. A field holds one
//! lock: its start is the number's high bits, and its length is one more than the low ones.
//!
//! The slots are grouped by age. A waiter sets its new locks before it ends the old ones, and time
//! moves it only upwards. So a search from below finds it wherever it has come meanwhile.

use super::byte_lock::{self, Kind};
use super::marks::{self, ZONE};
use super::scatter;
use placemap::Result;
use std::ops::Range;
use std::os::fd::BorrowedFd;

/// The highest age of a waiter.
pub const OLDEST: u32 = 14;
const LOW_BITS: u32 = 31;
/// No lock reaches its end, so those of two fields never merge.
const FIELD_LEN: u64 = 1 << 33;
const SLOT_LEN: u64 = 2 * FIELD_LEN;
const SLOT_BITS: u32 = 14;
const GROUP_LEN: u64 = SLOT_LEN << SLOT_BITS;
/// Those who insist come first, and of those alike the shared ones. Age 0 is the lanes' place.
const GROUPS_OF_AN_AGE: u64 = 4;
/// How many slots a wish may have, in case that others are there.
const CHOICES: u64 = 8;

/// The bytes of all slots for those who are older.
fn above(age: u32) -> Range<u64> {
    let start_of = |age: u32| ZONE.start + u64::from(age) * GROUPS_OF_AN_AGE * GROUP_LEN;
    start_of(age + 1)..start_of(OLDEST + 1)
}

#[derive(Clone, Copy, PartialEq)]
pub struct Slot {
    start: u64,
}

impl Slot {
    fn around(offset: u64) -> Self {
        Self { start: offset - offset % SLOT_LEN }
    }

    fn bytes(self) -> Range<u64> {
        self.start..self.start + SLOT_LEN
    }

    fn field(self, index: u64) -> Range<u64> {
        let start = self.start + index * FIELD_LEN;
        start..start + FIELD_LEN
    }

    fn read_field(self, fd: BorrowedFd, index: u64) -> Option<u64> {
        let field = self.field(index);
        let mark = marks::find(fd, &field)?;
        let (high, low) = (mark.start.checked_sub(field.start)?, mark.end - mark.start - 1);
        Some(high << LOW_BITS | low)
    }

    /// Tells whether the kernel has allowed it.
    fn write_field(self, fd: BorrowedFd, index: u64, number: u64) -> Result<bool> {
        let start = self.field(index).start + (number >> LOW_BITS);
        byte_lock::set(fd, Some(Kind::Shared), &(start..start + number % (1 << LOW_BITS) + 1))
    }

    /// The wish that other descriptions have here. Half of one, or another program's lock, is none.
    fn read(self, fd: BorrowedFd) -> Option<Wish> {
        let group = (self.start - ZONE.start) / GROUP_LEN;
        let wish = Wish {
            bytes: self.read_field(fd, 0)?..self.read_field(fd, 1)?,
            kind: if group % 2 == 1 { Kind::Exclusive } else { Kind::Shared },
            age: (group / GROUPS_OF_AN_AGE) as u32,
            insists: group % GROUPS_OF_AN_AGE < 2,
        };
        let belongs_here = wish.slots().any(|slot| slot == self);
        belongs_here.then_some(wish)
    }
}

#[derive(PartialEq)]
pub struct Wish {
    pub bytes: Range<u64>,
    pub kind: Kind,
    /// From 1 to [`OLDEST`].
    pub age: u32,
    /// For the moment, the waiter lets no later call overtake it.
    pub insists: bool,
}

impl Wish {
    fn slots(&self) -> impl Iterator<Item = Slot> {
        let group = u64::from(self.age) * GROUPS_OF_AN_AGE
            + 2 * u64::from(!self.insists)
            + u64::from(self.kind == Kind::Exclusive);
        (1..=CHOICES).map(move |choice| {
            let hash = scatter([choice, self.bytes.start, self.bytes.end, choice]);
            Slot { start: ZONE.start + group * GROUP_LEN + (hash >> (64 - SLOT_BITS)) * SLOT_LEN }
        })
    }

    /// Makes this the description's only wish, and gives where that is now. The caller repeats it,
    /// since another waiter may have taken the same slot, or another program's lock be in the way.
    pub fn show(&self, fd: BorrowedFd, present: Option<Slot>) -> Result<Option<Slot>> {
        let has_room = |slot: &Slot| {
            byte_lock::any(fd, &slot.bytes()).is_none() || slot.read(fd).as_ref() == Some(self)
        };
        let still_right = present.filter(|&present| self.slots().any(|slot| slot == present));
        let choices = || still_right.into_iter().chain(self.slots());
        // A shared lock of another program may cover them all, and still allows ours.
        let choice = choices().find(has_room).or_else(|| choices().next());
        let Some(slot) = choice.filter(|&slot| Some(slot) != present) else { return Ok(present) };
        let is_written = slot.write_field(fd, 0, self.bytes.start)?
            && slot.write_field(fd, 1, self.bytes.end)?;
        let (kept, left) = if is_written { (Some(slot), present) } else { (present, Some(slot)) };
        if let Some(left) = left {
            byte_lock::set(fd, None, &left.bytes())?;
        }
        Ok(kept)
    }

    /// Whether `is_it` says so of one that another description shows, and that is older than `age`.
    pub fn any_above(fd: BorrowedFd, age: u32, mut is_it: impl FnMut(Self) -> bool) -> bool {
        any_in(fd, above(age), &mut is_it)
    }
}

/// Among whole `slots`, from below. The kernel names one lock at a time, in no order.
fn any_in(fd: BorrowedFd, slots: Range<u64>, is_it: &mut impl FnMut(Wish) -> bool) -> bool {
    let Some(lock) = byte_lock::any(fd, &slots) else { return false };
    // Another program's lock may cover many.
    let first = Slot::around(lock.bytes.start.max(slots.start));
    let last = Slot::around(lock.bytes.end.min(slots.end) - 1);
    any_in(fd, slots.start..first.start, is_it)
        || first.read(fd).is_some_and(&mut *is_it)
        || any_in(fd, last.bytes().end..slots.end, is_it)
}
