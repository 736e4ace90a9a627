/*
 * Tells the formats of placemap_format.h the types of their values, where Windows' differ from Linux's. A format's
 * long may be a DWORD or a uint64_t, and its wide text a path. Only the Windows path has this, since the names
 * become overloads or macros.
 */
#ifndef PLACEMAP_FORMAT_TYPES_H
#define PLACEMAP_FORMAT_TYPES_H
#pragma GCC system_header

#if !defined(PLACEMAP_FORMAT_H) || !defined(PLACEMAP_AS_WINDOWS)
/* The plain functions stay. */
#elif __cplusplus >= 201103L
extern "C++" {
/* The bytes of an integer or an enumeration, and 0 for any other type. */
template <class T, bool = __is_enum(T)> struct placemap_width { static const unsigned value = 0; };
template <class T> struct placemap_width<T, true> { static const unsigned value = sizeof(T); };
#define PLACEMAP_INTEGER(T) template <> struct placemap_width<T> { static const unsigned value = sizeof(T); };
PLACEMAP_INTEGER(int) PLACEMAP_INTEGER(unsigned) PLACEMAP_INTEGER(wchar_t) PLACEMAP_INTEGER(char32_t)
PLACEMAP_INTEGER(long) PLACEMAP_INTEGER(unsigned long) PLACEMAP_INTEGER(long long) PLACEMAP_INTEGER(unsigned long long)

template <class T, unsigned width> struct placemap_has_width {
    static const unsigned value = placemap_width<T>::value == width;
};
template <class T, unsigned width> struct placemap_has_width<T *, width> {
    static const unsigned value = placemap_width<T>::value == width;
};
template <class T, unsigned width> struct placemap_has_width<volatile T *, width> : placemap_has_width<T *, width> {};

template <class T> struct placemap_is_int : placemap_has_width<T, 4> {};
template <class T> struct placemap_is_long : placemap_has_width<T, 8> {};
template <class T> struct placemap_is_narrow_text { static const unsigned value = 0; };
template <> struct placemap_is_narrow_text<char *> { static const unsigned value = 1; };
template <> struct placemap_is_narrow_text<const char *> { static const unsigned value = 1; };
template <class T> struct placemap_is_object { static const unsigned value = !__is_trivially_copyable(T); };

/* A bit for each of the first 32 values, which is set if `Is` holds for it. */
template <template <class> class Is, class... Values> struct placemap_bits { static const unsigned value = 0; };
template <template <class> class Is, class First, class... Rest> struct placemap_bits<Is, First, Rest...> {
    static const unsigned value = Is<First>::value | placemap_bits<Is, Rest...>::value << 1;
};

/* With nothing marked, or with an object, there is no overload. The compiler then checks the values as for any `...`. */
template <bool is_wanted> struct placemap_if { typedef int type; };
template <> struct placemap_if<false> {};

#define PLACEMAP_LIST(...) __VA_ARGS__
#define PLACEMAP_OVERLOAD(overload, typed, parameters, arguments)                                                      \
    template <class... Values, unsigned ints = placemap_bits<placemap_is_int, Values...>::value,                       \
              unsigned longs = placemap_bits<placemap_is_long, Values...>::value,                                      \
              unsigned texts = placemap_bits<placemap_is_narrow_text, Values...>::value>                               \
    static typename placemap_if<(ints | longs | texts) && !placemap_bits<placemap_is_object, Values...>::value>::type \
    overload(PLACEMAP_LIST parameters, Values... values) {                                                             \
        return typed(placemap_marks_of(ints, longs, texts), PLACEMAP_LIST arguments, values...);                       \
    }
#define PLACEMAP_TYPED(name, ...) PLACEMAP_OVERLOAD(placemap_##name, placemap_typed_##name, __VA_ARGS__)
PLACEMAP_TYPED(printf, (const char *format), (format))
PLACEMAP_TYPED(fprintf, (struct _IO_FILE *stream, const char *format), (stream, format))
PLACEMAP_TYPED(wprintf, (const PLACEMAP_WCHAR *format), (format))
PLACEMAP_TYPED(fwprintf, (struct _IO_FILE *stream, const PLACEMAP_WCHAR *format), (stream, format))
#if __SIZEOF_WCHAR_T__ == 4
PLACEMAP_TYPED(swprintf, (wchar_t *to, __SIZE_TYPE__ room, const wchar_t *format), (to, room, format))
PLACEMAP_TYPED(wscanf, (const wchar_t *format), (format))
PLACEMAP_TYPED(fwscanf, (struct _IO_FILE *stream, const wchar_t *format), (stream, format))
PLACEMAP_TYPED(swscanf, (const wchar_t *text, const wchar_t *format), (text, format))
#endif
}

