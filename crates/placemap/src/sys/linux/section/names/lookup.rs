//! Opening, making and listing names.

use super::directory::{Directory, RecordFile, is_linked};
use super::holder::{self, Hold};
use super::obstacle::{Attempts, Obstacle};
use super::public::{self, Announcement, Answer, HIDDEN};
use super::record::{self, Key, Record, Sharing};
use super::{orphans, reach::Search};
use crate::model::{Error, ErrorKind, Name, Result};
use crate::sys::linux::kernel::{file, proc, syscall::os_error};
use crate::sys::linux::section::layout::Layout;
use crate::sys::linux::section::object::Open;
use rustix::fd::{AsFd, BorrowedFd};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// An object, this process's share in its name, and whether it existed.
type Found = (Open, Hold, bool);

/// One call, which may take several attempts. Each step of one gives `None` to pass to the next.
struct Lookup<'a> {
    name: &'a Name,
    key: Key,
    create: Option<&'a dyn Fn() -> Result<Open>>,
    /// What an earlier attempt has made.
    fresh: Option<Open>,
}

impl Lookup<'_> {
    fn attempt(&mut self) -> Result<Found, Obstacle> {
        static SWEPT: AtomicBool = AtomicBool::new(false);
        let directory = Directory::new();
        if self.create.is_some() {
            directory.opened()?;
            if !SWEPT.swap(true, Relaxed) {
                // This only tidies up.
                _ = directory.sweep(|_, _| {});
            }
        }
        if let Some(found) = self.among_own_names(&directory)? {
            return Ok(found);
        }
        if self.name.is_global()
            && let Some(found) = self.among_public_names(&directory)?
        {
            return Ok(found);
        }
        let object = self.fresh()?;
        holder::prepare(&directory);
        self.publish(&directory, object, Sharing::Private, None)
    }

    fn fresh(&mut self) -> Result<Open> {
        let object = self.fresh.take().map_or_else(self.create.ok_or(ErrorKind::NotFound)?, Ok)?;
        Ok(self.fresh.insert(object).clone())
    }

    fn among_own_names(&self, directory: &Directory) -> Result<Option<Found>, Obstacle> {
        if let Some(kept) = directory.open_record(self.key)? {
            return self.join_holders(directory, kept, false);
        }
        let is_held = |kept: &RecordFile| {
            kept.file.get().and_then(|fd| file::find_lock(fd, 1 << 32, 0)) != Ok(None)
        };
        let orphan = orphans::find(directory, |record, kept| {
            (record.name() == self.name.units() && is_held(&kept)).then_some(kept)
        })?;
        orphan.map_or(Ok(None), |kept| self.join_holders(directory, kept, true))
    }

    fn join_holders(
        &self,
        directory: &Directory,
        kept: RecordFile,
        is_orphan: bool,
    ) -> Result<Option<Found>, Obstacle> {
        let (locks, sharing) = (kept.file.unchecked(), kept.sharing);
        let record = Record::read(locks)?;
        let is_gone = || directory.retire(self.key, &kept);
        if sharing.is_public() && file::find_lock(locks, 0, 0)?.is_none() && is_gone()? {
            return Ok(None);
        }
        let announcement = sharing.is_public().then(|| Announcement::post(self.key)).transpose()?;
        let mut search = Search { record: &record, locks, sharing, obstacle: None };
        let reached = match search.through_proc()? {
            Some(object) => Some(object),
            None if is_gone()? => return Ok(None),
            None => match &announcement {
                Some(own) => match public::ask(own.folder()?, self.key, Some(record.identity()))? {
                    Answer::Given(gift) => Some(gift.object),
                    _ => None,
                },
                None => search.across_namespaces(directory, self.key)?,
            },
        };
        let object = reached.ok_or(search.obstacle.unwrap_or(Obstacle::EmptyHanded))?;
        if object.layout.to_words() != record.layout()?.to_words() {
            return Err(Obstacle::EmptyHanded);
        }
        if record.name() != self.name.units() {
            return Err(Error::new(ErrorKind::Busy, "another live name has the same hash").into());
        }
        if !sharing.is_public() {
            holder::prepare(directory);
        }
        if !record::enrol(locks, &object)? || !is_orphan && !is_linked(locks)? {
            return Err(Obstacle::EmptyHanded);
        }
        let hold = holder::hold(directory.user, kept, self.key, &object, announcement)?;
        Ok(Some((object, hold, true)))
    }

    fn among_public_names(&mut self, directory: &Directory) -> Result<Option<Found>, Obstacle> {
        let is_maker = self.create.is_some() && self.name.is_for_all_users();
        let folder = match public::open_folder() {
            Err(error) if error.kind() == ErrorKind::AccessDenied && !is_maker => return Ok(None),
            other => other?,
        };
        // This comes before an announcement, or rivals would keep each other out at each attempt.
        match public::ask(folder.as_fd(), self.key, None)? {
            Answer::Given(_) => {}
            _ if !is_maker => return Ok(None),
            Answer::Free => _ = self.fresh()?,
            Answer::Hidden => return Err(HIDDEN.into()),
        }
        let own = Announcement::post(self.key)?;
        let (object, sharing) = match public::ask(own.folder()?, self.key, None)? {
            Answer::Given(gift) => (gift.object, gift.sharing),
            _ if !is_maker => return Ok(None),
            Answer::Free => (self.fresh()?, Sharing::Made),
            Answer::Hidden => return Err(HIDDEN.into()),
        };
        if sharing == Sharing::Made {
            object.make_public()?;
        }
        self.publish(directory, object, sharing, Some(own)).map(Some)
    }

    /// Gives the object a record among this user's.
    fn publish(
        &self,
        directory: &Directory,
        object: Open,
        sharing: Sharing,
        announcement: Option<Announcement>,
    ) -> Result<Found, Obstacle> {
        let record = Record::new(self.name, &object);
        let kept = directory.publish(self.key, &record, &object, sharing)?;
        let hold = holder::hold(
            directory.user,
            kept.ok_or(Obstacle::Race)?,
            self.key,
            &object,
            announcement,
        )?;
        Ok((object, hold, sharing.is_received()))
    }
}

