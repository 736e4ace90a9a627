//! Windows' events, mutexes and semaphores.

use crate::model::{WaitableKind, Woken};
use crate::raw::{Name, Process};
use crate::sys::{self, native};
use crate::{ErrorKind, Result};
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

/// An event, a mutex or a semaphore, which any threads and processes can share.
///
/// It has a section's namespace and lifetime. [`Event`](crate::Event) is the portable form of the
/// first kind. A call that does not suit the object's kind fails with [`ErrorKind::InvalidHandle`].
///
/// ```
/// use placemap::os::{Waitable, WaitableKind};
/// use std::time::Duration;
///
/// let (jobs, _) = Waitable::create(None, WaitableKind::Semaphore { count: 0, maximum: 9 })?;
/// jobs.release(1)?;
/// assert!(Waitable::wait(&[&jobs], false, None)?.is_some());
/// assert!(Waitable::wait(&[&jobs], false, Some(Duration::ZERO))?.is_none());
/// # Ok::<(), placemap::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Waitable(native::Waitable);

impl Waitable {
    /// Makes one. If `name` is taken by one of the same kind, this opens that and also returns
    /// `true`.
    pub fn create(name: Option<&Name>, kind: WaitableKind) -> Result<(Self, bool)> {
        native::Waitable::create(name, kind).map(|(made, existed)| (Self(made), existed))
    }

    /// Opens the object called `name`, of any of the three kinds.
    pub fn open(name: &Name) -> Result<Self> {
        native::Waitable::open(name).map(Self)
    }

    /// Opens the object whose [descriptor](AsFd) this is.
    pub fn from_descriptor(fd: BorrowedFd) -> Result<Self> {
        native::Waitable::from_section(sys::Section::from_descriptor(fd)?).map(Self)
    }

    /// Its descriptor, which an object with no name gets only now. [`AsFd`] gives the same, and
    /// after a failure one that no call takes.
    pub fn descriptor(&self) -> Result<BorrowedFd<'_>> {
        self.0.section()?.descriptor()?.get()
    }

    /// Gives it to a process, as [`Process::give_section`] gives a section.
    pub fn give(&self, process: &Process) -> Result<usize> {
        native::give_section(&process.0, self.0.section()?)
    }

    /// Takes the object that [`give`](Self::give) put here under that value.
    pub fn take(handle: usize) -> Result<Self> {
        native::Waitable::from_section(
            native::take_section(handle, true).ok_or(ErrorKind::InvalidHandle)?,
        )
        .map(Self)
    }

    /// Its kind, and its state at this moment.
    pub fn kind(&self) -> WaitableKind {
        self.0.kind()
    }

    /// Sets an event.
    #[doc(alias = "SetEvent")]
    pub fn set(&self) -> Result<()> {
        self.0.set()
    }

    /// Resets an event.
    #[doc(alias = "ResetEvent")]
    pub fn reset(&self) -> Result<()> {
        self.0.reset()
    }

    /// Ends the waits that setting an event would end now, and resets it.
    #[doc(alias = "PulseEvent")]
    pub fn pulse(&self) -> Result<()> {
        self.0.pulse()
    }

    /// Adds `count` to a semaphore and gives its count before; or releases a mutex once.
    #[doc(alias = "ReleaseSemaphore", alias = "ReleaseMutex")]
    pub fn release(&self, count: u32) -> Result<u32> {
        self.0.release(count)
    }

    /// Takes the first of 1 to 64 objects that can be taken, or `all` at once. `None` means that the
    /// time has passed.
    #[doc(alias = "WaitForSingleObject", alias = "WaitForMultipleObjects")]
    pub fn wait(objects: &[&Self], all: bool, timeout: Option<Duration>) -> Result<Option<Woken>> {
        Self::wait_with(objects, all, timeout, None)
    }

    /// Like [`wait`](Self::wait), and calls `poll` once it has its place among the waiters. For as
    /// long as that gives `true`, it calls it again every 5 ms, and before it takes another thread's
    /// signal. `poll` can set one of the events, which so stands for something that wakes nobody.
    pub fn wait_polling(
        objects: &[&Self],
        all: bool,
        timeout: Option<Duration>,
        poll: impl Fn() -> bool,
    ) -> Result<Option<Woken>> {
        Self::wait_with(objects, all, timeout, Some(&poll))
    }

    fn wait_with(
        objects: &[&Self],
        all: bool,
        timeout: Option<Duration>,
        chore: Option<&dyn Fn() -> bool>,
    ) -> Result<Option<Woken>> {
        match objects {
            [] => native::wait(&[], all, timeout, chore),
            [only] => native::wait(&[&only.0], all, timeout, chore),
            [first, ..] => {
                // One more than is allowed, so that too many are refused.
                let list: [_; 65] = std::array::from_fn(|at| &objects.get(at).unwrap_or(first).0);
                native::wait(&list[..objects.len().min(list.len())], all, timeout, chore)
            }
        }
    }
}

impl AsFd for Waitable {
    fn as_fd(&self) -> BorrowedFd<'_> {
        native::Descriptor::get_or_invalid(self.0.section().and_then(|it| it.descriptor()))
    }
}
