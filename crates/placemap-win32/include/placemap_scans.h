/* The _BitScan family. Private to placemap_interlocked.h. */
#ifndef PLACEMAP_SCANS_H
#define PLACEMAP_SCANS_H
#pragma GCC system_header

#include "placemap_word.h"

/* Defines a scan. The index stays as it was if no bit is set. Both processors are little-endian. */
#define PLACEMAP_SCAN(name, type, bit)                                          \
    PLACEMAP_INLINE BOOLEAN placemap_do##name(placemap_word index, type mask) { \
        ULONG64 found = mask ? (ULONG64)(bit) : 0;                              \
        if (mask) __builtin_memcpy((void *)index.at, &found, index.width);      \
        return mask != 0;                                                       \
    }
PLACEMAP_SCAN(_BitScanForward, ULONG, __builtin_ctz(mask))
PLACEMAP_SCAN(_BitScanReverse, ULONG, 31 - __builtin_clz(mask))
PLACEMAP_SCAN(_BitScanForward64, ULONG64, __builtin_ctzll(mask))
PLACEMAP_SCAN(_BitScanReverse64, ULONG64, 63 - __builtin_clzll(mask))

#ifdef __cplusplus
extern "C++" {
template <class T> inline __attribute__((__always_inline__, __artificial__))
placemap_word placemap_scanned_word(volatile T *at, size_t room, int form) {
    return placemap_pointee<T>::is_long ? placemap_index_word(at, room, form) : placemap_word_of(at, sizeof(T));
}

#define PLACEMAP_SCAN_CALL(name, type)                                                                   \
    template <class T, class M> inline __attribute__((__always_inline__, __artificial__))                \
    BOOLEAN name(placemap_measured<T> index, M mask, typename placemap_pointee<T>::form written) {       \
        return placemap_do##name(placemap_scanned_word(index.at, index.room, written.form), (type)mask); \
    }                                                                                                    \
    template <class T, class M> inline __attribute__((__always_inline__, __artificial__))                \
    BOOLEAN name(volatile T *index, M mask, typename placemap_pointee<T>::form written) {                \
        return placemap_do##name(placemap_scanned_word(index, SIZE_MAX, written.form), (type)mask);      \
    }
PLACEMAP_SCAN_CALL(_BitScanForward, ULONG)
PLACEMAP_SCAN_CALL(_BitScanReverse, ULONG)
PLACEMAP_SCAN_CALL(_BitScanForward64, ULONG64)
PLACEMAP_SCAN_CALL(_BitScanReverse64, ULONG64)
}

#define _BitScanForward(index, ...) _BitScanForward(PLACEMAP_TARGET(index), __VA_ARGS__, PLACEMAP_FORM_OF(index))
#define _BitScanReverse(index, ...) _BitScanReverse(PLACEMAP_TARGET(index), __VA_ARGS__, PLACEMAP_FORM_OF(index))
#define _BitScanForward64(index, ...) _BitScanForward64(PLACEMAP_TARGET(index), __VA_ARGS__, PLACEMAP_FORM_OF(index))
#define _BitScanReverse64(index, ...) _BitScanReverse64(PLACEMAP_TARGET(index), __VA_ARGS__, PLACEMAP_FORM_OF(index))
#else
#define PLACEMAP_SCANNED_WORD(index, text)                                                                               \
    __builtin_choose_expr(PLACEMAP_POINTS_TO_LONG(index),                                                                \
                          (PLACEMAP_CHECK(text), placemap_index_word(index, PLACEMAP_ROOM(index), PLACEMAP_FORM(text))), \
                          placemap_word_of(index, PLACEMAP_WIDTH(index, ULONG)))
#define _BitScanForward(index, mask) placemap_do_BitScanForward(PLACEMAP_SCANNED_WORD(index, #index), (ULONG)(mask))
#define _BitScanReverse(index, mask) placemap_do_BitScanReverse(PLACEMAP_SCANNED_WORD(index, #index), (ULONG)(mask))
#define _BitScanForward64(index, mask) placemap_do_BitScanForward64(PLACEMAP_SCANNED_WORD(index, #index), (ULONG64)(mask))
#define _BitScanReverse64(index, mask) placemap_do_BitScanReverse64(PLACEMAP_SCANNED_WORD(index, #index), (ULONG64)(mask))
#endif

#define __popcnt __builtin_popcount
#define __popcnt64 __builtin_popcountll

#endif
