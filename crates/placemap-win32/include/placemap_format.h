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

/* For the functions below only. `unit` is the size of a character, and a null stream is the standard one. */
int placemap_PrintToBuffer(void *to, __SIZE_TYPE__ room, const void *format, __SIZE_TYPE__ unit, __builtin_va_list values);
int placemap_PrintToStream(struct _IO_FILE *stream, const void *format, __SIZE_TYPE__ unit, __builtin_va_list values);
int placemap_ScanText(const PLACEMAP_WCHAR *text, const PLACEMAP_WCHAR *format, __builtin_va_list values);
int placemap_ScanStream(struct _IO_FILE *stream, const PLACEMAP_WCHAR *format, __builtin_va_list values);

/* Defines placemap_NAME and placemap_vNAME, with these parameters. `call` may use them, and `values`. */
#define PLACEMAP_FORMATTED(name, call, ...)                                         \
    static __inline__ int placemap_v##name(__VA_ARGS__, __builtin_va_list values) { \
        return call;                                                                \
    }                                                                               \
    static __inline__ int placemap_##name(__VA_ARGS__, ...) {                       \
        int result;                                                                 \
        __builtin_va_list values;                                                   \
        __builtin_va_start(values, format);                                         \
        result = call;                                                              \
        __builtin_va_end(values);                                                   \
        return result;                                                              \
    }
PLACEMAP_FORMATTED(printf, placemap_PrintToStream(0, format, 1, values), const char *format)
PLACEMAP_FORMATTED(fprintf, placemap_PrintToStream(stream, format, 1, values), struct _IO_FILE *stream,
                   const char *format)
PLACEMAP_FORMATTED(wprintf, placemap_PrintToStream(0, format, sizeof *format, values), const PLACEMAP_WCHAR *format)
PLACEMAP_FORMATTED(fwprintf, placemap_PrintToStream(stream, format, sizeof *format, values), struct _IO_FILE *stream,
                   const PLACEMAP_WCHAR *format)

/* The C library's wide functions take 32-bit units. */
#if __SIZEOF_WCHAR_T__ == 4
PLACEMAP_FORMATTED(swprintf, placemap_PrintToBuffer(to, room, format, sizeof *format, values), PLACEMAP_WCHAR *to,
                   __SIZE_TYPE__ room, const PLACEMAP_WCHAR *format)
PLACEMAP_FORMATTED(swscanf, placemap_ScanText(text, format, values), const PLACEMAP_WCHAR *text,
                   const PLACEMAP_WCHAR *format)
PLACEMAP_FORMATTED(wscanf, placemap_ScanStream(0, format, values), const PLACEMAP_WCHAR *format)
PLACEMAP_FORMATTED(fwscanf, placemap_ScanStream(stream, format, values), struct _IO_FILE *stream,
                   const PLACEMAP_WCHAR *format)
#endif

#ifdef __cplusplus
}
#endif

#endif
