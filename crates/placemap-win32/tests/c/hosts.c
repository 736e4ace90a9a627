/* A host that handles faults of its own, as a runtime does. */
#define PLACEMAP_COMPANIONS
#define PLACEMAP_SEH
#include <placemap.h>
#include <setjmp.h>
#include <pthread.h>
#include <sys/resource.h>

#include "probe.h"

#include "children.h"

static volatile char *nowhere;
static char alternate[96 << 10];
static sigjmp_buf recovery;
static volatile int host_calls, host_calls_on_alternate, our_calls;

static void set_handler(int number, void (*handler)(int, siginfo_t *, void *), int flags, struct sigaction *before) {
    CHECK(!sigaction(number, &(struct sigaction){.sa_sigaction = handler, .sa_flags = SA_SIGINFO | flags}, before));
}

static void use_alternate(void) { CHECK(!sigaltstack(&(stack_t){.ss_sp = alternate, .ss_size = sizeof alternate}, NULL)); }

/* It uses much of its stack, where a signal that it has interrupted may lie. */
static void count(int number, siginfo_t *info, void *context) {
    volatile char scrap[6000];
    memset((char *)scrap, 0xEE, sizeof scrap);
    CHECK(info->si_signo == number && context);
    host_calls++, host_calls_on_alternate += (size_t)((char *)scrap - alternate) < sizeof alternate;
}

static void recover(int number, siginfo_t *info, void *context) {
    count(number, info, context);
    siglongjmp(recovery, 1);
}

/* Tells whether the host has taken the fault. */
static BOOL host_recovers(void (*fault)(void *), void *address) {
    if (sigsetjmp(recovery, 1)) return TRUE;
    fault(address);
    return FALSE;
}

static void store(void *address) { STORE(address); }

/* It needs more than the alternate stack, and meets a signal and a fault meanwhile. */
static LONG WINAPI be_interrupted(EXCEPTION_POINTERS *exception) {
    volatile char large[200000];
    stack_t now;
    large[0] = large[sizeof large - 1] = 1, our_calls++;
    CHECK(!sigaltstack(NULL, &now) && now.ss_sp == alternate && !(now.ss_flags & SS_DISABLE) && !raise(SIGUSR1));
    CHECK(!ReadProcessMemory(GetCurrentProcess(), NULL, (char *)large, 1, NULL));
    if (exception->ExceptionRecord->ExceptionInformation[1] == 1) return EXCEPTION_CONTINUE_SEARCH;
    SKIP(exception->ContextRecord);
    return EXCEPTION_CONTINUE_EXECUTION;
}

static void fault_in_handler(int number, siginfo_t *info, void *context) {
    volatile int kept = 77;
    store((void *)2);
    CHECK(kept == 77 && info->si_signo == number && context);
}

CASE(a_hosts_signals_come_on_its_alternate_stack_amid_our_handlers) {
    use_alternate();
    set_handler(SIGSEGV, recover, SA_ONSTACK, NULL), set_handler(SIGUSR1, count, SA_ONSTACK, NULL), set_handler(SIGUSR2, fault_in_handler, SA_ONSTACK, NULL);
    given(AddVectoredExceptionHandler(0, be_interrupted));
    for (int round = 0; round < 50; round++) CHECK(host_recovers(store, (void *)1) && !host_recovers(store, (void *)2) && !raise(SIGUSR2));
    CHECK(our_calls >= 150 && host_calls == our_calls + 50 && host_calls_on_alternate == host_calls);
}

static void catch_in_handler(int number, siginfo_t *info, void *context) {
    int step = 1;
    __try {
        store(NULL);
    } __except (step += 10, ReadProcessMemory(GetCurrentProcess(), NULL, &number, 1, NULL), step += 100) {
    }
    CHECK(step == 111 && info->si_signo == SIGUSR1 && context);
}

CASE(a_filter_inside_a_signal_handler_may_fault) {
    use_alternate();
    set_handler(SIGUSR1, catch_in_handler, SA_ONSTACK, NULL);
    CHECK(!raise(SIGUSR1));
}

static int use_much_stack(void) {
    volatile char large[200000];
    memset((char *)large, 1, sizeof large);
    return large[0];
}

CASE(a_filter_has_room_when_a_signal_handler_faults_on_a_tiny_stack) {
    CHECK(!sigaltstack(&(stack_t){.ss_sp = (char *)memset(alternate, 0, sizeof alternate) + (64 << 10), .ss_size = 24 << 10}, NULL));
    set_handler(SIGUSR2, fault_in_handler, SA_ONSTACK, NULL);
    __try {
        raise(SIGUSR2);
    } __except (use_much_stack()) {
        our_calls++;
    }
    CHECK(our_calls == 1 && !memchr(alternate, 1, 64 << 10));
}

static void step_over_it(int number, siginfo_t *info, void *context) {
    count(number, info, context);
    CHECK(!raise(SIGUSR1));
#ifdef __x86_64__
    ((ucontext_t *)context)->uc_mcontext.gregs[REG_RIP] += 2;
#else
    ((ucontext_t *)context)->uc_mcontext.pc += 4;
#endif
}

