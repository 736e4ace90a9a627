//! Surviving faults.

use crate::model::{Error, ErrorKind, Result};
use crate::sys::handlers::{self, Fault, HandlerOrder};
use crate::sys::{self, copy, trap::Trap};
use std::panic::{self, AssertUnwindSafe};

/// A function that is called for memory faults on any thread, until this is dropped.
///
/// A fault that no handler takes goes to whatever the process had before, or ends it.
///
/// ```
/// use placemap::raw::{self, Fault, FaultHandler, HandlerOrder};
/// use placemap::{Protection, Region};
///
/// fn commit_on_touch(fault: &Fault, base: usize) -> bool {
///     // SAFETY: the pages only gain access.
///     (base..base + (1 << 20)).contains(&fault.address)
///         && unsafe { raw::commit(fault.address, 1, Protection::ReadWrite.into()) }.is_ok()
/// }
///
/// let region = Region::reserve(1 << 20)?;
/// // SAFETY: the handler calls only the engine, and it makes the write valid.
/// unsafe {
///     let _handler = FaultHandler::add(HandlerOrder::First, commit_on_touch, region.as_ptr() as usize)?;
///     region.as_ptr().write_volatile(7);
/// }
/// assert_eq!(region.bytes(..1)?, [7]);
/// # Ok::<(), placemap::Error>(())
/// ```
#[doc(alias = "AddVectoredExceptionHandler", alias = "RemoveVectoredExceptionHandler")]
#[derive(Debug)]
#[must_use = "dropping it removes the handler"]
pub struct FaultHandler(pub(crate) i64);

impl FaultHandler {
    /// Adds `handler`, which gets each fault and `data`. It returns `true` to resume the thread,
    /// or `false` to pass the fault on. There is room for 128.
    ///
    /// # Safety
    /// The handler interrupts arbitrary code. It does not unwind, and takes no lock that the
    /// faulting code may hold. It can still be running just after the drop.
    pub unsafe fn add(
        order: HandlerOrder,
        handler: fn(&Fault, usize) -> bool,
        data: usize,
    ) -> Result<Self> {
        sys::prepare_thread()?;
        handlers::add(order, handler, data).map(Self)
    }

    /// Keeps the handler until the number, which is never 0, is given to [`remove`](Self::remove).
    pub fn into_token(self) -> isize {
        std::mem::ManuallyDrop::new(self).0 as isize
    }

    /// Removes the handler that has this [token](Self::into_token), and tells whether there was one.
    ///
    /// # Safety
    /// The number is not that of a handler that other code relies on.
    pub unsafe fn remove(token: isize) -> bool {
        handlers::remove(token as i64)
    }
}

impl Drop for FaultHandler {
    fn drop(&mut self) {
        handlers::remove(self.0);
    }
}

/// Runs `work`, and abandons it at a fault that no [`FaultHandler`] resumes. Calls may nest. After a
/// thread's first call this takes no system call.
///
/// ```
/// use placemap::{Region, raw};
///
/// let memory = Region::reserve(1 << 16)?;
/// // SAFETY: the closure owns nothing, and a volatile read of reserved memory only faults.
/// let outcome = unsafe { raw::catch(|| memory.as_ptr().read_volatile()) }?;
/// assert_eq!(outcome.unwrap_err().address, memory.as_ptr().addr());
/// # Ok::<(), placemap::Error>(())
/// ```
///
/// # Safety
/// No destructor of `work` or its callees runs after a fault. So wherever they may fault, they hold
/// no lock, no pinned value and no half-changed data. Such an access is volatile, or in assembly or
/// foreign code, since the compiler assumes that others never fault.
#[doc(alias = "PlacemapTry", alias = "__try")]
pub unsafe fn catch<T>(work: impl FnOnce() -> T) -> Result<Result<T, Trap>> {
    sys::prepare_thread()?;
    let (mut work, mut outcome) = (Some(work), None);
    let mut once = || outcome = work.take().map(|work| panic::catch_unwind(AssertUnwindSafe(work)));
    // SAFETY: the thread is prepared, a panic is caught inside, and the caller allows the rest.
    let trap = unsafe { sys::trap::run(&mut once) };
    match (trap, outcome) {
        (Some(trap), _) => Ok(Err(trap)),
        (None, Some(Ok(value))) => Ok(Ok(value)),
        (None, panicked) => {
            panic::resume_unwind(panicked.and_then(Result::err).unwrap_or(Box::new(())))
        }
    }
}

/// Lets this thread survive a fault in the stack that it runs on, such as a fiber's guard page.
///
/// A thread that has set a guard or added a [`FaultHandler`] is prepared already. On Linux this
/// gives it an alternate signal stack until it ends, unless it has one. There it also puts the
/// library's signal handler back if another has displaced it, which then gets the faults that are left.
pub fn prepare_thread() -> Result<()> {
    sys::prepare_thread_anew()
}

/// The processor names no address when it faults beyond the address space.
#[inline]
pub(super) fn check_reachable(address: usize, len: usize) -> Result<()> {
    if address.saturating_add(len) > sys::system().address_limit {
        return Err(Error::from(ErrorKind::NoAccess).with_offset(0));
    }
    Ok(())
}

/// Fills `buffer` from `address`, and returns an error where a plain copy would fault. The error's
/// offset counts the bytes that were copied. After a thread's first call, success takes no system
/// call.
///
/// # Safety
/// No `&mut` reference covers the source.
#[inline]
pub unsafe fn read(address: usize, buffer: &mut [u8]) -> Result<()> {
    check_reachable(address, buffer.len())?;
    sys::catch_faults()?;
    // SAFETY: this thread catches faults, and the caller has no `&mut` to the source.
    unsafe { copy::read(address, buffer) }
}

/// Copies `bytes` to `address`, like [`read`].
///
/// # Safety
/// No reference to plain data covers the destination, and its owner allows the change.
#[inline]
pub unsafe fn write(address: usize, bytes: &[u8]) -> Result<()> {
    check_reachable(address, bytes.len())?;
    sys::catch_faults()?;
    // SAFETY: this thread catches faults, and the destination is the caller's to change.
    unsafe { copy::write(address, bytes) }
}
