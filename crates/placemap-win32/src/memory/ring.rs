//! The ring of `placemap.h`.

use super::section::from_descriptor;
use crate::abi::argument::{Bool, Pointer};
use crate::abi::error::{fail, reply, reply_or, require, succeeds};
use crate::abi::export::exports;
use crate::abi::headroom;
use placemap::ring::{Consumer, Producer};
use placemap::{Result, Ring};
use std::os::fd::AsFd;
use std::time::Duration;
use windows_sys::Win32::Foundation::{ERROR_INVALID_HANDLE, ERROR_INVALID_PARAMETER};

exports!(
    PlacemapRingCreate,
    PlacemapRingOpen,
    PlacemapRingFromDescriptor,
    PlacemapRingGetDescriptor,
    PlacemapRingGetCapacity,
    PlacemapRingSpace,
    PlacemapRingPublish,
    PlacemapRingData,
    PlacemapRingConsume,
    PlacemapRingClose
);

const PRODUCER: u32 = 1;
const CONSUMER: u32 = 2;

enum Side {
    Producer(Producer),
    Consumer(Consumer),
}

/// A `PLACEMAP_RING`: one end, used by one thread at a time.
struct End {
    side: Side,
    /// How many bytes the caller may still hand over.
    lent: usize,
    ring: Ring,
}

type Owned = Option<Box<End>>;
type Borrowed<'a> = Option<&'a mut End>;

fn join(side: u32, ring: impl FnOnce() -> Result<Ring>) -> Result<Owned> {
    require(side == PRODUCER || side == CONSUMER, ERROR_INVALID_PARAMETER)?;
    headroom::check()?;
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

extern "C" fn PlacemapRingCreate(name: Pointer<u8>, capacity: usize, side: u32) -> Owned {
    reply(|| {
        join(side, || {
            if name.is_null() {
                Ring::new(capacity)
            } else {
                Ring::create(&name.string()?, capacity)
            }
        })
    })
}

extern "C" fn PlacemapRingOpen(name: Pointer<u8>, side: u32) -> Owned {
    reply(|| join(side, || Ring::open(&name.string()?)))
}

extern "C" fn PlacemapRingFromDescriptor(fd: i32, side: u32) -> Owned {
    reply(|| join(side, || Ring::from_section(from_descriptor(fd)?)))
}

extern "C" fn PlacemapRingClose(end: Owned) {
    drop(end);
}

#[inline]
fn given(end: Borrowed<'_>) -> Result<&mut End> {
    end.map_or_else(|| fail(ERROR_INVALID_HANDLE), Ok)
}

extern "C" fn PlacemapRingGetCapacity(end: Borrowed) -> usize {
    reply(|| Ok(given(end)?.ring.capacity()))
}

extern "C" fn PlacemapRingGetDescriptor(end: Borrowed) -> i32 {
    reply_or(-1, || super::section::descriptor(given(end)?.ring.section().as_fd()))
}

extern "C" fn PlacemapRingSpace(
    end: Borrowed,
    size: usize,
    milliseconds: u32,
    available: Pointer<usize>,
) -> usize {
    reply(|| lend(end, PRODUCER, size, milliseconds, available))
}

extern "C" fn PlacemapRingData(
    end: Borrowed,
    size: usize,
    milliseconds: u32,
    available: Pointer<usize>,
) -> usize {
    reply(|| lend(end, CONSUMER, size, milliseconds, available))
}

extern "C" fn PlacemapRingPublish(end: Borrowed, size: usize) -> Bool {
    succeeds(|| hand_over(end, PRODUCER, size))
}

extern "C" fn PlacemapRingConsume(end: Borrowed, size: usize) -> Bool {
    succeeds(|| hand_over(end, CONSUMER, size))
}

/// Lends space to a producer, or data to a consumer.
#[inline(always)]
fn lend(
    end: Borrowed,
    side: u32,
    len: usize,
    milliseconds: u32,
    available: Pointer<usize>,
) -> Result<usize> {
    let end = given(end)?;
    let available = available.trusted_output()?;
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
    available.put(bytes.len());
    Ok(bytes.expose_provenance())
}

#[inline(always)]
fn hand_over(end: Borrowed, side: u32, len: usize) -> Result<()> {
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
