//! Events, mutexes and semaphores, and waiting for any kind of object.

use crate::abi::argument::{Bool, Pointer};
use crate::abi::error::{self, fail, reply, reply_or, require, succeeds};
use crate::abi::headroom;
use crate::abi::{export::companions, text::Unit};
use crate::objects::object::{Handle, Object, OpenProcess, waitable_rights};
use crate::objects::{handle, security, security::Security};
use crate::sync::sanitizer::{acquired, releasing};
use crate::time::clock::timeout;
use placemap::Result;
use placemap::os::{Waitable, WaitableKind, WaitableKind::*, Woken};
use rustix::event::{PollFd, PollFlags, Timespec};
use std::time::Duration;
use windows_sys::Win32::Foundation::*;
use windows_sys::Win32::System::Threading::{
    EVENT_ALL_ACCESS as ALL_ACCESS, EVENT_MODIFY_STATE as MODIFY,
    SYNCHRONIZATION_SYNCHRONIZE as SYNCHRONIZE,
};
use {
    WaitForMultipleObjects as WaitForMultipleObjectsEx,
    WaitForSingleObject as WaitForSingleObjectEx,
};

companions!(SetEvent, ResetEvent, PulseEvent, ReleaseMutex, ReleaseSemaphore, WaitForSingleObject, WaitForSingleObjectEx, WaitForMultipleObjects, WaitForMultipleObjectsEx, SignalObjectAndWait;
    text CreateEvent, CreateEventEx, OpenEvent, CreateMutex, CreateMutexEx, OpenMutex, CreateSemaphore, CreateSemaphoreEx, OpenSemaphore);

/// The objects of one wait. It needs no `malloc`.
type List<T> = arrayvec::ArrayVec<T, 64>;

/// What ThreadSanitizer takes every signal and wait to go through.
static ORDER: u64 = 0;

fn create<U: Unit>(
    security: Security,
    name: Pointer<U>,
    kind: WaitableKind,
    access: u32,
) -> Handle {
    reply(|| {
        let wishes = security::check(security)?;
        let (made, existed) = Waitable::create(wishes.applied_to(name.name()?).as_ref(), kind)?;
        error::set_last(if existed { ERROR_ALREADY_EXISTS } else { 0 });
        handle::insert(Object::Waitable(made, waitable_rights(access)), wishes.is_inheritable)
    })
}

fn open<U: Unit>(
    access: u32,
    inherit: Bool,
    name: Pointer<U>,
    is_right: fn(WaitableKind) -> bool,
) -> Handle {
    reply(|| {
        let Some(name) = name.name()? else { return fail(ERROR_INVALID_PARAMETER) };
        let found = Waitable::open(&name)?;
        require(is_right(found.kind()), ERROR_INVALID_HANDLE)?;
        handle::insert(Object::Waitable(found, waitable_rights(access)), inherit != 0)
    })
}

pub extern "C" fn CreateEvent<U: Unit>(
    security: Security,
    manual: Bool,
    set: Bool,
    name: Pointer<U>,
) -> Handle {
    create(security, name, Event { manual_reset: manual != 0, set: set != 0 }, ALL_ACCESS)
}

extern "C" fn CreateEventEx<U: Unit>(
    security: Security,
    name: Pointer<U>,
    flags: u32,
    access: u32,
) -> Handle {
    create(security, name, Event { manual_reset: flags & 1 != 0, set: flags & 2 != 0 }, access)
}

extern "C" fn CreateMutex<U: Unit>(security: Security, owned: Bool, name: Pointer<U>) -> Handle {
    create(security, name, Mutex { owned: owned != 0 }, ALL_ACCESS)
}

extern "C" fn CreateMutexEx<U: Unit>(
    security: Security,
    name: Pointer<U>,
    flags: u32,
    access: u32,
) -> Handle {
    create(security, name, Mutex { owned: flags & 1 != 0 }, access)
}

extern "C" fn CreateSemaphore<U: Unit>(
    security: Security,
    count: i32,
    maximum: i32,
    name: Pointer<U>,
) -> Handle {
    CreateSemaphoreEx(security, count, maximum, name, 0, ALL_ACCESS)
}

