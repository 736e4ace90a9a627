/* What memory code uses besides memory calls. */
#ifndef PLACEMAP_WINBASE_H
#define PLACEMAP_WINBASE_H

#include <stdarg.h>

#include "errhandlingapi.h"
#include "fileapi.h"
#include "handleapi.h"
#include "libloaderapi.h"
#include "memoryapi.h"
#include "processthreadsapi.h"
#include "sysinfoapi.h"

/* These are placemap's own here, also where a port has headers of the same names. */
#define PLACEMAP_GATHERING
#include "heapapi.h"
#include "securitybaseapi.h"
#include "synchapi.h"
#undef PLACEMAP_GATHERING

#include "placemap_seh.h"
#ifdef PLACEMAP_COMPANIONS
#include "debugapi.h"
#include "fibersapi.h"
#include "ioapiset.h"
#include "jobapi.h"
#include "jobapi2.h"
#include "minwinbase.h"
#include "placemap_crt.h"
#include "placemap_interlocked.h"
#include "process.h"
#include "processenv.h"
#include "processtopologyapi.h"
#include "profileapi.h"
#include "systemtopologyapi.h"
#include "threadpoollegacyapiset.h"
#include "timezoneapi.h"
#include "wincon.h"
#endif

PLACEMAP_BEGIN

#define CopyMemory RtlCopyMemory
#define MoveMemory RtlMoveMemory
#define FillMemory RtlFillMemory
#define ZeroMemory RtlZeroMemory
#define SecureZeroMemory RtlSecureZeroMemory

#define FORMAT_MESSAGE_MAX_WIDTH_MASK 0xFF
#define FORMAT_MESSAGE_ALLOCATE_BUFFER 0x100
#define FORMAT_MESSAGE_IGNORE_INSERTS 0x200
#define FORMAT_MESSAGE_FROM_STRING 0x400
#define FORMAT_MESSAGE_FROM_HMODULE 0x800
#define FORMAT_MESSAGE_FROM_SYSTEM 0x1000
#define FORMAT_MESSAGE_ARGUMENT_ARRAY 0x2000

/* The text of an error code that placemap gives. LocalFree frees an allocated buffer. */
DWORD FormatMessageA(DWORD flags, LPCVOID source, DWORD code, DWORD language, LPSTR buffer,
                     DWORD room, va_list *inserts);
DWORD FormatMessageW(DWORD flags, LPCVOID source, DWORD code, DWORD language, LPWSTR buffer,
                     DWORD room, va_list *inserts) PLACEMAP_WIDE(FormatMessageW);
#define FormatMessage PLACEMAP_AW(FormatMessage)
HLOCAL LocalFree(HLOCAL block);

/* Every process holds the privilege to lock memory. Large pages work whether it is enabled or not. */
BOOL LookupPrivilegeValueA(LPCSTR machine, LPCSTR name, PLUID value);
BOOL LookupPrivilegeValueW(LPCWSTR machine, LPCWSTR name, PLUID value)
    PLACEMAP_WIDE(LookupPrivilegeValueW);
#define LookupPrivilegeValue PLACEMAP_AW(LookupPrivilegeValue)

#ifdef PLACEMAP_COMPANIONS
#define CRITICAL_SECTION_NO_DEBUG_INFO 0x1000000

#define WAIT_OBJECT_0 ((DWORD)0)
#define WAIT_ABANDONED ((DWORD)0x80)
#define WAIT_ABANDONED_0 ((DWORD)0x80)
#define WAIT_IO_COMPLETION ((DWORD)0xC0)
#define WAIT_FAILED ((DWORD)0xFFFFFFFF)

PLACEMAP_CALL(HANDLE, OpenMutexA, (DWORD access, BOOL inherit, LPCSTR name));
#define OpenMutex PLACEMAP_AW(OpenMutex)
PLACEMAP_CALL(HANDLE, CreateSemaphoreA, (LPSECURITY_ATTRIBUTES security, LONG count, LONG most, LPCSTR name));
#define CreateSemaphore PLACEMAP_AW(CreateSemaphore)
PLACEMAP_CALL(HANDLE, CreateSemaphoreExA,
              (LPSECURITY_ATTRIBUTES security, LONG count, LONG most, LPCSTR name, DWORD flags,
               DWORD access));
#define CreateSemaphoreEx PLACEMAP_AW(CreateSemaphoreEx)
PLACEMAP_CALL(HANDLE, OpenSemaphoreA, (DWORD access, BOOL inherit, LPCSTR name));
#define OpenSemaphore PLACEMAP_AW(OpenSemaphore)

PLACEMAP_CALL(BOOL, PulseEvent, (HANDLE event));

/* Each wait has a thread, which makes its callbacks in turn. ERROR_IO_PENDING also ends the wait. */
PLACEMAP_CALL(BOOL, RegisterWaitForSingleObject,
              (PHANDLE wait, HANDLE object, WAITORTIMERCALLBACK callback, PVOID context, ULONG milliseconds,
               ULONG flags));
PLACEMAP_CALL(BOOL, UnregisterWait, (HANDLE wait));

#define CREATE_SUSPENDED 0x4
#define STACK_SIZE_PARAM_IS_A_RESERVATION 0x10000

#define THREAD_PRIORITY_IDLE (-15)
#define THREAD_PRIORITY_LOWEST (-2)
#define THREAD_PRIORITY_BELOW_NORMAL (-1)
#define THREAD_PRIORITY_NORMAL 0
#define THREAD_PRIORITY_ABOVE_NORMAL 1
#define THREAD_PRIORITY_HIGHEST 2
#define THREAD_PRIORITY_TIME_CRITICAL 15
#define THREAD_PRIORITY_ERROR_RETURN 0x7FFFFFFF
#define THREAD_MODE_BACKGROUND_BEGIN 0x10000
#define THREAD_MODE_BACKGROUND_END 0x20000

