//! Signalling and waiting.

use super::object::Object;
use super::page::standing::{FREE, GRANTED, GRANTED_ABANDONED, LEFT, WAITING};
use super::page::{Kind, Slot, State, Thread, manner};
use super::queue::{Decision, Delay, Locked, Obstacle, PULSE, SIGNAL_PATIENCE, with_lock};
use super::sync::{self, AtomicU32, Blocked};
use crate::model::{Error, ErrorKind, Result, Woken};
use std::cell::RefCell;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::time::Duration;

pub const MOST_OBJECTS: usize = 64;
/// How often a waiter looks for which an object has no slot left.
const POLL: Duration = Duration::from_millis(5);

/// What a waiter does once it has its places, which it keeps meanwhile. For as long as that gives
/// `true`, it does it again after each sleep, and at least once in [`POLL`].
pub type Chore<'a> = Option<&'a dyn Fn() -> bool>;

#[derive(Clone, Copy, Debug)]
pub enum Signal {
    Set,
    Reset,
    Pulse,
    /// To a semaphore.
    Post(u32),
    /// The last release of a mutex, by its owner.
    Release {
        is_abandoned: bool,
    },
}

impl Signal {
    fn giving_back(kind: Kind, is_abandoned: bool) -> Option<Self> {
        match kind {
            Kind::ManualEvent => None,
            Kind::AutoEvent => Some(Self::Set),
            Kind::Semaphore => Some(Self::Post(1)),
            Kind::Mutex => Some(Self::Release { is_abandoned }),
        }
    }

    #[inline]
    fn applied_to(self, state: State, maximum: u32) -> Result<State> {
        Ok(match self {
            Self::Set => State { value: 1, ..state },
            Self::Reset => State { value: 0, ..state },
            Self::Pulse => {
                State { value: state.is_busy.into(), is_pulsing: state.is_busy, ..state }
            }
            Self::Post(count) => match state.value + u64::from(count) {
                sum if sum > maximum.into() => {
                    return Err(Error::from(ErrorKind::TooManyPosts).beyond(sum, maximum.into()));
                }
                value => State { value, ..state },
            },
            Self::Release { is_abandoned } => State { value: 0, is_abandoned, ..state },
        })
    }
}

/// Makes a change if nobody waits, and gives the state before. `change` may refuse.
#[inline]
fn change_if_idle(object: &Object, change: impl Fn(State) -> Option<State>) -> Option<State> {
    let step = |word| {
        Some(State::from_word(word))
            .filter(|state| !state.is_busy)
            .and_then(&change)
            .map(State::to_word)
    };
    object.page().header.word.fetch_update(AcqRel, Acquire, step).ok().map(State::from_word)
}

/// Gives the value that the object had.
#[inline]
pub fn signal(object: &Object, signal: Signal) -> Result<u64> {
    signal_within(object, signal, SIGNAL_PATIENCE)
}

#[inline]
fn signal_within(object: &Object, signal: Signal, patience: Duration) -> Result<u64> {
    match change_if_idle(object, |state| signal.applied_to(state, object.shape.maximum).ok()) {
        Some(before) => Ok(before.value),
        None => signal_waiters(object, signal, patience),
    }
}

#[inline(never)]
fn signal_waiters(object: &Object, signal: Signal, patience: Duration) -> Result<u64> {
    let (before, open_round) = with_lock(object, patience, |locked| {
        let locked = locked.if_settled()?;
        let before = locked.page.state();
        Ok(signal.applied_to(before, object.shape.maximum).map(|after| {
            if after != before {
                locked.signal(after);
            }
            (before.value, locked.asked().map(|_| locked.round()))
        }))
    })??;
    // The caller may next change another object of a waiter, which must have answered by then.
    if let Some(round) = open_round {
        Obstacle::Question.outwait(object);
        // The signal stands, whether or not the answer comes.
        _ = with_lock(object, patience, |it| {
            if it.round() == round { it.if_settled().map(drop) } else { Ok(()) }
        });
    }
    Ok(before)
}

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
    /// The thread has left the wait, by a panic or a jump.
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
    /// It has a place in every queue, or in none.
    places: [Option<Place<'a>>; N],
    decision: Decision,
}

type Locks<'a, const N: usize> = [Option<Locked<'a>>; N];

fn each<'l, 'a>(locks: &'l [Option<Locked<'a>>]) -> impl Iterator<Item = (usize, &'l Locked<'a>)> {
    locks.iter().enumerate().filter_map(|(index, locked)| Some((index, locked.as_ref()?)))
}

fn can_take(locked: &Locked) -> bool {
    locked.object.shape.take(locked.page.state(), locked.me).is_some()
}

fn is_owner(object: &Object, state: State, me: Thread) -> bool {
    object.shape.kind == Kind::Mutex && state.value == me.0
}

/// Whether a slot's standing is a grant, and whether that is of an abandoned mutex.
fn grant_in(standing: u8) -> Option<bool> {
    match standing {
        GRANTED => Some(false),
        GRANTED_ABANDONED => Some(true),
        _ => None,
    }
}

