//! What all handles and views of a section share in one process.

use super::layout::{Backing, DAMAGED, Layout};
use super::notice::{self, Notice};
use super::usage::{self, Usage};
use super::witness::Witness;
use crate::model::{Error, ErrorKind, Result};
use crate::sys::linux::kernel::descriptor::kept::{Descriptor, Role};
use crate::sys::linux::kernel::file::{self, Identity};
use crate::sys::linux::kernel::memory::Contents;
use crate::sys::linux::kernel::{machine, proc, syscall::os_error};
use crate::sys::linux::ledger::charge::{self, Charge};
use crate::sys::linux::ledger::counted::{Counted, Registry};
use crate::sys::linux::ledger::lock;
use crate::sys::set_once::SetOnce;
use rustix::fd::{AsFd, BorrowedFd, OwnedFd};
use rustix::fs::{FallocateFlags, FileType, Mode, SealFlags, SeekFrom, Stat};
use rustix::mm::MapFlags;
use std::ops::Deref;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

pub static OBJECTS: Registry<Object> = Registry::new();

/// How many files stay open for their views alone. Others are found again by their path.
const MOST_RETAINED: usize = 16;
static RETAINED: AtomicUsize = AtomicUsize::new(0);

#[derive(Debug)]
pub struct Object {
    pub charge: Charge,
    pub file: Descriptor,
    pub layout: Layout,
    pub identity: Identity,
    pub is_writable: bool,
    /// The size of its pages, on hugetlbfs.
    pub huge_page: Option<usize>,
    /// It is small-page memory whose seals are final, so it never refuses a shared mapping.
    pub is_plain: bool,
    is_public: AtomicBool,
    pub witness: Witness,
    /// The file that it maps, or that an image was read from.
    pub usage: Option<Usage>,
    notice: SetOnce<Notice>,
    /// How far commits in reserved views have taken a file section.
    grown: AtomicU64,
    /// How many need the descriptor. It is closed once this is 0.
    users: AtomicUsize,
    is_retained: AtomicBool,
}

impl Object {
    /// The descriptor has just been made.
    fn new(file: Descriptor, layout: Layout, stat: &Stat) -> Result<Self> {
        Ok(Self {
            huge_page: match layout.backing {
                Backing::Large | Backing::File => {
                    file::huge_page_size(file.unchecked(), stat.st_blksize as usize)?
                }
                _ => None,
            },
            file,
            layout,
            identity: file::identity_of(stat),
            is_writable: true,
            is_plain: false,
            is_public: AtomicBool::new(false),
            witness: Witness::default(),
            charge: Charge::new(),
            usage: None,
            notice: SetOnce::new(),
            grown: AtomicU64::new(0),
            users: AtomicUsize::new(1),
            is_retained: AtomicBool::new(false),
        })
    }

    /// For a memfd that this process has just made and sealed.
    pub fn of_new_memory(fd: OwnedFd, layout: Layout) -> Result<Self> {
        let stat = file::stat(fd.as_fd())?;
        let mut object =
            Self::new(Descriptor::own(fd, Role::Plain, file::identity_of(&stat))?, layout, &stat)?;
        object.is_plain = object.huge_page.is_none();
        Ok(object)
    }

    pub fn over_file(
        file: Descriptor,
        layout: Layout,
        stat: &Stat,
        is_writable: bool,
    ) -> Result<Self> {
        if FileType::from_raw_mode(stat.st_mode) != FileType::RegularFile {
            return Err(ErrorKind::InvalidFile.into());
        }
        let mut object = Self::new(file, layout, stat)?;
        (object.is_writable, object.usage) =
            (is_writable, Some(Usage::data(object.identity, layout.is_writable())?));
        Ok(object)
    }

    /// Checks that `fd` is what `layout` says, since either may come from another process.
    pub fn adopt(fd: OwnedFd, layout: Layout) -> Result<Open> {
        let (stat, is_writable) = (file::stat(fd.as_fd())?, file::is_writable(fd.as_fd())?);
        Self::adopt_known(fd, layout, &stat, is_writable)
    }

