/* Who wakes, among threads and among processes that may be stopped or killed. */
#include <fcntl.h>
#include <pthread.h>
#include <setjmp.h>
#include <sys/resource.h>
#include <sys/syscall.h>

#define PLACEMAP_COMPANIONS
#include "check.h"

#include <placemap.h>

#include "children.h"
#include "waiters.h"

/* The model: counts, and one queue in the order of coming. */
enum { AUTO, OTHER_AUTO, MANUAL, SEMAPHORE, OBJECTS, MAXIMUM = 2, MOST_WAITERS = 7 };
static int counts[OBJECTS], queued;
static struct wait { int count, needs_all, objects[3]; struct waiter *waiter; } queue[MOST_WAITERS];

static LONG model_takes(const struct wait *wait) {
    int first = PENDING, there = 0;
    for (int at = wait->count - 1; at >= 0; at--) {
        if (counts[wait->objects[at]]) first = at, there++;
    }
    if (there < (wait->needs_all ? wait->count : 1)) return PENDING;
    for (int at = 0; at < wait->count; at++) counts[wait->objects[at]] -= (wait->needs_all || at == first) && wait->objects[at] != MANUAL;
    return first;
}

static struct { struct waiter *waiter; LONG result; } ended[1000];
static int ended_count;

static void model_signals(int object, int count) {
    int kept = 0;
    counts[object] = count;
    for (int at = 0; at < queued; at++) {
        LONG result = model_takes(&queue[at]);
        if (result == PENDING) queue[kept++] = queue[at];
        else ended[ended_count].waiter = queue[at].waiter, ended[ended_count++].result = result;
    }
    queued = kept;
}

static void signal_at_random(HANDLE *handles, int object) {
    LONG before, count = 1 + rand() % 2;
    if (object == SEMAPHORE) {
        BOOL fits = counts[object] + count <= MAXIMUM;
        EQUAL(ReleaseSemaphore(handles[object], count, &before), fits);
        if (fits) EQUAL(before, counts[object]), model_signals(object, counts[object] + count);
        return;
    }
    int how = rand() % 4;
    CHECK((how == 0 ? ResetEvent : how == 1 ? PulseEvent : SetEvent)(handles[object]));
    if (how != 0) model_signals(object, 1);
    if (how < 2) counts[object] = 0;
}

/* No signal waits for the waiters of the one before. Processes come only later, so the objects move while in use. */
CASE(random_signals_free_exactly_the_waiters_of_a_model) {
    HANDLE handles[OBJECTS] = {CreateEventA(NULL, FALSE, FALSE, NULL), CreateEventA(NULL, FALSE, FALSE, unique("")), CreateEventA(NULL, TRUE, FALSE, NULL), CreateSemaphoreA(NULL, 0, MAXIMUM, NULL)};
    int steps = 900 / stride();
    srand(24);
    for (int step = 0; (step < steps || queued) && !failures; step++) {
        struct wait wait = {1 + rand() % 3, rand() % 3 == 0, {0}, NULL};
        struct waiter like = {.count = wait.count, .needs_all = wait.needs_all};
        for (int at = 0, first = rand(); at < wait.count; at++) like.objects[at] = handles[wait.objects[at] = (first + at) % OBJECTS];
        int action = step < steps ? rand() % 8 : 7;
        if (action < 3 && queued < MOST_WAITERS) {
            wait.waiter = start(like, step > steps / 2 && action == 0);
            /* It may have slept only for a lock that one of the others had. */
            for (int at = 0; at < ended_count; at++) result_of(ended[at].waiter);
            for (int at = 0; at < queued; at++) await_rest(&queue[at].waiter->id);
            await_rest(&wait.waiter->id);
            LONG result = model_takes(&wait);
            if (result == PENDING) queue[queued++] = wait;
            else EQUAL(result_of(wait.waiter), result);
        } else if (action == 3) {
            LONG result = model_takes(&wait);
            EQUAL(WaitForMultipleObjects(like.count, like.objects, like.needs_all, 0), result == PENDING ? WAIT_TIMEOUT : result);
        } else {
            signal_at_random(handles, wait.objects[0]);
        }
        for (int at = 0; at < queued; at++) EQUAL(queue[at].waiter->result, PENDING);
        if (failures) printf("step %d\n", step);
    }
    for (int at = 0; at < ended_count && !failures; at++) EQUAL(result_of(ended[at].waiter), ended[at].result);
    CHECK(ended_count > steps / 20);
}

