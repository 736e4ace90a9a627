/* Windows' scalar types, with Windows' sizes: LONG and DWORD stay 32 bits. */
#ifndef PLACEMAP_BASETSD_H
#define PLACEMAP_BASETSD_H

/* A header that the build forces may come before placemap's own. */
#ifdef PLACEMAP_AS_WINDOWS
#include "placemap_as_windows.h"
#endif

#include <stddef.h>
#include <stdint.h>

#include "placemap_keywords.h"

#ifdef __cplusplus
#define PLACEMAP_BEGIN extern "C" {
#define PLACEMAP_END }
#define EXTERN_C extern "C"
#else
#define PLACEMAP_BEGIN
#define PLACEMAP_END
#define EXTERN_C extern
#endif

/*
 * The exported W functions take UTF-16. Where wchar_t has 32 bits, PLACEMAP_WIDE sends each call to
 * a twin that takes UTF-32, so that L"..." works. Define PLACEMAP_UTF16 to keep WCHAR at 16 bits
 * instead; TEXT then makes u"..." strings.
 */
#if __SIZEOF_WCHAR_T__ == 2
typedef wchar_t WCHAR;
#define PLACEMAP_WIDE(name)
#define PLACEMAP_WIDE_TEXT(text) L##text
#elif defined(PLACEMAP_UTF16)
#ifdef __cplusplus
typedef char16_t WCHAR;
#else
typedef uint16_t WCHAR;
#endif
#define PLACEMAP_WIDE(name)
#define PLACEMAP_WIDE_TEXT(text) u##text
#else
typedef wchar_t WCHAR;
#define PLACEMAP_WIDE(name) __asm__(#name "_utf32")
#define PLACEMAP_WIDE_TEXT(text) L##text
#endif

#ifdef UNICODE
typedef WCHAR TCHAR;
#define PLACEMAP_AW(name) name##W
#define __TEXT(text) PLACEMAP_WIDE_TEXT(text)
#else
typedef char TCHAR;
#define PLACEMAP_AW(name) name##A
#define __TEXT(text) text
#endif
#define TEXT(text) __TEXT(text)

#define WINAPI
#define WINAPIV
#define APIENTRY
#define CALLBACK
#define NTAPI
#define PASCAL
#define CDECL
#define WINBASEAPI
#define NTSYSAPI
#define FAR
#define NEAR
#define UNALIGNED
#define CONST const
#define VOID void

#ifdef __cplusplus
#define FORCEINLINE __forceinline
#elif defined(PLACEMAP_COMPANIONS)
/* It may follow static. It is always inlined, so it needs no other definition. */
#define FORCEINLINE __forceinline
#else
#define FORCEINLINE static __forceinline
#endif
#define DECLSPEC_ALIGN(bytes) __attribute__((__aligned__(bytes)))
#define DECLSPEC_NOINLINE __attribute__((__noinline__))
#define DECLSPEC_NORETURN __attribute__((__noreturn__))
#define UNREFERENCED_PARAMETER(name) ((void)(name))

#ifndef TRUE
#define TRUE 1
#endif
#ifndef FALSE
#define FALSE 0
#endif

typedef void *PVOID, *LPVOID, *PVOID64, *HANDLE;
typedef const void *LPCVOID;
typedef HANDLE *PHANDLE, *LPHANDLE, HLOCAL;
typedef char CHAR, *PCHAR, *PSTR, *LPSTR;
typedef const char *PCSTR, *LPCSTR, *LPCCH;
typedef WCHAR *PWCHAR, *PWSTR, *LPWSTR;
typedef const WCHAR *PCWSTR, *LPCWSTR, *LPCWCH;
typedef TCHAR *PTCHAR, *PTSTR, *LPTSTR;
typedef const TCHAR *PCTSTR, *LPCTSTR;
typedef unsigned char BYTE, *PBYTE, *LPBYTE, UCHAR, *PUCHAR, BOOLEAN, *PBOOLEAN, UINT8;
typedef signed char INT8;
typedef short SHORT, INT16;
typedef unsigned short WORD, *PWORD, *LPWORD, USHORT, *PUSHORT, UINT16;
typedef int BOOL, *PBOOL, *LPBOOL, INT, *PINT, *LPINT, INT32, LONG32;
typedef int LONG, *PLONG, *LPLONG, HRESULT;
typedef unsigned int UINT, *PUINT, UINT32, ULONG32, DWORD32;
typedef unsigned int DWORD, *PDWORD, *LPDWORD, ULONG, *PULONG, ACCESS_MASK;
typedef float FLOAT;

/* These print with %lld and %llu, as on Windows. */
__extension__ typedef long long LONGLONG, *PLONGLONG, LONG64, *PLONG64;
__extension__ typedef unsigned long long ULONGLONG, *PULONGLONG, DWORDLONG, ULONG64, *PULONG64, DWORD64,
    *PDWORD64;

/* These are the same types as size_t, intptr_t and uint64_t, as on Windows. */
typedef int64_t INT64;
typedef uint64_t UINT64;
typedef intptr_t INT_PTR, LONG_PTR, *PLONG_PTR, SSIZE_T;
typedef size_t SIZE_T, *PSIZE_T, UINT_PTR, ULONG_PTR, *PULONG_PTR, DWORD_PTR, *PDWORD_PTR, KAFFINITY;

#define MAXBYTE 0xFF
#define MAXWORD 0xFFFF
#define MAXLONG 0x7FFFFFFF
#define MAXDWORD 0xFFFFFFFF
#define MAXSIZE_T SIZE_MAX
#define MAXULONG_PTR UINTPTR_MAX

#endif
