//! A forked child that goes on only as far as the test lets it.

use crate::{kernel::*, support::*};
use libc::{PTRACE_SINGLESTEP, PTRACE_SYSCALL, PTRACE_TRACEME, SIGSTOP, SIGTRAP};

pub struct Traced {
    /// It is `None` once the child has ended.
    child: Option<Forked>,
}

fn request(what: impl TryInto<i64>, pid: i32, signal: i32) -> i64 {
    // SAFETY: none of the requests that are used here takes an address.
    unsafe { libc::syscall(libc::SYS_ptrace, what.try_into().unwrap_or(-1), pid, 0, signal) }
}

pub fn is_available() -> bool {
    let trial = || assert_eq!(request(PTRACE_TRACEME, 0, 0), 0);
    available(
        "ptrace",
        crate::stepping::stepper::is_available() && Forked::run(trial).wait().success(),
    )
}

impl Traced {
    /// Runs `setup` at full speed, and stops before `work`.
    pub fn start<T>(setup: impl FnOnce() -> T, work: impl FnOnce(T)) -> Self {
        let child = Forked::run(|| {
            let made = setup();
            assert_eq!(request(PTRACE_TRACEME, 0, 0), 0);
            // SAFETY: the signal only stops the process.
            unsafe { libc::kill(libc::getpid(), SIGSTOP) };
            work(made);
        });
        let mut traced = Self { child: Some(child) };
        assert_eq!(traced.wait(), Some(SIGSTOP));
        traced
    }

    /// The signal that has stopped the child. One that ends must do so with success.
    fn wait(&mut self) -> Option<i32> {
        let (pid, mut status) = (self.child.as_ref()?.0, 0);
        // SAFETY: the process is our child.
        assert_eq!(unsafe { libc::waitpid(pid, &mut status, 0) }, pid);
        if libc::WIFSTOPPED(status) {
            return Some(libc::WSTOPSIG(status));
        }
        std::mem::forget(self.child.take());
        assert_eq!(status, 0, "the child has failed");
        None
    }

    fn resume(&mut self, how: impl TryInto<i64> + Copy) -> bool {
        let mut signal = 0;
        while let Some(child) = &self.child {
            assert_eq!(request(how, child.0, signal), 0);
            match self.wait() {
                Some(SIGTRAP) => return true,
                other => signal = other.unwrap_or(0),
            }
        }
        false
    }

    /// Goes on to the start or the end of a system call, and tells whether there was one.
    pub fn run_to_call(&mut self) -> bool {
        self.resume(PTRACE_SYSCALL)
    }

    pub fn step(&mut self) -> bool {
        self.resume(PTRACE_SINGLESTEP)
    }

    /// Whether it is stopped at the start of a system call of that number, or else at its end.
    pub fn is_in_call(&self, number: libc::c_long) -> bool {
        let path = |child: &Forked| format!("/proc/{}/syscall", child.0);
        self.child
            .as_ref()
            .is_some_and(|child| read(&path(child)).starts_with(&format!("{number} ")))
    }

    pub fn finish(mut self) {
        while self.resume(libc::PTRACE_CONT) {}
    }
}
