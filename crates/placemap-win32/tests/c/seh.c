/* __try and __except. It is also built as C++, with Clang, and at other levels of optimisation. */
#define PLACEMAP_COMPANIONS
#define PLACEMAP_SEH
#ifdef __x86_64__
#include <emmintrin.h>
#endif
#include <placemap.h>
#include <fcntl.h>
#include <pthread.h>
#include <signal.h>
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

static BOOL read_int(const int *from, int *to) {
    BOOL is_read = FALSE;
    __try {
        *to = *from;
        is_read = TRUE;
    } __except (EXCEPTION_EXECUTE_HANDLER) {
    }
    return is_read;
}

CASE(a_flag_after_the_access_is_not_set_before_it) {
    int value = 0;
    CHECK(!read_int((int *)reserve(BLOCK), &value) && read_int(&case_count, &value));
}

CASE(inline_functions_that_count_on_being_optimised_still_compile) {
    char bytes[8];
    CHECK(read(open("/dev/zero", O_RDONLY), bytes, sizeof bytes) == 8);
#ifdef __x86_64__
    _mm_prefetch(bytes, _MM_HINT_T0);
    EQUAL(_mm_cvtsi128_si32(_mm_srli_si128(_mm_slli_si128(_mm_set1_epi32(0x1234), 4), 2)), 0x12340000);
#endif
}

static int descend(int depth) {
    volatile char frame[300];
    frame[0] = (char)depth;
    return depth < 0 ? 0 : descend(depth + 1) + frame[0];
}

static DWORD WINAPI overflow(void *unused) {
    (void)unused;
    __try {
        return descend(0);
    } __except (EXCEPTION_EXECUTE_HANDLER) {
        return _resetstkoflw() ? GetExceptionCode() : 0;
    }
}

CASE(a_stack_overflow_has_its_own_code_each_time) {
    DWORD code = 0;
    for (int round = 0; round < 2; round++) EQUAL(overflow(NULL), EXCEPTION_STACK_OVERFLOW);
    HANDLE thread = given(CreateThread(NULL, 0, overflow, NULL, 0, NULL));
    CHECK(!WaitForSingleObject(thread, INFINITE) && GetExitCodeThread(thread, &code));
    EQUAL(code, EXCEPTION_STACK_OVERFLOW);
}

static void descend_in_blocks(int *handlers) {
    __try {
        if (handlers) descend_in_blocks(handlers);
    } __except (GetExceptionCode() == EXCEPTION_STACK_OVERFLOW) {
        ++*handlers;
    }
}

CASE(an_overflow_among_blocks_reaches_one_handler) {
    int handlers = 0;
    alarm(120);
    descend_in_blocks(&handlers);
    EQUAL(handlers, 1);
}

CASE(a_filter_that_overflows_leaves_that_to_the_next_block) {
    DWORD code = 0;
    __try {
        __try {
            *nowhere = 1;
        } __except (descend(0)) {
        }
    } __except (EXCEPTION_EXECUTE_HANDLER) {
        code = GetExceptionCode();
    }
    EQUAL(code, EXCEPTION_STACK_OVERFLOW);
}

static void catch_a_filters_fault(void) {
    __try {
        __try {
            RaiseException(11, 0, 0, NULL);
        } __except (*nowhere) {
        }
    } __except (EXCEPTION_EXECUTE_HANDLER) {
    }
}

CASE(a_filter_keeps_its_code_when_another_filter_is_abandoned) {
    DWORD code = 0;
    __try {
        RaiseException(10, 0, 0, NULL);
    } __except (catch_a_filters_fault(), code = GetExceptionCode()) {
    }
    EQUAL(code, 10);
}

#define RAISES(code, ...)                       \
    __try {                                     \
        __VA_ARGS__;                            \
        CHECK(!"an exception");                 \
    } __except (EXCEPTION_EXECUTE_HANDLER) {    \
        EQUAL(GetExceptionCode(), code);        \
    }

CASE(instructions_raise_their_exceptions) {
    RAISES(EXCEPTION_BREAKPOINT, DebugBreak())
#ifdef __x86_64__
    RAISES(EXCEPTION_ILLEGAL_INSTRUCTION, __asm__ volatile("ud2"))
    RAISES(EXCEPTION_INT_DIVIDE_BY_ZERO, failures = 7 / failures)
#else
    RAISES(EXCEPTION_ILLEGAL_INSTRUCTION, __asm__ volatile("udf #0"))
#endif
}

