/* What code uses where _M_X64 is defined. */
#include <intrin.h>

#include "expect.h"

int main(void) {
    unsigned char from[4] = {1, 2, 3, 4}, to[4] = {0};
#ifdef _M_X64
    int registers[4];
    unsigned a, b, c, d;
    __cpuid(registers, 0);
    __cpuid(0, a, b, c, d);
    EXPECT(a > 0 && registers[0] == (int)a && registers[1] == (int)b && registers[2] == (int)c && registers[3] == (int)d);
    __stosb(from, 9, 2);
    __movsb(to, from, 3);
#else
    memset(from, 9, 2);
    memcpy(to, from, 3);
#endif
    EXPECT(!memcmp(to, "\11\11\3", 4));
    return failures;
}
