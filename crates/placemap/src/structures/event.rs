//! Waking a thread in any process.

use super::awaited::Awaited;
use crate::raw::{self, Name};
use crate::{ErrorKind, Result};
use std::{sync::Arc, time::Duration};

/// A flag that one wait takes. It is the auto-reset event of `CreateEvent`, which C code can open
/// by the same name.
///
/// Names are those of sections, and last while a handle does. A wait on a manual-reset event that
/// C code has made leaves it set.
///
/// ```
/// use std::time::Duration;
///
/// let event = placemap::Event::new()?;
/// event.set()?;
/// event.wait()?;
/// assert!(!event.wait_timeout(Duration::ZERO)?);
/// # Ok::<(), placemap::Error>(())
/// ```
#[doc(alias = "CreateEvent")]
#[derive(Debug)]
pub struct Event(Arc<raw::Event>);

impl Event {
    /// An event with no name, not set.
    pub fn new() -> Result<Self> {
        raw::create_event(None, false).map(|made| Self(Arc::new(made.0)))
    }

    /// Makes the event called `name`, not set. It fails if the name is taken.
    pub fn create(name: &str) -> Result<Self> {
        match Self::open_or_create(name)? {
            (event, false) => Ok(event),
            (_, true) => Err(ErrorKind::AlreadyExists.into()),
        }
    }

    /// Opens the event called `name`.
    #[doc(alias = "OpenEvent")]
    pub fn open(name: &str) -> Result<Self> {
        raw::open_event(&Name::new(name)?).map(|event| Self(Arc::new(event)))
    }

    /// Does one or the other, and tells whether the event was there.
    pub fn open_or_create(name: &str) -> Result<(Self, bool)> {
        Self::named(&Name::new(name)?)
    }

    /// Like [`open_or_create`](Self::open_or_create), but **every user of the machine** can open a new
    /// event. The name must begin with `Global\`. [`Name::for_all_users`] says what they can do.
    pub fn open_or_create_for_all_users(name: &str) -> Result<(Self, bool)> {
        Self::named(&Name::new(name)?.for_all_users()?)
    }

    fn named(name: &Name) -> Result<(Self, bool)> {
        raw::create_event(Some(name), false)
            .map(|(event, existed)| (Self(Arc::new(event)), existed))
    }

    /// Ends one wait, now or later. That thread sees what this one wrote before.
    #[doc(alias = "SetEvent")]
    pub fn set(&self) -> Result<()> {
        raw::set_event(&self.0, true)
    }

    /// Takes back a [`set`](Self::set) that no wait has taken.
    #[doc(alias = "ResetEvent")]
    pub fn reset(&self) -> Result<()> {
        raw::set_event(&self.0, false)
    }

    /// Waits until it is set.
    #[doc(alias = "WaitForSingleObject")]
    pub fn wait(&self) -> Result<()> {
        raw::wait_for_event(&self.0, None).map(drop)
    }

    /// Waits like [`wait`](Self::wait), in a task of any executor. If it is not set at once, a thread
    /// waits for the task. On Windows that begins a moment after the first poll, so it can miss a set
    /// that is reset at once. A wait that is dropped sets the event again, if it had taken it.
    ///
    /// ```
    /// # tokio::runtime::Builder::new_current_thread().build()?.block_on(async {
    /// let event = placemap::Event::new()?;
    /// event.set()?;
    /// event.wait_async().await
    /// # })?;
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub async fn wait_async(&self) -> Result<()> {
        if self.wait_timeout(Duration::ZERO)? {
            return Ok(());
        }
        let mut awaited = Awaited::start(self.0.clone())?;
        std::future::poll_fn(|context| awaited.poll(context)).await
    }

    /// Waits at most that long, and tells whether it was set.
    pub fn wait_timeout(&self, timeout: Duration) -> Result<bool> {
        raw::wait_for_event(&self.0, Some(timeout))
    }
}
