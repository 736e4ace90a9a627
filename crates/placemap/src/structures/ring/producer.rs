//! The writing end.

use super::{CONSUMER, PRODUCER, Trusted, Untrusted, end::End};
use crate::{ErrorKind, Plain, Result, plain, raw};
use std::{io, marker::PhantomData, time::Duration};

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
pub struct Producer<Peer = Trusted>(pub(super) End, PhantomData<Peer>);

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

    /// Like [`write`](io::Write::write), but fails with [`ErrorKind::WouldBlock`] instead of waiting.
    #[inline]
    pub fn try_write(&mut self, bytes: &[u8]) -> Result<usize> {
        self.put_some(bytes, false)
    }

    #[inline]
    fn put_some(&mut self, bytes: &[u8], block: bool) -> Result<usize> {
        let space = self.obtain(bytes.len().min(1), block)?;
        let len = bytes.len().min(space.len());
        // SAFETY: the destination is in the buffer and not lent; this copy tolerates a racing peer.
        unsafe { raw::write(space.expose_provenance(), &bytes[..len]) }?;
        self.0.hand_over(PRODUCER, len);
        Ok(len)
    }

    #[inline]
    pub(super) fn obtain(&mut self, len: usize, block: bool) -> Result<*mut [u8]> {
        self.0.hold(len, block)?;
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
        // SAFETY: this side holds the bytes, at most one capacity, until `publish`.
        self.obtain(len, false).map(|bytes| unsafe { &mut *bytes })
    }

    /// Like [`space`](Self::space), for at least `count` values. [`publish`](Self::publish) still
    /// counts bytes, and all that were published must add up to a multiple of the alignment.
    pub fn space_of<T: Plain>(&mut self, count: usize) -> Result<&mut [T]> {
        // SAFETY: this side holds the bytes until `publish`, and any bytes are values.
        self.obtain(count.saturating_mul(size_of::<T>()), true)
            .and_then(plain::values)
            .map(|values| unsafe { &mut *values })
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
        Ok(self.put_some(bytes, true)?)
    }

    /// The consumer sees each write at once, so this does not wait. It fails with
    /// [`ErrorKind::PeerDied`] from 0.1 seconds after a consumer was killed with bytes left to read,
    /// unless a child that it has forked still has a copy of it. As with a pipe, a child that is to
    /// produce drops its copy first.
    fn flush(&mut self) -> io::Result<()> {
        Ok(self.0.check_delivery()?)
    }
}
