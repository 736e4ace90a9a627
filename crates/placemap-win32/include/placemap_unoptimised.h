/*
 * For placemap_seh.h, with GCC. Some inline functions of the system's headers count on being optimised,
 * and this lets a function that is not call them all the same.
 */
#pragma GCC system_header

/* The fortified calls keep their dead branches, which call functions that the compiler complains of. */
#if defined(__USE_FORTIFY_LEVEL) && __USE_FORTIFY_LEVEL > 0
#define PLACEMAP_NEVER_CALLED(name) extern __inline__ __attribute__((__always_inline__, __gnu_inline__)) void name(void) {}
PLACEMAP_BEGIN
PLACEMAP_NEVER_CALLED(__open_too_many_args)
PLACEMAP_NEVER_CALLED(__open_missing_mode)
PLACEMAP_NEVER_CALLED(__open64_too_many_args)
PLACEMAP_NEVER_CALLED(__open64_missing_mode)
PLACEMAP_NEVER_CALLED(__openat_too_many_args)
PLACEMAP_NEVER_CALLED(__openat_missing_mode)
PLACEMAP_NEVER_CALLED(__openat64_too_many_args)
PLACEMAP_NEVER_CALLED(__openat64_missing_mode)
PLACEMAP_NEVER_CALLED(__mq_open_wrong_number_of_args)
PLACEMAP_NEVER_CALLED(__mq_open_missing_mode_and_attr)
PLACEMAP_END
#pragma GCC diagnostic ignored "-Wattribute-warning"
#endif

/* These intrinsics compute with a constant. Headers that are read later define them as macros themselves. */
#if defined(_XMMINTRIN_H_INCLUDED) && !defined(_mm_prefetch)
#define _mm_prefetch(address, hint) __builtin_prefetch((address), (hint) >> 2 & 1, (hint) & 3)
#endif
#if defined(_EMMINTRIN_H_INCLUDED) && !defined(_mm_slli_si128)
#define _mm_slli_si128(vector, bytes) ((__m128i)__builtin_ia32_pslldqi128((vector), 8 * (bytes)))
#define _mm_srli_si128(vector, bytes) ((__m128i)__builtin_ia32_psrldqi128((vector), 8 * (bytes)))
#define _mm_bslli_si128 _mm_slli_si128
#define _mm_bsrli_si128 _mm_srli_si128
#endif
#if defined(_TMMINTRIN_H_INCLUDED) && !defined(_mm_alignr_epi8)
#define _mm_alignr_epi8(high, low, bytes) ((__m128i)__builtin_ia32_palignr128((__v2di)(high), (__v2di)(low), 8 * (bytes)))
#endif
#if defined(_AVX2INTRIN_H_INCLUDED) && !defined(_mm256_alignr_epi8)
#define _mm256_slli_si256(vector, bytes) ((__m256i)__builtin_ia32_pslldqi256((vector), 8 * (bytes)))
#define _mm256_srli_si256(vector, bytes) ((__m256i)__builtin_ia32_psrldqi256((vector), 8 * (bytes)))
#define _mm256_bslli_epi128 _mm256_slli_si256
#define _mm256_bsrli_epi128 _mm256_srli_si256
#define _mm256_alignr_epi8(high, low, bytes) ((__m256i)__builtin_ia32_palignr256((__v4di)(high), (__v4di)(low), 8 * (bytes)))
#endif
