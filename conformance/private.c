/* VirtualAlloc and VirtualFree. */
#include "probe.h"

#define BOTH (MEM_RESERVE | MEM_COMMIT)

CASE(a_new_allocation_is_aligned_and_rounded_to_pages) {
    SetLastError(1234);
    char *base = (char *)VirtualAlloc(NULL, PAGE + 1, MEM_RESERVE, PAGE_READONLY);
    EQUAL(GetLastError(), 1234);
    EQUAL((ULONG_PTR)base % BLOCK, 0);
    REGION(base, 2 * PAGE, MEM_RESERVE, 0);
    ALLOCATION(base, base, MEM_PRIVATE, PAGE_READONLY);
    EQUAL(query(base + 2 * PAGE).State, MEM_FREE);
    EQUAL(try_read(base), VIOLATION);
}

CASE(commit_with_no_address_reserves_too) {
    char *base = (char *)given(VirtualAlloc(NULL, 1, MEM_COMMIT, PAGE_READWRITE));
    REGION(base, PAGE, MEM_COMMIT, PAGE_READWRITE);
    EQUAL(base[PAGE - 1], 0);
    EQUAL(try_write(base), 0);
}

CASE(bad_sizes_types_and_protections_are_refused) {
    const DWORD protections[] = {0, PAGE_READONLY | PAGE_READWRITE, PAGE_WRITECOPY, PAGE_EXECUTE_WRITECOPY};
    FAILS(87, VirtualAlloc(NULL, 0, MEM_RESERVE, PAGE_READWRITE));
    FAILS(87, VirtualAlloc(NULL, PAGE, MEM_RESERVE | 0x40000000, PAGE_READWRITE));
    FAILS(87, VirtualAlloc(NULL, PAGE, 0, PAGE_READWRITE));
    FAILS(87, VirtualAlloc(NULL, PAGE, MEM_WRITE_WATCH, PAGE_READWRITE));
    FAILS(87, VirtualAlloc((void *)PAGE, PAGE, MEM_RESERVE, PAGE_READWRITE));
    REFUSED(87, VirtualAlloc(NULL, (SIZE_T)-1, MEM_RESERVE, PAGE_READWRITE));
    REFUSED(87, VirtualAlloc(vacancy(BLOCK), (SIZE_T)-BLOCK, MEM_RESERVE, PAGE_READWRITE));
    for (int i = 0; i < 4; i++) {
        FAILS(87, VirtualAlloc(NULL, PAGE, MEM_RESERVE, protections[i]));
        FAILS(87, VirtualAlloc(NULL, PAGE, BOTH, protections[i]));
    }
}

CASE(an_odd_base_rounds_outward) {
    char *base = vacancy(2 * BLOCK);
    EQUAL(VirtualAlloc(base + 3 * PAGE + 5, PAGE, BOTH, PAGE_READWRITE), base);
    REGION(base, 5 * PAGE, MEM_COMMIT, PAGE_READWRITE);
}

CASE(the_newer_call_refuses_an_odd_base) {
    REFUSED(87, VirtualAlloc2(NULL, vacancy(BLOCK) + PAGE, PAGE, MEM_RESERVE, PAGE_READWRITE, NULL, 0));
}

CASE(a_reservation_cannot_touch_another) {
    char *base = vacancy(3 * BLOCK);
    EQUAL(VirtualAlloc(base + BLOCK, PAGE, MEM_RESERVE, PAGE_NOACCESS), base + BLOCK);
    FAILS(487, VirtualAlloc(base, BLOCK + 1, MEM_RESERVE, PAGE_NOACCESS));
    FAILS(487, VirtualAlloc(base + 2 * BLOCK - PAGE, PAGE, MEM_RESERVE, PAGE_NOACCESS));
    EQUAL(query(base).State, MEM_FREE);
}

CASE(memory_of_others_is_never_replaced) {
    static char data[2 * 0x10000] = {1};
    char local = 2, *heap = (char *)calloc(1, 1 << 20);
    FAILS(487, VirtualAlloc(data + BLOCK, PAGE, BOTH, PAGE_READWRITE));
    FAILS(487, VirtualAlloc(&local, 1, BOTH, PAGE_READWRITE));
    FAILS(487, VirtualAlloc(heap + BLOCK, PAGE, BOTH, PAGE_READWRITE));
    CHECK(data[0] == 1 && local == 2);
    free(heap);
}

CASE(commit_takes_every_page_touched) {
    char *base = reserve(BLOCK);
    EQUAL(VirtualAlloc(base + 2 * PAGE - 1, 2, MEM_COMMIT, PAGE_READWRITE), base + PAGE);
    REGION(base, PAGE, MEM_RESERVE, 0);
    REGION(base + PAGE, 2 * PAGE, MEM_COMMIT, PAGE_READWRITE);
    EQUAL(try_write(base + 3 * PAGE - 1), 0);
    EQUAL(try_write(base + 3 * PAGE), VIOLATION);
}

CASE(commit_outside_one_reservation_changes_nothing) {
    char *base = vacancy(3 * BLOCK);
    FAILS(487, VirtualAlloc(base, PAGE, MEM_COMMIT, PAGE_READWRITE));
    CHECK(VirtualAlloc(base, BLOCK, MEM_RESERVE, PAGE_NOACCESS));
    CHECK(VirtualAlloc(base + BLOCK, BLOCK, MEM_RESERVE, PAGE_NOACCESS));
    FAILS(487, VirtualAlloc(base + BLOCK - PAGE, 2 * PAGE, MEM_COMMIT, PAGE_READWRITE));
    FAILS(487, VirtualAlloc(base + 2 * BLOCK - PAGE, 2 * PAGE, MEM_COMMIT, PAGE_READWRITE));
    REGION(base, BLOCK, MEM_RESERVE, 0);
    REGION(base + BLOCK, BLOCK, MEM_RESERVE, 0);
}

