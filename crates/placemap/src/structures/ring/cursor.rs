//! The hand-over of bytes between the two sides.
//!
//! The optimiser takes the two mappings for different memory. So a side never holds more than one
//! capacity, and every hand-over is a release store and an acquire load, which no access to the
//! buffer can cross.

use crate::{Error, ErrorKind, Result};
use std::sync::atomic::{AtomicU64, Ordering};

/// A shared total. The model check puts its own atomic here.
pub(super) trait Total {
    fn load(&self, order: Ordering) -> u64;
    fn store(&self, value: u64, order: Ordering);
}

macro_rules! total {
    ($type:ty) => {
        impl Total for $type {
            #[inline]
            fn load(&self, order: Ordering) -> u64 {
                <$type>::load(self, order)
            }

            #[inline]
            fn store(&self, value: u64, order: Ordering) {
                <$type>::store(self, value, order);
            }
        }
    };
}

total!(AtomicU64);

/// One side's private state. Nothing that the peer writes can break its bounds.
#[derive(Debug)]
pub(super) struct Cursor {
    /// Where this side's bytes start: below `capacity`.
    pub offset: usize,
    /// How many bytes this side holds: at most `capacity`.
    pub held: usize,
    pub capacity: usize,
    /// The bytes that this side has ever handed over.
    pub total: u64,
    /// How many bytes this side started with.
    head_start: u64,
}

impl Cursor {
    pub fn new(capacity: usize, is_consumer: bool) -> Self {
        let held = if is_consumer { 0 } else { capacity };
        Self { offset: 0, held, capacity, total: 0, head_start: held as u64 }
    }

    /// Takes the bytes that the peer has handed over.
    #[inline]
    pub fn refresh(&mut self, peer: &impl Total) -> Result<()> {
        let held =
            peer.load(Ordering::Acquire).wrapping_add(self.head_start).wrapping_sub(self.total)
                as usize;
        if held < self.held || held > self.capacity {
            return Err(Error::new(ErrorKind::Corrupt, "the peer has damaged the ring's header"));
        }
        self.held = held;
        Ok(())
    }

    /// The peer's total, as of the last refresh.
    pub fn seen(&self) -> u64 {
        self.total.wrapping_add(self.held as u64).wrapping_sub(self.head_start)
    }

    /// Hands the first `len` bytes over.
    #[inline]
    pub fn advance(&mut self, len: usize, own: &impl Total) {
        assert!(len <= self.held, "more bytes were handed over than the ring had lent");
        self.held -= len;
        self.offset += len;
        if self.offset >= self.capacity {
            self.offset -= self.capacity;
        }
        self.total = self.total.wrapping_add(len as u64);
        own.store(self.total, Ordering::Release);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use loom::{cell::UnsafeCell, sync::Arc, sync::atomic::AtomicU64, thread};

    total!(AtomicU64);

    const CAPACITY: usize = 3;
    const RECORDS: [usize; 3] = [2, 3, 1];

    struct Model {
        totals: [AtomicU64; 2],
        bytes: [UnsafeCell<u8>; CAPACITY],
    }

    fn run_side(model: &Model, side: usize, touch: impl Fn(&UnsafeCell<u8>, u8)) {
        let mut cursor = Cursor::new(CAPACITY, side == 1);
        let mut next = 0;
        for len in RECORDS {
            while cursor.held < len {
                cursor.refresh(&model.totals[1 - side]).unwrap();
                thread::yield_now();
            }
            for index in cursor.offset..cursor.offset + len {
                next += 1;
                touch(&model.bytes[index % CAPACITY], next);
            }
            cursor.advance(len, &model.totals[side]);
        }
    }

    #[test]
    fn hand_over_has_no_race_in_any_interleaving() {
        loom::model(|| {
            let model = Arc::new(Model { totals: Default::default(), bytes: Default::default() });
            let shared = model.clone();
            let producer = thread::spawn(move || {
                // SAFETY: loom fails the test if the access races.
                run_side(&shared, 0, |cell, value| cell.with_mut(|byte| unsafe { *byte = value }));
            });
            run_side(&model, 1, |cell, value| {
                // SAFETY: loom fails the test if the access races.
                assert_eq!(cell.with(|byte| unsafe { *byte }), value)
            });
            producer.join().unwrap();
        });
    }
}
