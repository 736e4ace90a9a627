//! An object as one process has it: where its page lies, and which of its users are alive.
//!
//! It starts inside this structure. It moves to a longer page when its slots run out, and to a file
//! when another process is to have it. A process has one of these for each file.
//!
//! A process shows that it lives by a lock on the file, on the byte whose number is its token. A
//! mapping holds the lock's description, so no closing of descriptors ends it, and a kill does.

use super::page::{self, Header, Page, Shape, Slot, State, Thread, manner, standing};
use super::sync;
use crate::model::{Access, Error, ErrorKind, Protection, Result};
use crate::sys::linux::kernel::descriptor::kept::{Descriptor, Role};
use crate::sys::linux::kernel::memory::{Contents, READ_WRITE, Scratch};
use crate::sys::linux::kernel::signals::Blocked;
use crate::sys::linux::kernel::syscall::{os_error, pointer};
use crate::sys::linux::kernel::{file, machine, proc};
use crate::sys::linux::ledger::{counted::Registry, lock::Guarded};
use crate::sys::linux::section::layout::{Backing, DAMAGED, Layout};
use crate::sys::linux::section::{create, handle::Section, object::Open};
use rustix::io::Errno;
use rustix::mm::{MapFlags, ProtFlags};
use std::cell::Cell;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize};

pub const OTHER_KIND: Error = Error::new(ErrorKind::InvalidHandle, "the object is of another kind");

pub static OBJECTS: Registry<Object> = Registry::new();

const _: () = assert!(size_of::<Header>() == 64 && size_of::<Slot>() == 32);

/// A mapping of [`page::LEN`] bytes that can be read and written, and whose file cannot shrink.
#[derive(Debug)]
struct Mapping(Scratch);

impl Mapping {
    fn new(contents: &Contents) -> Result<Self> {
        Scratch::anywhere(page::LEN, contents)
            .map(Self)
            .map_err(|errno| contents.error(errno, page::LEN))
    }

    #[inline]
    fn page(&self) -> Page<'_> {
        let header: *const Header = pointer(self.0.span().start).cast();
        let count = (page::LEN - size_of::<Header>()) / size_of::<Slot>();
        // SAFETY: both lie in the mapping and are aligned, and any bytes are valid atomics.
        unsafe {
            Page {
                header: &*header,
                slots: std::slice::from_raw_parts(header.add(1).cast(), count),
            }
        }
    }
}

#[derive(Debug)]
pub struct File {
    /// It has no name, which is the handles' to keep. Without it, only `fork` passes the page on.
    section: Option<Section>,
    mapping: Mapping,
}

impl File {
    pub fn create(shape: Shape, state: State) -> Result<Self> {
        let layout = Layout::new(Backing::Waitable, page::LEN as u64, Protection::ReadWrite);
        Ok(Self::map(create::with_layout(layout)?)?.filled(shape, state))
    }

    pub fn without_descriptor(shape: Shape, state: State) -> Result<Self> {
        let flags = MapFlags::SHARED | MapFlags::NORESERVE;
        let contents = Contents { flags, ..Contents::private(READ_WRITE) };
        Ok(Self { section: None, mapping: Mapping::new(&contents)? }.filled(shape, state))
    }

    fn filled(self, shape: Shape, state: State) -> Self {
        let header = self.mapping.page().header;
        for (word, value) in header.label.iter().zip(shape.to_label()) {
            word.store(value, Relaxed);
        }
        header.word.store(state.to_word(), Release);
        self
    }

    pub fn section(&self) -> Result<&Section> {
        self.section.as_ref().ok_or(os_error(Errno::MFILE))
    }

    pub fn open(object: Open) -> Result<(Self, Shape)> {
        if object.layout.backing != Backing::Waitable {
            return Err(OTHER_KIND);
        }
        let mut label = [0_u32; 4];
        rustix::io::pread(object.fd()?, bytemuck::bytes_of_mut(&mut label), 0).map_err(os_error)?;
        let shape = Shape::from_label(label)?;
        if object.layout.len < page::LEN as u64 {
            return Err(DAMAGED);
        }
        Ok((Self::map(object)?, shape))
    }

