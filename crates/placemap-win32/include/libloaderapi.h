/* Run-time lookup. kernel32, kernelbase, ntdll, psapi, advapi32, bcrypt and the api-ms-win-core sets for
 * memory and synch each have every function of placemap. No other library exists. */
#ifndef PLACEMAP_LIBLOADERAPI_H
#define PLACEMAP_LIBLOADERAPI_H

#include "windef.h"

PLACEMAP_BEGIN

#define LOAD_LIBRARY_SEARCH_SYSTEM32 0x800

HMODULE GetModuleHandleA(LPCSTR name);
HMODULE GetModuleHandleW(LPCWSTR name) PLACEMAP_WIDE(GetModuleHandleW);
HMODULE LoadLibraryA(LPCSTR name);
HMODULE LoadLibraryW(LPCWSTR name) PLACEMAP_WIDE(LoadLibraryW);
HMODULE LoadLibraryExA(LPCSTR name, HANDLE file, DWORD flags);
HMODULE LoadLibraryExW(LPCWSTR name, HANDLE file, DWORD flags) PLACEMAP_WIDE(LoadLibraryExW);
BOOL FreeLibrary(HMODULE module);
#define GetModuleHandle PLACEMAP_AW(GetModuleHandle)
#define LoadLibrary PLACEMAP_AW(LoadLibrary)
#define LoadLibraryEx PLACEMAP_AW(LoadLibraryEx)

/* A function that takes wide text is found in the form that suits this program's WCHAR. */
FARPROC GetProcAddress(HMODULE module, LPCSTR name) PLACEMAP_WIDE(GetProcAddress);

BOOL IsApiSetImplemented(PCSTR name);

PLACEMAP_END

#endif

#if defined(PLACEMAP_COMPANIONS) && !defined(PLACEMAP_LIBLOADERAPI_COMPANIONS)
#define PLACEMAP_LIBLOADERAPI_COMPANIONS

#include "minwinbase.h"

PLACEMAP_BEGIN

#define GET_MODULE_HANDLE_EX_FLAG_PIN 0x1
#define GET_MODULE_HANDLE_EX_FLAG_UNCHANGED_REFCOUNT 0x2
#define GET_MODULE_HANDLE_EX_FLAG_FROM_ADDRESS 0x4
PLACEMAP_CALL(BOOL, GetModuleHandleExA, (DWORD flags, LPCSTR name, HMODULE *module));
PLACEMAP_WIDE_CALL(BOOL, GetModuleHandleExW, (DWORD flags, LPCWSTR name, HMODULE *module));
#define GetModuleHandleEx PLACEMAP_AW(GetModuleHandleEx)
PLACEMAP_CALL(DWORD, GetModuleFileNameA, (HMODULE module, LPSTR path, DWORD room));
PLACEMAP_WIDE_CALL(DWORD, GetModuleFileNameW, (HMODULE module, LPWSTR path, DWORD room));
#define GetModuleFileName PLACEMAP_AW(GetModuleFileName)

PLACEMAP_END

#endif
