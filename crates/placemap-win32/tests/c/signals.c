/* Signals, stopped threads, and other states of a process. */
#include <placemap.h>
#include <pthread.h>
#include <semaphore.h>
#include <signal.h>
#include <sys/time.h>
#include <sys/wait.h>
#include <unistd.h>

#include "probe.h"

static volatile sig_atomic_t stop, answers, wrong;
static char *steady, *watched;
static sem_t stopped, released;

static char *watch(void) {
    return given(VirtualAlloc(NULL, BLOCK, MEM_RESERVE | MEM_COMMIT | MEM_WRITE_WATCH, PAGE_READWRITE));
}

static ULONG_PTR take_written(char *base) {
    void *pages[16];
    ULONG_PTR count = 16;
    DWORD size;
    return GetWriteWatch(WRITE_WATCH_FLAG_RESET, base, BLOCK, pages, &count, &size) ? 99 : count;
}

static void *churn(void *unused) {
    while (!stop) {
        char *base = commit(BLOCK);
        CHECK(protect(base, PAGE, PAGE_READONLY) && VirtualFree(base, PAGE, MEM_DECOMMIT));
        CHECK(VirtualFree(base, 0, MEM_RELEASE));
        take_written(watched);
    }
    return unused;
}

static void ask(int signal) {
    MEMORY_BASIC_INFORMATION info;
    wrong += !VirtualQuery(steady, &info, sizeof info) || info.RegionSize != BLOCK || info.Protect != PAGE_READWRITE;
    wrong += !VirtualQuery(&info, &info, sizeof info) || info.State != MEM_COMMIT;
    watched[PAGE] = (char)signal;
    if (++answers == 500) stop = 1;
}

CASE(a_handler_that_interrupts_a_call_can_query_and_store) {
    struct itimerval often = {{0, 1000}, {0, 1000}}, never = {{0, 0}, {0, 0}};
    struct sigaction action;
    steady = commit(BLOCK), watched = watch();
    memset(&action, 0, sizeof action);
    action.sa_handler = ask;
    CHECK(!sigaction(SIGALRM, &action, NULL) && !setitimer(ITIMER_REAL, &often, NULL));
    churn(NULL);
    CHECK(!setitimer(ITIMER_REAL, &never, NULL) && !wrong);
}

static void pause_here(int signal) {
    (void)signal;
    sem_post(&stopped);
    while (sem_wait(&released)) continue;
}

CASE(a_stopped_thread_keeps_nobody_from_other_memory) {
    pthread_t thread;
    watched = watch();
    signal(SIGUSR1, pause_here);
    CHECK(!sem_init(&stopped, 0, 0) && !sem_init(&released, 0, 0) && !pthread_create(&thread, NULL, churn, NULL));
    for (int round = 0; round < 500; round++) {
        char *base;
        pthread_kill(thread, SIGUSR1);
        while (sem_wait(&stopped)) continue;
        base = commit(BLOCK);
        CHECK(protect(base, PAGE, PAGE_NOACCESS) && query(base).RegionSize == PAGE && VirtualFree(base, 0, MEM_RELEASE));
        watched[0] = 1;
        EQUAL(take_written(watched), 1);
        sem_post(&released);
        usleep((useconds_t)(round % 7 * 20));
    }
    stop = 1;
    CHECK(!pthread_join(thread, NULL));
}

CASE(faults_keep_their_details_after_a_round_trip_through_signal) {
    char *base = reserve(BLOCK);
    EQUAL(try_read(base), VIOLATION);
    signal(SIGSEGV, signal(SIGSEGV, SIG_IGN));
    EQUAL(try_write(base + 7), VIOLATION);
    EQUAL(caught.ExceptionInformation[1], base + 7);
}

static LONG WINAPI count_guard(EXCEPTION_POINTERS *exception) {
    answers += exception->ExceptionRecord->ExceptionCode == EXCEPTION_GUARD_PAGE;
    return EXCEPTION_CONTINUE_EXECUTION;
}

static void go_deep(void) {
    volatile char frame[3 * 0x10000];
    for (size_t index = sizeof frame; index; index -= 256) frame[index - 1] = 1;
}


static void *deep_thread(void *unused) {
    CHECK(PlacemapPrepareThread());
    go_deep();
    return unused;
}

CASE(a_guard_page_in_the_running_stack_is_raised) {
    pthread_attr_t attributes;
    pthread_t thread;
    char *stack = commit(8 * BLOCK);
    CHECK(AddVectoredExceptionHandler(1, count_guard) && protect(stack + 6 * BLOCK, 1, PAGE_READWRITE | PAGE_GUARD));
    CHECK(!pthread_attr_init(&attributes) && !pthread_attr_setstack(&attributes, stack, 8 * BLOCK));
    CHECK(!pthread_create(&thread, &attributes, deep_thread, NULL) && !pthread_join(thread, NULL));
    EQUAL(answers, 1);
}

static void *outlive(void *main_thread) {
    const char *name = unique("");
    CHECK(!pthread_join(*(pthread_t *)main_thread, NULL));
    CHECK(CreateFileMappingA(INVALID_HANDLE_VALUE, NULL, PAGE_READWRITE, 0, 1, name));
    if (!fork()) _exit(!OpenFileMappingA(FILE_MAP_READ, FALSE, name));
    int status = 1;
    CHECK(wait(&status) > 0 && !status);
    watched = watch(), watched[0] = 1;
    CHECK(take_written(watched) == 1 && query(&status).State == MEM_COMMIT && query(&failures).Type == MEM_IMAGE);
    exit(failures != 0);
}

CASE(calls_work_after_the_main_thread_has_left) {
    static pthread_t self, other;
    self = pthread_self();
    CHECK(!pthread_create(&other, NULL, outlive, &self));
    pthread_exit(NULL);
}

CASE(an_inherited_handle_has_its_value_after_exec) {
    SECURITY_ATTRIBUTES inherit = {sizeof inherit, NULL, TRUE};
    const char *told = getenv("INHERITED");
    HANDLE kept, dropped;
    char text[64];
    int status = 1;
    if (told && sscanf(told, "%p %p", &kept, &dropped) == 2) {
        EQUAL(view_of(kept, FILE_MAP_READ)[0], 42);
        FAILS(ERROR_INVALID_HANDLE, MapViewOfFile(dropped, FILE_MAP_READ, 0, 0, 0));
        return;
    }
    dropped = section_of(PAGE_READWRITE, 1);
    kept = given(CreateFileMappingA(INVALID_HANDLE_VALUE, &inherit, PAGE_READWRITE, 0, 1, NULL));
    view_of(kept, FILE_MAP_WRITE)[0] = 42;
    sprintf(text, "%p %p", kept, dropped);
    setenv("INHERITED", text, 1);
    if (!fork()) _exit(execl("/proc/self/exe", "child", __func__, (char *)NULL));
    CHECK(wait(&status) > 0 && !status);
}
