/* An allocator that starts inside a call of the library, and calls the library meanwhile. */
#include <sys/wait.h>
#include <unistd.h>

#define PLACEMAP_COMPANIONS
#include "check.h"

static char arena[16 << 20] __attribute__((aligned(16)));
static size_t used;
/* The allocator starts in the call of `malloc` that brings this to 0. Other threads wait until it has. */
static __thread int countdown = -1, is_starter;
static int is_starting;
static void (*start_allocator)(void);

void *malloc(size_t size) {
    if (countdown > 0 && --countdown == 0) {
        is_starter = 1;
        __atomic_store_n(&is_starting, 1, __ATOMIC_SEQ_CST);
        start_allocator();
        __atomic_store_n(&is_starting, 0, __ATOMIC_SEQ_CST);
    }
    while (!is_starter && __atomic_load_n(&is_starting, __ATOMIC_SEQ_CST)) usleep(100);
    size_t room = 16 + (size + 15) / 16 * 16, at = __atomic_fetch_add(&used, room, __ATOMIC_SEQ_CST);
    if (at + room > sizeof arena) abort();
    memcpy(arena + at, &size, sizeof size);
    return arena + at + 16;
}

void free(void *block) { (void)block; }

void *calloc(size_t count, size_t size) { return malloc(count * size); }

void *realloc(void *block, size_t size) {
    void *moved = malloc(size);
    size_t old = 0;
    if (block) memcpy(&old, arena + ((char *)block - arena - 16), sizeof old);
    return old ? memcpy(moved, block, old < size ? old : size) : moved;
}

static struct {
    HANDLE wait;
    LONG calls;
} waits[2];
static int wait_count;

static void CALLBACK count_call(PVOID calls, BOOLEAN timed_out) {
    (void)timed_out;
    InterlockedIncrement((LONG *)calls);
}

static void register_for_memory(void) {
    int own = wait_count++;
    HANDLE low = given(CreateMemoryResourceNotification(LowMemoryResourceNotification));
    CHECK(RegisterWaitForSingleObject(&waits[own].wait, low, count_call, &waits[own].calls, 1, WT_EXECUTEONLYONCE));
}

/* It gives 0 if the allocator has started, and 2 if the calls allocate less often. */
static int register_with_start_at(int allocation) {
    alarm(60);
    start_allocator = register_for_memory, countdown = allocation;
    register_for_memory();
    countdown = -1;
    for (int i = 0; i < wait_count; i++) {
        while (!InterlockedCompareExchange(&waits[i].calls, 0, 0)) Sleep(1);
        CHECK(UnregisterWaitEx(waits[i].wait, INVALID_HANDLE_VALUE));
    }
    return failures ? 1 : wait_count == 2 ? 0 : 2;
}

CASE(an_allocator_can_register_a_wait_from_each_allocation_of_another) {
    int status = 0, allocation = 0;
    while (status == 0) {
        allocation++;
        pid_t child = fork();
        if (!child) _exit(register_with_start_at(allocation));
        EQUAL(waitpid(child, &status, 0), child);
    }
    CHECK(allocation > 1);
    EQUAL(WIFEXITED(status) ? WEXITSTATUS(status) : -allocation, 2);
}
