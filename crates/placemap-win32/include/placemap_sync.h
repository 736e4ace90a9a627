/* Locks, objects to wait on, threads and their slots. */
#if !defined(PLACEMAP_SYNC_H) && defined(PLACEMAP_COMPANIONS)
#define PLACEMAP_SYNC_H

#include "placemap_types.h"

PLACEMAP_BEGIN

/* Locks, for one process. None of them allocates. */
typedef struct _RTL_CRITICAL_SECTION {
    PVOID DebugInfo;
    LONG LockCount, RecursionCount;
    HANDLE OwningThread, LockSemaphore;
    ULONG_PTR SpinCount;
#ifdef PLACEMAP_WIDE_CRITICAL_SECTION
    /* For code that copies this structure with `long` for LONG, and asserts that the sizes agree. */
    ULONG_PTR Unused;
#endif
} RTL_CRITICAL_SECTION, CRITICAL_SECTION, *PCRITICAL_SECTION, *LPCRITICAL_SECTION;
typedef struct _RTL_SRWLOCK {
    PVOID Ptr;
} SRWLOCK, *PSRWLOCK;
typedef struct _RTL_CONDITION_VARIABLE {
    PVOID Ptr;
} CONDITION_VARIABLE, *PCONDITION_VARIABLE;
typedef struct _RTL_RUN_ONCE {
    PVOID Ptr;
} INIT_ONCE, *PINIT_ONCE, *LPINIT_ONCE;
typedef BOOL (*PINIT_ONCE_FN)(PINIT_ONCE once, PVOID argument, PVOID *context);

#define SRWLOCK_INIT {0}
#define CONDITION_VARIABLE_INIT {0}
#define INIT_ONCE_STATIC_INIT {0}
#define CRITICAL_SECTION_NO_DEBUG_INFO 0x1000000
#define CONDITION_VARIABLE_LOCKMODE_SHARED 0x1
#define INIT_ONCE_CHECK_ONLY 0x1
#define INIT_ONCE_ASYNC 0x2
#define INIT_ONCE_INIT_FAILED 0x4
#define INIT_ONCE_CTX_RESERVED_BITS 2

PLACEMAP_CALL(void, InitializeCriticalSection, (LPCRITICAL_SECTION section));
PLACEMAP_CALL(BOOL, InitializeCriticalSectionAndSpinCount, (LPCRITICAL_SECTION section, DWORD spins));
PLACEMAP_CALL(BOOL, InitializeCriticalSectionEx, (LPCRITICAL_SECTION section, DWORD spins, DWORD flags));
PLACEMAP_CALL(DWORD, SetCriticalSectionSpinCount, (LPCRITICAL_SECTION section, DWORD spins));
PLACEMAP_CALL(void, DeleteCriticalSection, (LPCRITICAL_SECTION section));
PLACEMAP_CALL(void, EnterCriticalSection, (LPCRITICAL_SECTION section));
PLACEMAP_CALL(BOOL, TryEnterCriticalSection, (LPCRITICAL_SECTION section));
PLACEMAP_CALL(void, LeaveCriticalSection, (LPCRITICAL_SECTION section));
PLACEMAP_CALL(void, InitializeSRWLock, (PSRWLOCK lock));
PLACEMAP_CALL(void, AcquireSRWLockExclusive, (PSRWLOCK lock));
PLACEMAP_CALL(void, AcquireSRWLockShared, (PSRWLOCK lock));
PLACEMAP_CALL(BOOLEAN, TryAcquireSRWLockExclusive, (PSRWLOCK lock));
PLACEMAP_CALL(BOOLEAN, TryAcquireSRWLockShared, (PSRWLOCK lock));
PLACEMAP_CALL(void, ReleaseSRWLockExclusive, (PSRWLOCK lock));
PLACEMAP_CALL(void, ReleaseSRWLockShared, (PSRWLOCK lock));
PLACEMAP_CALL(void, InitializeConditionVariable, (PCONDITION_VARIABLE condition));
PLACEMAP_CALL(BOOL, SleepConditionVariableCS,
              (PCONDITION_VARIABLE condition, PCRITICAL_SECTION section, DWORD milliseconds));
PLACEMAP_CALL(BOOL, SleepConditionVariableSRW,
              (PCONDITION_VARIABLE condition, PSRWLOCK lock, DWORD milliseconds, ULONG flags));
PLACEMAP_CALL(void, WakeConditionVariable, (PCONDITION_VARIABLE condition));
PLACEMAP_CALL(void, WakeAllConditionVariable, (PCONDITION_VARIABLE condition));
PLACEMAP_CALL(void, InitOnceInitialize, (PINIT_ONCE once));
PLACEMAP_CALL(BOOL, InitOnceExecuteOnce,
              (PINIT_ONCE once, PINIT_ONCE_FN function, PVOID argument, LPVOID *context));
