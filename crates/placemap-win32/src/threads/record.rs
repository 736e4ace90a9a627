//! The object that a thread's handles stand for, from its making to the thread's end.

use crate::abi::error::{fail, reply, require};
use crate::abi::headroom;
use crate::abi::once::Once;
use crate::objects::handle;
use crate::objects::object::{Handle, Object, Thread};
use crate::sync::futex::{ALL, thread_id, wake};
use crate::sync::sanitizer::releasing;
use crate::time::{clock, usage::Times};
use libc::c_void;
use placemap::Result;
use placemap::os::{Waitable, WaitableKind};
use std::cell::Cell;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use windows_sys::Win32::Foundation::*;
use windows_sys::Win32::System::Threading::THREAD_PRIORITY_NORMAL;

/// The ideal processor of a thread for which the program has chosen none.
pub const UNCHOSEN: usize = usize::MAX;
/// The bits of the key's value that are not the address.
const ROUNDS: usize = 3;

thread_local! {
    pub static EXIT_CODE: Cell<u32> = const { Cell::new(0) };
}

/// A key whose destructor runs as a thread ends. It is made at its first use.
pub struct Key {
    destructor: unsafe extern "C" fn(*mut c_void),
    made: Once<Option<libc::pthread_key_t>>,
}

impl Key {
    pub const fn new(destructor: unsafe extern "C" fn(*mut c_void)) -> Self {
        Self { destructor, made: Once::new() }
    }

    pub fn get(&self) -> Result<libc::pthread_key_t> {
        if self.made.get().is_none() {
            // This takes the loader's lock, whose holder may be a constructor that wants the key. So
            // it comes before the one-time step.
            placemap::os::pin_module();
        }
        let made = self.made.get_or_init(|| {
            let mut key = 0;
            // SAFETY: the key is a local, and the destructor's module is pinned.
            let failure = unsafe { libc::pthread_key_create(&mut key, Some(self.destructor)) };
            (failure == 0).then_some(key)
        });
        made.map_or_else(|| fail(ERROR_NO_SYSTEM_RESOURCES), Ok)
    }
}

pub fn key() -> Result<libc::pthread_key_t> {
    /// It puts itself off twice, and counts that in the lowest bits. By then the other destructors
    /// have run, and the thread's mutexes are abandoned.
    unsafe extern "C" fn thread_ends(value: *mut c_void) {
        // SAFETY: the value is a count of the `Arc` that `attach` has given up.
        unsafe {
            if value.addr() & ROUNDS < 2
                && key().is_ok_and(|key| {
                    libc::pthread_setspecific(key, value.map_addr(|address| address + 1)) == 0
                })
            {
                return;
            }
            let thread =
                Arc::from_raw(value.map_addr(|address| address & !ROUNDS).cast::<Thread>());
            // After a fork the event is the parent's too, where the thread goes on.
            if thread.process != std::process::id() {
                return;
            }
            thread.exit_code.store(EXIT_CODE.get(), SeqCst);
            thread.last_times.get_or_init(|| Times::last(thread.created));
            releasing(&*thread);
            reply(|| thread.ended.set());
        }
    }
    static KEY: Key = Key::new(thread_ends);
    KEY.get()
}

pub fn new_thread(is_suspended: bool, created: u64) -> Result<Arc<Thread>> {
    headroom::check()?;
    let (ended, _) =
        Waitable::create(None, WaitableKind::Event { manual_reset: true, set: false })?;
    Ok(Arc::new(Thread {
        process: std::process::id(),
        id: AtomicU32::new(0),
        exit_code: AtomicU32::new(STILL_ACTIVE as u32),
        is_suspended: AtomicU32::new(is_suspended.into()),
        ended,
        created,
        last_times: OnceLock::new(),
        priority: THREAD_PRIORITY_NORMAL.into(),
        is_in_background: false.into(),
        ideal_processor: UNCHOSEN.into(),
    }))
}

pub fn attach(thread: &Arc<Thread>, key: libc::pthread_key_t) {
    // SAFETY: the key is live, and its destructor takes the count back.
    unsafe { libc::pthread_setspecific(key, Arc::into_raw(thread.clone()).cast()) };
    thread.id.store(thread_id(), SeqCst);
    wake(&thread.id, ALL);
}

fn attached(key: libc::pthread_key_t) -> Option<Arc<Thread>> {
    // SAFETY: the key's value is null, or holds a count of a thread's object.
    unsafe {
        let own =
            libc::pthread_getspecific(key).map_addr(|address| address & !ROUNDS).cast::<Thread>();
        if own.is_null() {
            return None;
        }
        Arc::increment_strong_count(own);
        Some(Arc::from_raw(own))
    }
}

fn this_thread() -> Result<Object> {
    let key = key()?;
    let forked_from = match attached(key) {
        Some(own) if own.id.load(SeqCst) == thread_id() => return Ok(Object::Thread(own)),
        other => other,
    };
    let created = Times::of("thread-self").map_or_else(|_| clock::now(), |times| times.created);
    let thread = new_thread(false, created)?;
    attach(&thread, key);
    if let Some(parent) = forked_from {
        // The kernel has given the child that thread's settings.
        thread.priority.store(parent.priority.load(SeqCst), SeqCst);
        thread.is_in_background.store(parent.is_in_background.load(SeqCst), SeqCst);
        thread.ideal_processor.store(parent.ideal_processor.load(SeqCst), SeqCst);
        // SAFETY: the key held a count of it, until `attach` replaced that value.
        unsafe { Arc::decrement_strong_count(Arc::as_ptr(&parent)) };
    }
    Ok(Object::Thread(thread))
}

pub extern "C" fn GetCurrentThread() -> Handle {
    handle::THIS_THREAD.get_or_init(|| this_thread);
    handle::CURRENT_THREAD
}

pub fn thread(handle: Handle) -> Result<Arc<Thread>> {
    GetCurrentThread();
    let Object::Thread(thread) = handle::get(handle)? else { return fail(ERROR_INVALID_HANDLE) };
    Ok(thread)
}

/// It refuses a handle that a forked child has of its parent's thread.
pub fn thread_of_this_process(handle: Handle) -> Result<Arc<Thread>> {
    let thread = thread(handle)?;
    require(thread.process == std::process::id(), ERROR_ACCESS_DENIED)?;
    Ok(thread)
}

/// The kernel's id for a thread. Once that has ended its id may be another's, so this fails.
pub fn running_id(handle: Handle) -> Result<u32> {
    if handle == handle::CURRENT_THREAD {
        return Ok(thread_id());
    }
    let thread = thread_of_this_process(handle)?;
    require(thread.last_times.get().is_none(), ERROR_ACCESS_DENIED)?;
    Ok(thread.id.load(SeqCst))
}
