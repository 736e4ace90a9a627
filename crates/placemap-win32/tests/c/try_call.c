/* PlacemapTry, and in-page errors. */
#include <placemap.h>
#include <pthread.h>
#include <unistd.h>

#include "probe.h"

static void store(void *address) {
    *(volatile char *)address = 1;
}

CASE(a_fault_ends_the_callback_and_fills_the_record) {
    EXCEPTION_RECORD record;
    char *good = commit(PAGE), *bad = reserve(PAGE);
    CHECK(PlacemapTry(store, good, &record) && good[0] == 1);
    for (int round = 0; round < 3; round++) {
        FAILS(998, PlacemapTry(store, bad + round, &record));
        CHECK(record.ExceptionCode == VIOLATION && record.ExceptionInformation[0] == EXCEPTION_WRITE_FAULT);
        EQUAL(record.ExceptionInformation[1], bad + round);
    }
    CHECK(protect(good, PAGE, PAGE_READWRITE | PAGE_GUARD));
    FAILS(0x80000001, PlacemapTry(store, good, NULL));
    FAILS(87, PlacemapTry(NULL, NULL, NULL));
}

CASE(a_shrunk_file_raises_an_in_page_error) {
    EXCEPTION_RECORD record;
    HANDLE file = file_of(2 * PAGE, GENERIC_READ | GENERIC_WRITE);
    char *view = view_of(given(try_section(file, PAGE_READWRITE, 0)), FILE_MAP_WRITE);
    EQUAL(ftruncate(PlacemapGetDescriptor(file), PAGE), 0);
    FAILS(999, PlacemapTry(store, view + PAGE + 9, &record));
    CHECK(record.ExceptionCode == EXCEPTION_IN_PAGE_ERROR && record.NumberParameters == 3);
    EQUAL(try_read(view + PAGE + 9), EXCEPTION_IN_PAGE_ERROR);
    CHECK(caught.ExceptionInformation[0] == 0 && caught.ExceptionInformation[1] == (ULONG_PTR)view + PAGE + 9);
}

static void nest(void *address) {
    CHECK(!PlacemapTry(store, address, NULL));
    EQUAL(try_read(address), VIOLATION);
    store((char *)address + 1);
}

static void *on_thread(void *address) {
    EXCEPTION_RECORD record;
    for (int round = 0; round < 1000; round++) {
        CHECK(!PlacemapTry(store, address, &record) && record.ExceptionInformation[1] == (ULONG_PTR)address);
    }
    return NULL;
}

CASE(calls_nest_and_belong_to_their_thread) {
    EXCEPTION_RECORD record;
    char *bad = reserve(PAGE);
    pthread_t other;
    CHECK(!PlacemapTry(nest, bad, &record) && record.ExceptionInformation[1] == (ULONG_PTR)bad + 1);
    EQUAL(pthread_create(&other, NULL, on_thread, bad), 0);
    on_thread(bad + 9);
    EQUAL(pthread_join(other, NULL), 0);
}

static void read_byte(void *address) { (void)*(volatile char *)address; }

/* An emulator accepts the advice that marks scattered pages, and ignores it. */
CASE(a_decommit_among_many_runs_drops_the_page) {
    char *many = reserve(20000 * PAGE), *few = commit(3 * PAGE);
    for (SIZE_T run = 0; run < 10000; run++) given(VirtualAlloc(many + 2 * run * PAGE, 1, MEM_COMMIT, PAGE_READWRITE));
    few[PAGE] = 1;
    CHECK(VirtualFree(few + PAGE, 1, MEM_DECOMMIT) && !PlacemapTry(read_byte, few + PAGE, NULL));
    EQUAL(*(char *)given(VirtualAlloc(few + PAGE, 1, MEM_COMMIT, PAGE_READWRITE)), 0);
}
