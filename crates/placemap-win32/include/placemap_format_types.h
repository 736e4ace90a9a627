/*
 * Tells the formats of placemap_format.h the types of their values, where Windows' differ from Linux's. A format's
 * long may be a DWORD or a uint64_t, and its wide text a path. Only the Windows path has this, since the names
 * become overloads or macros.
 */
#ifndef PLACEMAP_FORMAT_TYPES_H
#define PLACEMAP_FORMAT_TYPES_H
#pragma GCC system_header

#if !defined(PLACEMAP_FORMAT_H) || !defined(PLACEMAP_AS_WINDOWS) || __SIZEOF_WCHAR_T__ != 4
/* The plain functions stay. */
#elif __cplusplus >= 201103L
extern "C++" {
/* The tests for the `numbers` of a print and of a scan. */
template <class T> struct placemap_is_long { static const unsigned value = sizeof(T) == 8 && __is_enum(T); };
template <> struct placemap_is_long<long> { static const unsigned value = 1; };
template <> struct placemap_is_long<unsigned long> { static const unsigned value = 1; };
template <> struct placemap_is_long<long long> { static const unsigned value = 1; };
template <> struct placemap_is_long<unsigned long long> { static const unsigned value = 1; };
template <> struct placemap_is_long<long *> { static const unsigned value = 1; };
template <class T> struct placemap_is_int_place { static const unsigned value = 0; };
template <> struct placemap_is_int_place<int *> { static const unsigned value = 1; };
template <> struct placemap_is_int_place<unsigned *> { static const unsigned value = 1; };
template <class T> struct placemap_is_int_place<volatile T *> : placemap_is_int_place<T *> {};

template <class T> struct placemap_is_narrow_text { static const unsigned value = 0; };
template <> struct placemap_is_narrow_text<char *> { static const unsigned value = 1; };
template <> struct placemap_is_narrow_text<const char *> { static const unsigned value = 1; };
template <class T> struct placemap_is_class { static const unsigned value = __is_class(T); };

/* A bit for each of the first 32 values, which is set if `Is` holds for it. */
template <template <class> class Is, class... Values> struct placemap_bits { static const unsigned value = 0; };
template <template <class> class Is, class First, class... Rest> struct placemap_bits<Is, First, Rest...> {
    static const unsigned value = Is<First>::value | placemap_bits<Is, Rest...>::value << 1;
};

/* With nothing marked, or with a class, there is no overload. The compiler then checks the values as for any `...`. */
template <bool is_wanted> struct placemap_if { typedef int type; };
template <> struct placemap_if<false> {};

#define PLACEMAP_LIST(...) __VA_ARGS__
#define PLACEMAP_OVERLOAD(overload, typed, Is, parameters, arguments)                                             \
    template <class... Values, unsigned numbers = placemap_bits<Is, Values...>::value,                            \
              unsigned texts = placemap_bits<placemap_is_narrow_text, Values...>::value>                          \
    static typename placemap_if<(numbers || texts) && !placemap_bits<placemap_is_class, Values...>::value>::type \
    overload(PLACEMAP_LIST parameters, Values... values) {                                                        \
        return typed(placemap_marks_of(numbers, texts), PLACEMAP_LIST arguments, values...);                      \
    }
#define PLACEMAP_TYPED(name, ...) PLACEMAP_OVERLOAD(placemap_##name, placemap_typed_##name, __VA_ARGS__)
PLACEMAP_TYPED(printf, placemap_is_long, (const char *format), (format))
PLACEMAP_TYPED(fprintf, placemap_is_long, (struct _IO_FILE *stream, const char *format), (stream, format))
PLACEMAP_TYPED(wprintf, placemap_is_long, (const wchar_t *format), (format))
PLACEMAP_TYPED(fwprintf, placemap_is_long, (struct _IO_FILE *stream, const wchar_t *format), (stream, format))
PLACEMAP_TYPED(swprintf, placemap_is_long, (wchar_t *to, __SIZE_TYPE__ room, const wchar_t *format), (to, room, format))
PLACEMAP_TYPED(wscanf, placemap_is_int_place, (const wchar_t *format), (format))
PLACEMAP_TYPED(fwscanf, placemap_is_int_place, (struct _IO_FILE *stream, const wchar_t *format), (stream, format))
PLACEMAP_TYPED(swscanf, placemap_is_int_place, (const wchar_t *text, const wchar_t *format), (text, format))
}

