//! The lines of `/proc/locks`.

use super::proc;
use std::ffi::CStr;

pub const PATH: &CStr = c"/proc/locks";

/// A lock that is held.
pub struct ListedLock {
    /// The process that has it, if it is a classic `fcntl` lock.
    pub classic_owner: Option<usize>,
    /// Its device and inode.
    pub file: (u64, u64),
    /// Its offset, if it is a description's lock on one byte.
    pub only_byte: Option<i64>,
}

impl ListedLock {
    /// Gives `None` for a lock that is waited for.
    pub fn parse(line: &[u8]) -> Option<Self> {
        let mut fields = line.split(|&byte| byte == b' ').filter(|field| !field.is_empty());
        let (kind, owner, place) = (fields.nth(1)?, fields.nth(2)?, fields.next()?);
        let (start, end) = (fields.next()?, fields.next()?);
        let mut numbers = place.split(|&byte| byte == b':');
        let mut number = |radix| proc::parse(numbers.next()?, radix);
        let device = rustix::fs::makedev(number(16)? as u32, number(16)? as u32);
        let is_one_byte = kind == b"OFDLCK" && start == end;
        Some(Self {
            classic_owner: proc::parse(owner, 10).filter(|_| kind == b"POSIX"),
            file: (device, number(10)? as u64),
            only_byte: proc::parse(start, 10).filter(|_| is_one_byte).map(|offset| offset as i64),
        })
    }
}
