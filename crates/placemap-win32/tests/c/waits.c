/* Objects to wait on, and file locks, between processes. */
#define PLACEMAP_COMPANIONS
#include <signal.h>
#include <sys/wait.h>
#include <unistd.h>

#include "check.h"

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
