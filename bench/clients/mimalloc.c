#include <mimalloc.h>

#include "turn.h"

static char *blocks[64];

/* Each block has pages of its own, which its release purges. */
static void replace_block(int step) {
    size_t size = (size_t)(2 + step * 7 % 15) << 15;
    char **block = &blocks[step * 37 % 64];
    mi_free(*block);
    NEED(*block = mi_malloc(size));
    (*block)[0] = (*block)[size - 1] = 1;
}

int main(void) {
    mi_option_set(mi_option_purge_delay, 0);
    measure("mimalloc with purges, a block of 64 to 512 KiB", 20000, replace_block);
    return 0;
}
