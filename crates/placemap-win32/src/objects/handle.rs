//! Making, finding, duplicating and closing handles.

use super::object::{Handle, Object, OpenProcess, section_rights, waitable_rights};
use super::open_file::{self, FileInUse, OpenFile, Source};
use super::{inherit, table};
use crate::abi::argument::{Bool, Pointer};
use crate::abi::error::{fail, require, succeeds};
use crate::abi::{export::exports, forking::Forking, headroom, once::Once};
use crate::file_locks::borrowed;
use placemap::os::{self, Waitable};
use placemap::{Result, raw, raw::Process};
use std::collections::BTreeMap;
use std::os::fd::AsFd;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use windows_sys::Win32::Foundation::{self as win, DUPLICATE_CLOSE_SOURCE, DUPLICATE_SAME_ACCESS};
use windows_sys::Win32::System::Threading::{EVENT_ALL_ACCESS, PROCESS_DUP_HANDLE};

exports!(CloseHandle, DuplicateHandle);

/// `INVALID_HANDLE_VALUE`, which is also the pseudo-handle of this process.
pub const CURRENT: Handle = usize::MAX;
pub const CURRENT_THREAD: Handle = usize::MAX - 1;
/// From here on, a handle stands for the descriptor `(handle - FIRST_DESCRIPTOR) / 4`.
const FIRST_DESCRIPTOR: Handle = 0x2000_0000;
/// From here on, a handle was given by another process.
const FIRST_RECEIVED: Handle = 0x4000_0000;

/// Finds the calling thread's object. `GetCurrentThread` supplies it with the pseudo-handle.
pub static THIS_THREAD: Once<fn() -> Result<Object>> = Once::new();

/// The table's handle for each received one. Its lock also keeps other threads out while a file is
/// opened or deleted, so that sharing is checked once.
static RECEIVED: Mutex<BTreeMap<Handle, Handle>> = Mutex::new(BTreeMap::new());

pub fn lock() -> MutexGuard<'static, BTreeMap<Handle, Handle>> {
    thread_local! {
        static FORKING: Forking<MutexGuard<'static, BTreeMap<Handle, Handle>>> = const { Forking::new() };
    }
    extern "C" fn prepare() {
        FORKING.with(|forking| forking.hold(lock));
        expose_positions();
    }
    extern "C" fn resume() {
        FORKING.with(Forking::release);
    }
    // Registered late, these run before those of an allocator, which a holder calls.
    static REGISTERED: Once<()> = Once::new();
    REGISTERED.get_or_init(|| {
        // SAFETY: the handlers are functions of this library, and go if it is unloaded.
        unsafe { libc::pthread_atfork(Some(prepare), Some(resume), Some(resume)) };
    });
    RECEIVED.lock().unwrap_or_else(PoisonError::into_inner)
}

/// It comes before somebody may get the description of any file.
pub fn expose_positions() {
    for entry in table::all() {
        if let Object::File(file, _) = &entry.object {
            file.position.expose(|| file.fd());
        }
    }
}

pub fn insert(object: Object, inheritable: bool) -> Result<Handle> {
    inherit::receive()?;
    let handle = table::insert(object)?;
    if inheritable && let Err(error) = inherit::set(handle, true) {
        table::remove(handle);
        return Err(error);
    }
    Ok(handle)
}

/// Runs `act` on the object, without counting a reference to it.
#[inline(always)]
pub fn with<T>(handle: Handle, act: impl FnOnce(&Object) -> Result<T>) -> Result<T> {
    match table::get(handle) {
        Some(entry) => act(&entry.object),
        None => act(&outside_table(handle)?),
    }
}

pub fn get(handle: Handle) -> Result<Object> {
    with(handle, |object| Ok(object.clone()))
}

#[cold]
fn outside_table(handle: Handle) -> Result<Object> {
    if handle == CURRENT {
        return Ok(Object::Process(OpenProcess::current()));
    }
    if let Some(find) = THIS_THREAD.get().filter(|_| handle == CURRENT_THREAD) {
        return find();
    }
    if let Some(fd) = descriptor_of(handle) {
        let (file, rights) = OpenFile::borrow(fd)?;
        headroom::of(size_of::<OpenFile>())?;
        return Ok(Object::File(Arc::new(file), rights));
    }
    table::get(in_table(handle)?)
        .map_or_else(|| fail(win::ERROR_INVALID_HANDLE), |entry| Ok(entry.object.clone()))
}

/// The value under which the table has the handle, if it has it.
pub fn in_table(handle: Handle) -> Result<Handle> {
    inherit::receive()?;
    let handle = table::untagged(handle);
    if !(FIRST_RECEIVED..2 * FIRST_RECEIVED).contains(&handle) {
        return Ok(handle);
    }
    // The lock makes taking the object and entering it one step for other threads.
    let mut received = lock();
    if let Some(&own) = received.get(&handle) {
        return Ok(own);
    }
    headroom::check()?;
    // SAFETY: C code uses such a value as a handle only if it was given to it.
    let object = (unsafe { raw::take_section(handle) }
        .map(|section| Object::Section(Arc::new(section))))
    .or_else(|_| {
        Waitable::take(handle).map(|waitable| Object::Waitable(waitable, EVENT_ALL_ACCESS))
    })
    .or_else(|_| {
        os::take_file(handle).and_then(|(fd, rights)| {
            Ok(Object::File(Arc::new(OpenFile::duplicate(fd.as_fd())?), rights))
        })
    })?;
    Ok(*received.entry(handle).or_insert(table::insert(object)?))
}

pub fn descriptor_of(handle: Handle) -> Option<i32> {
    let valid = (FIRST_DESCRIPTOR..FIRST_RECEIVED).contains(&handle);
    valid.then(|| ((handle - FIRST_DESCRIPTOR) / 4) as i32)
}

