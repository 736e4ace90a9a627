/* The intrinsics that allocators use where _M_X64 is defined. Private to intrin.h. */
#if defined(PLACEMAP_AS_WINDOWS) && defined(__x86_64__) && !defined(PLACEMAP_INTRINSICS_H)
#define PLACEMAP_INTRINSICS_H
#pragma GCC system_header

#include <cpuid.h>

static __inline__ void __movsb(unsigned char *to, const unsigned char *from, __SIZE_TYPE__ count) {
    __asm__ __volatile__("rep movsb" : "+D"(to), "+S"(from), "+c"(count) : : "memory");
}

static __inline__ void __stosb(unsigned char *to, unsigned char value, __SIZE_TYPE__ count) {
    __asm__ __volatile__("rep stosb" : "+D"(to), "+c"(count) : "a"(value) : "memory");
}

static __inline__ void placemap_cpuidex(int registers[4], int leaf, int part) {
    __cpuid_count(leaf, part, registers[0], registers[1], registers[2], registers[3]);
}
#define __cpuidex placemap_cpuidex

/* Microsoft's takes two arguments, and that of cpuid.h five. */
#undef __cpuid
#define __cpuid(...) PLACEMAP_SIXTH(__VA_ARGS__, PLACEMAP_CPUID_5, ~, ~, PLACEMAP_CPUID_2, ~)(__VA_ARGS__)
#define PLACEMAP_SIXTH(a, b, c, d, e, sixth, ...) sixth
#define PLACEMAP_CPUID_2(registers, leaf) placemap_cpuidex(registers, leaf, 0)
#define PLACEMAP_CPUID_5(leaf, a, b, c, d) __cpuid_count(leaf, 0, a, b, c, d)

#endif
