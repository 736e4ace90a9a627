//! Registered waits. Each has a thread, which waits and calls back in turn.
//!
//! An allocator may register while it starts, from inside `malloc`. So nothing here holds a lock,
//! and registering waits for the new thread only for a while.

use super::futex::{ALL, sleep, thread_id, wake};
use super::sanitizer::{acquired, releasing};
use super::waitables::{
    self, CreateEvent, ResetEvent, SetEvent, WaitForMultipleObjects, WaitForSingleObject,
};
use crate::abi::argument::{Bool, Pointer};
use crate::abi::error::{self, fail, reply_or, require, succeeds};
use crate::abi::export::companions;
use crate::abi::headroom;
use crate::memory::facts::is_memory_low;
use crate::objects::object::{Callback, Handle, Object, Registration};
use crate::objects::{handle, table};
use crate::threads::helper;
use crate::time::clock::timeout;
use placemap::Result;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};
use windows_sys::Win32::Foundation::*;
use windows_sys::Win32::System::Threading::WT_EXECUTEONLYONCE;

companions!(RegisterWaitForSingleObject, UnregisterWait, UnregisterWaitEx);

/// A wait handle is a value of the table with this bit, so that no other call takes it.
const WAIT_HANDLE: Handle = 1 << 40;
/// The least time between two looks at a memory notification, each of which reads several files.
const POLL: Duration = Duration::from_millis(100);

/// The new thread may need a lock that the caller has, as in an allocator.
const PATIENCE: Duration = Duration::from_secs(1);

/// What the thread is doing. Only it changes that: from `IDLE` to `WAITING`, to `CALLING` and back.
const IDLE: u32 = 0;
const WAITING: u32 = 1;
const CALLING: u32 = 2;
/// It has ended the last callback, and has set the completion event.
const COMPLETED: u32 = 3;
/// Unregistering adds this bit. The thread then begins no further wait.
const CANCELLED: u32 = 4;

#[derive(PartialEq)]
enum Outcome {
    Signalled,
    TimedOut,
    /// There is nothing to report.
    Stopped,
}

fn wait_for_either(mut handles: [Handle; 2], milliseconds: u32) -> u32 {
    // SAFETY: the array outlives the call.
    let first = unsafe { Pointer::to(handles.as_mut_ptr()) };
    WaitForMultipleObjects(2, first, 0, milliseconds)
}

impl Registration {
    fn is_stopped_within(&self, time: Duration) -> bool {
        WaitForSingleObject(self.stop, time.as_nanos().div_ceil(1_000_000) as u32) == WAIT_OBJECT_0
    }

    fn announce_beginning(&self) {
        if self.has_begun.swap(1, SeqCst) == 0 {
            wake(&self.has_begun, ALL);
        }
    }

    /// So the wait misses no signal that comes after its registering.
    fn await_beginning(&self) {
        let start = Instant::now();
        while self.has_begun.load(SeqCst) == 0 && start.elapsed() < PATIENCE {
            sleep(&self.has_begun, 0, Some(PATIENCE));
        }
    }

    fn wait(&self) -> Outcome {
        let code = reply_or(WAIT_FAILED, || {
            let (objects, time) =
                ([handle::get(self.object)?, handle::get(self.stop)?], timeout(self.milliseconds));
            let woken = waitables::wait(&objects, false, time, Some(&|| self.announce_beginning()));
            Ok(waitables::code(&objects, woken?))
        });
        self.announce_beginning();
        match code {
            WAIT_OBJECT_0 | WAIT_ABANDONED_0 => Outcome::Signalled,
            WAIT_TIMEOUT => Outcome::TimedOut,
            WAIT_FAILED => {
                // The handles are good, so something is short. It may be there after a pause.
                self.is_stopped_within(POLL);
                Outcome::Stopped
            }
            _ => Outcome::Stopped,
        }
    }

    fn wait_for_memory(&self, low: bool, next_look: &mut Instant) -> Outcome {
        let deadline = timeout(self.milliseconds).map(|time| Instant::now() + time);
        loop {
            let now = Instant::now();
            if now >= *next_look {
                *next_look = now + POLL;
                if is_memory_low() == low {
                    return Outcome::Signalled;
                }
            }
            if deadline.is_some_and(|deadline| now >= deadline) {
                return Outcome::TimedOut;
            }
            let until = deadline.map_or(*next_look, |deadline| deadline.min(*next_look));
            if self.is_stopped_within(until - now) {
                return Outcome::Stopped;
            }
        }
    }

    /// It fails once the wait is cancelled.
    fn advance(&self, from: u32, to: u32) -> bool {
        self.state.compare_exchange(from, to, SeqCst, SeqCst).is_ok()
    }

    fn announce_after_cancel(&self, phase: u32) {
        self.state.store(phase | CANCELLED, SeqCst);
        wake(&self.state, ALL);
    }

    fn serve(&self) {
        self.thread.store(thread_id(), SeqCst);
        let mut next_look = Instant::now();
        while self.advance(IDLE, WAITING) {
            let outcome = match handle::get(self.object) {
                Ok(Object::MemoryNotification(low)) => self.wait_for_memory(low, &mut next_look),
                _ => self.wait(),
            };
            let next = if outcome == Outcome::Stopped { IDLE } else { CALLING };
            if !self.advance(WAITING, next) {
                if outcome != Outcome::Signalled {
                    return self.announce_after_cancel(IDLE);
                }
                // The signal has been taken from the object, and would be lost without its callback.
                self.announce_after_cancel(CALLING);
            }
            if outcome != Outcome::Stopped && !self.call_back(outcome) {
                return;
            }
        }
    }

