//! glibc's list of what to clean up in the calls that a thread leaves by a jump. Our waits are on it.

/// Runs and removes the entries of the calls below `frame`, as `longjmp` does.
///
/// # Safety
/// This thread is about to leave those calls.
#[cfg(target_env = "gnu")]
pub unsafe fn run_below(frame: usize) {
    /// `struct _pthread_cleanup_buffer`, whose last word leads to the entry before.
    type Entry = [usize; 4];
    unsafe extern "C" {
        fn _pthread_cleanup_push(entry: *mut Entry, routine: usize, argument: usize);
        fn _pthread_cleanup_pop(entry: *mut Entry, runs_it: i32);
    }
    /// An entry that is further away lies on another stack.
    const DEEPEST: usize = 8 << 20;
    loop {
        let mut trial = Entry::default();
        // SAFETY: the trial is never run, and is off the list again at once. Listed entries are alive.
        unsafe {
            _pthread_cleanup_push(&mut trial, 0, 0);
            _pthread_cleanup_pop(&mut trial, 0);
            let latest = trial[3];
            if latest == 0 || frame.wrapping_sub(latest) > DEEPEST {
                return;
            }
            _pthread_cleanup_pop(crate::abi::argument::pointer(latest), 1);
        }
    }
}

/// # Safety
/// As for glibc. No other C library has such a list.
#[cfg(not(target_env = "gnu"))]
pub unsafe fn run_below(_frame: usize) {}
