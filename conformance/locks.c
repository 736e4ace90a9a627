/* Locks, threads and their slots. */
#define PLACEMAP_COMPANIONS
#include "check.h"

#define THREADS 4
#define TURNS 5000

static CRITICAL_SECTION section;
static SRWLOCK lock = SRWLOCK_INIT;
static CONDITION_VARIABLE changed = CONDITION_VARIABLE_INIT;
static INIT_ONCE once = INIT_ONCE_STATIC_INIT;
static volatile LONG atomic, plain[2], runs;
static DWORD tls, fls;

static void together(LPTHREAD_START_ROUTINE work) {
    HANDLE threads[THREADS];
    DWORD code;
    for (SIZE_T index = 0; index < THREADS; index++) threads[index] = given(CreateThread(NULL, 0, work, (void *)index, 0, NULL));
    EQUAL(WaitForMultipleObjects(THREADS, threads, TRUE, INFINITE), WAIT_OBJECT_0);
    for (DWORD index = 0; index < THREADS; index++) CHECK(GetExitCodeThread(threads[index], &code) && code == index);
}

static DWORD WINAPI count(void *index) {
    for (int turn = 0; turn < TURNS; turn++) {
        EnterCriticalSection(&section);
        CHECK(TryEnterCriticalSection(&section) && section.RecursionCount == 2);
        plain[0]++;
        LeaveCriticalSection(&section), LeaveCriticalSection(&section);
        AcquireSRWLockExclusive(&lock);
        plain[1]++;
        if (turn % 500 == 0) SwitchToThread();
        plain[1]++;
        ReleaseSRWLockExclusive(&lock);
        AcquireSRWLockShared(&lock);
        CHECK(plain[1] % 2 == 0 && !TryAcquireSRWLockExclusive(&lock));
        ReleaseSRWLockShared(&lock);
        InterlockedIncrement(&atomic);
    }
    return (DWORD)(SIZE_T)index;
}

/* The first 64 values lie at 0x1480, and a pointer to the others at 0x1780. */
static DWORD WINAPI use_slots_in_block(void *indexes) {
    DWORD low = ((DWORD *)indexes)[0], high = ((DWORD *)indexes)[1];
    void *volatile *block = (void *volatile *)NtCurrentTeb();
    CHECK(block[0x1480 / 8 + low] == NULL && TlsGetValue(high) == NULL);
    block[0x1480 / 8 + low] = &low;
    CHECK(TlsGetValue(low) == &low && TlsSetValue(high, &high));
    CHECK(((void **)block[0x1780 / 8])[high - 64] == &high);
    return 0;
}

CASE(tls_values_lie_in_the_threads_block) {
    DWORD indexes[2] = {TlsAlloc(), 0};
    while (indexes[1] < 64) indexes[1] = TlsAlloc();
    for (int round = 0; round < 20; round++)
        EQUAL(WaitForSingleObject(given(CreateThread(NULL, 0, use_slots_in_block, indexes, 0, NULL)), INFINITE), 0);
}

static DWORD reused[3];
static HANDLE has_stored, has_reused;

static DWORD WINAPI outlive_slots(void *reads_block) {
    for (int i = 0; i < 3; i++) CHECK(TlsSetValue(reused[i], &reused[i]));
    EQUAL(SignalObjectAndWait(has_stored, has_reused, INFINITE, FALSE), 0);
    if (reads_block) EQUAL(((void *volatile *)NtCurrentTeb())[0x1480 / 8 + reused[0]], NULL);
    CHECK(TlsSetValue(reused[1], &has_reused));
    CHECK(!TlsGetValue(reused[0]) && TlsGetValue(reused[1]) == &has_reused && TlsGetValue(reused[2]) == &reused[2]);
    return 0;
}

CASE(a_reused_tls_index_is_empty_in_a_thread_that_had_a_value) {
    has_stored = given(CreateEventA(NULL, FALSE, FALSE, NULL));
    has_reused = given(CreateEventA(NULL, FALSE, FALSE, NULL));
    for (int i = 0; i < 3; i++) reused[i] = TlsAlloc();
    for (int round = 0; round < 4; round++) {
        void *reads_block = round % 2 && reused[0] < 64 ? reused : NULL;
        HANDLE thread = given(CreateThread(NULL, 0, outlive_slots, reads_block, 0, NULL));
        EQUAL(WaitForSingleObject(has_stored, INFINITE), 0);
        for (int i = 0; i < 2; i++) CHECK(TlsFree(reused[i]) && TlsAlloc() == reused[i]);
        EQUAL(SignalObjectAndWait(has_reused, thread, INFINITE, FALSE), 0);
    }
}

