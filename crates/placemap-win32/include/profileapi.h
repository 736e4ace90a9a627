/* The performance counter. Without the companions, a port's own header is used. */
#if !defined(PLACEMAP_COMPANIONS) && __has_include_next(<profileapi.h>)
#pragma GCC system_header
#include_next <profileapi.h>
#else
#if defined(PLACEMAP_COMPANIONS) && !defined(PLACEMAP_PROFILEAPI_H)
#define PLACEMAP_PROFILEAPI_H

#include "minwinbase.h"

PLACEMAP_BEGIN

PLACEMAP_CALL(BOOL, QueryPerformanceCounter, (LARGE_INTEGER *count));
PLACEMAP_CALL(BOOL, QueryPerformanceFrequency, (LARGE_INTEGER *frequency));

PLACEMAP_END

#endif
#include "windows.h"
#endif
