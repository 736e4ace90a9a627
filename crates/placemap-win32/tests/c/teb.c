/* A thread's TEB and slots, at limits and beside the C library. */
#include <errno.h>
#include <pthread.h>
#include <signal.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#define PLACEMAP_COMPANIONS
#include "check.h"

#define THREADS 8

static pthread_barrier_t barrier;
static DWORD direct, later;

static void meet(void) { pthread_barrier_wait(&barrier); }

static void allocate_slots(void) {
    direct = TlsAlloc();
    while (later < 64) later = TlsAlloc();
}

static void run(void *(*routine)(void *)) {
    pthread_t thread;
    CHECK(!pthread_create(&thread, NULL, routine, NULL) && !pthread_join(thread, NULL));
}

static void *use_block_at_limit(void *unused) {
    meet();
    meet();
    NT_TIB *block = (NT_TIB *)NtCurrentTeb();
    CHECK(block && block->Self == block);
    CHECK(TlsSetValue(direct, &block) && TlsGetValue(direct) == &block);
    meet();
    meet();
    return unused;
}

CASE(a_thread_has_its_block_and_direct_slots_at_a_memory_limit) {
    pthread_t threads[THREADS];
    struct rlimit before, none;
    allocate_slots();
    CHECK(NtCurrentTeb() && TlsSetValue(direct, &direct) && !getrlimit(RLIMIT_AS, &before));
    pthread_barrier_init(&barrier, NULL, THREADS + 1);
    for (int i = 0; i < THREADS; i++) EQUAL(pthread_create(&threads[i], NULL, use_block_at_limit, NULL), 0);
    meet();
    none = before, none.rlim_cur = 0;
    EQUAL(setrlimit(RLIMIT_AS, &none), 0);
    meet();
    meet();
    EQUAL(setrlimit(RLIMIT_AS, &before), 0);
    meet();
    for (int i = 0; i < THREADS; i++) EQUAL(pthread_join(threads[i], NULL), 0);
}

static void *use_most_of_the_stack(void *unused) {
    volatile char local[8 << 10];
    for (size_t at = sizeof local; at; at -= 256) local[at - 1] = 1;
    return unused;
}

CASE(the_library_leaves_a_small_thread_its_stack) {
    pthread_attr_t small;
    pthread_t thread;
    /* Where pages are large, this is refused and the thread gets the usual size. */
    pthread_attr_init(&small), pthread_attr_setstacksize(&small, 16 << 10);
    CHECK(!pthread_create(&thread, &small, use_most_of_the_stack, NULL) && !pthread_join(thread, NULL));
}

static void *note_block(void *place) { return *(void **)place = NtCurrentTeb(); }

CASE(a_block_goes_to_a_later_thread_only_once_its_own_is_gone) {
    void *own = NtCurrentTeb(), *seen[1000];
    int fresh = 0;
    for (int round = 0; round < 1000; round++) {
        pthread_t thread;
        int earlier = 0;
        CHECK(!pthread_create(&thread, NULL, note_block, &seen[round]) && !pthread_join(thread, NULL));
        while (seen[earlier] != seen[round]) earlier++;
        fresh += earlier == round;
        CHECK(seen[round] != own);
    }
    CHECK(fresh < 200);
}

/* The child's first thread still has its parent's id in every cache, as after a raw clone. */
CASE(a_child_that_ran_no_fork_handler_shares_no_block) {
    int status = -1;
    CHECK(GetCurrentThreadId());
    if (syscall(SYS_clone, SIGCHLD, 0, 0, 0, 0) == 0) {
        void *own = NtCurrentTeb(), *other;
        pthread_t thread;
        _exit(pthread_create(&thread, NULL, note_block, &other) || pthread_join(thread, NULL) || other == own);
    }
    CHECK(wait(&status) > 0 && status == 0);
}

static void *store_first_values(void *unused) {
    errno = EDOM;
    CHECK(TlsSetValue(direct, &direct) && TlsSetValue(later, &later) && NtCurrentTeb());
    EQUAL(errno, EDOM);
    return unused;
}

CASE(the_first_use_of_a_slot_leaves_errno_alone) {
    allocate_slots();
    for (int round = 0; round < 20; round++) run(store_first_values);
}

static void store(int signal) { CHECK(signal == SIGUSR1 && TlsSetValue(direct, &direct)); }

static void *store_on_another_stack(void *unused) {
    stack_t other = {.ss_sp = commit(4 * BLOCK), .ss_size = 4 * BLOCK};
    struct sigaction action = {.sa_handler = store, .sa_flags = SA_ONSTACK};
    CHECK(!sigaltstack(&other, NULL) && !sigaction(SIGUSR1, &action, NULL) && !raise(SIGUSR1));
    NT_TIB *block = (NT_TIB *)NtCurrentTeb();
    CHECK(block->StackLimit < (void *)&block && (void *)&block < block->StackBase);
    return unused;
}

CASE(a_store_does_not_settle_the_bounds_of_the_stack) {
    allocate_slots();
    run(store_on_another_stack);
}

static pthread_key_t last_key;
static int rounds;

/* It puts itself off until the C library's last round of destructors. */
static void store_at_the_very_end(void *block) {
    EQUAL(NtCurrentTeb(), block);
    CHECK(TlsSetValue(direct, &direct));
    if (++rounds % 4) pthread_setspecific(last_key, block);
}

static void *later_values;

static void *end_late(void *unused) {
    CHECK(!TlsGetValue(direct) && !TlsGetValue(later) && TlsSetValue(later, &later));
    later_values = ((void **)NtCurrentTeb())[0x1780 / 8];
    EQUAL(pthread_setspecific(last_key, NtCurrentTeb()), 0);
    return unused;
}

CASE(a_thread_that_uses_its_block_to_the_very_end_leaves_its_memory_to_the_next) {
    allocate_slots();
    CHECK(TlsSetValue(direct, &direct) && !pthread_key_create(&last_key, store_at_the_very_end));
    run(end_late);
    void *first = later_values;
    for (int round = 0; round < 20; round++) run(end_late);
    CHECK(first && later_values == first);
}
