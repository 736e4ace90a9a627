/* Registered waits beside what only Linux has, and with mistakes that Windows does not survive. */
#include <dirent.h>
#include <pthread.h>
#include <signal.h>
#include <sys/wait.h>
#include <unistd.h>

#define PLACEMAP_COMPANIONS
#include "check.h"

#define WAITS(object) EQUAL(WaitForSingleObject(object, 60000), WAIT_OBJECT_0)

static HANDLE wait_handle;
static LONG calls;

static HANDLE new_event(BOOL set) { return given(CreateEventA(NULL, FALSE, set, NULL)); }

static void CALLBACK set_event(PVOID event, BOOLEAN timed_out) {
    InterlockedIncrement(&calls);
    CHECK(!timed_out && SetEvent(event));
}

static void watch(HANDLE object, WAITORTIMERCALLBACK callback, PVOID context) {
    CHECK(RegisterWaitForSingleObject(&wait_handle, object, callback, context, INFINITE, WT_EXECUTEDEFAULT));
}

static void finish(void) { CHECK(UnregisterWaitEx(wait_handle, INVALID_HANDLE_VALUE)); }

static void run_once(WAITORTIMERCALLBACK callback) {
    HANDLE done = new_event(FALSE);
    watch(new_event(TRUE), callback, done);
    WAITS(done);
}

static int entries_of(const char *path) {
    DIR *folder = (DIR *)given(opendir(path));
    int count = 0;
    while (readdir(folder)) count++;
    closedir(folder);
    return count;
}

CASE(bad_arguments_are_refused_and_leave_nothing_open) {
    HANDLE event = new_event(TRUE), section = section_of(PAGE_READWRITE, PAGE), deaf, made;
    int descriptors = entries_of("/proc/self/fd");
    CHECK(DuplicateHandle(GetCurrentProcess(), event, GetCurrentProcess(), &deaf, EVENT_MODIFY_STATE, FALSE, 0));
    FAILS(ERROR_INVALID_HANDLE, RegisterWaitForSingleObject(&made, NULL, set_event, NULL, 0, 0));
    FAILS(ERROR_INVALID_HANDLE, RegisterWaitForSingleObject(&made, section, set_event, NULL, 0, 0));
    FAILS(ERROR_ACCESS_DENIED, RegisterWaitForSingleObject(&made, deaf, set_event, NULL, 0, 0));
    FAILS(ERROR_INVALID_PARAMETER, RegisterWaitForSingleObject(&made, event, NULL, NULL, 0, 0));
    FAILS(ERROR_NOACCESS, RegisterWaitForSingleObject(NULL, event, set_event, NULL, 0, 0));
    FAILS(ERROR_INVALID_HANDLE, UnregisterWait(event));
    FAILS(ERROR_INVALID_HANDLE, UnregisterWait(INVALID_HANDLE_VALUE));
    EQUAL(entries_of("/proc/self/fd"), descriptors);
    EQUAL(WaitForSingleObject(event, 0), WAIT_OBJECT_0);
}

CASE(a_wait_ends_once_and_gives_back_what_it_held) {
    HANDLE event = new_event(FALSE), done = new_event(FALSE);
    int descriptors = entries_of("/proc/self/fd"), threads = entries_of("/proc/self/task");
    watch(event, set_event, done);
    CHECK(SetEvent(event) && CloseHandle(event));
    WAITS(done);
    finish();
    FAILS(ERROR_INVALID_HANDLE, UnregisterWait(wait_handle));
    EQUAL(entries_of("/proc/self/fd"), descriptors);
    for (int round = 0; round < 60000 && entries_of("/proc/self/task") > threads; round++) Sleep(1);
    CHECK(entries_of("/proc/self/task") <= threads);
}

CASE(a_signal_that_meets_the_end_calls_back_or_stays) {
    HANDLE event = new_event(FALSE), done = new_event(FALSE);
    for (int round = 0; round < 300 && !failures; round++) {
        calls = 0;
        watch(event, set_event, done);
        if (round % 3 == 0) Sleep(round % 2);
        CHECK(SetEvent(event));
        finish();
        EQUAL(calls + (WaitForSingleObject(event, 0) == WAIT_OBJECT_0), 1);
    }
}