#ifdef __x86_64__
/* It faults with the x87 registers full and the direction flag set. */
static void fault_in_disorder(void *unused) {
    __asm__ volatile("fld1; fld1; fld1; fld1; fld1; fld1; fld1; fld1; std; movb $0, (%0)" : : "r"(unused) : "memory");
}

static BOOL is_in_order(unsigned modes) {
    volatile long double two = 2;
    return two * two == 4 && !(__builtin_ia32_readeflags_u64() & 1 << 10) && (__builtin_ia32_stmxcsr() & ~63u) == modes;
}
#endif

CASE(a_filter_and_a_handler_start_as_the_abi_demands) {
#ifdef __x86_64__
    enum { ROUNDS_UP = 0x5F80 };
    BOOL was_in_order = FALSE;
    __builtin_ia32_ldmxcsr(ROUNDS_UP);
    __try {
        fault_in_disorder(NULL);
    } __except (was_in_order = is_in_order(ROUNDS_UP), EXCEPTION_EXECUTE_HANDLER) {
        CHECK(was_in_order && is_in_order(ROUNDS_UP));
    }
    CHECK(!PlacemapTry(fault_in_disorder, NULL, NULL) && is_in_order(ROUNDS_UP));
#else
    enum { ROUNDS_UP = 1 << 22 };
    ULONG_PTR in_filter = 0, in_handler = 0;
    __asm__ volatile("msr fpcr, %0" : : "r"((ULONG_PTR)ROUNDS_UP));
    __try {
        *nowhere = 1;
    } __except (__extension__({ __asm__ volatile("mrs %0, fpcr" : "=r"(in_filter)); EXCEPTION_EXECUTE_HANDLER; })) {
        __asm__ volatile("mrs %0, fpcr" : "=r"(in_handler));
    }
    CHECK(in_filter == ROUNDS_UP && in_handler == ROUNDS_UP);
#endif
}

static void (*volatile exit_thread)(DWORD) = ExitThread;

static DWORD WINAPI exit_inside_blocks(void *unused) {
    (void)unused;
#ifdef __cplusplus
    try {
        exit_thread(7);
    } catch (...) {
    }
#endif
    __try {
        exit_thread(7);
    } __except (EXCEPTION_EXECUTE_HANDLER) {
    }
    return 0;
}

static void *exit_posix_thread(void *unused) { return (void *)(ULONG_PTR)(1 + exit_inside_blocks(unused)); }

static void CALLBACK exit_in_callback(void *out, BOOLEAN timed_out) {
    HANDLE self = GetCurrentProcess(), thread = NULL;
    CHECK(timed_out && DuplicateHandle(self, GetCurrentThread(), self, &thread, 0, FALSE, DUPLICATE_SAME_ACCESS));
    *(HANDLE volatile *)out = thread;
    exit_inside_blocks(NULL);
}

static HANDLE event;

static void raise_in_handler(int number) { RaiseException(number, 0, 0, NULL); }

CASE(a_wait_that_an_exception_leaves_takes_no_signal) {
#ifndef __GLIBC__
    printf("SKIPPED an exception out of a wait: this C library does not list what is to be cleaned up\n");
    return;
#endif
    sigset_t none;
    event = given(CreateEventA(NULL, FALSE, FALSE, NULL));
    signal(SIGALRM, raise_in_handler), ualarm(100000, 0);
    RAISES(SIGALRM, WaitForSingleObject(event, INFINITE))
    CHECK(!sigemptyset(&none) && !sigprocmask(SIG_SETMASK, &none, NULL) && SetEvent(event) && !WaitForSingleObject(event, 0));
}

CASE(exit_thread_ends_any_thread_whatever_would_catch_it) {
    HANDLE volatile threads[] = {given(CreateThread(NULL, 0, exit_inside_blocks, NULL, 0, NULL)), NULL};
    HANDLE wait;
    pthread_t posix;
    void *result = &result;
    CHECK(RegisterWaitForSingleObject(&wait, CreateEventA(NULL, TRUE, FALSE, NULL), exit_in_callback, (void *)&threads[1], 0, WT_EXECUTEONLYONCE));
    while (!threads[1]) Sleep(1);
    for (int at = 0; at < 2; at++) {
        DWORD code = 0;
        CHECK(!WaitForSingleObject(threads[at], INFINITE) && GetExitCodeThread(threads[at], &code) && code == 7);
    }
    CHECK(!pthread_create(&posix, NULL, exit_posix_thread, NULL) && !pthread_join(posix, &result) && !result);
}
