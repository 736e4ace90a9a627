/* The calls of ntdll on pages, by link and by look-up. */
#include "native.h"

enum { BASIC = 0, FILE_NAME = 2, WHOLE_REGION = 3, WORKING_SET = 4, IMAGE = 6 };

typedef struct {
    void *base;
    ULONG protect, type;
    SIZE_T size, committed, more[2];
} REGION_FACTS;

static ULONG old;

static LONG allocate(ULONG_PTR zero_bits, ULONG type, ULONG protection) {
    return NtAllocateVirtualMemory(SELF, &io.base, zero_bits, &io.size, type, protection);
}

static LONG change(ULONG protection) {
    return NtProtectVirtualMemory(SELF, &io.base, &io.size, protection, &old);
}

static LONG give_up(ULONG type) {
    return NtFreeVirtualMemory(SELF, &io.base, &io.size, type);
}

CASE(memory_calls_report_the_pages_that_they_took) {
    CHECK(!WITH(NULL, PAGE + 1, allocate(0, MEM_RESERVE | MEM_COMMIT, PAGE_READWRITE)) && io.size == 2 * PAGE);
    char *base = (char *)io.base;
    REPORTS(base + PAGE, PAGE, WITH(base + PAGE + 5, 1, change(PAGE_READONLY)));
    REGION(base + PAGE, PAGE, MEM_COMMIT, PAGE_READONLY);
    REPORTS(base, 2 * PAGE, WITH(base + PAGE - 1, 2, give_up(MEM_DECOMMIT)));
    REPORTS(base, 2 * PAGE, WITH(base + PAGE - 1, 2, allocate(0, MEM_COMMIT, PAGE_READWRITE)));
    REPORTS(base, 0, WITH(base + 5, 0, give_up(MEM_DECOMMIT)));
    REGION(base, 2 * PAGE, MEM_RESERVE, 0);
    REPORTS(base, 2 * PAGE, WITH(base + 5, 0, give_up(MEM_RELEASE)));
    EQUAL(query(base).State, MEM_FREE);
}

CASE(a_reservation_starts_at_the_block_of_its_base) {
    char *base = reserve(2 * BLOCK);
    DECLINES(STATUS_CONFLICTING_ADDRESSES, base + 5, 1, allocate(0, MEM_RESERVE, PAGE_READWRITE));
    CHECK(VirtualFree(base, 0, MEM_RELEASE));
    REPORTS(base, BLOCK + PAGE, WITH(base + BLOCK - 1, 2, allocate(0, MEM_RESERVE | MEM_COMMIT, PAGE_READWRITE)));
    REGION(base, BLOCK + PAGE, MEM_COMMIT, PAGE_READWRITE);
    DECLINES(STATUS_INVALID_PARAMETER, 5, 1, allocate(0, MEM_RESERVE, PAGE_READWRITE));
}

CASE(zero_bits_are_a_count_or_a_mask) {
    static const ULONG_PTR bounds[][2] = {{1, 0x7FFFFFFF}, {4, 0xFFFFFFF}, {0x1AAAAAAA, 0x1FFFFFFF}, {0xFFFFFFFFF, 0xFFFFFFFFF}};
    for (int index = 0; index < 4; index++) {
        GIVES(0, WITH(NULL, BLOCK, allocate(bounds[index][0], MEM_RESERVE | MEM_TOP_DOWN, PAGE_READWRITE)));
        CHECK((ULONG_PTR)io.base + BLOCK - 1 <= bounds[index][1] && (ULONG_PTR)io.base > bounds[index][1] / 4);
    }
    GIVES(0, WITH(NULL, BLOCK, allocate(~(ULONG_PTR)0, MEM_RESERVE, PAGE_READWRITE)));
    for (ULONG_PTR count = 16; count < 22; count++)
        DECLINES(STATUS_NO_MEMORY, NULL, 1, allocate(count, MEM_RESERVE, PAGE_READWRITE));
    for (ULONG_PTR count = 22; count < 32; count++)
        DECLINES(STATUS_INVALID_PARAMETER_3, NULL, 1, allocate(count, MEM_RESERVE, PAGE_READWRITE));
    DECLINES(STATUS_INVALID_PARAMETER_3, NULL, 1, allocate(0xFF, MEM_RESERVE, PAGE_READWRITE));
    DECLINES(STATUS_NO_MEMORY, NULL, 1, allocate(0xFFFF, MEM_RESERVE, PAGE_READWRITE));
}

