//! Opening and deleting ordinary files, and the device `NUL`.

use crate::abi::argument::{Bool, Pointer};
use crate::abi::error::{self, fail, os_error, reply_or, require, succeeds};
use crate::abi::{descriptor, export::exports, text::Unit};
use crate::file_locks::doom::{self, Doom, Finding};
use crate::file_locks::sharing::{self, Share};
use crate::file_locks::{Identity, identity, surety::Change};
use crate::objects::object::{Handle, Object};
use crate::objects::open_file::{
    DELETE, EXECUTE, ONLY_APPENDS, OpenFile, READ, Source, WRITE, rights, writes_anywhere,
};
use crate::objects::position::Position;
use crate::objects::security::{self, Security};
use crate::objects::{handle, table};
use placemap::os::{self, Descriptor};
use placemap::{Error, Result};
use rustix::fs::{CWD, FileType, Mode, OFlags};
use rustix::io::Errno;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::{ffi::OsString, io, sync::Arc};
use windows_sys::Win32::Foundation::*;
use windows_sys::Win32::Storage::FileSystem::*;

exports!(_get_osfhandle; text CreateFile, DeleteFile);

const SHARED: u32 = READ | WRITE | DELETE;

extern "C" fn CreateFile<U: Unit>(
    name: Pointer<U>,
    access: u32,
    share: u32,
    security: Security,
    disposition: u32,
    flags: u32,
    _template: Handle,
) -> Handle {
    reply_or(usize::MAX, || create(name, (access, share), security, (disposition, flags)))
}

extern "C" fn DeleteFile<U: Unit>(name: Pointer<U>) -> Bool {
    succeeds(|| delete(name))
}

/// It reports through `errno`.
extern "C" fn _get_osfhandle(fd: i32) -> Handle {
    handle::of_descriptor(fd).unwrap_or_else(|| {
        // SAFETY: `errno` is this thread's own.
        unsafe { *libc::__errno_location() = libc::EBADF };
        usize::MAX
    })
}

