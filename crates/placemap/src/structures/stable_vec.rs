//! A vector that grows in place.
#![allow(unsafe_code, reason = "a collection over uninitialised memory")]

use crate::{Error, ErrorKind, LargePages, Protection, Region, Rejected, Result, page_size};
use std::ops::{Deref, DerefMut};
use std::{fmt, marker::PhantomData, ptr, ptr::NonNull, slice};

/// Growth doubles the committed bytes, within these bounds.
const SMALLEST_STEP: usize = 1 << 16;
const LARGEST_STEP: usize = 64 << 20;
/// From this maximum on, large pages are preferred. Only fully committed ones are ever used.
const LARGE: usize = 16 << 20;

/// A vector that reserves its maximum up front and commits as it grows. Its elements never move,
/// and growth copies nothing.
///
/// ```
/// use placemap::StableVec;
///
/// let mut numbers = StableVec::new(1 << 32)?;
/// numbers.push(0_u64);
/// let first = &raw const numbers[0];
/// numbers.extend(1..100_000);
/// assert_eq!(first, &raw const numbers[0]);
/// # Ok::<(), placemap::Error>(())
/// ```
///
/// Like a `Vec`, it goes to another thread only if its elements may:
///
/// ```compile_fail,E0277
/// let counts = placemap::StableVec::<std::rc::Rc<u8>>::new(1).unwrap();
/// std::thread::spawn(move || drop(counts));
/// ```
///
/// ```compile_fail,E0277
/// let cells = placemap::StableVec::<std::cell::Cell<u8>>::new(1).unwrap();
/// std::thread::scope(|scope| drop(scope.spawn(|| cells.len())));
/// ```
pub struct StableVec<T> {
    first: NonNull<T>,
    /// This many elements are initialised. `len <= capacity <= max_capacity`.
    len: usize,
    /// This many elements fit in `committed`.
    capacity: usize,
    max_capacity: usize,
    /// The leading bytes of the region that are read-write.
    committed: usize,
    /// `None` if the elements take no memory.
    region: Option<Region>,
    elements: PhantomData<T>,
}

// SAFETY: like `Vec`, it owns its elements and shares nothing else.
unsafe impl<T: Send> Send for StableVec<T> {}
// SAFETY: `&self` gives only `&T`.
unsafe impl<T: Sync> Sync for StableVec<T> {}

impl<T> StableVec<T> {
    /// An empty vector that can grow to `max_capacity` elements. This takes no RAM.
    pub fn new(max_capacity: usize) -> Result<Self> {
        let bytes = max_capacity.checked_mul(size_of::<T>());
        let bytes =
            bytes.ok_or(Error::from(ErrorKind::OutOfAddressSpace).with_value(max_capacity))?;
        let large_pages = if bytes >= LARGE { LargePages::Prefer } else { LargePages::No };
        let options = Region::options().align(align_of::<T>()).large_pages(large_pages);
        let region = (bytes > 0).then(|| options.reserve(bytes)).transpose()?;
        let first = region.as_ref().and_then(|region| NonNull::new(region.as_ptr().cast()));
        Ok(Self {
            first: first.unwrap_or(NonNull::dangling()),
            len: 0,
            capacity: if region.is_some() { 0 } else { max_capacity },
            max_capacity,
            committed: 0,
            region,
            elements: PhantomData,
        })
    }

    /// How many elements fit without committing more.
    pub fn capacity(&self) -> usize {
        self.capacity
    }

    /// How many elements can ever fit.
    pub fn max_capacity(&self) -> usize {
        self.max_capacity
    }

    /// Commits room for `additional` more elements.
    #[inline]
    pub fn try_reserve(&mut self, additional: usize) -> Result<()> {
        if additional > self.capacity - self.len { self.grow(additional) } else { Ok(()) }
    }

    #[cold]
    fn grow(&mut self, additional: usize) -> Result<()> {
        let full =
            Error::new(ErrorKind::OutOfAddressSpace, "the vector is at its maximum capacity");
        let fits = additional <= self.max_capacity - self.len;
        let region =
            self.region.as_mut().filter(|_| fits).ok_or(full.with_value(self.max_capacity))?;
        let needed = ((self.len + additional) * size_of::<T>()).next_multiple_of(page_size());
        let step = self.committed.next_power_of_two().clamp(SMALLEST_STEP, LARGEST_STEP);
        let ample = needed.next_multiple_of(step).min(region.len());
        let mut commit =
            |end| region.commit(self.committed..end, Protection::ReadWrite).map(|()| end);
        let end = commit(ample).or_else(|_| commit(needed))?;
        self.set_committed(end);
        Ok(())
    }