CASE(a_stopped_waiter_keeps_one_signal_and_a_killed_one_none) {
    HANDLE first = given(CreateEventA(NULL, FALSE, FALSE, NULL)), second = given(CreateSemaphoreA(NULL, 0, 1, NULL));
    struct waiter *any = start((struct waiter){.count = 2, .objects = {first, second}}, TRUE);
    struct waiter *all = start((struct waiter){.count = 2, .objects = {first, second}, .needs_all = TRUE}, TRUE);
    kill_and_reap(start((struct waiter){.count = 1, .objects = {second}}, TRUE)->id);
    CHECK(!kill(any->id, SIGSTOP) && waitpid(any->id, NULL, WUNTRACED) && !kill(all->id, SIGSTOP) && waitpid(all->id, NULL, WUNTRACED));
    CHECK(PulseEvent(first) && SetEvent(first) && ReleaseSemaphore(second, 1, NULL) && !kill(any->id, SIGCONT));
    CHECK(result_of(any) == 0 && !kill(all->id, SIGCONT) && result_of(all) == 0);
    CHECK(WaitForSingleObject(first, 0) == WAIT_TIMEOUT && WaitForSingleObject(second, 0) == WAIT_TIMEOUT);
}

CASE(a_stopped_waiter_brings_back_no_signal_and_takes_no_second_one_to_its_grave) {
    for (int is_killed = 0; is_killed < 2; is_killed++) {
        HANDLE first = given(CreateEventA(NULL, FALSE, FALSE, NULL)), second = given(CreateEventA(NULL, FALSE, FALSE, NULL));
        struct waiter *any = start((struct waiter){.count = 2, .objects = {first, second}}, TRUE);
        CHECK(!kill(any->id, SIGSTOP) && waitpid(any->id, NULL, WUNTRACED) && SetEvent(second) && SetEvent(first));
        if (is_killed) kill_and_reap(any->id);
        else CHECK(ResetEvent(first) && !kill(any->id, SIGCONT) && result_of(any) == 1);
        EQUAL(WaitForSingleObject(first, 0), is_killed ? WAIT_OBJECT_0 : WAIT_TIMEOUT);
    }
}

CASE(a_released_mutex_goes_to_its_waiters_in_order) {
    HANDLE mutex = given(CreateMutexA(NULL, TRUE, unique("")));
    for (int round = 0; round < 20 / stride() && !failures; round++) {
        struct waiter *first = start((struct waiter){.count = 1, .objects = {mutex}}, TRUE);
        struct waiter *second = start((struct waiter){.count = 1, .objects = {mutex}, .releases = TRUE}, FALSE);
        await_rest(&first->id), await_rest(&second->id);
        CHECK(ReleaseMutex(mutex) && !WaitForSingleObject(mutex, INFINITE));
        CHECK(result_of(first) == WAIT_OBJECT_0 && result_of(second) == WAIT_ABANDONED);
    }
}

static HANDLE kept;

static DWORD WINAPI take_and_release(void *is_done) {
    while (!*(volatile LONG *)is_done && !failures) CHECK(!WaitForSingleObject(kept, 0) && !WaitForSingleObject(kept, 0) && ReleaseMutex(kept) && ReleaseMutex(kept));
    return 0;
}

