//! Events, mutexes and semaphores. Each is one page of a section, so it has a section's name and
//! lifetime. [`wait_state`](super::wait_state) has the page's format.

use super::handle::Section;
use super::layout::{Backing, Layout};
use super::wait_state::{self, ABANDONED, AUTO_EVENT, MANUAL_EVENT, MUTEX, SEMAPHORE, State};
use super::{create, names};
use crate::model::{Access, Error, ErrorKind, Name, Protection, Result, WaitableKind, Woken};
use crate::sys::linux::kernel::descriptor::kept::{Descriptor, Role};
use crate::sys::linux::kernel::memory::{Contents, READ_WRITE, Scratch};
use crate::sys::linux::kernel::syscall::{os_error, pointer};
use crate::sys::linux::kernel::{file, machine, proc, sanitizer};
use crate::sys::linux::ledger::lock::Guarded;
use rustix::thread::futex;
use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

const OTHER_KIND: Error = Error::new(ErrorKind::InvalidHandle, "the object is of another kind");
/// How long a waiter spins before it sleeps. A sleep and a wake take about this long.
const SPIN: Duration = Duration::from_micros(20);
/// How often a waiter checks that a mutex's owner is alive.
const PULSE: Duration = Duration::from_millis(20);

#[derive(Clone, Debug)]
pub struct Waitable(Arc<Mapped>);

#[derive(Debug)]
struct Mapped {
    page: Scratch,
    kind: u32,
    /// For a mutex: the lock that shows this process alive, its token, and the process's generation.
    presence: Guarded<Option<(Descriptor, u32, usize)>>,
    section: Section,
}

/// The mutexes that a thread owns. They are abandoned when it ends.
struct Owned(RefCell<Vec<Waitable>>);

thread_local! {
    static OWNED: Owned = const { Owned(RefCell::new(Vec::new())) };
    static HAS_LIST: Cell<bool> = const { Cell::new(false) };
    static IDENTITY: Cell<(usize, u64)> = const { Cell::new((usize::MAX, 0)) };
}

impl Drop for Owned {
    fn drop(&mut self) {
        self.0
            .take()
            .iter()
            .filter(|mutex| mutex.is_mine())
            .for_each(|mutex| mutex.hand_on(ABANDONED));
    }
}

/// Makes sure that the list can take one more.
fn make_room_in_list() -> Result<()> {
    const NO_MEMORY: Error =
        Error::new(ErrorKind::OutOfAddressSpace, "no memory to record a mutex's owner");
    if !HAS_LIST.get() {
        // glibc ends the process if it lacks the memory to register the list's destructor.
        let mut trial = Vec::<u8>::new();
        trial.try_reserve_exact(2048).or(Err(NO_MEMORY))?;
        drop(std::hint::black_box(trial));
        HAS_LIST.set(true);
    }
    OWNED.try_with(|owned| owned.0.borrow_mut().try_reserve(1)).unwrap_or(Ok(())).or(Err(NO_MEMORY))
}

fn this_thread() -> u64 {
    if IDENTITY.get().0 != machine::generation() {
        let ids =
            [rustix::process::getpid(), rustix::thread::gettid()].map(|id| id.as_raw_pid() as u64);
        IDENTITY.set((machine::generation(), ids[0] << 32 | ids[1]));
    }
    IDENTITY.get().1
}

impl Waitable {
    pub fn from_section(section: Section) -> Result<Self> {
        if section.object.layout.backing != Backing::Waitable {
            return Err(OTHER_KIND);
        }
        let contents = Contents::file(section.object.fd()?, 0, READ_WRITE, false);
        let page = Scratch::anywhere(machine::page_size(), &contents)
            .map_err(|errno| contents.error(errno, 0))?;
        let mut mapped = Mapped { page, kind: 0, presence: Guarded::new(None), section };
        mapped.kind = mapped.state().check()?;
        Ok(Self(Arc::new(mapped)))
    }

