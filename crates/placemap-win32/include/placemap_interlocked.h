/* The Interlocked family. Every form is a full barrier, whatever its suffix. */
#if !defined(PLACEMAP_INTERLOCKED_H) && defined(PLACEMAP_COMPANIONS)
#define PLACEMAP_INTERLOCKED_H
#pragma GCC system_header

#include "placemap_interlocked_symbols.h"
#include "placemap_scans.h"
#include "placemap_types.h"
#include "placemap_word.h"

/* Defines an operation for every width. `result` is an expression of `at`, `value` and `expected`. */
#define PLACEMAP_OPERATION(operation, result)                                                    \
    PLACEMAP_INLINE LONG64 placemap_do_##operation(placemap_word word, LONG64 one, LONG64 two) { \
        PLACEMAP_IF_WIDTH(INT8, result)                                                          \
        PLACEMAP_IF_WIDTH(SHORT, result)                                                         \
        PLACEMAP_IF_WIDTH(LONG, result)                                                          \
        PLACEMAP_IF_WIDTH(LONG64, result)                                                        \
        __builtin_trap();                                                                        \
    }
#define PLACEMAP_IF_WIDTH(type, result)                                           \
    if (word.width == sizeof(type)) {                                             \
        volatile type *at = (volatile type *)word.at;                             \
        __attribute__((__unused__)) type value = (type)one, expected = (type)two; \
        return result;                                                            \
    }
PLACEMAP_OPERATION(Increment, __atomic_add_fetch(at, 1, __ATOMIC_SEQ_CST))
PLACEMAP_OPERATION(Decrement, __atomic_sub_fetch(at, 1, __ATOMIC_SEQ_CST))
PLACEMAP_OPERATION(Add, __atomic_add_fetch(at, value, __ATOMIC_SEQ_CST))
PLACEMAP_OPERATION(Exchange, __atomic_exchange_n(at, value, __ATOMIC_SEQ_CST))
PLACEMAP_OPERATION(ExchangeAdd, __atomic_fetch_add(at, value, __ATOMIC_SEQ_CST))
PLACEMAP_OPERATION(And, __atomic_fetch_and(at, value, __ATOMIC_SEQ_CST))
PLACEMAP_OPERATION(Or, __atomic_fetch_or(at, value, __ATOMIC_SEQ_CST))
PLACEMAP_OPERATION(Xor, __atomic_fetch_xor(at, value, __ATOMIC_SEQ_CST))
PLACEMAP_OPERATION(CompareExchange, __sync_val_compare_and_swap(at, expected, value))

/* Windows code subtracts a DWORD from a long by adding its negation. */
#ifdef PLACEMAP_AS_WINDOWS
#define PLACEMAP_ADDEND(is_for_long, value) ((is_for_long) && sizeof((value) + 0) == 4 ? (LONG)(LONG64)(value) : (LONG64)(value))
#else
#define PLACEMAP_ADDEND(is_for_long, value) (LONG64)(value)
#endif

#ifdef __cplusplus
/*
 * They are templates, which give way to a program's own declarations. As on Windows, the result
 * has the target's type. `count` is the number of values that it takes, or SUM for one that it adds.
 */
#define PLACEMAP_TEMPLATE_0 template <class T> inline __attribute__((__always_inline__, __artificial__))
#define PLACEMAP_TEMPLATE_1 template <class T, class V> inline __attribute__((__always_inline__, __artificial__))
#define PLACEMAP_TEMPLATE_2 template <class T, class V, class E> inline __attribute__((__always_inline__, __artificial__))
#define PLACEMAP_TEMPLATE_SUM PLACEMAP_TEMPLATE_1
#define PLACEMAP_VALUES_0
#define PLACEMAP_VALUES_1 , V value
#define PLACEMAP_VALUES_2 , V value, E expected
#define PLACEMAP_VALUES_SUM PLACEMAP_VALUES_1
#define PLACEMAP_PASSED_SUM PLACEMAP_ADDEND(placemap_pointee<T>::is_long && !placemap_pointee<T>::is_unsigned_long, value), 0
#define PLACEMAP_PASSED_0 0, 0
#define PLACEMAP_PASSED_1 (LONG64) value, 0
#define PLACEMAP_PASSED_2 (LONG64) value, (LONG64)expected

