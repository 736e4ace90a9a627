//! Handles to objects: making and finding them, sharing them, and who owns a mutex.

use super::calls::{self, Chore, MOST_OBJECTS};
use super::ending::at_thread_end;
use super::object::{File, OBJECTS, OTHER_KIND, Object};
use super::page::{self, Kind, Shape, State};
use super::queue::with_lock;
use super::signals::{self, Signal};
use crate::model::{Access, Error, ErrorKind, Name, Result, WaitableKind, Woken};
use crate::sys::linux::kernel::{proc, sanitizer};
use crate::sys::linux::ledger::counted::Counted;
use crate::sys::linux::ledger::lock;
use crate::sys::linux::section::{handle::Section, names::lookup};
use rustix::process::{Resource, getrlimit};
use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Relaxed};
use std::time::Duration;

/// A `fork` gives no more objects than this a descriptor. Each then takes two mappings.
const MOST_SHARED_BY_FORK: u64 = 8192;

thread_local! {
    /// At least the number of mutexes that this thread owns.
    static OWNED: Cell<usize> = const { Cell::new(0) };
}

#[derive(Clone, Debug)]
pub struct Waitable(Arc<Handle>);

#[derive(Debug)]
struct Handle {
    object: Counted<Object>,
    /// It keeps the name, if there is one.
    named: Option<Section>,
}

/// A mutex stays owned when its owner closes its handle, so its token must last.
impl Drop for Handle {
    fn drop(&mut self) {
        let object = &self.object;
        let is_last = object.handles.fetch_sub(1, AcqRel) == 1;
        let has_other_users = || match self.named.as_ref().and_then(|it| it.name.as_ref()) {
            Some(name) => object.is_given.load(Relaxed) || name.is_held_by_others(),
            None => object.has_file(),
        };
        if is_last
            && object.shape.kind == Kind::Mutex
            && object.is_owned_here()
            && has_other_users()
        {
            // The reference is counted before the flag shows, since the owner may take it over at once.
            let own = object.clone();
            if !object.is_orphan.swap(true, AcqRel) {
                std::mem::forget(own);
            }
        }
    }
}

/// The last release of a mutex that this thread owns.
fn give_up(object: &Counted<Object>, is_abandoned: bool) -> Result<()> {
    object.depth.store(0, Relaxed);
    if object.is_orphan.load(Relaxed) && object.is_orphan.swap(false, AcqRel) {
        // SAFETY: the flag stood for a reference that was forgotten, and this takes that over.
        drop(unsafe { std::ptr::read(object) });
    }
    sanitizer::release(&**object);
    signals::signal(object, Signal::Release { is_abandoned })?;
    OWNED.set(OWNED.get().saturating_sub(1));
    Ok(())
}

fn abandon_all() {
    for object in OBJECTS.all().take_while(|_| OWNED.get() != 0) {
        if object.shape.kind == Kind::Mutex && object.is_mine() {
            // If another user holds it up, it is abandoned with this process.
            _ = give_up(&object, true);
        }
    }
}

/// Gives the object a file, unless it has one.
fn share(object: &Object, make: fn(Shape, State) -> Result<File>) -> Result<&File> {
    if !object.has_file() {
        let mut prepared = Some(object.prepare_file(make(object.shape, State::default())?));
        with_lock(object, |mut locked| {
            Ok(match prepared.take_if(|_| !object.has_file()) {
                Some(prepared) => object.move_to(prepared).map(|()| locked.follow_move()),
                None => Ok(()),
            })
        })??;
    }
    object.file().ok_or(OTHER_KIND)
}

/// A forked child shares the objects with its parent. Of those that get no page, it has a copy.
pub fn prepare_fork() {
    if OBJECTS.all().all(|object| object.has_file()) {
        return;
    }
    // The program needs descriptors, mappings and addresses too.
    let descriptors = getrlimit(Resource::Nofile).maximum.unwrap_or(u64::MAX);
    let addresses = getrlimit(Resource::As).current.unwrap_or(u64::MAX);
    let most_with_descriptor = (descriptors / 2).min(MOST_SHARED_BY_FORK) as usize;
    let most = (proc::mapping_limit() / 2).min((addresses / 4) as usize / page::LEN);
    let shared = OBJECTS.all().filter(|object| object.has_file()).count();
    for (object, count) in OBJECTS.all().filter(|object| !object.has_file()).zip(shared..most) {
        let has_descriptor = count < most_with_descriptor && share(&object, File::create).is_ok();
        if !has_descriptor && share(&object, File::without_descriptor).is_err() {
            break;
        }
    }
}