CASE(locks_exclude) {
    CHECK(InitializeCriticalSectionAndSpinCount(&section, 100));
    together(count);
    CHECK(plain[0] == THREADS * TURNS && plain[1] == 2 * plain[0] && atomic == plain[0]);
    DeleteCriticalSection(&section);
}

static DWORD WINAPI take_turns(void *index) {
    for (int turn = 0; turn < 200; turn++) {
        AcquireSRWLockExclusive(&lock);
        while ((SIZE_T)runs % THREADS != (SIZE_T)index) SleepConditionVariableSRW(&changed, &lock, INFINITE, 0);
        runs++;
        ReleaseSRWLockExclusive(&lock);
        WakeAllConditionVariable(&changed);
    }
    ExitThread((DWORD)(SIZE_T)index);
}

CASE(condition_variables_wake_and_time_out) {
    runs = 0;
    together(take_turns);
    EQUAL(runs, 200 * THREADS);
    InitializeCriticalSection(&section), EnterCriticalSection(&section);
    FAILS(ERROR_TIMEOUT, SleepConditionVariableCS(&changed, &section, 1));
    EQUAL(section.OwningThread, GetCurrentThreadId());
}

static BOOL CALLBACK initialise(PINIT_ONCE unused, void *argument, void **context) {
    (void)unused;
    Sleep(5);
    *context = argument;
    return InterlockedIncrement(&runs) == 2;
}

static DWORD WINAPI race(void *index) {
    void *context = NULL;
    while (!InitOnceExecuteOnce(&once, initialise, &tls, &context)) continue;
    EQUAL(context, &tls);
    return (DWORD)(SIZE_T)index;
}

CASE(initialisation_runs_until_it_succeeds_once) {
    runs = 0;
    together(race);
    EQUAL(runs, 2);
}

static DWORD WINAPI relay(void *index) {
    LONG seen;
    while ((seen = InterlockedCompareExchange(&atomic, 0, 0)) != (LONG)(SIZE_T)index) WaitOnAddress(&atomic, &seen, 4, INFINITE);
    InterlockedExchangeAdd(&atomic, 1);
    WakeByAddressAll((void *)&atomic);
    return (DWORD)(SIZE_T)index;
}

CASE(an_address_can_be_waited_on) {
    LONG same = THREADS;
    atomic = 0;
    together(relay);
    FAILS(ERROR_TIMEOUT, WaitOnAddress(&atomic, &same, 4, 1));
    FAILS(ERROR_INVALID_PARAMETER, WaitOnAddress(&atomic, &same, 3, 1));
    FlushProcessWriteBuffers();
}

static void WINAPI retire(void *value) { InterlockedExchangeAdd(&atomic, (LONG)(SIZE_T)value); }

static DWORD WINAPI use_slots(void *index) {
    NT_TIB *block = (NT_TIB *)NtCurrentTeb();
    CHECK(block->Self == block && block->StackLimit < (void *)&block && (void *)&block < block->StackBase);
    CHECK(!TlsGetValue(tls) && TlsSetValue(tls, block) && FlsSetValue(fls, (void *)1));
    Sleep(2);
    EQUAL(TlsGetValue(tls), block);
    return (DWORD)(SIZE_T)index;
}

CASE(slots_are_each_threads_own_and_call_back) {
    atomic = 0, tls = TlsAlloc(), fls = FlsAlloc(retire);
    CHECK(TlsSetValue(tls, &tls) && FlsSetValue(fls, (void *)100));
    together(use_slots);
    CHECK(atomic == THREADS && FlsFree(fls) && atomic == 100 + THREADS);
    CHECK(TlsFree(tls) && !TlsGetValue(TlsAlloc()));
    FAILS(ERROR_INVALID_PARAMETER, TlsGetValue(100000));
}

static DWORD WINAPI own_id(void *unused) { return unused ? 0 : GetCurrentThreadId(); }

CASE(a_suspended_thread_waits_to_be_resumed) {
    DWORD id, code;
    HANDLE thread = given(CreateThread(NULL, 0, own_id, NULL, CREATE_SUSPENDED, &id));
    CHECK(WaitForSingleObject(thread, 10) == WAIT_TIMEOUT && GetExitCodeThread(thread, &code) && code == STILL_ACTIVE);
    CHECK(ResumeThread(thread) == 1 && !WaitForSingleObject(thread, INFINITE));
    CHECK(GetExitCodeThread(thread, &code) && code == id && id != GetCurrentThreadId() && CloseHandle(thread));
}

