/* Times the usual calls, and prints "job|target|seconds" for each. MinGW builds it unchanged. */
#define PLACEMAP_COMPANIONS
#include <process.h>
#include <stdio.h>
#include <unistd.h>
#include <windows.h>

#include "../conformance/newer.h"

#define PAGE ((SIZE_T)0x1000)
#define BLOCK ((SIZE_T)0x10000)
#define HEAP ((SIZE_T)256 << 20)
#define LIVE 10000
#define MUST(call) ((call) ? (void)0 : (fprintf(stderr, "%s failed\n", #call), exit(1)))

static char *base, *live[LIVE];
static HANDLE section;

static HANDLE events[2];

static double now(void) {
    LARGE_INTEGER count, rate;
    QueryPerformanceCounter(&count), QueryPerformanceFrequency(&rate);
    return (double)count.QuadPart / (double)rate.QuadPart;
}

static void time_job(const char *name, double target, int count, void (*job)(void)) {
    job();
    double start = now();
    for (int done = 0; done < count; done++) job();
    printf("%s|%g|%.12f\n", name, target, (now() - start) / count);
}

static void reserve_and_release(void) {
    MUST(VirtualFree(VirtualAlloc(NULL, BLOCK, MEM_RESERVE, PAGE_READWRITE), 0, MEM_RELEASE));
}

static void commit_and_decommit(void) {
    *(volatile char *)VirtualAlloc(base, BLOCK, MEM_COMMIT, PAGE_READWRITE) = 1;
    MUST(VirtualFree(base, BLOCK, MEM_DECOMMIT));
}

static void protect_and_back(void) {
    DWORD old;
    MUST(VirtualProtect(base + PAGE, PAGE, PAGE_READONLY, &old) && VirtualProtect(base + PAGE, PAGE, old, &old));
}

static void map_and_unmap(void) {
    MUST(UnmapViewOfFile(MapViewOfFile(section, FILE_MAP_WRITE, 0, 0, BLOCK)));
}

static void replace_and_restore(void) {
    MUST(MapViewOfFile3(section, NULL, base, 0, BLOCK, MEM_REPLACE_PLACEHOLDER, PAGE_READWRITE, NULL, 0));
    MUST(UnmapViewOfFileEx(base, MEM_PRESERVE_PLACEHOLDER));
}

static void split_and_coalesce(void) {
    MUST(VirtualFree(base, BLOCK, MEM_RELEASE | MEM_PRESERVE_PLACEHOLDER));
    MUST(VirtualFree(base, 2 * BLOCK, MEM_RELEASE | MEM_COALESCE_PLACEHOLDERS));
}

static void query(void) {
    static unsigned state;
    MEMORY_BASIC_INFORMATION info;
    state = state * 1664525 + 1013904223;
    MUST(VirtualQuery(live[(state >> 8) % LIVE], &info, sizeof info));
}

static void query_data(void) {
    MEMORY_BASIC_INFORMATION info;
    MUST(VirtualQuery(&section, &info, sizeof info));
}

static void query_stack(void) {
    MEMORY_BASIC_INFORMATION info = {0};
    MUST(VirtualQuery(&info, &info, sizeof info));
}

static void serve(void) { MUST(SetEvent(events[0]) && !WaitForSingleObject(events[1], INFINITE)); }

static void write_and_collect(void) {
    static PVOID pages[HEAP / PAGE];
    ULONG_PTR count = HEAP / PAGE;
    DWORD size;
    for (SIZE_T at = 0; at < HEAP; at += 16 * PAGE) *(volatile char *)(base + at) = 1;
    MUST(!GetWriteWatch(WRITE_WATCH_FLAG_RESET, base, HEAP, pages, &count, &size) && count == HEAP / PAGE / 16);
}

static char *placeholder(SIZE_T size) {
    return (char *)VirtualAlloc2(NULL, NULL, size, MEM_RESERVE | MEM_RESERVE_PLACEHOLDER, PAGE_NOACCESS, NULL, 0);
}

int main(int count, char **arguments) {
    MUST(events[0] = CreateEventA(NULL, FALSE, FALSE, "placemap-bench-0"));
    MUST(events[1] = CreateEventA(NULL, FALSE, FALSE, "placemap-bench-1"));
    if (count > 1) {
        for (int turn = 0; turn <= 3000; turn++) MUST(!WaitForSingleObject(events[0], INFINITE) && SetEvent(events[1]));
        return 0;
    }
#ifdef __MINGW32__
    MUST(_spawnl(_P_NOWAIT, arguments[0], "bench", "answer", NULL) != -1);
#else
    if (!fork()) _exit(execl(arguments[0], "bench", "answer", (char *)NULL));
#endif
    time_job("A named event's round trip", 5, 3000, serve);
    time_job("Query the program's data", 1 / 1.5, 10000, query_data);
    time_job("Query the stack", 1 / 1.5, 10000, query_stack);
    time_job("Reserve, release", 1.3, 10000, reserve_and_release);
    MUST(base = (char *)VirtualAlloc(NULL, BLOCK, MEM_RESERVE, PAGE_READWRITE));
    time_job("Commit, touch, decommit", 1.3, 10000, commit_and_decommit);
    MUST(VirtualAlloc(base, BLOCK, MEM_COMMIT, PAGE_READWRITE));
    time_job("Protect a page, and back", 1.3, 10000, protect_and_back);

    MUST(section = CreateFileMappingA(INVALID_HANDLE_VALUE, NULL, PAGE_READWRITE, 0, BLOCK, NULL));
    time_job("Map, unmap", 10, 3000, map_and_unmap);
    MUST(base = placeholder(BLOCK));
    time_job("Replace, restore", 10, 3000, replace_and_restore);
    MUST(base = placeholder(2 * BLOCK));
    time_job("Split, coalesce", 30, 30000, split_and_coalesce);

    MUST(base = (char *)VirtualAlloc(NULL, HEAP, MEM_RESERVE | MEM_COMMIT | MEM_WRITE_WATCH, PAGE_READWRITE));
    memset(base, 1, HEAP);
    MUST(!ResetWriteWatch(base, HEAP));
    time_job("Write watch: 1/16 of 256 MiB", 6, 5, write_and_collect);

    for (int index = 0; index < LIVE; index++)
        MUST(live[index] = (char *)VirtualAlloc(NULL, PAGE, MEM_RESERVE | MEM_COMMIT, PAGE_READWRITE));
    time_job("Query, 10,000 live", 20, 300000, query);
    return 0;
}