/// Leaves a public object's queue without its lock, and gives what had been granted.
fn slip_out(object: &Object, number: usize) -> Option<bool> {
    let slot = object.page().slots.get(number)?;
    if Thread(slot.waiter.load(Relaxed)) != object.this_thread() {
        return None;
    }
    let standing = slot.standing.compare_exchange(WAITING, LEFT, AcqRel, Acquire).err()?;
    slot.standing.store(FREE, Release);
    grant_in(standing)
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
    fn is_queued(&self) -> bool {
        self.places[0].is_some()
    }

    /// It never waits for one lock while it has another, so their order does not matter.
    fn lock_all(&self, blocked: &Blocked) -> Result<Locks<'a, N>, (Obstacle, &'a Object)> {
        let mut locks = [const { None }; N];
        for (index, &object) in self.objects.iter().enumerate() {
            if self.objects[..index].iter().any(|&earlier| std::ptr::eq(earlier, object)) {
                continue;
            }
            let mut locked = Locked::try_new(object, blocked);
            if !self.is_queued() {
                locked = locked.and_then(Locked::if_settled);
            }
            locks[index] = Some(locked.map_err(|obstacle| (obstacle, object))?);
        }
        Ok(locks)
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
        grant_in(self.slot(index, locked)?.standing.load(Relaxed))
    }

    /// All that was taken for it, apart from the object that ends it. A stalled one may have several.
    fn surplus(&self, locks: &Locks<'a, N>, woken: Option<Woken>) -> Surplus<N> {
        let mut surplus = [None; N];
        for (index, locked) in each(locks).filter(|it| Some(it.0) != woken.map(|it| it.index)) {
            let Some(is_abandoned) = self.granted(index, locked) else { continue };
            surplus[index] = Signal::giving_back(locked.object.shape.kind, is_abandoned);
        }
        surplus
    }

    fn take_one(&self, locks: &Locks<'a, N>) -> Option<Woken> {
        let woken = each(locks).find_map(|(index, locked)| {
            self.granted(index, locked).map(|abandoned| Woken { index, abandoned })
        });
        // A waiter in the queues waits for its turn.
        let is_due = |index, it: &Locked<'a>| {
            !self.is_queued()
                || self.is_asked(index, it)
                || is_owner(it.object, it.page.state(), it.me)
        };
        woken.or_else(|| {
            let (index, locked) =
                each(locks).find(|&(index, it)| is_due(index, it) && can_take(it))?;
            Some(Woken { index, abandoned: take(locked) })
        })
    }

    fn take_all(&self, locks: &Locks<'a, N>) -> Option<Woken> {
        let is_due = each(locks).any(|(index, locked)| self.is_asked(index, locked))
            || each(locks).all(|(_, locked)| locked.asked().is_none());
        if !is_due || !each(locks).all(|(_, locked)| can_take(locked)) {
            return None;
        }
        let mut first_abandoned = None;
        for (index, locked) in each(locks) {
            if take(locked) {
                first_abandoned.get_or_insert(index);
            }
        }
        Some(Woken { index: first_abandoned.unwrap_or(0), abandoned: first_abandoned.is_some() })
    }

    fn leave_queues(&mut self, locks: &Locks<'a, N>) {
        for (index, locked) in each(locks) {
            if let Some(slot) = self.slot(index, locked) {
                slot.standing.store(FREE, Release);
            }
        }
        (self.places, self.decision) = ([None; N], Decision::NONE);
    }

    /// Leaves the queues one by one, since a public object's lock cannot be had. The first grant
    /// ends the wait, if `wants_one`.
    fn withdraw(&mut self, wants_one: bool) -> (Option<Woken>, Surplus<N>) {
        let (mut woken, mut surplus) = (None, [None; N]);
        for (index, &object) in self.objects.iter().enumerate() {
            let Some(place) = self.places[index] else { continue };
            let leave = |locked: Locked<'a>| {
                Ok(self
                    .slot(index, &locked)
                    .and_then(|slot| grant_in(slot.standing.swap(FREE, Release))))
            };
            let grant = match object.is_public() {
                true => slip_out(object, place.number),
                false => with_lock(object, Duration::MAX, leave).unwrap_or(None),
            };
            match grant {
                Some(abandoned) if wants_one && woken.is_none() && self.manner != manner::ALL => {
                    woken = Some(Woken { index, abandoned });
                }
                Some(abandoned) => {
                    surplus[index] = Signal::giving_back(object.shape.kind, abandoned)
                }
                None => {}
            }
        }
        self.places = [None; N];
        (woken, surplus)
    }

    fn join_queues(&mut self, locks: &mut Locks<'a, N>) {
        for index in 0..self.objects.len() {
            let Some(locked) = &mut locks[index] else { continue };
            let Some(number) = locked.enqueue(self.manner, index) else {
                return self.leave_queues(locks);
            };
            let bell = &locked.page.slots[number].bell;
            self.places[index] = Some(Place { number, bell: (bell, bell.load(Relaxed)) });
        }
    }

    /// Says no to those who have asked, and gives the longest sleep that misses nothing.
    fn stay_in_queues(&mut self, locks: &Locks<'a, N>) -> Duration {
        let mut longest = Duration::MAX;
        for (index, locked) in each(locks) {
            let (Some(slot), Some(place)) = (self.slot(index, locked), self.places[index]) else {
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
                longest = PULSE;
            }
        }
        longest
    }

    fn look(&mut self, aim: Aim, blocked: &Blocked) -> Step<'a, N> {
        let mut locks = match self.lock_all(blocked) {
            Ok(locks) => locks,
            Err((obstacle, object)) => return Step::Outwait(obstacle, object),
        };
        let woken = match self.manner {
            _ if aim == Aim::GiveUp => None,
            manner::ALL => self.take_all(&locks),
            _ => self.take_one(&locks),
        };
        if woken.is_some() || matches!(aim, Aim::LastTry | Aim::GiveUp) {
            let surplus = self.surplus(&locks, woken);
            self.leave_queues(&locks);
            return Step::Done(woken, surplus);
        }
        let is_decided =
            || aim == Aim::Wait && !self.objects.iter().any(|object| object.is_public());
        if self.manner == manner::ANY && !self.decision.is_open() && is_decided() {
            self.decision = Decision::open(locks[0].as_ref().map_or(0, |locked| locked.me.id()));
        }
        if !self.is_queued() {
            self.join_queues(&mut locks);
        }
        Step::Sleep { longest: self.stay_in_queues(&locks), places: self.places }
    }

    #[inline(never)]
    fn run(
        objects: &'a [&'a Object],
        manner: u8,
        timeout: Option<Duration>,
        mut chore: Chore,
    ) -> Option<Woken> {
        // It is borrowed only while signals are blocked, so a handler that jumps finds it whole.
        let wait =
            RefCell::new(Self { objects, manner, places: [None; N], decision: Decision::NONE });
        let look = |aim| {
            let blocked = Blocked::new();
            wait.borrow_mut().look(aim, &blocked)
        };
        let withdraw = |wants_one| {
            let _blocked = Blocked::new();
            wait.borrow_mut().withdraw(wants_one)
        };
        let give_up = || {
            let mut delay = Delay::new(sync::GRACE);
            loop {
                match look(Aim::GiveUp) {
                    Step::Outwait(obstacle, object) if delay.outwait(obstacle, object) => {}
                    Step::Outwait(..) => return give_back(objects, &withdraw(false).1),
                    Step::Done(_, surplus) => return give_back(objects, &surplus),
                    Step::Sleep { .. } => return,
                }
            }
        };
        let start = sync::now();
        let left =
            || timeout.map_or(Duration::MAX, |time| time.saturating_sub(sync::now() - start));
        let mut until_chore = if chore.is_some() { Duration::ZERO } else { Duration::MAX };
        let (woken, surplus) = sync::if_left(&give_up, || {
            let mut delay = Delay::new(sync::GRACE);
            loop {
                let aim = if chore.is_some() { Aim::WaitWithChore } else { Aim::Wait };
                match look(if left().is_zero() { Aim::LastTry } else { aim }) {
                    Step::Done(woken, surplus) => return (woken, surplus),
                    Step::Outwait(obstacle, object) if delay.outwait(obstacle, object) => continue,
                    Step::Outwait(..) => {
                        let (woken, surplus) = withdraw(true);
                        let woken = woken.or_else(|| take_apart(objects, manner));
                        if woken.is_some() || left().is_zero() {
                            return (woken, surplus);
                        }
                    }
                    Step::Sleep { longest, places } => {
                        let bells = places.iter().flatten().map(|place| place.bell);
                        sync::sleep_on_all(bells, longest.min(left()).min(until_chore));
                    }
                }
                chore = chore.filter(|chore| chore());
                until_chore = if chore.is_some() { POLL } else { Duration::MAX };
                delay = Delay::new(sync::GRACE);
            }
        });
        give_back(objects, &surplus);
        woken
    }
}

fn give_back(objects: &[&Object], surplus: &[Option<Signal>]) {
    let start = sync::now();
    for (object, surplus) in objects.iter().zip(surplus) {
        let Some(surplus) = *surplus else { continue };
        // A semaphore may have been raised to its maximum meanwhile, or a public object be held up.
        _ = signal_within(object, surplus, (2 * sync::GRACE).saturating_sub(sync::now() - start));
    }
}

/// Looks at each object of a wait for any by itself, so that one that is held up hides no other.
fn take_apart(objects: &[&Object], manner: u8) -> Option<Woken> {
    if manner != manner::ANY {
        return None;
    }
    objects.iter().enumerate().find_map(|(index, &object)| {
        let woken = match object.is_public() {
            true => take_if_idle(object),
            false => wait(&[object], false, Some(Duration::ZERO), None),
        };
        Some(Woken { index, ..woken? })
    })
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
