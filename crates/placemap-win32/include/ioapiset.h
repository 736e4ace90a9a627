/* The result of a transfer. Without the companions, a port's own header is used. */
#if !defined(PLACEMAP_COMPANIONS) && __has_include_next(<ioapiset.h>)
#pragma GCC system_header
#include_next <ioapiset.h>
#else
#if defined(PLACEMAP_COMPANIONS) && !defined(PLACEMAP_IOAPISET_H)
#define PLACEMAP_IOAPISET_H

#include "fileapi.h"

PLACEMAP_BEGIN

PLACEMAP_CALL(BOOL, GetOverlappedResult, (HANDLE file, LPOVERLAPPED position, LPDWORD done, BOOL wait));

PLACEMAP_END

#endif
#include "windows.h"
#endif
