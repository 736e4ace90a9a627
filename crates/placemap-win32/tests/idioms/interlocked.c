/* Widths and results of the Interlocked and _BitScan calls. */
#include <windows.h>

#include "expect.h"

#ifdef __cplusplus
#define GLOBAL ::
#else
#define GLOBAL
#endif
#define THROUGH_A_MACRO(target) InterlockedDecrement((target))

struct words {
    volatile DWORD word, neighbour;
    volatile long real;
    unsigned long index;
};

/* Every operation takes the word below zero or back, and leaves the neighbour as it is. */
#define EACH_OPERATION(target, value, is_intact)                                                          \
    do {                                                                                                  \
        EXPECT(GLOBAL InterlockedDecrement(target) == -1 && value == -1 && is_intact);                    \
        EXPECT(GLOBAL _InterlockedIncrement(target) == 0 && value == 0 && is_intact);                     \
        EXPECT(GLOBAL InterlockedExchange(target, -5) == 0 && value == -5 && is_intact);                  \
        EXPECT(GLOBAL InterlockedCompareExchange(target, 3, 9) == -5 && value == -5 && is_intact);        \
        EXPECT(GLOBAL InterlockedCompareExchangeAcquire(target, 3, -5) == -5 && value == 3 && is_intact); \
        EXPECT(GLOBAL InterlockedExchangeAdd(target, -4) == 3 && value == -1 && is_intact);               \
        EXPECT(GLOBAL InterlockedAnd(target, 6) == -1 && value == 6 && is_intact);                        \
        EXPECT(GLOBAL InterlockedXor(target, -1) == 6 && value == -7 && is_intact);                       \
        EXPECT(GLOBAL InterlockedOr(target, 2) == -7 && value == -5 && is_intact);                        \
        EXPECT(GLOBAL InterlockedAdd(target, 5) == 0 && value == 0 && is_intact);                         \
    } while (0)

static __attribute__((noinline)) void through_pointers(struct words *words, DWORD *pair, DWORD neighbour) {
    words->neighbour = pair[1] = neighbour;
    EACH_OPERATION((volatile long *)&words->word, (LONG)words->word, words->neighbour == neighbour);
    EACH_OPERATION((long *)pair, (LONG)pair[0], pair[1] == neighbour);
    EACH_OPERATION(&((long volatile *)pair)[0], (LONG)pair[0], pair[1] == neighbour);
#ifdef __cplusplus
    EACH_OPERATION(reinterpret_cast<volatile long *>(pair), (LONG)pair[0], pair[1] == neighbour);
    EXPECT(InterlockedExchange(reinterpret_cast<unsigned long *>(pair), 0) == 0 && pair[1] == neighbour);
    EXPECT(_BitScanForward(reinterpret_cast<unsigned long *>(pair), 1) && pair[1] == neighbour);
#endif
    EACH_OPERATION(&words->real, words->real, 1);
    EXPECT(THROUGH_A_MACRO(&words->real) == -1 && words->real == -1);
    words->real = 0;

    words->index = ~0UL;
    EXPECT(GLOBAL BitScanForward(&words->index, 0x50) && words->index == 4);
    EXPECT(GLOBAL _BitScanReverse((unsigned long *)pair, 0x50) && pair[0] == 6 && pair[1] == neighbour);
    pair[0] = 0;
}

/* Code declares the intrinsics again. */
#ifdef __cplusplus
extern "C" long __cdecl _InterlockedExchange(long volatile *target, long value);
extern "C" long __cdecl _InterlockedExchange(long volatile *, long);
extern "C" unsigned char _BitScanForward(unsigned long *index, unsigned long mask);
#endif

/* In C such a function may not refer to a static one. */
FORCEINLINE long next(struct words *words) { return InterlockedIncrement(&words->real); }

int main(void) {
    static struct words words;
    static DECLSPEC_ALIGN(8) DWORD pair[2];
    volatile long real = 0;
    volatile LONG plain = 0;
    volatile DWORD count = 0;
    volatile UINT64 big = 0xFFFFFFFF;
    volatile SHORT small = 0;
    DWORD index = 9;

    through_pointers(&words, pair, 0);
    through_pointers(&words, pair, 0xFFFFFFFF);
    through_pointers(&words, pair, 7);
    EACH_OPERATION((long *)&pair[0], (LONG)pair[0], pair[1] == 7);
    EACH_OPERATION(&plain, plain, 1);
    EACH_OPERATION(&real, real, 1);
    EACH_OPERATION((volatile long *)&real, real, 1);
    EXPECT(next(&words) == 1);
    real = 10;
    EXPECT(InterlockedExchangeAdd(&real, -index) == 10 && real == 1);
    real = 1L << 40;
    EXPECT(InterlockedExchange(&real, 0) == 1L << 40 && real == 0);

#ifdef __cplusplus
    EACH_OPERATION(reinterpret_cast<volatile long *>(&words.word), (LONG)words.word, words.neighbour == 7);
    EXPECT(InterlockedDecrement(&count) == 0xFFFFFFFF && InterlockedIncrement(&big) == 1ULL << 32);
#else
    EXPECT(InterlockedDecrement(&count) < 0 && InterlockedIncrement((PVOID)&count) == 0);
    EXPECT(InterlockedIncrement64(&big) == 1LL << 32);
#endif
    EXPECT(InterlockedExchange64(&big, 0) == 1LL << 32 && (LONG64)InterlockedDecrement64(&big) < 0);
    EXPECT(InterlockedDecrement16(&small) == -1 && sizeof InterlockedDecrement16(&small) == 2);
    EXPECT(sizeof InterlockedIncrement(&plain) == 4 && sizeof _BitScanForward(&index, 1) == 1);
    InterlockedIncrement(&plain);

    EXPECT(!_BitScanForward(&index, (DWORD64)1 << 32 >> plain << 1) && index == 9);
    EXPECT(GLOBAL _BitScanReverse64(&index, 1ULL << 40) && index == 40);
    return failures;
}
