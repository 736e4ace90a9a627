/* A program keeps the names min and max, and has its own copy of a structure with `long`. With: -DNOMINMAX */
#define PLACEMAP_WIDE_CRITICAL_SECTION
#include <windows.h>

struct copy {
    void *debug;
    long locks, recursions;
    void *owner, *semaphore, *spins;
};

static int min = 1;

static int max(void) {
    return 2;
}

int main(void) {
    return max() - min != 1 || sizeof(struct copy) != sizeof(CRITICAL_SECTION);
}