    /// With a name that is taken, this opens that object and also returns `true`.
    pub fn create(name: Option<&Name>, kind: WaitableKind) -> Result<(Self, bool)> {
        let (words, fresh) = (wait_state::first_words(kind)?, Cell::new(None));
        // A mutex that starts as owned is so before it gets its name.
        let make = || {
            let object = create::with_layout(Layout::new(
                Backing::Waitable,
                machine::page_size() as u64,
                Protection::ReadWrite,
            ))?;
            file::write_all_at(object.fd()?, bytemuck::cast_slice(&words), 0)?;
            if kind == (WaitableKind::Mutex { owned: true }) {
                let nameless = Self::from_section(Section::new(object.clone(), Access::ALL, None))?;
                nameless.try_take(false)?;
                fresh.set(Some(nameless));
            }
            Ok(object)
        };
        let (object, hold, existed) = match name {
            Some(name) => names::open_or_create(name, Some(&make))
                .map(|(object, hold, existed)| (object, Some(hold), existed))?,
            None => (make()?, None, false),
        };
        if let Some(unused) = fresh.take().filter(|_| existed) {
            unused.release(1)?;
        }
        Ok((Self::from_section(Section::new(object, Access::ALL, hold))?.like(kind)?, existed))
    }

    pub fn open(name: &Name) -> Result<Self> {
        let (object, hold, _) = names::open_or_create(name, None)?;
        Self::from_section(Section::new(object, Access::ALL, Some(hold)))
    }

    /// Refuses an object of another kind.
    pub fn like(self, kind: WaitableKind) -> Result<Self> {
        if std::mem::discriminant(&self.kind()) == std::mem::discriminant(&kind) {
            Ok(self)
        } else {
            Err(OTHER_KIND)
        }
    }

    /// Its kind, and its state at this moment.
    pub fn kind(&self) -> WaitableKind {
        let (value, maximum) =
            (self.0.state().value.load(SeqCst), self.0.state().maximum.load(SeqCst));
        match self.0.kind {
            MUTEX => WaitableKind::Mutex { owned: ![0, ABANDONED].contains(&value) },
            SEMAPHORE => WaitableKind::Semaphore { count: value, maximum },
            kind => WaitableKind::Event { manual_reset: kind == MANUAL_EVENT, set: value != 0 },
        }
    }

    pub fn section(&self) -> &Section {
        &self.0.section
    }

    /// Ends the waits that a set would end, if `wake`, and leaves the event as `set` says.
    pub fn signal(&self, wake: bool, set: bool) -> Result<()> {
        let state = self.0.state();
        sanitizer::release(state);
        match self.0.kind {
            AUTO_EVENT if wake && state.grant() => return Ok(()),
            AUTO_EVENT => state.value.store(set.into(), SeqCst),
            MANUAL_EVENT => {
                state.value.store(set.into(), SeqCst);
                state.sets.fetch_add(wake.into(), SeqCst);
            }
            _ => return Err(OTHER_KIND),
        }
        if wake {
            state.announce(u32::MAX);
        }
        Ok(())
    }

    /// Releases a mutex once, or adds `count` to a semaphore. Gives the count that it had.
    pub fn release(&self, count: u32) -> Result<u32> {
        let state = self.0.state();
        sanitizer::release(state);
        match self.0.kind {
            SEMAPHORE => state.post(count),
            MUTEX if !self.is_mine() => Err(ErrorKind::NotOwner.into()),
            MUTEX => {
                if state.depth.fetch_sub(1, SeqCst) == 1 {
                    self.hand_on(0);
                }
                Ok(0)
            }
            _ => Err(OTHER_KIND),
        }
    }

    fn is_mine(&self) -> bool {
        self.0.state().owner.load(SeqCst) == this_thread()
    }

    fn hand_on(&self, value: u32) {
        let (state, identity) = (self.0.state(), self.section().object.identity);
        state.owner.store(0, SeqCst);
        state.value.store(value, SeqCst);
        state.announce(u32::MAX);
        // The list is gone while the thread ends.
        OWNED
            .try_with(|owned| {
                owned.0.borrow_mut().retain(|mutex| mutex.section().object.identity != identity)
            })
            .unwrap_or(());
    }

