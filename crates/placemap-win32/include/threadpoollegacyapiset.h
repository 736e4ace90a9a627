/* The end of a registered wait. Without the companions, a port's own header is used. */
#if !defined(PLACEMAP_COMPANIONS) && __has_include_next(<threadpoollegacyapiset.h>)
#pragma GCC system_header
#include_next <threadpoollegacyapiset.h>
#else
#if defined(PLACEMAP_COMPANIONS) && !defined(PLACEMAP_THREADPOOLLEGACYAPISET_H)
#define PLACEMAP_THREADPOOLLEGACYAPISET_H

#include "minwinbase.h"

PLACEMAP_BEGIN

/* `completion` is NULL, an event to set after the last callback, or INVALID_HANDLE_VALUE to wait for that. */
PLACEMAP_CALL(BOOL, UnregisterWaitEx, (HANDLE wait, HANDLE completion));

PLACEMAP_END

#endif
#include "windows.h"
#endif
