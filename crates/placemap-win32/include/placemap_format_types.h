/*
 * Tells the formats of placemap_format.h the types of their values, where Windows' differ from Linux's: a DWORD
 * that a format calls a long, and a path that it calls wide text. Only the Windows path has this, since the names
 * become overloads or macros.
 */
#ifndef PLACEMAP_FORMAT_TYPES_H
#define PLACEMAP_FORMAT_TYPES_H
#pragma GCC system_header

#if !defined(PLACEMAP_FORMAT_H) || !defined(PLACEMAP_AS_WINDOWS) || __SIZEOF_WCHAR_T__ != 4
/* The plain functions stay. */
#elif __cplusplus >= 201103L
extern "C++" {
/* It has at most 32 bits, or points to an int. */
template <class T> struct placemap_is_int { static const unsigned value = sizeof(T) <= 4; };
template <> struct placemap_is_int<int *> { static const unsigned value = 1; };
template <> struct placemap_is_int<unsigned *> { static const unsigned value = 1; };
template <class T> struct placemap_is_int<volatile T *> : placemap_is_int<T *> {};
template <class T> struct placemap_is_narrow_text { static const unsigned value = 0; };
template <> struct placemap_is_narrow_text<char *> { static const unsigned value = 1; };
template <> struct placemap_is_narrow_text<const char *> { static const unsigned value = 1; };

/* A bit for each of the first 32 values, which is set if `Is` holds for it. */
template <template <class> class Is, class... Values> struct placemap_marks { static const unsigned value = 0; };
template <template <class> class Is, class First, class... Rest> struct placemap_marks<Is, First, Rest...> {
    static const unsigned value = Is<First>::value | placemap_marks<Is, Rest...>::value << 1;
};

/* With nothing marked there is no overload, so the compiler checks the values as it does for any `...`. */
template <unsigned marked> struct placemap_if_any { typedef int type; };
template <> struct placemap_if_any<0> {};

#define PLACEMAP_LIST(...) __VA_ARGS__
#define PLACEMAP_TYPED(overload, name, parameters, arguments)                                                   \
    template <class... Values, unsigned ints = placemap_marks<placemap_is_int, Values...>::value,               \
              unsigned texts = placemap_marks<placemap_is_narrow_text, Values...>::value>                       \
    static typename placemap_if_any<ints | texts>::type overload(PLACEMAP_LIST parameters, Values... values) { \
        return placemap_typed_##name(placemap_kinds_of(ints, texts), PLACEMAP_LIST arguments, values...);       \
    }
PLACEMAP_TYPED(placemap_printf, printf, (const char *format), (format))
PLACEMAP_TYPED(placemap_fprintf, fprintf, (struct _IO_FILE *stream, const char *format), (stream, format))
PLACEMAP_TYPED(placemap_wprintf, wprintf, (const wchar_t *format), (format))
PLACEMAP_TYPED(placemap_fwprintf, fwprintf, (struct _IO_FILE *stream, const wchar_t *format), (stream, format))
PLACEMAP_TYPED(placemap_swprintf, swprintf, (wchar_t *to, __SIZE_TYPE__ room, const wchar_t *format), (to, room, format))
PLACEMAP_TYPED(placemap_wscanf, wscanf, (const wchar_t *format), (format))
PLACEMAP_TYPED(placemap_fwscanf, fwscanf, (struct _IO_FILE *stream, const wchar_t *format), (stream, format))
PLACEMAP_TYPED(placemap_swscanf, swscanf, (const wchar_t *text, const wchar_t *format), (text, format))
}

#elif !defined(__cplusplus)
/* The condition promotes a small number or a bit-field, as a call does. */
#define PLACEMAP_IS_INT(value)                                                                         \
    __extension__ _Generic(1 ? (value) : (value), int: 1u, unsigned: 1u, int *: 1u, unsigned *: 1u, \
                           volatile int *: 1u, volatile unsigned *: 1u, default: 0u)
#define PLACEMAP_FOUR(a, b, c, d) \
    (PLACEMAP_IS_INT(a) | PLACEMAP_IS_INT(b) << 1 | PLACEMAP_IS_INT(c) << 2 | PLACEMAP_IS_INT(d) << 3)
#define PLACEMAP_SIXTEEN(format, a, b, c, d, e, f, g, h, i, j, k, l, m, n, o, p, ...)                 \
    (PLACEMAP_FOUR(a, b, c, d) | PLACEMAP_FOUR(e, f, g, h) << 4 | PLACEMAP_FOUR(i, j, k, l) << 8 | \
     PLACEMAP_FOUR(m, n, o, p) << 12)

/* The kinds of the first 16 values behind a format, which is the first argument, the second or the third. */
#define PLACEMAP_KINDS_1(...) \
    placemap_kinds_of(PLACEMAP_SIXTEEN(__VA_ARGS__, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0), 0)
#define PLACEMAP_KINDS_2(first, ...) PLACEMAP_KINDS_1(__VA_ARGS__)
#define PLACEMAP_KINDS_3(first, ...) PLACEMAP_KINDS_2(__VA_ARGS__)

#define placemap_printf(...) placemap_typed_printf(PLACEMAP_KINDS_1(__VA_ARGS__), __VA_ARGS__)
#define placemap_fprintf(...) placemap_typed_fprintf(PLACEMAP_KINDS_2(__VA_ARGS__), __VA_ARGS__)
#define placemap_wprintf(...) placemap_typed_wprintf(PLACEMAP_KINDS_1(__VA_ARGS__), __VA_ARGS__)
#define placemap_fwprintf(...) placemap_typed_fwprintf(PLACEMAP_KINDS_2(__VA_ARGS__), __VA_ARGS__)
#define placemap_swprintf(...) placemap_typed_swprintf(PLACEMAP_KINDS_3(__VA_ARGS__), __VA_ARGS__)
#define placemap_wscanf(...) placemap_typed_wscanf(PLACEMAP_KINDS_1(__VA_ARGS__), __VA_ARGS__)
#define placemap_fwscanf(...) placemap_typed_fwscanf(PLACEMAP_KINDS_2(__VA_ARGS__), __VA_ARGS__)
#define placemap_swscanf(...) placemap_typed_swscanf(PLACEMAP_KINDS_2(__VA_ARGS__), __VA_ARGS__)
#endif

#endif
