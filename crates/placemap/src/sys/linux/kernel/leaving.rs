//! Cleaning up when a thread leaves a call other than by its return.

/// glibc's `struct _pthread_cleanup_buffer`. Its `longjmp` runs those of the frames that it leaves.
#[cfg(target_env = "gnu")]
mod glibc {
    use std::ffi::{c_int, c_void};

    pub type Buffer = [usize; 4];

    unsafe extern "C" {
        pub fn _pthread_cleanup_push(
            buffer: *mut Buffer,
            routine: extern "C" fn(*mut c_void),
            argument: *mut c_void,
        );
        pub fn _pthread_cleanup_pop(buffer: *mut Buffer, runs_it: c_int);
    }
}

struct OnDrop<F: Fn()>(F);

impl<F: Fn()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        self.0();
    }
}

/// Runs `body`. If that panics, or on glibc if a signal handler jumps out of it, this calls
/// `clean_up`, and may do so twice.
pub fn if_left<T>(clean_up: &dyn Fn(), body: impl FnOnce() -> T) -> T {
    #[cfg(target_env = "gnu")]
    let buffer = std::cell::Cell::new(glibc::Buffer::default());
    #[cfg(target_env = "gnu")]
    let _listed = {
        extern "C" fn run(clean_up: *mut std::ffi::c_void) {
            // SAFETY: it points to the argument of `if_left`, whose frame is still there.
            unsafe { (*clean_up.cast::<&dyn Fn()>())() };
        }
        let argument = (&raw const clean_up).cast_mut().cast();
        // SAFETY: the buffer and the argument stay in place until the buffer is taken off the list.
        unsafe { glibc::_pthread_cleanup_push(buffer.as_ptr(), run, argument) };
        // SAFETY: the buffer is alive, and later ones have been taken off by their frames.
        OnDrop(|| unsafe { glibc::_pthread_cleanup_pop(buffer.as_ptr(), 0) })
    };
    let on_panic = OnDrop(clean_up);
    let result = body();
    std::mem::forget(on_panic);
    result
}