    pub fn adopt_known(
        fd: OwnedFd,
        layout: Layout,
        stat: &Stat,
        is_writable: bool,
    ) -> Result<Open> {
        let identity = file::identity_of(stat);
        if layout.backing == Backing::File {
            let file = Descriptor::adopt(fd, Role::ProgramFile, identity)?;
            return Self::over_file(file, layout, stat, is_writable)?.open();
        }
        let seals = match rustix::fs::fcntl_get_seals(&fd) {
            Err(rustix::io::Errno::INVAL) => SealFlags::empty(),
            seals => seals.map_err(os_error)?,
        };
        let huge_page = file::huge_page_size(fd.as_fd(), stat.st_blksize as usize)?;
        let whole_pages = layout.len != 0
            && layout.len.is_multiple_of(huge_page.unwrap_or(machine::page_size()) as u64);
        if !seals.contains(SealFlags::SHRINK)
            || !whole_pages
            || (stat.st_size as u64) < layout.memory_file_len()
            || huge_page.is_some() && layout.backing != Backing::Large
        {
            return Err(DAMAGED);
        }
        // An emulator can give a process smaller pages than its peer has, and so a longer map.
        if layout.memory_file_len() != layout.len && stat.st_size as u64 != layout.memory_file_len()
        {
            return Err(Error::new(
                ErrorKind::Corrupt,
                "the section was made for another page size",
            ));
        }
        let mut object = Self::new(Descriptor::adopt(fd, Role::Plain, identity)?, layout, stat)?;
        let refusing = SealFlags::WRITE | SealFlags::FUTURE_WRITE;
        object.is_plain =
            huge_page.is_none() && seals.contains(SealFlags::SEAL) && !seals.intersects(refusing);
        object.is_writable = is_writable;
        // One that is inherited or given comes without its name.
        let is_anothers = || stat.st_uid != rustix::process::geteuid().as_raw();
        if Mode::from_raw_mode(stat.st_mode) == public_mode(&layout)
            || layout.backing == Backing::Waitable && is_anothers()
        {
            object.note_public();
        }
        object.open()
    }

    /// Whether users whom we do not trust may have it.
    #[inline]
    pub fn is_public(&self) -> bool {
        self.is_public.load(Relaxed)
    }

    pub fn note_public(&self) {
        self.is_public.store(true, Relaxed);
        if self.layout.backing == Backing::Reserved {
            // Amid a later map, this could take the addresses that the program has freed for that.
            self.witness.watch_commits(self.layout.len);
        }
    }

