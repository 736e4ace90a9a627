/* Guard pages and vectored exception handlers. */
#include "probe.h"

#define GUARDED (PAGE_READWRITE | PAGE_GUARD)

CASE(a_violation_tells_the_access_and_the_address) {
    DWORD (*probes[])(void *) = {try_read, try_write, try_call};
    const ULONG_PTR kinds[] = {0, 1, 8};
    char *address = reserve(PAGE) + 8;
    for (int i = 0; i < 3; i++) {
        EQUAL(probes[i](address), VIOLATION);
        EQUAL(caught.NumberParameters, 2);
        EQUAL(caught.ExceptionInformation[0], kinds[i]);
        EQUAL(caught.ExceptionInformation[1], address);
    }
    EQUAL(caught.ExceptionAddress, address);
}

static DWORD protection_in_handler;

static LONG WINAPI look(EXCEPTION_POINTERS *exception) {
    protection_in_handler = query((void *)exception->ExceptionRecord->ExceptionInformation[1]).Protect;
    return EXCEPTION_CONTINUE_SEARCH;
}

CASE(a_guard_fires_once_for_each_page) {
    char *base = (char *)given(VirtualAlloc(NULL, 2 * PAGE, MEM_COMMIT, GUARDED));
    PVOID handler = AddVectoredExceptionHandler(1, look);
    REGION(base, 2 * PAGE, MEM_COMMIT, GUARDED);
    EQUAL(try_write(base + 5), EXCEPTION_GUARD_PAGE);
    CHECK(caught.ExceptionInformation[0] == 1 && caught.ExceptionInformation[1] == (ULONG_PTR)base + 5);
    EQUAL(protection_in_handler, PAGE_READWRITE);
    EQUAL(try_write(base + 5), 0);
    REGION(base + PAGE, PAGE, MEM_COMMIT, GUARDED);
    EQUAL(try_read(base + PAGE), EXCEPTION_GUARD_PAGE);
    EQUAL(query(base).AllocationProtect, GUARDED);
    CHECK(RemoveVectoredExceptionHandler(handler));
}

CASE(a_guard_keeps_the_data_and_the_protection_beneath) {
    char *view = view_of(section_of(PAGE_READWRITE, PAGE), FILE_MAP_WRITE);
    view[9] = 7;
    CHECK(protect(view, PAGE, PAGE_READONLY | PAGE_GUARD));
    EQUAL(try_read(view), EXCEPTION_GUARD_PAGE);
    EQUAL(try_write(view), VIOLATION);
    EQUAL(view[9], 7);
}

CASE(locking_trips_a_guard) {
    char *base = (char *)given(VirtualAlloc(NULL, PAGE, MEM_COMMIT, GUARDED));
    FAILS(0x80000001, VirtualLock(base, PAGE));
    EQUAL(query(base).Protect, PAGE_READWRITE);
    CHECK(VirtualLock(base, PAGE));
}

static int commits;

static LONG WINAPI commit_on_touch(EXCEPTION_POINTERS *exception) {
    void *address = (void *)exception->ExceptionRecord->ExceptionInformation[1];
    EQUAL(query(address).State, MEM_RESERVE);
    CHECK(VirtualAlloc(address, 1, MEM_COMMIT, PAGE_READONLY) && protect(address, 1, PAGE_READWRITE));
    commits++;
    return EXCEPTION_CONTINUE_EXECUTION;
}

CASE(a_handler_can_commit_and_continue) {
    volatile char *base = reserve(BLOCK);
    PVOID handler = AddVectoredExceptionHandler(1, commit_on_touch);
    for (SIZE_T at = 0; at < BLOCK; at += 1024) base[at] = 7;
    CHECK(RemoveVectoredExceptionHandler(handler));
    EQUAL(commits, BLOCK / PAGE);
    EQUAL(base[BLOCK - 1024], 7);
}

static LONG WINAPI emulate_load(EXCEPTION_POINTERS *exception) {
    CONTEXT *context = exception->ContextRecord;
#ifdef __x86_64__
    EQUAL(exception->ExceptionRecord->ExceptionAddress, context->Rip);
    context->R13 = context->Rdx + context->R13;
    context->Xmm3.Low = context->Xmm3.Low + 1;
#else
    EQUAL(exception->ExceptionRecord->ExceptionAddress, context->Pc);
    context->X13 = context->X2 + context->X13;
    context->V[3].Low = context->V[3].Low + 1;
#endif
    SKIP(context);
    return EXCEPTION_CONTINUE_EXECUTION;
}

CASE(a_handler_can_read_and_change_registers) {
    char *address = reserve(PAGE);
    PVOID handler = AddVectoredExceptionHandler(1, emulate_load);
    DWORD64 sum = 5, vector = 41;
#ifdef __x86_64__
    __asm__ volatile("mov %0, %%r13; movq %1, %%xmm3; movb (%2), %%al; mov %%r13, %0; movq %%xmm3, %1"
                     : "+r"(sum), "+r"(vector) : "d"(address) : "rax", "r13", "xmm3", "memory");
#else
    __asm__ volatile("mov x13, %0; mov x2, %2; fmov d3, %1; ldrb wzr, [x2]; mov %0, x13; fmov %1, d3"
                     : "+r"(sum), "+r"(vector) : "r"(address) : "x2", "x13", "v3", "memory");
#endif
    CHECK(RemoveVectoredExceptionHandler(handler));
    EQUAL(sum, address + 5);
    EQUAL(vector, 42);
}

static int order;

#define NOTE(name, digit)                                    \
    static LONG WINAPI name(EXCEPTION_POINTERS *exception) { \
        (void)exception;                                     \
        order = order * 10 + digit;                          \
        return EXCEPTION_CONTINUE_SEARCH;                    \
    }
NOTE(one, 1)
NOTE(two, 2)
NOTE(three, 3)

CASE(handlers_run_in_order_until_removed) {
    PVOID first = AddVectoredExceptionHandler(0, one), second = AddVectoredExceptionHandler(0, two);
    PVOID third = AddVectoredExceptionHandler(1, three);
    EQUAL(try_read(NULL), VIOLATION);
    CHECK(RemoveVectoredExceptionHandler(first));
    CHECK(!RemoveVectoredExceptionHandler(first));
    EQUAL(try_read(NULL), VIOLATION);
    EQUAL(order, 31232);
    CHECK(RemoveVectoredExceptionHandler(second) && RemoveVectoredExceptionHandler(third));
}