    /// Tells whether to wait again.
    fn call_back(&self, outcome: Outcome) -> bool {
        // SAFETY: the callback and its context are the program's.
        unsafe { (self.callback)(self.context, (outcome == Outcome::TimedOut).into()) };
        if self.process != std::process::id() {
            return false;
        }
        releasing(self);
        if self.advance(CALLING, IDLE) {
            return !self.only_once;
        }
        self.complete();
        self.announce_after_cancel(COMPLETED);
        false
    }

    fn complete(&self) {
        let event = self.completion.load(SeqCst);
        if event != 0 {
            SetEvent(event);
        }
    }

    /// Gives the phase that follows.
    fn outlast(&self, phase: u32) -> u32 {
        loop {
            let state = self.state.load(SeqCst);
            if state & !CANCELLED != phase {
                return state & !CANCELLED;
            }
            sleep(&self.state, state, None);
        }
    }

    /// After this the object is left alone. It gives the thread's phase.
    fn cancel(&self) -> u32 {
        // A child shares the event with its parent, whose wait goes on.
        if self.process != std::process::id() {
            return IDLE;
        }
        if self.state.fetch_or(CANCELLED, SeqCst) == WAITING {
            SetEvent(self.stop);
        }
        self.outlast(WAITING)
    }
}

fn close_all(handles: &[Handle]) {
    for &own in handles {
        // It fails only for one that has not been made.
        _ = handle::close(own);
    }
}

/// Makes the event that stops a wait for `object`, if that can be waited for.
fn stop_event_for(object: Handle) -> Result<Handle> {
    let (manual_reset, set) = (1, 1);
    let stop = CreateEvent::<u8>(Pointer::NULL, manual_reset, set, Pointer::NULL);
    // The event ends this wait, which so checks the object and takes nothing from it.
    if stop == 0 || wait_for_either([stop, object], 0) == WAIT_FAILED {
        close_all(&[stop]);
        return fail(error::last());
    }
    ResetEvent(stop);
    Ok(stop)
}

unsafe extern "C" fn RegisterWaitForSingleObject(
    out: Pointer<Handle>,
    object: Handle,
    callback: Option<Callback>,
    context: usize,
    milliseconds: u32,
    flags: u32,
) -> Bool {
    succeeds(|| {
        let Some(callback) = callback else { return fail(ERROR_INVALID_PARAMETER) };
        let (out, last_error) = (out.output(1)?, error::last());
        headroom::check()?;
        let object = handle::get(object)?;
        let can_be_missed = matches!(object, Object::Waitable(..));
        let object = handle::insert(object, false)?;
        let stop = stop_event_for(object).inspect_err(|_| close_all(&[object]))?;
        let registration = Arc::new(Registration {
            object,
            stop,
            callback,
            context,
            milliseconds,
            only_once: flags & WT_EXECUTEONLYONCE != 0,
            process: std::process::id(),
            thread: AtomicU32::new(0),
            has_begun: AtomicU32::new(0),
            state: AtomicU32::new(IDLE),
            completion: AtomicUsize::new(0),
        });
        let entry = handle::insert(Object::RegisteredWait(registration.clone()), false)
            .inspect_err(|_| close_all(&[object, stop]))?;
        // The first callback may want the handle, and may run before this call returns.
        out.put(entry | WAIT_HANDLE);
        let served = registration.clone();
        if let Err(error) = helper::spawn(c"placemap-wait", move || served.serve()) {
            out.put(0);
            close_all(&[entry, object, stop]);
            return Err(error);
        }
        if can_be_missed {
            registration.await_beginning();
        }
        error::set_last(last_error);
        Ok(())
    })
}

/// Only one caller gets it.
fn take(wait: Handle) -> Result<Arc<Registration>> {
    let entry = wait ^ WAIT_HANDLE;
    match table::get(entry).as_ref().map(|found| &found.object) {
        Some(Object::RegisteredWait(found)) if table::remove(entry) => Ok(found.clone()),
        _ => fail(ERROR_INVALID_HANDLE),
    }
}

extern "C" fn UnregisterWait(wait: Handle) -> Bool {
    UnregisterWaitEx(wait, 0)
}

extern "C" fn UnregisterWaitEx(wait: Handle, completion: Handle) -> Bool {
    succeeds(|| {
        let registration = take(wait)?;
        let blocks = completion == INVALID_HANDLE_VALUE.addr();
        if !blocks {
            registration.completion.store(completion, SeqCst);
        }
        let mut phase = registration.cancel();
        close_all(&[registration.object, registration.stop]);
        if phase == IDLE {
            registration.complete();
        }
        // A callback would wait for itself for ever.
        if phase == CALLING && blocks && registration.thread.load(SeqCst) != thread_id() {
            phase = registration.outlast(CALLING);
        }
        acquired(&*registration);
        require(phase != CALLING, ERROR_IO_PENDING)
    })
}
