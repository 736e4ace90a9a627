/* Registered waits. */
#define PLACEMAP_COMPANIONS
#include "check.h"

#define LONG_ENOUGH 60000
#define WAITS(object) EQUAL(WaitForSingleObject(object, LONG_ENOUGH), WAIT_OBJECT_0)
#define IS_UNSET(object) EQUAL(WaitForSingleObject(object, 0), WAIT_TIMEOUT)

/* What a callback does and has seen. `called` counts its calls. With `resume` it waits for that. */
typedef struct {
    HANDLE wait, called, resume;
    LONG signals, timeouts, returns;
} Log;

static HANDLE new_event(void) { return given(CreateEventA(NULL, FALSE, FALSE, NULL)); }

static Log new_log(void) {
    Log log = {NULL, given(CreateSemaphoreA(NULL, 0, MAXLONG, NULL)), NULL, 0, 0, 0};
    return log;
}

static void CALLBACK note(PVOID context, BOOLEAN timed_out) {
    Log *log = (Log *)context;
    InterlockedIncrement(timed_out ? &log->timeouts : &log->signals);
    CHECK(ReleaseSemaphore(log->called, 1, NULL));
    if (log->resume) WAITS(log->resume);
    InterlockedIncrement(&log->returns);
}

static void watch(Log *log, HANDLE object, DWORD milliseconds, DWORD flags) {
    CHECK(RegisterWaitForSingleObject(&log->wait, object, note, log, milliseconds, flags));
}

static void finish(Log *log) { CHECK(UnregisterWaitEx(log->wait, INVALID_HANDLE_VALUE)); }

CASE(each_signal_is_taken_and_calls_back) {
    DWORD flags[] = {WT_EXECUTEDEFAULT, WT_EXECUTEINIOTHREAD, WT_EXECUTEINWAITTHREAD, WT_EXECUTELONGFUNCTION,
                     WT_EXECUTEINPERSISTENTTHREAD, WT_TRANSFER_IMPERSONATION};
    for (size_t i = 0; i < ARRAYSIZE(flags); i++) {
        HANDLE event = new_event();
        Log log = new_log();
        SetLastError(1234);
        watch(&log, event, INFINITE, WT_SET_MAX_THREADPOOL_THREADS(flags[i], 600));
        EQUAL(GetLastError(), 1234);
        for (int round = 0; round < 3; round++) {
            CHECK(SetEvent(event));
            WAITS(log.called);
            IS_UNSET(event);
        }
        finish(&log);
        CHECK(log.signals == 3 && log.returns == 3 && log.timeouts == 0);
    }
}

CASE(a_timeout_calls_back_and_starts_again) {
    Log log = new_log();
    watch(&log, new_event(), 30, WT_EXECUTEDEFAULT);
    for (int round = 0; round < 3 && !failures; round++) WAITS(log.called);
    finish(&log);
    CHECK(log.timeouts >= 3 && log.signals == 0);
}

CASE(a_wait_for_once_takes_one_signal_or_one_timeout) {
    HANDLE semaphore = given(CreateSemaphoreA(NULL, 2, 9, NULL));
    Log log = new_log(), timer = new_log();
    LONG left = 0;
    watch(&log, semaphore, INFINITE, WT_EXECUTEONLYONCE);
    watch(&timer, new_event(), 0, WT_EXECUTEONLYONCE);
    WAITS(log.called);
    WAITS(timer.called);
    EQUAL(WaitForSingleObject(log.called, 50), WAIT_TIMEOUT);
    finish(&log);
    finish(&timer);
    CHECK(ReleaseSemaphore(semaphore, 1, &left) && left == 1);
    CHECK(log.signals == 1 && log.timeouts == 0 && timer.signals == 0 && timer.timeouts == 1);
}

static DWORD WINAPI await(void *event) { return WaitForSingleObject(event, INFINITE); }

CASE(the_end_of_a_thread_calls_back) {
    HANDLE event = new_event(), thread = given(CreateThread(NULL, 0, await, event, 0, NULL));
    Log log = new_log();
    watch(&log, thread, INFINITE, WT_EXECUTEONLYONCE);
    EQUAL(WaitForSingleObject(log.called, 10), WAIT_TIMEOUT);
    CHECK(SetEvent(event));
    WAITS(log.called);
    finish(&log);
}