CASE(bits_are_found_and_exchanged) {
    unsigned long index = 99;
    volatile LONG64 wide = 1LL << 40;
    void *volatile pointer = NULL;
    CHECK(!_BitScanForward(&index, 0) && _BitScanForward(&index, 0x50) && index == 4);
    CHECK(_BitScanReverse64(&index, 1ULL << 50 | 1) && index == 50);
    CHECK(InterlockedOr64(&wide, 1) == 1LL << 40 && InterlockedDecrement64(&wide) == 1LL << 40);
    CHECK(!InterlockedCompareExchangePointer(&pointer, &index, NULL) && InterlockedExchangePointer(&pointer, NULL) == &index);
}

static void NTAPI on_thread(PVOID module, DWORD reason, PVOID reserved) {
    (void)module, (void)reserved;
    if (reason == DLL_THREAD_DETACH && tls && TlsGetValue(tls) == &once) InterlockedIncrement(&runs);
}
__attribute__((section(".CRT$XLB"), used)) const PIMAGE_TLS_CALLBACK listed = on_thread;

static DWORD WINAPI hold_a_value(void *index) { return TlsSetValue(tls, &once) ? (DWORD)(SIZE_T)index : 99; }

CASE(a_listed_callback_sees_the_value_of_a_thread_that_ends) {
    runs = 0, tls = TlsAlloc();
    together(hold_a_value);
    EQUAL(runs, THREADS);
}

CASE(there_is_no_fls_slot_zero) {
    FAILS(ERROR_INVALID_PARAMETER, FlsSetValue(0, &fls));
    FAILS(ERROR_INVALID_PARAMETER, FlsGetValue(0));
    FAILS(ERROR_INVALID_PARAMETER, FlsFree(0));
}

#ifdef __x86_64__
static CONDITION_VARIABLE *packed;

static DWORD WINAPI wake_packed(void *unused) {
    EnterCriticalSection(&section), runs = 1, LeaveCriticalSection(&section);
    WakeConditionVariable(packed);
    return unused != NULL;
}
#endif

/* Other processors refuse atomics there, on Windows too. */
CASE(a_condition_variable_may_lie_in_a_packed_structure) {
#ifdef __x86_64__
    static char room[24] __attribute__((aligned(8)));
    InitializeCriticalSection(&section), EnterCriticalSection(&section);
    for (int offset = 1; offset < 8; offset++) {
        memset(room, 7, sizeof room);
        InitializeConditionVariable(packed = (CONDITION_VARIABLE *)(room + offset));
        FAILS(ERROR_TIMEOUT, SleepConditionVariableCS(packed, &section, 2));
        runs = 0;
        HANDLE waker = given(CreateThread(NULL, 0, wake_packed, NULL, 0, NULL));
        while (!runs) CHECK(SleepConditionVariableCS(packed, &section, 20000));
        CHECK(!WaitForSingleObject(waker, INFINITE) && room[offset - 1] == 7 && room[offset + 8] == 7);
    }
#else
    puts("SKIPPED a_condition_variable_may_lie_in_a_packed_structure: it is for x86-64");
#endif
}

static DWORD WINAPI work_a_little(void *unused) {
    FILETIME created, ended, kernel, user = {0, 0};
    while (!user.dwLowDateTime && GetThreadTimes(GetCurrentThread(), &created, &ended, &kernel, &user))
        for (volatile int turn = 0; turn < 100000; turn++) continue;
    return unused != NULL;
}

CASE(a_thread_that_has_ended_keeps_its_times_and_cannot_be_bound) {
    ULONGLONG before[4], after[4];
    HANDLE thread = given(CreateThread(NULL, 0, work_a_little, NULL, CREATE_SUSPENDED, NULL));
    FILETIME times[4];
    CHECK(GetThreadTimes(thread, times, times + 1, times + 2, times + 3));
    memcpy(before, times, sizeof times);
    CHECK(ResumeThread(thread) == 1 && !WaitForSingleObject(thread, INFINITE));
    Sleep(50);
    CHECK(GetThreadTimes(thread, times, times + 1, times + 2, times + 3));
    memcpy(after, times, sizeof times);
    CHECK(after[0] == before[0] && after[1] > after[0]);
#ifndef __MINGW32__
    /* Wine forgets this one. */
    CHECK(after[3] > 0);
#endif
    FAILS(ERROR_ACCESS_DENIED, SetThreadAffinityMask(thread, 1));
}
