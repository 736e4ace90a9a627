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
#include "placemap_format.h"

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
#define _tprintf placemap_printf
#define _ftprintf placemap_fprintf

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
#define _tprintf placemap_wprintf
#define _ftprintf placemap_fwprintf
#endif

/* Linux passes narrow arguments, so this suits a _tmain that takes none. */
#define _tmain main

#endif

#ifdef PLACEMAP_COMPANIONS
#include "placemap_crt.h"
#undef _tmain
#if defined(UNICODE) || defined(_UNICODE)
#define _tmain wmain
#define PLACEMAP_TEXT_CALL(narrow, wide) wide
#else
#define _tmain(...) PLACEMAP_MAIN(char, arguments, __VA_ARGS__)
#define PLACEMAP_TEXT_CALL(narrow, wide) narrow
#endif
#define _tcsicmp PLACEMAP_TEXT_CALL(strcasecmp, wcscasecmp)
#define _tcsnicmp PLACEMAP_TEXT_CALL(strncasecmp, wcsncasecmp)
#define _tcsncpy PLACEMAP_TEXT_CALL(strncpy, wcsncpy)
#define _tcschr PLACEMAP_TEXT_CALL(strchr, wcschr)
#define _tcsrchr PLACEMAP_TEXT_CALL(strrchr, wcsrchr)
#define _tcsstr PLACEMAP_TEXT_CALL(strstr, wcsstr)
#define _putts(text) _tprintf(_T("%s\n"), text)
#endif

#endif
