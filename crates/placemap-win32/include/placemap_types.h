/* What the declarations of the companions stand on. */
#if !defined(PLACEMAP_TYPES_H) && defined(PLACEMAP_COMPANIONS)
#define PLACEMAP_TYPES_H

#include "placemap_keywords.h"
#include "windef.h"

/* A port may have its own function of a companion's name, so the library's symbols have a prefix. */
#define PLACEMAP_CALL(result, name, parameters) result name parameters __asm__("placemap_" #name)
#if __SIZEOF_WCHAR_T__ == 2 || defined(PLACEMAP_UTF16)
#define PLACEMAP_WIDE_CALL(result, name, parameters) PLACEMAP_CALL(result, name, parameters)
#else
#define PLACEMAP_WIDE_CALL(result, name, parameters) result name parameters __asm__("placemap_" #name "_utf32")
#endif

#ifndef WINVER
#define WINVER _WIN32_WINNT
#endif

#define DECLSPEC_CACHEALIGN DECLSPEC_ALIGN(64)
#define CONTAINING_RECORD(address, type, field) ((type *)((char *)(address) - offsetof(type, field)))
#ifndef _countof
#define _countof(array) ARRAYSIZE(array)
#endif
#define _MAX_PATH MAX_PATH
#define MAXLONGLONG 0x7FFFFFFFFFFFFFFFLL

typedef LONG NTSTATUS, *PNTSTATUS;
typedef HANDLE HGLOBAL;
typedef ULONG_PTR *PUINT_PTR, *PKAFFINITY;
typedef DWORDLONG *PDWORDLONG;
typedef SHORT *PSHORT;
typedef int errno_t;

#endif
