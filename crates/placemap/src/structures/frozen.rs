//! Mapped bytes that no longer change.
#![allow(unsafe_code, reason = "lends memory that it owns")]

use crate::{Error, ErrorKind, Protection, Region, Rejected, Result, View, raw};
use std::ops::{Deref, RangeBounds};
use std::{fmt, fs::File};

/// An owner of memory that is a plain `[u8]` for as long as it lives. Its address never changes.
///
/// It suits `Bytes::from_owner` and parsers such as `object`. With the `stable_deref_trait` feature
/// it suits `yoke` too.
///
/// ```
/// let mut region = placemap::Region::new(4096)?;
/// region.bytes_mut(..5)?.copy_from_slice(b"hello");
/// assert_eq!(&*region.freeze(1..5)?, b"ello");
/// # Ok::<(), placemap::Error>(())
/// ```
#[doc(alias = "Mmap", alias = "Bytes")]
pub struct Frozen {
    address: usize,
    len: usize,
    _owner: (Option<Region>, Option<View>),
}

impl Frozen {
    /// Maps a range of a file that is sealed against writing and shrinking, as a `memfd` can be.
    /// Any other file fails with [`ErrorKind::MappedFile`], and Windows has no seals.
    pub fn from_sealed(file: &File, range: impl RangeBounds<u64>) -> Result<Self> {
        if !raw::is_sealed(file) {
            return Err(Error::new(
                ErrorKind::MappedFile,
                "the file is not sealed, so it could change",
            ));
        }
        // Before Linux 6.7 and without `/proc`, only a private view can be had, which is charged.
        let options = View::options(file).range(range);
        let view = options
            .map()
            .or_else(|error| options.limit(Protection::WriteCopy).map().or(Err(error)))?;
        // SAFETY: the seals keep every process from changing the bytes.
        Ok(unsafe { view.freeze() }?)
    }
}

impl Region {
    /// Gives the region up for a range of its bytes, which are readable.
    pub fn freeze(self, range: impl RangeBounds<usize>) -> Result<Frozen, Rejected<Self>> {
        match self.bytes(range).map(|bytes| (bytes.as_ptr().expose_provenance(), bytes.len())) {
            Ok((address, len)) => Ok(Frozen { address, len, _owner: (Some(self), None) }),
            Err(error) => Err(Rejected::new(error, self)),
        }
    }
}

impl View {
    /// Gives the view up for its bytes, which are all readable.
    ///
    /// # Safety
    /// While the result lives, nothing in any process changes those bytes or shrinks the file.
    pub unsafe fn freeze(self) -> Result<Frozen, Rejected<Self>> {
        match self.require_readable() {
            Ok(()) => Ok(Frozen {
                address: self.as_ptr().expose_provenance(),
                len: self.len(),
                _owner: (None, Some(self)),
            }),
            Err(error) => Err(Rejected::new(error, self)),
        }
    }
}

impl Deref for Frozen {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        // SAFETY: the bytes were found readable, and their owner is out of everyone's reach.
        unsafe {
            std::slice::from_raw_parts(std::ptr::with_exposed_provenance(self.address), self.len)
        }
    }
}

impl AsRef<[u8]> for Frozen {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        self
    }
}

// SAFETY: the bytes lie in a mapping, which does not move with this value.
#[cfg(feature = "stable_deref_trait")]
unsafe impl stable_deref_trait::StableDeref for Frozen {}

impl fmt::Debug for Frozen {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Frozen").field("address", &self.as_ptr()).field("len", &self.len).finish()
    }
}
