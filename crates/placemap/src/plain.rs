//! Types that are nothing but their bytes.
#![allow(unsafe_code, reason = "views values as bytes")]

/// A number, or an array of them.
///
/// ```compile_fail,E0277
/// let view = placemap::Section::new(8).unwrap().view().map().unwrap();
/// let forged = view.load::<[&'static u8; 1]>(0);
/// ```
///
/// # Safety
/// The type has no padding and no pointers, and any bytes are a valid value.
pub unsafe trait Plain: Copy + 'static {}

macro_rules! plain {
    ($($type:ty),*) => {$(
        // SAFETY: any bits are a number.
        unsafe impl Plain for $type {}
    )*};
}
plain!(u8, u16, u32, u64, u128, usize, i8, i16, i32, i64, i128, isize, f32, f64);

// SAFETY: an array has nothing between its elements.
unsafe impl<T: Plain, const N: usize> Plain for [T; N] {}

pub(crate) fn bytes<T: Plain>(values: &[T]) -> &[u8] {
    // SAFETY: a plain value has no padding.
    unsafe { std::slice::from_raw_parts(values.as_ptr().cast(), size_of_val(values)) }
}

pub(crate) fn bytes_mut<T: Plain>(values: &mut [T]) -> &mut [u8] {
    // SAFETY: a plain value has no padding, and may be given any bytes.
    unsafe { std::slice::from_raw_parts_mut(values.as_mut_ptr().cast(), size_of_val(values)) }
}

/// The whole values at the start of `bytes`, if that is aligned for them.
pub(crate) fn values<T: Plain>(bytes: *mut [u8]) -> crate::Result<*mut [T]> {
    const { assert!(size_of::<T>() != 0, "the type has no bytes") };
    if !bytes.cast::<T>().is_aligned() {
        return Err(crate::Error::new(
            crate::ErrorKind::Misaligned,
            "the stream is not at a multiple of the type's alignment",
        ));
    }
    Ok(std::ptr::slice_from_raw_parts_mut(bytes.cast(), bytes.len() / size_of::<T>()))
}
