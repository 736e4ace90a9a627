/* Processes. */
#ifndef PLACEMAP_PROCESSTHREADSAPI_H
#define PLACEMAP_PROCESSTHREADSAPI_H

#include "windef.h"

PLACEMAP_BEGIN

HANDLE GetCurrentProcess(void);
DWORD GetCurrentProcessId(void);

/* Another process must run as this user, and opt in: see PlacemapServe. */
HANDLE OpenProcess(DWORD access, BOOL inherit, DWORD id);

BOOL OpenProcessToken(HANDLE process, DWORD access, PHANDLE token);
BOOL FlushInstructionCache(HANDLE process, LPCVOID address, SIZE_T size);
DECLSPEC_NORETURN void ExitProcess(UINT status);

PLACEMAP_END

#endif