CASE(a_hosts_handler_that_has_not_asked_for_the_alternate_stack_runs_off_it) {
    use_alternate();
    set_handler(SIGSEGV, step_over_it, 0, NULL), set_handler(SIGUSR1, count, SA_ONSTACK, NULL);
    CHECK(PlacemapPrepareThread());
    for (int round = 0; round < 50; round++) store(NULL);
    CHECK(host_calls == 100 && host_calls_on_alternate == 50);
}

static LONG WINAPI last_resort(EXCEPTION_POINTERS *exception) {
    our_calls++;
    SKIP(exception->ContextRecord);
    return EXCEPTION_CONTINUE_EXECUTION;
}

/* It declines as Rust's does. */
static void take_only_null(int number, siginfo_t *info, void *context) {
    if (!info->si_addr) recover(number, info, context);
    signal(number, SIG_DFL);
}

CASE(the_filter_of_last_resort_gets_only_what_the_host_declines) {
    set_handler(SIGSEGV, take_only_null, 0, NULL);
    SetUnhandledExceptionFilter(last_resort);
    for (int round = 0; round < 3; round++) CHECK(host_recovers(store, NULL) && our_calls == round && !host_recovers(store, (void *)1));
    EQUAL(our_calls, 3);
}

/* Gives code that stores at its argument, in memory of the runtime's or of the library's. */
static void (*generate_store(BOOL is_the_runtimes))(void *) {
#ifdef __x86_64__
    static const BYTE code[] = {0x88, 0x07, 0xC3};
#else
    static const DWORD code[] = {0x3900001F, 0xD65F03C0};
#endif
    char *at = is_the_runtimes ? mmap(NULL, PAGE, PROT_READ | PROT_WRITE | PROT_EXEC, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) : VirtualAlloc(NULL, 1, MEM_COMMIT, PAGE_EXECUTE_READWRITE);
    __builtin___clear_cache(memcpy(at, code, sizeof code), at + sizeof code);
    return (void (*)(void *))(ULONG_PTR)at;
}

enum taker { HOST, BLOCK_OF_OURS };

static enum taker taker_inside_block(void (*fault)(void *), void *address) {
    __try {
        CHECK(host_recovers(fault, address));
        return HOST;
    } __except (EXCEPTION_EXECUTE_HANDLER) {
        return BLOCK_OF_OURS;
    }
}

static void store_as_the_host(void *address) { CHECK(host_recovers(store, address)), our_calls++; }

CASE(a_null_check_of_managed_code_inside_a_block_reaches_its_runtime) {
    set_handler(SIGSEGV, take_only_null, 0, NULL);
    EQUAL(taker_inside_block(generate_store(TRUE), NULL), HOST);
    EQUAL(taker_inside_block(generate_store(TRUE), reserve(BLOCK)), BLOCK_OF_OURS);
    EQUAL(taker_inside_block(generate_store(TRUE), (void *)1), BLOCK_OF_OURS);
    EQUAL(taker_inside_block(generate_store(FALSE), NULL), BLOCK_OF_OURS);
    EQUAL(taker_inside_block(store, NULL), BLOCK_OF_OURS);
    __try {
        PlacemapCallHost(store_as_the_host, NULL);
        *nowhere = 1;
    } __except (EXCEPTION_EXECUTE_HANDLER) {
        EQUAL(our_calls, 1);
        return;
    }
    CHECK(!"an exception");
}

static struct sigaction displaced;

static void take_null_and_pass_on(int number, siginfo_t *info, void *context) {
    if (!info->si_addr) recover(number, info, context);
    displaced.sa_sigaction(number, info, context);
}

static LONG WINAPI count_and_decline(EXCEPTION_POINTERS *exception) { return our_calls += !!exception, EXCEPTION_CONTINUE_SEARCH; }

CASE(preparing_a_thread_puts_the_handler_back_above_a_host_that_passes_faults_to_it) {
    int status;
    set_handler(SIGSEGV, step_over_it, 0, NULL), signal(SIGUSR1, SIG_IGN);
    given(AddVectoredExceptionHandler(0, count_and_decline));
    for (int round = 0; round < 20; round++) {
        our_calls = host_calls = 0;
        set_handler(SIGSEGV, take_null_and_pass_on, 0, &displaced);
        CHECK(PlacemapPrepareThread() && host_recovers(store, NULL) && !host_recovers(store, (void *)1) && our_calls == 2 && host_calls == 2);
        if (round % 2) CHECK(!sigaction(SIGSEGV, &displaced, NULL));
    }
    CHECK(signal(SIGSEGV, SIG_DFL) != SIG_ERR && PlacemapPrepareThread() && try_read(NULL) == VIOLATION);
    if (!fork()) setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0}), alarm(60), store(NULL), _exit(0);
    CHECK(wait(&status) > 0 && WIFSIGNALED(status) && WTERMSIG(status) == SIGSEGV);
}

