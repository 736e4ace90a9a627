/* The native calls where the library's own limits and mechanisms decide. */
#include "native.h"

#include <placemap.h>
#include <sys/mman.h>

static LONG release(void) {
    return NtFreeVirtualMemory(SELF, &io.base, &io.size, MEM_RELEASE);
}

static unsigned locked_kib(void) {
    char line[200];
    unsigned kib = 0;
    FILE *status = (FILE *)given(fopen("/proc/self/status", "r"));
    while (fgets(line, sizeof line, status) && sscanf(line, "VmLck: %u", &kib) != 1) {}
    fclose(status);
    return kib;
}

CASE(a_view_whose_commit_fails_is_taken_back) {
    HANDLE section = section_of(PAGE_READWRITE | SEC_RESERVE, 64 * BLOCK);
    char *held = placeholder(64 * BLOCK), *vacant = vacancy(64 * BLOCK);
    PlacemapSetCommitLimit(32 * BLOCK);
    DECLINES(STATUS_COMMITMENT_LIMIT, vacant, 0,
             NtMapViewOfSection(section, SELF, &io.base, 0, 64 * BLOCK, NULL, &io.size, 1, 0, PAGE_READWRITE));
    EQUAL(query(vacant).State, MEM_FREE);
    DECLINES(STATUS_COMMITMENT_LIMIT, held, 0,
             NtMapViewOfSection(section, SELF, &io.base, 0, 64 * BLOCK, NULL, &io.size, 1, MEM_REPLACE_PLACEHOLDER, PAGE_READWRITE));
    REPORTS(held, 64 * BLOCK,
            NtMapViewOfSection(section, SELF, &io.base, 0, BLOCK, NULL, &io.size, 1, MEM_REPLACE_PLACEHOLDER, PAGE_READWRITE));
    REGION(held, BLOCK, MEM_COMMIT, PAGE_READWRITE);
    PlacemapSetCommitLimit(0);
}

CASE(a_partial_release_unlocks_only_its_own_pages) {
    char *base = commit(3 * PAGE);
    CHECK(VirtualLock(base, 3 * PAGE));
    unsigned before = locked_kib();
    GIVES(0, WITH(base + PAGE, PAGE, release()));
    EQUAL(before - locked_kib(), before / 3);
    CHECK(VirtualUnlock(base, PAGE) && VirtualUnlock(base + 2 * PAGE, PAGE) && locked_kib() == 0);
}

CASE(a_window_is_released_only_as_a_whole) {
    char *window = (char *)given(VirtualAlloc(NULL, 2 * BLOCK, MEM_RESERVE | MEM_PHYSICAL, PAGE_READWRITE));
    DECLINES(STATUS_UNABLE_TO_FREE_VM, window, BLOCK, release());
    REPORTS(window, 2 * BLOCK, WITH(window, 2 * BLOCK, release()));
}

CASE(large_pages_are_released_only_as_a_whole) {
    const SIZE_T large = GetLargePageMinimum();
    char *base = (char *)VirtualAlloc(NULL, 2 * large, MEM_RESERVE | MEM_COMMIT | MEM_LARGE_PAGES, PAGE_READWRITE);
    if (!base) {
        puts("SKIPPED large_pages_are_released_only_as_a_whole: there are none");
        return;
    }
    base[large] = 5;
    DECLINES(STATUS_UNABLE_TO_FREE_VM, base, PAGE, release());
    REPORTS(base, large, WITH(base, large, release()));
    CHECK(query(base).State == MEM_FREE && base[large] == 5);
}

CASE(memory_of_others_is_not_released) {
    char *foreign = (char *)mmap(NULL, 2 * PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    DECLINES(STATUS_MEMORY_NOT_ALLOCATED, foreign, PAGE, release());
    foreign[0] = 1;
}

/* An allocator that wants an alignment reserves too much, and trims both ends. */
CASE(trimmed_allocations_stay_close_together_and_apart) {
    enum { COUNT = 500 };
    static char *kept[COUNT];
    for (int index = 0; index < COUNT; index++) {
        char *base = commit(3 * BLOCK);
        kept[index] = base + BLOCK + PAGE * (index % 2);
        GIVES(0, WITH(base, kept[index] - base, release()));
        GIVES(0, WITH(kept[index] + PAGE, base + 3 * BLOCK - kept[index] - PAGE, release()));
        *(int *)kept[index] = index;
    }
    for (int index = 0; index < COUNT; index++) {
        CHECK(*(int *)kept[index] == index && llabs(kept[index] - kept[0]) <= (long long)(3 * COUNT * BLOCK));
        REPORTS(kept[index], PAGE, WITH(kept[index], 0, release()));
    }
}
