/* The limits of a job. Without the companions, a port's own header is used. */
#if !defined(PLACEMAP_COMPANIONS) && __has_include_next(<jobapi2.h>)
#pragma GCC system_header
#include_next <jobapi2.h>
#else
#if defined(PLACEMAP_COMPANIONS) && !defined(PLACEMAP_JOBAPI2_H)
#define PLACEMAP_JOBAPI2_H

#include "minwinbase.h"

PLACEMAP_BEGIN

/* `job` is NULL. JobMemoryLimit is the cgroup's limit. */
PLACEMAP_CALL(BOOL, QueryInformationJobObject,
              (HANDLE job, JOBOBJECTINFOCLASS kind, LPVOID info, DWORD room, LPDWORD written));

PLACEMAP_END

#endif
#include "windows.h"
#endif
