//! This process's share in a name, and what `fork` does to it.

use super::directory::{Directory, RecordFile};
use super::record;
use crate::model::Result;
use crate::sys::linux::kernel::descriptor::{kept::Role, number};
use crate::sys::linux::kernel::proc::{self, ShortPath};
use crate::sys::linux::kernel::{file, machine, signals};
use crate::sys::linux::ledger::counted::{Counted, Registry};
use crate::sys::linux::section::object::Open;
use rustix::fd::{AsFd, BorrowedFd, FromRawFd, IntoRawFd, OwnedFd};
use rustix::pipe::PipeFlags;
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
    key: ShortPath,
    /// Keeps open the descriptor that the lock points to.
    object: Open,
}

impl std::fmt::Debug for Holder {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.key.get().fmt(f)
    }
}

impl Holder {
    pub fn record(&self) -> Result<BorrowedFd<'_>> {
        self.record.0.get()
    }

    /// Whether another handle, of any process, may hold the name.
    pub fn is_held_by_others(&self) -> bool {
        self.record().and_then(|fd| file::find_lock(fd, 0, 0)) != Ok(None)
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
            |pid, fd| Ok((fd == self.object.file.number() && is_child(pid)).then_some(()));
        last != OWN_LAST_FORK.get()
            && Duration::from_micros(now().saturating_sub(last)) < SPAWN
            && record::find_holder(file, inherited) == Ok(Some(()))
    }
}

impl Drop for Holder {
    fn drop(&mut self) {
        // This only tidies up: a record with no holder is no name, and its next user removes it.
        let Ok(fd) = self.record() else { return };
        file::unlock(fd);
        let deadline = now() + SPAWN.as_micros() as u64;
        while file::try_lock(fd, true, 0, 0) != Ok(true) {
            if now() >= deadline || !self.is_held_by_a_spawn(fd) {
                return;
            }
            std::thread::sleep(Duration::from_micros(100));
        }
        Directory::open().and_then(|directory| directory.remove(self.key.get(), fd)).unwrap_or(());
    }
}

/// One handle's share in keeping a name alive.
pub type Hold = Counted<Holder>;

pub fn hold(record: RecordFile, key: ShortPath, object: &Open) -> Result<Hold> {
    let hold = HOLDERS.share(Holder { record, key, object: object.clone() })?;
    hold.record.0.set_role(Role::Plain);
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
/// or else none, so that it can never drop the parent's.
pub fn rejoin_in_child() {
    for holder in HOLDERS.all() {
        let Ok(inherited) = holder.record() else { continue };
        let own = proc::reopen(inherited, true).ok();
        // SAFETY: the child has one thread, which has no other borrow of the descriptor.
        unsafe {
            holder
                .record
                .0
                .replace(own.filter(|own| record::enrol(own.as_fd(), &holder.object) == Ok(true)))
        };
    }
    if let Some([_reader, writer]) = handshake() {
        // Closing it tells the parent too, unless another child has a copy.
        rustix::io::write(&writer, b"!").unwrap_or(0);
    }
}
