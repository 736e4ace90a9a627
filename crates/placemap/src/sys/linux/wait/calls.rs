//! Waiting.

use super::hold_up::{HoldUps, Meeting, could_be_taken};
use super::object::Object;
use super::obstacle::{Obstacle, PULSE, Rivals};
use super::page::standing::{self, FREE, LEFT, WAITING};
use super::page::{Kind, Slot, Thread, manner};
use super::queue::{Decision, Locked, Locks};
use super::signals::{Signal, change_if_idle, is_owner, signal};
use super::sync::{self, AtomicU32, Blocked};
use crate::model::{Result, Woken};
use std::cell::{Cell, RefCell};
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::time::Duration;

pub const MOST_OBJECTS: usize = 64;
/// How often a waiter looks for which an object has no slot left.
const POLL: Duration = Duration::from_millis(5);
/// How often a waiter looks at a public object, where a call may have left work undone.
const PUBLIC_POLL: Duration = Duration::from_millis(250);

/// What a waiter does once it has its places, which it keeps meanwhile. For as long as that gives
/// `true`, it does it again after each sleep, and at least once in [`POLL`].
pub type Chore<'a> = Option<&'a dyn Fn() -> bool>;

/// A waiter's place in the queue of one object.
#[derive(Clone, Copy)]
struct Place<'a> {
    number: usize,
    /// What to sleep on, and what it held under the lock.
    bell: (&'a AtomicU32, u32),
}

/// What a look at the objects is for.
#[derive(Clone, Copy, PartialEq)]
enum Aim {
    Wait,
    /// A waiter with a chore has no decision. So each signaller asks it, and the chore comes first.
    WaitWithChore,
    /// The time has passed.
    LastTry,
    /// It takes nothing more: the thread has left the wait by a panic or a jump, or a last try
    /// cannot succeed.
    GiveUp,
}

/// What was taken for a wait and does not end it, as the signal that gives it back.
type Surplus<const N: usize> = [Option<Signal>; N];

