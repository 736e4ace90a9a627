/* Processes and threads. */
#ifndef PLACEMAP_PROCESSTHREADSAPI_H
#define PLACEMAP_PROCESSTHREADSAPI_H

#include "windef.h"

PLACEMAP_BEGIN

HANDLE GetCurrentProcess(void);
DWORD GetCurrentProcessId(void);

/* Another process must run as this user, and opt in: see PlacemapServe. */
HANDLE OpenProcess(DWORD access, BOOL inherit, DWORD id);

BOOL OpenProcessToken(HANDLE process, DWORD access, PHANDLE token);
BOOL FlushInstructionCache(HANDLE process, LPCVOID address, SIZE_T size);
DECLSPEC_NORETURN void ExitProcess(UINT status);

PLACEMAP_END

#endif

#if defined(PLACEMAP_COMPANIONS) && !defined(PLACEMAP_PROCESSTHREADSAPI_COMPANIONS)
#define PLACEMAP_PROCESSTHREADSAPI_COMPANIONS

#include "minwinbase.h"

PLACEMAP_BEGIN

PLACEMAP_CALL(void, FlushProcessWriteBuffers, (void));

/* Threads. They are POSIX threads, and an id is the kernel's. */
PLACEMAP_CALL(HANDLE, CreateThread,
              (LPSECURITY_ATTRIBUTES security, SIZE_T stack, LPTHREAD_START_ROUTINE routine, LPVOID argument,
               DWORD flags, LPDWORD id));
PLACEMAP_CALL(DECLSPEC_NORETURN void, ExitThread, (DWORD code));

PLACEMAP_CALL(DWORD, ResumeThread, (HANDLE thread));
PLACEMAP_CALL(BOOL, GetExitCodeThread, (HANDLE thread, LPDWORD code));
PLACEMAP_CALL(HANDLE, GetCurrentThread, (void));
PLACEMAP_CALL(DWORD, GetCurrentThreadId, (void));
PLACEMAP_CALL(DWORD, GetThreadId, (HANDLE thread));
PLACEMAP_CALL(void, GetCurrentThreadStackLimits, (PULONG_PTR low, PULONG_PTR high));

PLACEMAP_CALL(BOOL, SwitchToThread, (void));

/* A priority changes the thread's nice value, as far as the process may and could change it back. */
PLACEMAP_CALL(int, GetThreadPriority, (HANDLE thread));
PLACEMAP_CALL(BOOL, SetThreadPriority, (HANDLE thread, int priority));

/* An ideal processor is only remembered. */
PLACEMAP_CALL(BOOL, GetThreadIdealProcessorEx, (HANDLE thread, PPROCESSOR_NUMBER ideal));
PLACEMAP_CALL(BOOL, SetThreadIdealProcessorEx, (HANDLE thread, PPROCESSOR_NUMBER ideal, PPROCESSOR_NUMBER before));
PLACEMAP_CALL(DWORD, SetThreadIdealProcessor, (HANDLE thread, DWORD ideal));

#define TLS_OUT_OF_INDEXES ((DWORD)0xFFFFFFFF)

/* TLS slots. */
PLACEMAP_CALL(DWORD, TlsAlloc, (void));
PLACEMAP_CALL(BOOL, TlsFree, (DWORD index));
PLACEMAP_CALL(LPVOID, TlsGetValue, (DWORD index));
PLACEMAP_CALL(BOOL, TlsSetValue, (DWORD index, LPVOID value));

/* Processors. Group g holds the kernel's processors from 64 * g. */
PLACEMAP_CALL(BOOL, IsProcessorFeaturePresent, (DWORD feature));
PLACEMAP_CALL(DWORD, GetCurrentProcessorNumber, (void));
PLACEMAP_CALL(void, GetCurrentProcessorNumberEx, (PPROCESSOR_NUMBER processor));

PLACEMAP_CALL(BOOL, GetProcessTimes,
              (HANDLE process, LPFILETIME created, LPFILETIME ended, LPFILETIME kernel, LPFILETIME user));
PLACEMAP_CALL(BOOL, GetThreadTimes,
              (HANDLE thread, LPFILETIME created, LPFILETIME ended, LPFILETIME kernel, LPFILETIME user));

PLACEMAP_END

#endif
