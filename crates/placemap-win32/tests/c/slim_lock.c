/* The order in which a slim lock serves its waiters. */
#include <pthread.h>
#include <sys/syscall.h>

#define PLACEMAP_COMPANIONS
#include "check.h"

#include "children.h"

static SRWLOCK slim = SRWLOCK_INIT;
static volatile LONG turns, is_over;

struct asker { volatile LONG id; BOOL is_writer; LONG turn; pthread_t thread; };

static void *ask_for_slim_lock(void *argument) {
    struct asker *self = argument;
    self->id = (LONG)syscall(SYS_gettid);
    (self->is_writer ? AcquireSRWLockExclusive : AcquireSRWLockShared)(&slim);
    self->turn = InterlockedIncrement(&turns);
    (self->is_writer ? ReleaseSRWLockExclusive : ReleaseSRWLockShared)(&slim);
    return NULL;
}

static void queue_at_slim_lock(void) {
    struct asker askers[] = {{.is_writer = TRUE}, {.is_writer = FALSE}, {.is_writer = TRUE}};
    AcquireSRWLockShared(&slim);
    for (int at = 0; at < 3; at++) CHECK(!pthread_create(&askers[at].thread, NULL, ask_for_slim_lock, &askers[at])), await_rest(&askers[at].id);
    CHECK(!TryAcquireSRWLockShared(&slim));
    if (!fork()) alarm(60), ReleaseSRWLockShared(&slim), AcquireSRWLockShared(&slim), _exit(0);
    await_children();
    ReleaseSRWLockShared(&slim);
    for (int at = 0; at < 3; at++) CHECK(!pthread_join(askers[at].thread, NULL) && askers[at].turn == at + 1);
}

CASE(a_slim_lock_serves_its_waiters_in_order_and_a_child_has_none) {
    for (int round = 0; round < 20 / stride() && !failures; round++) turns = 0, queue_at_slim_lock();
}

static void *hog_slim_lock(void *unused) {
    while (!is_over) AcquireSRWLockExclusive(&slim), turns++, usleep(2000), ReleaseSRWLockExclusive(&slim);
    return unused;
}

CASE(a_writer_in_a_loop_starves_nobody_at_a_slim_lock) {
    pthread_t hog;
    int passed_over = 0;
    alarm(120);
    CHECK(!pthread_create(&hog, NULL, hog_slim_lock, NULL));
    for (int round = 0; round < 60; round++) {
        struct asker asker = {.is_writer = round % 2};
        for (LONG before = turns; turns == before;) usleep(100);
        LONG before = turns;
        ask_for_slim_lock(&asker);
        passed_over += asker.turn - before > 4;
    }
    /* This thread may lose its processor before it has asked. */
    CHECK(passed_over < 15);
    is_over = 1;
    pthread_join(hog, NULL);
}

static void *read_in_a_loop(void *unused) {
    while (!is_over) AcquireSRWLockShared(&slim), usleep(3000), ReleaseSRWLockShared(&slim);
    return unused;
}

static void *write_often(void *unused) {
    for (int round = 0; round < 100 / stride(); round++) ask_for_slim_lock(&(struct asker){.is_writer = TRUE}), usleep(round % 7 * 300);
    return unused;
}

CASE(readers_that_overlap_starve_no_writer_at_a_slim_lock) {
    enum { WRITERS = 2, THREADS = 26 };
    pthread_t threads[THREADS];
    alarm(120);
    for (int at = THREADS - 1; at >= 0; at--) CHECK(!pthread_create(&threads[at], NULL, at < WRITERS ? write_often : read_in_a_loop, NULL));
    for (int at = 0; at < THREADS; at++) is_over = at >= WRITERS, CHECK(!pthread_join(threads[at], NULL));
}
