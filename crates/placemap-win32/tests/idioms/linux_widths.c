/* Code that keeps Linux's macros gets the width and the type of what it passes. Only with: companions */
#include <windows.h>

#include "expect.h"

static __attribute__((noinline)) void through_pointers(volatile intptr_t *word, unsigned long *index) {
    *word = (intptr_t)word;
    EXPECT(InterlockedExchange(word, 0) == (intptr_t)word && *word == 0);
    EXPECT(InterlockedDecrement((volatile long *)word) == -1 && *word == -1);
    EXPECT(_BitScanForward((unsigned long *)index, 8) && *index == 3);
}

int main(void) {
    volatile intptr_t word;
    unsigned long index = ~0UL;
    volatile USHORT small = 40000;
    void *volatile pointer = &index;
    static struct { DWORD word, neighbour; } pair = {0, 7};

    through_pointers(&word, &index);
    EXPECT(InterlockedCompareExchange16(&small, 1, 40000) == 40000 && InterlockedExchange64(&pointer, NULL) == &index);
    EXPECT(InterlockedExchange(&small, 40000) == 1 && InterlockedIncrement(&small) == 40001);
    /* The compiler sees that this object is smaller. */
    EXPECT(InterlockedExchange((long *)&pair.word, -1) == 0 && pair.neighbour == 7);
    return failures;
}
