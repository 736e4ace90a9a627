//! The reading end.

use super::{CONSUMER, Trusted, Untrusted, end::End};
use crate::{Plain, Result, plain, raw};
use std::{io, marker::PhantomData, time::Duration};

/// The reading end of a [`Ring`](super::Ring). Dropping it makes the producer's calls fail.
///
/// ```
/// use std::io::{BufRead, Write};
///
/// let (mut producer, consumer) = placemap::Ring::pair(4096)?;
/// producer.write_all(b"one\ntwo\n")?;
/// drop(producer);
/// assert_eq!(consumer.lines().count(), 2);
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Debug)]
pub struct Consumer<Peer = Trusted>(pub(super) End, PhantomData<Peer>);

impl<Peer> Consumer<Peer> {
    pub(super) fn new(end: End) -> Self {
        Self(end, PhantomData)
    }

    /// The most bytes that the ring holds at once.
    pub fn capacity(&self) -> usize {
        self.0.cursor.capacity
    }

    /// Makes blocking calls fail with [`TimedOut`](crate::ErrorKind::TimedOut) after this long.
    pub fn set_timeout(&mut self, timeout: Option<Duration>) {
        self.0.timeout = timeout;
    }

    /// Like [`read`](io::Read::read), but fails with [`WouldBlock`](crate::ErrorKind::WouldBlock)
    /// instead of waiting.
    #[inline]
    pub fn try_read(&mut self, buffer: &mut [u8]) -> Result<usize> {
        self.take_some(buffer, false)
    }

    #[inline]
    fn take_some(&mut self, buffer: &mut [u8], block: bool) -> Result<usize> {
        let data = self.obtain(buffer.len().min(1), block)?;
        let len = buffer.len().min(data.len());
        // SAFETY: the source is in the buffer and not lent; this copy tolerates a racing peer.
        unsafe { raw::read(data.expose_provenance(), &mut buffer[..len]) }?;
        self.0.hand_over(CONSUMER, len);
        Ok(len)
    }

    #[inline]
    pub(super) fn obtain(&mut self, len: usize, block: bool) -> Result<*mut [u8]> {
        self.0.hold(len, block)?;
        Ok(self.0.held())
    }
}

impl Consumer {
    /// Waits for at least `len` bytes, and borrows all that are known to have arrived. A shorter
    /// slice is the end of the stream.
    #[inline]
    pub fn data(&mut self, len: usize) -> Result<&[u8]> {
        // SAFETY: this side holds the bytes until `consume`, so the producer leaves them alone.
        self.obtain(len, true).map(|bytes| unsafe { &*bytes })
    }

    /// Like [`data`](Self::data), but fails with [`WouldBlock`](crate::ErrorKind::WouldBlock)
    /// instead of waiting.
    #[inline]
    pub fn try_data(&mut self, len: usize) -> Result<&[u8]> {
        // SAFETY: this side holds the bytes until `consume`, so the producer leaves them alone.
        self.obtain(len, false).map(|bytes| unsafe { &*bytes })
    }

    /// Like [`data`](Self::data), for at least `count` values. [`consume`](Self::consume) still
    /// counts bytes, and all that were consumed must add up to a multiple of the alignment.
    pub fn data_of<T: Plain>(&mut self, count: usize) -> Result<&[T]> {
        // SAFETY: this side holds the bytes until `consume`, and any bytes are values.
        self.obtain(count.saturating_mul(size_of::<T>()), true)
            .and_then(plain::values)
            .map(|values| unsafe { &*values })
    }

    /// Gives the first `len` bytes of the data back to the producer.
    ///
    /// # Panics
    /// If that is more than was last borrowed.
    #[inline]
    pub fn consume(&mut self, len: usize) {
        self.0.hand_over(CONSUMER, len);
    }
}

impl Consumer<Untrusted> {
    /// Allows slices of the buffer to be borrowed.
    ///
    /// # Safety
    /// Whoever has the section touches it only through a ring's producer. The peer may be killed.
    pub unsafe fn trust(self) -> Consumer {
        Consumer::new(self.0)
    }
}

impl<Peer> io::Read for Consumer<Peer> {
    #[inline]
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        Ok(self.take_some(buffer, true)?)
    }
}

impl io::BufRead for Consumer {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        Ok(self.data(1)?)
    }

    fn consume(&mut self, len: usize) {
        Self::consume(self, len);
    }
}
