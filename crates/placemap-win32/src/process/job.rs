//! The job of a process, which is its control group if that limits its memory.

use crate::abi::argument::{Bool, Pointer};
use crate::abi::error::{fail, require, succeeds};
use crate::abi::export::companions;
use crate::objects::{handle, object::Handle};
use placemap::{Result, os};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use windows_sys::Win32::Foundation::*;
use windows_sys::Win32::System::JobObjects::*;
use windows_sys::Win32::System::Threading::PROCESS_QUERY_LIMITED_INFORMATION;

companions!(IsProcessInJob, QueryInformationJobObject);

/// Nothing makes a handle of a job, so only the null one, for the caller's own, is valid.
fn require_own(job: Handle) -> Result<()> {
    require(job == 0, ERROR_INVALID_HANDLE)
}

extern "C" fn IsProcessInJob(process: Handle, job: Handle, out: Pointer<Bool>) -> Bool {
    succeeds(|| {
        let id = handle::process(process, PROCESS_QUERY_LIMITED_INFORMATION)?.id;
        require_own(job)?;
        require(id == std::process::id(), ERROR_NOT_SUPPORTED)?;
        out.set(os::memory_status().cgroup_limit.is_some().into())
    })
}

/// A peak is the most that these calls have seen.
fn limits() -> Result<JOBOBJECT_EXTENDED_LIMIT_INFORMATION> {
    static PROCESS_PEAK: AtomicUsize = AtomicUsize::new(0);
    static JOB_PEAK: AtomicUsize = AtomicUsize::new(0);
    let raise = |peak: &AtomicUsize, now| peak.fetch_max(now, Relaxed).max(now);
    let status = os::memory_status();
    let Some(limit) = status.cgroup_limit else { return fail(ERROR_ACCESS_DENIED) };
    Ok(JOBOBJECT_EXTENDED_LIMIT_INFORMATION {
        BasicLimitInformation: JOBOBJECT_BASIC_LIMIT_INFORMATION {
            LimitFlags: JOB_OBJECT_LIMIT_JOB_MEMORY,
            ..Default::default()
        },
        JobMemoryLimit: limit,
        PeakProcessMemoryUsed: raise(&PROCESS_PEAK, status.committed),
        PeakJobMemoryUsed: raise(&JOB_PEAK, status.cgroup_use.unwrap_or(0)),
        ..Default::default()
    })
}

extern "C" fn QueryInformationJobObject(
    job: Handle,
    class: JOBOBJECTINFOCLASS,
    out: Pointer<u8>,
    room: u32,
    written: Pointer<u32>,
) -> Bool {
    succeeds(|| {
        require((1..MaxJobObjectInfoClass).contains(&class), ERROR_INVALID_PARAMETER)?;
        let is_extended = class == JobObjectExtendedLimitInformation;
        require(is_extended || class == JobObjectBasicLimitInformation, ERROR_NOT_SUPPORTED)?;
        let size = if is_extended {
            size_of::<JOBOBJECT_EXTENDED_LIMIT_INFORMATION>()
        } else {
            size_of::<JOBOBJECT_BASIC_LIMIT_INFORMATION>()
        };
        require(room as usize >= size, ERROR_BAD_LENGTH)?;
        require_own(job)?;
        let (written, mut limits) = (written.optional_output()?, limits()?);
        if is_extended {
            out.cast(0).set(limits)?;
        } else {
            // This structure has no field for the limit of memory.
            limits.BasicLimitInformation.LimitFlags &= !JOB_OBJECT_LIMIT_JOB_MEMORY;
            out.cast(0).set(limits.BasicLimitInformation)?;
        }
        written.put(size as u32);
        Ok(())
    })
}
