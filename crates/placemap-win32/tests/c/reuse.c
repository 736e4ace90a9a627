/* Threads that reuse each other's addresses, and count under a lock. No tool may report anything. */
#define PLACEMAP_COMPANIONS
#include "check.h"

static SRWLOCK lock = SRWLOCK_INIT;
static int count;

static DWORD WINAPI work(void *unused) {
    for (int round = 0; round < 300; round++) {
        char *base = commit(BLOCK);
        base[0]++;
        AcquireSRWLockExclusive(&lock);
        count += base[0];
        ReleaseSRWLockExclusive(&lock);
        VirtualFree(base, 0, MEM_RELEASE);
    }
    return unused != NULL;
}

CASE(a_reused_address_is_fresh_memory) {
    HANDLE threads[3];
    for (int index = 0; index < 3; index++) threads[index] = given(CreateThread(NULL, 0, work, NULL, 0, NULL));
    EQUAL(WaitForMultipleObjects(3, threads, TRUE, INFINITE), WAIT_OBJECT_0);
    EQUAL(count, 900);
}
