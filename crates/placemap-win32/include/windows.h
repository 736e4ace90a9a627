/* Windows' memory functions on Linux. Link with -lplacemap_win32. */
#ifndef PLACEMAP_WINDOWS_H
#define PLACEMAP_WINDOWS_H

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "stringapiset.h"
#include "winbase.h"

#ifdef PLACEMAP_AS_WINDOWS
#include "placemap_windows_path.h"
#endif

#endif