    /// Keeps the kernel from merging a shared view of a public file with a private section's. At
    /// the limit on mappings, a rescue can only replace a whole one. The flag changes nothing else
    /// for small pages, and strict overcommit ignores it.
    pub fn set_apart<'a>(&self, mut contents: Contents<'a>) -> Contents<'a> {
        let is_shared = contents.flags.contains(MapFlags::SHARED);
        if self.is_public() && self.is_file() && self.huge_page.is_none() && is_shared {
            contents.flags |= MapFlags::NORESERVE;
        }
        contents
    }

    /// Lets any user who gets a descriptor of this new object open it anew, with its access.
    pub fn make_public(&self) -> Result<()> {
        self.note_public();
        if self.is_file() {
            return Ok(());
        }
        rustix::fs::fchmod(self.fd()?, public_mode(&self.layout)).map_err(os_error)
    }

    pub fn open(self) -> Result<Open> {
        OBJECTS.share(self).map(Open)
    }

    /// Only for callers that have an [`Open`], or know that it was [kept](Open::keep_for_views).
    #[inline]
    pub fn fd(&self) -> Result<BorrowedFd<'_>> {
        self.file.get()
    }

    pub fn len(&self) -> u64 {
        self.layout.len.max(self.grown.load(Relaxed))
    }

    pub fn is_file(&self) -> bool {
        self.layout.backing == Backing::File
    }

    /// The state byte of the page at `offset`, and how many of the next `len` bytes share it.
    pub fn stretch(&self, offset: u64, len: usize) -> Result<(u8, usize)> {
        let (page, fd) = (machine::page_size(), self.fd()?);
        if self.is_file() {
            let size = rustix::fs::fstat(fd).map_err(os_error)?.st_size as u64;
            self.witness.longest.fetch_max(size, Relaxed);
            return Ok(match size.next_multiple_of(page as u64).saturating_sub(offset) as usize {
                0 => (0, len),
                inside => (1, inside.min(len)),
            });
        }
        let (first, pages) = (self.layout.state_offset(offset), len / page);
        let (mut state, mut alike) = (None, 0);
        while alike < pages {
            let mut bytes = [0; 512];
            let bytes = &mut bytes[..(pages - alike).min(512)];
            rustix::io::pread(fd, &mut *bytes, first + alike as u64).map_err(os_error)?;
            let wanted = *state.get_or_insert(bytes[0]);
            let count = bytes.iter().take_while(|&&byte| byte == wanted).count();
            alike += count;
            if count < bytes.len() {
                break;
            }
            if wanted == 0 && alike < pages {
                alike = match rustix::fs::seek(fd, SeekFrom::Data(first + alike as u64)) {
                    Ok(data) => ((data - first) as usize).min(pages),
                    Err(rustix::io::Errno::NXIO) => pages,
                    Err(_) => alike,
                };
            }
        }
        let (state, len) = (state.unwrap_or(0), alike * page);
        if state != 0 {
            self.witness.note_commit(offset, len);
        }
        Ok((state, len))
    }

    /// Gives each page of `len` bytes at `offset` the state byte `state`: all of them, or none.
    pub fn set_state(&self, offset: u64, len: usize, state: u8) -> Result<()> {
        const STEP: usize = 1024;
        let (fd, [start, end]) =
            (self.fd()?, [offset, offset + len as u64].map(|at| self.layout.state_offset(at)));
        file::check_size(end)?;
        if end - start > 1 {
            // With their memory in place, the writes cannot run out of it half way.
            file::allocate(fd, FallocateFlags::KEEP_SIZE, start, end - start).map_err(no_memory)?;
        }
        (start..end).step_by(STEP).try_for_each(|at| {
            file::write_all_at(fd, &[state; STEP][..STEP.min((end - at) as usize)], at)
        })
    }

    /// Refuses a commit of `fresh` reserved bytes that is sure to fail.
    pub fn admit_commit(&self, fresh: usize) -> Result<()> {
        if !self.is_writable && (fresh != 0 || self.is_file()) {
            let why = "a read-only descriptor cannot commit";
            return Err(Error::new(ErrorKind::AccessDenied, why));
        }
        charge::check(if self.is_file() { 0 } else { fresh })
    }

    /// Makes an [admitted](Self::admit_commit) commit of `len` bytes at `offset`.
    pub fn commit(&self, offset: u64, len: usize, fresh: usize) -> Result<()> {
        // A file can end inside a committed page, or have been trimmed since.
        if self.is_file() {
            let end = offset + len as u64;
            grow_file(self.fd()?, end)?;
            self.grown.fetch_max(end, Relaxed);
            return Ok(());
        }
        if fresh == 0 {
            return Ok(());
        }
        self.charge.grow(fresh)?;
        (self.back(offset, len as u64).and_then(|()| self.set_state(offset, len, 1)))
            .inspect(|()| self.witness.note_commit(offset, len))
            .inspect_err(|_| self.charge.shrink(fresh))
    }

    /// Where the kernel promises that committed memory never fails, this takes the pages now. It
    /// charges a memfd only as each page is touched.
    pub fn back(&self, offset: u64, len: u64) -> Result<()> {
        if !proc::is_overcommit_strict(len >= 16 << 20) {
            return Ok(());
        }
        file::allocate(self.fd()?, FallocateFlags::KEEP_SIZE, offset, len).map_err(no_memory)
    }
}

/// A new memfd has the mode 777, and a private one that has been given out read-only has 600.
fn public_mode(layout: &Layout) -> Mode {
    Mode::from_raw_mode(if layout.is_writable() { 0o666 } else { 0o644 })
}