/// The handle that stands for a descriptor of the C library, if that is open.
pub fn of_descriptor(fd: i32) -> Option<Handle> {
    let handle = FIRST_DESCRIPTOR + 4 * usize::try_from(fd).ok()?;
    (handle < FIRST_RECEIVED && OpenFile::borrow(fd).is_ok()).then_some(handle)
}

/// The file, if the handle has all of `needed`.
pub fn file(handle: Handle, needed: u32) -> Result<FileInUse> {
    file_and_rights(handle, needed).map(|(file, _)| file)
}

/// Like [`file`], with all the rights of the handle.
pub fn file_and_rights(handle: Handle, needed: u32) -> Result<(FileInUse, u32)> {
    let (file, rights) = if let Some(fd) = descriptor_of(handle) {
        OpenFile::borrow(fd).map(|(file, rights)| (FileInUse::Borrowed(file), rights))?
    } else if let Object::File(file, rights) = get(handle)? {
        (FileInUse::Shared(file), rights)
    } else {
        return fail(win::ERROR_INVALID_HANDLE);
    };
    require(open_file::covers(rights, needed), win::ERROR_ACCESS_DENIED).map(|()| (file, rights))
}

/// The process, if the handle has all of `rights`.
pub fn process(handle: Handle, rights: u32) -> Result<OpenProcess> {
    let Object::Process(open) = get(handle)? else { return fail(win::ERROR_INVALID_HANDLE) };
    require(open.rights & rights == rights, win::ERROR_ACCESS_DENIED).map(|()| open)
}

#[cold]
fn other_process(handle: Handle, rights: u32) -> Result<Option<Arc<Process>>> {
    let open = process(handle, rights)?;
    match open.other {
        // After a fork, the handle still means the parent.
        None if open.id != std::process::id() => Process::open(open.id).map(Arc::new).map(Some),
        other => Ok(other),
    }
}

/// Runs `act` on the process, if the handle has all of `rights`.
#[inline(always)]
pub fn in_process<T>(
    handle: Handle,
    rights: u32,
    act: impl FnOnce(&Process) -> Result<T>,
) -> Result<T> {
    let other = if handle == CURRENT { None } else { other_process(handle, rights)? };
    act(other.as_deref().unwrap_or(Process::current()))
}

/// For the calls that cannot act on another process.
pub fn require_current(handle: Handle, rights: u32) -> Result<()> {
    in_process(handle, rights, |process| require(process.is_current(), win::ERROR_NOT_SUPPORTED))
}

/// For the calls that take a null handle to mean this process.
#[inline]
pub fn or_current(handle: Handle) -> Handle {
    if handle == 0 { CURRENT } else { handle }
}

pub fn close(handle: Handle) -> Result<()> {
    if table::remove(handle) || [CURRENT, CURRENT_THREAD].contains(&handle) {
        return Ok(());
    }
    if let Some(fd) = descriptor_of(handle) {
        OpenFile::borrow(fd)?;
        // SAFETY: as on Windows, the caller closes the C library's file by closing its handle.
        unsafe { rustix::io::close(fd) };
        borrowed::forget_closed();
        return Ok(());
    }
    let own = in_table(handle)?;
    if own != table::untagged(handle) {
        lock().remove(&table::untagged(handle));
    }
    require(table::remove(own), win::ERROR_INVALID_HANDLE)
}

extern "C" fn CloseHandle(handle: Handle) -> Bool {
    succeeds(|| close(handle))
}

/// The source is a handle of this process.
extern "C" fn DuplicateHandle(
    from: Handle,
    source: Handle,
    to: Handle,
    out: Pointer<Handle>,
    access: u32,
    inherit: Bool,
    options: u32,
) -> Bool {
    succeeds(|| {
        require(
            options & !(DUPLICATE_CLOSE_SOURCE | DUPLICATE_SAME_ACCESS) == 0,
            win::ERROR_INVALID_PARAMETER,
        )?;
        require_current(from, PROCESS_DUP_HANDLE)?;
        if options & DUPLICATE_CLOSE_SOURCE != 0 && to == 0 {
            return close(source);
        }
        headroom::check()?;
        let object = match get(source)? {
            // The duplicate outlives the C library's descriptor.
            Object::File(file, rights) if matches!(file.source, Source::Borrowed(_)) => {
                Object::File(Arc::new(OpenFile::duplicate(file.fd()?)?), rights)
            }
            object => object,
        };
        if options & DUPLICATE_CLOSE_SOURCE != 0 {
            close(source)?;
        }
        let out = out.optional_output()?;
        let object =
            if options & DUPLICATE_SAME_ACCESS != 0 { object } else { limit(object, access)? };
        let made = in_process(to, PROCESS_DUP_HANDLE, |process| match object {
            _ if process.is_current() => insert(object, inherit != 0),
            Object::Section(section) => process.give_section(&section),
            Object::File(file, rights) => os::give_file(process, file.exposed_fd()?, rights),
            Object::Waitable(waitable, _) => waitable.give(process),
            _ => fail(win::ERROR_NOT_SUPPORTED),
        });
        made.map(|made| out.put(made))
    })
}

fn limit(object: Object, access: u32) -> Result<Object> {
    Ok(match object {
        Object::Section(old) => Object::Section(Arc::new(old.with_access(section_rights(access))?)),
        Object::File(file, old) => {
            let rights = open_file::rights(access);
            require(open_file::covers(old, rights), win::ERROR_ACCESS_DENIED)?;
            Object::File(file, rights)
        }
        Object::Process(process) => Object::Process(process.with_access(access)),
        Object::Token(_) => Object::Token(access),
        Object::Waitable(waitable, _) => Object::Waitable(waitable, waitable_rights(access)),
        other => other,
    })
}
