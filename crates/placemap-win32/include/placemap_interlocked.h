/* The Interlocked and _BitScan families. Every form is a full barrier, whatever its suffix. */
#if !defined(PLACEMAP_INTERLOCKED_H) && defined(PLACEMAP_COMPANIONS)
#define PLACEMAP_INTERLOCKED_H

#include "windef.h"

/* They are macros, since code passes both LONG and long, which differ here. */
#define InterlockedIncrement(target) __atomic_add_fetch(target, 1, __ATOMIC_SEQ_CST)
#define InterlockedDecrement(target) __atomic_sub_fetch(target, 1, __ATOMIC_SEQ_CST)
#define InterlockedAdd(target, value) __atomic_add_fetch(target, value, __ATOMIC_SEQ_CST)
#define InterlockedExchange(target, value) __atomic_exchange_n(target, value, __ATOMIC_SEQ_CST)
#define InterlockedExchangeAdd(target, value) __atomic_fetch_add(target, value, __ATOMIC_SEQ_CST)
#define InterlockedAnd(target, value) __atomic_fetch_and(target, value, __ATOMIC_SEQ_CST)
#define InterlockedOr(target, value) __atomic_fetch_or(target, value, __ATOMIC_SEQ_CST)
#define InterlockedXor(target, value) __atomic_fetch_xor(target, value, __ATOMIC_SEQ_CST)
#define InterlockedCompareExchange(target, value, expected) __sync_val_compare_and_swap(target, expected, value)

static __inline__ PVOID InterlockedExchangePointer(PVOID volatile *target, PVOID value) {
    return InterlockedExchange(target, value);
}

static __inline__ PVOID InterlockedCompareExchangePointer(PVOID volatile *target, PVOID value, PVOID expected) {
    return InterlockedCompareExchange(target, value, expected);
}

#define PLACEMAP_BIT_CALLS(suffix, type, width)                                                        \
    static __inline__ BOOLEAN InterlockedBitTestAndSet##suffix(volatile void *base, type bit) {        \
        type mask = (type)1 << bit % width;                                                            \
        return (InterlockedOr((volatile type *)base + bit / width, mask) & mask) != 0;                 \
    }                                                                                                  \
    static __inline__ BOOLEAN InterlockedBitTestAndReset##suffix(volatile void *base, type bit) {      \
        type mask = (type)1 << bit % width;                                                            \
        return (InterlockedAnd((volatile type *)base + bit / width, ~mask) & mask) != 0;               \
    }
PLACEMAP_BIT_CALLS(, ULONG, 32)
PLACEMAP_BIT_CALLS(64, ULONG64, 64)

/* The expected value is replaced by the one that was found. */
static __inline__ BOOLEAN InterlockedCompareExchange128(LONG64 volatile *target, LONG64 high, LONG64 low,
                                                        LONG64 *expected) {
    BOOLEAN equal;
#ifdef __x86_64__
    __asm__ __volatile__("lock cmpxchg16b (%3); sete %0"
                         : "=q"(equal), "+a"(expected[0]), "+d"(expected[1])
                         : "r"(target), "b"(low), "c"(high)
                         : "memory", "cc");
#else
    __extension__ unsigned __int128 wanted, found, value = (unsigned __int128)high << 64 | (ULONG64)low;
    memcpy(&wanted, expected, 16);
    found = __sync_val_compare_and_swap(__extension__(unsigned __int128 volatile *) target, wanted, value);
    memcpy(expected, &found, 16);
    equal = found == wanted;
#endif
    return equal;
}

#define PLACEMAP_SCAN(index, type, mask, bit)          \
    __extension__({                                    \
        type placemap_mask = (type)(mask);             \
        if (placemap_mask) *(index) = (ULONG)(bit);    \
        (BOOLEAN)(placemap_mask != 0);                 \
    })
#define _BitScanForward(index, mask) PLACEMAP_SCAN(index, ULONG, mask, __builtin_ctz(placemap_mask))
#define _BitScanReverse(index, mask) PLACEMAP_SCAN(index, ULONG, mask, 31 - __builtin_clz(placemap_mask))
#define _BitScanForward64(index, mask) PLACEMAP_SCAN(index, ULONG64, mask, __builtin_ctzll(placemap_mask))
#define _BitScanReverse64(index, mask) PLACEMAP_SCAN(index, ULONG64, mask, 63 - __builtin_clzll(placemap_mask))
#define BitScanForward _BitScanForward
#define BitScanReverse _BitScanReverse
#define BitScanForward64 _BitScanForward64
#define BitScanReverse64 _BitScanReverse64
#define __popcnt __builtin_popcount
#define __popcnt64 __builtin_popcountll

#define MemoryBarrier() __atomic_thread_fence(__ATOMIC_SEQ_CST)
#define _ReadWriteBarrier() __atomic_signal_fence(__ATOMIC_SEQ_CST)
#define _ReadBarrier _ReadWriteBarrier
#define _WriteBarrier _ReadWriteBarrier
#ifdef __x86_64__
#define YieldProcessor() __builtin_ia32_pause()
#else
#define YieldProcessor() __extension__({ __asm__ __volatile__("yield"); })
#endif

