/* Where a thread runs, and how urgently. */
#define PLACEMAP_COMPANIONS
#include "check.h"

static DWORD_PTR mask_of_process(void) {
    DWORD_PTR own = 0, machine = 0;
    CHECK(GetProcessAffinityMask(GetCurrentProcess(), &own, &machine));
    EQUAL(own & ~machine, 0);
    return own;
}

static void run_thread(LPTHREAD_START_ROUTINE routine, void *argument) {
    HANDLE thread = given(CreateThread(NULL, 0, routine, argument, 0, NULL));
    CHECK(!WaitForSingleObject(thread, INFINITE) && CloseHandle(thread));
}

static DWORD WINAPI bind_and_look(void *unused) {
    DWORD_PTR own = mask_of_process();
    DWORD all = GetActiveProcessorCount(ALL_PROCESSOR_GROUPS);
    SYSTEM_INFO before, after;
    GetSystemInfo(&before);
    for (DWORD_PTR left = own; left; left &= left - 1) {
        CHECK(SetThreadAffinityMask(GetCurrentThread(), left & -left));
        GetSystemInfo(&after);
        EQUAL(mask_of_process(), own);
        EQUAL(after.dwNumberOfProcessors, before.dwNumberOfProcessors);
        EQUAL(after.dwActiveProcessorMask, before.dwActiveProcessorMask);
        EQUAL(GetActiveProcessorCount(ALL_PROCESSOR_GROUPS), all);
    }
    return unused != NULL;
}

CASE(binding_a_thread_leaves_the_process_its_processors) {
    run_thread(bind_and_look, NULL);
    bind_and_look(NULL);
}

static DWORD WINAPI expect_mask(void *wanted) {
    GROUP_AFFINITY affinity;
    CHECK(GetThreadGroupAffinity(GetCurrentThread(), &affinity));
    EQUAL(affinity.Mask, wanted);
    return 0;
}

static DWORD WINAPI bind_and_create(void *mask) {
    DWORD_PTR own = (DWORD_PTR)mask;
    CHECK(SetThreadAffinityMask(GetCurrentThread(), own & -own));
    run_thread(expect_mask, mask);
    return expect_mask((void *)(own & -own));
}

CASE(a_new_thread_has_the_processors_of_the_process) {
    void *own = (void *)mask_of_process();
    run_thread(bind_and_create, own);
    bind_and_create(own);
}

CASE(a_suspended_thread_keeps_the_mask_that_it_is_given) {
    DWORD_PTR own = mask_of_process();
    HANDLE thread = given(CreateThread(NULL, 0, expect_mask, (void *)(own & -own), CREATE_SUSPENDED, NULL));
    EQUAL(SetThreadAffinityMask(thread, own & -own), own);
    CHECK(ResumeThread(thread) == 1 && !WaitForSingleObject(thread, INFINITE));
}

static LONG is_done;

static DWORD WINAPI watch_mask(void *own) {
    while (!InterlockedCompareExchange(&is_done, 0, 0) && !failures) EQUAL(mask_of_process(), own);
    return 0;
}

CASE(the_mask_of_the_process_holds_while_its_first_thread_moves) {
    DWORD_PTR own = mask_of_process(), lowest = own & -own;
    HANDLE watcher = given(CreateThread(NULL, 0, watch_mask, (void *)own, 0, NULL));
    for (int round = 0; round < 200; round++) {
        CHECK(SetThreadAffinityMask(GetCurrentThread(), round % 2 && own != lowest ? own - lowest : lowest));
    }
    InterlockedExchange(&is_done, 1);
    EQUAL(WaitForSingleObject(watcher, INFINITE), WAIT_OBJECT_0);
}

static DWORD WINAPI expect_normal_priority(void *unused) {
    EQUAL(GetThreadPriority(GetCurrentThread()), THREAD_PRIORITY_NORMAL);
    return unused != NULL;
}

CASE(each_priority_is_remembered_and_none_is_inherited) {
    int valid[] = {THREAD_PRIORITY_IDLE,    THREAD_PRIORITY_LOWEST,        THREAD_PRIORITY_BELOW_NORMAL,
                   THREAD_PRIORITY_HIGHEST, THREAD_PRIORITY_TIME_CRITICAL, THREAD_PRIORITY_ABOVE_NORMAL};
    int values[] = {-15, -2, -1, 2, 15, 1}, invalid[] = {-16, -14, -7, -3, 3, 6, 14, 16};
    HANDLE thread = GetCurrentThread();
    for (size_t i = 0; i < ARRAYSIZE(valid); i++) {
        CHECK(SetThreadPriority(thread, valid[i]));
        EQUAL(GetThreadPriority(thread), values[i]);
    }
    run_thread(expect_normal_priority, NULL);
    for (size_t i = 0; i < ARRAYSIZE(invalid); i++) {
        FAILS(ERROR_INVALID_PARAMETER, SetThreadPriority(thread, invalid[i]));
    }
    EQUAL(GetThreadPriority(thread), THREAD_PRIORITY_ABOVE_NORMAL);
    CHECK(SetThreadPriority(thread, THREAD_PRIORITY_NORMAL));
    FAILS(ERROR_INVALID_HANDLE, SetThreadPriority(NULL, 99));
    FAILS_AS(THREAD_PRIORITY_ERROR_RETURN, ERROR_INVALID_HANDLE, GetThreadPriority(GetCurrentProcess()));
}

