//! Names that all users share.
//!
//! Each handle announces itself by a lock on `/dev/shm`, whose offset is 38 bits of the name's key
//! and then the number of its process's [door](super::door). So there is no file to plant or to
//! leave behind, and the name goes with its last holder.
//!
//! A process announces itself first, and looks for others afterwards. If it finds none, it may make
//! the object; of two that come at once, at least one finds the other. Otherwise it asks them. Nobody
//! can make a second object meanwhile, even if the holder that answers closes its handle at once.

use super::door::{self, Door};
use super::doorway::{self, PUBLIC_BITS};
use super::obstacle::Obstacle;
use super::offer::{self, Gift};
use super::record::Key;
use crate::model::{Error, ErrorKind, Result};
use crate::sys::linux::kernel::descriptor::kept::{Descriptor, Role};
use crate::sys::linux::kernel::file::{self, Identity};
use crate::sys::linux::kernel::lock_list::{self, ListedLock};
use crate::sys::linux::kernel::proc;
use crate::sys::linux::kernel::{machine::uptime, syscall::os_error, thread};
use crate::sys::linux::ledger::counted::Counted;
use rustix::fd::{AsFd, BorrowedFd, OwnedFd};
use rustix::fs::{CWD, StatVfsMountFlags};
use rustix::io::Errno;
use std::io::{BufRead, BufReader};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::{fs::File, ops::Range, sync::mpsc, time::Duration};

/// So many holders are asked at most.
const MOST_ASKED: usize = 64;

pub const HIDDEN: Error = Error::new(
    ErrorKind::AccessDenied,
    "a program has locked /dev/shm, which hides whether the name is taken",
);

pub fn open_folder() -> Result<OwnedFd> {
    let open = |path| proc::open_folder(CWD, path);
    let is_read_only =
        |fd| rustix::fs::fstatvfs(fd).is_ok_and(|it| it.f_flag.contains(StatVfsMountFlags::RDONLY));
    let opened = match open(c"/dev/shm") {
        Err(Errno::NOENT) => open(c"/tmp"),
        Ok(fd) if is_read_only(&fd) => open(c"/tmp"),
        other => other,
    };
    opened.map_err(os_error)
}

/// The offsets of a name's announcements. Those below 2^32 are the doors' own.
fn offsets_of(key: Key) -> Range<i64> {
    let topic = ((key.0 >> 90) as i64).max(1 << (32 - PUBLIC_BITS));
    topic << PUBLIC_BITS..(topic + 1) << PUBLIC_BITS
}

/// What others say of a name.
pub enum Answer {
    Given(Gift),
    /// Nobody announces it.
    Free,
    /// A lock that is no announcement covers the name, and the kernel lists none below it.
    Hidden,
}

/// The announcements that `/proc/locks` shows, our own too. It fails if it cannot tell.
fn listed_holders(folder: BorrowedFd, offsets: &Range<i64>) -> Result<Vec<i64>> {
    /// The kernel lists a page at a time, and can skip a lock if others go between two pages.
    const READINGS: usize = 8;
    let (identity, deadline) = (file::identity(folder)?, uptime() + lock_list::PATIENCE);
    let announcement = |line: &str| {
        let lock = ListedLock::parse(line.as_bytes())?;
        lock.only_byte.filter(|offset| lock.file == identity && offsets.contains(offset))
    };
    for reading in 0..READINGS {
        let list = BufReader::with_capacity(1 << 16, File::from(proc::open(lock_list::PATH)?));
        let lines = list.lines().map_while(|line| line.ok()).take_while(|_| uptime() < deadline);
        let found = Vec::from_iter(lines.filter_map(|line| announcement(&line)).take(MOST_ASKED));
        if !found.is_empty() {
            return Ok(found);
        }
        if uptime() >= deadline {
            return if reading == 0 { Err(HIDDEN) } else { Ok(found) };
        }
    }
    Ok(Vec::new())
}

