/* Threads allocate through mimalloc's Windows layer, and check and free each other's blocks. */
#include <mimalloc.h>
#include <windows.h>

enum { THREADS = 4, SLOTS = 512, ROUNDS = 20000, GENERATIONS = 3 };

static void *volatile slots[SLOTS];

/* A block begins with its size, and ends with the lowest byte of that. */
static void check_and_free(unsigned char *block) {
    if (block && block[*(size_t *)block - 1] != (unsigned char)*(size_t *)block) abort();
    mi_free(block);
}

static DWORD WINAPI work(void *seed) {
    size_t state = (size_t)seed;
    for (int round = 0; round < ROUNDS; round++) {
        state = state * 6364136223846793005u + 1442695040888963407u;
        size_t size = 16 + (state >> 33) % (round % 500 ? 3000 : 5 << 20);
        unsigned char *block = mi_zalloc(size);
        if (!block || block[size / 2] || block[size - 1]) abort();
        block[size / 2] = 1;
        block[size - 1] = (unsigned char)size;
        *(size_t *)block = size;
        check_and_free(InterlockedExchangePointer(&slots[(state >> 20) % SLOTS], block));
    }
    return 0;
}

int main(void) {
    MEMORY_BASIC_INFORMATION info;
    mi_option_set(mi_option_purge_delay, 0);
    for (size_t generation = 0; generation < GENERATIONS; generation++) {
        HANDLE threads[THREADS];
        for (size_t at = 0; at < THREADS; at++) threads[at] = CreateThread(NULL, 0, work, (void *)(generation * THREADS + at), 0, NULL);
        if (WaitForMultipleObjects(THREADS, threads, TRUE, INFINITE) != WAIT_OBJECT_0) return 1;
    }
    for (int at = 0; at < SLOTS; at++) check_and_free(slots[at]);

    /* A purge on the Windows path decommits. */
    char *large = mi_malloc(8 << 20);
    memset(large, 1, 8 << 20);
    mi_free(large);
    mi_collect(true);
    return !VirtualQuery(large + (4 << 20), &info, sizeof info) || info.State != MEM_RESERVE;
}