CASE(zero_bits_do_not_bound_a_given_base) {
    char *base = vacancy(BLOCK);
    DECLINES(STATUS_INVALID_PARAMETER_3, base, BLOCK, allocate(22, MEM_RESERVE, PAGE_READWRITE));
    REPORTS(base, BLOCK, WITH(base, BLOCK, allocate(12, MEM_RESERVE, PAGE_READWRITE)));
    REPORTS(base, PAGE, WITH(base, 1, allocate(0xFFFFFFFF, MEM_COMMIT, PAGE_READWRITE)));
    DECLINES(STATUS_CONFLICTING_ADDRESSES, base, 1, allocate(12, MEM_RESERVE, PAGE_READWRITE));
}

CASE(an_allocation_says_what_is_wrong) {
    char *base = reserve(BLOCK), *view = view_of(try_section(file_of(9, GENERIC_READ), PAGE_READONLY, 0), FILE_MAP_READ);
    DECLINES(STATUS_INVALID_PAGE_PROTECTION, NULL, 1, allocate(0, MEM_RESERVE, 0));
    DECLINES(STATUS_INVALID_PAGE_PROTECTION, NULL, 1, allocate(0, MEM_RESERVE, PAGE_WRITECOPY));
    DECLINES(STATUS_INVALID_PAGE_PROTECTION, base, 1, allocate(0, MEM_COMMIT, PAGE_WRITECOPY));
    DECLINES(STATUS_INVALID_PARAMETER, NULL, 0, allocate(0, MEM_RESERVE, PAGE_READWRITE));
    DECLINES(STATUS_INVALID_PARAMETER, NULL, 1, allocate(0, MEM_TOP_DOWN, PAGE_READWRITE));
    DECLINES(STATUS_ALREADY_COMMITTED, view, 1, allocate(0, MEM_COMMIT, PAGE_READONLY));
    GIVES(STATUS_ACCESS_VIOLATION, NtAllocateVirtualMemory(SELF, NULL, 0, &io.size, MEM_RESERVE, PAGE_READWRITE));
    REGION(base, BLOCK, MEM_RESERVE, 0);
}

CASE(only_the_newer_call_knows_placeholders) {
    ULONG type = MEM_RESERVE | MEM_RESERVE_PLACEHOLDER;
    DECLINES(STATUS_INVALID_PARAMETER, NULL, BLOCK, allocate(0, type, PAGE_NOACCESS));
    GIVES(0, WITH(NULL, BLOCK, NtAllocateVirtualMemoryEx(SELF, &io.base, &io.size, type, PAGE_NOACCESS, NULL, 0)));
    char *base = (char *)io.base;
    type = MEM_RESERVE | MEM_COMMIT | MEM_REPLACE_PLACEHOLDER;
    DECLINES(STATUS_INVALID_PARAMETER, base, BLOCK, allocate(0, type, PAGE_READWRITE));
    REPORTS(base, BLOCK, NtAllocateVirtualMemoryEx(SELF, &io.base, &io.size, type, PAGE_READWRITE, NULL, 0));
    REGION(base, BLOCK, MEM_COMMIT, PAGE_READWRITE);
}

