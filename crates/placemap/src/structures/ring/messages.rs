//! Whole messages and whole slices, which are copied. A message is its length in four bytes, low
//! first, and then its bytes.

use super::{Consumer, Producer};
use crate::{Error, ErrorKind, Plain, Result, plain, raw};
use std::future::poll_fn;

const PREFIX: usize = 4;

impl<Peer> Producer<Peer> {
    #[inline]
    pub(super) fn put<const N: usize>(&mut self, parts: [&[u8]; N], block: bool) -> Result<()> {
        let len = parts.iter().map(|part| part.len()).sum();
        let mut at = self.obtain(len, block)?.expose_provenance();
        for part in parts {
            // SAFETY: the destination is in the buffer and not lent; this copy tolerates a racing peer.
            unsafe { raw::write(at, part) }?;
            at += part.len();
        }
        self.0.hand_over(super::PRODUCER, len);
        Ok(())
    }

    #[inline]
    fn post(&mut self, message: &[u8], block: bool) -> Result<()> {
        let len = u32::try_from(message.len()).map_err(|_| {
            Error::invalid("the message is too long").beyond(message.len() as u64, u32::MAX.into())
        })?;
        self.put([&len.to_le_bytes(), message], block)
    }

    /// Waits for room, and sends one message. It may be 4 bytes shorter than the capacity.
    #[inline]
    pub fn send(&mut self, message: &[u8]) -> Result<()> {
        self.post(message, true)
    }

    /// Like [`send`](Self::send), but fails with [`ErrorKind::WouldBlock`] instead of waiting.
    #[inline]
    pub fn try_send(&mut self, message: &[u8]) -> Result<()> {
        self.post(message, false)
    }

    /// Like [`send`](Self::send), under any executor. If it is cancelled, nothing has been sent.
    pub async fn send_async(&mut self, message: &[u8]) -> Result<()> {
        poll_fn(|context| self.poll_with(context, |this| this.try_send(message))).await
    }

    /// Waits for room, and writes all the values at once, with no length before them.
    pub fn write_values<T: Plain>(&mut self, values: &[T]) -> Result<()> {
        self.put([plain::bytes(values)], true)
    }
}

impl<Peer> Consumer<Peer> {
    /// Copies bytes that stay in the ring. It gives `false` if the stream has ended before any.
    #[inline]
    fn peek(&mut self, skip: usize, buffer: &mut [u8], block: bool) -> Result<bool> {
        let data = self.obtain(skip + buffer.len(), block)?;
        match data.len() {
            len if len >= skip + buffer.len() => {
                // SAFETY: the source is in the buffer and not lent; this copy tolerates a racing peer.
                unsafe { raw::read(data.expose_provenance() + skip, buffer) }.map(|()| true)
            }
            0 => Ok(false),
            _ => Err(Error::new(ErrorKind::Corrupt, "the stream ends within a message or a slice")),
        }
    }

    #[inline]
    fn collect(&mut self, message: &mut Vec<u8>, block: bool) -> Result<bool> {
        let mut prefix = [0; PREFIX];
        if !self.peek(0, &mut prefix, block)? {
            return Ok(false);
        }
        let (len, most) = (u32::from_le_bytes(prefix) as usize, self.capacity() - PREFIX);
        if len > most {
            return Err(Error::new(ErrorKind::Corrupt, "the message is longer than the ring")
                .beyond(len as u64, most as u64));
        }
        message.resize(len, 0);
        self.peek(PREFIX, message, block)
            .inspect(|_| self.0.hand_over(super::CONSUMER, PREFIX + len))
    }

    /// Waits for a message, and puts it in the place of `message`. It gives `false` at the end of
    /// the stream.
    #[inline]
    pub fn recv(&mut self, message: &mut Vec<u8>) -> Result<bool> {
        self.collect(message, true)
    }

    /// Like [`recv`](Self::recv), but fails with [`ErrorKind::WouldBlock`] instead of waiting.
    #[inline]
    pub fn try_recv(&mut self, message: &mut Vec<u8>) -> Result<bool> {
        self.collect(message, false)
    }

    /// Like [`recv`](Self::recv), under any executor. If it is cancelled, the message stays.
    pub async fn recv_async(&mut self, message: &mut Vec<u8>) -> Result<bool> {
        poll_fn(|context| self.poll_with(context, |this| this.try_recv(message))).await
    }

    /// Waits until it can fill `values`, and does. It gives `false` at the end of the stream.
    pub fn read_values<T: Plain>(&mut self, values: &mut [T]) -> Result<bool> {
        let is_filled = self.peek(0, plain::bytes_mut(values), true)?;
        self.0.hand_over(super::CONSUMER, if is_filled { size_of_val(values) } else { 0 });
        Ok(is_filled)
    }
}
