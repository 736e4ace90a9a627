//! Threads, which are POSIX threads with a handle.

use super::priority;
use super::record::{EXIT_CODE, GetCurrentThread, attach, key, new_thread, thread};
use crate::abi::argument::{Bool, Pointer, pointer};
use crate::abi::error::{fail, reply, reply_or, require, succeeds};
use crate::abi::export::companions;
use crate::faults::{blocks, dispatch};
use crate::machine::affinity;
use crate::objects::object::{Handle, Object, Thread};
use crate::objects::{handle, security};
use crate::sync::futex::{ALL, sleep, thread_id, wake};
use crate::sync::sanitizer::{acquired, releasing};
use crate::time::clock;
use libc::c_void;
use placemap::{Result, raw};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use windows_sys::Win32::Foundation::*;
use windows_sys::Win32::System::Threading::{CREATE_SUSPENDED, STACK_SIZE_PARAM_IS_A_RESERVATION};
use {CreateThread as _beginthreadex, ExitThread as _endthreadex};

companions!(
    CreateThread,
    ExitThread,
    ResumeThread,
    GetExitCodeThread,
    GetCurrentThread,
    GetCurrentThreadId,
    GetThreadId,
    GetCurrentThreadStackLimits,
    SwitchToThread,
    SleepEx,
    _beginthreadex,
    _endthreadex
);

type Routine = unsafe extern "C-unwind" fn(usize) -> u32;

pub const DEFAULT_STACK: usize = 1 << 20;
/// What the C library may take from a thread's stack for itself.
pub const C_LIBRARY_SHARE: usize = 256 << 10;

/// `pthread_exit` unwinds, which the `libc` crate's declarations do not allow.
mod unwinding {
    use libc::{c_void, pthread_attr_t, pthread_t};
    unsafe extern "C-unwind" {
        pub fn pthread_exit(value: *mut c_void) -> !;
        pub fn pthread_create(
            thread: *mut pthread_t,
            attributes: *const pthread_attr_t,
            start: unsafe extern "C-unwind" fn(*mut c_void) -> *mut c_void,
            argument: *mut c_void,
        ) -> i32;
    }
}

/// On Linux a new thread takes after its creator, and on Windows after its process.
pub fn take_after_process() {
    // Where the kernel refuses, the thread still runs, as its creator does.
    _ = affinity::reset_this_thread();
    _ = priority::reset_this_thread();
}

struct Start(Arc<Thread>, libc::pthread_key_t, Routine, usize);

unsafe extern "C-unwind" fn start(start: *mut c_void) -> *mut c_void {
    // Nothing is left to drop while the routine runs, since `ExitThread` may end it.
    let (routine, argument) = {
        // SAFETY: `CreateThread` has given up this box.
        let Start(thread, key, routine, argument) =
            *unsafe { Box::from_raw(start.cast::<Start>()) };
        // Once it is attached, its creator may change these settings.
        take_after_process();
        attach(&thread, key);
        while thread.is_suspended.load(SeqCst) != 0 {
            sleep(&thread.is_suspended, 1, None);
        }
        acquired(&thread.is_suspended);
        if dispatch::is_asked_for() {
            // Without a second stack, an overflow ends the process before any handler sees it.
            _ = dispatch::ask_for_exceptions();
        }
        (routine, argument)
    };
    // SAFETY: the routine and its argument are the program's.
    EXIT_CODE.set(unsafe { routine(argument) });
    pointer(0)
}

