/* Random bytes, from the kernel. */
#if !defined(PLACEMAP_COMPANIONS) && __has_include_next(<ntsecapi.h>)
#pragma GCC system_header
#include_next <ntsecapi.h>
#elif defined(PLACEMAP_COMPANIONS) && !defined(PLACEMAP_NTSECAPI_H)
#define PLACEMAP_NTSECAPI_H

#include "windows.h"

PLACEMAP_BEGIN
PLACEMAP_CALL(BOOLEAN, SystemFunction036, (PVOID buffer, ULONG size));
PLACEMAP_CALL(BOOLEAN, RtlGenRandom, (PVOID buffer, ULONG size));
PLACEMAP_END

#endif
