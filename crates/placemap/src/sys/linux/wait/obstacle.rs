//! Sleeping until an object's lock is free or its question answered, and waking those who do.

use super::object::Object;
use super::page::{Page, demand};
use super::sync;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

/// How often a thread looks whether the one that it waits for is alive.
pub const PULSE: Duration = Duration::from_millis(20);
/// One who has slept so long for a lock has lacked a processor, or the holder has.
const STARVATION: Duration = Duration::from_millis(2);

/// Why a call must wait, with no lock held and with signals open, before it tries again.
#[derive(Clone, Copy, PartialEq)]
pub enum Obstacle {
    Lock,
    Question,
}

impl Obstacle {
    pub fn outwait(self, object: &Object) {
        self.outwait_within(Duration::MAX, object);
    }

    /// Tells whether it has slept, and the obstacle has not stirred meanwhile.
    pub fn outwait_within(self, longest: Duration, object: &Object) -> bool {
        match self {
            Self::Lock => outwait_lock(longest, object),
            Self::Question => {
                let asked = &object.page().header.asked;
                let seen = asked.load(Relaxed);
                seen != 0
                    && !sync::spin_until(|| asked.load(Relaxed) != seen)
                    && sync::sleep(asked, seen, PULSE.min(longest))
            }
        }
    }
}

fn outwait_lock(longest: Duration, object: &Object) -> bool {
    let Page { header, .. } = object.page();
    // A signal may have woken thousands, which must leave the processors to the lock's holder.
    let crowd = object.page().used_slots().len() as u32 / 64;
    if crowd == 0 && sync::spin_until(|| header.holder.load(Relaxed) == 0) {
        return false;
    }
    let seen = header.demand.fetch_max(demand::WANTED, SeqCst).max(demand::WANTED);
    sync::after_announcing();
    if header.holder.load(SeqCst) == 0 {
        return false;
    }
    let pulse = if object.is_public() { PULSE } else { PULSE * (1 + crowd) };
    let start = sync::now();
    let was_still = sync::sleep(&header.demand, seen, pulse.min(longest));
    if sync::now() - start >= STARVATION {
        header.demand.store(demand::STARVED, SeqCst);
    }
    was_still
}

/// Those who have slept for a lock, if any.
#[derive(PartialEq)]
pub enum Rivals {
    Patient,
    Starved,
}

pub fn unlock(page: Page) {
    page.header.holder.store(0, SeqCst);
    wake_rivals([page]);
}

/// It follows the release of those pages' locks.
pub fn wake_rivals<'a>(pages: impl IntoIterator<Item = Page<'a>>) -> Rivals {
    sync::after_announcing();
    let mut is_one_starved = false;
    for Page { header, .. } in pages {
        if header.demand.load(SeqCst) != demand::NONE {
            is_one_starved |= header.demand.swap(demand::NONE, SeqCst) == demand::STARVED;
            sync::wake_all(&header.demand);
        }
    }
    if is_one_starved { Rivals::Starved } else { Rivals::Patient }
}