CASE(a_timeout_of_zero_still_looks_at_the_object) {
    HANDLE done = new_event(FALSE);
    CHECK(RegisterWaitForSingleObject(&wait_handle, new_event(TRUE), set_event, done, 0, WT_EXECUTEONLYONCE));
    WAITS(done);
    finish();
}

static void CALLBACK wait_for_itself(PVOID done, BOOLEAN timed_out) {
    FAILS(ERROR_IO_PENDING, UnregisterWaitEx(wait_handle, INVALID_HANDLE_VALUE));
    set_event(done, timed_out);
}

CASE(a_callback_does_not_wait_for_itself) { run_once(wait_for_itself); }

CASE(a_child_ends_only_its_own_copy_of_a_wait) {
    HANDLE event = new_event(FALSE), done = new_event(FALSE);
    int status = 1;
    watch(event, set_event, done);
    CHECK(SetEvent(event));
    WAITS(done);
    pid_t child = fork();
    if (!child) {
        alarm(60);
        finish();
        _exit(failures);
    }
    CHECK(waitpid(child, &status, 0) == child && status == 0 && SetEvent(event));
    WAITS(done);
    finish();
    EQUAL(calls, 2);
}

static void CALLBACK look_at_signals(PVOID done, BOOLEAN timed_out) {
    char *guarded = commit(PAGE);
    sigset_t blocked;
    DWORD old;
    pthread_sigmask(SIG_BLOCK, NULL, &blocked);
    CHECK(sigismember(&blocked, SIGINT) && sigismember(&blocked, SIGCHLD) && sigismember(&blocked, SIGRTMIN + 1));
    CHECK(protect(guarded, PAGE, PAGE_READWRITE | PAGE_GUARD));
    *(volatile char *)guarded = 1;
    CHECK(VirtualProtect(guarded, PAGE, PAGE_READWRITE, &old) && old == PAGE_READWRITE);
    set_event(done, timed_out);
}

static LONG CALLBACK go_on(PEXCEPTION_POINTERS exception) {
    DWORD code = exception->ExceptionRecord->ExceptionCode;
    return code == STATUS_GUARD_PAGE_VIOLATION ? EXCEPTION_CONTINUE_EXECUTION : EXCEPTION_CONTINUE_SEARCH;
}

CASE(a_callback_takes_its_faults_and_no_other_signal) {
    sigset_t blocked;
    CHECK(AddVectoredExceptionHandler(1, go_on));
    sigemptyset(&blocked);
    pthread_sigmask(SIG_SETMASK, &blocked, NULL);
    run_once(look_at_signals);
    finish();
    pthread_sigmask(SIG_BLOCK, NULL, &blocked);
    CHECK(!sigismember(&blocked, SIGINT));
}

static void CALLBACK set_on_timeout(PVOID event, BOOLEAN timed_out) { CHECK(timed_out && SetEvent(event)); }

/* Of the two notifications, one is signalled. Each look at that calls back. */
CASE(memory_is_looked_at_ten_times_a_second_at_most) {
    HANDLE low = given(CreateMemoryResourceNotification(LowMemoryResourceNotification));
    HANDLE high = given(CreateMemoryResourceNotification(HighMemoryResourceNotification));
    HANDLE done = new_event(FALSE);
    ULONGLONG start = GetTickCount64();
    BOOL is_low = FALSE;
    CHECK(QueryMemoryResourceNotification(low, &is_low));
    watch(is_low ? low : high, set_event, done);
    for (int round = 0; round < 3; round++) WAITS(done);
    finish();
    CHECK((ULONGLONG)calls <= 2 + (GetTickCount64() - start) / 100);

    done = new_event(FALSE);
    CHECK(RegisterWaitForSingleObject(&wait_handle, is_low ? high : low, set_on_timeout, done, 1, 0));
    for (int round = 0; round < 3; round++) WAITS(done);
    finish();
}
