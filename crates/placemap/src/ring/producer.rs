//! The writing end.

use super::{Trusted, Untrusted, end::End};
use crate::{ErrorKind, Result, raw};
use std::{io, marker::PhantomData, time::Duration};

const PRODUCER: usize = 0;
const CONSUMER: usize = 1;

/// The writing end of a [`Ring`](super::Ring). Dropping it ends the stream.
///
/// ```
/// use std::io::{Read, Write};
///
/// let (mut producer, mut consumer) = placemap::Ring::pair(4096)?;
/// std::thread::spawn(move || producer.write_all(&[7; 100_000]));
/// assert_eq!(consumer.read_to_end(&mut Vec::new())?, 100_000);
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Debug)]
pub struct Producer<Peer = Trusted>(End, PhantomData<Peer>);

impl<Peer> Producer<Peer> {
    pub(super) fn new(end: End) -> Self {
        Self(end, PhantomData)
    }

    /// The most bytes that the ring holds at once.
    pub fn capacity(&self) -> usize {
        self.0.cursor.capacity
    }

    /// Makes blocking calls fail with [`ErrorKind::TimedOut`] after this long.
    pub fn set_timeout(&mut self, timeout: Option<Duration>) {
        self.0.timeout = timeout;
    }

    #[inline]
    fn obtain(&mut self, len: usize, block: bool) -> Result<*mut [u8]> {
        if self.0.cursor.held < len {
            self.0.obtain(len, block)?;
        }
        if self.0.has_closed(CONSUMER) {
            return Err(ErrorKind::Closed.into());
        }
        Ok(self.0.held())
    }
}

impl Producer {
    /// Waits for at least `len` free bytes, and borrows all that are known to be free. They hold
    /// old data. It fails with [`ErrorKind::Closed`] once the consumer is dropped.
    #[inline]
    pub fn space(&mut self, len: usize) -> Result<&mut [u8]> {
        // SAFETY: this side holds the bytes, at most one capacity, until `publish`.
        self.obtain(len, true).map(|bytes| unsafe { &mut *bytes })
    }

    /// Like [`space`](Self::space), but fails with [`ErrorKind::WouldBlock`] instead of waiting.
    #[inline]
    pub fn try_space(&mut self, len: usize) -> Result<&mut [u8]> {
        // SAFETY: as for `space`.
        self.obtain(len, false).map(|bytes| unsafe { &mut *bytes })
    }

    /// Gives the first `len` bytes of the space to the consumer, all at once.
    ///
    /// # Panics
    /// If that is more than was last borrowed.
    #[inline]
    pub fn publish(&mut self, len: usize) {
        self.0.hand_over(PRODUCER, len);
    }
}

impl Producer<Untrusted> {
    /// Allows slices of the buffer to be borrowed.
    ///
    /// # Safety
    /// Whoever has the section touches it only through a ring's consumer. The peer may be killed.
    pub unsafe fn trust(self) -> Producer {
        Producer::new(self.0)
    }
}

impl<Peer> io::Write for Producer<Peer> {
    #[inline]
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let space = self.obtain(bytes.len().min(1), true)?;
        let len = bytes.len().min(space.len());
        // SAFETY: the destination is in the buffer and not lent; this copy tolerates a racing peer.
        unsafe { raw::write(space.expose_provenance(), &bytes[..len]) }?;
        self.0.hand_over(PRODUCER, len);
        Ok(len)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