CASE(a_mutex_stays_its_owners_while_it_gets_its_shared_page) {
    for (int round = 0; round < 400 / stride(); round++) {
        LONG is_done = 0;
        kept = given(CreateMutexA(NULL, FALSE, NULL));
        HANDLE thread = given(CreateThread(NULL, 0, take_and_release, &is_done, 0, NULL));
        CHECK(!usleep(200) && SetHandleInformation(kept, HANDLE_FLAG_INHERIT, HANDLE_FLAG_INHERIT) && !InterlockedExchange(&is_done, 1));
        CHECK(!WaitForSingleObject(thread, INFINITE) && CloseHandle(thread) && CloseHandle(kept));
    }
}

static volatile LONG step_of_handler;

static void take_in_handler(int number) {
    for (step_of_handler = 1; number == SIGUSR1 && step_of_handler == 1;) usleep(100);
    CHECK(!WaitForSingleObject(kept, INFINITE) && ReleaseMutex(kept));
}

CASE(a_handler_may_take_the_mutex_that_its_thread_waits_for) {
    alarm(120);
    for (int number = SIGUSR1; number <= SIGUSR2; number += SIGUSR2 - SIGUSR1) {
        kept = given(CreateMutexA(NULL, TRUE, NULL)), step_of_handler = 0;
        struct waiter *waiter = start((struct waiter){.count = 1, .objects = {kept}, .releases = TRUE}, FALSE);
        CHECK(signal(number, take_in_handler) != SIG_ERR && !syscall(SYS_tgkill, getpid(), waiter->id, number));
        while (!step_of_handler) usleep(100);
        await_rest(&waiter->id);
        CHECK(ReleaseMutex(kept) && InterlockedIncrement(&step_of_handler) && result_of(waiter) == 0);
    }
}

static sigjmp_buf way_out;

static void jump_out(int number) {
    if (number == SIGUSR2) CHECK(SetEvent(kept));
    siglongjmp(way_out, 1);
}

static void *wait_until_jump(void *argument) {
    if (!sigsetjmp(way_out, 1)) run_waiter(argument);
    ((struct waiter *)argument)->result = -1;
    for (;;) pause();
    return NULL;
}

CASE(a_wait_that_a_handler_jumps_out_of_takes_no_signal) {
#ifndef __GLIBC__
    printf("SKIPPED a jump out of a wait: this C library does not report it\n");
    return;
#endif
    static struct waiter waiter;
    signal(SIGUSR1, jump_out), signal(SIGUSR2, jump_out);
    for (int way = 0; way < 6; way++) {
        pthread_t thread;
        kept = given(CreateEventA(NULL, FALSE, FALSE, NULL));
        waiter = (struct waiter){0, PENDING, way % 3 ? 2 : 1, way % 3 == 2, FALSE, {kept, CreateEventA(NULL, TRUE, way % 3 == 2, NULL)}};
        CHECK(!pthread_create(&thread, NULL, wait_until_jump, &waiter));
        await_rest(&waiter.id);
        CHECK(!pthread_kill(thread, way < 3 ? SIGUSR1 : SIGUSR2) && result_of(&waiter) == -1);
        CHECK((way >= 3 || SetEvent(kept)) && WaitForSingleObject(kept, 0) == WAIT_OBJECT_0);
    }
}

CASE(a_process_that_has_ended_comes_before_an_event_that_is_set_later) {
    for (int round = 0; round < 20 / stride(); round++) {
        pid_t child = fork();
        if (!child) pause();
        HANDLE event = given(CreateEventA(NULL, FALSE, FALSE, NULL)), process = given(OpenProcess(SYNCHRONIZE, FALSE, child));
        HANDLE twice[] = {process, process};
        FAILS_AS(WAIT_FAILED, ERROR_INVALID_PARAMETER, WaitForMultipleObjects(2, twice, TRUE, 0));
        struct waiter *waiter = start((struct waiter){.count = 2, .objects = {process, event}}, FALSE);
        kill_and_reap(child);
        CHECK(SetEvent(event) && result_of(waiter) == 0 && WaitForSingleObject(event, 0) == WAIT_OBJECT_0);
    }
}

