/* Formats as Microsoft's printf reads them. */
#ifndef PLACEMAP_FORMAT_H
#define PLACEMAP_FORMAT_H

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <wchar.h>

/*
 * Rewrites one of the two formats for the narrow printf, in memory from malloc. The sizes I, I64 and I32
 * become the standard ones. In a wide format %s and %c are wide, and %hs and %S narrow.
 */
static __inline__ char *placemap_format(const char *narrow, const wchar_t *wide) {
    size_t length = 0;
    char *made, *end;
    int inside = 0;
    while (narrow ? narrow[length] : wide[length]) length++;
    if (!(made = end = (char *)malloc(length * (MB_CUR_MAX + 1) + 1))) return NULL;
    while (length--) {
        wchar_t unit = narrow ? (wchar_t)(unsigned char)*narrow++ : *wide++;
        int size = 1;
        if (inside && unit == 'I') {
            unit = 'z';
        } else if (inside > 2 && end[-2] == 'z' && (unit == '4' || unit == '2')) {
            /* z64 is z, and z32 is no size. */
            end -= unit == '4' ? 1 : 2;
            continue;
        } else if (inside && (unit == 's' || unit == 'c')) {
            if (end[-1] == 'h') end--;
            else if (wide && end[-1] != 'l') *end++ = 'l';
        } else if (inside && wide && (unit == 'S' || unit == 'C')) {
            unit += 'a' - 'A';
        }
        inside = inside ? (unit > 0 && unit < 128 && strchr("%diouxXeEfFgGaAcCsSpn", (int)unit) ? 0 : inside + 1) : unit == '%';
        if (narrow) *end = (char)unit;
        else if ((size = wctomb(end, unit)) <= 0) *end = '?', size = 1;
        end += size;
    }
    *end = 0;
    return made;
}

/* The same, for the wide functions. */
static __inline__ wchar_t *placemap_wide_format(const wchar_t *format) {
    char *narrow = placemap_format(NULL, format);
    wchar_t *wide = narrow ? (wchar_t *)calloc(strlen(narrow) + 1, 4) : NULL;
    if (wide) mbstowcs(wide, narrow, strlen(narrow));
    free(narrow);
    return wide;
}

/* Prints with a rewritten format, and frees that. The stream stays usable by printf. */
static __inline__ int placemap_print(FILE *stream, char *format, va_list values) {
    int result = format ? vfprintf(stream, format, values) : -1;
    free(format);
    return result;
}

#define PLACEMAP_PRINTER(name, parameters, stream, narrow, wide)                 \
    static __inline__ int name parameters {                                      \
        int result;                                                              \
        va_list values;                                                          \
        va_start(values, format);                                                \
        result = placemap_print(stream, placemap_format(narrow, wide), values);  \
        va_end(values);                                                          \
        return result;                                                           \
    }
PLACEMAP_PRINTER(placemap_printf, (const char *format, ...), stdout, format, NULL)
PLACEMAP_PRINTER(placemap_fprintf, (FILE *stream, const char *format, ...), stream, format, NULL)
PLACEMAP_PRINTER(placemap_wprintf, (const wchar_t *format, ...), stdout, NULL, format)

#endif
