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