CASE(a_free_says_what_is_wrong) {
    char *base = commit(2 * BLOCK), *held = placeholder(2 * BLOCK), *gone = vacancy(BLOCK);
    static const ULONG types[] = {MEM_RELEASE, MEM_DECOMMIT};
    for (int index = 0; index < 2; index++) {
        DECLINES(STATUS_MEMORY_NOT_ALLOCATED, gone, 0, give_up(types[index]));
        DECLINES(STATUS_MEMORY_NOT_ALLOCATED, gone, 1, give_up(types[index]));
        DECLINES(STATUS_FREE_VM_NOT_AT_BASE, base + BLOCK, 0, give_up(types[index]));
        DECLINES(STATUS_UNABLE_TO_FREE_VM, base + BLOCK, BLOCK + 1, give_up(types[index]));
    }
    DECLINES(STATUS_INVALID_PARAMETER, base, 0, give_up(MEM_RELEASE | MEM_DECOMMIT));
    DECLINES(STATUS_CONFLICTING_ADDRESSES, base, BLOCK, give_up(MEM_RELEASE | MEM_PRESERVE_PLACEHOLDER));
    DECLINES(STATUS_CONFLICTING_ADDRESSES, held, 2 * BLOCK, give_up(MEM_RELEASE | MEM_PRESERVE_PLACEHOLDER));
    DECLINES(STATUS_CONFLICTING_ADDRESSES, held, 2 * BLOCK, give_up(MEM_RELEASE | MEM_COALESCE_PLACEHOLDERS));
    DECLINES(STATUS_INVALID_PARAMETER_3, held, 0, give_up(MEM_RELEASE | MEM_PRESERVE_PLACEHOLDER));
    DECLINES(STATUS_INVALID_PARAMETER_3, held, 0, give_up(MEM_RELEASE | MEM_COALESCE_PLACEHOLDERS));
    DECLINES(STATUS_INVALID_PARAMETER_4, held, BLOCK, give_up(MEM_COALESCE_PLACEHOLDERS));
    REGION(base, 2 * BLOCK, MEM_COMMIT, PAGE_READWRITE);
    REGION(held, 2 * BLOCK, MEM_RESERVE, 0);
}

CASE(a_range_cannot_wrap_around) {
    char *base = commit(BLOCK);
    CHECK(WITH(~(ULONG_PTR)0, 2, give_up(MEM_RELEASE)) < 0);
#ifndef __MINGW32__ /* Windows' status is not known, and Wine takes this size. */
    DECLINES(STATUS_INVALID_PARAMETER, base, ~(SIZE_T)0, give_up(MEM_RELEASE));
    DECLINES(STATUS_INVALID_PARAMETER, base, ~(SIZE_T)0, change(PAGE_READONLY));
#endif
    REGION(base, BLOCK, MEM_COMMIT, PAGE_READWRITE);
}

CASE(a_view_is_not_freed_nor_opened_wider) {
    char *view = view_of(section_of(PAGE_READWRITE, 2 * BLOCK), FILE_MAP_READ);
    DECLINES(STATUS_UNABLE_TO_DELETE_SECTION, view, 0, give_up(MEM_RELEASE));
    DECLINES(STATUS_UNABLE_TO_DELETE_SECTION, view, BLOCK, give_up(MEM_RELEASE));
    DECLINES(STATUS_UNABLE_TO_DELETE_SECTION, view, BLOCK, give_up(MEM_DECOMMIT));
    DECLINES(STATUS_SECTION_PROTECTION, view, 1, change(PAGE_READWRITE));
    DECLINES(STATUS_SECTION_PROTECTION, view, 1, allocate(0, MEM_COMMIT, PAGE_READWRITE));
    REGION(view, 2 * BLOCK, MEM_COMMIT, PAGE_READONLY);
}

CASE(a_release_of_the_middle_leaves_two_allocations) {
    char *base = commit(4 * BLOCK), *upper = base + 2 * BLOCK + PAGE;
    base[0] = 1, base[BLOCK] = 2, upper[0] = 3;
    REPORTS(base + BLOCK, BLOCK + PAGE, WITH(base + BLOCK + 5, BLOCK, give_up(MEM_RELEASE)));
    REGION(base, BLOCK, MEM_COMMIT, PAGE_READWRITE);
    REGION(base + BLOCK, BLOCK + PAGE, MEM_FREE, PAGE_NOACCESS);
    ALLOCATION(upper, upper, MEM_PRIVATE, PAGE_READWRITE);
    CHECK(base[0] == 1 && upper[0] == 3 && IsBadReadPtr(base + BLOCK, 1) && IsBadReadPtr(upper - 1, 1));

    FAILS(487, VirtualAlloc(base + BLOCK, BLOCK + PAGE + 1, MEM_RESERVE, PAGE_READWRITE));
    EQUAL(VirtualAlloc(base + BLOCK, BLOCK + PAGE, MEM_RESERVE | MEM_COMMIT, PAGE_READWRITE), base + BLOCK);
    REGION(base + BLOCK, BLOCK + PAGE, MEM_COMMIT, PAGE_READWRITE);
    CHECK(base[BLOCK] == 0 && upper[0] == 3);

    CHECK(VirtualFree(upper, 0, MEM_DECOMMIT) && VirtualAlloc(upper, 1, MEM_COMMIT, PAGE_READWRITE) == upper);
    CHECK(upper[0] == 0 && protect(upper, 1, PAGE_READONLY));
    REPORTS(upper, 2 * BLOCK - PAGE, WITH(upper, 0, give_up(MEM_RELEASE)));
    REPORTS(base, BLOCK, WITH(base, 0, give_up(MEM_RELEASE)));
    REGION(base + BLOCK, BLOCK + PAGE, MEM_COMMIT, PAGE_READWRITE);
}

