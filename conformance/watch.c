/* Write watch. */
#include "probe.h"

#define SPAN (16 * PAGE)
#define FAILURE 0xFFFFFFFF
#define RESET WRITE_WATCH_FLAG_RESET

static char *watched(DWORD type, DWORD protection) {
    return (char *)given(VirtualAlloc(NULL, SPAN, MEM_RESERVE | MEM_WRITE_WATCH | type, protection));
}

/* One bit for each page that is reported, with room for `room` of them. */
static unsigned some_marks(char *base, DWORD flags, ULONG_PTR room) {
    PVOID pages[16];
    DWORD granularity;
    unsigned bits = 0;
    EQUAL(GetWriteWatch(flags, base, SPAN, pages, &room, &granularity), 0);
    EQUAL(granularity, PAGE);
    for (ULONG_PTR i = 0; i < room; i++) {
        unsigned bit = 1u << ((char *)pages[i] - base) / PAGE;
        CHECK(bit > bits && (ULONG_PTR)pages[i] % PAGE == 0);
        bits |= bit;
    }
    return bits;
}

static unsigned marks(char *base) {
    return some_marks(base, 0, 16);
}

CASE(only_writes_mark) {
    char *base = watched(MEM_COMMIT, PAGE_READWRITE);
    EQUAL(marks(base), 0);
#ifdef __MINGW32__
    /* Windows may count the first touch of a page, even a read. */
    EQUAL(try_read(base + PAGE), 0);
    EQUAL(some_marks(base, RESET, 16) & ~2u, 0);
#endif
    EQUAL(try_read(base + PAGE), 0);
    *(volatile char *)(base + 2 * PAGE) = 0;
    *(volatile char *)(base + SPAN - 1) = 1;
    EQUAL(marks(base), 0x8004);
    EQUAL(some_marks(base, RESET, 16), 0x8004);
    EQUAL(marks(base), 0);
    EQUAL(try_write(base + 2 * PAGE), 0);
    EQUAL(marks(base), 4);
    REGION(base, SPAN, MEM_COMMIT, PAGE_READWRITE);
}

CASE(a_reset_clears_only_what_it_returns_or_names) {
    char *base = watched(MEM_COMMIT, PAGE_READWRITE);
    memset(base + PAGE, 1, 7 * PAGE);
    EQUAL(some_marks(base, RESET, 3), 0x0E);
    EQUAL(ResetWriteWatch(base + 5 * PAGE, 2 * PAGE), 0);
    EQUAL(marks(base), 0x90);
}

CASE(marks_survive_protection_changes) {
    char *base = watched(MEM_COMMIT, PAGE_READONLY);
    CHECK(protect(base, SPAN, PAGE_READWRITE));
    EQUAL(try_write(base + PAGE), 0);
    CHECK(protect(base, SPAN, PAGE_NOACCESS));
    EQUAL(marks(base), 2);
    CHECK(protect(base, SPAN, PAGE_READWRITE));
    EQUAL(try_write(base), 0);
    EQUAL(marks(base), 3);
}

CASE(pages_that_are_committed_later_are_watched) {
    char *base = watched(0, PAGE_NOACCESS);
    EQUAL(marks(base), 0);
    for (int round = 0; round < 2; round++) {
        CHECK(VirtualAlloc(base + PAGE, 2 * PAGE, MEM_COMMIT, PAGE_READWRITE));
        EQUAL(marks(base), 0);
        EQUAL(try_write(base + PAGE), 0);
        EQUAL(some_marks(base, RESET, 16), 2);
        CHECK(VirtualFree(base, SPAN, MEM_DECOMMIT));
    }
}

CASE(decommit_clears_the_marks) {
    char *base = watched(MEM_COMMIT, PAGE_READWRITE);
    EQUAL(try_write(base), 0);
    CHECK(VirtualFree(base, PAGE, MEM_DECOMMIT));
    EQUAL(marks(base), 0);
}

CASE(a_page_that_was_written_and_protected_stays_marked) {
    char *base = watched(MEM_COMMIT, PAGE_READWRITE);
    EQUAL(try_write(base), 0);
    CHECK(protect(base, PAGE, PAGE_READONLY) && VirtualFree(base, PAGE, MEM_DECOMMIT));
    CHECK(VirtualAlloc(base, PAGE, MEM_COMMIT, PAGE_READWRITE));
    EQUAL(some_marks(base, RESET, 16), 1);
    EQUAL(marks(base), 0);
}

CASE(reading_a_file_marks_the_whole_buffer) {
    char *base = watched(MEM_COMMIT, PAGE_READWRITE);
    HANDLE file = file_of(100, GENERIC_READ | GENERIC_WRITE);
    DWORD done;
    FAILS(6, ReadFile((HANDLE)0x7654, base, SPAN, &done, NULL));
    EQUAL(marks(base), 0);
    CHECK(ReadFile(file, base + PAGE, 3 * PAGE, &done, NULL) && done == 100);
    EQUAL(base[PAGE + 99], 99);
    EQUAL(some_marks(base, RESET, 16), 0x0E);
    CHECK(WriteFile(file, base, SPAN, &done, NULL) && done == SPAN);
    EQUAL(marks(base), 0);
}

CASE(guards_work_in_watched_memory) {
    char *base = watched(MEM_COMMIT, PAGE_READWRITE | PAGE_GUARD);
    EQUAL(try_write(base), EXCEPTION_GUARD_PAGE);
    EQUAL(try_write(base), 0);
    EQUAL(try_read(base + PAGE), EXCEPTION_GUARD_PAGE);
    EQUAL(marks(base), 1);
}

CASE(locking_marks) {
    char *base = watched(MEM_COMMIT, PAGE_READWRITE);
    CHECK(VirtualLock(base + PAGE, PAGE));
    EQUAL(marks(base), 2);
}

CASE(bad_arguments_are_refused) {
    char *base = watched(MEM_COMMIT, PAGE_READWRITE);
    PVOID pages[1] = {pages};
    ULONG_PTR count = 1, zero = 0;
    DWORD unit;
    FAILS_AS(FAILURE, 87, GetWriteWatch(0, base, SPAN, pages, &zero, &unit));
    FAILS_AS(FAILURE, 87, GetWriteWatch(0, base, SPAN, NULL, &zero, &unit));
    FAILS_AS(FAILURE, 87, GetWriteWatch(0, base, 0, pages, &count, &unit));
    FAILS_AS(FAILURE, 87, GetWriteWatch(2, base, SPAN, pages, &count, &unit));
    FAILS_AS(FAILURE, 87, GetWriteWatch(0, base, SPAN + 1, pages, &count, &unit));
    FAILS_AS(FAILURE, 87, GetWriteWatch(0, commit(PAGE), PAGE, pages, &count, &unit));
    FAILS_AS(FAILURE, 998, GetWriteWatch(0, base, SPAN, NULL, &count, &unit));
    FAILS_AS(FAILURE, 998, GetWriteWatch(0, base, SPAN, pages, NULL, &unit));
    FAILS_AS(FAILURE, 998, GetWriteWatch(0, base, SPAN, pages, &count, NULL));
    FAILS_AS(FAILURE, 87, ResetWriteWatch(base, 0));
    FAILS_AS(FAILURE, 87, ResetWriteWatch(commit(PAGE), PAGE));
    CHECK(GetWriteWatch(0, base, SPAN, pages, &count, &unit) == 0 && count == 0 && pages[0] == pages);
}