static void CALLBACK release_once(void *semaphore, BOOLEAN timed_out) {
    CHECK(!timed_out && ReleaseSemaphore(semaphore, 1, NULL));
}

CASE(a_registered_wait_sees_a_pulse_that_comes_at_once) {
    HANDLE event = given(CreateEventA(NULL, FALSE, FALSE, NULL)), calls = given(CreateSemaphoreA(NULL, 0, 9, NULL)), wait;
    for (int round = 0; round < 20 && !failures; round++) {
        CHECK(RegisterWaitForSingleObject(&wait, event, release_once, calls, INFINITE, WT_EXECUTEONLYONCE) && PulseEvent(event));
        CHECK(WaitForSingleObject(calls, 15000) == WAIT_OBJECT_0 && UnregisterWaitEx(wait, INVALID_HANDLE_VALUE));
    }
}

CASE(a_wait_beside_a_process_keeps_its_turn) {
    HANDLE event = given(CreateEventA(NULL, FALSE, FALSE, NULL)), parent = given(OpenProcess(SYNCHRONIZE, FALSE, GetCurrentProcessId()));
    struct waiter *first = start((struct waiter){.count = 2, .objects = {parent, event}}, FALSE);
    struct waiter *second = start((struct waiter){.count = 1, .objects = {event}}, FALSE);
    Sleep(30);
    CHECK(SetEvent(event) && result_of(first) == 1 && second->result == PENDING);
}

CASE(a_child_that_holds_a_name_keeps_a_closed_mutex_owned) {
    HANDLE mutex = given(CreateMutexA(NULL, TRUE, unique("")));
    pid_t child = fork();
    if (!child) raise(SIGSTOP), _exit(WaitForSingleObject(mutex, 0) != WAIT_TIMEOUT);
    CHECK(waitpid(child, NULL, WUNTRACED) == child && CloseHandle(mutex) && !kill(child, SIGCONT) && !exit_code(child));
}

static void look_at_exit(void) {
    _exit(!ReleaseMutex(kept));
}

CASE(a_mutex_is_abandoned_only_when_its_owner_ends) {
    const char *name = unique("");
    HANDLE mutex = given(CreateMutexA(NULL, FALSE, name));
    if (!fork()) WaitForSingleObject(kept = mutex, 0), atexit(look_at_exit), exit(1);
    await_children();
    for (int way = 0; way < 2; way++) {
        pid_t owner = fork();
        if (!owner) {
            EQUAL(WaitForSingleObject(mutex, 0), WAIT_OBJECT_0);
            for (int fd = 3; way == 0 && fd < 100; fd++) close(fd);
            if (way == 1) CloseHandle(mutex);
            /* Its child keeps nothing alive. */
            if (!fork()) sleep(3), _exit(0);
            raise(SIGSTOP);
        }
        CHECK(waitpid(owner, NULL, WUNTRACED) && WaitForSingleObject(mutex, 50) == WAIT_TIMEOUT);
        kill_and_reap(owner);
        CHECK(WaitForSingleObject(mutex, 60000) == WAIT_ABANDONED && ReleaseMutex(mutex));
    }
}

CASE(an_owner_that_has_closed_its_descriptors_abandons_its_mutex_before_it_is_reaped) {
    HANDLE mutex = given(CreateMutexA(NULL, FALSE, NULL));
    pid_t owner = fork();
    for (int fd = 3; !owner && fd < 100; fd++) close(fd);
    if (!owner) WaitForSingleObject(mutex, 0), raise(SIGSTOP);
    CHECK(waitpid(owner, NULL, WUNTRACED) && WaitForSingleObject(mutex, 0) == WAIT_TIMEOUT && !kill(owner, SIGKILL));
    EQUAL(WaitForSingleObject(mutex, 60000), WAIT_ABANDONED);
}

