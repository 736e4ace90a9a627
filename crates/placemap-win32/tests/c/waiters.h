/* Threads and processes that wait. Include it after children.h. */
#include <pthread.h>
#include <sys/syscall.h>

enum { PENDING = -2 };

/* It lies in memory that children share. */
struct waiter {
    volatile LONG id, result;
    DWORD count;
    BOOL needs_all, releases;
    HANDLE objects[3];
};

HELPER void *run_waiter(void *argument) {
    struct waiter *self = argument;
    self->id = (LONG)syscall(SYS_gettid);
    DWORD result = WaitForMultipleObjects(self->count, self->objects, self->needs_all, INFINITE);
    if (self->releases) CHECK(ReleaseMutex(self->objects[self->count - 1]));
    self->result = (LONG)result;
    return NULL;
}

/* Returns once it sleeps in its wait, or has ended that. */
HELPER struct waiter *start(struct waiter like, BOOL as_process) {
    struct waiter *self = mmap(NULL, sizeof like, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    pthread_t thread;
    *self = like, self->result = PENDING;
    if (!as_process) CHECK(!pthread_create(&thread, NULL, run_waiter, self) && !pthread_detach(thread));
    if (as_process && !fork()) alarm(300), run_waiter(self), _exit(0);
    await_rest(&self->id);
    return self;
}

HELPER LONG result_of(struct waiter *waiter) {
    for (int naps = 0; waiter->result == PENDING && naps < 300000; naps++) usleep(200);
    return waiter->result;
}
