/* The groups of processors that threads run on. Without the companions, a port's own header is used. */
#if !defined(PLACEMAP_COMPANIONS) && __has_include_next(<processtopologyapi.h>)
#pragma GCC system_header
#include_next <processtopologyapi.h>
#else
#if defined(PLACEMAP_COMPANIONS) && !defined(PLACEMAP_PROCESSTOPOLOGYAPI_H)
#define PLACEMAP_PROCESSTOPOLOGYAPI_H

#include "minwinbase.h"

PLACEMAP_BEGIN

PLACEMAP_CALL(BOOL, GetProcessGroupAffinity, (HANDLE process, PUSHORT count, PUSHORT groups));
PLACEMAP_CALL(BOOL, GetThreadGroupAffinity, (HANDLE thread, PGROUP_AFFINITY affinity));
PLACEMAP_CALL(BOOL, SetThreadGroupAffinity,
              (HANDLE thread, const GROUP_AFFINITY *affinity, PGROUP_AFFINITY before));

PLACEMAP_END

#endif
#include "windows.h"
#endif
