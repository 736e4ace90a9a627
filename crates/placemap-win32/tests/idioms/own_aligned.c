/* A project's own _aligned_malloc wins, and its blocks mix with the library's. */
#include <stdlib.h>

static int calls;

void *_aligned_malloc(size_t size, size_t alignment) {
    void *block = NULL;
    calls++;
    return posix_memalign(&block, alignment, size) ? NULL : block;
}

#include <malloc.h>
#include <windows.h>

#include "expect.h"

int main(void) {
    char *block = (char *)_aligned_malloc(100, 256);
    EXPECT(calls == 1 && (ULONG_PTR)block % 256 == 0);
    memset(block, 7, 100);
    block = (char *)_aligned_realloc(block, 5000, 4096);
    EXPECT((ULONG_PTR)block % 4096 == 0 && block[99] == 7 && _aligned_msize(block, 4096, 0) == 5000);
    free(block);
    _aligned_free(_aligned_malloc(1, 64));
    block = (char *)_aligned_offset_malloc(100, 64, 8);
    EXPECT((ULONG_PTR)(block + 8) % 64 == 0);
    _aligned_free(block);
    return failures;
}
