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

#include "placemap_seh.h"
#ifdef PLACEMAP_COMPANIONS
#include "placemap_crt.h"
#include "placemap_facts.h"
#include "placemap_files.h"
#include "placemap_heaps.h"
#include "placemap_interlocked.h"
#include "placemap_sync.h"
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

/* The process heap is malloc's. */
HANDLE GetProcessHeap(void);
LPVOID HeapAlloc(HANDLE heap, DWORD flags, SIZE_T size);
BOOL HeapFree(HANDLE heap, DWORD flags, LPVOID block);

/* Every process holds the privilege to lock memory. Large pages work whether it is enabled or not. */
BOOL LookupPrivilegeValueA(LPCSTR machine, LPCSTR name, PLUID value);
BOOL LookupPrivilegeValueW(LPCWSTR machine, LPCWSTR name, PLUID value)
    PLACEMAP_WIDE(LookupPrivilegeValueW);
#define LookupPrivilegeValue PLACEMAP_AW(LookupPrivilegeValue)
BOOL AdjustTokenPrivileges(HANDLE token, BOOL disable_all, PTOKEN_PRIVILEGES wanted, DWORD room,
                           PTOKEN_PRIVILEGES previous, PDWORD needed);

void Sleep(DWORD milliseconds);

PLACEMAP_END

#endif