#elif !defined(__cplusplus)
/* The tests for the `numbers` of a print and of a scan. The condition promotes a bit-field, as a call does. */
#define PLACEMAP_IS_LONG(value)                                                                                     \
    __extension__ _Generic(1 ? (value) : (value), long: 1u, unsigned long: 1u, long long: 1u, unsigned long long: 1u, \
                           long *: 1u, default: 0u)
#define PLACEMAP_IS_INT_PLACE(value) \
    __extension__ _Generic((value), int *: 1u, unsigned *: 1u, volatile int *: 1u, volatile unsigned *: 1u, default: 0u)

#define PLACEMAP_FOUR(Is, a, b, c, d) (Is(a) | Is(b) << 1 | Is(c) << 2 | Is(d) << 3)
#define PLACEMAP_SIXTEEN(Is, format, a, b, c, d, e, f, g, h, i, j, k, l, m, n, o, p, ...)                      \
    (PLACEMAP_FOUR(Is, a, b, c, d) | PLACEMAP_FOUR(Is, e, f, g, h) << 4 | PLACEMAP_FOUR(Is, i, j, k, l) << 8 | \
     PLACEMAP_FOUR(Is, m, n, o, p) << 12)

/* The marks of the first 16 values behind a format, which is the first argument, the second or the third. */
#define PLACEMAP_MARKS_1(Is, ...) \
    placemap_marks_of(PLACEMAP_SIXTEEN(Is, __VA_ARGS__, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0), 0)
#define PLACEMAP_MARKS_2(Is, first, ...) PLACEMAP_MARKS_1(Is, __VA_ARGS__)
#define PLACEMAP_MARKS_3(Is, first, ...) PLACEMAP_MARKS_2(Is, __VA_ARGS__)

#define placemap_printf(...) placemap_typed_printf(PLACEMAP_MARKS_1(PLACEMAP_IS_LONG, __VA_ARGS__), __VA_ARGS__)
#define placemap_fprintf(...) placemap_typed_fprintf(PLACEMAP_MARKS_2(PLACEMAP_IS_LONG, __VA_ARGS__), __VA_ARGS__)
#define placemap_wprintf(...) placemap_typed_wprintf(PLACEMAP_MARKS_1(PLACEMAP_IS_LONG, __VA_ARGS__), __VA_ARGS__)
#define placemap_fwprintf(...) placemap_typed_fwprintf(PLACEMAP_MARKS_2(PLACEMAP_IS_LONG, __VA_ARGS__), __VA_ARGS__)
#define placemap_swprintf(...) placemap_typed_swprintf(PLACEMAP_MARKS_3(PLACEMAP_IS_LONG, __VA_ARGS__), __VA_ARGS__)
#define placemap_wscanf(...) placemap_typed_wscanf(PLACEMAP_MARKS_1(PLACEMAP_IS_INT_PLACE, __VA_ARGS__), __VA_ARGS__)
#define placemap_fwscanf(...) placemap_typed_fwscanf(PLACEMAP_MARKS_2(PLACEMAP_IS_INT_PLACE, __VA_ARGS__), __VA_ARGS__)
#define placemap_swscanf(...) placemap_typed_swscanf(PLACEMAP_MARKS_2(PLACEMAP_IS_INT_PLACE, __VA_ARGS__), __VA_ARGS__)
#endif

#endif