extern "C" fn CreateSemaphoreEx<U: Unit>(
    security: Security,
    count: i32,
    maximum: i32,
    name: Pointer<U>,
    _flags: u32,
    access: u32,
) -> Handle {
    // Programs pass `LONG_MAX`, which has 64 bits here and arrives as -1.
    let maximum = if maximum == -1 { i32::MAX } else { maximum };
    if maximum <= 0 || !(0..=maximum).contains(&count) {
        return reply(|| fail(ERROR_INVALID_PARAMETER));
    }
    create(security, name, Semaphore { count: count as u32, maximum: maximum as u32 }, access)
}

extern "C" fn OpenEvent<U: Unit>(access: u32, inherit: Bool, name: Pointer<U>) -> Handle {
    open(access, inherit, name, |kind| matches!(kind, Event { .. }))
}

extern "C" fn OpenMutex<U: Unit>(access: u32, inherit: Bool, name: Pointer<U>) -> Handle {
    open(access, inherit, name, |kind| matches!(kind, Mutex { .. }))
}

extern "C" fn OpenSemaphore<U: Unit>(access: u32, inherit: Bool, name: Pointer<U>) -> Handle {
    open(access, inherit, name, |kind| matches!(kind, Semaphore { .. }))
}

fn change(handle: Handle, needed: u32, act: impl FnOnce(&Waitable) -> Result<()>) -> Bool {
    releasing(&ORDER);
    succeeds(|| {
        handle::with(handle, |object| {
            let Object::Waitable(waitable, rights) = object else {
                return fail(ERROR_INVALID_HANDLE);
            };
            require(rights & needed == needed, ERROR_ACCESS_DENIED).and_then(|()| act(waitable))
        })
    })
}

pub extern "C" fn SetEvent(event: Handle) -> Bool {
    change(event, MODIFY, Waitable::set)
}

pub extern "C" fn ResetEvent(event: Handle) -> Bool {
    change(event, MODIFY, Waitable::reset)
}

extern "C" fn PulseEvent(event: Handle) -> Bool {
    change(event, MODIFY, Waitable::pulse)
}

extern "C" fn ReleaseMutex(mutex: Handle) -> Bool {
    change(mutex, 0, |mutex| {
        require(matches!(mutex.kind(), Mutex { .. }), ERROR_INVALID_HANDLE)
            .and_then(|()| mutex.release(1).map(drop))
    })
}

extern "C" fn ReleaseSemaphore(semaphore: Handle, count: i32, before: Pointer<i32>) -> Bool {
    change(semaphore, MODIFY, |semaphore| {
        require(matches!(semaphore.kind(), Semaphore { .. }), ERROR_INVALID_HANDLE)?;
        require(count > 0, ERROR_INVALID_PARAMETER)?;
        let before = before.optional_output()?;
        semaphore.release(count as u32).map(|count| before.put(count as i32))
    })
}

/// The state of an object that cannot wake a waiter.
fn is_signalled(object: &Object) -> Result<bool> {
    match object {
        Object::Process(OpenProcess { rights, .. }) if rights & SYNCHRONIZE == 0 => {
            fail(ERROR_ACCESS_DENIED)
        }
        Object::Process(OpenProcess { pidfd: Some(pidfd), .. }) => Ok(rustix::event::poll(
            &mut [PollFd::new(&pidfd.get()?, PollFlags::IN)],
            Some(&Timespec::default()),
        ) == Ok(1)),
        Object::Process(_) => Ok(false),
        Object::MemoryNotification(low) => Ok(crate::memory::facts::is_memory_low() == *low),
        // Every transfer has completed when its call returns.
        Object::File(..) => Ok(true),
        _ => fail(ERROR_INVALID_HANDLE),
    }
}

fn waitable(object: &Object) -> Option<Result<&Waitable>> {
    match object {
        Object::Waitable(waitable, rights) => {
            Some(require(rights & SYNCHRONIZE != 0, ERROR_ACCESS_DENIED).map(|()| waitable))
        }
        Object::Thread(thread) => Some(Ok(&thread.ended)),
        _ => None,
    }
}