    fn map(object: Open) -> Result<Self> {
        let mapping = Mapping::new(&Contents::file(object.fd()?, 0, READ_WRITE, false))?;
        Ok(Self { section: Some(Section::new(object, Access::ALL, None)), mapping })
    }

    /// Locks the byte of that token, for as long as the result lasts.
    fn show_presence(&self, token: u32) -> Result<Scratch> {
        let object = &self.section()?.object;
        let reopened = proc::reopen(object.fd()?, true).map_err(os_error)?;
        let own = Descriptor::own(reopened, Role::Private, object.identity)?;
        if !file::try_lock(own.get()?, true, token.into(), 1)? {
            return Err(ErrorKind::Busy.into());
        }
        let contents = Contents::file(own.get()?, 0, ProtFlags::empty(), false);
        Scratch::anywhere(machine::page_size(), &contents).map_err(os_error)
    }

    /// Whether a process has the token, or `None` if this one has no descriptor to ask by.
    fn has_presence(&self, token: u32) -> Option<bool> {
        let found = file::find_lock(self.section.as_ref()?.object.fd().ok()?, token.into(), 1);
        found.ok().map(|found| found.is_some())
    }
}

#[derive(Debug)]
pub struct Object {
    pub shape: Shape,
    /// The page is the last of these three that there is. The earlier ones stay, for sleepers.
    first: (Header, [Slot; 4]),
    longer: OnceLock<Mapping>,
    file: OnceLock<File>,
    /// This process's token, under one more than the generation in which it holds.
    token: AtomicU64,
    presence: Guarded<Option<Scratch>>,
    /// How often a thread of this process has taken the mutex again while it owned it.
    pub depth: AtomicU32,
    /// Another process may have it without its name.
    pub is_given: AtomicBool,
    pub handles: AtomicUsize,
    /// The mutex has a reference to itself, since it is owned here and has no handle here.
    pub is_orphan: AtomicBool,
}

fn thread_id() -> u32 {
    thread_local! {
        static ID: Cell<(usize, u32)> = const { Cell::new((usize::MAX, 0)) };
    }
    if ID.get().0 != machine::generation() {
        ID.set((machine::generation(), rustix::thread::gettid().as_raw_pid() as u32));
    }
    ID.get().1
}

/// The token that follows so many. None is [`Thread::ANONYMOUS`].
fn token_after(count: u32) -> u32 {
    count % (Thread::TOKENS - 1) + 1
}

/// The token for an object that has no file. A child that has a copy of that finds its parent dead.
fn local_token() -> u32 {
    token_after(machine::generation() as u32)
}

impl Object {
    pub fn new(shape: Shape, state: State, file: Option<File>) -> Self {
        Self {
            shape,
            first: (
                Header { word: state.to_word().into(), ..Header::default() },
                Default::default(),
            ),
            longer: OnceLock::new(),
            file: file.map_or_else(OnceLock::new, OnceLock::from),
            token: 0.into(),
            presence: Guarded::new(None),
            depth: 0.into(),
            is_given: false.into(),
            handles: 0.into(),
            is_orphan: false.into(),
        }
    }

