/* Heaps. Without the companions, a port's own header is used. */
#if !defined(PLACEMAP_COMPANIONS) && !defined(PLACEMAP_GATHERING) && __has_include_next(<heapapi.h>)
#pragma GCC system_header
#include_next <heapapi.h>
#else
#ifndef PLACEMAP_HEAPAPI_H
#define PLACEMAP_HEAPAPI_H

#include "windef.h"
#ifdef PLACEMAP_COMPANIONS
#include "minwinbase.h"
#endif

PLACEMAP_BEGIN

/* The process heap is malloc's. */
HANDLE GetProcessHeap(void);
LPVOID HeapAlloc(HANDLE heap, DWORD flags, SIZE_T size);
BOOL HeapFree(HANDLE heap, DWORD flags, LPVOID block);

#ifdef PLACEMAP_COMPANIONS
PLACEMAP_CALL(HANDLE, HeapCreate, (DWORD flags, SIZE_T initial, SIZE_T most));
PLACEMAP_CALL(BOOL, HeapDestroy, (HANDLE heap));
PLACEMAP_CALL(LPVOID, HeapReAlloc, (HANDLE heap, DWORD flags, LPVOID block, SIZE_T size));
PLACEMAP_CALL(SIZE_T, HeapSize, (HANDLE heap, DWORD flags, LPCVOID block));
PLACEMAP_CALL(BOOL, HeapValidate, (HANDLE heap, DWORD flags, LPCVOID block));
PLACEMAP_CALL(SIZE_T, HeapCompact, (HANDLE heap, DWORD flags));
PLACEMAP_CALL(BOOL, HeapLock, (HANDLE heap));
PLACEMAP_CALL(BOOL, HeapUnlock, (HANDLE heap));
PLACEMAP_CALL(BOOL, HeapSetInformation, (HANDLE heap, HEAP_INFORMATION_CLASS kind, PVOID value, SIZE_T size));
PLACEMAP_CALL(BOOL, HeapQueryInformation,
              (HANDLE heap, HEAP_INFORMATION_CLASS kind, PVOID value, SIZE_T room, PSIZE_T needed));
PLACEMAP_CALL(DWORD, GetProcessHeaps, (DWORD room, PHANDLE heaps));

/* It lists the blocks in use, of a private heap. */
PLACEMAP_CALL(BOOL, HeapWalk, (HANDLE heap, LPPROCESS_HEAP_ENTRY entry));
#endif

PLACEMAP_END

#endif
#include "windows.h"
#endif