pub fn path_of<U: Unit>(name: Pointer<U>) -> Result<PathBuf> {
    require(!name.is_null(), ERROR_PATH_NOT_FOUND)?;
    // Bytes pass as they are, since a Linux path need not be Unicode.
    let bytes = match size_of::<U>() {
        1 => name.cast::<u8>(0).units()?,
        _ => String::from_utf16(&name.utf16()?).or_else(|_| fail(ERROR_INVALID_NAME))?.into(),
    };
    require(!bytes.is_empty(), ERROR_PATH_NOT_FOUND)?;
    let rest = bytes.strip_prefix(br"\\?\").unwrap_or(&bytes);
    let slashed = rest.iter().map(|&byte| if byte == b'\\' { b'/' } else { byte });
    Ok(OsString::from_vec(slashed.collect()).into())
}

fn has_folder(path: &Path) -> bool {
    path.parent().is_none_or(|up| up.as_os_str().is_empty() || up.is_dir())
}

pub fn path_error(errno: Errno, path: &Path) -> Error {
    Error::from_win32_code(match errno {
        Errno::NOENT if has_folder(path) => ERROR_FILE_NOT_FOUND,
        Errno::NOENT | Errno::NOTDIR | Errno::LOOP => ERROR_PATH_NOT_FOUND,
        Errno::EXIST => ERROR_FILE_EXISTS,
        Errno::ISDIR | Errno::NXIO => ERROR_ACCESS_DENIED,
        Errno::NAMETOOLONG => ERROR_FILENAME_EXCED_RANGE,
        Errno::TXTBSY => ERROR_SHARING_VIOLATION,
        _ => return os_error(errno),
    })
}

fn uses_of(rights: u32) -> u32 {
    rights & SHARED | if rights & EXECUTE != 0 { READ } else { 0 }
}

fn mode_of(rights: u32, share: u32) -> sharing::Mode {
    sharing::Mode::new(uses_of(rights), share)
}

/// Open files that a call has looked at. They are dropped after its turn at the name, since one that
/// another thread has closed meanwhile may need that turn to delete its file.
type Seen = Vec<Arc<OpenFile>>;

/// Checks that a new handle and those of this process allow each other.
fn check_sharing(file: Identity, rights: u32, share: u32, seen: &mut Seen) -> Result<()> {
    let by_section = os::file_use(file.0, file.1).writable && share & WRITE == 0;
    require(!by_section, ERROR_SHARING_VIOLATION)?;
    for entry in table::all() {
        let Object::File(other, theirs) = &entry.object else { continue };
        let Some((_, allowed)) = other.sharing.filter(|&(id, _)| id == file) else { continue };
        if other.doomed.get().is_some() && seen.try_reserve(1).is_ok() {
            seen.push(other.clone());
        }
        let clashes = mode_of(rights, share).clashes(mode_of(*theirs, allowed));
        require(!clashes, ERROR_SHARING_VIOLATION)?;
    }
    Ok(())
}

/// Also tells whether the file existed.
fn open_or_create(
    path: &Path,
    flags: OFlags,
    mode: Mode,
    disposition: u32,
) -> io::Result<(Descriptor, bool)> {
    let open = |more| descriptor::open_at(CWD, path, flags | more, mode);
    let creates = matches!(disposition, CREATE_ALWAYS | OPEN_ALWAYS);
    if disposition != CREATE_NEW {
        match open(OFlags::empty()) {
            Err(error) if creates && error.kind() == io::ErrorKind::NotFound => {}
            other => return other.map(|fd| (fd, true)),
        }
    }
    match open(OFlags::CREATE | OFlags::EXCL) {
        Err(error) if creates && error.kind() == io::ErrorKind::AlreadyExists => {
            open(OFlags::CREATE).map(|fd| (fd, true))
        }
        other => other.map(|fd| (fd, false)),
    }
}

/// What a call of `CreateFile` asks for.
struct Request {
    path: PathBuf,
    rights: u32,
    share: u32,
    disposition: u32,
    flags: u32,
}

/// A file that is open under its sharing mode, and is neither cut nor doomed yet.
struct Opened {
    file: OpenFile,
    identity: Identity,
    existed: bool,
}

impl Request {
    fn dooms(&self) -> bool {
        self.flags & FILE_FLAG_DELETE_ON_CLOSE != 0
    }

    fn truncates(&self) -> bool {
        matches!(self.disposition, CREATE_ALWAYS | TRUNCATE_EXISTING)
    }

    fn writes(&self) -> bool {
        self.rights & WRITE != 0 || self.truncates()
    }

    fn open_flags(&self) -> OFlags {
        // Without this flag, opening a pipe would wait for its other end.
        let mut how = OFlags::CLOEXEC | OFlags::NOCTTY | OFlags::NONBLOCK;
        how |= match (self.rights & (READ | EXECUTE) != 0, self.writes()) {
            (true, true) => OFlags::RDWR,
            (false, true) => OFlags::WRONLY,
            (_, false) => OFlags::RDONLY,
        };
        how.set(OFlags::DSYNC, self.flags & FILE_FLAG_WRITE_THROUGH != 0);
        how.set(OFlags::APPEND, self.rights & ONLY_APPENDS != 0);
        how
    }

    /// With `is_made`, this call has created the file already. A success takes `shown`.
    fn open_entry(
        &self,
        entry: &Path,
        is_made: bool,
        shown: &mut Share,
        seen: &mut Seen,
    ) -> Result<Opened> {
        let Self { ref path, rights, share, disposition, flags } = *self;
        let mode =
            Mode::from_raw_mode(if flags & FILE_ATTRIBUTE_READONLY != 0 { 0o444 } else { 0o666 });
        let disposition = if is_made { OPEN_EXISTING } else { disposition };
        let opened = open_or_create(path, self.open_flags(), mode, disposition);
        let (kept, existed) = opened.map_err(|error| {
            Errno::from_io_error(&error)
                .map_or_else(|| error::io_error(error), |errno| path_error(errno, path))
        })?;
        let existed = existed && !is_made;
        let stat = rustix::fs::fstat(kept.get()?).map_err(os_error)?;
        let used = os::file_use(stat.st_dev, stat.st_ino);
        // An image lets its file be appended to, and be renamed, but not be changed or deleted.
        let overwrites = writes_anywhere(rights) || self.truncates();
        require(!used.image || !overwrites, ERROR_SHARING_VIOLATION)?;
        require(!used.image || !self.dooms(), ERROR_ACCESS_DENIED)?;
        require(FileType::from_raw_mode(stat.st_mode).is_file(), ERROR_ACCESS_DENIED)?;
        let truncates = self.truncates() && existed;
        // The kernel lets root write to it, and anybody delete it.
        let changes = rights & WRITE != 0 || truncates || self.dooms();
        require(!(existed && changes && is_read_only(&stat)), ERROR_ACCESS_DENIED)?;
        let for_now = rights | if truncates { WRITE } else { 0 };
        check_sharing(identity(&stat), for_now, share, seen)?;
        require(!(truncates && used.mapped), ERROR_USER_MAPPED_FILE)?;
        if existed && self.dooms() {
            doom::require_right(entry, &stat)?;
        }
        let dooms = if self.dooms() { sharing::Mode::DOOMS } else { 0 };
        let mode = sharing::Mode::new(uses_of(rights) | dooms, share);
        // Any mode that a new file seems to have is that of a dying holder of its inode's last use.
        shown.claim(&stat, mode, mode_of(if existed { for_now } else { 0 }, share))?;
        let mut file = OpenFile::new(Source::Kept(kept));
        file.position = Position::default();
        (file.sharing, file.share) = (Some((identity(&stat), share)), std::mem::take(shown));
        Ok(Opened { file, identity: identity(&stat), existed })
    }

    /// The result still has the turn at the name.
    fn open(&self, entry: &Path, seen: &mut Seen) -> Result<Opened> {
        loop {
            let (opened, is_doomed) = self.open_in_turn(entry, seen)?;
            if !is_doomed {
                return Ok(opened);
            }
            match opened.file.share.finds_one_that_dooms(opened.identity) {
                // A holder that has died meanwhile may have kept this open out. The file went with it.
                Some(false) => continue,
                Some(true) => opened.file.surety.begin(opened.identity),
                None => {}
            }
            return Ok(opened);
        }
    }

    /// Also tells whether a live holder had doomed the file, before this open showed its mode.
    fn open_in_turn(&self, entry: &Path, seen: &mut Seen) -> Result<(Opened, bool)> {
        let mut shown = Share::new(entry)?;
        shown.take_turn()?;
        let finding = doom::remove_if_abandoned(entry, &shown, self.writes())?;
        let creates = matches!(self.disposition, CREATE_NEW | CREATE_ALWAYS | OPEN_ALWAYS);
        let is_writable = self.flags & FILE_ATTRIBUTE_READONLY == 0;
        let is_made =
            self.dooms() && creates && is_writable && doom::create(entry, &shown).is_some();
        let opened = self.open_entry(entry, is_made, &mut shown, seen);
        if is_made && opened.is_err() {
            doom::remove_if_abandoned(entry, &shown, false)?;
        }
        let (mut opened, is_doomed) = (opened?, matches!(finding, Finding::Held));
        if let Finding::InUse(leased) = finding {
            // So it is never left open for the program's locks, which the handle's close ends anyway.
            opened.file.leased = leased.inspect(Descriptor::close_on_fork);
        }
        Ok((opened, is_doomed))
    }
}

fn create<U: Unit>(
    name: Pointer<U>,
    (access, share): (u32, u32),
    security: Security,
    (disposition, flags): (u32, u32),
) -> Result<Handle> {
    require(
        (CREATE_NEW..=TRUNCATE_EXISTING).contains(&disposition) && share <= SHARED,
        ERROR_INVALID_PARAMETER,
    )?;
    let has_all_of_write = access & (GENERIC_WRITE | GENERIC_ALL) != 0
        || access & FILE_GENERIC_WRITE == FILE_GENERIC_WRITE;
    require(disposition != TRUNCATE_EXISTING || has_all_of_write, ERROR_INVALID_PARAMETER)?;
    let inheritable = security::check(security)?.is_inheritable;
    let rights = rights(access) | if flags & FILE_FLAG_DELETE_ON_CLOSE != 0 { DELETE } else { 0 };
    let request = Request { path: path_of(name)?, rights, share, disposition, flags };
    if is_nul(name, &request.path)? {
        require(has_folder(&request.path), ERROR_PATH_NOT_FOUND)?;
        let null = descriptor::open(Path::new("/dev/null"), request.open_flags());
        let sink = OpenFile::new(Source::Kept(null.map_err(error::io_error)?));
        error::set_last(0);
        return handle::insert(Object::File(Arc::new(sink), rights), inheritable);
    }

    let (_held, entry) = (handle::lock(), sharing::entry_of(&request.path));
    let mut seen = Seen::new();
    let Opened { file, identity, existed } = request.open(&entry, &mut seen)?;
    let file = Arc::new(file);
    let doom = || {
        _ = file.doomed.get_or_init(|| Doom::pronounce(file.fd(), identity, &entry, &file.share));
        file.surety.begin(identity);
        if existed {
            tell_earlier_handles(identity);
        }
    };
    // A file that existed is cut and doomed last, so that a failure leaves it whole.
    if request.dooms() && !existed {
        doom();
    }
    let handle = handle::insert(Object::File(file.clone(), rights), inheritable)?;
    if request.truncates() && existed {
        let cut_by = |fd| file.surety.during(fd, Change::Length(0), || os::shrink_file(fd, 0));
        let cut = file.fd().and_then(cut_by);
        cut.inspect_err(|_| _ = table::remove(handle))?;
    }
    if request.dooms() {
        doom();
    }
    file.share.end_turn();
    let reused = existed && matches!(disposition, CREATE_ALWAYS | OPEN_ALWAYS);
    error::set_last(if reused { ERROR_ALREADY_EXISTS } else { 0 });
    Ok(handle)
}

/// They do not know that the file is doomed. Only the handles of this process can be told.
fn tell_earlier_handles(identity: Identity) {
    for entry in table::all() {
        if let Object::File(other, _) = &entry.object
            && other.sharing.is_some_and(|(id, _)| id == identity)
        {
            other.surety.begin(identity);
        }
    }
}

fn is_read_only(stat: &rustix::fs::Stat) -> bool {
    stat.st_mode & 0o222 == 0
}

/// The device has that name in every folder. A file of that name needs `\\?\` and a folder before it.
fn is_nul<U: Unit>(name: Pointer<U>, path: &Path) -> Result<bool> {
    let last = path.file_name().unwrap_or_default();
    let is_its_name = last.eq_ignore_ascii_case("nul") || last.eq_ignore_ascii_case("nul:");
    Ok(is_its_name
        && (path.parent() == Some(Path::new("")) || !name.string()?.starts_with(r"\\?\")))
}

/// Nothing tells whether a child has it, or when that ends.
fn may_be_inherited(file: &Arc<OpenFile>) -> bool {
    table::all().any(|entry| {
        matches!(&entry.object, Object::File(other, _) if Arc::ptr_eq(other, file))
            && !entry.bequest.try_lock().is_ok_and(|bequest| bequest.is_none())
    })
}

/// It runs after the program's `atexit` handlers, which may still use the files.
#[used]
#[unsafe(link_section = ".fini_array.00101")]
static AT_EXIT: extern "C" fn() = {
    extern "C" fn delete_doomed_files() {
        for entry in table::all() {
            if let Object::File(file, _) = &entry.object
                && file.doomed.get().is_some()
                && !may_be_inherited(file)
            {
                file.delete_if_doomed();
            }
        }
    }
    delete_doomed_files
};

/// Removes the file if a killed holder has doomed it, for a call that does not open it.
pub fn remove_leftover(path: &Path) -> Result<()> {
    if !doom::has_note_at(path) {
        return Ok(());
    }
    let entry = sharing::entry_of(path);
    let file = identity(&rustix::fs::lstat(&entry).map_err(os_error)?);
    // Beside a live holder, it does not wait for the turn.
    if Share::new(&entry)?.finds_one_that_dooms(file) == Some(false) {
        // A child may have been forked with that description, and must not share the turn.
        let (_held, shown) = (handle::lock(), Share::new(&entry)?);
        shown.take_turn()?;
        doom::remove_if_abandoned(&entry, &shown, false)?;
    }
    Ok(())
}

fn delete<U: Unit>(name: Pointer<U>) -> Result<()> {
    let path = path_of(name)?;
    require(!is_nul(name, &path)?, ERROR_ACCESS_DENIED)?;
    let _held = handle::lock();
    let mut seen = Seen::new();
    // A program that has run out of descriptors can still clean up.
    let mut shown = Share::new(&path).unwrap_or_default();
    shown.take_turn()?;
    match doom::remove_if_abandoned(&path, &shown, false) {
        Err(error) if error.win32_code() != ERROR_TOO_MANY_OPEN_FILES => return Err(error),
        _ => {}
    }
    let stat = rustix::fs::lstat(&path).map_err(|errno| path_error(errno, &path))?;
    check_sharing(identity(&stat), DELETE, SHARED, &mut seen)?;
    shown.check(&stat, mode_of(DELETE, SHARED))?;
    require(
        !is_read_only(&stat) && !os::file_use(stat.st_dev, stat.st_ino).image,
        ERROR_ACCESS_DENIED,
    )?;
    rustix::fs::unlink(&path).map_err(|errno| path_error(errno, &path))
}
