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
