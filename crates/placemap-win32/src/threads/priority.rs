//! A thread's priority, which is its nice value beside the process's.
//!
//! On Windows any process can raise a thread and restore one. Linux lets most only lower it, for
//! good, and with every thread that it starts. So a priority is always remembered, and takes effect
//! only as far as it can be undone.

use super::process_wide::ProcessWide;
use super::record::{running_id, thread, thread_of_this_process};
use crate::abi::argument::Bool;
use crate::abi::error::{fail, os_error, reply_or, require, succeeds};
use crate::abi::export::companions;
use crate::objects::object::Handle;
use crate::sync::futex::thread_id;
use placemap::Result;
use rustix::process::{Pid, Resource, getpriority_process, getrlimit, setpriority_process};
use std::sync::atomic::Ordering::Relaxed;
use windows_sys::Win32::Foundation::*;
use windows_sys::Win32::System::Threading::*;

companions!(GetThreadPriority, SetThreadPriority);

const LEAST_NICE: i32 = -20;
const MOST_NICE: i32 = 19;
/// `RLIMIT_NICE` counts down from this, which makes each nice value a positive number.
const ORIGIN: i32 = 20;

static PROCESS: ProcessWide<1> = ProcessWide::new(|id| Ok([(ORIGIN - nice_of(id)?) as usize]));

/// What each priority adds to the process's nice value.
const STEPS: [(THREAD_PRIORITY, i32); 7] = [
    (THREAD_PRIORITY_IDLE, MOST_NICE - LEAST_NICE),
    (THREAD_PRIORITY_LOWEST, 6),
    (THREAD_PRIORITY_BELOW_NORMAL, 3),
    (THREAD_PRIORITY_NORMAL, 0),
    (THREAD_PRIORITY_ABOVE_NORMAL, -3),
    (THREAD_PRIORITY_HIGHEST, -6),
    (THREAD_PRIORITY_TIME_CRITICAL, -15),
];

fn step_of(priority: THREAD_PRIORITY) -> Result<i32> {
    let found = STEPS.iter().find(|(known, _)| *known == priority);
    found.map_or_else(|| fail(ERROR_INVALID_PARAMETER), |&(_, step)| Ok(step))
}

fn nice_of(id: u32) -> Result<i32> {
    getpriority_process(Pid::from_raw(id as i32)).map_err(os_error)
}

fn set_nice(id: u32, nice: i32) -> Result<()> {
    setpriority_process(Pid::from_raw(id as i32), nice).map_err(os_error)
}

/// The least nice value that a thread can go down to without a privilege.
fn floor() -> i32 {
    let limit = getrlimit(Resource::Nice).current.unwrap_or(u64::MAX);
    ORIGIN - limit.min((ORIGIN - LEAST_NICE) as u64) as i32
}

/// It may change the thread's nice value, if it says yes.
fn can_come_back(id: u32, now: i32, normal: i32) -> bool {
    // Only trying tells, since a capability may hold just inside a user namespace.
    let trial = now.min(normal) - 1;
    floor() <= normal || trial >= LEAST_NICE && set_nice(id, trial).is_ok()
}

fn apply(id: u32, priority: THREAD_PRIORITY) -> Result<()> {
    let [from_origin] = PROCESS.get()?;
    let (normal, now) = (ORIGIN - from_origin as i32, nice_of(id)?);
    let wanted = (normal + step_of(priority)?).clamp(LEAST_NICE, MOST_NICE);
    if wanted == now {
        return Ok(());
    }
    PROCESS.change_thread(id, || {
        if wanted < now {
            set_nice(id, wanted).or_else(|_| set_nice(id, floor().clamp(wanted, now)))
        } else if wanted <= normal || can_come_back(id, now, normal) {
            set_nice(id, wanted)
        } else {
            set_nice(id, now.max(normal))
        }
    })
}

/// Gives a new thread the nice value of the process, in place of its creator's.
pub fn reset_this_thread() -> Result<()> {
    apply(thread_id(), THREAD_PRIORITY_NORMAL)
}

extern "C" fn GetThreadPriority(handle: Handle) -> THREAD_PRIORITY {
    const ERROR_RETURN: i32 = i32::MAX;
    reply_or(ERROR_RETURN, || Ok(thread(handle)?.priority.load(Relaxed)))
}

extern "C" fn SetThreadPriority(handle: Handle, priority: THREAD_PRIORITY) -> Bool {
    succeeds(|| {
        let (thread, id) = (thread_of_this_process(handle)?, running_id(handle).ok());
        if priority == THREAD_MODE_BACKGROUND_BEGIN || priority == THREAD_MODE_BACKGROUND_END {
            require(id == Some(thread_id()), ERROR_INVALID_PARAMETER)?;
            let begins = priority == THREAD_MODE_BACKGROUND_BEGIN;
            match (thread.is_in_background.swap(begins, Relaxed), begins) {
                (true, true) => return fail(ERROR_THREAD_MODE_ALREADY_BACKGROUND),
                (false, false) => return fail(ERROR_THREAD_MODE_NOT_BACKGROUND),
                _ => {}
            }
        } else {
            step_of(priority)?;
            thread.priority.store(priority, Relaxed);
        }
        let effective = if thread.is_in_background.load(Relaxed) {
            THREAD_PRIORITY_IDLE
        } else {
            thread.priority.load(Relaxed)
        };
        if let Some(id) = id {
            // Windows would not refuse, so the kernel's refusal only leaves the hint without effect.
            _ = apply(id, effective);
        }
        Ok(())
    })
}
