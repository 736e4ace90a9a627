//! Threads of the library's own.

use super::{machine::Probed, module, syscall::os_error};
use crate::model::{Error, ErrorKind, Result};
use rustix::io::Errno;
use std::ffi::{CStr, c_void};

/// Starts a thread that takes none of the program's signals, and calls `work` once.
///
/// Unlike one of Rust's, it needs neither `malloc` nor the loader's lock to begin. By then the
/// program may be out of memory, or waiting for it in a constructor.
pub fn start<Work: FnMut() + Send + 'static>(
    name: &'static CStr,
    stack: usize,
    work: Work,
) -> Result<()> {
    extern "C" fn run<Work: FnMut()>(task: *mut c_void) -> *mut c_void {
        // SAFETY: `start` has given this thread the box, whose one element has its layout.
        let mut task = unsafe { Box::<(&CStr, Work)>::from_raw(task.cast()) };
        let (name, work) = &mut *task;
        // The name only helps a debugger.
        _ = rustix::thread::set_name(name);
        work();
        std::ptr::null_mut()
    }
    static TAKEN_FROM_STACKS: Probed = Probed::new();
    module::pin();
    // A forked child gets here unasked, so a lack of memory must not end it.
    let mut task = Vec::new();
    task.try_reserve_exact(1).or(Err(os_error(Errno::NOMEM)))?;
    task.push((name, work));
    let task = Box::into_raw(task.into_boxed_slice()).cast::<(&CStr, Work)>();
    // SAFETY: the sets, the id and the attributes are locals, and the old mask is restored at once.
    // The box goes to the thread if there is one.
    unsafe {
        let (mut all, mut old, mut thread, mut attributes) = std::mem::zeroed();
        libc::pthread_attr_init(&mut attributes);
        let taken = TAKEN_FROM_STACKS.get(|| module::taken_from_stacks(&attributes));
        libc::pthread_attr_setstacksize(&mut attributes, stack + taken);
        // The thread inherits this mask.
        libc::sigfillset(&mut all);
        libc::pthread_sigmask(libc::SIG_SETMASK, &all, &mut old);
        let failure = libc::pthread_create(&mut thread, &attributes, run::<Work>, task.cast());
        libc::pthread_attr_destroy(&mut attributes);
        libc::pthread_sigmask(libc::SIG_SETMASK, &old, std::ptr::null_mut());
        if failure != 0 {
            drop(Box::from_raw(task));
            let why = "no thread could be started: a limit is reached, or the process has left its PID namespace to its children";
            return Err(Error::new(ErrorKind::Other, why));
        }
        libc::pthread_detach(thread);
    }
    Ok(())
}
