//! This process's share in a name, and what `fork` does to it.

use super::directory::{Directory, RecordFile};
use super::record::{self, Key, Sharing};
use super::{door, landmark, offer::Offer, public, public::Announcement};
use crate::model::Result;
use crate::sys::linux::kernel::descriptor::{kept::Role, number};
use crate::sys::linux::kernel::proc::{self, ShortPath};
use crate::sys::linux::kernel::{file, machine, signals};
use crate::sys::linux::ledger::counted::{Counted, Registry};
use crate::sys::linux::section::object::Open;
use rustix::fd::{AsFd, BorrowedFd, FromRawFd, IntoRawFd, OwnedFd};
use rustix::{fs::SeekFrom, pipe::PipeFlags};
use std::cell::Cell;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// A forked child holds its parent's names. One that starts another program does so within this.
const SPAWN: Duration = Duration::from_millis(250);

static HOLDERS: Registry<Holder> = Registry::new();
/// When a thread last forked while names were held, in microseconds.
static LAST_FORK: AtomicU64 = AtomicU64::new(0);

thread_local! {
    static OWN_LAST_FORK: Cell<u64> = const { Cell::new(0) };
    /// The pipe through which the child says that it has locks of its own.
    static HANDSHAKE: Cell<Option<[i32; 2]>> = const { Cell::new(None) };
}

fn now() -> u64 {
    machine::uptime().as_micros() as u64
}

pub struct Holder {
    record: RecordFile,
    /// It goes after the record's lock, so one who finds that lock has found this too.
    announcement: Option<Announcement>,
    /// Keeps open the descriptor that the lock points to.
    offer: Counted<Offer>,
}

impl std::fmt::Debug for Holder {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.offer.key.file_name().get().fmt(f)
    }
}

impl Holder {
    pub fn record(&self) -> Result<BorrowedFd<'_>> {
        self.record.file.get()
    }

    /// Whether a user whom we do not trust may have made the object.
    pub fn is_foreign(&self) -> bool {
        self.record.sharing == Sharing::Foreign
    }

    /// Whether another handle, of any process, may hold the name.
    pub fn is_held_by_others(&self) -> bool {
        let Ok(record) = self.record() else { return true };
        file::find_lock(record, 0, 0) != Ok(None)
            || is_shared_with_kin(record)
            || self.announcement.as_ref().is_some_and(Announcement::has_company)
    }

    /// A door's thread may lag after its reply. Until it lets the offer go, the object stays: a file
    /// counts as mapped, and a child that is forked meanwhile keeps the memory for good.
    fn outwait_the_door(&self) {
        const PATIENCE: Duration = Duration::from_secs(1);
        if !self.offer.is_shared() {
            return;
        }
        let deadline = machine::uptime() + PATIENCE;
        while self.offer.is_shared() && machine::uptime() < deadline {
            machine::nap();
        }
    }

    /// Whether a child that another thread has just forked holds the name, as it does until `exec`.
    fn is_held_by_a_spawn(&self, file: BorrowedFd) -> bool {
        let last = LAST_FORK.load(Relaxed);
        let is_child = |pid| {
            let parent = proc::labelled_number(
                ShortPath::new(format_args!("/proc/{pid}/status")).get(),
                b"PPid:",
            );
            parent == Some(std::process::id() as usize)
        };
        let inherited =
            |pid, fd| Ok((fd == self.offer.object.file.number() && is_child(pid)).then_some(()));
        last != OWN_LAST_FORK.get()
            && Duration::from_micros(now().saturating_sub(last)) < SPAWN
            && record::find_holder(file, inherited) == Ok(Some(()))
    }
}

/// Makes a child a holder through its parent's description of the record, whose position counts such
/// children. Their locks go when the last of them all has closed it, and nobody unlocks it before.
fn join_kin(inherited: BorrowedFd, object: &Open) {
    /// The locks of those that have ended stay too. Later children keep the name alive unlisted.
    const MOST_LISTED: u64 = 64;
    if rustix::fs::seek(inherited, SeekFrom::Current(1)).is_ok_and(|count| count <= MOST_LISTED) {
        // Without that, too, the earlier locks keep the name alive.
        _ = record::enrol(inherited, object);
    }
}

fn is_shared_with_kin(record: BorrowedFd) -> bool {
    LAST_FORK.load(Relaxed) != 0 && rustix::fs::tell(record).is_ok_and(|count| count != 0)
}

