//! A socket at which a thread hands out this process's [offers](super::offer).
//! It stands in a [doorway](super::doorway).

use super::doorway::{file_name, listen, reopen_folder, set_up};
use super::offer;
use crate::model::{ErrorKind, Result};
use crate::sys::linux::kernel::descriptor::kept::{Descriptor, Role};
use crate::sys::linux::kernel::descriptor::number;
use crate::sys::linux::kernel::file::{self, Identity};
use crate::sys::linux::kernel::socket::{self, Callers};
use crate::sys::linux::kernel::{proc, sanitizer, signals::Blocked, syscall::os_error, thread};
use crate::sys::linux::ledger::counted::{Counted, Registry};
use rustix::fd::{AsFd, BorrowedFd, OwnedFd};
use rustix::fs::{AtFlags, Mode, OFlags, PROC_SUPER_MAGIC};
use rustix::{io::Errno, thread::UnshareFlags};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

/// How often the thread looks whether its file has been deleted, or the program has ended.
const PULSE: Duration = Duration::from_millis(500);

static DOORS: Registry<Door> = Registry::new();
/// How many have a thread.
static ATTENDED: AtomicUsize = AtomicUsize::new(0);

/// Its thread keeps it, for as long as the program leaves its descriptors open.
pub struct Door {
    is_public: bool,
    folder_identity: Identity,
    /// This description has the lock.
    folder: Descriptor,
    listener: Descriptor,
    /// The program may be about to call `chroot`.
    proc_root: Descriptor,
    /// It changes only in a forked child.
    number: AtomicU32,
}

/// This process's door in that folder. It is made if there is none.
pub fn open(
    folder: BorrowedFd,
    folder_identity: Identity,
    is_public: bool,
) -> Result<Counted<Door>> {
    let is_it = |door: &Counted<Door>| {
        (door.is_public, door.folder_identity) == (is_public, folder_identity)
            && !door.listener.get().is_err_and(|error| error.kind() == ErrorKind::InvalidHandle)
    };
    // Two threads may each make one, which does no harm.
    if let Some(door) = DOORS.all().find(is_it) {
        return Ok(door);
    }
    let listener = socket::new()?;
    let listener_identity = file::identity(listener.as_fd())?;
    let listener = Descriptor::own(listener, Role::Private, listener_identity)?;
    let folder = Descriptor::own(reopen_folder(folder)?, Role::Private, folder_identity)?;
    let proc_root =
        number::open(|| rustix::fs::open(c"/proc", OFlags::PATH | OFlags::CLOEXEC, Mode::empty()));
    let proc_root = Descriptor::new(proc_root.map_err(os_error)?, Role::Plain)?;
    let number = set_up(listener.get()?, "/proc", folder.get()?, is_public)?.into();
    let door =
        DOORS.share(Door { is_public, folder_identity, folder, listener, proc_root, number })?;
    door.folder.set_role(Role::Plain);
    door.listener.set_role(Role::Plain);
    start(door.clone()).inspect_err(|_| door.remove())?;
    register_handlers();
    Ok(door)
}

fn start(door: Counted<Door>) -> Result<()> {
    thread::start(c"placemap-names", 256 << 10, move || {
        ATTENDED.fetch_add(1, SeqCst);
        // It ends with an error when the program has closed a descriptor.
        _ = door.attend();
        door.remove();
        ATTENDED.fetch_sub(1, SeqCst);
    })
}

/// Whether the main thread has left, and all the others but ours. It takes no descriptor.
fn has_program_ended(proc_root: BorrowedFd) -> bool {
    // The folder's count of links has its own two, and the main thread's.
    let are_ours = |tasks: rustix::fs::Stat| tasks.st_nlink as usize <= 3 + ATTENDED.load(SeqCst);
    rustix::fs::readlinkat_raw(proc_root, c"self/exe", &mut [0_u8; 1]) == Err(Errno::NOENT)
        && rustix::fs::statat(proc_root, c"self/task", AtFlags::empty()).is_ok_and(are_ours)
}

/// The callers that have not yet read their replies, with their users. The kernel counts each such
/// descriptor against a limit that all of our user's processes share, so there may be only few.
type Unread = [Option<(u32, Descriptor)>; MOST_UNREAD];
const MOST_UNREAD: usize = 64;

fn forget_read(unread: &mut Unread) {
    for caller in unread {
        caller.take_if(|(_, socket)| !socket.get().is_ok_and(socket::has_unread));
    }
}

impl Door {
    pub fn number(&self) -> u32 {
        self.number.load(SeqCst)
    }

    /// A caller that is turned away tries again.
    fn answer(&self, socket: Descriptor, unread: &mut Unread) -> Option<()> {
        let user = socket::peer_user(socket.get().ok()?)?;
        forget_read(unread);
        if unread.iter().flatten().filter(|(other, _)| *other == user).count() >= MOST_UNREAD / 4 {
            return None;
        }
        let place = unread.iter_mut().find(|place| place.is_none())?;
        offer::answer(socket.get().ok()?, user, self.is_public, self.proc_root.get().ok()?);
        *place = Some((user, socket));
        Some(())
    }

