//! Surviving faults.

use crate::model::{Error, ErrorKind, Result};
use crate::sys::handlers::{self, Fault, HandlerOrder};
use crate::sys::{self, copy};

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
        sys::catch_faults()?;
        handlers::add(order, handler, data).map(Self)
    }
}

impl Drop for FaultHandler {
    fn drop(&mut self) {
        handlers::remove(self.0);
    }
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
    // SAFETY: passed on to the caller.
    unsafe { copy::read(address, buffer) }
}

/// Copies `bytes` to `address`, like [`read`].
///
/// # Safety
/// No reference to plain data covers the destination, and its owner allows the change.
#[inline]
pub unsafe fn write(address: usize, bytes: &[u8]) -> Result<()> {
    check_reachable(address, bytes.len())?;
    // SAFETY: passed on to the caller.
    unsafe { copy::write(address, bytes) }
}
