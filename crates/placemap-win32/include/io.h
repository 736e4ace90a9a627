/* Descriptors of the C library. */
#ifndef PLACEMAP_IO_H
#define PLACEMAP_IO_H

#include <fcntl.h>
#include <unistd.h>

#include "basetsd.h"
#include "placemap_crt.h"

#define _fileno fileno

PLACEMAP_BEGIN

/* A handle that stands for the descriptor while that is open; or -1, with errno set to EBADF. */
intptr_t _get_osfhandle(int descriptor);

PLACEMAP_END

#endif