    #[inline]
    pub fn page(&self) -> Page<'_> {
        match self.file.get().map(|file| &file.mapping).or_else(|| self.longer.get()) {
            Some(mapping) => mapping.page(),
            None => Page { header: &self.first.0, slots: &self.first.1 },
        }
    }

    pub fn file(&self) -> Option<&File> {
        self.file.get()
    }

    pub fn has_file(&self) -> bool {
        self.file().is_some()
    }

    /// Whether another user can write the page. Nothing in it may then hold a call up for long, or
    /// bear on a private object.
    pub fn is_public(&self) -> bool {
        self.file().and_then(|file| file.section.as_ref()).is_some_and(|it| it.object.is_public())
    }

    /// Copies the object to a page with more slots, if it can. The caller has the lock.
    pub fn enlarge(&self) -> bool {
        if self.has_file() || self.longer.get().is_some() {
            return false;
        }
        let Ok(longer) = Mapping::new(&Contents::private(READ_WRITE)) else { return false };
        self.page().copy_to(longer.page());
        self.longer.set(longer).is_ok()
    }

    /// Readies a new file for [`move_to`](Self::move_to). This process keeps its token there.
    pub fn prepare_file(&self, file: File) -> (File, Option<Scratch>) {
        let (header, presence) =
            (file.mapping.page().header, file.show_presence(local_token()).ok());
        header.tokens.store(local_token(), Relaxed);
        if presence.is_none() {
            header.unshown_token.store(local_token(), Relaxed);
        }
        (file, presence)
    }

    /// Copies the object to the file. The caller has the lock, and the object has no file.
    pub fn move_to(&self, (file, presence): (File, Option<Scratch>)) -> Result<()> {
        self.presence.with(|kept| Ok(std::mem::replace(kept, presence)))?;
        self.set_token(local_token());
        self.page().copy_to(file.mapping.page());
        self.file.set(file).or(Err(DAMAGED))
    }

    fn set_token(&self, token: u32) {
        self.token.store((machine::generation() as u64 + 1) << 32 | u64::from(token), Release);
    }

    #[inline]
    fn known_token(&self) -> Option<u32> {
        let word = self.token.load(Acquire);
        (word >> 32 == machine::generation() as u64 + 1).then_some(word as u32)
    }

    #[inline]
    pub fn this_thread(&self) -> Thread {
        let token = match self.file() {
            Some(file) => self.known_token().unwrap_or_else(|| self.take_token(file)),
            None => local_token(),
        };
        Thread::new(token, thread_id())
    }

    /// Whether this thread owns the mutex. It takes no token for that.
    #[inline]
    pub fn is_mine(&self) -> bool {
        let owner = Thread(self.page().state().value);
        owner.id() == thread_id() && self.is_owned_here()
    }

    pub fn is_owned_here(&self) -> bool {
        // A move sets the token before the file, so the file is read first.
        let own = if self.has_file() { self.known_token() } else { Some(local_token()) };
        let owner = self.page().state().value;
        owner != 0 && Some(Thread(owner).token()) == own
    }

    #[cold]
    fn take_token(&self, file: &File) -> u32 {
        let _blocked = Blocked::new();
        let taken = self.presence.with(|kept| {
            if self.known_token().is_none() {
                let token = token_after(self.page().header.tokens.fetch_add(1, Relaxed));
                *kept = file.show_presence(token).ok();
                let can_tell = kept.is_some() || file.section.is_none();
                self.set_token(if can_tell { token } else { Thread::ANONYMOUS });
            }
            Ok(self.known_token())
        });
        taken.ok().flatten().unwrap_or(Thread::ANONYMOUS)
    }

    /// Whether another object of this process has been taken for the wait that has this slot.
    #[cold]
    pub fn is_granted_elsewhere(&self, slot: &Slot) -> bool {
        let wait_of = |it: &Slot| (Thread(it.waiter.load(Relaxed)).id(), it.decision.load(Relaxed));
        let is_it = |other: &Slot| {
            other.standing.load(Acquire) >= standing::GRANTED
                && other.manner.load(Relaxed) == manner::ANY
                && wait_of(other) == wait_of(slot)
        };
        OBJECTS.all().filter(|object| !object.is_public()).any(|object| {
            // A killed waiter leaves its slot, and its id may be another's by now.
            let is_live =
                |it: &Slot| object.is_alive(Thread(it.waiter.load(Relaxed)), object.this_thread());
            object.page().used_slots().iter().any(|it| is_it(it) && is_live(it))
        })
    }

    /// In a forked child, which owns nothing, and whose mapping would keep the parent's token alive.
    pub fn forget_parent(&self) {
        self.depth.store(0, Relaxed);
        // It fails only for want of memory, and the parent then seems alive for longer.
        _ = self.presence.with(|kept| Ok(kept.take()));
    }

    /// Whether the process of that thread is alive. Without a token to go by, it asks for the thread.
    pub fn is_alive(&self, thread: Thread, me: Thread) -> bool {
        if thread.is_in_process_of(me) {
            return true;
        }
        let Some(file) = self.file() else { return false };
        let unshown = file.mapping.page().header.unshown_token.load(Relaxed);
        let is_shown = ![Thread::ANONYMOUS, unshown].contains(&thread.token());
        let presence = is_shown.then(|| file.has_presence(thread.token())).flatten();
        presence.unwrap_or_else(|| sync::exists(thread.id()))
    }
}
