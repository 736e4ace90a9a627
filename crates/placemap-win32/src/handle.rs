//! The table of handles.
//!
//! Values are multiples of four, and are not reused until 2^27 have been made, so a stale handle is
//! an error and not another object. The lock is never held while an object is used or dropped.

use crate::argument::Pointer;
use crate::error::{fail, require};
use crate::{file, file::OpenFile, process, process::OpenProcess, section};
use placemap::os::internal::{self, Received};
use placemap::{Result, Section};
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::os::fd::AsFd;
use std::sync::{Arc, Mutex, MutexGuard, Once, PoisonError};
use windows_sys::Win32::Foundation::*;
use windows_sys::Win32::System::Threading::PROCESS_DUP_HANDLE;

pub type Handle = usize;

/// `INVALID_HANDLE_VALUE`, which is also the pseudo-handle of this process.
pub const CURRENT: Handle = usize::MAX;
/// From here up to the gifts, a handle stands for the descriptor `(handle - FIRST_DESCRIPTOR) / 4`.
pub const FIRST_DESCRIPTOR: Handle = 0x2000_0000;

#[derive(Clone)]
pub enum Object {
    Section(Arc<Section>),
    /// With the rights of this handle.
    File(Arc<OpenFile>, u32),
    Process(OpenProcess),
    Token(u32),
}

struct Table {
    objects: BTreeMap<Handle, Object>,
    last: Handle,
}

static TABLE: Mutex<Table> = Mutex::new(Table { objects: BTreeMap::new(), last: 0 });

/// Keeps other threads out while a file is opened or deleted, so that sharing is checked once.
pub static OPENING: Mutex<()> = Mutex::new(());

pub fn lock<T>(mutex: &'static Mutex<T>) -> MutexGuard<'static, T> {
    type Both = (MutexGuard<'static, ()>, MutexGuard<'static, Table>);
    thread_local! {
        static FORKING: RefCell<Option<Both>> = const { RefCell::new(None) };
    }
    extern "C" fn prepare() {
        FORKING.with_borrow_mut(|held| *held = Some((lock(&OPENING), lock(&TABLE))));
    }
    extern "C" fn resume() {
        FORKING.take();
    }
    // Registered late, these run before those of an allocator, which the table calls.
    static REGISTERED: Once = Once::new();
    REGISTERED.call_once(|| {
        // SAFETY: the handlers are functions of this library, which is never unloaded.
        _ = unsafe { libc::pthread_atfork(Some(prepare), Some(resume), Some(resume)) }
    });
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub fn insert(object: Object) -> Handle {
    let table = &mut *lock(&TABLE);
    loop {
        table.last = table.last % (FIRST_DESCRIPTOR - 4) + 4;
        if !table.objects.contains_key(&table.last) {
            table.objects.insert(table.last, object);
            return table.last;
        }
    }
}

#[inline]
pub fn get(handle: Handle) -> Result<Object> {
    let found = lock(&TABLE).objects.get(&handle).cloned();
    found.map_or_else(|| outside_table(handle), Ok)
}

#[cold]
fn outside_table(handle: Handle) -> Result<Object> {
    if handle == CURRENT {
        return Ok(Object::Process(OpenProcess::current()));
    }
    if let Some(fd) = descriptor_of(handle) {
        return file::of_descriptor(fd);
    }
    // The lock makes taking the gift and entering it one step for other threads.
    let _held = lock(&OPENING);
    let received = internal::take_gift(handle).map(|gift| match gift {
        Received::Section(section) => Object::Section(Arc::new(section)),
        Received::File(fd, rights) => Object::File(Arc::new(OpenFile::plain(fd)), rights),
    });
    let objects = &mut lock(&TABLE).objects;
    objects.extend(received.map(|object| (handle, object)));
    objects.get(&handle).cloned().map_or_else(|| fail(ERROR_INVALID_HANDLE), Ok)
}

fn descriptor_of(handle: Handle) -> Option<i32> {
    let valid =
        (FIRST_DESCRIPTOR..internal::FIRST_GIFT).contains(&handle) && handle.is_multiple_of(4);
    valid.then(|| ((handle - FIRST_DESCRIPTOR) / 4) as i32)
}

/// Whether any handle to a file meets `test`, which is given the handle's rights.
pub fn any_file(test: impl Fn(&OpenFile, u32) -> bool) -> bool {
    let matches =
        |object: &Object| matches!(object, Object::File(file, rights) if test(file, *rights));
    lock(&TABLE).objects.values().any(matches)
}

pub fn close(handle: Handle) -> Result<()> {
    let object = get(handle)?;
    if let Some(fd) = descriptor_of(handle) {
        // SAFETY: as on Windows, the caller closes the C library's file by closing its handle.
        unsafe { rustix::io::close(fd) };
        return Ok(());
    }
    let removed = lock(&TABLE).objects.remove(&handle);
    drop(object);
    require(removed.is_some() || handle == CURRENT, ERROR_INVALID_HANDLE)
}

/// `DuplicateHandle`. The source is a handle of this process.
pub fn duplicate(
    (source_process, source): (Handle, Handle),
    (target_process, target): (Handle, Pointer<Handle>),
    access: u32,
    options: u32,
) -> Result<()> {
    let known = DUPLICATE_CLOSE_SOURCE | DUPLICATE_SAME_ACCESS;
    require(options & !known == 0, ERROR_INVALID_PARAMETER)?;
    process::require_current(source_process, PROCESS_DUP_HANDLE)?;
    let object = get(source)?;
    if options & DUPLICATE_CLOSE_SOURCE != 0 {
        close(source)?;
        if target_process == 0 {
            return Ok(());
        }
    }
    if !target.is_null() {
        target.check()?;
    }
    let object = if options & DUPLICATE_SAME_ACCESS != 0 { object } else { limit(object, access)? };
    let made = process::with(target_process, PROCESS_DUP_HANDLE, |process| match object {
        Object::File(file, rights) if internal::is_current(process) => {
            Ok(insert(Object::File(OpenFile::owned(file)?, rights)))
        }
        _ if internal::is_current(process) => Ok(insert(object)),
        Object::Section(section) => process.give_section(&section),
        Object::File(file, rights) => internal::give_file(process, file.as_fd(), rights),
        _ => fail(ERROR_NOT_SUPPORTED),
    })?;
    target.set_if_given(made)
}

fn limit(object: Object, access: u32) -> Result<Object> {
    Ok(match object {
        Object::Section(old) => {
            Object::Section(Arc::new(old.with_access(section::rights(access))?))
        }
        Object::File(file, old) => {
            let rights = file::rights(access);
            require(rights & !old == 0, ERROR_ACCESS_DENIED)?;
            Object::File(file, rights)
        }
        Object::Process(process) => Object::Process(process.with_access(access)),
        Object::Token(_) => Object::Token(access),
    })
}
