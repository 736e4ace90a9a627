/* NUMA, large pages, physical frames and call targets. */
#include "probe.h"

#include <psapi.h>

#define BOTH (MEM_RESERVE | MEM_COMMIT)

static PSAPI_WORKING_SET_EX_BLOCK where(void *address) {
    PSAPI_WORKING_SET_EX_INFORMATION entry;
    entry.VirtualAddress = address;
    CHECK(QueryWorkingSetEx(GetCurrentProcess(), &entry, sizeof entry));
    return entry.VirtualAttributes;
}

static void enable_privilege(void) {
    TOKEN_PRIVILEGES wanted;
    HANDLE token;
    CHECK(OpenProcessToken(GetCurrentProcess(), TOKEN_ADJUST_PRIVILEGES | TOKEN_QUERY, &token));
    CHECK(LookupPrivilegeValue(NULL, SE_LOCK_MEMORY_NAME, &wanted.Privileges[0].Luid));
    wanted.PrivilegeCount = 1;
    wanted.Privileges[0].Attributes = SE_PRIVILEGE_ENABLED;
    CHECK(AdjustTokenPrivileges(token, FALSE, &wanted, 0, NULL, NULL));
    EQUAL(GetLastError(), 0);
    CHECK(CloseHandle(token));
}

CASE(the_working_set_shows_touched_pages) {
    char *base = commit(2 * PAGE);
    EQUAL(try_write(base), 0);
    CHECK(where(base).Valid && where(base).Win32Protection == PAGE_READWRITE && !where(base).Shared);
    CHECK(!where(base + PAGE).Valid && !where(vacancy(BLOCK)).Valid);
}

CASE(pages_land_on_the_preferred_node) {
    ULONG highest;
    CHECK(GetNumaHighestNodeNumber(&highest));
    for (ULONG node = 0; node <= highest; node++) {
        MEM_EXTENDED_PARAMETER parameter;
        void *made[4];
        memset(&parameter, 0, sizeof parameter);
        parameter.Type = MemExtendedParameterNumaNode;
        parameter.ULong = node;
        made[0] = VirtualAlloc2FromApp(NULL, NULL, PAGE, BOTH, PAGE_READWRITE, &parameter, 1);
        made[1] = VirtualAllocExNuma(GetCurrentProcess(), NULL, PAGE, BOTH, PAGE_READWRITE, node);
        made[2] = MapViewOfFileExNuma(section_of(PAGE_READWRITE, PAGE), FILE_MAP_WRITE, 0, 0, 0, NULL, node);
        made[3] = view_of(CreateFileMappingNumaW(INVALID_HANDLE_VALUE, NULL, PAGE_READWRITE, 0, PAGE, NULL, node), FILE_MAP_WRITE);
        for (int i = 0; i < 4; i++) {
            EQUAL(try_write(given(made[i])), 0);
            CHECK(where(made[i]).Valid && where(made[i]).Node == node);
        }
    }
}

CASE(a_missing_node_is_refused) {
    UCHAR node = 9;
    REFUSED(87, VirtualAllocExNuma(GetCurrentProcess(), NULL, PAGE, BOTH, PAGE_READWRITE, 5000));
    REFUSED(87, MapViewOfFileExNuma(section_of(PAGE_READWRITE, PAGE), FILE_MAP_READ, 0, 0, 0, NULL, 5000));
    CHECK(GetNumaProcessorNode(0, &node) && node == 0);
}

CASE(large_pages_are_resident_and_large) {
    const SIZE_T large = GetLargePageMinimum();
    enable_privilege();
    char *base = (char *)given(VirtualAlloc(NULL, large, BOTH | MEM_LARGE_PAGES, PAGE_READWRITE));
    CHECK((ULONG_PTR)base % large == 0 && where(base + large - 1).LargePage);
    REFUSED(87, VirtualAlloc(NULL, large, MEM_RESERVE | MEM_LARGE_PAGES, PAGE_READWRITE));
    REFUSED(87, VirtualAlloc(NULL, large + BLOCK, BOTH | MEM_LARGE_PAGES, PAGE_READWRITE));

    HANDLE section = section_of(PAGE_READWRITE | SEC_COMMIT | SEC_LARGE_PAGES, large);
    char *view = view_of(section, FILE_MAP_WRITE | FILE_MAP_LARGE_PAGES);
    CHECK(try_write(view) == 0 && where(view).LargePage);
    EQUAL(view_of(section, FILE_MAP_READ)[0], 1);
    REFUSED(87, MapViewOfFile(section, FILE_MAP_WRITE | FILE_MAP_LARGE_PAGES, 0, 0, BLOCK));
    REFUSED(87, MapViewOfFile(section_of(PAGE_READWRITE, large), FILE_MAP_WRITE | FILE_MAP_LARGE_PAGES, 0, 0, 0));
}

