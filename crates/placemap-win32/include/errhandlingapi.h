/* The last error, and handlers for memory faults. */
#ifndef PLACEMAP_ERRHANDLINGAPI_H
#define PLACEMAP_ERRHANDLINGAPI_H

#include "windef.h"

PLACEMAP_BEGIN

#define EXCEPTION_ACCESS_VIOLATION STATUS_ACCESS_VIOLATION
#define EXCEPTION_GUARD_PAGE STATUS_GUARD_PAGE_VIOLATION
#define EXCEPTION_IN_PAGE_ERROR STATUS_IN_PAGE_ERROR
#define EXCEPTION_CONTINUE_EXECUTION (-1)
#define EXCEPTION_CONTINUE_SEARCH 0
#define EXCEPTION_EXECUTE_HANDLER 1

/* Each thread has its own last error. */
DWORD GetLastError(void);
void SetLastError(DWORD code);

/* Handlers get the three exceptions above, from inside a signal handler. There is room for 128. */
PVOID AddVectoredExceptionHandler(ULONG first, PVECTORED_EXCEPTION_HANDLER handler);
ULONG RemoveVectoredExceptionHandler(PVOID handle);

PLACEMAP_END

#endif