CASE(a_host_that_comes_back_above_another_still_passes_faults_to_that) {
    CHECK(PlacemapPrepareThread());
    set_handler(SIGSEGV, take_null_and_pass_on, 0, &displaced);
    CHECK(PlacemapPrepareThread() && !sigaction(SIGSEGV, &displaced, NULL) && PlacemapPrepareThread());
    set_handler(SIGSEGV, recover, 0, NULL);
    CHECK(PlacemapPrepareThread());
    set_handler(SIGSEGV, take_null_and_pass_on, 0, &displaced);
    CHECK(PlacemapPrepareThread() && host_recovers(store, (void *)1));
}

static void illegal(void *unused) {
    (void)unused;
#ifdef __x86_64__
    __asm__ volatile("ud2");
#else
    __asm__ volatile("udf #0");
#endif
}

CASE(the_signals_of_instructions_are_taken_only_on_request_and_passed_on) {
    int numbers[] = {SIGILL, SIGFPE, SIGTRAP}, status;
    struct sigaction now;
    set_handler(SIGILL, recover, 0, NULL);
    CHECK(PlacemapPrepareThread() && !PlacemapTry(store, NULL, NULL) && protect(commit(1), 1, PAGE_READWRITE | PAGE_GUARD));
    for (int at = 0; at < 3; at++) CHECK(!sigaction(numbers[at], NULL, &now) && now.sa_sigaction == (at ? NULL : recover));
    void *handler = given(AddVectoredExceptionHandler(0, count_and_decline));
    CHECK(host_recovers(illegal, NULL) && our_calls == 1);
    if (!fork()) setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0}), alarm(60), DebugBreak(), _exit(0);
    CHECK(wait(&status) > 0 && WIFSIGNALED(status) && WTERMSIG(status) == SIGTRAP);
    CHECK(RemoveVectoredExceptionHandler(handler) && AddVectoredExceptionHandler(0, step_over) && !host_recovers(illegal, NULL));
    EQUAL(caught.ExceptionCode, EXCEPTION_ILLEGAL_INSTRUCTION);
}

static LONG WINAPI exit_on_overflow(EXCEPTION_POINTERS *exception) { ExitThread(exception->ExceptionRecord->ExceptionCode); }

static DWORD WINAPI descend(void *above) {
    volatile char frame[300];
    return above == frame ? 0 : descend((void *)frame) + 1;
}

static void overflow_in_filter(int number, siginfo_t *info, void *context) {
    __try {
        __try {
            store(NULL);
        } __except (descend(info) + number) {
        }
    } __except (context != NULL) {
    }
}

CASE(an_overflow_that_runs_over_the_blocks_on_the_alternate_stack_ends_the_process) {
    int status;
    pid_t child = fork();
    if (!child) {
        char *stack = given(VirtualAlloc(reserve(2 * BLOCK) + BLOCK, BLOCK, MEM_COMMIT, PAGE_READWRITE));
        CHECK(!sigaltstack(&(stack_t){.ss_sp = stack, .ss_size = BLOCK}, NULL) && !setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0}) && !setrlimit(RLIMIT_CPU, &(struct rlimit){10, 10}));
        set_handler(SIGUSR1, overflow_in_filter, SA_ONSTACK, NULL);
        _exit(raise(SIGUSR1));
    }
    CHECK(waitpid(child, &status, 0) == child && WIFSIGNALED(status) && WTERMSIG(status) == SIGSEGV);
}

CASE(a_vectored_handler_sees_the_overflow_of_a_new_thread) {
    DWORD code = 0;
    given(AddVectoredExceptionHandler(0, exit_on_overflow));
    HANDLE thread = given(CreateThread(NULL, 0, descend, NULL, 0, NULL));
    CHECK(!WaitForSingleObject(thread, INFINITE) && GetExitCodeThread(thread, &code) && code == EXCEPTION_STACK_OVERFLOW);
}

static LONG WINAPI commit_on_demand(EXCEPTION_POINTERS *exception) {
    EXCEPTION_RECORD *record = exception->ExceptionRecord;
    our_calls++;
    return -(record->ExceptionCode == VIOLATION && VirtualAlloc((void *)record->ExceptionInformation[1], 1, MEM_COMMIT, PAGE_READWRITE));
}

static void *grow(void *depth) {
    volatile char frame[500];
    frame[0] = (char)(depth ? grow((char *)depth - 1) != NULL : TRUE);
    return frame[0] ? &failures : NULL;
}

static void *prepare_and_grow(void *depth) { return PlacemapPrepareThread() ? grow(depth) : NULL; }

CASE(a_stack_of_reserved_pages_can_be_committed_on_demand) {
    pthread_attr_t attributes;
    pthread_t thread;
    char *stack = reserve(16 * BLOCK);
    CHECK(VirtualAlloc(stack + 12 * BLOCK, 4 * BLOCK, MEM_COMMIT, PAGE_READWRITE) && AddVectoredExceptionHandler(0, commit_on_demand));
    CHECK(!pthread_attr_init(&attributes) && !pthread_attr_setstack(&attributes, stack, 16 * BLOCK));
    CHECK(!pthread_create(&thread, &attributes, prepare_and_grow, (void *)1000) && !pthread_join(thread, NULL) && our_calls > 0);
}