CASE(data_follows_its_frame) {
    HANDLE self = GetCurrentProcess();
    ULONG_PTR count = 3, frames[3], spread[2];
    PVOID addresses[2];
    enable_privilege();
    char *window = (char *)given(VirtualAlloc(NULL, BLOCK, MEM_RESERVE | MEM_PHYSICAL, PAGE_READWRITE));
    char *other = (char *)given(VirtualAlloc(NULL, BLOCK, MEM_RESERVE | MEM_PHYSICAL, PAGE_READWRITE));
    REFUSED(87, VirtualAlloc(NULL, BLOCK, BOTH | MEM_PHYSICAL, PAGE_READWRITE));
    REFUSED(87, VirtualAlloc(NULL, BLOCK, MEM_RESERVE | MEM_PHYSICAL, PAGE_READONLY));
    CHECK(AllocateUserPhysicalPagesNuma(self, &count, frames, 0) && count == 3);
    CHECK(MapUserPhysicalPages(window, 3, frames));
    for (int i = 0; i < 3; i++) window[i * PAGE] = (char)(i + 1);
    REFUSED(87, MapUserPhysicalPages(other, 1, frames));
    REFUSED(87, MapUserPhysicalPages(window + BLOCK - PAGE, 2, NULL));
    CHECK(!protect(window, PAGE, PAGE_READONLY) && !VirtualFree(window, PAGE, MEM_DECOMMIT));

    addresses[0] = window, spread[0] = 0, addresses[1] = other + PAGE, spread[1] = frames[0];
    CHECK(MapUserPhysicalPagesScatter(addresses, 2, spread));
    CHECK(try_read(window) == VIOLATION && other[PAGE] == 1);
    CHECK(VirtualFree(window, 0, MEM_RELEASE) && MapUserPhysicalPages(other, 2, frames + 1));
    CHECK(other[0] == 2 && other[PAGE] == 3);
    CHECK(MapUserPhysicalPages(other, 1, NULL) && try_read(other) == VIOLATION);

    frames[2] = frames[0];
    CHECK(!FreeUserPhysicalPages(self, &count, frames) && count == 2);
}

CASE(the_call_target_flag_needs_code) {
    HANDLE section = section_of(PAGE_EXECUTE_READWRITE, PAGE);
    char *code = (char *)given(VirtualAlloc(NULL, PAGE, BOTH, PAGE_EXECUTE_READ | PAGE_TARGETS_INVALID));
    CFG_CALL_TARGET_INFO targets[2] = {{0, CFG_CALL_TARGET_VALID}, {32, CFG_CALL_TARGET_VALID}};
    REFUSED(87, VirtualAlloc(NULL, PAGE, BOTH, PAGE_READWRITE | PAGE_TARGETS_INVALID));
    REFUSED(87, MapViewOfFile(section, FILE_MAP_READ | FILE_MAP_TARGETS_INVALID, 0, 0, 0));
    CHECK(MapViewOfFile(section, FILE_MAP_READ | FILE_MAP_EXECUTE | FILE_MAP_TARGETS_INVALID, 0, 0, 0));
    CHECK(SetProcessValidCallTargets(GetCurrentProcess(), code, PAGE, 2, targets));
    CHECK(targets[1].Flags & CFG_CALL_TARGET_PROCESSED);
    targets[0].Offset = 48;
    REFUSED(87, SetProcessValidCallTargets(GetCurrentProcess(), code, PAGE, 2, targets));
    targets[0].Offset = 8;
    REFUSED(87, SetProcessValidCallTargets(GetCurrentProcess(), code, PAGE, 1, targets));
}