/// How one look at the objects ends.
enum Step<'a, const N: usize> {
    Done(Option<Woken>, Surplus<N>),
    Outwait(Obstacle, &'a Object),
    Sleep { longest: Duration, places: [Option<Place<'a>>; N] },
}

/// One wait for at most `N` objects. An object that comes again has no lock and no place of its own.
struct Wait<'a, const N: usize> {
    objects: &'a [&'a Object],
    manner: u8,
    /// It has a place in the queue of every private object, or in none. It may lack that of a public one.
    places: [Option<Place<'a>>; N],
    decision: Decision,
    hold_ups: HoldUps<N>,
}

fn is_repeated(objects: &[&Object], index: usize) -> bool {
    objects[..index].iter().any(|&earlier| std::ptr::eq(earlier, objects[index]))
}

fn can_take(locked: &Locked) -> bool {
    locked.object.shape.take(locked.page.state(), locked.me).is_some()
}

/// Whether it is a public manual event that stays set. A wait that is held up needs no turn at that.
fn is_set_for_all(object: &Object) -> bool {
    let state = object.page().state();
    let is_manual = object.shape.kind == Kind::ManualEvent;
    is_manual && object.is_public() && state.value != 0 && !state.is_pulsing
}

/// Leaves a public object's queue without its lock. A grant is the result, or else is given back.
fn slip_out(object: &Object, number: usize, keeps_grant: bool) -> Option<bool> {
    let slot = object.page().slots.get(number)?;
    if Thread(slot.waiter.load(Relaxed)) != object.this_thread() {
        return None;
    }
    let seen = slot.standing.compare_exchange(WAITING, LEFT, AcqRel, Acquire).err()?;
    let is_abandoned = standing::grant_in(seen)?;
    slot.standing.store(if keeps_grant { FREE } else { standing::returned(is_abandoned) }, Release);
    keeps_grant.then_some(is_abandoned)
}

/// Tells whether it was an abandoned mutex.
fn take(locked: &Locked) -> bool {
    let before = locked.page.state();
    locked.set_state(locked.object.shape.take(before, locked.me).unwrap_or(before));
    if is_owner(locked.object, before, locked.me) {
        locked.object.depth.fetch_add(1, Relaxed);
    }
    before.is_abandoned
}

impl<'a, const N: usize> Wait<'a, N> {
    /// It never waits for one lock while it has another, so their order does not matter. It also
    /// tells whether it has them all.
    fn lock_all(&mut self, aim: Aim, blocked: &Blocked) -> Result<(Locks<'a, N>, bool), Meeting> {
        let mut locks = Locks([const { None }; N]);
        let (mut needs_more, mut left_out) = (false, None);
        for (index, &object) in self.objects.iter().enumerate() {
            if is_repeated(self.objects, index) {
                continue;
            }
            let mut locked = Locked::try_among(self.objects.len(), object, blocked);
            if self.places[index].is_none() {
                locked = locked.and_then(Locked::if_settled);
            }
            let met = match locked {
                Ok(locked) => {
                    self.hold_ups.note_lock(index);
                    locks.0[index] = Some(locked);
                    continue;
                }
                Err(obstacle) if !object.is_public() => {
                    self.hold_ups.pause(sync::now());
                    return Err(Meeting { index, obstacle });
                }
                Err(obstacle) => Meeting { index, obstacle },
            };
            let is_asked = self.is_asked_at_a_private_object();
            if self.hold_ups.is_too_long(met, is_asked, sync::now()) || aim == Aim::GiveUp {
                continue;
            }
            // The objects that it has cannot change. So one look at one other shows all at one moment.
            if aim == Aim::LastTry && self.manner != manner::ALL && left_out.is_none() {
                left_out = Some(object);
                continue;
            }
            needs_more = true;
            // Later locks would be in the way of a holder that gets on. Beside one that does not,
            // the other objects' times run meanwhile.
            if !self.hold_ups.was_still() {
                break;
            }
        }
        if (needs_more || left_out.is_some_and(could_be_taken))
            && let Some(met) = self.hold_ups.youngest()
        {
            return Err(met);
        }
        self.hold_ups.note_look();
        let has_all = self.unlocked(&locks).next().is_none();
        Ok((locks, has_all))
    }

    /// It takes no lock, so the answer may be out of date.
    fn is_asked_at_a_private_object(&self) -> bool {
        self.objects.iter().zip(&self.places).any(|(object, place)| {
            !object.is_public() && place.is_some_and(|it| object.page().asked() == Some(it.number))
        })
    }

    /// Leaves the queues whose locks it lacks. The first grant there ends the wait, if it `wants_one`.
    fn slip_out(&mut self, locks: &Locks<'a, N>, wants_one: bool) -> Option<Woken> {
        let mut woken = None;
        for (index, &object) in self.objects.iter().enumerate() {
            if let Some(place) = self.places[index].take_if(|_| locks.0[index].is_none())
                && let Some(abandoned) =
                    slip_out(object, place.number, wants_one && woken.is_none())
            {
                woken = Some(Woken { index, abandoned });
            }
        }
        woken
    }

    /// A child that a handler has forked amid the wait does not have its parent's.
    fn slot(&self, index: usize, locked: &Locked<'a>) -> Option<&'a Slot> {
        let slot = locked.page.slots.get(self.places[index]?.number)?;
        let is_own = Thread(slot.waiter.load(Relaxed)) == locked.me;
        (is_own && slot.standing.load(Relaxed) != FREE).then_some(slot)
    }

    fn is_asked(&self, index: usize, locked: &Locked<'a>) -> bool {
        self.slot(index, locked).is_some()
            && locked.asked() == self.places[index].map(|it| it.number)
    }

    /// Whether that object has been taken for this wait, and whether it was an abandoned mutex.
    fn granted(&self, index: usize, locked: &Locked<'a>) -> Option<bool> {
        standing::grant_in(self.slot(index, locked)?.standing.load(Relaxed))
    }

    /// All that was taken for it, apart from the object that ends it. A stalled one may have several.
    /// A public object gets its part back through the slot, which nothing can hold up.
    fn surplus(&mut self, locks: &Locks<'a, N>, woken: Option<Woken>) -> Surplus<N> {
        let mut surplus = [None; N];
        for (index, locked) in locks.each().filter(|it| Some(it.0) != woken.map(|it| it.index)) {
            let Some(is_abandoned) = self.granted(index, locked) else { continue };
            if let Some(slot) = self.slot(index, locked).filter(|_| locked.object.is_public()) {
                slot.standing.store(standing::returned(is_abandoned), Release);
                self.places[index] = None;
                continue;
            }
            surplus[index] = match locked.object.shape.kind {
                Kind::ManualEvent => None,
                Kind::AutoEvent => Some(Signal::Set),
                Kind::Semaphore => Some(Signal::Post(1)),
                Kind::Mutex => Some(Signal::Release { is_abandoned }),
            };
        }
        surplus
    }

    fn take_one(&self, locks: &Locks<'a, N>, aim: Aim) -> Option<Woken> {
        let woken = locks.each().find_map(|(index, locked)| {
            self.granted(index, locked).map(|abandoned| Woken { index, abandoned })
        });
        // A waiter in the queues waits for its turn.
        let is_due = |index: usize, it: &Locked<'a>| {
            self.places[index].is_none()
                || self.is_asked(index, it)
                || is_owner(it.object, it.page.state(), it.me)
                || aim == Aim::LastTry && is_set_for_all(it.object)
        };
        woken.or_else(|| {
            let event = self.unlocked(locks).find(|&(_, object)| is_set_for_all(object));
            let event = event.map(|(index, _)| Woken { index, abandoned: false });
            let end = event.map_or(N, |event| event.index);
            let found =
                locks.each().find(|&(index, it)| index < end && is_due(index, it) && can_take(it));
            found.map(|(index, locked)| Woken { index, abandoned: take(locked) }).or(event)
        })
    }

    /// The objects whose locks it does without.
    fn unlocked(&self, locks: &Locks<'a, N>) -> impl Iterator<Item = (usize, &'a Object)> {
        let objects = self.objects;
        let all = objects.iter().copied().enumerate();
        all.filter(move |&(index, _)| locks.0[index].is_none() && !is_repeated(objects, index))
    }

    fn take_all(&self, locks: &Locks<'a, N>, aim: Aim) -> Option<Woken> {
        let is_quiet =
            |it: &Locked| it.asked().is_none() || aim == Aim::LastTry && is_set_for_all(it.object);
        let is_due = locks.each().any(|(index, locked)| self.is_asked(index, locked))
            || locks.each().all(|(_, locked)| is_quiet(locked));
        let can_take_all = locks.each().all(|(_, locked)| can_take(locked))
            && self.unlocked(locks).all(|(_, object)| is_set_for_all(object));
        if !is_due || !can_take_all {
            return None;
        }
        let mut first_abandoned = None;
        for (index, locked) in locks.each() {
            if take(locked) {
                first_abandoned.get_or_insert(index);
            }
        }
        Some(Woken { index: first_abandoned.unwrap_or(0), abandoned: first_abandoned.is_some() })
    }

    fn leave_queues(&mut self, locks: &Locks<'a, N>) {
        for (index, locked) in locks.each() {
            if let Some(slot) = self.slot(index, locked) {
                slot.standing.store(FREE, Release);
            }
        }
        (self.places, self.decision) = ([None; N], Decision::NONE);
    }

    fn join_queues(&mut self, locks: &mut Locks<'a, N>) {
        for index in 0..self.objects.len() {
            let (Some(locked), None) = (&mut locks.0[index], self.places[index]) else { continue };
            let Some(number) = locked.enqueue(self.manner, index) else {
                if locked.object.is_public() {
                    continue;
                }
                return self.leave_queues(locks);
            };
            let bell = &locked.page.slots[number].bell;
            self.places[index] = Some(Place { number, bell: (bell, bell.load(Relaxed)) });
        }
    }

    /// Says no to those who have asked, and gives the longest sleep that misses nothing.
    fn stay_in_queues(&mut self, locks: &Locks<'a, N>) -> Duration {
        let mut longest = Duration::MAX;
        for (index, locked) in locks.each() {
            let (Some(slot), Some(place)) = (self.slot(index, locked), self.places[index]) else {
                if locked.object.is_public() {
                    (self.places[index], longest) = (None, POLL);
                    continue;
                }
                self.leave_queues(locks);
                return POLL;
            };
            slot.is_stalled.store(0, Relaxed);
            slot.decision.store(self.decision.number(), Relaxed);
            if self.is_asked(index, locked) {
                locked.pass(slot);
            }
            self.places[index] =
                Some(Place { bell: (&slot.bell, slot.bell.load(Relaxed)), ..place });
            // Nobody rings when an owner is killed, or when the answer of another has come.
            let may_lose_owner =
                locked.object.shape.kind == Kind::Mutex && locked.object.has_file();
            if may_lose_owner || locked.asked().is_some_and(|asked| asked != place.number) {
                // One look serves the whole queue, so most of a crowd look less often.
                longest = longest.min(PULSE * (1 + place.number as u32 / 16).min(10));
            } else if locked.object.is_public() {
                longest = longest.min(PUBLIC_POLL);
            }
        }
        longest
    }

    fn look(&mut self, aim: Aim, blocked: &Blocked) -> Step<'a, N> {
        let objects = self.objects;
        let is_private = || !objects.iter().any(|object| object.is_public());
        let is_in_vain = aim == Aim::LastTry
            && self.manner == manner::ALL
            && !is_private()
            && !self.objects.iter().all(|object| could_be_taken(object));
        let aim = if is_in_vain { Aim::GiveUp } else { aim };
        let (mut locks, has_all) = match self.lock_all(aim, blocked) {
            Ok(locked) => locked,
            Err(met) => return Step::Outwait(met.obstacle, objects[met.index]),
        };
        let wants_one = aim != Aim::GiveUp && self.manner != manner::ALL;
        let slipped = if has_all { None } else { self.slip_out(&locks, wants_one) };
        let woken = match aim {
            _ if wants_one => slipped.or_else(|| self.take_one(&locks, aim)),
            Aim::GiveUp => None,
            _ => self.take_all(&locks, aim),
        };
        if woken.is_some() || matches!(aim, Aim::LastTry | Aim::GiveUp) {
            let surplus = self.surplus(&locks, woken);
            self.leave_queues(&locks);
            // Otherwise a thread that waits in a loop has the locks again whenever they run.
            if locks.release() == Rivals::Starved {
                std::thread::yield_now();
            }
            return Step::Done(woken, surplus);
        }
        // Another user could make a public object's slot point to any decision.
        if self.manner == manner::ANY
            && aim == Aim::Wait
            && !self.decision.is_open()
            && is_private()
        {
            self.decision = Decision::open(locks.0[0].as_ref().map_or(0, |locked| locked.me.id()));
        }
        self.join_queues(&mut locks);
        let longest = self.stay_in_queues(&locks);
        Step::Sleep { longest: if has_all { longest } else { POLL }, places: self.places }
    }

    #[inline(never)]
    fn run(
        objects: &'a [&'a Object],
        manner: u8,
        timeout: Option<Duration>,
        mut chore: Chore,
    ) -> Option<Woken> {
        // It is borrowed only while signals are blocked, so a handler that jumps finds it whole.
        let wait = RefCell::new(Self {
            objects,
            manner,
            places: [None; N],
            decision: Decision::NONE,
            hold_ups: HoldUps::NONE,
        });
        let was_still = Cell::new(false);
        let look = |aim| {
            let blocked = Blocked::new();
            wait.borrow_mut().hold_ups.start_try(was_still.take());
            wait.borrow_mut().look(aim, &blocked)
        };
        let give_up = || loop {
            match look(Aim::GiveUp) {
                Step::Outwait(obstacle, object) => obstacle.outwait(object),
                Step::Done(_, surplus) => return give_back(objects, &surplus),
                Step::Sleep { .. } => return,
            }
        };
        let start = sync::now();
        let left =
            || timeout.map_or(Duration::MAX, |time| time.saturating_sub(sync::now() - start));
        let mut until_chore = if chore.is_some() { Duration::ZERO } else { Duration::MAX };
        let (woken, surplus) = sync::if_left(&give_up, || {
            loop {
                let aim = if chore.is_some() { Aim::WaitWithChore } else { Aim::Wait };
                let is_late = left().is_zero();
                match look(if is_late { Aim::LastTry } else { aim }) {
                    Step::Done(woken, surplus) => return (woken, surplus),
                    Step::Outwait(obstacle, object) => {
                        let longest = if is_late { Duration::MAX } else { left() };
                        was_still.set(obstacle.outwait_within(longest, object));
                    }
                    Step::Sleep { longest, places } => {
                        let bells = places.iter().flatten().map(|place| place.bell);
                        sync::sleep_on_all(bells, longest.min(left()).min(until_chore));
                        chore = chore.filter(|chore| chore());
                        until_chore = if chore.is_some() { POLL } else { Duration::MAX };
                    }
                }
            }
        });
        give_back(objects, &surplus);
        woken
    }
}