/// Makes the file at least `len` bytes long.
pub fn grow_file(fd: BorrowedFd, len: u64) -> Result<()> {
    let stat = file::stat(fd)?;
    if stat.st_size as u64 >= len {
        return Ok(());
    }
    let _lock = lock::on_file(file::identity_of(&stat))?;
    file::grow(fd, stat.st_size as u64, len)
}

/// Gives a notice to each section of this process that maps the file.
pub fn announce_mappings(fd: BorrowedFd) -> Result<()> {
    let identity = file::identity(fd)?;
    let maps_it = |object: &Counted<Object>| object.is_file() && object.identity == identity;
    // The newest are most often the last.
    for object in OBJECTS.all().rev().filter(maps_it).take(usage::data_sections(identity)) {
        if object.notice.get().is_none() {
            // If another thread has been quicker, this one goes again.
            _ = Notice::post(fd, identity, object.place()).map(|notice| object.notice.set(notice));
        }
    }
    Ok(())
}

/// Cuts the file to `len` bytes, unless it is known to be mapped.
pub fn shrink_file(fd: BorrowedFd, len: u64) -> Result<()> {
    let stat = file::stat(fd)?;
    let identity = file::identity_of(&stat);
    if (stat.st_size as u64) < len {
        return Err(Error::invalid("the file is shorter already").beyond(len, stat.st_size as u64));
    }
    if stat.st_size as u64 > len
        && (usage::data_sections(identity) != 0 || notice::is_posted(fd, identity)?)
    {
        return Err(Error::new(ErrorKind::MappedFile, "a section maps the file"));
    }
    rustix::fs::ftruncate(fd, len).map_err(os_error)
}

fn no_memory(errno: rustix::io::Errno) -> Error {
    match errno {
        rustix::io::Errno::NOSPC => {
            Error::from(ErrorKind::CommitLimit).with_os_error(errno.raw_os_error())
        }
        _ => os_error(errno),
    }
}

impl Drop for Object {
    fn drop(&mut self) {
        RETAINED.fetch_sub(usize::from(*self.is_retained.get_mut()), Relaxed);
    }
}

/// A reference that keeps the object's descriptor open. A view's reference does not.
#[derive(Debug)]
pub struct Open(Counted<Object>);

impl Open {
    /// `None` if the descriptor has been closed.
    pub fn of(object: &Counted<Object>) -> Option<Self> {
        object
            .users
            .fetch_update(Acquire, Relaxed, |users| (users != 0).then(|| users + 1))
            .ok()?;
        Some(Self(object.clone()))
    }

    /// Leaves the descriptor open for as long as the object lives.
    pub fn keep_for_views(&self) {
        self.0.users.fetch_add(1, Relaxed);
    }

    /// A view needs the file again only to pass between shared and copy-on-write.
    fn is_worth_keeping(&self) -> bool {
        let object = &self.0;
        if !object.is_file() || !object.is_shared() {
            return true;
        }
        let count = |count| (count < MOST_RETAINED).then_some(count + 1);
        let has_room = RETAINED.fetch_update(Relaxed, Relaxed, count).is_ok();
        object.is_retained.store(has_room, Relaxed);
        has_room || object.fd().and_then(file::stat).is_ok_and(|stat| stat.st_nlink == 0)
    }
}

impl Deref for Open {
    type Target = Counted<Object>;

    #[inline]
    fn deref(&self) -> &Counted<Object> {
        &self.0
    }
}

impl Clone for Open {
    fn clone(&self) -> Self {
        self.0.users.fetch_add(1, Relaxed);
        Self(self.0.clone())
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        let users = &self.0.users;
        while users.fetch_update(AcqRel, Acquire, |users| (users > 1).then(|| users - 1)).is_err()
            && !self.is_worth_keeping()
        {
            if users.compare_exchange(1, 0, AcqRel, Acquire).is_ok() {
                // SAFETY: only holders of an `Open` borrow the descriptor, and this was the last.
                unsafe { self.0.file.close() };
                return;
            }
        }
    }
}