PLACEMAP_CALL(BOOL, InitOnceBeginInitialize, (LPINIT_ONCE once, DWORD flags, PBOOL pending, LPVOID *context));
PLACEMAP_CALL(BOOL, InitOnceComplete, (LPINIT_ONCE once, DWORD flags, LPVOID context));
PLACEMAP_CALL(BOOL, WaitOnAddress, (volatile void *address, PVOID unwanted, SIZE_T size, DWORD milliseconds));
PLACEMAP_CALL(void, WakeByAddressSingle, (PVOID address));
PLACEMAP_CALL(void, WakeByAddressAll, (PVOID address));
PLACEMAP_CALL(void, FlushProcessWriteBuffers, (void));

/* Events, mutexes and semaphores. They have the names and the lifetime of sections. */
#define EVENT_MODIFY_STATE 0x2
#define EVENT_ALL_ACCESS 0x1F0003
#define MUTEX_MODIFY_STATE 0x1
#define MUTEX_ALL_ACCESS 0x1F0001
#define SEMAPHORE_MODIFY_STATE 0x2
#define SEMAPHORE_ALL_ACCESS 0x1F0003
#define CREATE_EVENT_MANUAL_RESET 0x1
#define CREATE_EVENT_INITIAL_SET 0x2
#define CREATE_MUTEX_INITIAL_OWNER 0x1
#define MAXIMUM_WAIT_OBJECTS 64
#define WAIT_OBJECT_0 ((DWORD)0)
#define WAIT_ABANDONED ((DWORD)0x80)
#define WAIT_ABANDONED_0 ((DWORD)0x80)
#define WAIT_IO_COMPLETION ((DWORD)0xC0)
#define WAIT_TIMEOUT 258
#define WAIT_FAILED ((DWORD)0xFFFFFFFF)

PLACEMAP_CALL(HANDLE, CreateEventA, (LPSECURITY_ATTRIBUTES security, BOOL manual, BOOL set, LPCSTR name));
PLACEMAP_WIDE_CALL(HANDLE, CreateEventW,
                   (LPSECURITY_ATTRIBUTES security, BOOL manual, BOOL set, LPCWSTR name));
#define CreateEvent PLACEMAP_AW(CreateEvent)
PLACEMAP_CALL(HANDLE, CreateEventExA,
              (LPSECURITY_ATTRIBUTES security, LPCSTR name, DWORD flags, DWORD access));
PLACEMAP_WIDE_CALL(HANDLE, CreateEventExW,
                   (LPSECURITY_ATTRIBUTES security, LPCWSTR name, DWORD flags, DWORD access));
#define CreateEventEx PLACEMAP_AW(CreateEventEx)
PLACEMAP_CALL(HANDLE, OpenEventA, (DWORD access, BOOL inherit, LPCSTR name));
PLACEMAP_WIDE_CALL(HANDLE, OpenEventW, (DWORD access, BOOL inherit, LPCWSTR name));
#define OpenEvent PLACEMAP_AW(OpenEvent)
PLACEMAP_CALL(HANDLE, CreateMutexA, (LPSECURITY_ATTRIBUTES security, BOOL owned, LPCSTR name));
PLACEMAP_WIDE_CALL(HANDLE, CreateMutexW, (LPSECURITY_ATTRIBUTES security, BOOL owned, LPCWSTR name));
#define CreateMutex PLACEMAP_AW(CreateMutex)
PLACEMAP_CALL(HANDLE, CreateMutexExA,
              (LPSECURITY_ATTRIBUTES security, LPCSTR name, DWORD flags, DWORD access));
PLACEMAP_WIDE_CALL(HANDLE, CreateMutexExW,
                   (LPSECURITY_ATTRIBUTES security, LPCWSTR name, DWORD flags, DWORD access));
#define CreateMutexEx PLACEMAP_AW(CreateMutexEx)
PLACEMAP_CALL(HANDLE, OpenMutexA, (DWORD access, BOOL inherit, LPCSTR name));
PLACEMAP_WIDE_CALL(HANDLE, OpenMutexW, (DWORD access, BOOL inherit, LPCWSTR name));
#define OpenMutex PLACEMAP_AW(OpenMutex)
PLACEMAP_CALL(HANDLE, CreateSemaphoreA, (LPSECURITY_ATTRIBUTES security, LONG count, LONG most, LPCSTR name));
PLACEMAP_WIDE_CALL(HANDLE, CreateSemaphoreW,
                   (LPSECURITY_ATTRIBUTES security, LONG count, LONG most, LPCWSTR name));
#define CreateSemaphore PLACEMAP_AW(CreateSemaphore)
PLACEMAP_CALL(HANDLE, CreateSemaphoreExA,
              (LPSECURITY_ATTRIBUTES security, LONG count, LONG most, LPCSTR name, DWORD flags,
               DWORD access));
PLACEMAP_WIDE_CALL(HANDLE, CreateSemaphoreExW,
                   (LPSECURITY_ATTRIBUTES security, LONG count, LONG most, LPCWSTR name, DWORD flags,
                    DWORD access));
