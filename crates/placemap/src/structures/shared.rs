//! Atomics, and structures of them, in a section.
#![allow(unsafe_code, reason = "lends memory that it owns")]

use crate::{Error, Rejected, Result, View};
use std::ops::Deref;
use std::sync::atomic::*;

/// A type that other processes may change at any time: an atomic integer, an array of such types,
/// or a structure from [`shareable!`](crate::shareable).
///
/// # Safety
/// Any bytes are a valid value, and every access to them is atomic.
pub unsafe trait Shareable: Sync {}

macro_rules! atomics {
    ($($type:ty),*) => {$(
        // SAFETY: it is an atomic, and any bits are an integer.
        unsafe impl Shareable for $type {}
    )*};
}
atomics!(
    AtomicU8,
    AtomicU16,
    AtomicU32,
    AtomicU64,
    AtomicUsize,
    AtomicI8,
    AtomicI16,
    AtomicI32,
    AtomicI64,
    AtomicIsize
);

// SAFETY: an array is nothing but its elements.
unsafe impl<T: Shareable, const N: usize> Shareable for [T; N] {}

/// Defines a `#[repr(C)]` structure that is [`Shareable`]. Each field must be so too.
///
/// ```compile_fail,E0277
/// placemap::shareable! {
///     struct Torn { count: u32 }
/// }
/// ```
///
/// The fields are checked as the compiler leaves them, so the macro must find each `cfg`. Dozens of
/// fields with a derive's helper attributes need a higher `recursion_limit`. A macro that passes such
/// attributes on must capture all of a field's as `tt`, not as `meta`.
///
/// No attribute can make it vouch for other fields than those that the structure ends up with:
///
/// ```compile_fail
/// struct Forged { text: &'static String }
/// placemap::shareable! {
///     #[cfg(any())]
///     struct Forged {}
/// }
/// ```
///
/// ```compile_fail,E0277
/// struct Forged { text: &'static String }
/// placemap::shareable! {
///     #[cfg_attr(all(), cfg(any()))]
///     struct Forged { text: std::sync::atomic::AtomicU64 }
/// }
/// ```
///
/// ```compile_fail
/// struct Forged { text: &'static String }
/// placemap::shareable! {
///     #[cfg(any())]
///     struct Forged { #[cfg(any())] text: std::sync::atomic::AtomicU64 }
/// }
/// ```
///
/// ```compile_fail
/// union Forged { number: std::mem::ManuallyDrop<std::sync::atomic::AtomicU64>, text: &'static String }
/// placemap::shareable! {
///     #[cfg(any())]
///     struct Forged {}
/// }
/// ```
#[macro_export]
macro_rules! shareable {
    ($($(#[$attribute:meta])* $visibility:vis struct $name:ident {
        $($(#[$($note:tt)*])* $access:vis $field:ident: $type:ty),* $(,)?
    })*) => {$(
        $(#[$attribute])*
        #[repr(C)]
        $visibility struct $name { $($(#[$($note)*])* $access $field: $type),* }

        $crate::shareable!(@prove $name [] $($(#[$($note)*])* $field,)*);

        // SAFETY: the proof has found each field shareable, and nothing reads the padding.
        unsafe impl $crate::Shareable for $name {}
    )*};

    // An attribute can remove or rewrite the structure, so the proof is about whatever has its name.
    // The pattern shows that it is no union, and the expression that it has no other fields.
    (@prove $name:ident [$($(#[$condition:meta])* $field:ident,)*]) => {
        #[allow(warnings)]
        const _: fn($name) -> $name = |$name { .. }| {
            fn shareable<T: $crate::Shareable>() -> T {
                unreachable!("the proof is never run")
            }
            $name { $($(#[$condition])* $field: shareable(),)* }
        };
    };
    // Of a field's attributes, an expression needs `cfg` and may have few others. The compiler allows
    // 128 steps, so the usual ones go all at once.
    (@prove $name:ident [$($kept:tt)*] $(
        $(#[doc $($_a:tt)*])*
        $(#[allow $_b:tt] $(#[doc $($_c:tt)*])*)*
        $(#[cfg $condition:tt] $(#[doc $($_d:tt)*])*)*
        $(#[deprecated $($why:tt)*] $(#[doc $($_f:tt)*])*)*
        $field:ident,
    )+) => {
        $crate::shareable!(@prove $name [$($kept)* $(
            $(#[cfg $condition])* $(#[cfg_attr(any(), deprecated $($why)*)] #[allow(deprecated)])* $field,
        )+]);
    };
    (@prove $name:ident [$($kept:tt)*] $(#[doc = $text:literal])* #[cfg $condition:tt] $($rest:tt)*) => {
        $crate::shareable!(@prove $name [$($kept)* #[cfg $condition]] $($rest)*);
    };
    (@prove $name:ident [$($kept:tt)*] $(#[doc = $text:literal])* $field:ident, $($rest:tt)*) => {
        $crate::shareable!(@prove $name [$($kept)* $field,] $($rest)*);
    };
    (@prove $name:ident [$($kept:tt)*] $(#[doc = $text:literal])* #[cfg_attr($when:meta, $(allow $_lints:tt),+ $(,)?)] $field:ident, $($rest:tt)*) => {
        $crate::shareable!(@prove $name [$($kept)* $field,] $($rest)*);
    };
    (@prove $name:ident [$($kept:tt)*] $(#[doc = $text:literal])* #[cfg_attr($when:meta, cfg $condition:tt $(, $($more:tt)*)?)] $($rest:tt)*) => {
        $crate::shareable!(@prove $name [$($kept)* #[cfg_attr($when, cfg $condition)]] $(#[cfg_attr($when, $($more)*)])? $($rest)*);
    };
    (@prove $name:ident [$($kept:tt)*] $(#[doc = $text:literal])* #[cfg_attr($when:meta, cfg_attr($also:meta, $($inner:tt)*) $(, $($more:tt)*)?)] $($rest:tt)*) => {
        $crate::shareable!(@prove $name [$($kept)*] #[cfg_attr(all($when, $also), $($inner)*)] $(#[cfg_attr($when, $($more)*)])? $($rest)*);
    };
    (@prove $name:ident [$($kept:tt)*] $(#[doc = $text:literal])* #[cfg_attr($when:meta, $other:meta, $($more:tt)+)] $($rest:tt)*) => {
        $crate::shareable!(@prove $name [$($kept)*] #[cfg_attr($when, $($more)+)] $($rest)*);
    };
    (@prove $name:ident [$($kept:tt)*] $(#[doc = $text:literal])* #[deprecated $($why:tt)*] $($rest:tt)*) => {
        $crate::shareable!(@prove $name [$($kept)* #[allow(deprecated)]] $($rest)*);
    };
    (@prove $name:ident [$($kept:tt)*] #[doc = $text:literal] #[$other:ident $($arguments:tt)*] $field:ident, $($rest:tt)*) => {
        $crate::shareable!(@prove $name [$($kept)* $field,] $($rest)*);
    };
    (@prove $name:ident [$($kept:tt)*] #[$other:ident $($arguments:tt)*] $field:ident, $($rest:tt)*) => {
        $crate::shareable!(@prove $name [$($kept)* $field,] $($rest)*);
    };
    (@prove $name:ident [$($kept:tt)*] #[$other:ident $($arguments:tt)*] $($rest:tt)*) => {
        $crate::shareable!(@prove $name [$($kept)*] $($rest)*);
    };
    // What another macro has passed on is one token that cannot be looked into, and may be a `cfg`.
    (@prove $name:ident [$($kept:tt)*] $($(#[$sealed:tt])* $field:ident,)+) => {
        $crate::shareable!(@prove $name [$($kept)* $($(#[$sealed])* $field,)+]);
    };
    (@prove $name:ident [$($kept:tt)*] #[$sealed:meta] $($rest:tt)*) => {
        $crate::shareable!(@prove $name [$($kept)* #[$sealed]] $($rest)*);
    };
}

/// A view of a section, seen as one `T` or a slice of them.
///
/// It owns the view, so no access of another width can reach the same addresses. To it, any other
/// view is another process. Like a view, it does not keep the section's name.
///
/// ```
/// use std::sync::atomic::{AtomicU16, Ordering};
///
/// let section = placemap::Section::new(4096)?;
/// let cells = section.view().map()?.into_shared_slice::<AtomicU16>()?;
/// cells[3].store(7, Ordering::Release);
/// assert_eq!(section.view().map()?.load::<u16>(6)?, 7);
/// # Ok::<(), placemap::Error>(())
/// ```
///
/// A borrow cannot outlast it:
///
/// ```compile_fail,E0505
/// # use std::sync::atomic::AtomicU8;
/// let cell = placemap::Section::new(1)?.view().map()?.into_shared::<AtomicU8>()?;
/// let borrowed: &AtomicU8 = &cell;
/// drop(cell);
/// println!("{borrowed:?}");
/// # Ok::<(), placemap::Error>(())
/// ```
#[derive(Debug)]
pub struct Shared<T: ?Sized> {
    value: *const T,
    _view: View,
}

// SAFETY: it gives out only `&T`, and a view may go to any thread.
unsafe impl<T: ?Sized + Sync> Send for Shared<T> {}
// SAFETY: it gives out only `&T`.
unsafe impl<T: ?Sized + Sync> Sync for Shared<T> {}

impl View {
    fn share<T, U: ?Sized>(
        self,
        count: usize,
        cast: fn(*const T, usize) -> *const U,
    ) -> Result<Shared<U>, Rejected<Self>> {
        let first = self.as_ptr().cast::<T>();
        match self.lend(..count * size_of::<T>()) {
            Ok(_) if first.is_aligned() => Ok(Shared { value: cast(first, count), _view: self }),
            Ok(_) => Err(Rejected::new(
                Error::invalid("the view does not start at a multiple of the type's alignment"),
                self,
            )),
            Err(error) => Err(Rejected::new(error, self)),
        }
    }

    /// Gives the view up for the `T` at its start.
    ///
    /// The section must have no file, since that could shrink, and the bytes must be aligned,
    /// committed and writable. The view can then no longer be read, protected or flushed as bytes:
    /// map another for that. It does not keep the section's name.
    pub fn into_shared<T: Shareable>(self) -> Result<Shared<T>, Rejected<Self>> {
        self.share(1, |first: *const T, _| first)
    }

    /// Like [`into_shared`](Self::into_shared), for as many as fit in the view.
    pub fn into_shared_slice<T: Shareable>(self) -> Result<Shared<[T]>, Rejected<Self>> {
        let count = self.len().checked_div(size_of::<T>()).unwrap_or(0);
        self.share(count, std::ptr::slice_from_raw_parts::<T>)
    }
}

impl<T: ?Sized> Deref for Shared<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: the bytes are aligned, writable and valid, and their view is out of reach.
        unsafe { &*self.value }
    }
}
