/* The C library takes a program's thread-locals out of every thread's stack. */
#include <sys/wait.h>
#include <unistd.h>

#include "check.h"

#include <placemap.h>

static __thread volatile char locals[9 << 20];

CASE(a_process_with_large_thread_locals_can_be_served) {
    int ready[2], done[2], status = 1;
    char byte;
    CHECK(!pipe(ready) && !pipe(done));
    pid_t child = fork();
    if (!child) {
        locals[0] = (char)PlacemapServe();
        _exit(!locals[0] || write(ready[1], "!", 1) != 1 || read(done[0], &byte, 1) != 1);
    }
    CHECK(!close(ready[1]) && read(ready[0], &byte, 1) == 1);
    HANDLE target = given(OpenProcess(PROCESS_ALL_ACCESS, FALSE, child)), copy;
    void *pages = given(VirtualAllocEx(target, NULL, PAGE, MEM_COMMIT, PAGE_READWRITE));
    DWORD before;
    CHECK(VirtualProtectEx(target, pages, PAGE, PAGE_READONLY, &before));
    CHECK(DuplicateHandle(GetCurrentProcess(), section_of(PAGE_READWRITE, PAGE), target, &copy, 0, FALSE, DUPLICATE_SAME_ACCESS));
    CHECK(write(done[1], "!", 1) == 1 && waitpid(child, &status, 0) == child && status == 0);
}