#define PLACEMAP_LONG_CALL(operation, count)                                                                \
    PLACEMAP_TEMPLATE_##count T Interlocked##operation(placemap_measured<T> target PLACEMAP_VALUES_##count, \
                                                       typename placemap_pointee<T>::form written) {        \
        placemap_word word = placemap_target_word(target.at, target.room, written.form);                    \
        return placemap_result<T>(word, placemap_do_##operation(word, PLACEMAP_PASSED_##count));            \
    }                                                                                                       \
    PLACEMAP_TEMPLATE_##count T Interlocked##operation(volatile T *at PLACEMAP_VALUES_##count,              \
                                                       typename placemap_pointee<T>::form written) {        \
        placemap_word word = placemap_target_word(at, SIZE_MAX, written.form);                              \
        return placemap_result<T>(word, placemap_do_##operation(word, PLACEMAP_PASSED_##count));            \
    }
#define PLACEMAP_SIZED_CALL(operation, bits, count)                                                    \
    PLACEMAP_TEMPLATE_##count T Interlocked##operation##bits(volatile T *at PLACEMAP_VALUES_##count) { \
        return (T)placemap_do_##operation(placemap_word_of(at, sizeof *at), PLACEMAP_PASSED_##count);  \
    }
#else
/* As on Windows, the result is signed. */
#define PLACEMAP_LONG_CALL(operation, target, text, value, expected)                                          \
    __extension__({                                                                                           \
        (PLACEMAP_RESULT(target))                                                                             \
            placemap_do_##operation(PLACEMAP_TARGET_WORD(target, text), (LONG64)(value), (LONG64)(expected)); \
    })
#define PLACEMAP_TARGET_WORD(target, text)                                                                                \
    __builtin_choose_expr(PLACEMAP_POINTS_TO_LONG(target),                                                                \
                          (PLACEMAP_CHECK(text), placemap_long_word(target, PLACEMAP_ROOM(target), PLACEMAP_FORM(text))), \
                          placemap_word_of(target, PLACEMAP_WIDTH(target, LONG)))
#define PLACEMAP_SIZED_CALL(operation, type, target, value, expected)                                                             \
    __extension__({                                                                                                               \
        (PLACEMAP_SIZED_RESULT(type, target))                                                                                     \
            placemap_do_##operation(placemap_word_of(target, PLACEMAP_WIDTH(target, type)), (LONG64)(value), (LONG64)(expected)); \
    })
#ifdef PLACEMAP_AS_WINDOWS
#define PLACEMAP_RESULT(target)                                                               \
    __typeof__(_Generic(PLACEMAP_POINTEE(target), unsigned long: 0L, unsigned long long: 0LL, \
                        default: __builtin_choose_expr(sizeof PLACEMAP_POINTEE(target) == 8, PLACEMAP_POINTEE(target), 0)))
#define PLACEMAP_SIZED_RESULT(type, target) type
#else
#define PLACEMAP_RESULT(target) \
    __typeof__(__builtin_choose_expr(PLACEMAP_POINTS_TO(target, DWORD), 0, (PLACEMAP_SIZED_RESULT(LONG, target))0))
#define PLACEMAP_SIZED_RESULT(type, target) \
    __typeof__(__builtin_choose_expr(PLACEMAP_POINTS_TO(target, void), (type)0, PLACEMAP_POINTEE(target)))
#endif
#endif

#ifdef __cplusplus
extern "C++" {
template <class T> inline __attribute__((__always_inline__, __artificial__))
placemap_word placemap_target_word(volatile T *at, size_t room, int form) {
    return placemap_pointee<T>::is_long ? placemap_long_word(at, room, form) : placemap_word_of(at, sizeof(T));
}

template <class T> inline __attribute__((__always_inline__)) T placemap_result(placemap_word word, LONG64 result) {
    return (T)(placemap_pointee<T>::is_unsigned_long && word.width == 4 ? (LONG64)(ULONG)result : result);
}

PLACEMAP_LONG_CALL(Increment, 0)
PLACEMAP_LONG_CALL(Decrement, 0)
PLACEMAP_LONG_CALL(Add, SUM)
PLACEMAP_LONG_CALL(Exchange, 1)
PLACEMAP_LONG_CALL(ExchangeAdd, SUM)
PLACEMAP_LONG_CALL(And, 1)
PLACEMAP_LONG_CALL(Or, 1)
PLACEMAP_LONG_CALL(Xor, 1)
PLACEMAP_LONG_CALL(CompareExchange, 2)
PLACEMAP_SIZED_CALL(Increment, 64, 0)
PLACEMAP_SIZED_CALL(Increment, 16, 0)
PLACEMAP_SIZED_CALL(Decrement, 64, 0)
PLACEMAP_SIZED_CALL(Decrement, 16, 0)
PLACEMAP_SIZED_CALL(Add, 64, 1)
PLACEMAP_SIZED_CALL(Exchange, 64, 1)
PLACEMAP_SIZED_CALL(Exchange, 16, 1)
PLACEMAP_SIZED_CALL(Exchange, 8, 1)
PLACEMAP_SIZED_CALL(ExchangeAdd, 64, 1)
PLACEMAP_SIZED_CALL(ExchangeAdd, 8, 1)
PLACEMAP_SIZED_CALL(And, 64, 1)
PLACEMAP_SIZED_CALL(And, 16, 1)
PLACEMAP_SIZED_CALL(And, 8, 1)
PLACEMAP_SIZED_CALL(Or, 64, 1)
PLACEMAP_SIZED_CALL(Or, 16, 1)
PLACEMAP_SIZED_CALL(Or, 8, 1)
PLACEMAP_SIZED_CALL(Xor, 64, 1)
PLACEMAP_SIZED_CALL(Xor, 16, 1)
PLACEMAP_SIZED_CALL(Xor, 8, 1)
PLACEMAP_SIZED_CALL(CompareExchange, 64, 2)
PLACEMAP_SIZED_CALL(CompareExchange, 16, 2)
PLACEMAP_SIZED_CALL(CompareExchange, 8, 2)
}

