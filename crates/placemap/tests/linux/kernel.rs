//! Asking and changing the kernel, without the library.

use crate::support::*;
use std::ops::Range;
use std::os::unix::process::ExitStatusExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::process::ExitStatus;

pub fn read(path: &str) -> String {
    std::fs::read_to_string(path).unwrap()
}

/// The number after `label`. Sizes in kB come out in bytes.
pub fn number_in(text: &str, label: &str) -> usize {
    let mut words = text.split_once(label).unwrap().1.split_whitespace();
    let number: usize = words.next().unwrap().parse().unwrap();
    if words.next() == Some("kB") { number << 10 } else { number }
}

pub fn status(label: &str) -> usize {
    number_in(&read("/proc/self/status"), label)
}

/// Private bytes in RAM, counted exactly.
pub fn resident() -> usize {
    number_in(&read("/proc/self/smaps_rollup"), "Anonymous:")
}

/// Each mapping, with its mode, such as `rw-p`.
pub fn mappings() -> Vec<(Range<usize>, String)> {
    let parse = |line: &str| {
        let (start, rest) = line.split_once('-').unwrap();
        let (end, rest) = rest.split_once(' ').unwrap();
        let [start, end] = [start, end].map(|hex| usize::from_str_radix(hex, 16).unwrap());
        (start..end, rest[..4].to_owned())
    };
    read("/proc/self/maps").lines().map(parse).collect()
}

/// The mode of each page in the range, or nothing where no mapping is.
pub fn modes(range: Range<usize>) -> Vec<String> {
    let mut all = vec![String::new(); range.len() / page_size()];
    for (span, mode) in mappings() {
        for page in (span.start.max(range.start)..span.end.min(range.end)).step_by(page_size()) {
            all[(page - range.start) / page_size()].clone_from(&mode);
        }
    }
    all
}

pub fn is_mapped(page: usize) -> bool {
    // SAFETY: the call fills one byte, and fails for a page that is not mapped.
    unsafe { libc::mincore(page as *mut _, 1, &mut 0) == 0 }
}

/// A size from the `smaps` entry that starts at `address`.
pub fn smaps(address: usize, label: &str) -> usize {
    number_in(read("/proc/self/smaps").split_once(&format!("\n{address:x}-")).unwrap().1, label)
}

/// Whether the mapping that holds `address` counts in the kernel's commit charge.
pub fn is_charged(address: usize) -> bool {
    let (span, _) = mappings().into_iter().find(|(span, _)| span.contains(&address)).unwrap();
    let smaps = read("/proc/self/smaps");
    let entry = smaps.split_once(&format!("\n{:x}-", span.start)).unwrap().1;
    entry.lines().find(|line| line.starts_with("VmFlags:")).unwrap().contains(" ac")
}

pub fn descriptors() -> usize {
    std::fs::read_dir("/proc/self/fd").unwrap().count()
}

pub fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

pub fn check(result: i32) {
    assert_eq!(result, 0, "{}", std::io::Error::last_os_error());
}

pub fn advise(address: usize, len: usize, advice: i32) {
    // SAFETY: the tests give only advice that their memory can take.
    check(unsafe { libc::madvise(address as *mut _, len, advice) });
}

pub fn avoid_huge_pages(address: usize, len: usize) {
    // SAFETY: the advice changes no contents. It fails only on a kernel that has no huge pages.
    _ = unsafe { libc::madvise(address as *mut _, len, libc::MADV_NOHUGEPAGE) };
}

pub fn set_limit(resource: rustix::process::Resource, value: usize) {
    let limit = rustix::process::getrlimit(resource);
    rustix::process::setrlimit(
        resource,
        rustix::process::Rlimit { current: Some(value as u64), ..limit },
    )
    .unwrap();
}

pub fn hard_limit(resource: rustix::process::Resource) -> usize {
    rustix::process::getrlimit(resource).maximum.map_or(usize::MAX, |limit| limit as usize)
}

/// A child of `fork`. Dropping it kills it.
pub struct Forked(pub i32);

