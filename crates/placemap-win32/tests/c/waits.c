/* Objects to wait on, and file locks, between processes. */
#define PLACEMAP_COMPANIONS
#include <signal.h>
#include <sys/wait.h>
#include <unistd.h>

#include "check.h"

#include "children.h"

CASE(a_killed_owner_abandons_its_mutex_and_drops_its_locks) {
    char name[400], path[400];
    HANDLE mutex = given(CreateMutexA(NULL, FALSE, strcpy(name, unique(""))));
    HANDLE taken = given(CreateEventA(NULL, FALSE, FALSE, NULL)), process;
    HANDLE file = given(open_file(strcpy(path, unique("")), GENERIC_WRITE, CREATE_NEW));
    pid_t child = fork();
    if (!child) {
        if (WaitForSingleObject(OpenMutexA(MUTEX_ALL_ACCESS, FALSE, name), 0)) _exit(1);
        if (LockFile(open_file(path, GENERIC_READ, OPEN_EXISTING), 0, 0, 1, 0)) SetEvent(taken);
        pause();
    }
    EQUAL(WaitForSingleObject(taken, 60000), WAIT_OBJECT_0);
    process = given(OpenProcess(SYNCHRONIZE, FALSE, (DWORD)child));
    CHECK(WaitForSingleObject(mutex, 1) == WAIT_TIMEOUT && WaitForSingleObject(process, 1) == WAIT_TIMEOUT);
    FAILS(ERROR_LOCK_VIOLATION, LockFile(file, 0, 0, 1, 0));
    kill(child, SIGKILL);
    EQUAL(WaitForSingleObject(mutex, 60000), WAIT_ABANDONED);
    EQUAL(WaitForSingleObject(process, 60000), WAIT_OBJECT_0);
    CHECK(ReleaseMutex(mutex) && LockFile(file, 0, 0, 1, 0) && wait(NULL) == child && DeleteFileA(path));
}

static long reads_so_far(void) {
    long count = -1;
    FILE *facts = fopen("/proc/self/io", "r");
    if (facts) CHECK(fscanf(facts, "rchar: %*d wchar: %*d syscr: %ld", &count) == 1 && !fclose(facts));
    return count;
}

/* It has locks meanwhile, and the kernel's list of locks can be long. */
CASE(a_first_wait_on_many_named_objects_reads_no_list) {
    HANDLE events[64];
    for (int index = 0; index < 64; index++) events[index] = given(CreateEventA(NULL, TRUE, FALSE, unique("")));
    EQUAL(WaitForMultipleObjects(64, events, FALSE, 0), WAIT_TIMEOUT);
    if (reads_so_far() < 0) return (void)printf("SKIPPED the reads of a wait: the kernel does not count them\n");
    if (!fork()) {
        long before = reads_so_far();
        EQUAL(WaitForMultipleObjects(64, events, FALSE, 0), WAIT_TIMEOUT);
        CHECK(reads_so_far() - before < 32);
        _exit(failures);
    }
    await_children();
}
