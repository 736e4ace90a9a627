//! The date and the time of day, in UTC.

use super::clock::{self, file_time};
use crate::abi::argument::{Bool, Pointer};
use crate::abi::error::{reply, require, succeeds};
use crate::abi::export::companions;
use windows_sys::Win32::Foundation::{ERROR_INVALID_PARAMETER, SYSTEMTIME};

companions!(GetSystemTime, SystemTimeToFileTime);

const NANOSECONDS_IN_MILLISECOND: i64 = 1_000_000;

fn blank() -> libc::tm {
    // SAFETY: it has only numbers and a pointer that may be null.
    unsafe { std::mem::zeroed() }
}

extern "C" fn GetSystemTime(out: Pointer<SYSTEMTIME>) {
    let (now, mut date) = (clock::read(libc::CLOCK_REALTIME), blank());
    // SAFETY: both are locals.
    unsafe { libc::gmtime_r(&now.tv_sec, &mut date) };
    reply(|| {
        out.set(SYSTEMTIME {
            wYear: (date.tm_year + 1900) as u16,
            wMonth: (date.tm_mon + 1) as u16,
            wDayOfWeek: date.tm_wday as u16,
            wDay: date.tm_mday as u16,
            wHour: date.tm_hour as u16,
            wMinute: date.tm_min as u16,
            wSecond: date.tm_sec as u16,
            wMilliseconds: (now.tv_nsec / NANOSECONDS_IN_MILLISECOND) as u16,
        })
    });
}

/// The day of the week is ignored.
extern "C" fn SystemTimeToFileTime(time: Pointer<SYSTEMTIME>, out: Pointer<u64>) -> Bool {
    succeeds(|| {
        let time = time.get()?;
        let given = libc::tm {
            tm_year: i32::from(time.wYear) - 1900,
            tm_mon: i32::from(time.wMonth) - 1,
            tm_mday: time.wDay.into(),
            tm_hour: time.wHour.into(),
            tm_min: time.wMinute.into(),
            tm_sec: time.wSecond.into(),
            ..blank()
        };
        // The call carries a field that is out of range into the next.
        let mut carried = given;
        // SAFETY: it is a local.
        let seconds = unsafe { libc::timegm(&mut carried) };
        let fields = |at: libc::tm| (at.tm_mon, at.tm_mday, at.tm_hour, at.tm_min, at.tm_sec);
        let is_in_range = (1601..=30827).contains(&time.wYear) && time.wMilliseconds < 1000;
        require(is_in_range && fields(carried) == fields(given), ERROR_INVALID_PARAMETER)?;
        out.set(file_time(seconds, i64::from(time.wMilliseconds) * NANOSECONDS_IN_MILLISECOND))
    })
}