#define CreateSemaphoreEx PLACEMAP_AW(CreateSemaphoreEx)
PLACEMAP_CALL(HANDLE, OpenSemaphoreA, (DWORD access, BOOL inherit, LPCSTR name));
PLACEMAP_WIDE_CALL(HANDLE, OpenSemaphoreW, (DWORD access, BOOL inherit, LPCWSTR name));
#define OpenSemaphore PLACEMAP_AW(OpenSemaphore)
PLACEMAP_CALL(BOOL, SetEvent, (HANDLE event));
PLACEMAP_CALL(BOOL, ResetEvent, (HANDLE event));
PLACEMAP_CALL(BOOL, PulseEvent, (HANDLE event));
PLACEMAP_CALL(BOOL, ReleaseMutex, (HANDLE mutex));
PLACEMAP_CALL(BOOL, ReleaseSemaphore, (HANDLE semaphore, LONG count, LPLONG before));
PLACEMAP_CALL(DWORD, WaitForSingleObject, (HANDLE object, DWORD milliseconds));
PLACEMAP_CALL(DWORD, WaitForSingleObjectEx, (HANDLE object, DWORD milliseconds, BOOL alertable));
PLACEMAP_CALL(DWORD, WaitForMultipleObjects,
              (DWORD count, const HANDLE *objects, BOOL all, DWORD milliseconds));
PLACEMAP_CALL(DWORD, WaitForMultipleObjectsEx,
              (DWORD count, const HANDLE *objects, BOOL all, DWORD milliseconds, BOOL alertable));
PLACEMAP_CALL(DWORD, SignalObjectAndWait,
              (HANDLE signalled, HANDLE awaited, DWORD milliseconds, BOOL alertable));

/* Threads. They are POSIX threads, and an id is the kernel's. */
#define CREATE_SUSPENDED 0x4
#define STACK_SIZE_PARAM_IS_A_RESERVATION 0x10000
#define STILL_ACTIVE ((DWORD)259)
typedef DWORD (*LPTHREAD_START_ROUTINE)(LPVOID argument), (*PTHREAD_START_ROUTINE)(LPVOID argument);

/* What NtCurrentTeb points to starts with this. */
struct _TEB;
typedef struct _NT_TIB {
    PVOID ExceptionList, StackBase, StackLimit, SubSystemTib, FiberData, ArbitraryUserPointer;
    struct _NT_TIB *Self;
} NT_TIB, *PNT_TIB;

PLACEMAP_CALL(HANDLE, CreateThread,
              (LPSECURITY_ATTRIBUTES security, SIZE_T stack, LPTHREAD_START_ROUTINE routine, LPVOID argument,
               DWORD flags, LPDWORD id));
PLACEMAP_CALL(DECLSPEC_NORETURN void, ExitThread, (DWORD code));
PLACEMAP_CALL(uintptr_t, _beginthreadex,
              (void *security, unsigned stack, unsigned (*routine)(void *), void *argument, unsigned flags,
               unsigned *id));
PLACEMAP_CALL(DECLSPEC_NORETURN void, _endthreadex, (unsigned code));
PLACEMAP_CALL(DWORD, ResumeThread, (HANDLE thread));
PLACEMAP_CALL(BOOL, GetExitCodeThread, (HANDLE thread, LPDWORD code));
PLACEMAP_CALL(HANDLE, GetCurrentThread, (void));
PLACEMAP_CALL(DWORD, GetCurrentThreadId, (void));
PLACEMAP_CALL(DWORD, GetThreadId, (HANDLE thread));
PLACEMAP_CALL(void, GetCurrentThreadStackLimits, (PULONG_PTR low, PULONG_PTR high));
PLACEMAP_CALL(struct _TEB *, NtCurrentTeb, (void));
PLACEMAP_CALL(BOOL, SwitchToThread, (void));
PLACEMAP_CALL(DWORD, SleepEx, (DWORD milliseconds, BOOL alertable));

/* Slots. An FLS callback runs when a thread ends, and for every thread when the slot is freed. */
#define TLS_MINIMUM_AVAILABLE 64
#define TLS_OUT_OF_INDEXES ((DWORD)0xFFFFFFFF)
#define FLS_OUT_OF_INDEXES ((DWORD)0xFFFFFFFF)
typedef void (*PFLS_CALLBACK_FUNCTION)(PVOID value);

/* One in a .CRT$XL section gets DLL_THREAD_DETACH from each thread that holds a TLS value, and nothing else. */
typedef void (*PIMAGE_TLS_CALLBACK)(PVOID module, DWORD reason, PVOID reserved);

PLACEMAP_CALL(DWORD, TlsAlloc, (void));
PLACEMAP_CALL(BOOL, TlsFree, (DWORD index));
PLACEMAP_CALL(LPVOID, TlsGetValue, (DWORD index));
PLACEMAP_CALL(BOOL, TlsSetValue, (DWORD index, LPVOID value));
PLACEMAP_CALL(DWORD, FlsAlloc, (PFLS_CALLBACK_FUNCTION callback));
PLACEMAP_CALL(BOOL, FlsFree, (DWORD index));
PLACEMAP_CALL(PVOID, FlsGetValue, (DWORD index));
PLACEMAP_CALL(BOOL, FlsSetValue, (DWORD index, PVOID value));

PLACEMAP_END

#endif
