//! Facts about the machine, and the privilege that large pages and frames need.

use super::{HERE, own};
use crate::model::{
    AllocationKind, AllocationRequest, LargePages, Mechanisms, Protection, SystemInfo,
};
use std::os::windows::io::AsRawHandle;
use std::ptr::{null, null_mut};
use std::sync::OnceLock;
use windows_sys::Win32::Security::*;
use windows_sys::Win32::System::Kernel::PROCESSOR_NUMBER;
use windows_sys::Win32::System::Memory::GetLargePageMinimum;
use windows_sys::Win32::System::SystemInformation::{GetSystemInfo, SYSTEM_INFO};
use windows_sys::Win32::System::Threading::*;

pub(crate) fn system() -> SystemInfo {
    static SYSTEM: OnceLock<SystemInfo> = OnceLock::new();
    *SYSTEM.get_or_init(|| {
        let mut info = SYSTEM_INFO::default();
        // SAFETY: the call fills the local.
        unsafe { GetSystemInfo(&mut info) };
        let highest = info.lpMaximumApplicationAddress.addr();
        SystemInfo::new(info.dwPageSize as usize, highest, highest + 1)
    })
}

pub(crate) fn large_page_size() -> Option<usize> {
    // SAFETY: the call has no conditions.
    Some(unsafe { GetLargePageMinimum() }).filter(|&size| size != 0)
}

pub(crate) fn highest_node() -> u32 {
    let mut node = 0;
    // SAFETY: the call fills the local, or leaves it.
    unsafe { GetNumaHighestNodeNumber(&mut node) };
    node
}

pub(crate) fn has_node(node: u32) -> bool {
    node <= highest_node()
}

pub(crate) fn processor_node(processor: u32) -> Option<u32> {
    // Processors are counted through the groups, which need not be full.
    let (mut group, mut index) = (0, processor);
    // SAFETY: the call takes a number. It gives 0 beyond the last group.
    while let size @ 1.. = unsafe { GetActiveProcessorCount(group) }
        && index >= size
    {
        (group, index) = (group + 1, index - size);
    }
    let number = PROCESSOR_NUMBER { Group: group, Number: index.try_into().ok()?, Reserved: 0 };
    let mut node = 0;
    // SAFETY: the calls take no pointers but these locals.
    unsafe {
        if highest_node() == 0 {
            return (processor < GetActiveProcessorCount(u16::MAX)).then_some(0);
        }
        (GetNumaProcessorNodeEx(&number, &mut node) != 0 && node != u16::MAX).then_some(node.into())
    }
}

/// Enables the privilege if the account has it. If not, the call that needs it says so.
pub(super) fn enable_locking_privilege() {
    let mut token = null_mut();
    let privilege = LUID_AND_ATTRIBUTES { Attributes: SE_PRIVILEGE_ENABLED, ..Default::default() };
    let mut wanted = TOKEN_PRIVILEGES { PrivilegeCount: 1, Privileges: [privilege] };
    // SAFETY: every pointer is to a local, and the token is new.
    unsafe {
        if OpenProcessToken(HERE, TOKEN_ADJUST_PRIVILEGES, &mut token) != 0
            && let Ok(token) = own(token)
            && LookupPrivilegeValueW(null(), SE_LOCK_MEMORY_NAME, &mut wanted.Privileges[0].Luid)
                != 0
        {
            AdjustTokenPrivileges(token.as_raw_handle(), 0, &wanted, 0, null_mut(), null_mut());
        }
    }
}

pub(crate) fn mechanisms() -> Mechanisms {
    let large_pages = large_page_size().and_then(|size| {
        let mut request =
            AllocationRequest::new(AllocationKind::Committed, size, Protection::ReadWrite);
        request.large_pages = LargePages::Require;
        // SAFETY: the request replaces nothing, and the allocation is released unused.
        unsafe {
            let address = super::allocate(&super::Process::CURRENT, &request).ok()?.address;
            let large = super::page_info(address).is_ok_and(|page| page.large);
            super::dispose(crate::model::Span::at(address, size));
            large.then_some("MEM_LARGE_PAGES")
        }
    });
    Mechanisms {
        query: Some("VirtualQuery"),
        write_watch: Some("MEM_WRITE_WATCH"),
        write_watch_sees_system_calls: true,
        large_pages,
        numa: Some("MemExtendedParameterNumaNode"),
        scattered_commits: Some("page tables"),
    }
}
