/* What a priority does to a thread's nice value, with and without the right to raise it. */
#include <sys/resource.h>
#include <unistd.h>

#define PLACEMAP_COMPANIONS
#include "check.h"

/* On Linux these concern only the calling thread. */
static int own_nice(void) { return getpriority(PRIO_PROCESS, 0); }
static int set_nice(int nice) { return setpriority(PRIO_PROCESS, 0, nice) == 0; }

static int nice_at(int priority) {
    CHECK(SetThreadPriority(GetCurrentThread(), priority));
    if (priority < THREAD_MODE_BACKGROUND_BEGIN) EQUAL(GetThreadPriority(GetCurrentThread()), priority);
    return own_nice();
}

static DWORD WINAPI report_nice(void *unused) { return (DWORD)own_nice() + (unused != NULL); }

static int nice_of_new_thread(int priority) {
    HANDLE thread = given(CreateThread(NULL, 0, report_nice, NULL, CREATE_SUSPENDED, NULL));
    DWORD nice = 99;
    CHECK(priority == THREAD_PRIORITY_NORMAL || SetThreadPriority(thread, priority));
    CHECK(ResumeThread(thread) == 1 && !WaitForSingleObject(thread, INFINITE) && GetExitCodeThread(thread, &nice));
    return (int)nice;
}

static int is_privileged(const char *test) {
    if (set_nice(-20) && set_nice(2)) return 1;
    printf("SKIPPED %s: no right to raise a priority here\n", test);
    return 0;
}

CASE(a_priority_is_a_step_from_the_nice_value_of_the_process) {
    if (!is_privileged(__func__)) return;
    EQUAL(nice_at(THREAD_PRIORITY_LOWEST), 8);
    EQUAL(nice_of_new_thread(THREAD_PRIORITY_NORMAL), 2);
    EQUAL(nice_of_new_thread(THREAD_PRIORITY_ABOVE_NORMAL), -1);
    EQUAL(own_nice(), 8);
    EQUAL(nice_at(THREAD_PRIORITY_IDLE), 19);
    EQUAL(nice_at(THREAD_PRIORITY_TIME_CRITICAL), -13);
    EQUAL(nice_at(THREAD_PRIORITY_HIGHEST), -4);
    EQUAL(nice_of_new_thread(THREAD_PRIORITY_NORMAL), 2);
    EQUAL(nice_at(THREAD_PRIORITY_BELOW_NORMAL), 5);
    EQUAL(nice_at(THREAD_MODE_BACKGROUND_BEGIN), 19);
    EQUAL(nice_at(THREAD_MODE_BACKGROUND_END), 5);
    EQUAL(nice_at(THREAD_PRIORITY_NORMAL), 2);
    CHECK(set_nice(7));
    EQUAL(nice_of_new_thread(THREAD_PRIORITY_BELOW_NORMAL), 10);
}

/* Gives up the privilege, and keeps the right to go down to the nice value `floor`. */
static int keep_only(int floor, const char *test) {
    struct rlimit limit = {20 - floor, 20 - floor};
    if (setrlimit(RLIMIT_NICE, &limit) == 0 && (geteuid() != 0 || setuid(65534) == 0)) return 1;
    printf("SKIPPED %s: the limit or the user cannot be changed here\n", test);
    return 0;
}

CASE(a_thread_that_could_not_come_back_is_not_lowered) {
    int normal = own_nice();
    if (!keep_only(20, __func__)) return;
    EQUAL(nice_at(THREAD_PRIORITY_HIGHEST), normal);
    EQUAL(nice_at(THREAD_PRIORITY_IDLE), normal);
    EQUAL(nice_of_new_thread(THREAD_PRIORITY_NORMAL), normal);
    EQUAL(nice_at(THREAD_PRIORITY_NORMAL), normal);
}

CASE(a_limit_lets_a_thread_rise_as_far_as_that) {
    if (!is_privileged(__func__) || !keep_only(0, __func__)) return;
    EQUAL(nice_at(THREAD_PRIORITY_LOWEST), 8);
    EQUAL(nice_at(THREAD_PRIORITY_HIGHEST), 0);
    EQUAL(nice_at(THREAD_PRIORITY_NORMAL), 2);
}
