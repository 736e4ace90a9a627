/* With the companions, windows.h has what Windows keeps here. Without, a port's own header is used. */
#pragma GCC system_header
#if !defined(PLACEMAP_COMPANIONS) && __has_include_next(<intrin.h>)
#include_next <intrin.h>
#else
#include "windows.h"
#ifdef __x86_64__
#include <x86intrin.h>
#endif
#include "placemap_intrinsics.h"
#endif
