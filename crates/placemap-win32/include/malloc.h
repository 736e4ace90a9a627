/* The C library's header, and with the companions _aligned_malloc and its kin. */
#pragma GCC system_header
#include_next <malloc.h>
#ifdef PLACEMAP_COMPANIONS
#include "placemap_crt.h"
#endif