    fn set_committed(&mut self, bytes: usize) {
        self.committed = bytes;
        self.capacity = (bytes / size_of::<T>()).min(self.max_capacity);
    }

    /// Appends `value`, or hands it back if the vector cannot grow.
    #[inline]
    pub fn try_push(&mut self, value: T) -> Result<(), Rejected<T>> {
        let len = self.len;
        if len == self.capacity
            && let Err(error) = self.grow(1)
        {
            return Err(Rejected::new(error, value));
        }
        // SAFETY: the slot is below the capacity, so it is committed, and it is not initialised.
        unsafe { self.first.add(len).write(value) };
        self.len = len + 1;
        Ok(())
    }

    /// Appends `value`.
    ///
    /// # Panics
    /// If the vector is at its maximum, or memory cannot be committed.
    #[inline]
    pub fn push(&mut self, value: T) {
        if let Err(rejected) = self.try_push(value) {
            cannot_grow(rejected.error());
        }
    }

    /// Appends clones of `values`: none if there is no room for all.
    pub fn try_extend_from_slice(&mut self, values: &[T]) -> Result<()>
    where
        T: Clone,
    {
        self.try_reserve(values.len())?;
        self.extend(values.iter().cloned());
        Ok(())
    }

    /// A vector with clones of the elements, and the same maximum.
    pub fn try_clone(&self) -> Result<Self>
    where
        T: Clone,
    {
        let mut clone = Self::new(self.max_capacity)?;
        clone.try_extend_from_slice(self).map(|()| clone)
    }

    /// Removes the last element.
    pub fn pop(&mut self) -> Option<T> {
        self.len = self.len.checked_sub(1)?;
        // SAFETY: the element was initialised, and is now outside the length.
        Some(unsafe { self.first.add(self.len).read() })
    }

    /// Drops the elements from `len` on. Their memory stays committed.
    pub fn truncate(&mut self, len: usize) {
        let Some(excess) = self.len.checked_sub(len) else { return };
        self.len = len;
        // SAFETY: the elements were initialised. They are outside the length already, so a panic
        // in one's `Drop` cannot lead to a second drop.
        unsafe {
            ptr::slice_from_raw_parts_mut(self.first.add(len).as_ptr(), excess).drop_in_place()
        };
    }

    /// Drops every element.
    pub fn clear(&mut self) {
        self.truncate(0);
    }

    /// Gives the pages beyond the last element back to the system.
    pub fn shrink_to_fit(&mut self) -> Result<()> {
        let Some(region) = &mut self.region else { return Ok(()) };
        let used = (self.len * size_of::<T>()).next_multiple_of(page_size());
        region.decommit(used..self.committed)?;
        self.set_committed(used);
        Ok(())
    }
}

#[cold]
fn cannot_grow(error: Error) -> ! {
    panic!("StableVec cannot grow: {error}")
}

impl<T> Drop for StableVec<T> {
    fn drop(&mut self) {
        self.clear();
    }
}

impl<T> Deref for StableVec<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        // SAFETY: `first` is aligned, and `len` elements are initialised.
        unsafe { slice::from_raw_parts(self.first.as_ptr(), self.len) }
    }
}

impl<T> DerefMut for StableVec<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: as for `deref`, and `self` is borrowed exclusively.
        unsafe { slice::from_raw_parts_mut(self.first.as_ptr(), self.len) }
    }
}

/// Panics like [`push`](StableVec::push).
impl<T> Extend<T> for StableVec<T> {
    fn extend<I: IntoIterator<Item = T>>(&mut self, values: I) {
        values.into_iter().for_each(|value| self.push(value));
    }
}

impl<'a, T> IntoIterator for &'a StableVec<T> {
    type Item = &'a T;
    type IntoIter = slice::Iter<'a, T>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

impl<'a, T> IntoIterator for &'a mut StableVec<T> {
    type Item = &'a mut T;
    type IntoIter = slice::IterMut<'a, T>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter_mut()
    }
}

impl<T: fmt::Debug> fmt::Debug for StableVec<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        <[T]>::fmt(self, f)
    }
}
