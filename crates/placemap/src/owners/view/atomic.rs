//! Atomic accesses to a view, which survive the truncation of its file.

use super::View;
use crate::{Error, ErrorKind, Plain, Result, plain, raw};
use std::{convert::Infallible, ops::Add};

/// Both processors put the low bytes first.
fn widen<T: Plain>(value: T) -> u64 {
    let mut word = [0; 8];
    word[..size_of::<T>()].copy_from_slice(plain::bytes(&[value]));
    u64::from_le_bytes(word)
}

fn narrow<T: Plain>(word: u64) -> T {
    // SAFETY: any bytes are a `T`, and `access` admits none that is longer than the word.
    unsafe { std::mem::transmute_copy(&word) }
}

impl View {
    /// Gives `act` the address of the `T` at `offset`, and makes a `T` of its result.
    fn access<T: Plain>(&self, offset: usize, act: impl FnOnce(usize) -> Result<u64>) -> Result<T> {
        const { assert!(matches!(size_of::<T>(), 1 | 2 | 4 | 8), "no atomic has that size") };
        let mut word = 0;
        self.extent.copy(offset, size_of::<T>(), |address| {
            if !address.is_multiple_of(size_of::<T>()) {
                return Err(Error::invalid("an atomic access must be aligned").with_value(offset));
            }
            act(address).map(|value| word = value)
        })?;
        Ok(narrow(word))
    }

    fn update<T: Plain>(&self, offset: usize, change: impl Fn(u64) -> u64 + Copy) -> Result<T> {
        self.access(offset, |address| {
            if self.can_be_cut && self.is_cut_off(address + size_of::<T>() - 1) {
                return Err(Error::from(ErrorKind::InPage).with_offset(0));
            }
            // SAFETY: the bytes are in the view, of which safe code can borrow only atomics.
            unsafe { raw::update(address, size_of::<T>(), change) }
        })
    }

    /// If the file reaches a later page, no system call is needed.
    fn is_cut_off(&self, address: usize) -> bool {
        let (last, page) = (self.extent.address + self.len() - 1, crate::page_size());
        // SAFETY: the byte is in the view, of which safe code can have no `&mut`.
        let reaches_further = last / page > address / page && unsafe { raw::load(last, 1) }.is_ok();
        let end = || self.file_end.get_or_make(|| Ok::<_, Infallible>(Box::default()));
        !reaches_further && end().is_ok_and(|end| raw::is_beyond_file(end, address))
    }

    /// Loads one aligned value of up to 8 bytes as an atomic would, with acquire ordering. The view
    /// may be read-only, or of a file. It fails like [`read_at`](Self::read_at).
    pub fn load<T: Plain>(&self, offset: usize) -> Result<T> {
        // SAFETY: the bytes are in the view, of which safe code can have no `&mut`.
        self.access(offset, |address| unsafe { raw::load(address, size_of::<T>()) })
    }

    /// Stores one aligned value of up to 8 bytes as an atomic would, with sequentially consistent
    /// ordering. The view may be of a file. It fails like [`write_at`](Self::write_at), and in a
    /// shared view also in the rest of the page in which a shrunk file now ends.
    ///
    /// To learn that on Linux, it reads the view's last page. Within that page, or if that cannot be
    /// read, it makes a system call. So map one more page behind values that change often.
    #[doc(alias = "InterlockedExchange")]
    pub fn store<T: Plain>(&self, offset: usize, value: T) -> Result<()> {
        self.update::<T>(offset, |_| widen(value)).map(drop)
    }

    /// Adds to an integer, wrapping around, and gives its old value. It is otherwise like
    /// [`store`](Self::store).
    ///
    /// ```
    /// use placemap::{Protection, View};
    ///
    /// let file = tempfile::tempfile()?;
    /// file.set_len(8)?;
    /// let view = View::options(&file).protection(Protection::ReadWrite).map()?;
    /// assert_eq!(view.fetch_add(0, 5_u64)?, 0);
    /// assert_eq!(view.compare_exchange(0, 4_u64, 9)?, Err(5));
    /// # Ok::<(), std::io::Error>(())
    /// ```
    #[doc(alias = "InterlockedExchangeAdd")]
    pub fn fetch_add<T: Plain + Eq + Add<Output = T>>(&self, offset: usize, value: T) -> Result<T> {
        self.update(offset, |old| old.wrapping_add(widen(value)))
    }

    /// Stores `new` if the value has the bytes of `current`. The inner result says whether it had,
    /// and holds the old value. It is otherwise like [`store`](Self::store).
    #[doc(alias = "InterlockedCompareExchange")]
    pub fn compare_exchange<T: Plain>(
        &self,
        offset: usize,
        current: T,
        new: T,
    ) -> Result<Result<T, T>> {
        let old =
            self.update(offset, |old| if old == widen(current) { widen(new) } else { old })?;
        Ok(if widen(old) == widen(current) { Ok(old) } else { Err(old) })
    }
}
