/* Makes the usual calls for Callgrind to count. Usage: instructions LIVE KIB
 *
 * It keeps LIVE allocations of KIB kibibytes each. Every function named count_* calls the library and nothing else,
 * so what it spends in its callees is the cost of that call. scripts/check-instructions reads that. */
#include <stdio.h>
#include <stdlib.h>
#include <valgrind/callgrind.h>
#include <windows.h>

#define PAGE ((SIZE_T)0x1000)
#define BLOCK ((SIZE_T)0x10000)
#define MUST(call) ((call) ? (void)0 : fail(#call))
#define COUNT(array) (sizeof(array) / sizeof *(array))

/* Each step is made this often after the warm-up, on this many allocations in a row. */
enum { CALLS = 1000, BATCH = 100 };

static SIZE_T size;
/* Where in an allocation the block lies that is committed. */
static SIZE_T middle;
static HANDLE section;

static void fail(const char *call) {
    fprintf(stderr, "%s failed with error %lu\n", call, (unsigned long)GetLastError());
    exit(1);
}

static void count_reserve(char **base) { MUST(*base = VirtualAlloc(NULL, size, MEM_RESERVE, PAGE_READWRITE)); }

static void count_reserve_and_commit(char **base) {
    MUST(*base = VirtualAlloc(NULL, size, MEM_RESERVE | MEM_COMMIT, PAGE_READWRITE));
}

static void count_release(char **base) { MUST(VirtualFree(*base, 0, MEM_RELEASE)); }

static void count_commit(char **base) { MUST(VirtualAlloc(*base + middle, BLOCK, MEM_COMMIT, PAGE_READWRITE)); }

static void count_decommit(char **base) { MUST(VirtualFree(*base + middle, BLOCK, MEM_DECOMMIT)); }

static void count_protect(char **base) {
    DWORD old;
    MUST(VirtualProtect(*base + middle + PAGE, PAGE, PAGE_READONLY, &old));
}

static void count_protect_back(char **base) {
    DWORD old;
    MUST(VirtualProtect(*base + middle + PAGE, PAGE, PAGE_READWRITE, &old));
}

static void count_query(char **base) {
    MEMORY_BASIC_INFORMATION info;
    MUST(VirtualQuery(*base + middle + 2 * PAGE, &info, sizeof info));
}

static void count_map(char **base) { MUST(*base = MapViewOfFile(section, FILE_MAP_WRITE, 0, 0, size)); }

static void count_unmap(char **base) { MUST(UnmapViewOfFile(*base)); }

static void count_split(char **base) { MUST(VirtualFree(*base, size, MEM_RELEASE | MEM_PRESERVE_PLACEHOLDER)); }

static void count_coalesce(char **base) { MUST(VirtualFree(*base, 2 * size, MEM_RELEASE | MEM_COALESCE_PLACEHOLDERS)); }

static void count_replace(char **base) {
    MUST(VirtualAlloc2(NULL, *base, size, MEM_RESERVE | MEM_REPLACE_PLACEHOLDER, PAGE_READWRITE, NULL, 0));
}

static void count_free_to_placeholder(char **base) {
    MUST(VirtualFree(*base, size, MEM_RELEASE | MEM_PRESERVE_PLACEHOLDER));
}

static void count_replace_by_view(char **base) {
    MUST(MapViewOfFile3(section, NULL, *base, 0, size, MEM_REPLACE_PLACEHOLDER, PAGE_READWRITE, NULL, 0));
}

static void count_unmap_to_placeholder(char **base) { MUST(UnmapViewOfFileEx(*base, MEM_PRESERVE_PLACEHOLDER)); }

static void make_placeholder(char **base) {
    MUST(*base = VirtualAlloc2(NULL, NULL, 2 * size, MEM_RESERVE | MEM_RESERVE_PLACEHOLDER, PAGE_NOACCESS, NULL, 0));
}

/* The life of one slot. It starts and ends with a reservation. */
static void (*const steps[])(char **) = {
    count_commit, count_protect, count_query, count_protect_back, count_decommit, count_release,
    count_reserve_and_commit, count_release,
    count_map, count_unmap,
    make_placeholder, count_split, count_replace, count_free_to_placeholder,
    count_replace_by_view, count_unmap_to_placeholder, count_coalesce, count_release,
    count_reserve,
};

/* Takes a batch of slots through each step together, so that no call finds what the one before it has left. */
static void run(char **slots, size_t live) {
    /* A prime, so the slots of a batch differ and lie far apart. */
    const size_t stride = 7919;
    size_t batch = live < BATCH ? live : BATCH;
    for (size_t first = 0; first < CALLS; first += batch)
        for (size_t step = 0; step < COUNT(steps); step++)
            for (size_t turn = first; turn < first + batch; turn++) steps[step](&slots[turn * stride % live]);
}

int main(int count, char **arguments) {
    MUST(count == 3);
    size_t live = strtoul(arguments[1], NULL, 10);
    size = strtoul(arguments[2], NULL, 10) << 10;
    middle = size / 2 / BLOCK * BLOCK;
    char **slots = calloc(live, sizeof *slots);
    MUST(live && slots);
    MUST(section = CreateFileMappingA(INVALID_HANDLE_VALUE, NULL, PAGE_READWRITE, 0, (DWORD)size, NULL));
    for (size_t index = 0; index < live; index++) count_reserve(&slots[index]);
    run(slots, live);
    CALLGRIND_ZERO_STATS;
    run(slots, live);
    return 0;
}