CASE(a_release_of_either_end_leaves_one) {
    char *bases[] = {reserve(4 * PAGE), commit(4 * PAGE), placeholder(4 * PAGE)};
    for (int index = 0; index < 3; index++) {
        char *base = bases[index];
        REPORTS(base, PAGE, WITH(base, 1, give_up(MEM_RELEASE)));
        REPORTS(base + 3 * PAGE, PAGE, WITH(base + 3 * PAGE, PAGE, give_up(MEM_RELEASE)));
        CHECK(query(base).State == MEM_FREE && query(base + 3 * PAGE).State == MEM_FREE);
        CHECK(query(base + PAGE).AllocationBase == base + PAGE && query(base + PAGE).RegionSize == 2 * PAGE);
        DECLINES(STATUS_MEMORY_NOT_ALLOCATED, base, 0, give_up(MEM_RELEASE));
        REPORTS(base + PAGE, 2 * PAGE, WITH(base + PAGE, 2 * PAGE, give_up(MEM_RELEASE)));
        EQUAL(query(base + PAGE).State, MEM_FREE);
    }
}

CASE(a_protect_says_what_is_wrong) {
    char *base = reserve(2 * BLOCK);
    CHECK(VirtualAlloc(base, BLOCK, MEM_COMMIT, PAGE_READWRITE));
    DECLINES(STATUS_NOT_COMMITTED, base, BLOCK + 1, change(PAGE_READONLY));
    DECLINES(STATUS_INVALID_PAGE_PROTECTION, base, 1, change(0));
    DECLINES(STATUS_INVALID_PAGE_PROTECTION, base, 1, change(PAGE_WRITECOPY));
    DECLINES(STATUS_ACCESS_VIOLATION, base, 1, NtProtectVirtualMemory(SELF, &io.base, &io.size, PAGE_READONLY, NULL));
    REGION(base, BLOCK, MEM_COMMIT, PAGE_READWRITE);
}

CASE(a_range_outside_one_allocation_conflicts) {
    char *base = commit(BLOCK), *gone = vacancy(BLOCK);
    DECLINES(STATUS_CONFLICTING_ADDRESSES, gone, 1, change(PAGE_READONLY));
    DECLINES(STATUS_CONFLICTING_ADDRESSES, base, BLOCK + 1, change(PAGE_READONLY));
    DECLINES(STATUS_CONFLICTING_ADDRESSES, gone, 1, allocate(0, MEM_COMMIT, PAGE_READONLY));
    REGION(base, BLOCK, MEM_COMMIT, PAGE_READWRITE);
}

/* The results cannot be stored. The status that Windows then gives is not known. */
CASE(the_arguments_may_lie_in_the_pages_that_change) {
    void **base = (void **)commit(PAGE);
    SIZE_T *size = (SIZE_T *)(base + 1);
    *base = base, *size = PAGE;
    NtProtectVirtualMemory(SELF, base, size, PAGE_READONLY, &old);
    REGION(base, PAGE, MEM_COMMIT, PAGE_READONLY);
    CHECK(protect(base, PAGE, PAGE_READWRITE));
    NtFreeVirtualMemory(SELF, base, size, MEM_RELEASE);
    EQUAL(query(base).State, MEM_FREE);
}

