//! The kinds of object.

use super::open_file::OpenFile;
use crate::time::usage::Times;
use placemap::os::{Descriptor, Waitable};
use placemap::{Section, raw::Process};
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU32, AtomicUsize};
use std::sync::{Arc, OnceLock};
use windows_sys::Win32::Foundation::*;
use windows_sys::Win32::System::SystemServices::MAXIMUM_ALLOWED;
use windows_sys::Win32::System::Threading::*;

pub type Handle = usize;

#[derive(Clone)]
pub enum Object {
    Section(Arc<Section>),
    /// With the rights of this handle.
    File(Arc<OpenFile>, u32),
    Process(OpenProcess),
    Token(u32),
    /// With the access mask of this handle.
    Waitable(Waitable, u32),
    Thread(Arc<Thread>),
    /// It is signalled while memory is low, or with `false` while it is plentiful.
    MemoryNotification(bool),
    /// The program gets a value for it that only unregistering takes.
    RegisteredWait(Arc<Registration>),
}

pub struct Thread {
    /// A forked child has the object too, but the thread stays in this process.
    pub process: u32,
    /// 0 until it has started.
    pub id: AtomicU32,
    pub exit_code: AtomicU32,
    /// 1 while it waits for `ResumeThread`.
    pub is_suspended: AtomicU32,
    pub ended: Waitable,
    /// As a `FILETIME`.
    pub created: u64,
    /// The thread sets them as it ends, while its id is still its own.
    pub last_times: OnceLock<Times>,
    /// The program's hints, whatever the kernel has made of them.
    pub priority: AtomicI32,
    pub is_in_background: AtomicBool,
    pub ideal_processor: AtomicUsize,
}

pub type Callback = unsafe extern "C" fn(context: usize, timed_out: u8);

/// A registered wait. `sync::registered` serves it, and defines its states.
pub struct Registration {
    /// A handle of its own to the object. It and `stop` are closed by whoever unregisters, once the
    /// thread has left its last wait.
    pub object: Handle,
    /// An event that ends the thread's wait.
    pub stop: Handle,
    pub callback: Callback,
    pub context: usize,
    pub milliseconds: u32,
    pub only_once: bool,
    /// A forked child has the registration, but not its thread.
    pub process: u32,
    pub thread: AtomicU32,
    /// 1 once the thread has had its place among the object's waiters.
    pub has_begun: AtomicU32,
    pub state: AtomicU32,
    /// The event to set after the last callback, or 0. It is stored before the cancelling.
    pub completion: AtomicUsize,
}

#[derive(Clone)]
pub struct OpenProcess {
    pub id: u32,
    /// `None` for the process that made the handle, and where the rights need no calls in it.
    pub other: Option<Arc<Process>>,
    /// For another process: it is readable once that has ended.
    pub pidfd: Option<Arc<Descriptor>>,
    pub rights: u32,
}

impl OpenProcess {
    pub fn current() -> Self {
        Self { id: std::process::id(), other: None, pidfd: None, rights: PROCESS_ALL_ACCESS }
    }

    pub fn with_access(self, access: u32) -> Self {
        let implied = [
            (GENERIC_ALL | MAXIMUM_ALLOWED, PROCESS_ALL_ACCESS),
            (GENERIC_READ, PROCESS_VM_READ | PROCESS_QUERY_LIMITED_INFORMATION),
            (GENERIC_WRITE, PROCESS_VM_OPERATION | PROCESS_VM_WRITE | PROCESS_DUP_HANDLE),
            (PROCESS_QUERY_INFORMATION, PROCESS_QUERY_LIMITED_INFORMATION),
        ];
        let held = implied.into_iter().filter(|(asked, _)| access & asked != 0);
        Self { rights: held.fold(access, |rights, (_, more)| rights | more), ..self }
    }
}

/// The rights over a section that an access mask asks for.
pub fn section_rights(mask: u32) -> placemap::Access {
    use placemap::Access;
    use windows_sys::Win32::System::Memory::*;
    let all = [
        (GENERIC_ALL | MAXIMUM_ALLOWED, Access::ALL),
        (FILE_MAP_READ | GENERIC_READ, Access::READ),
        (FILE_MAP_WRITE | GENERIC_WRITE, Access::WRITE),
        (FILE_MAP_EXECUTE | SECTION_MAP_EXECUTE | GENERIC_EXECUTE, Access::EXECUTE),
    ];
    let asked = all.into_iter().filter(|(bits, _)| mask & bits != 0);
    asked.fold(Access::NONE, |access, (_, right)| access | right)
}

/// The rights over an event, a mutex or a semaphore that an access mask asks for.
pub fn waitable_rights(mask: u32) -> u32 {
    let implied = [
        (GENERIC_ALL | MAXIMUM_ALLOWED, EVENT_ALL_ACCESS),
        (GENERIC_WRITE, EVENT_MODIFY_STATE),
        (GENERIC_EXECUTE, SYNCHRONIZATION_SYNCHRONIZE),
    ];
    implied
        .into_iter()
        .filter(|(asked, _)| mask & asked != 0)
        .fold(mask, |rights, (_, more)| rights | more)
}
