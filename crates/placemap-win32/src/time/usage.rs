//! What the kernel has counted for a process or a thread.

use super::clock::{self, STEPS};
use crate::abi::{error::io_error, headroom, once::Once};
use placemap::Result;

/// In the steps of a `FILETIME`.
#[derive(Clone, Copy)]
pub struct Times {
    pub created: u64,
    /// 0 while it runs.
    pub ended: u64,
    pub kernel: u64,
    pub user: u64,
}

/// The numbers of a `stat` file, by the count that `proc(5)` gives them.
pub fn stat_of(path: &str) -> Result<impl Fn(usize) -> u64 + use<>> {
    headroom::check()?;
    let text =
        String::from_utf8_lossy(&std::fs::read(format!("/proc/{path}/stat")).map_err(io_error)?)
            .into_owned();
    Ok(move |field: usize| {
        text.rsplit(')')
            .next()
            .and_then(|rest| rest.split_whitespace().nth(field - 3)?.parse().ok())
            .unwrap_or(0)
    })
}

impl Times {
    /// `path` is a folder of `/proc`.
    pub fn of(path: &str) -> Result<Self> {
        static BOOT: Once<u64> = Once::new();
        let boot = BOOT.get_or_init(|| clock::now() - (clock::GetTickCount64() + 1) * 10_000);
        // SAFETY: the call takes a number.
        let tick = (STEPS / unsafe { libc::sysconf(libc::_SC_CLK_TCK) }.max(1)) as u64;
        let field = stat_of(path)?;
        let [created, kernel, user] = [22, 15, 14].map(|number| field(number) * tick);
        Ok(Self { created: boot + created, ended: 0, kernel, user })
    }

    /// Those of the calling thread, as it ends.
    pub fn last(created: u64) -> Self {
        // SAFETY: the structure holds only numbers, and the call fills it.
        let usage = unsafe {
            let mut usage: libc::rusage = std::mem::zeroed();
            libc::getrusage(libc::RUSAGE_THREAD, &mut usage);
            usage
        };
        let steps = |time: libc::timeval| (time.tv_sec * STEPS + time.tv_usec * 10) as u64;
        Self {
            created,
            ended: clock::now(),
            kernel: steps(usage.ru_stime),
            user: steps(usage.ru_utime),
        }
    }
}