impl Drop for Holder {
    fn drop(&mut self) {
        self.offer.withdraw();
        self.outwait_the_door();
        // This only tidies up: a record with no holder is no name, and its next user removes it.
        let Ok(fd) = self.record() else { return };
        if is_shared_with_kin(fd) {
            self.record.is_harmless = true;
            return;
        }
        file::unlock(fd);
        let deadline = now() + SPAWN.as_micros() as u64;
        while file::try_lock(fd, true, 0, 0) != Ok(true) {
            if now() >= deadline || !self.is_held_by_a_spawn(fd) {
                self.record.is_harmless = true;
                return;
            }
            machine::nap();
        }
        // A lock on a record without a name is in nobody's way.
        self.record.is_harmless = Directory::new().remove(self.offer.key, &self.record) == Ok(true);
    }
}

/// One handle's share in keeping a name alive.
pub type Hold = Counted<Holder>;

/// A process of the host does without, unless it is told otherwise.
fn has_thread_for_private_names() -> bool {
    machine::environment(c"PLACEMAP_NAMES_THREAD")
        .map_or_else(proc::is_in_container, |value| value != c"0")
}

/// Does what other PID namespaces need to reach this process. That comes before a record lists it.
pub fn prepare(directory: &Directory) {
    if has_thread_for_private_names() {
        // Without it the name still works in this namespace, and the others are told why not.
        _ = directory.opened().and_then(|it| door::open(it.fd.as_fd(), it.identity, false));
    } else {
        landmark::raise();
    }
}

pub fn hold(
    user: u32,
    record: RecordFile,
    key: Key,
    object: &Open,
    announcement: Option<Announcement>,
) -> Result<Hold> {
    if record.sharing.is_public() {
        object.note_public();
    }
    let offer = Offer::make(key, object, record.sharing, user)?;
    let hold = HOLDERS.share(Holder { record, announcement, offer })?;
    hold.record.file.set_role(Role::Plain);
    if let Some(announcement) = &hold.announcement {
        announcement.keep_across_fork();
    }
    Ok(hold)
}

pub fn prepare_fork() {
    if HOLDERS.all().next().is_some() {
        OWN_LAST_FORK.set(now());
        LAST_FORK.store(OWN_LAST_FORK.get(), Relaxed);
        number::check_streams();
        let pipe = number::beyond_streams(|| rustix::pipe::pipe_with(PipeFlags::CLOEXEC));
        HANDSHAKE
            .set(pipe.ok().map(|(reader, writer)| [reader, writer].map(IntoRawFd::into_raw_fd)));
    }
}

fn handshake() -> Option<[OwnedFd; 2]> {
    // SAFETY: `prepare_fork` gave both descriptors up to this cell, which is now empty.
    HANDSHAKE.take().map(|ends| ends.map(|end| unsafe { OwnedFd::from_raw_fd(end) }))
}

/// Waits until the child no longer shares our locks, which the next close would take from it.
pub fn resume_parent() {
    let Some([reader, writer]) = handshake() else { return };
    drop(writer);
    // A child that is stopped or dead is not waited for any longer.
    signals::wait_to_read(reader.as_fd(), Duration::from_secs(2));
}

/// A child shares its parent's locks, which carry the parent's process id. This gives it its own,
/// unless it can no longer open the record, as after `setuid` or `chroot`.
pub fn rejoin_in_child() {
    public::settle_child();
    door::renew_in_child();
    for holder in HOLDERS.all() {
        // SAFETY: the others are those of the parent's other threads. This one takes any only while
        // its signals are blocked, so it has not forked meanwhile.
        unsafe { holder.offer.forget_others() };
        if let Some(announcement) = &holder.announcement {
            // SAFETY: the child has one thread.
            unsafe { announcement.renew_in_child() };
        }
        let Ok(inherited) = holder.record() else { continue };
        let object = &holder.offer.object;
        let Some(own) = door::reopen(inherited) else {
            join_kin(inherited, object);
            continue;
        };
        let is_enrolled = record::enrol(own.as_fd(), object) == Ok(true);
        // SAFETY: the child has one thread, which has no other borrow of the descriptor.
        unsafe { holder.record.file.replace(is_enrolled.then_some(own)) };
    }
    if HOLDERS.all().next().is_some() && !has_thread_for_private_names() {
        landmark::raise();
    }
    if let Some([_reader, writer]) = handshake() {
        // Closing it tells the parent too, unless another child has a copy.
        rustix::io::write(&writer, b"!").unwrap_or(0);
    }
}