typedef struct _MEMORYSTATUS {
    DWORD dwLength, dwMemoryLoad;
    SIZE_T dwTotalPhys, dwAvailPhys, dwTotalPageFile, dwAvailPageFile, dwTotalVirtual, dwAvailVirtual;
} MEMORYSTATUS, *LPMEMORYSTATUS;

PLACEMAP_CALL(void, GlobalMemoryStatus, (LPMEMORYSTATUS status));

PLACEMAP_CALL(BOOL, IsBadReadPtr, (const void *address, UINT_PTR size));
PLACEMAP_CALL(BOOL, IsBadWritePtr, (LPVOID address, UINT_PTR size));
PLACEMAP_CALL(BOOL, IsBadHugeReadPtr, (const void *address, UINT_PTR size));
PLACEMAP_CALL(BOOL, IsBadHugeWritePtr, (LPVOID address, UINT_PTR size));
PLACEMAP_CALL(BOOL, IsBadCodePtr, (FARPROC function));
PLACEMAP_CALL(BOOL, IsBadStringPtrA, (LPCSTR text, UINT_PTR most));
PLACEMAP_WIDE_CALL(BOOL, IsBadStringPtrW, (LPCWSTR text, UINT_PTR most));
#define IsBadStringPtr PLACEMAP_AW(IsBadStringPtr)

PLACEMAP_CALL(DWORD, GetActiveProcessorCount, (WORD group));
PLACEMAP_CALL(DWORD, GetMaximumProcessorCount, (WORD group));
PLACEMAP_CALL(WORD, GetActiveProcessorGroupCount, (void));
PLACEMAP_CALL(WORD, GetMaximumProcessorGroupCount, (void));
PLACEMAP_CALL(BOOL, GetNumaProcessorNodeEx, (PPROCESSOR_NUMBER processor, PUSHORT node));
PLACEMAP_CALL(BOOL, GetNumaNodeProcessorMask, (UCHAR node, PULONGLONG mask));

PLACEMAP_CALL(BOOL, GetNumaAvailableMemoryNode, (UCHAR node, PULONGLONG bytes));
PLACEMAP_CALL(BOOL, GetNumaAvailableMemoryNodeEx, (USHORT node, PULONGLONG bytes));
PLACEMAP_CALL(BOOL, GetProcessAffinityMask, (HANDLE process, PDWORD_PTR own, PDWORD_PTR machine));
PLACEMAP_CALL(DWORD_PTR, SetThreadAffinityMask, (HANDLE thread, DWORD_PTR mask));

#define DRIVE_UNKNOWN 0
#define DRIVE_NO_ROOT_DIR 1
#define DRIVE_REMOVABLE 2
#define DRIVE_FIXED 3
#define DRIVE_REMOTE 4
#define DRIVE_CDROM 5
#define DRIVE_RAMDISK 6

#define FILE_TYPE_UNKNOWN 0
#define FILE_TYPE_DISK 1
#define FILE_TYPE_CHAR 2
#define FILE_TYPE_PIPE 3

#define STD_INPUT_HANDLE ((DWORD)-10)
#define STD_OUTPUT_HANDLE ((DWORD)-11)
#define STD_ERROR_HANDLE ((DWORD)-12)

#define HANDLE_FLAG_INHERIT 0x1
#define HANDLE_FLAG_PROTECT_FROM_CLOSE 0x2

#define GMEM_FIXED 0x0
#define GMEM_MOVEABLE 0x2
#define GMEM_ZEROINIT 0x40
#define GMEM_MODIFY 0x80
#define GMEM_LOCKCOUNT 0xFF
#define GMEM_DISCARDABLE 0x100
#define GMEM_SHARE 0x2000
#define GMEM_DDESHARE 0x2000
#define GMEM_DISCARDED 0x4000
#define GMEM_INVALID_HANDLE 0x8000
#define GPTR 0x40
#define GHND 0x42
#define GlobalDiscard(handle) GlobalReAlloc(handle, 0, GMEM_MOVEABLE)

PLACEMAP_CALL(HLOCAL, LocalAlloc, (UINT flags, SIZE_T size));
PLACEMAP_CALL(HLOCAL, LocalReAlloc, (HLOCAL block, SIZE_T size, UINT flags));
PLACEMAP_CALL(SIZE_T, LocalSize, (HLOCAL block));
PLACEMAP_CALL(LPVOID, LocalLock, (HLOCAL block));
PLACEMAP_CALL(BOOL, LocalUnlock, (HLOCAL block));
PLACEMAP_CALL(HLOCAL, LocalHandle, (LPCVOID address));
PLACEMAP_CALL(UINT, LocalFlags, (HLOCAL block));
PLACEMAP_CALL(HGLOBAL, GlobalAlloc, (UINT flags, SIZE_T size));
PLACEMAP_CALL(HGLOBAL, GlobalReAlloc, (HGLOBAL block, SIZE_T size, UINT flags));
PLACEMAP_CALL(SIZE_T, GlobalSize, (HGLOBAL block));
PLACEMAP_CALL(LPVOID, GlobalLock, (HGLOBAL block));
PLACEMAP_CALL(BOOL, GlobalUnlock, (HGLOBAL block));
PLACEMAP_CALL(HGLOBAL, GlobalHandle, (LPCVOID address));
PLACEMAP_CALL(UINT, GlobalFlags, (HGLOBAL block));
PLACEMAP_CALL(HGLOBAL, GlobalFree, (HGLOBAL block));
#endif

PLACEMAP_END

#endif
