//! Threads that the library starts to run a program's callbacks.

use super::life::{C_LIBRARY_SHARE, DEFAULT_STACK, take_after_process};
use crate::abi::{error::fail, signals::Blocked};
use libc::c_void;
use placemap::Result;
use std::ffi::CStr;
use windows_sys::Win32::Foundation::ERROR_NOT_ENOUGH_MEMORY;

struct Start<F> {
    name: &'static CStr,
    run: F,
}

/// Only `spawn` names it, and passes a `Box<Start<F>>`.
extern "C" fn start<F: FnOnce()>(packet: *mut c_void) -> *mut c_void {
    // SAFETY: `spawn` has given the box to this thread.
    let Start { name, run } = *unsafe { Box::from_raw(packet.cast::<Start<F>>()) };
    // The name only helps a debugger.
    _ = rustix::thread::set_name(name);
    take_after_process();
    run();
    std::ptr::null_mut()
}

/// Starts a thread that takes none of the program's signals but its own faults, and does not wait
/// for it.
///
/// An allocator may call this from any `malloc`. `std::thread` cannot be entered so, since it
/// allocates while it registers the destructors of its thread-locals.
pub fn spawn<F: FnOnce() + Send + 'static>(name: &'static CStr, run: F) -> Result<()> {
    placemap::os::pin_module();
    let packet = Box::into_raw(Box::new(Start { name, run }));
    let blocked = Blocked::new();
    // SAFETY: the attributes are initialised before use, and the box is of the type that `start` takes.
    let failure = unsafe {
        let (mut attributes, mut native) = (std::mem::zeroed(), std::mem::zeroed());
        libc::pthread_attr_init(&mut attributes);
        libc::pthread_attr_setdetachstate(&mut attributes, libc::PTHREAD_CREATE_DETACHED);
        libc::pthread_attr_setstacksize(&mut attributes, DEFAULT_STACK + C_LIBRARY_SHARE);
        let failure = libc::pthread_create(&mut native, &attributes, start::<F>, packet.cast());
        libc::pthread_attr_destroy(&mut attributes);
        failure
    };
    drop(blocked);
    if failure != 0 {
        // SAFETY: no thread has started, so the box is still this one's.
        drop(unsafe { Box::from_raw(packet) });
        return fail(ERROR_NOT_ENOUGH_MEMORY);
    }
    Ok(())
}