pub fn settle_child() {
    OBJECTS.all().for_each(|object| object.forget_parent());
}

impl Waitable {
    fn new(object: Counted<Object>, named: Option<Section>) -> Self {
        object.handles.fetch_add(1, AcqRel);
        Self(Arc::new(Handle { object, named }))
    }

    pub fn from_section(section: Section) -> Result<Self> {
        let identity = section.object.identity;
        let is_it = |object: &Counted<Object>| {
            object
                .file()
                .is_some_and(|file| file.section().is_ok_and(|it| it.object.identity == identity))
        };
        // Two threads that open one object must not each make a record of it.
        let _held = lock::on_file(identity)?;
        let object = match OBJECTS.all().find(is_it) {
            Some(known) => known,
            None => {
                let (file, shape) = File::open(section.object.clone())?;
                OBJECTS.share(Object::new(shape, State::default(), Some(file)))?
            }
        };
        Ok(Self::new(object, Some(section).filter(|section| section.name.is_some())))
    }

    /// With a name that is taken, this opens that object and also returns `true`.
    pub fn create(name: Option<&Name>, kind: WaitableKind) -> Result<(Self, bool)> {
        let (shape, value) = Shape::of(kind)?;
        let make = |file| -> Result<Self> {
            let object =
                OBJECTS.share(Object::new(shape, State { value, ..State::default() }, file))?;
            let made = Self::new(object, None);
            if kind == (WaitableKind::Mutex { owned: true }) {
                wait(&[&made], false, None, None)?;
            }
            Ok(made)
        };
        let Some(name) = name else { return Ok((make(None)?, false)) };
        // A mutex that starts as owned is so before it gets its name.
        let fresh = Cell::new(None);
        let make_file = || {
            let made = make(Some(File::create(shape, State { value, ..State::default() })?))?;
            let file = share(&made.0.object, File::create)?.section()?.object.clone();
            fresh.set(Some(made));
            Ok(file)
        };
        let opened = lookup::open_or_create(name, Some(&make_file));
        let fresh = fresh.take();
        if let Some(unused) = fresh.as_ref().filter(|_| !matches!(opened, Ok((.., false))))
            && kind == (WaitableKind::Mutex { owned: true })
        {
            unused.release(1)?;
        }
        let (file, hold, existed) = opened?;
        let section = Section::new(file, Access::ALL, Some(hold));
        match fresh.filter(|_| !existed) {
            Some(fresh) => Ok((Self::new(fresh.0.object.clone(), Some(section)), false)),
            None => Ok((Self::from_section(section)?.like(kind)?, true)),
        }
    }

    pub fn open(name: &Name) -> Result<Self> {
        let (object, hold, _) = lookup::open_or_create(name, None)?;
        Self::from_section(Section::new(object, Access::ALL, Some(hold)))
    }

    /// Refuses an object of another kind.
    pub fn like(self, kind: WaitableKind) -> Result<Self> {
        let is_alike = std::mem::discriminant(&self.kind()) == std::mem::discriminant(&kind);
        if is_alike { Ok(self) } else { Err(OTHER_KIND) }
    }

    /// Its kind, and its state at this moment.
    pub fn kind(&self) -> WaitableKind {
        let (Shape { kind, maximum }, value) =
            (self.0.object.shape, self.0.object.page().state().value);
        match kind {
            Kind::Mutex => WaitableKind::Mutex { owned: value != 0 },
            Kind::Semaphore => WaitableKind::Semaphore { count: value as u32, maximum },
            _ => WaitableKind::Event { manual_reset: kind == Kind::ManualEvent, set: value != 0 },
        }
    }