    /// This process's token, and whether the process with the token `other` has ended.
    fn presence(&self, other: Option<u32>) -> Result<(u32, bool)> {
        self.0.presence.with(|presence| {
            let (lock, token, _) =
                match presence.take().filter(|own| own.2 == machine::generation()) {
                    Some(own) => presence.insert(own),
                    None => {
                        let object = &self.section().object;
                        let lock = Descriptor::own(
                            proc::reopen(object.fd()?, true).map_err(os_error)?,
                            Role::Private,
                            object.identity,
                        )?;
                        let token =
                            self.0.state().tokens.fetch_add(1, SeqCst) % (ABANDONED - 1) + 1;
                        file::try_lock(lock.get()?, false, token.into(), 1)?;
                        presence.insert((lock, token, machine::generation()))
                    }
                };
            let found = other
                .filter(|other| other != token)
                .map(|other| file::find_lock(lock.get()?, other.into(), 1));
            Ok((*token, found.transpose()? == Some(None)))
        })
    }

    /// Gives whether the object was an abandoned mutex, if it could be taken. With `thorough` it
    /// finds out whether a mutex's owner has been killed.
    fn try_take(&self, thorough: bool) -> Result<Option<bool>> {
        let state = self.0.state();
        let value = state.value.load(SeqCst);
        match self.0.kind {
            MANUAL_EVENT => return Ok((value != 0).then_some(false)),
            AUTO_EVENT | SEMAPHORE => {
                return Ok((value != 0 && State::take_one(&state.value)).then_some(false));
            }
            _ => {}
        }
        let is_held = ![0, ABANDONED].contains(&value);
        let (token, has_ended) =
            self.presence((is_held && (thorough || self.is_mine())).then_some(value))?;
        if is_held && !has_ended {
            return Ok(self.is_mine().then(|| state.depth.fetch_add(1, SeqCst)).map(|_| false));
        }
        make_room_in_list()?;
        if state.value.compare_exchange(value, token, SeqCst, SeqCst).is_err() {
            return self.try_take(thorough);
        }
        state.owner.store(this_thread(), SeqCst);
        state.depth.store(1, SeqCst);
        // A thread that is ending has no list; its process's end abandons the mutex.
        OWNED.try_with(|owned| owned.0.borrow_mut().push(self.clone())).unwrap_or(());
        Ok(Some(value != 0))
    }

    fn may_be_taken(&self) -> bool {
        self.0.kind == MUTEX || self.0.state().value.load(SeqCst) != 0
    }

    fn give_back(&self, was_abandoned: bool) -> Result<()> {
        match self.0.kind {
            MANUAL_EVENT => Ok(()),
            AUTO_EVENT => self.signal(true, true),
            MUTEX if was_abandoned => {
                self.hand_on(ABANDONED);
                Ok(())
            }
            // The count may have been raised to its maximum meanwhile.
            _ => self.release(1).map(drop).or(Ok(())),
        }
    }
}

impl Mapped {
    fn state(&self) -> &State {
        // SAFETY: the page is mapped read-write for as long as this lives, its memfd is sealed
        // against shrinking, and any bytes are valid atomics.
        unsafe { &*pointer(self.page.span().start).cast() }
    }
}

/// Takes every object, or none.
fn take_all(objects: &[&Waitable], thorough: bool) -> Result<Option<Woken>> {
    if !objects.iter().all(|object| object.may_be_taken()) {
        return Ok(None);
    }
    // Mutexes come first, since only trying tells whether one is free.
    let order = || {
        (0..objects.len())
            .filter(|&at| objects[at].0.kind == MUTEX)
            .chain((0..objects.len()).filter(|&at| objects[at].0.kind != MUTEX))
    };
    let mut abandoned = 0_u64;
    for (taken, index) in order().enumerate() {
        match objects[index].try_take(thorough) {
            Ok(Some(was_abandoned)) => abandoned |= u64::from(was_abandoned) << index,
            failure => {
                order()
                    .take(taken)
                    .try_for_each(|at| objects[at].give_back(abandoned >> at & 1 != 0))?;
                return failure.map(|_| None);
            }
        }
    }
    Ok(Some(Woken { index: abandoned.trailing_zeros() as usize % 64, abandoned: abandoned != 0 }))
}

