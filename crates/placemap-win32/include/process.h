/* Threads, by the names of Microsoft's C library. Without the companions, a port's own header is used. */
#if !defined(PLACEMAP_COMPANIONS) && __has_include_next(<process.h>)
#pragma GCC system_header
#include_next <process.h>
#else
#if defined(PLACEMAP_COMPANIONS) && !defined(PLACEMAP_PROCESS_H)
#define PLACEMAP_PROCESS_H

#include "minwinbase.h"

PLACEMAP_BEGIN

PLACEMAP_CALL(uintptr_t, _beginthreadex,
              (void *security, unsigned stack, unsigned (*routine)(void *), void *argument, unsigned flags,
               unsigned *id));
PLACEMAP_CALL(DECLSPEC_NORETURN void, _endthreadex, (unsigned code));

PLACEMAP_END

#endif
#include "windows.h"
#endif