    fn attend(&self) -> Result<()> {
        let (mut callers, mut unread) = (Callers::new(), [const { None }; MOST_UNREAD]);
        while !has_program_ended(self.proc_root.get()?) {
            callers
                .answer(self.listener.get()?, PULSE, |socket| _ = self.answer(socket, &mut unread));
            forget_read(&mut unread);
            callers.accept(self.listener.get()?, |_| true);
            let folder = self.folder.get()?;
            // A logout deletes a user's files in `/dev/shm`.
            if rustix::fs::statat(folder, file_name(self.number()).get(), AtFlags::SYMLINK_NOFOLLOW)
                .is_err()
                && offer::has_any(self.is_public)
                && rustix::fs::fstat(folder).is_ok_and(|stat| stat.st_nlink != 0)
                && let Ok(listener) = socket::new()
                && self.listen_anew(listener.as_fd()).is_ok()
            {
                self.listener.get()?;
                // SAFETY: other threads only ask whether the number is still ours.
                unsafe { self.listener.replace(Some(listener)) };
            }
        }
        Ok(())
    }

    /// Only the door's thread calls this.
    fn listen_anew(&self, listener: BorrowedFd) -> Result<()> {
        let folder = self.folder.get()?;
        let listen = |proc| listen(listener, proc, folder, self.number(), self.is_public);
        if has_proc() {
            return listen("/proc").map_err(os_error);
        }
        // SAFETY: the descriptors stay shared, and this thread uses no other relative path.
        unsafe { rustix::thread::unshare_unsafe(UnshareFlags::FS) }.map_err(os_error)?;
        rustix::process::fchdir(self.proc_root.get()?).and_then(|()| listen(".")).map_err(os_error)
    }

    fn remove(&self) {
        if let Ok(folder) = self.folder.get() {
            // What stays is swept later.
            _ = rustix::fs::unlinkat(folder, file_name(self.number()).get(), AtFlags::empty());
        }
    }

    /// The new socket and description of the folder for a forked child.
    fn successor(&self) -> Result<(OwnedFd, OwnedFd)> {
        self.listener.get()?;
        let (listener, folder) = (socket::new()?, reopen_folder(self.folder.get()?)?);
        let set_up = |proc| set_up(listener.as_fd(), proc, folder.as_fd(), self.is_public);
        let number = match has_proc() {
            true => set_up("/proc")?,
            false => in_folder(self.proc_root.get()?, || set_up("."))?,
        };
        self.number.store(number, SeqCst);
        Ok((listener, folder))
    }

    /// # Safety
    /// This is a forked child, in which no other thread uses the door.
    unsafe fn replace(&self, successor: Option<(OwnedFd, OwnedFd)>) {
        let (listener, folder) = successor.unzip();
        // SAFETY: nothing else borrows the descriptors.
        unsafe {
            if listener.is_none() {
                self.proc_root.close();
            }
            self.listener.replace(listener);
            self.folder.replace(folder);
        }
    }
}

/// After a `chroot`, `/proc` may be missing, or anybody's folder.
fn has_proc() -> bool {
    rustix::fs::statfs(c"/proc/thread-self").is_ok_and(|it| it.f_type == PROC_SUPER_MAGIC)
}

/// Runs `act` with that working directory. No other thread or handler may run meanwhile.
fn in_folder<T>(folder: BorrowedFd, act: impl FnOnce() -> Result<T>) -> Result<T> {
    let _blocked = Blocked::new();
    // This takes the same right as the way back.
    let open = || rustix::fs::open(c".", OFlags::PATH | OFlags::CLOEXEC, Mode::empty());
    let before = number::open(open).map_err(os_error)?;
    rustix::process::fchdir(folder).map_err(os_error)?;
    let result = act();
    rustix::process::fchdir(before).map_err(os_error).and(result)
}

/// Gives a forked child its own door for each of its parent's, if it has anything to hand out.
pub fn renew_in_child() {
    ATTENDED.store(0, SeqCst);
    for door in DOORS.all() {
        // ThreadSanitizer ends a child that starts a thread.
        let is_needed = offer::has_any(door.is_public) && !sanitizer::tracks_threads();
        // SAFETY: the child has one thread.
        unsafe { door.replace(is_needed.then(|| door.successor().ok()).flatten()) };
    }
}

/// Like [`proc::reopen`] for writing. If there is a door, it works after a `chroot` too.
pub fn reopen(fd: BorrowedFd) -> Option<OwnedFd> {
    let below = |door: Counted<Door>| proc::reopen_below(door.proc_root.get().ok()?, fd, true).ok();
    DOORS.all().find_map(below).or_else(|| proc::reopen(fd, true).ok())
}

/// A door with offers stays for the sweep, since the process may still take long to end.
#[used]
#[unsafe(link_section = ".fini_array.00100")]
static DESTRUCTOR: extern "C" fn() = at_exit;

extern "C" fn at_exit() {
    for door in DOORS.all().filter(|door| !offer::has_any(door.is_public)) {
        door.remove();
    }
}

/// Starting a thread calls `malloc`. So a child does it in a handler that is registered after the
/// first such call, and runs after that of the program's allocator.
fn register_handlers() {
    static IS_REGISTERED: AtomicBool = AtomicBool::new(false);
    extern "C" fn in_child() {
        for door in DOORS.all().filter(|door| door.listener.get().is_ok()) {
            if start(door.clone()).is_err() {
                door.remove();
                // SAFETY: this is the child, and the door has no thread.
                unsafe { door.replace(None) };
            }
        }
    }
    // This keeps it in programs that link statically.
    std::hint::black_box(&DESTRUCTOR);
    if !IS_REGISTERED.swap(true, SeqCst) {
        // SAFETY: it is a function of this module, which the start of a thread has pinned.
        unsafe { libc::pthread_atfork(None, None, Some(in_child)) };
    }
}