static DWORD WINAPI own_priority(void *unused) {
    return (DWORD)GetThreadPriority(GetCurrentThread()) + (unused != NULL);
}

CASE(a_thread_has_a_priority_before_it_starts_and_after_it_ends) {
    HANDLE thread = given(CreateThread(NULL, 0, own_priority, NULL, CREATE_SUSPENDED, NULL));
    DWORD seen = 0;
    CHECK(SetThreadPriority(thread, THREAD_PRIORITY_HIGHEST));
    FAILS(ERROR_INVALID_PARAMETER, SetThreadPriority(thread, THREAD_MODE_BACKGROUND_BEGIN));
    CHECK(ResumeThread(thread) == 1 && !WaitForSingleObject(thread, INFINITE) && GetExitCodeThread(thread, &seen));
    CHECK(seen == THREAD_PRIORITY_HIGHEST && GetThreadPriority(thread) == THREAD_PRIORITY_HIGHEST);
    CHECK(SetThreadPriority(thread, THREAD_PRIORITY_LOWEST) && GetThreadPriority(thread) == THREAD_PRIORITY_LOWEST);
}

CASE(the_background_mode_begins_and_ends_once) {
    FAILS(ERROR_THREAD_MODE_NOT_BACKGROUND, SetThreadPriority(GetCurrentThread(), THREAD_MODE_BACKGROUND_END));
    CHECK(SetThreadPriority(GetCurrentThread(), THREAD_MODE_BACKGROUND_BEGIN));
    FAILS(ERROR_THREAD_MODE_ALREADY_BACKGROUND, SetThreadPriority(GetCurrentThread(), THREAD_MODE_BACKGROUND_BEGIN));
    CHECK(SetThreadPriority(GetCurrentThread(), THREAD_MODE_BACKGROUND_END));
    expect_normal_priority(NULL);
}

CASE(the_first_ideal_processor_is_one_that_the_thread_may_use) {
    PROCESSOR_NUMBER ideal = {99, 99, 0};
    GROUP_AFFINITY own;
    CHECK(GetThreadIdealProcessorEx(GetCurrentThread(), &ideal) && GetThreadGroupAffinity(GetCurrentThread(), &own));
    CHECK(ideal.Number < 64 && (ideal.Group != own.Group || own.Mask >> ideal.Number & 1));
    EQUAL(SetThreadIdealProcessor(GetCurrentThread(), MAXIMUM_PROCESSORS), ideal.Number);
    FAILS_AS((DWORD)-1, ERROR_INVALID_PARAMETER, SetThreadIdealProcessor(GetCurrentThread(), MAXIMUM_PROCESSORS + 1));
}

CASE(an_ideal_processor_is_remembered_and_binds_nothing) {
    HANDLE thread = GetCurrentThread(), other = given(CreateThread(NULL, 0, own_priority, NULL, CREATE_SUSPENDED, NULL));
    PROCESSOR_NUMBER ideal, missing = {999, 0, 0};
    GROUP_AFFINITY own;
    BYTE first, last;
    CHECK(GetThreadGroupAffinity(thread, &own));
    first = (BYTE)__builtin_ctzll(own.Mask), last = (BYTE)(63 - __builtin_clzll(own.Mask));
    CHECK(SetThreadIdealProcessor(thread, first) < 64 && SetThreadIdealProcessor(other, last) < 64);
    EQUAL(SetThreadIdealProcessor(thread, last), first);
    ideal.Group = own.Group, ideal.Number = first, ideal.Reserved = 0;
    CHECK(SetThreadIdealProcessorEx(thread, &ideal, NULL));
    ideal.Number = last;
    CHECK(SetThreadIdealProcessorEx(thread, &ideal, &ideal) && ideal.Number == first);
    REFUSED(ERROR_INVALID_PARAMETER, SetThreadIdealProcessorEx(thread, &missing, NULL));
    EQUAL(SetThreadIdealProcessor(thread, first), last);
    CHECK(GetThreadIdealProcessorEx(other, &ideal) && ideal.Group == own.Group && ideal.Number == last);
    FAILS(ERROR_INVALID_HANDLE, GetThreadIdealProcessorEx(NULL, &ideal));
    expect_mask((void *)own.Mask);
    CHECK(ResumeThread(other) == 1 && !WaitForSingleObject(other, INFINITE));
}
