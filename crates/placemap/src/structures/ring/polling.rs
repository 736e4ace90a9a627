//! The ends in an event loop.

use super::{Consumer, Producer, watcher::Listener};
use crate::{ErrorKind, Result};
use std::task::{Context, Poll};
#[cfg(any(feature = "tokio", feature = "futures-io"))]
use std::{io, pin::Pin};

/// Waking a task takes some microseconds, so a peer that is at work is worth this many looks.
const LOOKS: usize = 16;

macro_rules! polling_methods {
    ($end:ident) => {
        impl<Peer> $end<Peer> {
            #[inline]
            pub(super) fn poll_with<T>(
                &mut self,
                context: &Context,
                mut attempt: impl FnMut(&mut Self) -> Result<T>,
            ) -> Poll<Result<T>> {
                let total = self.0.cursor.total;
                if self.0.turn.is_over(total) {
                    context.waker().wake_by_ref();
                    return Poll::Pending;
                }
                self.0.is_polled = true;
                let blocks = |result: &Result<T>| {
                    result.as_ref().is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
                };
                let done = (0..LOOKS).map(|_| attempt(self)).find(|result| !blocks(result));
                self.0.is_polled = false;
                if done.is_some() {
                    self.0.turn.count(total);
                }
                match done {
                    Some(result) => Poll::Ready(result),
                    None => self
                        .0
                        .watch(Listener::Task, context.waker().clone())
                        .map_or_else(|error| Poll::Ready(Err(error)), |()| Poll::Pending),
                }
            }

            /// The bytes of data, or of space, that this end can use at once. It fails with
            /// [`ErrorKind::PeerDied`] once the peer has been killed, and no data is left. It does so
            /// too if what is left has stayed unread for half a second; that can still be read.
            pub fn available(&mut self) -> Result<usize> {
                self.obtain(0, false).map(|bytes| bytes.len())
            }

            /// Is ready once `len` bytes are [available](Self::available) or the stream has ended,
            /// and gives their count. The first wait starts a thread, which ends with this end.
            pub fn poll_ready(
                &mut self,
                context: &mut Context<'_>,
                len: usize,
            ) -> Poll<Result<usize>> {
                self.poll_with(context, |this| this.obtain(len, false).map(|bytes| bytes.len()))
            }

            /// Waits like [`poll_ready`](Self::poll_ready). It takes nothing, so it may be cancelled.
            pub async fn ready(&mut self, len: usize) -> Result<usize> {
                std::future::poll_fn(|context| self.poll_ready(context, len)).await
            }

            /// A descriptor for `epoll` or `poll`, which this end keeps. A call that fails with
            /// [`ErrorKind::WouldBlock`] makes it unreadable, until the call is worth repeating.
            #[cfg(target_os = "linux")]
            pub fn descriptor(&mut self) -> Result<std::os::fd::BorrowedFd<'_>> {
                self.0.bell()?.descriptor()
            }
        }
    };
}
polling_methods!(Producer);
polling_methods!(Consumer);

#[cfg(feature = "tokio")]
impl<Peer: Unpin> tokio::io::AsyncRead for Consumer<Peer> {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut tokio::io::ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        // A large buffer is zeroed a part at a time.
        let len = buffer.remaining().min(self.capacity());
        self.get_mut()
            .poll_with(context, |this| this.try_read(buffer.initialize_unfilled_to(len)))
            .map(|count| Ok(count.map(|count| buffer.advance(count))?))
    }
}

#[cfg(feature = "futures-io")]
impl<Peer: Unpin> futures_io::AsyncRead for Consumer<Peer> {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        self.get_mut().poll_with(context, |this| this.try_read(buffer)).map_err(Into::into)
    }
}

#[cfg(any(feature = "tokio", feature = "futures-io"))]
macro_rules! async_write {
    ($trait:path, $close:ident) => {
        impl<Peer: Unpin> $trait for Producer<Peer> {
            fn poll_write(
                self: Pin<&mut Self>,
                context: &mut Context<'_>,
                bytes: &[u8],
            ) -> Poll<io::Result<usize>> {
                self.get_mut().poll_with(context, |this| this.try_write(bytes)).map_err(Into::into)
            }

            fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
                Poll::Ready(io::Write::flush(self.get_mut()))
            }

            fn $close(mut self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
                let flushed = io::Write::flush(&mut *self);
                self.0.close();
                Poll::Ready(flushed)
            }
        }
    };
}
#[cfg(feature = "tokio")]
async_write!(tokio::io::AsyncWrite, poll_shutdown);
#[cfg(feature = "futures-io")]
async_write!(futures_io::AsyncWrite, poll_close);
