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

/* What is known of a call's values. Each has a bit, and the last stands for all further ones. */
struct placemap_kinds {
    /* It has 32 bits, or points to as many, where the format says long. */
    unsigned ints;
    /* It is narrow text, whatever the format says, as a std::filesystem::path gives. */
    unsigned narrow_texts;
};

/* For the functions below only. `unit` is the size of a character, and a null stream is the standard one. */
int placemap_PrintToBuffer(void *to, __SIZE_TYPE__ room, const void *format, __SIZE_TYPE__ unit,
                           struct placemap_kinds kinds, __builtin_va_list values);
int placemap_PrintToStream(struct _IO_FILE *stream, const void *format, __SIZE_TYPE__ unit,
                           struct placemap_kinds kinds, __builtin_va_list values);
int placemap_ScanText(const PLACEMAP_WCHAR *text, const PLACEMAP_WCHAR *format, struct placemap_kinds kinds,
                      __builtin_va_list values);
int placemap_ScanStream(struct _IO_FILE *stream, const PLACEMAP_WCHAR *format, struct placemap_kinds kinds,
                        __builtin_va_list values);

/* Windows prints 32 bits of a long, so its path needs no types for that. Its inttypes.h says j for 64 bits. */
static __inline__ struct placemap_kinds placemap_printing(unsigned narrow_texts) {
    struct placemap_kinds kinds = {0, 0};
#ifdef PLACEMAP_AS_WINDOWS
    kinds.ints = ~0u;
#endif
    kinds.narrow_texts = narrow_texts;
    return kinds;
}

static __inline__ struct placemap_kinds placemap_scanning(unsigned ints) {
    struct placemap_kinds kinds = {0, 0};
    kinds.ints = ints;
    return kinds;
}

#define PLACEMAP_WITH_VALUES(call)      \
    int result;                         \
    __builtin_va_list values;           \
    __builtin_va_start(values, format); \
    result = call;                      \
    __builtin_va_end(values);           \
    return result

/*
 * Defines placemap_NAME and placemap_vNAME with these parameters, and placemap_typed_NAME, which takes the bits
 * `marked` before them. `call` may use them all, and `values`.
 */
#define PLACEMAP_FORMATTED(name, call, ...)                                         \
    static __inline__ int placemap_v##name(__VA_ARGS__, __builtin_va_list values) { \
        const unsigned marked = 0;                                                  \
        return call;                                                                \
    }                                                                               \
    static __inline__ int placemap_##name(__VA_ARGS__, ...) {                       \
        const unsigned marked = 0;                                                  \
        PLACEMAP_WITH_VALUES(call);                                                 \
    }                                                                               \
    static __inline__ int placemap_typed_##name(unsigned marked, __VA_ARGS__, ...) { PLACEMAP_WITH_VALUES(call); }
#define PLACEMAP_PRINT(stream) placemap_PrintToStream(stream, format, sizeof *format, placemap_printing(marked), values)
#define PLACEMAP_SCAN(call, source) call(source, format, placemap_scanning(marked), values)

PLACEMAP_FORMATTED(printf, PLACEMAP_PRINT(0), const char *format)
PLACEMAP_FORMATTED(fprintf, PLACEMAP_PRINT(stream), struct _IO_FILE *stream, const char *format)
PLACEMAP_FORMATTED(wprintf, PLACEMAP_PRINT(0), const PLACEMAP_WCHAR *format)
PLACEMAP_FORMATTED(fwprintf, PLACEMAP_PRINT(stream), struct _IO_FILE *stream, const PLACEMAP_WCHAR *format)

/* The C library's wide functions take 32-bit units. */
#if __SIZEOF_WCHAR_T__ == 4
PLACEMAP_FORMATTED(swprintf, placemap_PrintToBuffer(to, room, format, sizeof *format, placemap_printing(marked), values),
                   PLACEMAP_WCHAR *to, __SIZE_TYPE__ room, const PLACEMAP_WCHAR *format)
PLACEMAP_FORMATTED(swscanf, PLACEMAP_SCAN(placemap_ScanText, text), const PLACEMAP_WCHAR *text,
                   const PLACEMAP_WCHAR *format)
PLACEMAP_FORMATTED(wscanf, PLACEMAP_SCAN(placemap_ScanStream, 0), const PLACEMAP_WCHAR *format)
PLACEMAP_FORMATTED(fwscanf, PLACEMAP_SCAN(placemap_ScanStream, stream), struct _IO_FILE *stream,
                   const PLACEMAP_WCHAR *format)
#endif

#ifdef __cplusplus
}
#endif

#include "placemap_format_types.h"

#endif
