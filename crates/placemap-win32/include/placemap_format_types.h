/*
 * Tells the wide formats the types of their values, where Windows' differ from Linux's: a DWORD that is scanned
 * as a long, and a path that is printed as wide text. Only the Windows path has this, since the names become
 * overloads or macros.
 */
#ifndef PLACEMAP_FORMAT_TYPES_H
#define PLACEMAP_FORMAT_TYPES_H
#pragma GCC system_header

#if !defined(PLACEMAP_FORMAT_H) || !defined(PLACEMAP_AS_WINDOWS) || __SIZEOF_WCHAR_T__ != 4
/* The plain functions stay. */
#elif __cplusplus >= 201103L
extern "C++" {
template <class T> struct placemap_is_int_place { static const unsigned value = 0; };
template <> struct placemap_is_int_place<int *> { static const unsigned value = 1; };
template <> struct placemap_is_int_place<unsigned *> { static const unsigned value = 1; };
template <class T> struct placemap_is_int_place<volatile T *> : placemap_is_int_place<T *> {};
template <class T> struct placemap_is_narrow_text { static const unsigned value = 0; };
template <> struct placemap_is_narrow_text<char *> { static const unsigned value = 1; };
template <> struct placemap_is_narrow_text<const char *> { static const unsigned value = 1; };

/* A bit for each of the first 31 values, which is set if `Is` holds for it. */
template <template <class> class Is, class... Values> struct placemap_marks { static const unsigned value = 0; };
template <template <class> class Is, class First, class... Rest> struct placemap_marks<Is, First, Rest...> {
    static const unsigned value = (Is<First>::value | placemap_marks<Is, Rest...>::value << 1) & 0x7FFFFFFF;
};

template <class T> struct placemap_is_class { static const unsigned value = __is_class(T); };

/* With nothing marked, or with a class, there is no overload. The compiler then checks the values as for any `...`. */
template <bool is_wanted> struct placemap_if { typedef int type; };
template <> struct placemap_if<false> {};

#define PLACEMAP_LIST(...) __VA_ARGS__
#define PLACEMAP_OVERLOAD(overload, typed, Is, parameters, arguments)                                        \
    template <class... Values, unsigned marked = placemap_marks<Is, Values...>::value>                       \
    static typename placemap_if<marked != 0 && !placemap_marks<placemap_is_class, Values...>::value>::type \
    overload(PLACEMAP_LIST parameters, Values... values) {                                                   \
        return typed(marked, PLACEMAP_LIST arguments, values...);                                            \
    }
#define PLACEMAP_TYPED(name, ...) PLACEMAP_OVERLOAD(placemap_##name, placemap_typed_##name, __VA_ARGS__)
PLACEMAP_TYPED(wprintf, placemap_is_narrow_text, (const wchar_t *format), (format))
PLACEMAP_TYPED(fwprintf, placemap_is_narrow_text, (struct _IO_FILE *stream, const wchar_t *format), (stream, format))
PLACEMAP_TYPED(swprintf, placemap_is_narrow_text, (wchar_t *to, __SIZE_TYPE__ room, const wchar_t *format),
               (to, room, format))
PLACEMAP_TYPED(wscanf, placemap_is_int_place, (const wchar_t *format), (format))
PLACEMAP_TYPED(fwscanf, placemap_is_int_place, (struct _IO_FILE *stream, const wchar_t *format), (stream, format))
PLACEMAP_TYPED(swscanf, placemap_is_int_place, (const wchar_t *text, const wchar_t *format), (text, format))
}

#elif !defined(__cplusplus)
/* A bit for each of the first 16 values behind the format, which is set if it points to 32 bits. */
#define PLACEMAP_INT_PLACES(...) PLACEMAP_SIXTEEN(__VA_ARGS__, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0)
#define PLACEMAP_SIXTEEN(format, a, b, c, d, e, f, g, h, i, j, k, l, m, n, o, p, ...)                 \
    (PLACEMAP_FOUR(a, b, c, d) | PLACEMAP_FOUR(e, f, g, h) << 4 | PLACEMAP_FOUR(i, j, k, l) << 8 | \
     PLACEMAP_FOUR(m, n, o, p) << 12)
#define PLACEMAP_FOUR(a, b, c, d) (PLACEMAP_ONE(a) | PLACEMAP_ONE(b) << 1 | PLACEMAP_ONE(c) << 2 | PLACEMAP_ONE(d) << 3)
#define PLACEMAP_ONE(value) \
    __extension__ _Generic((value), int *: 1u, unsigned *: 1u, volatile int *: 1u, volatile unsigned *: 1u, default: 0u)

#define placemap_wscanf(...) placemap_typed_wscanf(PLACEMAP_INT_PLACES(__VA_ARGS__), __VA_ARGS__)
#define placemap_fwscanf(stream, ...) placemap_typed_fwscanf(PLACEMAP_INT_PLACES(__VA_ARGS__), stream, __VA_ARGS__)
#define placemap_swscanf(text, ...) placemap_typed_swscanf(PLACEMAP_INT_PLACES(__VA_ARGS__), text, __VA_ARGS__)
#endif

#endif
