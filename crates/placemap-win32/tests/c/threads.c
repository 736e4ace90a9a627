/* The last error and the table of handles, among threads and across fork. */
#include <pthread.h>
#include <sys/wait.h>
#include <unistd.h>

#define PLACEMAP_COMPANIONS
#include "check.h"

static int done;

static void *use_handles(void *unused) {
    EQUAL(GetLastError(), 0);
    do {
        HANDLE section = section_of(PAGE_READWRITE, PAGE);
        CHECK(UnmapViewOfFile(view_of(section, FILE_MAP_READ)) && CloseHandle(section));
        FAILS(6, CloseHandle(section));
        CHECK(HeapDestroy(HeapCreate(0, 0, 0)));
    } while (!__atomic_load_n(&done, __ATOMIC_SEQ_CST));
    return unused;
}

CASE(a_child_can_use_handles_that_other_threads_were_using) {
    pthread_t threads[3];
    SetLastError(1234);
    for (int i = 0; i < 3; i++) EQUAL(pthread_create(&threads[i], NULL, use_handles, NULL), 0);
    for (int round = 0; round < 100; round++) {
        int status = 1;
        pid_t child = fork();
        if (!child) {
            alarm(60);
_exit(!CloseHandle(section_of(PAGE_READWRITE, PAGE)) || !HeapDestroy(HeapCreate(0, 0, 0)));
        }
        CHECK(waitpid(child, &status, 0) == child && status == 0);
    }
    __atomic_store_n(&done, 1, __ATOMIC_SEQ_CST);
    for (int i = 0; i < 3; i++) EQUAL(pthread_join(threads[i], NULL), 0);
    EQUAL(GetLastError(), 1234);
}

static DWORD WINAPI wait_for(void *event) { return WaitForSingleObject(event, INFINITE); }

static HANDLE own_handle(void) {
    HANDLE self = GetCurrentProcess(), own = NULL;
    CHECK(DuplicateHandle(self, GetCurrentThread(), self, &own, 0, FALSE, DUPLICATE_SAME_ACCESS));
    return own;
}

CASE(a_child_changes_its_own_thread_and_not_its_parents) {
    HANDLE stop = given(CreateEventA(NULL, TRUE, FALSE, NULL));
    HANDLE threads[] = {given(CreateThread(NULL, 0, wait_for, stop, 0, NULL)), own_handle()};
    GROUP_AFFINITY before, after;
    int status = 1;
    CHECK(GetThreadGroupAffinity(threads[0], &before) && SetThreadPriority(threads[1], THREAD_PRIORITY_LOWEST));
    KAFFINITY first = before.Mask & -before.Mask;
    pid_t child = fork();
    if (!child) {
        for (int i = 0; i < 2; i++) {
            FAILS(5, SetThreadPriority(threads[i], THREAD_PRIORITY_IDLE));
            FAILS(5, SetThreadAffinityMask(threads[i], first));
        }
        EQUAL(GetThreadPriority(GetCurrentThread()), THREAD_PRIORITY_LOWEST);
        CHECK(SetThreadPriority(GetCurrentThread(), THREAD_PRIORITY_IDLE));
        CHECK(SetThreadAffinityMask(GetCurrentThread(), first) && SetThreadAffinityMask(own_handle(), first) == first);
        _exit(failures != 0);
    }
    CHECK(waitpid(child, &status, 0) == child && status == 0);
    for (int i = 0; i < 2; i++) CHECK(GetThreadGroupAffinity(threads[i], &after) && after.Mask == before.Mask);
    CHECK(SetEvent(stop) && !WaitForSingleObject(threads[0], INFINITE));
}

CASE(the_end_of_a_childs_thread_is_not_that_of_its_parents) {
    HANDLE own = own_handle();
    pid_t child = fork();
    if (!child) ExitThread(0);
    EQUAL(waitpid(child, NULL, 0), child);
    EQUAL(WaitForSingleObject(own, 0), WAIT_TIMEOUT);
}