impl Forked {
    /// Only isolated tests fork, so no other test's lock can be held. A panic gives status 101.
    pub fn run(work: impl FnOnce()) -> Self {
        assert!(role().is_some());
        // SAFETY: the child runs `work` and exits, without returning to the harness.
        unsafe {
            match libc::fork() {
                0 => {
                    libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL);
                    libc::_exit(catch_unwind(AssertUnwindSafe(work)).map_or(101, |()| 0))
                }
                pid => Self(pid),
            }
        }
    }

    fn wait_for(&self, options: i32) -> ExitStatus {
        let mut status = 0;
        // SAFETY: the process is our child.
        assert_eq!(unsafe { libc::waitpid(self.0, &mut status, options) }, self.0);
        ExitStatus::from_raw(status)
    }

    pub fn wait(self) -> ExitStatus {
        std::mem::ManuallyDrop::new(self).wait_for(0)
    }

    pub fn succeeds(self) {
        let status = self.wait();
        assert!(status.success(), "the child ended with {status}");
    }

    pub fn signal(&self, signal: i32) {
        // SAFETY: the process is our child, and has not been reaped.
        check(unsafe { libc::kill(self.0, signal) });
        if signal == libc::SIGSTOP {
            self.wait_for(libc::WUNTRACED);
        }
    }

    /// Runs `setup` in a child, which then keeps its result and sleeps.
    pub fn holding<T>(setup: impl FnOnce() -> T) -> Self {
        let (mut ready, mut writer) = std::io::pipe().unwrap();
        let child = Self::run(|| {
            let _held = setup();
            std::io::Write::write_all(&mut writer, b"!").unwrap();
            std::thread::sleep(std::time::Duration::from_secs(600));
        });
        drop(writer);
        std::io::Read::read_exact(&mut ready, &mut [0]).expect("the child's setup should succeed");
        child
    }
}

impl Drop for Forked {
    fn drop(&mut self) {
        self.signal(libc::SIGKILL);
        self.wait_for(0);
    }
}

/// In a forked child: becomes another user.
pub fn become_user(uid: u32) {
    // SAFETY: the calls take only numbers.
    unsafe {
        check(libc::setgid(uid) | libc::setuid(uid));
        // A process that has just changed its user hides its descriptors, unlike one that starts so.
        check(libc::prctl(libc::PR_SET_DUMPABLE, 1));
    }
}

/// Mounts a tmpfs that only this thread and its children see. It needs root.
pub fn mount_tmpfs(folder: &Path, flags: libc::c_ulong, options: &std::ffi::CStr) -> bool {
    let folder = std::ffi::CString::new(folder.to_str().unwrap()).unwrap();
    let none = std::ptr::null();
    // SAFETY: the strings are terminated, and nothing is mounted unless the namespace is private.
    let mounted = unsafe {
        libc::unshare(libc::CLONE_NEWNS) == 0
            && libc::mount(none, c"/".as_ptr(), none, libc::MS_REC | libc::MS_PRIVATE, none.cast())
                == 0
            && libc::mount(
                c"tmpfs".as_ptr(),
                folder.as_ptr(),
                c"tmpfs".as_ptr(),
                flags,
                options.as_ptr().cast(),
            ) == 0
    };
    available("root", mounted)
}

/// Makes this thread's calls of that number fail with `EPERM`, as a container's filter does.
pub fn forbid(call: libc::c_long) {
    filter(call, libc::SECCOMP_RET_ERRNO | libc::EPERM as u32);
}

/// Has the kernel take a seccomp `action` in place of this thread's calls of that number.
pub fn filter(call: libc::c_long, action: u32) {
    use libc::*;
    let step = |code: u32, jf, k| sock_filter { code: code as u16, jt: 0, jf, k };
    let mut steps = [
        step(BPF_LD | BPF_W | BPF_ABS, 0, 0),
        step(BPF_JMP | BPF_JEQ | BPF_K, 1, call as u32),
        step(BPF_RET, 0, action),
        step(BPF_RET, 0, SECCOMP_RET_ALLOW),
    ];
    let program = sock_fprog { len: 4, filter: steps.as_mut_ptr() };
    // SAFETY: the program outlives the call.
    check(unsafe {
        prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0)
            | prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &program)
    });
}
