/* The build of the Windows SDK that these headers stand for. Without the companions, a port's own header is used. */
#if !defined(PLACEMAP_COMPANIONS) && __has_include_next(<ntverp.h>)
#pragma GCC system_header
#include_next <ntverp.h>
#elif defined(PLACEMAP_COMPANIONS)
#define VER_PRODUCTBUILD 10011

/* Boost reads this header before it declares anything of Windows. */
#if defined(BOOST_VERSION_NUMBER) && defined(PLACEMAP_AS_WINDOWS)
#include "placemap_boost.h"
#endif
#endif
