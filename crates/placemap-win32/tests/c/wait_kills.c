/* A signaller or a waiter is killed at each of its stores to a shared page. */
#include <ucontext.h>

#define PLACEMAP_COMPANIONS
#include "check.h"

#include "children.h"
#include "waiters.h"

#ifdef __x86_64__
/* The shared pages are read-only, so each store to them faults. It is let through for one instruction. */
static void *pages[16];
static int page_count, stores_left;

static void protect_pages(int protection) {
    for (int at = 0; at < page_count; at++) mprotect(pages[at], PAGE, protection);
}

static void on_store(int number, siginfo_t *unused, void *context) {
    enum { TRAP_FLAG = 0x100 };
    (void)unused;
    if (number == SIGSEGV && !stores_left--) raise(SIGKILL);
    protect_pages(number == SIGSEGV ? PROT_READ | PROT_WRITE : PROT_READ);
    ((ucontext_t *)context)->uc_mcontext.gregs[REG_EFL] ^= TRAP_FLAG;
}

static void die_before_store(int count) {
    struct sigaction action = {.sa_sigaction = on_store, .sa_flags = SA_SIGINFO};
    FILE *maps = fopen("/proc/self/maps", "r");
    for (char line[400]; fgets(line, sizeof line, maps);) {
        if (strstr(line, "rw-s") && strstr(line, "memfd:placemap")) pages[page_count++] = (void *)strtoul(line, NULL, 16);
    }
    stores_left = count;
    sigaction(SIGSEGV, &action, NULL), sigaction(SIGTRAP, &action, NULL);
    protect_pages(PROT_READ);
}

/* Tells whether it was killed. */
static BOOL reap_victim(pid_t victim) {
    int status;
    CHECK(waitpid(victim, &status, 0) == victim && (!status || WTERMSIG(status) == SIGKILL));
    return status != 0;
}

static int drain(HANDLE object) {
    int count = 0;
    while (count < 9 && WaitForSingleObject(object, 0) == WAIT_OBJECT_0) count++;
    return count;
}

CASE(a_signaller_that_is_killed_at_any_store_has_done_all_or_nothing) {
    enum { POST, PULSE, RELEASE };
    HANDLE never = given(CreateEventA(NULL, TRUE, FALSE, NULL));
    alarm(600);
    for (int call = POST; call <= RELEASE; call++) {
        int stores = 0;
        for (BOOL was_killed = TRUE; was_killed && !failures; stores += stride()) {
            HANDLE object = call == POST ? CreateSemaphoreA(NULL, 0, 9, NULL) : call == PULSE ? CreateEventA(NULL, TRUE, FALSE, NULL) : CreateMutexA(NULL, FALSE, NULL);
            pid_t victim = fork();
            if (!victim) {
                WaitForSingleObject(object, 0), raise(SIGSTOP), die_before_store(stores);
                _exit(!(call == POST ? ReleaseSemaphore(object, 2, NULL) : call == PULSE ? PulseEvent(object) : ReleaseMutex(object)));
            }
            EQUAL(waitpid(victim, NULL, WUNTRACED), victim);
            struct waiter *one = start((struct waiter){.count = 2, .objects = {never, object}, .releases = call == RELEASE}, FALSE);
            struct waiter *two = start((struct waiter){.count = 1, .objects = {object}, .releases = call == RELEASE}, FALSE);
            kill(victim, SIGCONT);
            was_killed = reap_victim(victim);
            if (call != RELEASE) EQUAL(drain(object), 0), await_rest(&one->id);
            /* If the first waiter has its signal, the second needs no help. */
            BOOL helps = call != RELEASE && one->result == PENDING;
            if (helps) CHECK(call == POST ? ReleaseSemaphore(object, 2, NULL) : PulseEvent(object));
            CHECK(result_of(one) % WAIT_ABANDONED == 1 && result_of(two) % WAIT_ABANDONED == 0);
            int left = call == RELEASE ? 0 : drain(object);
            CHECK(left == 0 || (helps && call == POST && left == 2));
            await_rest(&one->id), await_rest(&two->id), CloseHandle(object);
            if (failures) printf("call %d, after %d stores\n", call, stores);
        }
        CHECK(stores > 10);
    }
}