CASE(objects_with_no_name_need_no_descriptor) {
    struct rlimit none = {0, 0};
    HANDLE event = given(CreateEventA(NULL, TRUE, FALSE, NULL));
    struct waiter *waiters[40];
    for (int at = 0; at < 40; at++) waiters[at] = start((struct waiter){.count = 1, .objects = {event}}, FALSE);
    CHECK(!setrlimit(RLIMIT_NOFILE, &none) && PulseEvent(event));
    for (int at = 0; at < 40; at++) EQUAL(result_of(waiters[at]), WAIT_OBJECT_0);
    for (int made = 0; made < 30000 / stride(); made++) given(made % 2 ? CreateMutexA(NULL, TRUE, NULL) : CreateSemaphoreA(NULL, 0, 1, NULL));
    FAILS(ERROR_TOO_MANY_OPEN_FILES, SetHandleInformation(event, HANDLE_FLAG_INHERIT, HANDLE_FLAG_INHERIT));
    if (!fork()) _exit(!SetEvent(event) || WaitForSingleObject(event, 0));
    await_children();
    EQUAL(WaitForSingleObject(event, 0), WAIT_OBJECT_0);
}

CASE(a_fork_shares_an_object_that_can_have_no_file) {
    struct rlimit small = {4096, 4096};
    HANDLE mutex = given(CreateMutexA(NULL, TRUE, NULL));
    CHECK(!setrlimit(RLIMIT_FSIZE, &small));
    struct waiter *child = start((struct waiter){.count = 1, .objects = {mutex}}, TRUE);
    CHECK(child->result == PENDING && ReleaseMutex(mutex) && result_of(child) == WAIT_OBJECT_0);
    EQUAL(WaitForSingleObject(mutex, 15000), WAIT_ABANDONED);
}

static long sleeps_of(LONG id) {
    char line[200];
    long count = -1;
    sprintf(line, "/proc/%d/status", (int)id);
    FILE *facts = fopen(line, "r");
    while (fgets(line, sizeof line, facts)) sscanf(line, "voluntary_ctxt_switches: %ld", &count);
    fclose(facts);
    return count;
}

/* A thread that polls also looks asleep in /proc. */
CASE(a_wait_for_all_sleeps_and_does_not_poll) {
    HANDLE free_one = given(CreateMutexA(NULL, FALSE, NULL)), held = given(CreateMutexA(NULL, TRUE, NULL));
    struct waiter *all = start((struct waiter){.count = 2, .objects = {free_one, held}, .needs_all = TRUE}, FALSE);
    long before = sleeps_of(all->id);
    Sleep(300);
    CHECK(before >= 0 && sleeps_of(all->id) - before < 5 && is_at_rest(all->id));
    CHECK(!WaitForSingleObject(free_one, 0) && ReleaseMutex(free_one) && ReleaseMutex(held) && result_of(all) == 0);
}

/* This handler is older than any of the library's, so it runs after them. */
CASE(a_mutex_stays_owned_in_a_handler_from_before_the_first_call) {
    if (!fork()) atexit(look_at_exit), kept = given(CreateMutexA(NULL, TRUE, unique(""))), exit(1);
    await_children();
}

CASE(an_heir_signals_its_objects) {
    const char *values = getenv("INHERITED_OBJECTS");
    void *event, *semaphore, *mutex;
    if (!values) return;
    CHECK(sscanf(values, "%p %p %p", &event, &semaphore, &mutex) == 3);
    CHECK(SetEvent(event) && ReleaseSemaphore(semaphore, 1, NULL) && !WaitForSingleObject(mutex, 0));
}

