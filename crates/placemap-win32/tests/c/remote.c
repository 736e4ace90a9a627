/* The process parameter, with a second run of this program as the target. */
#include <signal.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#include "native.h"

#define MAILBOX ((HANDLE volatile *)((ULONG_PTR)0x40 << 32))

/* The target knows nothing of placemap. It waits, and then uses two handles from its mailbox. */
static __attribute__((constructor)) void be_target(void) {
    char text[4] = "";
    DWORD done;
    if (!getenv("BE_TARGET")) return;
    alarm(60);
    if (write(3, "!", 1) != 1 || read(3, text, 1) != 1) _exit(1);
    view_of(MAILBOX[0], FILE_MAP_WRITE)[1] = 8;
    _exit(!ReadFile(MAILBOX[1], text, 3, &done, NULL) || text[2] != 2 || !CloseHandle(MAILBOX[0]));
}

static pid_t start_target(int opts_in, int *channel) {
    int ends[2];
    char byte;
    EQUAL(socketpair(AF_UNIX, SOCK_STREAM, 0, ends), 0);
    pid_t child = fork();
    if (!child) {
        if (opts_in) setenv("PLACEMAP_SERVE", "1", 1);
        setenv("BE_TARGET", "1", 1);
        dup2(ends[1], 3);
        execl("/proc/self/exe", "target", (char *)NULL);
        _exit(1);
    }
    close(ends[1]);
    EQUAL(read(*channel = ends[0], &byte, 1), 1);
    return child;
}

CASE(a_target_that_opts_in_by_its_environment_takes_every_call) {
    int channel, status = 1;
    pid_t child = start_target(1, &channel);
    HANDLE self = GetCurrentProcess(), process = given(OpenProcess(PROCESS_ALL_ACCESS, FALSE, child));
    HANDLE section = section_of(PAGE_READWRITE, BLOCK), handles[2];
    MEMORY_BASIC_INFORMATION info;
    DWORD old;
    char *local = view_of(section, FILE_MAP_WRITE), byte = 0;

    char *held = (char *)given(VirtualAlloc2FromApp(process, NULL, 2 * BLOCK, MEM_RESERVE | MEM_RESERVE_PLACEHOLDER, PAGE_NOACCESS, NULL, 0));
    CHECK(VirtualFreeEx(process, held, BLOCK, MEM_RELEASE | MEM_PRESERVE_PLACEHOLDER));
    EQUAL(MapViewOfFile3FromApp(section, process, held, 0, BLOCK, MEM_REPLACE_PLACEHOLDER, PAGE_READWRITE, NULL, 0), held);
    local[0] = 7;
    CHECK(ReadProcessMemory(process, held, &byte, 1, NULL) && byte == 7);
    CHECK(VirtualProtectEx(process, held, PAGE, PAGE_READONLY, &old) && old == PAGE_READWRITE);
    FAILS(998, WriteProcessMemory(process, held, &byte, 1, NULL));
    CHECK(VirtualQueryEx(process, held, &info, sizeof info) && info.Type == MEM_MAPPED && info.RegionSize == PAGE);
    CHECK(UnmapViewOfFile2(process, held, 0));
    FAILS(5, VirtualAllocEx(OpenProcess(PROCESS_VM_READ, FALSE, child), NULL, PAGE, MEM_COMMIT, PAGE_READWRITE));

    CHECK(DuplicateHandle(self, section, process, &handles[0], FILE_MAP_WRITE, FALSE, 0));
    CHECK(DuplicateHandle(self, file_of(9, GENERIC_READ), process, &handles[1], 0, FALSE, DUPLICATE_SAME_ACCESS));
    CHECK(VirtualAllocEx(process, (void *)MAILBOX, PAGE, MEM_RESERVE | MEM_COMMIT, PAGE_READWRITE));
    CHECK(WriteProcessMemory(process, (void *)MAILBOX, handles, sizeof handles, NULL));
    CHECK(write(channel, "!", 1) == 1 && waitpid(child, &status, 0) == child && status == 0);
    EQUAL(local[1], 8);
    FAILS(5, VirtualAllocEx(process, NULL, PAGE, MEM_COMMIT, PAGE_READWRITE));
}

CASE(a_native_release_in_a_target_takes_only_a_whole_allocation) {
    int channel;
    pid_t child = start_target(1, &channel);
    HANDLE process = given(OpenProcess(PROCESS_ALL_ACCESS, FALSE, child));
    char *base = (char *)given(VirtualAllocEx(process, NULL, 2 * BLOCK, MEM_COMMIT, PAGE_READWRITE));
    DECLINES(STATUS_NOT_SUPPORTED, base, BLOCK, NtFreeVirtualMemory(process, &io.base, &io.size, MEM_RELEASE));
    DECLINES(STATUS_UNABLE_TO_FREE_VM, base + BLOCK, 2 * BLOCK, NtFreeVirtualMemory(process, &io.base, &io.size, MEM_RELEASE));
    REPORTS(base, 2 * BLOCK, WITH(base, 2 * BLOCK, NtFreeVirtualMemory(process, &io.base, &io.size, MEM_RELEASE)));
    DECLINES(STATUS_MEMORY_NOT_ALLOCATED, base, 0, NtFreeVirtualMemory(process, &io.base, &io.size, MEM_RELEASE));
    CHECK(kill(child, SIGKILL) == 0 && waitpid(child, NULL, 0) == child);
}

CASE(a_target_that_has_not_opted_in_is_closed) {
    int channel;
    pid_t child = start_target(0, &channel);
    FAILS(5, OpenProcess(PROCESS_VM_OPERATION, FALSE, child));
    CHECK(kill(child, SIGKILL) == 0 && waitpid(child, NULL, 0) == child);
}