fn give_back(objects: &[&Object], surplus: &[Option<Signal>]) {
    for (object, surplus) in objects.iter().zip(surplus) {
        // A semaphore may have been raised to its maximum meanwhile.
        _ = surplus.map(|surplus| signal(object, surplus));
    }
}

#[inline]
fn take_if_idle(object: &Object) -> Option<Woken> {
    let me = if object.shape.kind == Kind::Mutex { object.this_thread() } else { Thread(0) };
    let before = change_if_idle(object, |state| object.shape.take(state, me))?;
    if is_owner(object, before, me) {
        object.depth.fetch_add(1, Relaxed);
    }
    Some(Woken { index: 0, abandoned: before.is_abandoned })
}

/// Waits for the first of 1 to 64 objects that can be taken, or for `all` at once, which differ.
#[inline]
pub fn wait(
    objects: &[&Object],
    all: bool,
    timeout: Option<Duration>,
    chore: Chore,
) -> Option<Woken> {
    if let Some(woken) = (!all || objects.len() == 1).then(|| take_if_idle(objects[0])).flatten() {
        return Some(woken);
    }
    let [object] = objects else {
        let manner = if all { manner::ALL } else { manner::ANY };
        return Wait::<MOST_OBJECTS>::run(objects, manner, timeout, chore);
    };
    let state = object.page().state();
    if timeout == Some(Duration::ZERO) {
        if object.shape.kind != Kind::Mutex && !state.is_busy && state.value == 0 {
            return None;
        }
    } else if !state.is_busy {
        let mut woken = None;
        sync::spin_until(|| {
            woken = take_if_idle(object);
            woken.is_some()
        });
        if woken.is_some() {
            return woken;
        }
    }
    Wait::<1>::run(objects, manner::THIS_ALONE, timeout, chore)
}