    /// What another process needs. An object with no name gets its file now.
    pub fn section(&self) -> Result<&Section> {
        self.0.object.is_given.store(true, Relaxed);
        self.0.named.as_ref().map_or_else(|| share(&self.0.object, File::create)?.section(), Ok)
    }

    #[inline]
    fn signal_event(&self, signal: Signal) -> Result<()> {
        let object = &*self.0.object;
        if !matches!(object.shape.kind, Kind::AutoEvent | Kind::ManualEvent) {
            return Err(OTHER_KIND);
        }
        sanitizer::release(object);
        signals::signal(object, signal).map(drop)
    }

    pub fn set(&self) -> Result<()> {
        self.signal_event(Signal::Set)
    }

    pub fn reset(&self) -> Result<()> {
        self.signal_event(Signal::Reset)
    }

    pub fn pulse(&self) -> Result<()> {
        self.signal_event(Signal::Pulse)
    }

    /// Releases a mutex once, or adds `count` to a semaphore. Gives the count that it had.
    pub fn release(&self, count: u32) -> Result<u32> {
        let object = &self.0.object;
        match object.shape.kind {
            Kind::Semaphore => {
                sanitizer::release(&**object);
                signals::signal(object, Signal::Post(count)).map(|before| before as u32)
            }
            Kind::Mutex if !object.is_mine() => Err(ErrorKind::NotOwner.into()),
            Kind::Mutex => match object.depth.load(Relaxed) {
                0 => give_up(object, false).map(|()| 0),
                depth => {
                    object.depth.store(depth - 1, Relaxed);
                    OWNED.set(OWNED.get().saturating_sub(1));
                    Ok(0)
                }
            },
            _ => Err(OTHER_KIND),
        }
    }
}

/// Waits for the first of 1 to 64 objects that can be taken, or for `all` at once.
pub fn wait(
    handles: &[&Waitable],
    all: bool,
    timeout: Option<Duration>,
    chore: Chore,
) -> Result<Option<Woken>> {
    const WRONG: Error =
        Error::invalid("a wait takes 1 to 64 objects, and a wait for all takes each once");
    let (only, list): ([&Object; 1], [&Object; MOST_OBJECTS]);
    let objects = match handles {
        [handle] => {
            only = [&handle.0.object];
            &only[..]
        }
        [first, ..] if handles.len() <= MOST_OBJECTS => {
            list = std::array::from_fn(|index| &*handles.get(index).unwrap_or(first).0.object);
            &list[..handles.len()]
        }
        _ => return Err(WRONG),
    };
    let is_repeated = |at: usize| objects[..at].iter().any(|&it| std::ptr::eq(it, objects[at]));
    if all && (0..objects.len()).any(is_repeated) {
        return Err(WRONG);
    }
    if objects.iter().any(|object| object.shape.kind == Kind::Mutex) {
        at_thread_end(abandon_all)?;
    }
    let Some(woken) = calls::wait(objects, all, timeout, chore) else { return Ok(None) };
    for &object in if all { objects } else { &objects[woken.index..=woken.index] } {
        sanitizer::acquire(object);
        if object.shape.kind == Kind::Mutex {
            OWNED.set(OWNED.get() + 1);
        }
    }
    Ok(Some(woken))
}

pub fn create_event(name: Option<&Name>, manual_reset: bool) -> Result<(Waitable, bool)> {
    Waitable::create(name, WaitableKind::Event { manual_reset, set: false })
}

pub fn open_event(name: &Name) -> Result<Waitable> {
    Waitable::open(name)?.like(WaitableKind::Event { manual_reset: false, set: false })
}

pub fn set_event(event: &Waitable, set: bool) -> Result<()> {
    if set { event.set() } else { event.reset() }
}

pub fn wait_for_event(event: &Waitable, timeout: Option<Duration>) -> Result<bool> {
    wait(&[event], false, timeout, None).map(|woken| woken.is_some())
}

pub fn wait_for_either(first: &Waitable, second: &Waitable, has_begun: &dyn Fn()) -> Result<usize> {
    let once = || {
        has_begun();
        false
    };
    wait(&[first, second], false, None, Some(&once))
        .map(|woken| woken.map_or(0, |woken| woken.index))
}
