//! Reference-counted values that can be listed, and dropped without an allocator.

use super::{Held, Lock, pool::Pool};
use crate::model::Result;
use intrusive_collections::{LinkedList, LinkedListLink, UnsafeRef, intrusive_adapter};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::{cell::UnsafeCell, fmt, mem::ManuallyDrop, ops::Deref, ptr::NonNull};

struct Entry<T: 'static> {
    link: LinkedListLink,
    count: AtomicUsize,
    home: &'static Registry<T>,
    value: T,
}

intrusive_adapter!(Live<T> = UnsafeRef<Entry<T>>: Entry<T> { link => LinkedListLink } where T: 'static);

/// The home of all [`Shared`] values of one type.
pub(crate) struct Registry<T: 'static> {
    lock: Lock,
    pool: UnsafeCell<Pool<Entry<T>>>,
    live: UnsafeCell<LinkedList<Live<T>>>,
}

// SAFETY: the pool and the links are used only under the lock, and `T` may be shared.
unsafe impl<T: Send + Sync> Sync for Registry<T> {}

impl<T> Registry<T> {
    pub const fn new() -> Self {
        Self {
            lock: Lock::new(),
            pool: UnsafeCell::new(Pool::new()),
            live: UnsafeCell::new(LinkedList::new(Live::NEW)),
        }
    }

    /// Keeps other threads out, for `fork`.
    pub fn hold(&self) -> Held<'_> {
        self.lock.take()
    }

    pub fn share(&'static self, value: T) -> Result<Shared<T>> {
        let _held = self.lock.take();
        // SAFETY: the lock is held.
        let (pool, live) = unsafe { (&mut *self.pool.get(), &mut *self.live.get()) };
        pool.prepare(1)?;
        let (link, count) = (LinkedListLink::new(), AtomicUsize::new(1));
        let entry = pool.take(Entry { link, count, home: self, value });
        // SAFETY: the entry lives until the last `Shared` takes it off the list.
        live.push_back(unsafe { UnsafeRef::from_raw(entry.as_ptr()) });
        Ok(Shared(entry))
    }

    /// Visits every live value. `visit` must not create or drop one.
    pub fn for_each(&self, mut visit: impl FnMut(&T)) {
        let _held = self.lock.take();
        // SAFETY: the lock is held.
        let live = unsafe { &*self.live.get() };
        live.iter().for_each(|entry| visit(&entry.value));
    }
}

/// Like `Arc`.
pub(crate) struct Shared<T: 'static>(NonNull<Entry<T>>);

// SAFETY: as for `Arc`: the count is atomic, and the value is only shared.
unsafe impl<T: Send + Sync> Send for Shared<T> {}
// SAFETY: as above.
unsafe impl<T: Send + Sync> Sync for Shared<T> {}

impl<T> Shared<T> {
    fn count(&self) -> &AtomicUsize {
        // SAFETY: this reference keeps the entry alive.
        unsafe { &(*self.0.as_ptr()).count }
    }

    /// Turns the reference into a plain value, which [`Unowned::reclaim`] turns back.
    pub fn leak(self) -> Unowned<T> {
        Unowned(ManuallyDrop::new(self).0)
    }
}

impl<T> Deref for Shared<T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: this reference keeps the entry alive.
        unsafe { &(*self.0.as_ptr()).value }
    }
}

impl<T> Clone for Shared<T> {
    fn clone(&self) -> Self {
        self.count().fetch_add(1, Ordering::Relaxed);
        Self(self.0)
    }
}

impl<T> Drop for Shared<T> {
    fn drop(&mut self) {
        if self.count().fetch_sub(1, Ordering::AcqRel) != 1 {
            return;
        }
        // SAFETY: this was the last reference, the entry is on its home's list, and the list and
        // pool are used under their lock. The value is moved out before its node is reused.
        let value = unsafe {
            let home = (*self.0.as_ptr()).home;
            let _held = home.lock.take();
            let (pool, live) = (&mut *home.pool.get(), &mut *home.live.get());
            live.cursor_mut_from_ptr(self.0.as_ptr()).remove();
            let value = (&raw const (*self.0.as_ptr()).value).read();
            pool.give(self.0);
            value
        };
        drop(value);
    }
}

impl<T: fmt::Debug> fmt::Debug for Shared<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        T::fmt(self, f)
    }
}

/// A reference that the ledger can copy freely.
pub(crate) struct Unowned<T: 'static>(NonNull<Entry<T>>);

impl<T> Unowned<T> {
    /// # Safety
    /// The leaked reference is still held, and this call takes it over.
    pub unsafe fn reclaim(self) -> Shared<T> {
        Shared(self.0)
    }

    /// A new reference to the value.
    ///
    /// # Safety
    /// The leaked reference is still held.
    pub unsafe fn share(self) -> Shared<T> {
        Shared::clone(&ManuallyDrop::new(Shared(self.0)))
    }
}

impl<T> Clone for Unowned<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Unowned<T> {}

impl<T> PartialEq for Unowned<T> {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

impl<T> Eq for Unowned<T> {}

impl<T> fmt::Debug for Unowned<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
