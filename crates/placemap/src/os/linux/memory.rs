//! Facts and limits of memory.

use crate::model::{CommitLimit, MemoryStatus, Span};
use crate::raw::{self, Process};
use crate::{ErrorKind, Result, sys::native};

/// Tells how much memory the process can have, inside its control group if it is in one.
#[doc(alias = "GlobalMemoryStatusEx")]
pub fn memory_status() -> MemoryStatus {
    native::memory_status()
}

/// Makes commits fail with [`ErrorKind::CommitLimit`] beyond a total. What is committed stays.
///
/// ```
/// use placemap::Region;
/// use placemap::os::{self, CommitLimit};
///
/// os::set_commit_limit(CommitLimit::Bytes(64 << 20));
/// assert_eq!(Region::new(65 << 20).unwrap_err().win32_code(), 1455);
/// ```
pub fn set_commit_limit(limit: CommitLimit) {
    native::set_limit(limit);
}

impl CommitLimit {
    /// What `PLACEMAP_COMMIT_LIMIT` asks for. A process starts with that limit.
    pub fn from_environment() -> Result<Self> {
        native::setting()
    }
}

/// Does to each page of the range what a read or a `write` would do, and changes no byte.
///
/// A system call does not run the library's fault handler. After this, one can use watched pages
/// and those that another process has committed. A page that refuses gives an error whose offset
/// counts the good bytes, and a guard page is tripped. It installs no signal handler.
#[doc(alias = "IsBadReadPtr", alias = "IsBadWritePtr")]
pub fn probe(address: usize, len: usize, write: bool) -> Result<()> {
    if len == 0 {
        return Ok(());
    }
    let span = Span::covering(address, len, &raw::system_info())
        .map_err(|_| crate::Error::from(ErrorKind::NoAccess).with_offset(0))?;
    let lead = (address - span.start) as u64;
    native::probe(span, write)
        .map_err(|error| error.with_offset(error.offset().unwrap_or(0).saturating_sub(lead)))
}

/// Frees every page that the range touches, and gives their length. They lie in one private
/// allocation or placeholder, and what is left on each side becomes an allocation of its own. With a
/// `len` of 0, `address` is in the first page of an allocation, and all of that is freed.
///
/// # Safety
/// Nothing uses the pages any more, and no owner such as a [`Region`](crate::Region) has them.
#[doc(alias = "NtFreeVirtualMemory")]
#[allow(unsafe_code, reason = "it frees pages by their address")]
pub unsafe fn release_part(address: usize, len: usize) -> Result<usize> {
    let span = Span::covering(address, len.max(1), &raw::system_info())?;
    // SAFETY: nothing uses the pages any more, as promised.
    unsafe { native::release_part(span.start, (len != 0).then_some(span.end)) }
}

/// Whether `address` is in a placeholder. A query shows one as reserved private memory.
pub fn is_placeholder(process: &Process, address: usize) -> Result<bool> {
    native::is_placeholder(&process.0, address)
}

/// The NUMA node that the kernel agreed to prefer at `address`.
pub fn preferred_node(address: usize) -> Option<u32> {
    native::preferred_node(address)
}

/// Whether an indirect call to `address` is allowed.
///
/// Linux compilers emit no Control Flow Guard checks, so only callers of this function, or of
/// [`check_call_target`], are protected. Code that placemap did not allocate is always valid.
pub fn is_valid_call_target(address: usize) -> Result<bool> {
    native::is_valid_call_target(address)
}

/// Ends the process with `SIGABRT` unless `address` [is a valid target](is_valid_call_target).
pub fn check_call_target(address: usize) {
    if is_valid_call_target(address) != Ok(true) {
        eprintln!("placemap: {address:#x} is not a valid call target");
        std::process::abort();
    }
}

/// Keeps the shared library that placemap is linked into from being unloaded. A library needs that
/// once the system holds one of its functions, such as a thread's destructor.
pub fn pin_module() {
    crate::sys::native::pin_module();
}