/// An event stands in for each object that must be polled. `has_begun` is called, maybe often, once
/// the wait has its place.
pub fn wait(
    objects: &[Object],
    all: bool,
    timeout: Option<Duration>,
    has_begun: Option<&dyn Fn()>,
) -> Result<Option<Woken>> {
    let stand_in = |object| {
        if let Some(own) = waitable(object) {
            return own.cloned();
        }
        headroom::check()?;
        Waitable::create(None, Event { manual_reset: true, set: false }).map(|made| made.0)
    };
    let waitables = objects.iter().map(stand_in).collect::<Result<List<_>>>()?;
    let waitables = List::from_iter(&waitables);
    let polled = || objects.iter().zip(&waitables).filter(|(object, _)| waitable(object).is_none());
    let polls = polled().next().is_some();
    if !polls && has_begun.is_none() {
        return Waitable::wait(&waitables, all, timeout);
    }
    let look = || {
        polled().try_for_each(
            |(object, event)| if is_signalled(object)? { event.set() } else { event.reset() },
        )
    };
    look()?;
    Waitable::wait_polling(&waitables, all, timeout, || {
        has_begun.inspect(|tell| tell());
        // What the first look has accepted fails later only if the program closes its descriptor.
        _ = look();
        polls
    })
}

/// For the objects that get a stand-in. The wait itself refuses the others.
fn has_one_twice(objects: &[Object]) -> bool {
    let is_same = |a: &Object, b: &Object| match (a, b) {
        (Object::Process(a), Object::Process(b)) => a.id == b.id,
        (Object::File(a, _), Object::File(b, _)) => std::sync::Arc::ptr_eq(a, b),
        (Object::MemoryNotification(a), Object::MemoryNotification(b)) => a == b,
        _ => false,
    };
    (0..objects.len()).any(|at| objects[..at].iter().any(|earlier| is_same(earlier, &objects[at])))
}

pub fn code(objects: &[Object], woken: Option<Woken>) -> u32 {
    acquired(&ORDER);
    for object in objects {
        if let Object::Thread(thread) = object {
            acquired(&**thread);
        }
    }
    woken.map_or(WAIT_TIMEOUT, |woken| {
        woken.index as u32 + if woken.abandoned { WAIT_ABANDONED } else { 0 }
    })
}

pub extern "C" fn WaitForSingleObject(object: Handle, milliseconds: u32) -> u32 {
    reply_or(WAIT_FAILED, || {
        let objects = [handle::get(object)?];
        let woken = match waitable(&objects[0]) {
            Some(only) => Waitable::wait(&[only?], false, timeout(milliseconds)),
            None => wait(&objects, false, timeout(milliseconds), None),
        };
        Ok(code(&objects, woken?))
    })
}

pub extern "C" fn WaitForMultipleObjects(
    count: u32,
    handles: Pointer<Handle>,
    all: Bool,
    milliseconds: u32,
) -> u32 {
    reply_or(WAIT_FAILED, || {
        require((1..=64).contains(&count), ERROR_INVALID_PARAMETER)?;
        let find = |handle| match handle {
            handle::CURRENT | handle::CURRENT_THREAD => fail(ERROR_INVALID_HANDLE),
            _ => handle::get(handle),
        };
        let objects =
            handles.input(count as usize)?.iter().map(find).collect::<Result<List<_>>>()?;
        require(all == 0 || !has_one_twice(&objects), ERROR_INVALID_PARAMETER)?;
        Ok(code(&objects, wait(&objects, all != 0, timeout(milliseconds), None)?))
    })
}

extern "C" fn SignalObjectAndWait(
    signalled: Handle,
    awaited: Handle,
    milliseconds: u32,
    _alertable: Bool,
) -> u32 {
    let can_wait = |object: &Object| match waitable(object) {
        Some(own) => own.map(drop),
        None => is_signalled(object).map(drop),
    };
    let kind = handle::with(signalled, |object| match object {
        Object::Waitable(own, _) => handle::with(awaited, can_wait).map(|()| own.kind()),
        _ => fail(ERROR_INVALID_HANDLE),
    });
    let done = match kind {
        Ok(Event { .. }) => SetEvent(signalled),
        Ok(Mutex { .. }) => ReleaseMutex(signalled),
        Ok(_) => ReleaseSemaphore(signalled, 1, Pointer::NULL),
        Err(error) => succeeds(|| Err(error)),
    };
    if done == 0 { WAIT_FAILED } else { WaitForSingleObject(awaited, milliseconds) }
}
