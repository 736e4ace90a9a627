/* VirtualProtect, its modifiers, locking and VirtualQuery. */
#include "probe.h"

CASE(each_protection_is_enforced) {
    const DWORD all[] = {PAGE_NOACCESS, PAGE_READONLY, PAGE_READWRITE, PAGE_EXECUTE_READ, PAGE_EXECUTE_READWRITE};
    char *base = commit(PAGE);
    put_return(base);
    for (int i = 0; i < 5; i++) {
        CHECK(protect(base, 1, all[i]));
        EQUAL(try_read(base), i == 0 ? VIOLATION : 0);
        EQUAL(try_write(base + 64), i == 2 || i == 4 ? 0 : VIOLATION);
        EQUAL(try_call(base), i >= 3 ? 0 : VIOLATION);
    }
}

CASE(protect_takes_every_page_touched_and_reports_the_first) {
    char *base = commit(4 * PAGE);
    DWORD old;
    CHECK(protect(base + PAGE, 1, PAGE_NOACCESS));
    CHECK(VirtualProtect(base + 2 * PAGE - 1, 2, PAGE_READONLY, &old));
    EQUAL(old, PAGE_NOACCESS);
    REGION(base + PAGE, 2 * PAGE, MEM_COMMIT, PAGE_READONLY);
}

CASE(a_refused_protect_changes_nothing) {
    const DWORD bad[] = {0, PAGE_READONLY | PAGE_READWRITE, PAGE_WRITECOPY, PAGE_EXECUTE_WRITECOPY, PAGE_GUARD};
    char *base = commit(2 * PAGE);
    FAILS(998, VirtualProtect(base, PAGE, PAGE_READONLY, NULL));
    for (int i = 0; i < 5; i++) FAILS(87, protect(base, PAGE, bad[i]));
    CHECK(VirtualFree(base + PAGE, PAGE, MEM_DECOMMIT));
    FAILS(487, protect(base, 2 * PAGE, PAGE_READONLY));
    EQUAL(try_write(base), 0);
}

CASE(protect_stays_inside_one_allocation) {
    char *base = vacancy(2 * BLOCK);
    for (SIZE_T at = 0; at <= BLOCK; at += BLOCK) CHECK(VirtualAlloc(base + at, BLOCK, MEM_RESERVE | MEM_COMMIT, PAGE_READWRITE));
    REFUSED(487, protect(base + BLOCK - PAGE, 2 * PAGE, PAGE_READONLY));
    REGION(base, BLOCK, MEM_COMMIT, PAGE_READWRITE);
}

CASE(a_failed_protect_reports_no_access) {
    DWORD old = 0;
    FAILS(487, VirtualProtect(reserve(PAGE), PAGE, PAGE_READONLY, &old));
    EQUAL(old, PAGE_NOACCESS);
}

CASE(modifiers_exclude_each_other_and_no_access) {
    char *base = commit(PAGE);
    REFUSED(87, protect(base, PAGE, PAGE_NOACCESS | PAGE_GUARD));
    REFUSED(87, protect(base, PAGE, PAGE_NOACCESS | PAGE_NOCACHE));
    REFUSED(87, protect(base, PAGE, PAGE_READWRITE | PAGE_GUARD | PAGE_NOCACHE));
    REFUSED(87, protect(base, PAGE, PAGE_READWRITE | PAGE_NOCACHE | PAGE_WRITECOMBINE));
}

CASE(no_cache_belongs_to_the_allocation) {
    char *uncached = (char *)given(VirtualAlloc(NULL, PAGE, MEM_COMMIT, PAGE_READWRITE | PAGE_NOCACHE));
    char *ordinary = commit(PAGE);
    CHECK(protect(uncached, PAGE, PAGE_READONLY) && protect(ordinary, PAGE, PAGE_READONLY | PAGE_NOCACHE));
    EQUAL(query(uncached).Protect, PAGE_READONLY | PAGE_NOCACHE);
    EQUAL(query(ordinary).Protect, PAGE_READONLY);
}

CASE(the_app_form_makes_code_on_the_desktop) {
    char *base = commit(PAGE);
    ULONG old;
    put_return(base);
    CHECK(VirtualProtectFromApp(base, PAGE, PAGE_EXECUTE_READWRITE, &old));
    EQUAL(try_call(base), 0);
}

