/* __try and __except. It is also built as C++, with Clang, and at other levels of optimisation. */
#define PLACEMAP_COMPANIONS
#define PLACEMAP_SEH
#include <placemap.h>
#include <sys/wait.h>
#include <unistd.h>

#include "check.h"

static volatile char *nowhere;

static int commit_page(EXCEPTION_POINTERS *exception) {
    void *address = (void *)exception->ExceptionRecord->ExceptionInformation[1];
    return VirtualAlloc(address, 1, MEM_COMMIT, PAGE_READWRITE) ? EXCEPTION_CONTINUE_EXECUTION : EXCEPTION_EXECUTE_HANDLER;
}

CASE(filters_give_all_three_results_and_see_their_locals) {
    volatile char *base = reserve(BLOCK);
    volatile int trail = 0;
    __try {
        __try {
            base[PAGE] = 5;
            trail = trail * 10 + 1;
            *nowhere = 1;
        } __except (trail ? (trail = trail * 10 + 2, EXCEPTION_CONTINUE_SEARCH) : commit_page(GetExceptionInformation())) {
            trail = -1;
        }
    } __except (GetExceptionCode() == EXCEPTION_ACCESS_VIOLATION) {
        __try {
            RaiseException(77, 0, 0, NULL);
        } __except (GetExceptionCode() == 77) {
            trail = trail * 10 + 3;
        }
        EQUAL(GetExceptionCode(), EXCEPTION_ACCESS_VIOLATION);
    }
    CHECK(trail == 123 && base[PAGE] == 5);
}

static int leave_by_return(volatile char *address) {
    __try {
        return *address;
    } __except (EXCEPTION_EXECUTE_HANDLER) {
        return -1;
    }
}

CASE(a_block_that_is_left_catches_nothing_more) {
    volatile int turns = 0, caught = 0;
    char seven = 7;
    __try {
        for (;;) __try {
            if (++turns == 1) continue;
            if (turns == 2) __leave;
            break;
        } __except (EXCEPTION_EXECUTE_HANDLER) {
            exit(1);
        }
        CHECK(leave_by_return(&seven) == 7 && leave_by_return(nowhere) == -1);
        *nowhere = 1;
    } __except (EXCEPTION_EXECUTE_HANDLER) {
        caught = 1;
    }
    CHECK(turns == 3 && caught);
}

static __attribute__((noinline)) ULONG_PTR depth(void) { return (ULONG_PTR)__builtin_frame_address(0); }

CASE(millions_of_blocks_do_not_grow_the_stack) {
    volatile ULONG_PTR first = 0, last = 1;
    volatile int caught = 0;
    for (volatile int turn = 0; turn < 2000000; turn++) {
        __try {
            last = depth();
            if (!turn) first = last;
            if (turn % 1000 == 1) *nowhere = 1;
        } __except (EXCEPTION_EXECUTE_HANDLER) {
            caught++;
        }
    }
    CHECK(first == last && caught == 2000);
}

static void touch(void *unused) { *nowhere = unused != NULL; }

CASE(the_nearest_of_a_block_and_a_call_takes_the_fault) {
    __try {
        FAILS(ERROR_NOACCESS, PlacemapTry(touch, NULL, NULL));
        HeapAlloc(GetProcessHeap(), HEAP_GENERATE_EXCEPTIONS, (SIZE_T)1 << 62);
        exit(1);
    } __except (EXCEPTION_EXECUTE_HANDLER) {
        EQUAL(GetExceptionCode(), STATUS_NO_MEMORY);
    }
}

static LONG WINAPI last_resort(EXCEPTION_POINTERS *exception) { return commit_page(exception); }

CASE(the_last_filter_can_continue_or_end_the_process) {
    int status = 0;
    CHECK(!SetUnhandledExceptionFilter(last_resort));
    EQUAL(*(volatile char *)reserve(BLOCK), 0);
    if (!fork()) *nowhere = 1;
    CHECK(wait(&status) > 0 && WIFEXITED(status) && WEXITSTATUS(status) == (EXCEPTION_ACCESS_VIOLATION & 0xFF));
}
