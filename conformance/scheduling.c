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