CASE(each_call_checks_its_process) {
    HANDLE section = section_of(PAGE_READWRITE, BLOCK);
    HANDLE handles[] = {NULL, section, (HANDLE)-2, given(OpenProcess(SYNCHRONIZE, FALSE, GetCurrentProcessId()))};
    LONG statuses[] = {(LONG)STATUS_INVALID_HANDLE, STATUS_OBJECT_TYPE_MISMATCH, STATUS_OBJECT_TYPE_MISMATCH, STATUS_ACCESS_DENIED};
    char *base = commit(BLOCK), *view = view_of(section, FILE_MAP_READ);
    MEMORY_BASIC_INFORMATION info;
    for (int index = 0; index < 4; index++) {
        HANDLE process = handles[index];
        LONG status = statuses[index];
        DECLINES(status, NULL, 1, NtAllocateVirtualMemory(process, &io.base, 0, &io.size, MEM_COMMIT, PAGE_READWRITE));
        DECLINES(status, NULL, 1, NtAllocateVirtualMemoryEx(process, &io.base, &io.size, MEM_COMMIT, PAGE_READWRITE, NULL, 0));
        DECLINES(status, base, 1, NtProtectVirtualMemory(process, &io.base, &io.size, PAGE_READONLY, &old));
        DECLINES(status, base, 0, NtFreeVirtualMemory(process, &io.base, &io.size, MEM_RELEASE));
        DECLINES(status, NULL, 0, NtMapViewOfSection(section, process, &io.base, 0, 0, NULL, &io.size, 1, 0, PAGE_READONLY));
        DECLINES(status, NULL, 0, NtMapViewOfSectionEx(section, process, &io.base, NULL, &io.size, 0, PAGE_READONLY, NULL, 0));
        GIVES(status, NtUnmapViewOfSection(process, view));
        GIVES(status, NtUnmapViewOfSectionEx(process, view, 0));
        GIVES(status, NtQueryVirtualMemory(process, base, BASIC, &info, sizeof info, NULL));
    }
    REGION(base, BLOCK, MEM_COMMIT, PAGE_READWRITE);
    REGION(view, BLOCK, MEM_COMMIT, PAGE_READONLY);
}

CASE(a_query_says_what_is_wrong) {
    MEMORY_BASIC_INFORMATION info;
    SIZE_T written = 7;
    char *base = commit(BLOCK);
    GIVES(STATUS_INVALID_INFO_CLASS, NtQueryVirtualMemory(SELF, base, 99, &info, sizeof info, &written));
    GIVES(STATUS_INFO_LENGTH_MISMATCH, NtQueryVirtualMemory(SELF, base, BASIC, &info, sizeof info - 1, &written));
    GIVES(STATUS_INFO_LENGTH_MISMATCH, NtQueryVirtualMemory(SELF, base, WHOLE_REGION, &info, 23, &written));
    GIVES(STATUS_INFO_LENGTH_MISMATCH, NtQueryVirtualMemory(SELF, NULL, WORKING_SET, &info, 15, &written));
    GIVES(STATUS_INVALID_PARAMETER, NtQueryVirtualMemory(SELF, (void *)~(ULONG_PTR)0, BASIC, &info, sizeof info, &written));
    GIVES(STATUS_ACCESS_VIOLATION, NtQueryVirtualMemory(SELF, base, BASIC, NULL, sizeof info, &written));
    EQUAL(written, 7);
    CHECK(!NtQueryVirtualMemory(SELF, base, BASIC, &info, sizeof info, &written) && written == 48 && info.RegionSize == BLOCK);
}

CASE(a_query_gives_a_region_as_far_as_there_is_room) {
    char *base = commit(2 * BLOCK);
    REGION_FACTS facts;
    SIZE_T written;
    memset(&facts, 0, sizeof facts);
    GIVES(0, NtQueryVirtualMemory(SELF, base, WHOLE_REGION, &facts, 24, NULL));
    CHECK(facts.base == base && facts.protect == PAGE_READWRITE && facts.size == 2 * BLOCK && facts.committed == 0);
    GIVES(0, NtQueryVirtualMemory(SELF, base, WHOLE_REGION, &facts, sizeof facts, &written));
    CHECK(facts.committed == 2 * BLOCK && written == sizeof facts);
}

CASE(a_region_is_a_whole_allocation) {
    char *base = reserve(3 * BLOCK);
    REGION_FACTS facts;
    CHECK(VirtualAlloc(base + BLOCK, PAGE, MEM_COMMIT, PAGE_READWRITE));
    GIVES(0, NtQueryVirtualMemory(SELF, base + 2 * BLOCK, WHOLE_REGION, &facts, sizeof facts, NULL));
    CHECK(facts.base == base && facts.protect == PAGE_NOACCESS && facts.size == 3 * BLOCK && facts.committed == PAGE);
    GIVES(STATUS_INVALID_ADDRESS, NtQueryVirtualMemory(SELF, vacancy(BLOCK), WHOLE_REGION, &facts, sizeof facts, NULL));
}

