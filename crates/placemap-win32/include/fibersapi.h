/* FLS slots. A fibre is a thread. Without the companions, a port's own header is used. */
#if !defined(PLACEMAP_COMPANIONS) && __has_include_next(<fibersapi.h>)
#pragma GCC system_header
#include_next <fibersapi.h>
#else
#if defined(PLACEMAP_COMPANIONS) && !defined(PLACEMAP_FIBERSAPI_H)
#define PLACEMAP_FIBERSAPI_H

#include "minwinbase.h"

PLACEMAP_BEGIN

#define FLS_OUT_OF_INDEXES ((DWORD)0xFFFFFFFF)

/* The callback runs when a thread ends, and for every thread when the slot is freed. */
PLACEMAP_CALL(DWORD, FlsAlloc, (PFLS_CALLBACK_FUNCTION callback));
PLACEMAP_CALL(BOOL, FlsFree, (DWORD index));
PLACEMAP_CALL(PVOID, FlsGetValue, (DWORD index));
PLACEMAP_CALL(BOOL, FlsSetValue, (DWORD index, PVOID value));

PLACEMAP_END

#endif
#include "windows.h"
#endif
