/* With the companions, windows.h has what Windows keeps here. Without, a port's own header is used. */
#pragma GCC system_header
#if !defined(PLACEMAP_COMPANIONS) && __has_include_next(<synchapi.h>)
#include_next <synchapi.h>
#else
#include "windows.h"
#endif
