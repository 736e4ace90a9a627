//! A file that grows while it is mapped.
#![allow(unsafe_code, reason = "a safe owner over the raw calls")]

/// The methods of a type that has the fields `span` and `len`, and the method `confirm_read`.
macro_rules! reading_methods {
    () => {
        /// The count of bytes.
        #[inline]
        pub fn len(&self) -> usize {
            self.len
        }

        /// Whether it has none.
        pub fn is_empty(&self) -> bool {
            self.len == 0
        }

        /// The address of the first byte. It never changes.
        pub fn as_ptr(&self) -> *mut u8 {
            self.span.extent(0).as_ptr()
        }

        /// Fills `buffer` with the bytes from `offset` on. Bytes that another tool has cut off
        /// give an error, and never read as zeros.
        #[inline]
        pub fn read_at(&self, offset: usize, buffer: &mut [u8]) -> Result<()> {
            let (extent, len) = (self.span.extent(self.len), buffer.len());
            // SAFETY: the source is in our views, of which safe code can have no `&mut`.
            extent.copy(offset, len, |address| unsafe { raw::read(address, buffer) })?;
            // What is left of the last page of a file is zeros, and so is padding.
            self.confirm_read(offset + len, buffer.last() == Some(&0))
        }

        /// Borrows all the bytes.
        ///
        /// # Safety
        /// During the borrow, nothing in any process changes them or cuts them off.
        pub unsafe fn as_slice(&self) -> &[u8] {
            // SAFETY: the bytes are mapped, and the caller vouches for the rest.
            unsafe { std::slice::from_raw_parts(self.as_ptr(), self.len) }
        }
    };
}

mod follower;
mod span;
mod survey;
mod trailer;
mod writer;

pub use follower::Follower;
pub use writer::GrowingFile;
