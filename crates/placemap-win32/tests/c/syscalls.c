/* The C layer adds no system call. The kernel turns each one into a signal, which counts it. */
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

#define PLACEMAP_COMPANIONS
#include "check.h"

#ifdef __x86_64__

static volatile char trapping;
static volatile int calls;

static void count_call(int signal, siginfo_t *info, void *context) {
    greg_t *r = ((ucontext_t *)context)->uc_mcontext.gregs;
    (void)signal, (void)info;
    trapping = 0;
    r[REG_RAX] = syscall(r[REG_RAX], r[REG_RDI], r[REG_RSI], r[REG_RDX], r[REG_R10], r[REG_R8], r[REG_R9]);
    if (r[REG_RAX] == -1) r[REG_RAX] = -errno;
    calls++;
    trapping = 1;
}

#define TAKES(number, call)                \
    do {                                   \
        calls = 0, trapping = 1;           \
        int succeeded = (call) != 0;       \
        trapping = 0;                      \
        EQUAL(succeeded ? calls : -1, number); \
    } while (0)

static BOOL can_count(void) {
    unsigned long installed[4];
    CHECK(!sigaction(SIGSYS, &(struct sigaction){.sa_sigaction = count_call, .sa_flags = SA_SIGINFO}, NULL));
    /* The handler returns through the C library's restorer, which only the kernel tells on musl. */
    CHECK(!syscall(SYS_rt_sigaction, SIGSYS, NULL, installed, 8));
    BOOL can = !prctl(PR_SET_SYSCALL_USER_DISPATCH, PR_SYS_DISPATCH_ON, installed[2], 16, &trapping);
    if (!can) puts("SKIPPED a count of system calls: no syscall-dispatch here");
    return can;
}

static int calls_to_create(const char *name) {
    calls = 0, trapping = 1;
    HANDLE section = CreateFileMappingA(INVALID_HANDLE_VALUE, NULL, PAGE_READWRITE, 0, 1, name);
    trapping = 0;
    CHECK(CloseHandle(section));
    return calls;
}

CASE(only_a_global_name_looks_for_one_that_users_share) {
    CHECK(!setenv("PLACEMAP_NAMES_THREAD", "0", 1));
    calls_to_create(unique("Global\\"));
    if (!can_count()) return;
    int local = calls_to_create(unique("Local\\")), global = calls_to_create(unique("Global\\"));
    CHECK(local < global && global <= local + 8);
}

CASE(each_usual_call_takes_one_system_call_or_none) {
    HANDLE section = section_of(PAGE_READWRITE, BLOCK);
    MEMORY_BASIC_INFORMATION info;
    char *base = commit(PAGE);
    if (!can_count()) return;
    TAKES(1, base = (char *)VirtualAlloc(NULL, BLOCK, MEM_RESERVE, PAGE_NOACCESS));
    TAKES(1, VirtualAlloc(base, PAGE, MEM_COMMIT, PAGE_READWRITE));
    TAKES(1, protect(base, PAGE, PAGE_READONLY));
    TAKES(0, VirtualQuery(base, &info, sizeof info));
    TAKES(1, VirtualFree(base, PAGE, MEM_DECOMMIT));
    TAKES(1, VirtualFree(base, 0, MEM_RELEASE));
    /* The other call checks that the program has not closed the descriptor. */
    TAKES(2, base = (char *)MapViewOfFileFromApp(section, FILE_MAP_WRITE, 0, 0));
    TAKES(1, UnmapViewOfFile(base));
    TAKES(1, base = placeholder(2 * BLOCK));
    TAKES(0, VirtualFree(base, BLOCK, MEM_RELEASE | MEM_PRESERVE_PLACEHOLDER));
    TAKES(2, MapViewOfFile3FromApp(section, NULL, base, 0, BLOCK, MEM_REPLACE_PLACEHOLDER, PAGE_READWRITE, NULL, 0));
    TAKES(1, UnmapViewOfFileEx(base, MEM_PRESERVE_PLACEHOLDER));
    TAKES(0, VirtualFree(base, 2 * BLOCK, MEM_RELEASE | MEM_COALESCE_PLACEHOLDERS));

    HANDLE file = file_of(100, GENERIC_READ | GENERIC_WRITE), mutex;
    OVERLAPPED start = {0};
    for (int round = 0; round < 40; round++) CHECK(WriteFile(file, "x", 1, NULL, &start));
    if (lseek(open(unique(""), O_RDWR | O_CREAT, 0600), 15LL << 40, SEEK_SET) < 0) {
        puts("SKIPPED the system calls of a transfer: files here are too short");
        return;
    }
    /* The others look for locks, which also checks the descriptor, and ask for RLIMIT_FSIZE. */
    TAKES(2, ReadFile(file, &info, 1, NULL, &start));
    TAKES(3, WriteFile(file, "x", 1, NULL, &start));
    CHECK(LockFile(file, 0, 0, 1, 0) && (mutex = CreateMutexA(NULL, TRUE, NULL)));
    TAKES(1, UnlockFile(file, 0, 0, 1, 0));
#ifdef __GLIBC__
    /* On musl, `malloc` and `free` map and unmap the handle's memory. */
    TAKES(0, (mutex = CreateMutexA(NULL, TRUE, NULL)) && ReleaseMutex(mutex) && CloseHandle(mutex));
#endif
}

#else

CASE(each_usual_call_takes_one_system_call_or_none) {
    puts("SKIPPED each_usual_call_takes_one_system_call_or_none: no syscall-dispatch here");
}

#endif
