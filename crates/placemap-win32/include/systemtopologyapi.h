/* The processors of a NUMA node. Without the companions, a port's own header is used. */
#if !defined(PLACEMAP_COMPANIONS) && __has_include_next(<systemtopologyapi.h>)
#pragma GCC system_header
#include_next <systemtopologyapi.h>
#else
#if defined(PLACEMAP_COMPANIONS) && !defined(PLACEMAP_SYSTEMTOPOLOGYAPI_H)
#define PLACEMAP_SYSTEMTOPOLOGYAPI_H

#include "minwinbase.h"

PLACEMAP_BEGIN

PLACEMAP_CALL(BOOL, GetNumaNodeProcessorMaskEx, (USHORT node, PGROUP_AFFINITY mask));

PLACEMAP_END

#endif
#include "windows.h"
#endif
