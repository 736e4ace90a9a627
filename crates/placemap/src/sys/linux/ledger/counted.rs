//! Reference-counted values that are made and dropped without a lock or an allocator.

use super::pool::{Pool, Pooled};
use super::sync::Zeroed;
use crate::model::Result;
use crate::sys::linux::kernel::sanitizer;
use std::mem::{ManuallyDrop, MaybeUninit};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::{cell::UnsafeCell, fmt, num::NonZeroU32, ops::Deref};

struct Cell<T> {
    link: AtomicU64,
    /// The value is there exactly while this is not 0.
    count: AtomicU64,
    value: UnsafeCell<MaybeUninit<T>>,
}

// SAFETY: the value is written only while the count is 0, by the thread that has taken the cell.
unsafe impl<T: Send + Sync> Sync for Cell<T> {}
// SAFETY: zeros are a cell with no value.
unsafe impl<T: Send + Sync> Zeroed for Cell<T> {}

impl<T: Send + Sync> Pooled for Cell<T> {
    fn link(&self) -> &AtomicU64 {
        &self.link
    }
}

/// The home of all [`Counted`] values of one type.
pub struct Registry<T>(Pool<Cell<T>, 64>);

impl<T: Send + Sync> Registry<T> {
    pub const fn new() -> Self {
        Self(Pool::new())
    }

    pub fn share(&'static self, value: T) -> Result<Counted<T>> {
        let (index, cell) = self.0.take(|| 0)?;
        sanitizer::acquire(cell);
        // SAFETY: the cell was just taken, and its count of 0 keeps others from reading it.
        unsafe { cell.value.get().write(MaybeUninit::new(value)) };
        sanitizer::release(cell);
        cell.count.store(1, Release);
        Ok(Counted { home: self, cell, index })
    }

    /// A new reference to whatever value has that index now. Unless the caller knows that the
    /// leaked reference is still held, it must check afterwards that this is the value it wants.
    #[inline]
    pub fn find(&'static self, index: NonZeroU32) -> Option<Counted<T>> {
        let cell = self.0.cell(index.get());
        cell.count.fetch_update(Acquire, Relaxed, |count| (count != 0).then(|| count + 1)).ok()?;
        sanitizer::acquire(cell);
        Some(Counted { home: self, cell, index: index.get() })
    }

    /// # Safety
    /// The index came from [`Counted::leak`], and this call takes that reference over.
    #[inline]
    pub unsafe fn reclaim(&'static self, index: NonZeroU32) -> Counted<T> {
        Counted { home: self, cell: self.0.cell(index.get()), index: index.get() }
    }

    pub fn all(&'static self) -> impl DoubleEndedIterator<Item = Counted<T>> {
        (1..=self.0.used() as u32).filter_map(|index| self.find(NonZeroU32::new(index)?))
    }
}

/// Like `Arc`.
pub struct Counted<T: Send + Sync + 'static> {
    home: &'static Registry<T>,
    cell: &'static Cell<T>,
    index: u32,
}

// A panic cannot leave the value half changed, since it is only ever shared.
impl<T: Send + Sync> std::panic::UnwindSafe for Counted<T> {}
impl<T: Send + Sync> std::panic::RefUnwindSafe for Counted<T> {}

impl<T: Send + Sync> Counted<T> {
    /// Turns the reference into a number, which [`Registry::reclaim`] turns back.
    pub fn leak(self) -> Option<NonZeroU32> {
        NonZeroU32::new(ManuallyDrop::new(self).index)
    }

    /// Whether anything else refers to the value.
    pub fn is_shared(&self) -> bool {
        self.references() > 1
    }

    /// Makes this the only reference.
    ///
    /// # Safety
    /// No other is ever used or dropped.
    pub unsafe fn forget_others(&self) {
        self.cell.count.store(1, Release);
    }

    pub fn references(&self) -> u64 {
        self.cell.count.load(Acquire)
    }

    /// A small number that no other value of the registry has now.
    pub fn place(&self) -> u32 {
        self.index
    }
}

impl<T: Send + Sync> Deref for Counted<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: this reference keeps the count above 0, so the value is there and unchanging.
        unsafe { (*self.cell.value.get()).assume_init_ref() }
    }
}

impl<T: Send + Sync> Clone for Counted<T> {
    #[inline]
    fn clone(&self) -> Self {
        self.cell.count.fetch_add(1, Relaxed);
        Self { ..*self }
    }
}

impl<T: Send + Sync> Drop for Counted<T> {
    #[inline]
    fn drop(&mut self) {
        sanitizer::release(self.cell);
        if self.cell.count.fetch_sub(1, AcqRel) == 1 {
            sanitizer::acquire(self.cell);
            // SAFETY: this was the last reference, and a count of 0 is never raised by others.
            unsafe { (*self.cell.value.get()).assume_init_drop() };
            sanitizer::release(self.cell);
            self.home.0.give(self.index);
        }
    }
}

impl<T: Send + Sync + fmt::Debug> fmt::Debug for Counted<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        T::fmt(self, f)
    }
}
