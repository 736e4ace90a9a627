//! A descriptor that a waker makes readable.

use super::descriptor::kept::{Descriptor, Role};
use super::syscall::os_error;
use crate::model::Result;
use rustix::pipe::{PipeFlags, pipe_with};
use std::os::fd::BorrowedFd;
use std::sync::Arc;

/// A pipe, since every `eventfd` has the same inode, by which a kept descriptor is known again.
#[derive(Debug)]
pub struct Bell([Descriptor; 2]);

impl Bell {
    /// It starts readable.
    pub fn new() -> Result<Arc<Self>> {
        let (read, write) =
            pipe_with(PipeFlags::CLOEXEC | PipeFlags::NONBLOCK).map_err(os_error)?;
        let bell = Arc::new(Self([
            Descriptor::new(read, Role::Plain)?,
            Descriptor::new(write, Role::Plain)?,
        ]));
        std::task::Wake::wake_by_ref(&bell);
        Ok(bell)
    }

    pub fn descriptor(&self) -> Result<BorrowedFd<'_>> {
        self.0[0].get()
    }

    pub fn silence(&self) -> Result<()> {
        let fd = self.descriptor()?;
        while rustix::io::read(fd, &mut [0; 64]) == Ok(64) {}
        Ok(())
    }
}

impl std::task::Wake for Bell {
    fn wake(self: Arc<Self>) {
        // A pipe that is full is readable already, and one that is closed has no listener.
        if let (Ok(_), Ok(fd)) = (self.descriptor(), self.0[1].get()) {
            rustix::io::write(fd, &[1]).unwrap_or(0);
        }
    }
}