/// Asks those who announce the name by other descriptions than `folder`.
///
/// The kernel names the oldest lock first. That holder has a head start, so that no latecomer slips
/// in an object of its own while the maker answers.
pub fn ask(folder: BorrowedFd, key: Key, wanted: Option<Identity>) -> Result<Answer, Obstacle> {
    let offsets = offsets_of(key);
    let (mut holders, is_hidden) = file::locked_bytes(folder, offsets.clone(), MOST_ASKED)?;
    if is_hidden && holders.is_empty() {
        holders = listed_holders(folder, &offsets).or(Err(HIDDEN))?;
    }
    if holders.is_empty() {
        return Ok(if is_hidden { Answer::Hidden } else { Answer::Free });
    }
    let (sender, replies) = mpsc::sync_channel(holders.len());
    let (mut unanswered, mut obstacle) = (0, None);
    for (index, offset) in holders.iter().enumerate() {
        let knocked = doorway::knock(folder, (offset - offsets.start) as u32);
        match knocked.and_then(|socket| ask_aside(socket, key, wanted, sender.clone())) {
            Ok(()) => unanswered += 1,
            Err(met) => obstacle = Some(met.or(obstacle)),
        }
        let patience = match index {
            _ if index + 1 == holders.len() => 2 * offer::TURN,
            0 => offer::TURN,
            _ => Duration::from_millis(10),
        };
        let deadline = uptime() + patience;
        while unanswered > 0
            && let Ok(reply) = replies.recv_timeout(deadline.saturating_sub(uptime()))
        {
            unanswered -= 1;
            match reply {
                Ok(gift) => return Ok(Answer::Given(gift)),
                Err(met) => obstacle = Some(met.or(obstacle)),
            }
        }
    }
    Err(obstacle.filter(|_| unanswered == 0).unwrap_or(Obstacle::Silent))
}

/// How many threads of [`ask_aside`] there are.
static ASKING: AtomicUsize = AtomicUsize::new(0);

/// To look at a stranger's descriptor, or even to close it, can take for ever. So a thread does both.
fn ask_aside(
    socket: Descriptor,
    key: Key,
    wanted: Option<Identity>,
    replies: mpsc::SyncSender<Result<Gift, Obstacle>>,
) -> Result<(), Obstacle> {
    let count = |asking| (asking < 4 * MOST_ASKED).then_some(asking + 1);
    ASKING.fetch_update(SeqCst, SeqCst, count).or(Err(Obstacle::Silent))?;
    let started = thread::start(c"placemap-ask", 256 << 10, move || {
        let reply = socket.get().map_err(Obstacle::from).and_then(|it| offer::ask(it, key, wanted));
        // The caller may have another's by now.
        _ = replies.try_send(reply);
        ASKING.fetch_sub(1, SeqCst);
    });
    Ok(started.inspect_err(|_| _ = ASKING.fetch_sub(1, SeqCst))?)
}

/// A forked child has none of its parent's threads.
pub fn settle_child() {
    ASKING.store(0, SeqCst);
}

/// One handle's lock. Dropping it takes that back.
pub struct Announcement {
    folder: Descriptor,
    door: Counted<Door>,
    key: Key,
}

impl Announcement {
    pub fn post(key: Key) -> Result<Self> {
        let folder = open_folder()?;
        let identity = file::identity(folder.as_fd())?;
        let door = door::open(folder.as_fd(), identity, true)?;
        let posted = Self { folder: Descriptor::own(folder, Role::Private, identity)?, door, key };
        posted.lock(posted.folder()?).map(|()| posted)
    }

    fn lock(&self, folder: BorrowedFd) -> Result<()> {
        // Nobody can lock a folder exclusively, so nothing is in the way.
        file::try_lock(folder, false, offsets_of(self.key).start + i64::from(self.door.number()), 1)
            .map(drop)
    }

    pub fn folder(&self) -> Result<BorrowedFd<'_>> {
        self.folder.get()
    }

    pub fn has_company(&self) -> bool {
        let offsets = offsets_of(self.key);
        self.folder().and_then(|fd| file::find_lock(fd, offsets.start, offsets.end - offsets.start))
            != Ok(None)
    }

    /// Leaves it to [`renew_in_child`](Self::renew_in_child) what a `fork` does.
    pub fn keep_across_fork(&self) {
        self.folder.set_role(Role::Plain);
    }

    /// Gives the child a lock of its own, for its own door, or else none.
    ///
    /// # Safety
    /// This is a forked child with one thread.
    pub unsafe fn renew_in_child(&self) {
        let Ok(inherited) = self.folder() else { return };
        let own =
            doorway::reopen_folder(inherited).ok().filter(|own| self.lock(own.as_fd()).is_ok());
        // SAFETY: no other thread borrows the descriptor.
        unsafe { self.folder.replace(own) };
    }
}

impl Drop for Announcement {
    fn drop(&mut self) {
        if let Ok(folder) = self.folder() {
            file::unlock(folder);
        }
    }
}