/* It waits for the object alone, for any and for all. `go_on` signals, and tells whether the waiter was killed. */
static void kill_a_waiter_at_each_store(HANDLE object, BOOL (*go_on)(HANDLE object, pid_t victim)) {
    HANDLE others[] = {NULL, CreateEventA(NULL, TRUE, FALSE, NULL), CreateEventA(NULL, TRUE, TRUE, NULL)};
    alarm(600);
    for (int manner = 0; manner < 3; manner++) {
        int stores = 0;
        for (BOOL was_killed = TRUE; was_killed && !failures; stores += stride()) {
            HANDLE objects[] = {object, others[manner]};
            LONG victim = fork();
            if (!victim) die_before_store(stores), _exit(WaitForMultipleObjects(manner ? 2 : 1, objects, manner == 2, INFINITE));
            await_rest(&victim);
            was_killed = go_on(object, victim);
            if (failures) printf("manner %d, after %d stores\n", manner, stores);
        }
        CHECK(stores > 10);
    }
}

static BOOL post_to_both(HANDLE semaphore, pid_t victim) {
    struct waiter *behind = start((struct waiter){.count = 1, .objects = {semaphore}}, FALSE);
    CHECK(ReleaseSemaphore(semaphore, 2, NULL) && result_of(behind) == 0);
    BOOL was_killed = reap_victim(victim);
    CHECK(drain(semaphore) <= was_killed);
    return was_killed;
}

CASE(a_waiter_that_is_killed_at_any_store_takes_one_signal_at_most) {
    kill_a_waiter_at_each_store(given(CreateSemaphoreA(NULL, 0, 9, NULL)), post_to_both);
}

CASE(a_set_that_is_killed_at_any_store_has_done_all_or_nothing) {
    HANDLE never = given(CreateEventA(NULL, TRUE, FALSE, NULL));
    alarm(600);
    for (BOOL is_manual = FALSE; is_manual <= TRUE; is_manual++) {
        int stores = 0;
        for (BOOL was_killed = TRUE; was_killed && !failures; stores += stride()) {
            HANDLE event = given(CreateEventA(NULL, is_manual, FALSE, NULL));
            pid_t victim = fork();
            if (!victim) WaitForSingleObject(event, 0), raise(SIGSTOP), die_before_store(stores), _exit(!SetEvent(event));
            EQUAL(waitpid(victim, NULL, WUNTRACED), victim);
            struct waiter *one = start((struct waiter){.count = 2, .objects = {never, event}}, FALSE);
            struct waiter *two = start((struct waiter){.count = 1, .objects = {event}}, FALSE);
            kill(victim, SIGCONT);
            was_killed = reap_victim(victim);
            BOOL is_set = WaitForSingleObject(event, 0) == WAIT_OBJECT_0;
            await_rest(&one->id), await_rest(&two->id);
            BOOL is_done = is_manual ? is_set : one->result != PENDING;
            CHECK((is_manual || !is_set) && (is_done || was_killed) && (is_done || one->result == PENDING));
            if (!is_done) CHECK(SetEvent(event));
            EQUAL(result_of(one), 1);
            if (!is_manual) await_rest(&two->id), CHECK(two->result == PENDING && SetEvent(event));
            EQUAL(result_of(two), 0);
            await_rest(&one->id), await_rest(&two->id), CloseHandle(event);
            if (failures) printf("manual %d, after %d stores\n", is_manual, stores);
        }
        CHECK(stores > 10);
    }
}

static BOOL release_to_the_next(HANDLE mutex, pid_t victim) {
    struct waiter *behind = start((struct waiter){.count = 1, .objects = {mutex}, .releases = TRUE}, FALSE);
    CHECK(ReleaseMutex(mutex) && result_of(behind) % WAIT_ABANDONED == 0);
    BOOL was_killed = reap_victim(victim);
    EQUAL(WaitForSingleObject(mutex, 15000) % WAIT_ABANDONED, 0);
    return was_killed;
}

CASE(a_waiter_at_a_mutex_that_is_killed_at_any_store_leaves_it_to_the_next) {
    kill_a_waiter_at_each_store(given(CreateMutexA(NULL, TRUE, NULL)), release_to_the_next);
}
#else
CASE(a_process_that_is_killed_at_any_store_leaves_its_objects_whole) {
    printf("SKIPPED a kill at each store: no trap flag here\n");
}
#endif
