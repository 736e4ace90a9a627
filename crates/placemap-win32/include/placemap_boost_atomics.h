/*
 * Stands in for boost/detail/interlocked.hpp, which would change only half of a long. Private to
 * placemap_as_windows.h. Boost.Thread passes real longs, and Boost.Interprocess 32-bit words as longs.
 */
#if defined(PLACEMAP_AS_WINDOWS) && defined(__cplusplus) && !defined(BOOST_DETAIL_INTERLOCKED_HPP_INCLUDED)
#define BOOST_DETAIL_INTERLOCKED_HPP_INCLUDED
#pragma GCC system_header

extern "C++" {
template <class T> inline volatile T *placemap_boost_word(volatile T *at) { return at; }
namespace boost {
namespace interprocess {
inline volatile int *placemap_boost_word(volatile void *at) { return static_cast<volatile int *>(at); }
}
}

/* Boost's mutex unlocks by an overflow at bit 31, so the sum wraps as on Windows. */
template <class T> inline T placemap_boost_add(volatile T *at, unsigned value) {
    T old = __atomic_load_n(at, __ATOMIC_RELAXED);
    while (!__atomic_compare_exchange_n(at, &old, (T)(int)((unsigned)old + value), true, __ATOMIC_SEQ_CST, __ATOMIC_RELAXED)) {}
    return old;
}
}

#define BOOST_INTERLOCKED_INCREMENT(at) __atomic_add_fetch(placemap_boost_word(at), 1, __ATOMIC_SEQ_CST)
#define BOOST_INTERLOCKED_DECREMENT(at) __atomic_sub_fetch(placemap_boost_word(at), 1, __ATOMIC_SEQ_CST)
#define BOOST_INTERLOCKED_EXCHANGE(at, value) __atomic_exchange_n(placemap_boost_word(at), value, __ATOMIC_SEQ_CST)
#define BOOST_INTERLOCKED_EXCHANGE_ADD(at, value) placemap_boost_add(placemap_boost_word(at), (unsigned)(value))
#define BOOST_INTERLOCKED_COMPARE_EXCHANGE(at, value, expected) \
    __sync_val_compare_and_swap(placemap_boost_word(at), expected, value)
#define BOOST_INTERLOCKED_EXCHANGE_POINTER(at, value) __atomic_exchange_n((void **)(at), (void *)(value), __ATOMIC_SEQ_CST)
#define BOOST_INTERLOCKED_COMPARE_EXCHANGE_POINTER(at, value, expected) \
    __sync_val_compare_and_swap((void **)(at), (void *)(expected), (void *)(value))

#endif