#elif !defined(__cplusplus)
#define PLACEMAP_IS_PLACE_OF(T, value) \
    __extension__ _Generic((value), T *: 1u, unsigned T *: 1u, volatile T *: 1u, volatile unsigned T *: 1u, default: 0u)
/* Nothing asks whether a value to print is an int. */
#define PLACEMAP_IS_INT(value) PLACEMAP_IS_PLACE_OF(int, value)
/* The condition promotes a bit-field, as a call does. The class 5 is that of pointers. */
#define PLACEMAP_IS_LONG(value) \
    (PLACEMAP_IS_PLACE_OF(long, value) | ((sizeof(1 ? (value) : (value)) == 8) & (__builtin_classify_type(value) != 5)))

#define PLACEMAP_FOUR(Is, a, b, c, d) (Is(a) | Is(b) << 1 | Is(c) << 2 | Is(d) << 3)
#define PLACEMAP_SIXTEEN(Is, format, a, b, c, d, e, f, g, h, i, j, k, l, m, n, o, p, ...)                      \
    (PLACEMAP_FOUR(Is, a, b, c, d) | PLACEMAP_FOUR(Is, e, f, g, h) << 4 | PLACEMAP_FOUR(Is, i, j, k, l) << 8 | \
     PLACEMAP_FOUR(Is, m, n, o, p) << 12)
#define PLACEMAP_BITS(Is, ...) PLACEMAP_SIXTEEN(Is, __VA_ARGS__, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0)

/* The marks of the first 16 values behind a format, which is the first argument, the second or the third. */
#define PLACEMAP_MARKS_1(...) \
    placemap_marks_of(PLACEMAP_BITS(PLACEMAP_IS_INT, __VA_ARGS__), PLACEMAP_BITS(PLACEMAP_IS_LONG, __VA_ARGS__), 0)
#define PLACEMAP_MARKS_2(first, ...) PLACEMAP_MARKS_1(__VA_ARGS__)
#define PLACEMAP_MARKS_3(first, ...) PLACEMAP_MARKS_2(__VA_ARGS__)

#define placemap_printf(...) placemap_typed_printf(PLACEMAP_MARKS_1(__VA_ARGS__), __VA_ARGS__)
#define placemap_fprintf(...) placemap_typed_fprintf(PLACEMAP_MARKS_2(__VA_ARGS__), __VA_ARGS__)
#define placemap_wprintf(...) placemap_typed_wprintf(PLACEMAP_MARKS_1(__VA_ARGS__), __VA_ARGS__)
#define placemap_fwprintf(...) placemap_typed_fwprintf(PLACEMAP_MARKS_2(__VA_ARGS__), __VA_ARGS__)
#define placemap_swprintf(...) placemap_typed_swprintf(PLACEMAP_MARKS_3(__VA_ARGS__), __VA_ARGS__)
#define placemap_wscanf(...) placemap_typed_wscanf(PLACEMAP_MARKS_1(__VA_ARGS__), __VA_ARGS__)
#define placemap_fwscanf(...) placemap_typed_fwscanf(PLACEMAP_MARKS_2(__VA_ARGS__), __VA_ARGS__)
#define placemap_swscanf(...) placemap_typed_swscanf(PLACEMAP_MARKS_2(__VA_ARGS__), __VA_ARGS__)
#endif

#endif