CASE(objects_with_no_name_reach_an_heir) {
    SECURITY_ATTRIBUTES inherited = {sizeof inherited, NULL, TRUE};
    HANDLE all[] = {CreateEventA(&inherited, FALSE, FALSE, NULL), CreateSemaphoreA(&inherited, 0, 1, NULL), CreateMutexA(&inherited, FALSE, NULL)};
    char values[80];
    CHECK(sprintf(values, "%p %p %p", all[0], all[1], all[2]) && !setenv("INHERITED_OBJECTS", values, 1));
    pid_t heir = fork();
    if (!heir) _exit(execl("/proc/self/exe", "heir", "an_heir_signals_its_objects", (char *)NULL));
    int code = exit_code(heir);
    if (code == 255) return (void)printf("SKIPPED an heir's objects: no exec here\n");
    CHECK(!code && !WaitForMultipleObjects(2, all, TRUE, 0) && WaitForSingleObject(all[2], 15000) == WAIT_ABANDONED);
}

/* The event is made after the fork, so it is plain memory, with a waiter, when it is given. */
CASE(an_object_with_no_name_can_be_given_to_another_process) {
    volatile LONG *words = shared_words();
    pid_t target = fork();
    if (!target) {
        alarm(60), words[0] = PlacemapServe();
        while (!words[1]) usleep(100);
        _exit(!SetEvent((HANDLE)(LONG_PTR)words[1]));
    }
    while (!words[0]) usleep(100);
    HANDLE event = given(CreateEventA(NULL, FALSE, FALSE, NULL)), there = INVALID_HANDLE_VALUE;
    struct waiter *waiter = start((struct waiter){.count = 1, .objects = {event}}, FALSE);
    CHECK(DuplicateHandle(GetCurrentProcess(), event, OpenProcess(PROCESS_ALL_ACCESS, FALSE, target), &there, 0, FALSE, DUPLICATE_SAME_ACCESS));
    words[1] = (LONG)(LONG_PTR)there;
    CHECK(!exit_code(target) && result_of(waiter) == 0);
}

CASE(a_wait_on_many_refuses_pseudo_handles) {
    HANDLE own[] = {GetCurrentProcess(), GetCurrentThread()}, event = given(CreateEventA(NULL, FALSE, TRUE, NULL));
    for (int at = 0; at < 2; at++) {
        HANDLE both[] = {event, own[at]};
        FAILS_AS(WAIT_FAILED, ERROR_INVALID_HANDLE, WaitForMultipleObjects(1, own + at, FALSE, 0));
        FAILS_AS(WAIT_FAILED, ERROR_INVALID_HANDLE, WaitForMultipleObjects(2, both, FALSE, 0));
        FAILS_AS(WAIT_FAILED, ERROR_INVALID_HANDLE, WaitForMultipleObjects(2, both, TRUE, 0));
    }
    EQUAL(WaitForSingleObject(event, 0), WAIT_OBJECT_0);
}

CASE(no_signal_takes_a_bad_or_pseudo_handle) {
    HANDLE section = section_of(PAGE_READWRITE, 1), closed = given(CreateEventA(NULL, TRUE, TRUE, NULL));
    HANDLE bad[] = {NULL, GetCurrentProcess(), GetCurrentThread(), section, closed};
    CHECK(CloseHandle(closed));
    for (int at = 0; at < 5; at++) {
        FAILS(ERROR_INVALID_HANDLE, SetEvent(bad[at]));
        FAILS(ERROR_INVALID_HANDLE, ResetEvent(bad[at]));
        FAILS(ERROR_INVALID_HANDLE, PulseEvent(bad[at]));
        FAILS(ERROR_INVALID_HANDLE, ReleaseMutex(bad[at]));
        FAILS(ERROR_INVALID_HANDLE, ReleaseSemaphore(bad[at], 1, NULL));
    }
    FAILS_AS(WAIT_FAILED, ERROR_INVALID_HANDLE, WaitForSingleObject(closed, 0));
}
