/* Debuggers. Without the companions, a port's own header is used. */
#if !defined(PLACEMAP_COMPANIONS) && __has_include_next(<debugapi.h>)
#pragma GCC system_header
#include_next <debugapi.h>
#else
#if defined(PLACEMAP_COMPANIONS) && !defined(PLACEMAP_DEBUGAPI_H)
#define PLACEMAP_DEBUGAPI_H

#include "minwinbase.h"

PLACEMAP_BEGIN

PLACEMAP_CALL(BOOL, IsDebuggerPresent, (void));
PLACEMAP_CALL(void, DebugBreak, (void));
#define __debugbreak DebugBreak
PLACEMAP_CALL(void, OutputDebugStringA, (LPCSTR text));
PLACEMAP_WIDE_CALL(void, OutputDebugStringW, (LPCWSTR text));
#define OutputDebugString PLACEMAP_AW(OutputDebugString)

PLACEMAP_END

#endif
#include "windows.h"
#endif
