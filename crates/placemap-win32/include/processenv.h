/* The environment and the standard handles. Without the companions, a port's own header is used. */
#if !defined(PLACEMAP_COMPANIONS) && __has_include_next(<processenv.h>)
#pragma GCC system_header
#include_next <processenv.h>
#else
#if defined(PLACEMAP_COMPANIONS) && !defined(PLACEMAP_PROCESSENV_H)
#define PLACEMAP_PROCESSENV_H

#include "minwinbase.h"

PLACEMAP_BEGIN

/* The environment is the C library's. A name matches in any case. */
PLACEMAP_CALL(DWORD, GetEnvironmentVariableA, (LPCSTR name, LPSTR value, DWORD room));
PLACEMAP_WIDE_CALL(DWORD, GetEnvironmentVariableW, (LPCWSTR name, LPWSTR value, DWORD room));
#define GetEnvironmentVariable PLACEMAP_AW(GetEnvironmentVariable)
PLACEMAP_CALL(BOOL, SetEnvironmentVariableA, (LPCSTR name, LPCSTR value));
PLACEMAP_WIDE_CALL(BOOL, SetEnvironmentVariableW, (LPCWSTR name, LPCWSTR value));
#define SetEnvironmentVariable PLACEMAP_AW(SetEnvironmentVariable)

/* The standard handles are descriptors 0 to 2. A console is a terminal. */
PLACEMAP_CALL(HANDLE, GetStdHandle, (DWORD which));
PLACEMAP_CALL(BOOL, SetStdHandle, (DWORD which, HANDLE file));

PLACEMAP_END

#endif
#include "windows.h"
#endif
