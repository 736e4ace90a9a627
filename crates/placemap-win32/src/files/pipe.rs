//! Writing to a pipe whose reader may have gone. Linux then sends a signal, and Windows only fails.

use placemap::Result;
use windows_sys::Win32::Foundation::ERROR_NO_DATA;

/// Runs `write`, and takes back the `SIGPIPE` that comes with its `ERROR_NO_DATA`.
pub fn without_signal(write: impl FnOnce() -> Result<()>) -> Result<()> {
    // SAFETY: the sets and the time are locals, for which zeros are valid. The mask is restored.
    unsafe {
        let [mut only, mut before, mut pending]: [libc::sigset_t; 3] = std::mem::zeroed();
        libc::sigaddset(&mut only, libc::SIGPIPE);
        libc::pthread_sigmask(libc::SIG_BLOCK, &only, &mut before);
        let was_blocked = libc::sigismember(&before, libc::SIGPIPE) == 1;
        // One that the program has left pending merges with ours, and must stay.
        let was_pending = was_blocked
            && libc::sigpending(&mut pending) == 0
            && libc::sigismember(&pending, libc::SIGPIPE) == 1;
        let result = write();
        if !was_pending && result.is_err_and(|error| error.win32_code() == ERROR_NO_DATA) {
            libc::sigtimedwait(&only, std::ptr::null_mut(), &std::mem::zeroed());
        }
        if !was_blocked {
            libc::pthread_sigmask(libc::SIG_UNBLOCK, &only, std::ptr::null_mut());
        }
        result
    }
}
