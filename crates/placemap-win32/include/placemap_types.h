/* Types and macros of the companions. */
#if !defined(PLACEMAP_TYPES_H) && defined(PLACEMAP_COMPANIONS)
#define PLACEMAP_TYPES_H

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

#ifndef __declspec
#define __declspec(attribute) PLACEMAP_DECLSPEC_##attribute
#define PLACEMAP_DECLSPEC_align(bytes) __attribute__((__aligned__(bytes)))
#define PLACEMAP_DECLSPEC_allocator
#define PLACEMAP_DECLSPEC_deprecated __attribute__((__deprecated__))
#define PLACEMAP_DECLSPEC_dllexport __attribute__((__visibility__("default")))
#define PLACEMAP_DECLSPEC_dllimport
#define PLACEMAP_DECLSPEC_noalias
#define PLACEMAP_DECLSPEC_noinline __attribute__((__noinline__))
#define PLACEMAP_DECLSPEC_noreturn __attribute__((__noreturn__))
#define PLACEMAP_DECLSPEC_nothrow __attribute__((__nothrow__))
#define PLACEMAP_DECLSPEC_novtable
#define PLACEMAP_DECLSPEC_restrict
#define PLACEMAP_DECLSPEC_selectany __attribute__((__weak__))
#define PLACEMAP_DECLSPEC_thread __thread
#endif

#define _cdecl
#define _stdcall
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

#define DLL_PROCESS_DETACH 0
#define DLL_PROCESS_ATTACH 1
#define DLL_THREAD_ATTACH 2
#define DLL_THREAD_DETACH 3

#define ERROR_NO_MORE_FILES 18
#define ERROR_WRITE_PROTECT 19
#define ERROR_WRITE_FAULT 29
#define ERROR_READ_FAULT 30
#define ERROR_UNEXP_NET_ERR 59
#define ERROR_OPEN_FAILED 110
#define ERROR_BUFFER_OVERFLOW 111
#define ERROR_SEM_TIMEOUT 121
#define ERROR_BAD_PATHNAME 161
#define ERROR_LOCK_FAILED 167
#define ERROR_ENVVAR_NOT_FOUND 203
#define ERROR_FILE_TOO_LARGE 223
#define ERROR_MORE_DATA 234
#define ERROR_NO_MORE_ITEMS 259
#define ERROR_NOT_OWNER 288
#define ERROR_TOO_MANY_POSTS 298
#define ERROR_OPERATION_ABORTED 995
#define ERROR_IO_INCOMPLETE 996
#define ERROR_NOT_FOUND 1168
#define ERROR_INVALID_USER_BUFFER 1784
#define E_UNEXPECTED ((HRESULT)0x8000FFFF)

#endif
