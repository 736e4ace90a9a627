// As Boost does after windows.h: it declares a call with long, and passes it a 32-bit word through a plain pointer.
#include <windows.h>

#include "expect.h"

extern "C" long __cdecl InterlockedExchange(long volatile *, long);
extern "C" long __cdecl InterlockedDecrement(long volatile *);

namespace own {
extern "C" long __cdecl InterlockedOr(long volatile *, long);
}

static __attribute__((noinline)) long exchange(long volatile *target, long value) {
    return InterlockedExchange(target, value) + InterlockedDecrement(target);
}

int main() {
    alignas(8) static int pair[2] = {1, 7};
    long real = 0;
    EXPECT(exchange(reinterpret_cast<long *>(pair), -5) == -5 && pair[0] == -6 && pair[1] == 7);
    EXPECT(InterlockedDecrement(&real) == -1 && real == -1);
    EXPECT(own::InterlockedOr((long *)pair, 1) == -6 && pair[0] == -5 && pair[1] == 7);
    return failures;
}
