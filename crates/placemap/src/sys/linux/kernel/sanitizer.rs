//! What ThreadSanitizer must be told, since it sees neither our atomics nor our system calls.

use super::weak::weak;

weak!(tsan_acquire = "__tsan_acquire" as extern "C" fn(usize));
weak!(tsan_release = "__tsan_release" as extern "C" fn(usize));

/// Whether ThreadSanitizer runs. It must then see each `mmap` and `munmap`.
#[inline]
pub fn tracks_threads() -> bool {
    tsan_acquire().is_some()
}

/// Orders this thread after those that have [released](release) the same object.
#[inline]
pub fn acquire<T>(object: &T) {
    if let Some(tell) = tsan_acquire() {
        tell(std::ptr::from_ref(object).addr());
    }
}

#[inline]
pub fn release<T>(object: &T) {
    if let Some(tell) = tsan_release() {
        tell(std::ptr::from_ref(object).addr());
    }
}
