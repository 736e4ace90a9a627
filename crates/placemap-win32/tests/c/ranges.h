/* For cases that lock ranges of one file. */
#include <fcntl.h>
#include <signal.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#define PLACEMAP_COMPANIONS
#include "check.h"

#include <io.h>

#include "children.h"

enum { SHARED = LOCKFILE_FAIL_IMMEDIATELY, EXCLUSIVE = SHARED | LOCKFILE_EXCLUSIVE_LOCK, AWAIT_SHARED = 0, AWAIT_EXCLUSIVE = LOCKFILE_EXCLUSIVE_LOCK };
#define EVERYTHING 0, ~0ULL

HELPER OVERLAPPED *at(OVERLAPPED *position, ULONGLONG offset) {
    memset(position, 0, sizeof *position);
    position->Offset = (DWORD)offset, position->OffsetHigh = (DWORD)(offset >> 32);
    return position;
}

HELPER BOOL lock(HANDLE file, DWORD how, ULONGLONG start, ULONGLONG len) {
    OVERLAPPED position;
    return LockFileEx(file, how, 0, (DWORD)len, (DWORD)(len >> 32), at(&position, start));
}

HELPER BOOL unlock(HANDLE file, ULONGLONG start, ULONGLONG len) {
    OVERLAPPED position;
    return UnlockFileEx(file, 0, (DWORD)len, (DWORD)(len >> 32), at(&position, start));
}

HELPER BOOL transfer(HANDLE file, BOOL writes, ULONGLONG offset) {
    OVERLAPPED position;
    char byte = 0;
    DWORD done;
    return writes ? WriteFile(file, &byte, 1, &done, at(&position, offset)) : ReadFile(file, &byte, 1, &done, at(&position, offset));
}

static const char *path;

HELPER void make_file(void) {
    int fd = open(path = unique(""), O_WRONLY | O_CREAT, 0666);
    CHECK(!ftruncate(fd, 100) && !close(fd));
}

HELPER HANDLE fresh(void) {
    return given(open_file(path, GENERIC_READ | GENERIC_WRITE, OPEN_EXISTING));
}

/* Whether another process gets the lock. */
HELPER BOOL is_free(DWORD how, ULONGLONG start, ULONGLONG len) {
    pid_t child = fork();
    if (!child) _exit(lock(fresh(), how, start, len));
    return exit_code(child);
}
