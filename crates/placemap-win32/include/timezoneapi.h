/* From a date to a FILETIME. Without the companions, a port's own header is used. */
#if !defined(PLACEMAP_COMPANIONS) && __has_include_next(<timezoneapi.h>)
#pragma GCC system_header
#include_next <timezoneapi.h>
#else
#if defined(PLACEMAP_COMPANIONS) && !defined(PLACEMAP_TIMEZONEAPI_H)
#define PLACEMAP_TIMEZONEAPI_H

#include "minwinbase.h"

PLACEMAP_BEGIN

PLACEMAP_CALL(BOOL, SystemTimeToFileTime, (const SYSTEMTIME *time, LPFILETIME steps));

PLACEMAP_END

#endif
#include "windows.h"
#endif