CASE(a_query_tells_which_pages_are_resident) {
    char *base = commit(PAGE);
    ULONG_PTR entries[] = {(ULONG_PTR)base, 0, (ULONG_PTR)reserve(PAGE), 1};
    SIZE_T written;
    base[0] = 1;
    GIVES(0, NtQueryVirtualMemory(SELF, NULL, WORKING_SET, entries, sizeof entries, &written));
    CHECK((entries[1] & 0x7FF1) == (PAGE_READWRITE << 4 | 1) && (entries[3] & 1) == 0 && written == sizeof entries);
}

CASE(a_query_names_the_file_of_a_view) {
    HANDLE file = given(open_file("mapped.bin", GENERIC_READ | GENERIC_WRITE, CREATE_ALWAYS));
    char *view = view_of(try_section(file, PAGE_READWRITE, 9), FILE_MAP_READ);
    TEXT16 name[100];
    SIZE_T needed, written;
    GIVES(STATUS_INFO_LENGTH_MISMATCH, NtQueryVirtualMemory(SELF, view, FILE_NAME, name, sizeof *name - 1, NULL));
    GIVES(STATUS_BUFFER_OVERFLOW, NtQueryVirtualMemory(SELF, view, FILE_NAME, name, sizeof *name, &needed));
    GIVES(0, NtQueryVirtualMemory(SELF, view + 5, FILE_NAME, name, sizeof name, &written));
    if (failures) return;
    CHECK(written == needed && written == sizeof *name + name->room && name->room == name->bytes + 2);
    EQUAL(name->units, name + 1);
    for (int index = 0; index <= 10; index++) EQUAL(name->units[name->bytes / 2 - 10 + index], "mapped.bin"[index]);
    GIVES(STATUS_INVALID_ADDRESS, NtQueryVirtualMemory(SELF, commit(1), FILE_NAME, name, sizeof name, NULL));
    view = view_of(section_of(PAGE_READWRITE, 1), FILE_MAP_READ);
    GIVES(STATUS_FILE_INVALID, NtQueryVirtualMemory(SELF, view, FILE_NAME, name, sizeof name, NULL));
}

CASE(a_query_finds_the_image_at_an_address) {
    ULONG_PTR facts[3], inside = (ULONG_PTR)&old;
    GIVES(0, NtQueryVirtualMemory(SELF, &old, IMAGE, facts, sizeof facts, NULL));
    CHECK(facts[0] == (ULONG_PTR)GetModuleHandleA(NULL) && inside - facts[0] < facts[1]);
    CHECK(!NtQueryVirtualMemory(SELF, commit(1), IMAGE, facts, sizeof facts, NULL) && facts[0] == 0 && facts[1] == 0);
}

CASE(statuses_have_their_codes) {
    EQUAL(RtlNtStatusToDosError(STATUS_MEMORY_NOT_ALLOCATED), 487);
    EQUAL(RtlNtStatusToDosError(STATUS_INVALID_ADDRESS), 59);
    EQUAL(RtlNtStatusToDosError(STATUS_FILE_INVALID), 1006);
    EQUAL(RtlNtStatusToDosError(STATUS_INVALID_FILE_FOR_SECTION), 193);
    EQUAL(RtlNtStatusToDosError(STATUS_OBJECT_PATH_SYNTAX_BAD), 161);
    EQUAL(RtlNtStatusToDosError(STATUS_SECTION_NOT_IMAGE), 87);
    EQUAL(RtlNtStatusToDosError(STATUS_IMAGE_NOT_AT_BASE), 700);
    EQUAL(RtlNtStatusToDosError(STATUS_OBJECT_NAME_EXISTS), 698);
}

CASE(the_version_is_looked_up) {
    LONG(WINAPI * get)(OSVERSIONINFOW *) = (LONG(WINAPI *)(OSVERSIONINFOW *))(void (*)(void))GetProcAddress(GetModuleHandleA("ntdll.dll"), "RtlGetVersion");
    OSVERSIONINFOW version;
    version.dwOSVersionInfoSize = sizeof version;
    CHECK(get && !get(&version) && version.dwMajorVersion == 10 && version.dwPlatformId == VER_PLATFORM_WIN32_NT);
}
