/* Names from Microsoft's C library that memory code uses in passing. */
#if !defined(PLACEMAP_CRT_H) && defined(PLACEMAP_COMPANIONS)
#define PLACEMAP_CRT_H

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>
#include <wchar.h>

#include "placemap_aligned.h"
#include "placemap_format.h"
#include "placemap_types.h"
#include "stringapiset.h"

#ifndef O_BINARY
#define O_BINARY 0
#define O_TEXT 0
#endif
#define _O_BINARY O_BINARY
#define _stricmp strcasecmp
#define _strnicmp strncasecmp
#define _wcsicmp wcscasecmp
#define _wcsnicmp wcsncasecmp
#define _alloca __builtin_alloca
#define _getch getchar
#define wprintf_s placemap_wprintf
#define printf_s placemap_printf

PLACEMAP_BEGIN

PLACEMAP_WIDE_CALL(WCHAR *, _wgetenv, (const WCHAR *name));

PLACEMAP_END

#if __SIZEOF_WCHAR_T__ == 4
/* Only for conversions that take no buffer, whose size Microsoft's function would expect too. */
static __inline__ int placemap_scan_numbers(struct placemap_marks marks, const wchar_t *text, const wchar_t *format,
                                            va_list values) {
    const wchar_t *at = format;
    while ((at = wcschr(at, L'%')) != NULL) {
        at += 1 + wcsspn(at + 1, L"0123456789lhwzI");
        if (*at && wcschr(L"scSC[", *at++)) return EOF;
    }
    return placemap_ScanText(text, format, marks, values);
}

static __inline__ int swscanf_s(const wchar_t *text, const wchar_t *format, ...) {
    PLACEMAP_WITH_VALUES(placemap_scan_numbers(placemap_marks_of(0, 0, 0), text, format, values));
}

static __inline__ int placemap_typed_swscanf_s(struct placemap_marks marks, const wchar_t *text, const wchar_t *format, ...) {
    PLACEMAP_WITH_VALUES(placemap_scan_numbers(marks, text, format, values));
}

#ifdef PLACEMAP_OVERLOAD
extern "C++" {
PLACEMAP_OVERLOAD(swscanf_s, placemap_typed_swscanf_s, (const wchar_t *text, const wchar_t *format), (text, format))
}
#elif defined(PLACEMAP_MARKS_2)
#define swscanf_s(...) placemap_typed_swscanf_s(PLACEMAP_MARKS_2(__VA_ARGS__), __VA_ARGS__)
#endif
#endif

/* The arguments of main as wide strings, or NULL without memory. They are never freed. */
static __inline__ WCHAR **placemap_wide_arguments(int count, char **arguments) {
    WCHAR **wide = (WCHAR **)calloc((size_t)count + 1, sizeof *wide);
    while (wide && count--) {
        int room = (int)strlen(arguments[count]) + 1;
        if (!(wide[count] = (WCHAR *)calloc((size_t)room, sizeof(WCHAR)))) return NULL;
        MultiByteToWideChar(CP_UTF8, 0, arguments[count], -1, wide[count], room);
    }
    return wide;
}

#ifdef __cplusplus
extern "C++" {
template <class T> inline int placemap_status(T (*)(void), int status) { return status; }
inline int placemap_status(void (*)(void), int) { return 0; }
}
#else
#define placemap_status(function, status) (__builtin_types_compatible_p(__typeof__(function()), void) ? 0 : status)
#endif

/* A program may define wmain, in any of its forms, in place of main. */
#define wmain(...) PLACEMAP_MAIN(WCHAR, placemap_wide_arguments(count, arguments), __VA_ARGS__)

/*
 * The type before the name goes to the first declaration, so the result may be int or void. The
 * parameters may be none, two or three, since a callee ignores the registers that it does not expect.
 */
#define PLACEMAP_MAIN(unit, list, ...)                                                                    \
    placemap_main(__VA_ARGS__), (*placemap_main_result)(void);                                            \
    int main(int count, char **arguments) {                                                               \
        int (*volatile entry)(int, unit **, unit **) = (int (*)(int, unit **, unit **))(FARPROC)placemap_main; \
        unit *none = NULL;                                                                                \
        int status = entry(count, list, &none);                                                           \
        return placemap_status(placemap_main_result, status);                                             \
    }                                                                                                     \
    __typeof__(placemap_main_result()) placemap_main(__VA_ARGS__)

#endif