unsafe extern "C" fn CreateThread(
    security: security::Security,
    stack: usize,
    routine: Option<Routine>,
    argument: usize,
    flags: u32,
    id: Pointer<u32>,
) -> Handle {
    reply(|| {
        let Some(routine) = routine else { return fail(ERROR_INVALID_PARAMETER) };
        security::check(security)?;
        let (id, key, thread) = (id.optional_output()?, key()?, new_thread(true, clock::now())?);
        let made = handle::insert(Object::Thread(thread.clone()), false)?;
        // A size is otherwise only what to commit at first. The C library takes its share of either.
        let least = if flags & STACK_SIZE_PARAM_IS_A_RESERVATION != 0 && stack != 0 {
            0
        } else {
            DEFAULT_STACK
        };
        let packet = Box::into_raw(Box::new(Start(thread.clone(), key, routine, argument)));
        // SAFETY: the attributes are initialised before use. The box goes to the thread, if it starts.
        unsafe {
            let (mut attributes, mut native) = (std::mem::zeroed(), std::mem::zeroed());
            libc::pthread_attr_init(&mut attributes);
            libc::pthread_attr_setdetachstate(&mut attributes, libc::PTHREAD_CREATE_DETACHED);
            libc::pthread_attr_setstacksize(
                &mut attributes,
                stack.max(least).saturating_add(C_LIBRARY_SHARE),
            );
            let failure = unwinding::pthread_create(&mut native, &attributes, start, packet.cast());
            libc::pthread_attr_destroy(&mut attributes);
            if failure != 0 {
                drop(Box::from_raw(packet));
                return handle::close(made).and(fail(ERROR_NOT_ENOUGH_MEMORY));
            }
        }
        while thread.id.load(SeqCst) == 0 {
            sleep(&thread.id, 0, None);
        }
        id.put(thread.id.load(SeqCst));
        if flags & CREATE_SUSPENDED == 0 {
            ResumeThread(made);
        }
        Ok(made)
    })
}

unsafe extern "C-unwind" fn ExitThread(code: u32) -> ! {
    EXIT_CODE.set(code);
    blocks::forget_all();
    // SAFETY: the frames of this library on the stack have nothing to drop.
    unsafe { exit_without_unwinding() }
}

/// To the unwinder, this is the thread's first frame. So no destructor and no `catch` sees the exit.
#[unsafe(naked)]
unsafe extern "C-unwind" fn exit_without_unwinding() -> ! {
    #[cfg(target_arch = "x86_64")]
    std::arch::naked_asm!(
        ".cfi_startproc; .cfi_undefined rip; push rax; xor edi, edi; call {}@PLT; ud2; .cfi_endproc",
        sym unwinding::pthread_exit,
    );
    #[cfg(target_arch = "aarch64")]
    std::arch::naked_asm!(
        ".cfi_startproc\n.cfi_undefined x30\nmov x0, #0\nbl {}\nudf #0\n.cfi_endproc",
        sym unwinding::pthread_exit,
    );
}

extern "C" fn ResumeThread(handle: Handle) -> u32 {
    reply_or(u32::MAX, || {
        let word = &thread(handle)?.is_suspended;
        releasing(word);
        let before = word.swap(0, SeqCst);
        wake(word, ALL);
        Ok(before)
    })
}

extern "C" fn GetExitCodeThread(handle: Handle, out: Pointer<u32>) -> Bool {
    succeeds(|| out.set(thread(handle)?.exit_code.load(SeqCst)))
}

extern "C" fn GetCurrentThreadId() -> u32 {
    thread_id()
}

extern "C" fn GetThreadId(handle: Handle) -> u32 {
    if handle == handle::CURRENT_THREAD {
        thread_id()
    } else {
        reply(|| Ok(thread(handle)?.id.load(SeqCst)))
    }
}

/// The C library's own call for this allocates.
pub fn stack() -> Result<(usize, usize)> {
    let here = 0_u8;
    let info = raw::Process::current().outline((&raw const here).addr())?;
    Ok((info.allocation_base, info.address + info.len))
}

extern "C" fn GetCurrentThreadStackLimits(low: Pointer<usize>, high: Pointer<usize>) {
    reply(|| {
        let (start, end) = stack()?;
        // The first thread's stack grows as far as its limit.
        let most = rustix::process::getrlimit(rustix::process::Resource::Stack)
            .current
            .filter(|_| thread_id() == std::process::id());
        low.set(most.map_or(start, |most| start.min(end.saturating_sub(most as usize))))
            .and(high.set(end))
    });
}

extern "C" fn SwitchToThread() -> Bool {
    // SAFETY: the call takes nothing.
    succeeds(|| require(unsafe { libc::sched_yield() } == 0, ERROR_GEN_FAILURE))
}

/// Nothing queues a procedure call here, so nothing ends the sleep early.
extern "C" fn SleepEx(milliseconds: u32, _alertable: Bool) -> u32 {
    clock::Sleep(milliseconds);
    0
}