/// Waits for the first of 1 to 64 objects that can be taken, or for `all` at once.
pub fn wait(objects: &[&Waitable], all: bool, timeout: Option<Duration>) -> Result<Option<Woken>> {
    let is_repeated = |at: usize| {
        objects[..at]
            .iter()
            .any(|other| other.section().object.identity == objects[at].section().object.identity)
    };
    if !(1..=64).contains(&objects.len()) || all && (0..objects.len()).any(is_repeated) {
        return Err(Error::invalid(
            "a wait takes 1 to 64 objects, and a wait for all takes each once",
        ));
    }
    let mut sets = [0; 64];
    objects
        .iter()
        .zip(&mut sets)
        .for_each(|(object, seen)| *seen = object.0.state().sets.load(SeqCst));
    let attempt = |thorough| {
        if all && objects.len() > 1 {
            return take_all(objects, thorough);
        }
        for (index, object) in objects.iter().enumerate() {
            let was_set = (object.0.state().sets.load(SeqCst) != sets[index]).then_some(false);
            if let Some(abandoned) = object.try_take(thorough)?.or(was_set) {
                return Ok(Some(Woken { index, abandoned }));
            }
        }
        Ok(None)
    };
    let mut woken = attempt(false)?;
    let (start, limit) = (woken.is_none().then(Instant::now), timeout.unwrap_or(Duration::MAX));
    while let (None, Some(elapsed)) = (woken, start.map(|start| start.elapsed())) {
        if elapsed >= limit {
            woken = attempt(true)?;
            break;
        }
        std::hint::spin_loop();
        woken = if elapsed < SPIN && machine::has_several_processors() {
            attempt(false)
        } else {
            sleep(objects, limit - elapsed, || attempt(true))
        }?;
    }
    objects
        .iter()
        .filter(|_| woken.is_some())
        .for_each(|object| sanitizer::acquire(object.0.state()));
    Ok(woken)
}

/// Joins the queues, tries once more, and sleeps until something may have changed.
fn sleep(
    objects: &[&Waitable],
    left: Duration,
    attempt: impl Fn() -> Result<Option<Woken>>,
) -> Result<Option<Woken>> {
    let queues =
        || objects.iter().map(|object| &object.0.state().queues[usize::from(objects.len() > 1)]);
    let mut waits = [futex::Wait::new(); 64];
    for (queue, wait) in queues().zip(&mut waits) {
        queue.sleepers.fetch_add(1, SeqCst);
        (wait.val, wait.flags) = (queue.turn.load(SeqCst).into(), futex::WaitFlags::SIZE_U32);
        wait.uaddr = futex::WaitPtr::new(queue.turn.as_ptr().cast());
    }
    let nap = left.min(if objects.iter().any(|object| object.0.kind == MUTEX) {
        PULSE
    } else {
        Duration::from_secs(86_400)
    });
    let result = attempt().map(|taken| {
        taken.or_else(|| match objects {
            [only] => {
                let state = only.0.state();
                let slept = futex::wait(
                    &state.queues[0].turn,
                    futex::Flags::empty(),
                    waits[0].val as u32,
                    nap.try_into().ok().as_ref(),
                );
                (slept.is_ok() && State::take_one(&state.grants))
                    .then_some(Woken { index: 0, abandoned: false })
            }
            _ => {
                let until = machine::uptime().checked_add(nap).and_then(|at| at.try_into().ok());
                // The call came with Linux 5.16.
                if let Err(rustix::io::Errno::NOSYS | rustix::io::Errno::PERM) = futex::waitv(
                    &waits[..objects.len()],
                    futex::WaitvFlags::empty(),
                    until.as_ref(),
                    futex::ClockId::Monotonic,
                ) {
                    std::thread::sleep(nap.min(Duration::from_millis(1)));
                }
                None
            }
        })
    });
    for queue in queues() {
        queue.sleepers.fetch_sub(1, SeqCst);
    }
    result
}

pub fn create_event(name: Option<&Name>, manual_reset: bool) -> Result<(Waitable, bool)> {
    Waitable::create(name, WaitableKind::Event { manual_reset, set: false })
}

pub fn open_event(name: &Name) -> Result<Waitable> {
    Waitable::open(name)?.like(WaitableKind::Event { manual_reset: false, set: false })
}

pub fn set_event(event: &Waitable, set: bool) -> Result<()> {
    event.signal(set, set)
}

pub fn wait_for_event(event: &Waitable, timeout: Option<Duration>) -> Result<bool> {
    wait(&[event], false, timeout).map(|woken| woken.is_some())
}
