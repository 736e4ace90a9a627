/* Locks, and objects to wait on. Without the companions, a port's own header is used. */
#if !defined(PLACEMAP_COMPANIONS) && !defined(PLACEMAP_GATHERING) && __has_include_next(<synchapi.h>)
#pragma GCC system_header
#include_next <synchapi.h>
#else
#ifndef PLACEMAP_SYNCHAPI_H
#define PLACEMAP_SYNCHAPI_H

#include "windef.h"
#ifdef PLACEMAP_COMPANIONS
#include "minwinbase.h"
#endif

PLACEMAP_BEGIN

void Sleep(DWORD milliseconds);

#ifdef PLACEMAP_COMPANIONS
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

#define CONDITION_VARIABLE_LOCKMODE_SHARED 0x1
#define INIT_ONCE_CHECK_ONLY 0x1
#define INIT_ONCE_ASYNC 0x2
#define INIT_ONCE_INIT_FAILED 0x4
#define INIT_ONCE_CTX_RESERVED_BITS 2

/* Locks, for one process. None of them allocates. */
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

#define MUTEX_MODIFY_STATE 0x1
#define MUTEX_ALL_ACCESS 0x1F0001

#define CREATE_EVENT_MANUAL_RESET 0x1
#define CREATE_EVENT_INITIAL_SET 0x2
#define CREATE_MUTEX_INITIAL_OWNER 0x1

/* Events, mutexes and semaphores. They have the names and the lifetime of sections. */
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

PLACEMAP_WIDE_CALL(HANDLE, OpenMutexW, (DWORD access, BOOL inherit, LPCWSTR name));

PLACEMAP_WIDE_CALL(HANDLE, CreateSemaphoreW,
                   (LPSECURITY_ATTRIBUTES security, LONG count, LONG most, LPCWSTR name));

PLACEMAP_WIDE_CALL(HANDLE, CreateSemaphoreExW,
                   (LPSECURITY_ATTRIBUTES security, LONG count, LONG most, LPCWSTR name, DWORD flags,
                    DWORD access));

PLACEMAP_WIDE_CALL(HANDLE, OpenSemaphoreW, (DWORD access, BOOL inherit, LPCWSTR name));

PLACEMAP_CALL(BOOL, SetEvent, (HANDLE event));
PLACEMAP_CALL(BOOL, ResetEvent, (HANDLE event));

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

PLACEMAP_CALL(DWORD, SleepEx, (DWORD milliseconds, BOOL alertable));
#endif

PLACEMAP_END

#endif
#include "windows.h"
#endif