/* The other spellings. */
#define _InterlockedIncrement InterlockedIncrement
#define InterlockedIncrement64 InterlockedIncrement
#define _InterlockedIncrement64 InterlockedIncrement
#define InterlockedIncrement16 InterlockedIncrement
#define _InterlockedIncrement16 InterlockedIncrement
#define InterlockedIncrementAcquire InterlockedIncrement
#define InterlockedIncrementAcquire64 InterlockedIncrement
#define InterlockedIncrementRelease InterlockedIncrement
#define InterlockedIncrementRelease64 InterlockedIncrement
#define InterlockedIncrementNoFence InterlockedIncrement
#define InterlockedIncrementNoFence64 InterlockedIncrement
#define InterlockedIncrementSizeT InterlockedIncrement
#define _InterlockedDecrement InterlockedDecrement
#define InterlockedDecrement64 InterlockedDecrement
#define _InterlockedDecrement64 InterlockedDecrement
#define InterlockedDecrement16 InterlockedDecrement
#define _InterlockedDecrement16 InterlockedDecrement
#define InterlockedDecrementAcquire InterlockedDecrement
#define InterlockedDecrementAcquire64 InterlockedDecrement
#define InterlockedDecrementRelease InterlockedDecrement
#define InterlockedDecrementRelease64 InterlockedDecrement
#define InterlockedDecrementNoFence InterlockedDecrement
#define InterlockedDecrementNoFence64 InterlockedDecrement
#define InterlockedDecrementSizeT InterlockedDecrement
#define _InterlockedAdd InterlockedAdd
#define InterlockedAdd64 InterlockedAdd
#define _InterlockedAdd64 InterlockedAdd
#define InterlockedAddAcquire InterlockedAdd
#define InterlockedAddAcquire64 InterlockedAdd
#define InterlockedAddRelease InterlockedAdd
#define InterlockedAddRelease64 InterlockedAdd
#define InterlockedAddNoFence InterlockedAdd
#define InterlockedAddNoFence64 InterlockedAdd
#define _InterlockedExchange InterlockedExchange
#define InterlockedExchange64 InterlockedExchange
#define _InterlockedExchange64 InterlockedExchange
#define InterlockedExchange16 InterlockedExchange
#define _InterlockedExchange16 InterlockedExchange
#define InterlockedExchange8 InterlockedExchange
#define _InterlockedExchange8 InterlockedExchange
#define InterlockedExchangeAcquire InterlockedExchange
#define InterlockedExchangeAcquire64 InterlockedExchange
#define InterlockedExchangeNoFence InterlockedExchange
#define InterlockedExchangeNoFence64 InterlockedExchange
#define _InterlockedExchangeAdd InterlockedExchangeAdd
#define InterlockedExchangeAdd64 InterlockedExchangeAdd
#define _InterlockedExchangeAdd64 InterlockedExchangeAdd
#define InterlockedExchangeAdd8 InterlockedExchangeAdd
#define _InterlockedExchangeAdd8 InterlockedExchangeAdd
#define InterlockedExchangeAddAcquire InterlockedExchangeAdd
#define InterlockedExchangeAddAcquire64 InterlockedExchangeAdd
#define InterlockedExchangeAddRelease InterlockedExchangeAdd
#define InterlockedExchangeAddRelease64 InterlockedExchangeAdd
#define InterlockedExchangeAddNoFence InterlockedExchangeAdd
#define InterlockedExchangeAddNoFence64 InterlockedExchangeAdd
#define InterlockedExchangeAddSizeT InterlockedExchangeAdd
#define _InterlockedAnd InterlockedAnd
#define InterlockedAnd64 InterlockedAnd
#define _InterlockedAnd64 InterlockedAnd
#define InterlockedAnd16 InterlockedAnd
#define _InterlockedAnd16 InterlockedAnd
#define InterlockedAnd8 InterlockedAnd
#define _InterlockedAnd8 InterlockedAnd
#define _InterlockedOr InterlockedOr
#define InterlockedOr64 InterlockedOr
#define _InterlockedOr64 InterlockedOr
#define InterlockedOr16 InterlockedOr
#define _InterlockedOr16 InterlockedOr
#define InterlockedOr8 InterlockedOr
#define _InterlockedOr8 InterlockedOr
#define _InterlockedXor InterlockedXor
#define InterlockedXor64 InterlockedXor
#define _InterlockedXor64 InterlockedXor
#define InterlockedXor16 InterlockedXor
#define _InterlockedXor16 InterlockedXor
#define InterlockedXor8 InterlockedXor
#define _InterlockedXor8 InterlockedXor
#define _InterlockedCompareExchange InterlockedCompareExchange
#define InterlockedCompareExchange64 InterlockedCompareExchange
#define _InterlockedCompareExchange64 InterlockedCompareExchange
#define InterlockedCompareExchange16 InterlockedCompareExchange
#define _InterlockedCompareExchange16 InterlockedCompareExchange
#define InterlockedCompareExchange8 InterlockedCompareExchange
#define _InterlockedCompareExchange8 InterlockedCompareExchange
#define InterlockedCompareExchangeAcquire InterlockedCompareExchange
#define InterlockedCompareExchangeAcquire64 InterlockedCompareExchange
#define InterlockedCompareExchangeRelease InterlockedCompareExchange
#define InterlockedCompareExchangeRelease64 InterlockedCompareExchange
#define InterlockedCompareExchangeNoFence InterlockedCompareExchange
#define InterlockedCompareExchangeNoFence64 InterlockedCompareExchange
#define _InterlockedExchangePointer InterlockedExchangePointer
#define _InterlockedCompareExchangePointer InterlockedCompareExchangePointer
#define _InterlockedCompareExchange128 InterlockedCompareExchange128
#define InterlockedCompareExchangePointerAcquire InterlockedCompareExchangePointer
#define InterlockedCompareExchangePointerRelease InterlockedCompareExchangePointer
#define InterlockedCompareExchangePointerNoFence InterlockedCompareExchangePointer
#define _interlockedbittestandset InterlockedBitTestAndSet
#define _interlockedbittestandset64 InterlockedBitTestAndSet64
#define _interlockedbittestandreset InterlockedBitTestAndReset
#define _interlockedbittestandreset64 InterlockedBitTestAndReset64

#endif
