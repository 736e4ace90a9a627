/* Giving contents up: reset, undo, offer, reclaim and discard; and prefetch. */
#include "probe.h"

static void *reset(void *address, SIZE_T size) {
    return VirtualAlloc(address, size, MEM_RESET, PAGE_NOACCESS);
}

static char *file_view(void) {
    return view_of(given(try_section(file_of(PAGE, GENERIC_READ | GENERIC_WRITE), PAGE_READWRITE, 0)), FILE_MAP_WRITE);
}

CASE(reset_leaves_state_and_protection_alone) {
    char *base = commit(2 * PAGE), *reserved = reserve(PAGE);
    base[0] = 7;
    EQUAL(reset(base, 2 * PAGE), base);
    REGION(base, 2 * PAGE, MEM_COMMIT, PAGE_READWRITE);
    CHECK(base[0] == 7 || base[0] == 0);
    EQUAL(reset(reserved, PAGE), reserved);
    REGION(reserved, PAGE, MEM_RESERVE, 0);
    FAILS(487, reset(base, 3 * PAGE));
}

CASE(reset_suits_views_of_the_paging_file) {
    CHECK(reset(view_of(section_of(PAGE_READWRITE, PAGE), FILE_MAP_WRITE), PAGE));
    CHECK(reset(view_of(section_of(PAGE_READWRITE | SEC_RESERVE, PAGE), FILE_MAP_WRITE), PAGE));
}

CASE(reset_refuses_files_other_flags_and_bad_protections) {
    char *base = commit(PAGE);
    REFUSED(1224, reset(file_view(), PAGE));
    REFUSED(87, VirtualAlloc(base, PAGE, MEM_RESET | MEM_COMMIT, PAGE_READWRITE));
    REFUSED(87, VirtualAlloc(base, PAGE, MEM_RESET | MEM_RESET_UNDO, PAGE_READWRITE));
    REFUSED(87, VirtualAlloc(base, PAGE, MEM_RESET, 0));
}

CASE(an_undo_in_time_keeps_the_data) {
    char *base = commit(2 * PAGE);
    base[0] = 1; /* Windows may not undo the reset of a page that was never written. */
    base[PAGE + 9] = 7;
    CHECK(reset(base, 2 * PAGE));
    EQUAL(VirtualAlloc(base, 2 * PAGE, MEM_RESET_UNDO, PAGE_NOACCESS), base);
    EQUAL(base[PAGE + 9], 7);
}

CASE(offered_pages_fault_until_they_are_reclaimed) {
    char *base = commit(PAGE);
    base[9] = 7;
    EQUAL(OfferVirtualMemory(base, PAGE, 0), 87);
    EQUAL(OfferVirtualMemory(base, PAGE, 5), 87);
    EQUAL(OfferVirtualMemory(base + 1, PAGE - 1, 1), 87);
    EQUAL(OfferVirtualMemory(base, PAGE, 4), 0);
    EQUAL(try_read(base), VIOLATION);
    EQUAL(ReclaimVirtualMemory(base, PAGE), 0);
    EQUAL(base[9], 7);
}

CASE(discarded_pages_stay_committed) {
    char *base = commit(PAGE);
    EQUAL(DiscardVirtualMemory(base, PAGE), 0);
    REGION(base, PAGE, MEM_COMMIT, PAGE_READWRITE);
    EQUAL(try_write(base), 0);
}

CASE(discard_needs_read_write_pages_with_no_file) {
    char *base = commit(2 * PAGE);
    base[0] = 7;
    CHECK(protect(base + PAGE, PAGE, PAGE_READONLY));
    CHECK(DiscardVirtualMemory(base, 2 * PAGE) != 0);
    EQUAL(base[0], 7);
    EQUAL(DiscardVirtualMemory(file_view(), PAGE), 1224);
}

CASE(prefetch_takes_any_range_that_is_not_empty) {
    WIN32_MEMORY_RANGE_ENTRY ranges[2];
    ranges[0].VirtualAddress = file_view() + 1;
    ranges[1].VirtualAddress = vacancy(BLOCK);
    ranges[0].NumberOfBytes = ranges[1].NumberOfBytes = 100;
    CHECK(PrefetchVirtualMemory(GetCurrentProcess(), 2, ranges, 0));
    FAILS(87, PrefetchVirtualMemory(GetCurrentProcess(), 0, ranges, 0));
    ranges[1].NumberOfBytes = 0;
    FAILS(87, PrefetchVirtualMemory(GetCurrentProcess(), 2, ranges, 0));
}
