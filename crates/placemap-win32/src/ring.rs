//! The ring of `placemap.h`.

use crate::argument::Pointer;
use crate::error::{fail, require};
use placemap::ring::{Consumer, Producer};
use placemap::{Result, Ring};
use std::os::fd::{AsFd, AsRawFd};
use std::time::Duration;
use windows_sys::Win32::Foundation::{ERROR_INVALID_HANDLE, ERROR_INVALID_PARAMETER};

pub const PRODUCER: u32 = 1;
pub const CONSUMER: u32 = 2;

enum Side {
    Producer(Producer),
    Consumer(Consumer),
}

/// A `PLACEMAP_RING`: one end, used by one thread at a time.
pub struct End {
    side: Side,
    /// How many bytes the caller may still hand over.
    lent: usize,
    ring: Ring,
}

pub type Owned = Option<Box<End>>;
pub type Borrowed<'a> = Option<&'a mut End>;

pub fn join(side: u32, ring: impl FnOnce() -> Result<Ring>) -> Result<Owned> {
    require(side == PRODUCER || side == CONSUMER, ERROR_INVALID_PARAMETER)?;
    let ring = ring()?;
    // SAFETY: only addresses leave this module. No byte of the buffer is read or written here.
    let side = unsafe {
        match side {
            PRODUCER => Side::Producer(ring.producer()?.trust()),
            _ => Side::Consumer(ring.consumer()?.trust()),
        }
    };
    Ok(Some(Box::new(End { side, lent: 0, ring })))
}

pub fn create(name: Pointer<u8>, capacity: usize) -> Result<Ring> {
    if name.is_null() { Ring::new(capacity) } else { Ring::create(&name.string()?, capacity) }
}

#[inline]
fn given(end: Borrowed<'_>) -> Result<&mut End> {
    end.map_or_else(|| fail(ERROR_INVALID_HANDLE), Ok)
}

pub fn capacity(end: Borrowed) -> Result<usize> {
    Ok(given(end)?.ring.capacity())
}

pub fn descriptor(end: Borrowed) -> Result<i32> {
    Ok(given(end)?.ring.section().as_fd().as_raw_fd())
}

/// Lends space to a producer, or data to a consumer.
#[inline(always)]
pub fn lend(
    end: Borrowed,
    side: u32,
    len: usize,
    milliseconds: u32,
    available: Pointer<usize>,
) -> Result<usize> {
    let end = given(end)?;
    available.check()?;
    let timeout = (milliseconds != u32::MAX).then(|| Duration::from_millis(milliseconds.into()));
    let bytes: *const [u8] = match (&mut end.side, side, milliseconds) {
        (Side::Producer(producer), PRODUCER, 0) => producer.try_space(len)?,
        (Side::Producer(producer), PRODUCER, _) => {
            producer.set_timeout(timeout);
            producer.space(len)?
        }
        (Side::Consumer(consumer), CONSUMER, 0) => consumer.try_data(len)?,
        (Side::Consumer(consumer), CONSUMER, _) => {
            consumer.set_timeout(timeout);
            consumer.data(len)?
        }
        _ => return fail(ERROR_INVALID_HANDLE),
    };
    end.lent = bytes.len();
    available.set(bytes.len()).map(|()| bytes.expose_provenance())
}

#[inline(always)]
pub fn hand_over(end: Borrowed, side: u32, len: usize) -> Result<()> {
    let end = given(end)?;
    require(len <= end.lent, ERROR_INVALID_PARAMETER)?;
    match (&mut end.side, side) {
        (Side::Producer(producer), PRODUCER) => producer.publish(len),
        (Side::Consumer(consumer), CONSUMER) => consumer.consume(len),
        _ => return fail(ERROR_INVALID_HANDLE),
    }
    end.lent -= len;
    Ok(())
}
