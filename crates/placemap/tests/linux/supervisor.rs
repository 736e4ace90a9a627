//! Child processes whose faults, crashes and hangs all come back as messages.

use crate::kernel::{Forked, check};
use crate::waiting::PATIENCE;
use std::io::{PipeReader, PipeWriter, Read, Write};
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::process::ExitStatusExt;
use std::sync::atomic::{AtomicI32, Ordering::SeqCst};

/// The error says what is wrong.
pub type Verdict<T = ()> = Result<T, String>;

/// In a child: the pipe to its parent.
static PARENT: AtomicI32 = AtomicI32::new(-1);
/// In a child: the timer that kills it. A signal that can be blocked would miss some hangs.
static TIMER: AtomicI32 = AtomicI32::new(-1);

/// Kills this child after `seconds`, or never for 0.
fn set_timer(seconds: u64) {
    let [interval, first] = [[0, 0], [seconds, 0]];
    // SAFETY: the four words are an `itimerspec`, and no old value is asked for.
    unsafe {
        libc::syscall(libc::SYS_timer_settime, TIMER.load(SeqCst), 0, &[interval, first], 0_usize)
    };
}

/// Tells that this child is not hanging.
pub fn note_progress() {
    set_timer(PATIENCE.as_secs());
}

/// Ends this child, and gives its parent the verdict.
pub fn exit(verdict: Verdict<Vec<u8>>) -> ! {
    let status = i32::from(verdict.is_err());
    // SAFETY: the descriptor is open, and nothing uses it after this.
    let mut parent = unsafe { PipeWriter::from_raw_fd(PARENT.load(SeqCst)) };
    parent.write_all(&verdict.unwrap_or_else(String::into_bytes)).unwrap();
    // SAFETY: the call takes a number.
    unsafe { libc::_exit(status) }
}

pub struct Child(Forked, PipeReader);

/// Gives `None` in the child, which must end with [`exit`].
pub fn fork() -> Option<Child> {
    let (reader, writer) = std::io::pipe().unwrap();
    // SAFETY: no other thread is inside the C library, and the child never returns to the harness.
    let pid = unsafe { libc::fork() };
    assert!(pid >= 0, "{}", std::io::Error::last_os_error());
    if pid != 0 {
        return Some(Child(Forked(pid), reader));
    }
    // SAFETY: the event and the timer's place are valid, and an earlier pipe is not used again.
    unsafe {
        libc::close(PARENT.swap(writer.as_raw_fd(), SeqCst));
        libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL);
        let mut event: libc::sigevent = std::mem::zeroed();
        (event.sigev_notify, event.sigev_signo) = (libc::SIGEV_SIGNAL, libc::SIGKILL);
        check(libc::syscall(libc::SYS_timer_create, libc::CLOCK_MONOTONIC, &event, TIMER.as_ptr())
            as i32);
    }
    std::mem::forget(writer);
    // A panic cannot unwind through a signal handler.
    std::panic::set_hook(Box::new(|panic| exit(Err(panic.to_string()))));
    note_progress();
    None
}

impl Child {
    pub fn verdict(mut self) -> Verdict<Vec<u8>> {
        // The child has a timer of its own.
        set_timer(0);
        let mut told = Vec::new();
        self.1.read_to_end(&mut told).unwrap();
        let status = self.0.wait();
        note_progress();
        match status.signal() {
            None if status.success() => Ok(told),
            None => Err(String::from_utf8_lossy(&told).into()),
            Some(libc::SIGKILL) => Err("it hangs".into()),
            Some(_) => Err(format!("it ends with {status}")),
        }
    }
}

pub fn ask_child(work: impl FnOnce() -> Verdict<Vec<u8>>) -> Verdict<Vec<u8>> {
    fork().unwrap_or_else(|| exit(work())).verdict()
}

pub fn in_child(work: impl FnOnce() -> Verdict) -> Verdict {
    ask_child(|| work().map(|()| Vec::new())).map(drop)
}
