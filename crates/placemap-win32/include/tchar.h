/* Text that is narrow or wide, as UNICODE or _UNICODE chooses. The C library's wide functions take
 * 32-bit units, so with a 16-bit WCHAR only the types and the literals are defined. */
#ifndef PLACEMAP_TCHAR_H
#define PLACEMAP_TCHAR_H

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <wchar.h>

#include "basetsd.h"

#define _T(text) _TEXT(text)

#if !defined(UNICODE) && !defined(_UNICODE)

typedef char _TCHAR;
#define _TEXT(text) text
#define _tmain main
#define _tcslen strlen
#define _tcscmp strcmp
#define _tcsncmp strncmp
#define _tcscpy strcpy
#define _tcscat strcat
#define _tcstoul strtoul
#define _tprintf printf
#define _ftprintf fprintf

#else

typedef WCHAR _TCHAR;
#define _TEXT(text) PLACEMAP_WIDE_TEXT(text)

#if __SIZEOF_WCHAR_T__ == 4 && !defined(PLACEMAP_UTF16)
#define _tcslen wcslen
#define _tcscmp wcscmp
#define _tcsncmp wcsncmp
#define _tcscpy wcscpy
#define _tcscat wcscat
#define _tcstoul wcstoul
#define _tprintf(...) _ftprintf(stdout, __VA_ARGS__)

/*
 * In a wide format, Windows takes %s and %c as wide, and %hs and %S as narrow. This rewrites the
 * format for the narrow fprintf, which also leaves the stream usable by printf.
 */
static __inline__ int _ftprintf(FILE *stream, const wchar_t *format, ...) {
    char *narrow = (char *)malloc(wcslen(format) * (MB_CUR_MAX + 1) + 1), *end = narrow;
    int inside = 0, result;
    va_list values;
    if (!narrow) return -1;
    for (; *format; format++) {
        wchar_t unit = *format;
        int length, text = inside && (unit == L's' || unit == L'c');
        if (text && end[-1] == 'h') end--;
        else if (text && end[-1] != 'l') *end++ = 'l';
        if (inside && (unit == L'S' || unit == L'C')) unit += L'a' - L'A';
        inside = inside ? !wcschr(L"%diouxXeEfFgGaAcspn", unit) : unit == L'%';
        length = wctomb(end, unit);
        if (length > 0) end += length;
        else *end++ = '?';
    }
    *end = 0;
    va_start(values, format);
    result = vfprintf(stream, narrow, values);
    va_end(values);
    free(narrow);
    return result;
}
#endif

/* Linux passes narrow arguments, so this suits a _tmain that takes none. */
#define _tmain main

#endif

#endif
