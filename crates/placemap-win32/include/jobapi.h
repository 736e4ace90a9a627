/* Whether a process is in a job. Without the companions, a port's own header is used. */
#if !defined(PLACEMAP_COMPANIONS) && __has_include_next(<jobapi.h>)
#pragma GCC system_header
#include_next <jobapi.h>
#else
#if defined(PLACEMAP_COMPANIONS) && !defined(PLACEMAP_JOBAPI_H)
#define PLACEMAP_JOBAPI_H

#include "minwinbase.h"

PLACEMAP_BEGIN

/* It is if its cgroup limits its memory. `process` is this one, and `job` is NULL. */
PLACEMAP_CALL(BOOL, IsProcessInJob, (HANDLE process, HANDLE job, PBOOL is_in));

PLACEMAP_END

#endif
#include "windows.h"
#endif