/// Opens the section called `name`, or with `create` makes it. Also tells whether it existed.
pub fn open_or_create(name: &Name, create: Option<&dyn Fn() -> Result<Open>>) -> Result<Found> {
    let mut lookup = Lookup { name, key: Key::of(name.units()), create, fresh: None };
    let mut attempts = Attempts::default();
    loop {
        match lookup.attempt() {
            Ok(found) => return Ok(found),
            Err(Obstacle::Race) => {}
            Err(obstacle) if attempts.outwait(obstacle) => {}
            Err(obstacle) => return Err(obstacle.error()),
        }
    }
}

/// Joins the holders of a record that another process has sent.
pub fn join(sent: BorrowedFd, object: &Open) -> Result<Hold> {
    let kept = RecordFile::new(proc::reopen(sent, true).map_err(os_error)?)?;
    let key = Key::of(Record::read(kept.file.get()?)?.name());
    let announcement = kept.sharing.is_public().then(|| Announcement::post(key)).transpose()?;
    let directory = Directory::new();
    holder::prepare(&directory);
    record::enrol(kept.file.get()?, object)?;
    holder::hold(directory.user, kept, key, object, announcement)
}

/// A live name.
pub struct Listed {
    pub name: Name,
    pub layout: Layout,
    pub identity: file::Identity,
    /// In ascending order.
    pub holders: Vec<u32>,
}

pub fn list() -> Result<Vec<Listed>> {
    let (directory, mut all) = (Directory::new(), Vec::new());
    let mut add = |record: &Record, fd: BorrowedFd| {
        let mut holders = Vec::new();
        let listed = record::find_holder(fd, |pid, _| {
            holders.push(pid);
            Ok(None::<()>)
        });
        holders.sort_unstable();
        holders.dedup();
        if let (Ok(name), Ok(layout), Ok(_), false) =
            (Name::from_utf16(record.name()), record.layout(), listed, holders.is_empty())
        {
            all.push(Listed { name, layout, identity: record.identity(), holders });
        }
    };
    directory.sweep(&mut add)?;
    let mut seen = std::collections::HashSet::new();
    orphans::find(&directory, |record, kept| {
        if seen.insert(record.identity()) {
            add(record, kept.file.get().ok()?);
        }
        None::<()>
    })?;
    Ok(all)
}