CASE(a_second_commit_changes_only_the_protection) {
    char *base = commit(PAGE);
    base[9] = 7;
    EQUAL(VirtualAlloc(base, PAGE, MEM_COMMIT, PAGE_READONLY), base);
    EQUAL(base[9], 7);
    EQUAL(try_write(base), VIOLATION);
}

CASE(the_app_forms_take_no_executable_protection) {
    for (DWORD protection = PAGE_EXECUTE; protection <= PAGE_EXECUTE_WRITECOPY; protection *= 2) {
        FAILS(87, VirtualAlloc2FromApp(NULL, NULL, PAGE, MEM_RESERVE, protection, NULL, 0));
        FAILS(87, VirtualAllocFromApp(NULL, PAGE, BOTH, protection));
    }
    EQUAL(try_write(given(VirtualAlloc2FromApp(NULL, NULL, PAGE, BOTH, PAGE_READWRITE, NULL, 0))), 0);
    EQUAL(try_write(given(VirtualAllocFromApp(NULL, PAGE, BOTH, PAGE_READWRITE))), 0);
}

CASE(a_null_process_suits_only_the_newer_calls) {
    char *base = (char *)given(VirtualAllocEx(GetCurrentProcess(), NULL, PAGE, BOTH, PAGE_READWRITE));
    DWORD old;
    FAILS(6, VirtualAllocEx(NULL, NULL, PAGE, BOTH, PAGE_READWRITE));
    FAILS(6, VirtualProtectEx(NULL, base, PAGE, PAGE_READONLY, &old));
    FAILS(6, VirtualFreeEx(NULL, base, 0, MEM_RELEASE));
    FAILS(6, UnmapViewOfFile2(NULL, view_of(section_of(PAGE_READWRITE, PAGE), FILE_MAP_READ), 0));
    FAILS(6, VirtualAllocEx(section_of(PAGE_READWRITE, PAGE), NULL, PAGE, BOTH, PAGE_READWRITE));
    CHECK(VirtualFreeEx(GetCurrentProcess(), base, 0, MEM_RELEASE));
}

CASE(top_down_goes_above_the_usual_place) {
    char *usual = reserve(BLOCK);
    CHECK((char *)given(VirtualAlloc(NULL, BLOCK, MEM_RESERVE | MEM_TOP_DOWN, PAGE_NOACCESS)) > usual);
}

CASE(more_than_the_machine_can_back_is_refused) {
    const SIZE_T size = (SIZE_T)1 << 40;
    char *base = reserve(size);
    FAILS(1455, VirtualAlloc(base, size, MEM_COMMIT, PAGE_READONLY));
    REGION(base, size, MEM_RESERVE, 0);
    FAILS(1455, try_section(INVALID_HANDLE_VALUE, PAGE_READWRITE, size));
}

CASE(free_refuses_bad_types_and_sizes) {
    char *base = commit(BLOCK);
    FAILS(87, VirtualFree(base, 0, 0));
    FAILS(87, VirtualFree(base, 0, MEM_FREE));
    REFUSED(87, VirtualFree(base, 0, MEM_DECOMMIT | MEM_RELEASE));
    FAILS(87, VirtualFree(base, BLOCK, MEM_RELEASE));
    FAILS(87, VirtualFree(base + PAGE, BLOCK, MEM_DECOMMIT));
    FAILS(487, VirtualFree(base + PAGE, 0, MEM_RELEASE));
    FAILS(487, VirtualFree(base + PAGE, 0, MEM_DECOMMIT));
    REGION(base, BLOCK, MEM_COMMIT, PAGE_READWRITE);
}

CASE(release_takes_any_address_in_the_first_page) {
    char *base = commit(BLOCK);
    CHECK(VirtualFree(base + PAGE - 1, 0, MEM_RELEASE));
    EQUAL(query(base + BLOCK - 1).State, MEM_FREE);
    EQUAL(try_read(base), VIOLATION);
    FAILS(487, VirtualFree(base, 0, MEM_RELEASE));
    FAILS(487, VirtualFree(base, PAGE, MEM_DECOMMIT));
}

CASE(decommit_loses_the_data_of_every_page_touched) {
    char *base = commit(4 * PAGE);
    memset(base, 7, 4 * PAGE);
    CHECK(VirtualFree(base + 2 * PAGE - 1, 2, MEM_DECOMMIT));
    REGION(base + PAGE, 2 * PAGE, MEM_RESERVE, 0);
    EQUAL(try_read(base + PAGE), VIOLATION);
    CHECK(VirtualFree(base + PAGE, PAGE, MEM_DECOMMIT));
    CHECK(VirtualAlloc(base, 4 * PAGE, MEM_COMMIT, PAGE_READWRITE));
    CHECK(base[PAGE - 1] == 7 && base[PAGE] == 0 && base[3 * PAGE - 1] == 0 && base[3 * PAGE] == 7);
    CHECK(VirtualFree(base + 5, 0, MEM_DECOMMIT));
    REGION(base, 4 * PAGE, MEM_RESERVE, 0);
}

CASE(a_view_cannot_be_freed) {
    for (int reserved = 0; reserved < 2; reserved++) {
        char *view = view_of(section_of(PAGE_READWRITE | (reserved ? SEC_RESERVE : 0), BLOCK), FILE_MAP_WRITE);
        FAILS(87, VirtualFree(view, PAGE, MEM_DECOMMIT));
        FAILS(87, VirtualFree(view, 0, MEM_RELEASE));
    }
}