/* Under load, a wait that has just been ended can still take a signal in Wine. So only placemap is held to that. */
static void require_signal_left(HANDLE event) {
    DWORD result = WaitForSingleObject(event, 0);
#ifdef __MINGW32__
    if (result == WAIT_TIMEOUT) return;
#endif
    EQUAL(result, WAIT_OBJECT_0);
}

CASE(an_idle_wait_ends_at_once_and_takes_no_later_signal) {
    HANDLE event = new_event(), done = new_event();
    Log log = new_log();
    for (int round = 0; round < 300; round++) {
        watch(&log, event, INFINITE, WT_EXECUTEDEFAULT);
        if (round % 3 == 0) Sleep(round % 2);
        if (round % 2) {
            CHECK(UnregisterWait(log.wait) && SetEvent(event));
        } else {
            CHECK(UnregisterWaitEx(log.wait, done) && SetEvent(event));
            WAITS(done);
        }
        SwitchToThread();
        require_signal_left(event);
    }
    EQUAL(log.signals, 0);
}

static void hold_in_callback(Log *log, HANDLE event) {
    log->resume = new_event();
    watch(log, event, INFINITE, WT_EXECUTEDEFAULT);
    CHECK(SetEvent(event));
    WAITS(log->called);
}

CASE(the_end_is_pending_while_a_callback_runs) {
    static Log plain, log;
    HANDLE event = new_event(), done = new_event();
    plain = new_log(), log = new_log();
    hold_in_callback(&plain, new_event());
    FAILS(ERROR_IO_PENDING, UnregisterWait(plain.wait));
    CHECK(SetEvent(plain.resume));

    hold_in_callback(&log, event);
    FAILS(ERROR_IO_PENDING, UnregisterWaitEx(log.wait, done));
    IS_UNSET(done);
    CHECK(SetEvent(event) && SetEvent(log.resume));
    WAITS(done);
    CHECK(log.returns == 1 && log.signals == 1 && plain.signals == 1);
    require_signal_left(event);
}

static DWORD WINAPI finish_elsewhere(void *context) {
    finish((Log *)context);
    EQUAL(((Log *)context)->returns, 1);
    return 0;
}

CASE(a_blocking_end_outlasts_the_callback) {
    Log log = new_log();
    HANDLE thread;
    hold_in_callback(&log, new_event());
    thread = given(CreateThread(NULL, 0, finish_elsewhere, &log, 0, NULL));
    EQUAL(WaitForSingleObject(thread, 50), WAIT_TIMEOUT);
    CHECK(SetEvent(log.resume));
    WAITS(thread);
}

static void CALLBACK end_own_wait(PVOID context, BOOLEAN timed_out) {
    Log *log = (Log *)context;
    FAILS(ERROR_IO_PENDING, UnregisterWaitEx(log->wait, log->resume));
    IS_UNSET(log->resume);
    log->signals += !timed_out;
}

CASE(a_callback_can_end_its_own_wait) {
    HANDLE event = new_event();
    Log log = new_log();
    log.resume = new_event();
    CHECK(RegisterWaitForSingleObject(&log.wait, event, end_own_wait, &log, INFINITE, WT_EXECUTEDEFAULT));
    CHECK(SetEvent(event));
    WAITS(log.resume);
    EQUAL(log.signals, 1);
}

CASE(a_wait_handle_is_no_handle_of_an_object) {
    Log log = new_log();
    watch(&log, new_event(), INFINITE, WT_EXECUTEDEFAULT);
    FAILS(ERROR_INVALID_HANDLE, CloseHandle(log.wait));
    FAILS_AS(WAIT_FAILED, ERROR_INVALID_HANDLE, WaitForSingleObject(log.wait, 0));
    FAILS(ERROR_INVALID_HANDLE, UnregisterWait(NULL));
    FAILS(ERROR_INVALID_HANDLE, UnregisterWaitEx(NULL, INVALID_HANDLE_VALUE));
    finish(&log);
}