#define InterlockedIncrement(target) InterlockedIncrement(PLACEMAP_TARGET(target), PLACEMAP_FORM_OF(target))
#define InterlockedDecrement(target) InterlockedDecrement(PLACEMAP_TARGET(target), PLACEMAP_FORM_OF(target))
#define InterlockedAdd(target, ...) InterlockedAdd(PLACEMAP_TARGET(target), __VA_ARGS__, PLACEMAP_FORM_OF(target))
#define InterlockedExchange(target, ...) InterlockedExchange(PLACEMAP_TARGET(target), __VA_ARGS__, PLACEMAP_FORM_OF(target))
#define InterlockedExchangeAdd(target, ...) InterlockedExchangeAdd(PLACEMAP_TARGET(target), __VA_ARGS__, PLACEMAP_FORM_OF(target))
#define InterlockedAnd(target, ...) InterlockedAnd(PLACEMAP_TARGET(target), __VA_ARGS__, PLACEMAP_FORM_OF(target))
#define InterlockedOr(target, ...) InterlockedOr(PLACEMAP_TARGET(target), __VA_ARGS__, PLACEMAP_FORM_OF(target))
#define InterlockedXor(target, ...) InterlockedXor(PLACEMAP_TARGET(target), __VA_ARGS__, PLACEMAP_FORM_OF(target))
#define InterlockedCompareExchange(target, ...) InterlockedCompareExchange(PLACEMAP_TARGET(target), __VA_ARGS__, PLACEMAP_FORM_OF(target))
#define InterlockedIncrement64 InterlockedIncrement64
#define InterlockedIncrement16 InterlockedIncrement16
#define InterlockedDecrement64 InterlockedDecrement64
#define InterlockedDecrement16 InterlockedDecrement16
#define InterlockedAdd64 InterlockedAdd64
#define InterlockedExchange64 InterlockedExchange64
#define InterlockedExchange16 InterlockedExchange16
#define InterlockedExchange8 InterlockedExchange8
#define InterlockedExchangeAdd64 InterlockedExchangeAdd64
#define InterlockedExchangeAdd8 InterlockedExchangeAdd8
#define InterlockedAnd64 InterlockedAnd64
#define InterlockedAnd16 InterlockedAnd16
#define InterlockedAnd8 InterlockedAnd8
#define InterlockedOr64 InterlockedOr64
#define InterlockedOr16 InterlockedOr16
#define InterlockedOr8 InterlockedOr8
#define InterlockedXor64 InterlockedXor64
#define InterlockedXor16 InterlockedXor16
#define InterlockedXor8 InterlockedXor8
#define InterlockedCompareExchange64 InterlockedCompareExchange64
#define InterlockedCompareExchange16 InterlockedCompareExchange16
#define InterlockedCompareExchange8 InterlockedCompareExchange8
#else
#define InterlockedIncrement(target) PLACEMAP_LONG_CALL(Increment, target, #target, 0, 0)
#define InterlockedDecrement(target) PLACEMAP_LONG_CALL(Decrement, target, #target, 0, 0)
#define InterlockedAdd(target, value) \
    PLACEMAP_LONG_CALL(Add, target, #target, PLACEMAP_ADDEND(PLACEMAP_POINTS_TO(target, long), value), 0)
#define InterlockedExchange(target, value) PLACEMAP_LONG_CALL(Exchange, target, #target, value, 0)
#define InterlockedExchangeAdd(target, value) \
    PLACEMAP_LONG_CALL(ExchangeAdd, target, #target, PLACEMAP_ADDEND(PLACEMAP_POINTS_TO(target, long), value), 0)
#define InterlockedAnd(target, value) PLACEMAP_LONG_CALL(And, target, #target, value, 0)
#define InterlockedOr(target, value) PLACEMAP_LONG_CALL(Or, target, #target, value, 0)
#define InterlockedXor(target, value) PLACEMAP_LONG_CALL(Xor, target, #target, value, 0)
#define InterlockedCompareExchange(target, value, expected) PLACEMAP_LONG_CALL(CompareExchange, target, #target, value, expected)
#define InterlockedIncrement64(target) PLACEMAP_SIZED_CALL(Increment, LONG64, target, 0, 0)
#define InterlockedIncrement16(target) PLACEMAP_SIZED_CALL(Increment, SHORT, target, 0, 0)
#define InterlockedDecrement64(target) PLACEMAP_SIZED_CALL(Decrement, LONG64, target, 0, 0)
#define InterlockedDecrement16(target) PLACEMAP_SIZED_CALL(Decrement, SHORT, target, 0, 0)
#define InterlockedAdd64(target, value) PLACEMAP_SIZED_CALL(Add, LONG64, target, value, 0)
#define InterlockedExchange64(target, value) PLACEMAP_SIZED_CALL(Exchange, LONG64, target, value, 0)
#define InterlockedExchange16(target, value) PLACEMAP_SIZED_CALL(Exchange, SHORT, target, value, 0)
#define InterlockedExchange8(target, value) PLACEMAP_SIZED_CALL(Exchange, INT8, target, value, 0)
#define InterlockedExchangeAdd64(target, value) PLACEMAP_SIZED_CALL(ExchangeAdd, LONG64, target, value, 0)
#define InterlockedExchangeAdd8(target, value) PLACEMAP_SIZED_CALL(ExchangeAdd, INT8, target, value, 0)
#define InterlockedAnd64(target, value) PLACEMAP_SIZED_CALL(And, LONG64, target, value, 0)
#define InterlockedAnd16(target, value) PLACEMAP_SIZED_CALL(And, SHORT, target, value, 0)
#define InterlockedAnd8(target, value) PLACEMAP_SIZED_CALL(And, INT8, target, value, 0)
#define InterlockedOr64(target, value) PLACEMAP_SIZED_CALL(Or, LONG64, target, value, 0)
#define InterlockedOr16(target, value) PLACEMAP_SIZED_CALL(Or, SHORT, target, value, 0)
#define InterlockedOr8(target, value) PLACEMAP_SIZED_CALL(Or, INT8, target, value, 0)
#define InterlockedXor64(target, value) PLACEMAP_SIZED_CALL(Xor, LONG64, target, value, 0)
#define InterlockedXor16(target, value) PLACEMAP_SIZED_CALL(Xor, SHORT, target, value, 0)
#define InterlockedXor8(target, value) PLACEMAP_SIZED_CALL(Xor, INT8, target, value, 0)
#define InterlockedCompareExchange64(target, value, expected) PLACEMAP_SIZED_CALL(CompareExchange, LONG64, target, value, expected)
#define InterlockedCompareExchange16(target, value, expected) PLACEMAP_SIZED_CALL(CompareExchange, SHORT, target, value, expected)
#define InterlockedCompareExchange8(target, value, expected) PLACEMAP_SIZED_CALL(CompareExchange, INT8, target, value, expected)
#endif

PLACEMAP_BEGIN

PLACEMAP_CALL(PVOID, InterlockedExchangePointer, (PVOID volatile *target, PVOID value));
PLACEMAP_INLINE PVOID InterlockedExchangePointer(PVOID volatile *target, PVOID value) {
    return __atomic_exchange_n(target, value, __ATOMIC_SEQ_CST);
}

PLACEMAP_CALL(PVOID, InterlockedCompareExchangePointer, (PVOID volatile *target, PVOID value, PVOID expected));
PLACEMAP_INLINE PVOID InterlockedCompareExchangePointer(PVOID volatile *target, PVOID value, PVOID expected) {
    return __sync_val_compare_and_swap(target, expected, value);
}

PLACEMAP_END

#define PLACEMAP_BIT_CALLS(suffix, type, width)                                                   \
    static __inline__ BOOLEAN InterlockedBitTestAndSet##suffix(volatile void *base, type bit) {   \
        type mask = (type)1 << bit % width;                                                       \
        return (__sync_fetch_and_or((volatile type *)base + bit / width, mask) & mask) != 0;      \
    }                                                                                             \
    static __inline__ BOOLEAN InterlockedBitTestAndReset##suffix(volatile void *base, type bit) { \
        type mask = (type)1 << bit % width;                                                       \
        return (__sync_fetch_and_and((volatile type *)base + bit / width, ~mask) & mask) != 0;    \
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

#define MemoryBarrier() __atomic_thread_fence(__ATOMIC_SEQ_CST)
#define _ReadWriteBarrier() __atomic_signal_fence(__ATOMIC_SEQ_CST)
#define _ReadBarrier _ReadWriteBarrier
#define _WriteBarrier _ReadWriteBarrier
#ifdef __x86_64__
#define YieldProcessor() __builtin_ia32_pause()
#else
#define YieldProcessor() __extension__({ __asm__ __volatile__("yield"); })
#endif

#include "placemap_spellings.h"

#endif