CASE(code_and_data_of_the_program_can_be_protected) {
    static char data[3 * BLOCK] = {1};
    char *page = data + (PAGE - (ULONG_PTR)data % PAGE);
    CHECK(protect(page, PAGE, PAGE_READONLY));
    EQUAL(try_write(page), VIOLATION);
    CHECK(protect(page, PAGE, PAGE_READWRITE));
    EQUAL(try_write(page), 0);
}

CASE(a_view_can_have_what_it_was_mapped_with) {
    /* The protection of the mapping, and all that it may become. */
    const DWORD rows[][2] = {{PAGE_NOACCESS, 0x01}, {PAGE_READONLY, 0x0B}, {PAGE_WRITECOPY, 0x0B},
                             {PAGE_READWRITE, 0x0F}, {PAGE_EXECUTE_READ, 0xBB},
                             {PAGE_EXECUTE_WRITECOPY, 0xBB}, {PAGE_EXECUTE_READWRITE, 0xFF}};
    HANDLE section = section_of(PAGE_EXECUTE_READWRITE, PAGE);
    for (int row = 0; row < 7; row++) {
        for (DWORD next = 1; next <= 0x80; next *= 2) {
            void *view = given(MapViewOfFile3(section, NULL, NULL, 0, 0, 0, rows[row][0], NULL, 0));
            if (rows[row][1] & next) EQUAL(protect(view, PAGE, next) ? query(view).Protect : 0, next);
            else FAILS(87, protect(view, PAGE, next));
            CHECK(UnmapViewOfFile(view));
        }
    }
}

CASE(committed_pages_can_be_locked) {
    char *base = commit(2 * PAGE);
    CHECK(VirtualLock(base, 2 * PAGE) && VirtualLock(base, PAGE));
    CHECK(VirtualUnlock(base, 2 * PAGE));
    REFUSED(998, VirtualLock(reserve(PAGE), PAGE));
    CHECK(protect(base, PAGE, PAGE_NOACCESS));
    REFUSED(998, VirtualLock(base, PAGE));
}

CASE(unlock_refuses_a_page_that_is_not_locked) {
    char *base = commit(2 * PAGE);
    CHECK(VirtualLock(base, PAGE));
    FAILS(158, VirtualUnlock(base, 2 * PAGE));
}

CASE(query_runs_forward_from_the_page) {
    char *base = commit(16 * PAGE);
    CHECK(protect(base + 8 * PAGE, PAGE, PAGE_READONLY));
    EQUAL(query(base + 2 * PAGE + 5).BaseAddress, base + 2 * PAGE);
    REGION(base + 2 * PAGE + 5, 6 * PAGE, MEM_COMMIT, PAGE_READWRITE);
    ALLOCATION(base + 8 * PAGE, base, MEM_PRIVATE, PAGE_READWRITE);
    CHECK(VirtualFree(base, 0, MEM_RELEASE));
    ALLOCATION(base, NULL, 0, 0);
    EQUAL(query(base).Protect, PAGE_NOACCESS);
}

CASE(query_knows_the_stack_the_heap_and_the_code) {
    char local, *heap = (char *)malloc(100);
    void *code = (void *)(ULONG_PTR)commit, *own[2];
    own[0] = &local, own[1] = heap;
    for (int i = 0; i < 2; i++) {
        MEMORY_BASIC_INFORMATION info = query(own[i]);
        CHECK(info.State == MEM_COMMIT && info.Protect == PAGE_READWRITE && info.Type == MEM_PRIVATE);
    }
    ALLOCATION(code, GetModuleHandleA(NULL), MEM_IMAGE, PAGE_EXECUTE_WRITECOPY);
    EQUAL(query(code).Protect, PAGE_EXECUTE_READ);
    free(heap);
}

CASE(a_walk_covers_the_address_space_and_ends) {
    char *mine = commit(BLOCK), *at = NULL;
    MEMORY_BASIC_INFORMATION info;
    SYSTEM_INFO system;
    int seen = 0;
    while (VirtualQuery(at, &info, sizeof info)) {
        EQUAL(info.BaseAddress, at);
        if (!info.RegionSize) break;
        seen += at == mine && info.RegionSize == BLOCK;
        at += info.RegionSize;
    }
    EQUAL(GetLastError(), 87);
    GetSystemInfo(&system);
    CHECK(seen == 1 && at > (char *)system.lpMaximumApplicationAddress);
    REFUSED(24, VirtualQuery(mine, &info, sizeof info - 1));
}
