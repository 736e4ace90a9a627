/*
 * printf and scanf with formats as Microsoft's C library reads them. This header includes no other.
 *
 * The sizes I, I32 and I64 work. In a wide format %s and %c are wide, and %hs and %S narrow.
 */
#ifndef PLACEMAP_FORMAT_H
#define PLACEMAP_FORMAT_H
#pragma GCC system_header

#ifdef __cplusplus
#define PLACEMAP_WCHAR wchar_t
extern "C" {
#else
#define PLACEMAP_WCHAR __WCHAR_TYPE__
#endif

/* The FILE of both glibc and musl. */
struct _IO_FILE;

/* What is known of a call's values. Each of the first 32 has a bit. */
struct placemap_marks {
    /* It is an integer of 32 or of 64 bits, or points to one. */
    unsigned ints, longs;
    /* It is narrow text, whatever the format says, as a std::filesystem::path gives. */
    unsigned narrow_texts;
};

/* The bytes that a long of unknown type has when it is printed. When it is scanned, it has 8. */
#ifdef PLACEMAP_AS_WINDOWS
#define PLACEMAP_PRINTED_LONG 4
#else
#define PLACEMAP_PRINTED_LONG 8
#endif

/* For the functions below only. `unit` is the size of a character, and a null stream is the standard one. */
int placemap_PrintToBuffer(void *to, __SIZE_TYPE__ room, const void *format, __SIZE_TYPE__ unit,
                           __SIZE_TYPE__ usual_long, struct placemap_marks marks, __builtin_va_list values);
int placemap_PrintToStream(struct _IO_FILE *stream, const void *format, __SIZE_TYPE__ unit,
                           __SIZE_TYPE__ usual_long, struct placemap_marks marks, __builtin_va_list values);
int placemap_ScanText(const PLACEMAP_WCHAR *text, const PLACEMAP_WCHAR *format, struct placemap_marks marks,
                      __builtin_va_list values);
int placemap_ScanStream(struct _IO_FILE *stream, const PLACEMAP_WCHAR *format, struct placemap_marks marks,
                        __builtin_va_list values);

static __inline__ struct placemap_marks placemap_marks_of(unsigned ints, unsigned longs, unsigned narrow_texts) {
    struct placemap_marks marks;
    marks.ints = ints;
    marks.longs = longs;
    marks.narrow_texts = narrow_texts;
    return marks;
}

#define PLACEMAP_WITH_VALUES(call)      \
    int result;                         \
    __builtin_va_list values;           \
    __builtin_va_start(values, format); \
    result = call;                      \
    __builtin_va_end(values);           \
    return result

/*
 * Defines placemap_NAME and placemap_vNAME with these parameters, and placemap_typed_NAME, which takes
 * `marks` before them. `call` may use them all, and `values`.
 */
#define PLACEMAP_FORMATTED(name, call, ...)                                         \
    static __inline__ int placemap_v##name(__VA_ARGS__, __builtin_va_list values) { \
        const struct placemap_marks marks = {0, 0, 0};                              \
        return call;                                                                \
    }                                                                               \
    static __inline__ int placemap_##name(__VA_ARGS__, ...) {                       \
        const struct placemap_marks marks = {0, 0, 0};                              \
        PLACEMAP_WITH_VALUES(call);                                                 \
    }                                                                               \
    static __inline__ int placemap_typed_##name(struct placemap_marks marks, __VA_ARGS__, ...) { PLACEMAP_WITH_VALUES(call); }
#define PLACEMAP_PRINT(stream) placemap_PrintToStream(stream, format, sizeof *format, PLACEMAP_PRINTED_LONG, marks, values)

PLACEMAP_FORMATTED(printf, PLACEMAP_PRINT(0), const char *format)
PLACEMAP_FORMATTED(fprintf, PLACEMAP_PRINT(stream), struct _IO_FILE *stream, const char *format)
PLACEMAP_FORMATTED(wprintf, PLACEMAP_PRINT(0), const PLACEMAP_WCHAR *format)
PLACEMAP_FORMATTED(fwprintf, PLACEMAP_PRINT(stream), struct _IO_FILE *stream, const PLACEMAP_WCHAR *format)

/* The C library's wide functions take 32-bit units. */
#if __SIZEOF_WCHAR_T__ == 4
PLACEMAP_FORMATTED(swprintf,
                   placemap_PrintToBuffer(to, room, format, sizeof *format, PLACEMAP_PRINTED_LONG, marks, values),
                   PLACEMAP_WCHAR *to, __SIZE_TYPE__ room, const PLACEMAP_WCHAR *format)
PLACEMAP_FORMATTED(swscanf, placemap_ScanText(text, format, marks, values), const PLACEMAP_WCHAR *text,
                   const PLACEMAP_WCHAR *format)
PLACEMAP_FORMATTED(wscanf, placemap_ScanStream(0, format, marks, values), const PLACEMAP_WCHAR *format)
PLACEMAP_FORMATTED(fwscanf, placemap_ScanStream(stream, format, marks, values), struct _IO_FILE *stream,
                   const PLACEMAP_WCHAR *format)
#endif

#ifdef __cplusplus
}
#endif

#include "placemap_format_types.h"

#endif
